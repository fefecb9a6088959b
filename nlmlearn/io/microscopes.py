"""Zeiss CZI, Nikon ND2 and Leica LIF, through bioio's readers. They are read, and never written."""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.io.extras import needed
from nlmlearn.io.formats import reading
from nlmlearn.io.kinds import Kind
from nlmlearn.io.picture import ImageFileError, check_size
from nlmlearn.io.series import Dataset, Series

_OME_AXES = "TCZYXS"
_CZI_AXES = "HVIRB"  # Phases, views, illuminations, rotations and blocks.


def _check_czi(reader: Any) -> None:
    """Refuse the axes of which the reader would give the first index only."""
    for axis in _CZI_AXES:
        size = reader.metadata.findtext(f".//Information/Image/Size{axis}", "1")
        if int(size) > 1:
            raise ImageFileError(
                f"it has {size} images along its axis {axis}, which cannot be read. Convert it "
                "with Bio-Formats: bfconvert FILE converted.ome.tif"
            )


def _description(reader: Any, name: str) -> dict[str, Any]:
    """Return a scene's name, pixel sizes in micrometres, and channels, in OME's words."""
    sizes = zip("ZYX", reader.physical_pixel_sizes, strict=True)
    found: dict[str, Any] = {f"PhysicalSize{a}": abs(float(n)) for a, n in sizes if n}
    if names := reader.channel_names:
        found["Channel"] = {"Name": list(map(str, names))}
    with suppress(Exception):  # The readers raise whatever a lack of time stamps causes.
        found["TimeIncrement"] = reader.time_interval.total_seconds()
    return found | {"Name": name}


class MicroscopeDataset(Dataset):
    """Each scene is a series; and so is each tile, or whatever else OME has no axis for."""

    def __init__(self, path: Path, kind: Kind, max_pixels: int) -> None:
        super().__init__(path)
        make = partial(needed(kind.library, kind.extra).Reader, path.resolve())
        self._maker, self.series = kind.extra.upper(), []
        for number, name in enumerate(make().scenes):
            reader = make()  # A reader's arrays follow its current scene.
            reader.set_scene(number)
            if kind.extra == "czi":
                _check_czi(reader)
            self._add(reader, str(name), max_pixels)

    def _add(self, reader: Any, name: str, max_pixels: int) -> None:
        array = reader.xarray_dask_data
        check_size(math.prod(array.data.chunksize) // array.sizes.get("S", 1), max_pixels)
        others = [axis for axis in array.dims if len(axis) > 1 or axis not in _OME_AXES]
        for place in np.ndindex(*(array.sizes[axis] for axis in others)):
            chosen = dict(zip(others, place, strict=True))
            one = array.isel(chosen)
            axes = "".join(a for a in _OME_AXES if a in "YX" or one.sizes.get(a, 1) > 1)
            one = one.squeeze([axis for axis in one.dims if axis not in axes]).transpose(*axes)
            label = "".join(f" {a}{i}" for a, i in chosen.items() if array.sizes[a] > 1)
            read = partial(self._read, one.data)
            if self._maker == "CZI" and "S" in axes:
                read = partial(self._read_colour_czi, reader, axes)
            series = Series(
                axes,
                one.shape,
                one.dtype,
                read,
                one.data.chunksize,
                colours=3 if "S" in axes else None,
                description=_description(reader, name + label),
            )
            self.series.append(series)

    def _read(self, array: Any, window: Window) -> Array:
        with reading(self.path):
            return np.asarray(array[window].compute(scheduler="synchronous"))

    def _read_colour_czi(self, reader: Any, axes: str, window: Window) -> Array:
        """Read at once, since the reader's lazy array repeats the first sample, which is blue."""
        cuts = dict(zip(axes[:-1], window, strict=False))
        with reading(self.path):
            return np.asarray(reader.get_image_data(axes, **cuts)[..., ::-1][..., window[-1]])

    @property
    def contents(self) -> list[str]:
        return [
            f"the {self._maker} file's record of the instrument, its positions and its settings"
        ]

    def holds(self, suffix: str) -> bool:
        return False
