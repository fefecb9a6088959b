"""Nikon ND2, through bioio's reader."""

import math
from contextlib import ExitStack, suppress
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.io.extras import needed
from nlmlearn.io.formats import reading
from nlmlearn.io.microscopes.base import MicroscopeDataset, ome_description
from nlmlearn.io.picture import check_size
from nlmlearn.io.series import Series

_OME_AXES = "TCZYXS"


def _calibrated_axes(path: Path) -> str:
    """Name the axes whose size is known. The reader gives 1 µm for the others."""
    with needed("nd2", "nd2").ND2File(path) as file:
        channels = file.metadata.channels
    return "".join(compress("XYZ", channels[0].volume.axesCalibrated if channels else ()))


def _description(reader: Any, name: str, calibrated: str) -> dict[str, Any]:
    seconds = None
    with suppress(Exception):  # The reader raises whatever a lack of time stamps causes.
        seconds = reader.time_interval.total_seconds()
    sizes = dict(zip("ZYX", reader.physical_pixel_sizes, strict=True))
    sizes = {axis: size for axis, size in sizes.items() if axis in calibrated}
    return ome_description(name, sizes, reader.channel_names or (), seconds)


class Nd2Dataset(MicroscopeDataset):
    """Each stage position is a scene."""

    format_name = "ND2"

    def __init__(self, path: Path, max_pixels: int, closing: ExitStack) -> None:
        super().__init__(path)
        make = partial(needed("bioio_nd2", "nd2").Reader, path.resolve())
        self._calibrated = _calibrated_axes(path)
        for number, name in enumerate(make().scenes):
            reader = make()  # A reader's arrays follow its current scene.
            reader.set_scene(number)
            self._add(reader, str(name), max_pixels)

    def _add(self, reader: Any, name: str, max_pixels: int) -> None:
        array = reader.xarray_dask_data
        check_size(math.prod(array.data.chunksize) // array.sizes.get("S", 1), max_pixels)
        if array.sizes.get("S") == 3:  # ND2 stores blue first, and the reader keeps that order.
            array = array.isel(S=slice(None, None, -1))
        others = [axis for axis in array.dims if len(axis) > 1 or axis not in _OME_AXES]
        for place in np.ndindex(*(array.sizes[axis] for axis in others)):
            chosen = dict(zip(others, place, strict=True))
            one = array.isel(chosen)
            axes = "".join(a for a in _OME_AXES if a in "YX" or one.sizes.get(a, 1) > 1)
            one = one.squeeze([axis for axis in one.dims if axis not in axes]).transpose(*axes)
            label = "".join(f" {a}{i}" for a, i in chosen.items() if array.sizes[a] > 1)
            series = Series(
                axes,
                one.shape,
                one.dtype,
                partial(self._read, one.data),
                one.data.chunksize,
                colours=3 if "S" in axes else None,
                description=_description(reader, name + label, self._calibrated),
            )
            self.series.append(series)

    def _read(self, array: Any, window: Window) -> Array:
        with reading(self.path):
            return np.asarray(array[window].compute(scheduler="synchronous"))
