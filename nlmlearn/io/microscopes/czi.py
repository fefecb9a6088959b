"""Zeiss CZI, through aicspylibczi.

The images are assembled from the file's directory of sub-blocks. Its XML only supplies names and
pixel sizes, because it need not list every scene, and its ranges need not start at 0.
"""

import re
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.io.extras import needed
from nlmlearn.io.microscopes.base import MicroscopeDataset, ome_description
from nlmlearn.io.picture import ImageFileError, check_size

_SEGMENT = struct.Struct("<16sqq")  # Its name, and its allocated and used sizes.
_DIRECTORIES = struct.Struct("<84xqq4xq")  # The positions of sub-blocks, XML and attachments.
_CONVERT = "Convert it with Bio-Formats: bfconvert FILE converted.ome.tif"
#: The (T, C, Z) of a plane.
_Index = tuple[int, ...]


def _check_whole(path: Path) -> None:
    """Refuse a file that ends before one of its segments does."""
    size, position = path.stat().st_size, 0
    with path.open("rb") as file:
        end = max(_DIRECTORIES.unpack(file.read(_DIRECTORIES.size))) + _SEGMENT.size
        while (start := file.read(_SEGMENT.size)).startswith((b"ZISRAW", b"DELETED")):
            _, allocated, used = _SEGMENT.unpack(start)
            end = max(end, position + _SEGMENT.size + (used or allocated))
            position = file.seek(position + _SEGMENT.size + max(allocated, 0))
    if end > size:
        raise EOFError("a segment ends beyond the file")


def _full_grids(indices: Iterable[_Index]) -> Iterator[tuple[list[int], list[int], list[int]]]:
    """Split plane indices into full grids of times, channels and depths.

    An interrupted acquisition, or a channel that was taken at one depth only, makes several.
    """
    depths: dict[tuple[int, int], list[int]] = defaultdict(list)
    for t, c, z in sorted(indices):
        depths[c, t].append(z)
    times: dict[tuple[int, _Index], list[int]] = defaultdict(list)
    for (c, t), zs in sorted(depths.items()):
        times[c, tuple(zs)].append(t)
    channels: dict[tuple[_Index, _Index], list[int]] = defaultdict(list)
    for (c, shared_depths), ts in times.items():
        channels[tuple(ts), shared_depths].append(c)
    return ((list(ts), cs, list(zs)) for (ts, zs), cs in channels.items())


class CziDataset(MicroscopeDataset):
    """Put grey channels in one series with a common dtype, and colour channels in another."""

    format_name = "CZI"

    def __init__(self, path: Path, max_pixels: int, closing: ExitStack) -> None:
        super().__init__(path)
        library = needed("aicspylibczi", "czi")
        _check_whole(path)
        self._file = library.CziFile(path)
        closing.callback(vars(self).pop, "_file")  # The library closes it when it is collected.
        self._xml = self._file.meta
        #: A corner of one plane of each channel, for its type and samples.
        self._examples: dict[int, Array] = {}
        groups: dict[Any, dict[_Index, dict[str, int]]] = defaultdict(dict)
        for tile, box in self._file.get_all_tile_bounding_boxes().items():
            check_size(box.h * box.w, max_pixels)
            where = dict(tile.dimension_coordinates)
            index = tuple(where.get(axis, 0) for axis in "TCZ")
            if index[1] not in self._examples:
                self._examples[index[1]] = self._plane(where)[:1, :1].copy()
            others = tuple((axis, where[axis]) for axis in "SBHIRVM" if axis in where)
            planes = groups[others, (box.h, box.w, *self._examples[index[1]].shape[2:])]
            if index in planes:
                raise ImageFileError(f"its tiles are not numbered. {_CONVERT}")
            planes[index] = where
        if not groups:
            raise ImageFileError("it holds no pixels. Export the image again")
        counts = {a: {dict(others).get(a) for others, _ in groups} for a in "BHIRVM"}
        for (others, shape), planes in sorted(groups.items()):
            label = "".join(f" {a}{i}" for a, i in others if len(counts.get(a, ())) > 1)
            name = self._scene_name(dict(others).get("S", 0)) + label
            for grid in _full_grids(planes):
                self._add(planes, *grid, shape, name)

    def _plane(self, where: dict[str, int]) -> Array:
        array, axes = self._file.read_image(**where, cores=1)
        if array.dtype.kind == "c":
            raise ImageFileError("its values are complex. Export real numbers, such as magnitudes")
        plane = array.reshape([n for axis, n in axes if axis in "YXA"])
        return np.asarray(plane if plane.ndim == 2 else plane[..., 2::-1])  # It is stored as BGR.

    def _scene_name(self, scene: int) -> str:
        found = self._xml.find(f".//Information/Image/Dimensions/S/Scenes/Scene[@Index='{scene}']")
        return str((found is not None and found.get("Name")) or f"Image:{scene}")

    def _frame_interval(self, frames: list[dict[str, int]]) -> float | None:
        """Return the mean time between frames, or else the nominal one, in seconds."""
        with suppress(IndexError, ValueError, ZeroDivisionError, RuntimeError):
            texts = (self._file.read_subblock_metadata(**frames[i])[0][1] for i in (0, -1))
            first, last = (
                datetime.fromisoformat(re.findall("<AcquisitionTime>(.*?)<", text)[0])
                for text in texts
            )
            return (last - first).total_seconds() / (len(frames) - 1)
        nominal = self._xml.findtext(".//Image/Dimensions/T/Positions/Interval/Increment")
        return float(nominal) if nominal else None

    def _add(
        self,
        planes: dict[_Index, dict[str, int]],
        times: list[int],
        channels: list[int],
        depths: list[int],
        shape: tuple[int, ...],
        name: str,
    ) -> None:
        metres = {
            a: self._xml.findtext(f".//Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX"
        }
        listed = self._xml.findall(".//Information/Image/Dimensions/Channels/Channel")
        names = {c: element.get("Name") for c, element in enumerate(listed)}
        description = ome_description(
            name,
            {axis: 1e6 * float(text or 0) for axis, text in metres.items()},
            [names.get(c) or f"Channel:{c}" for c in channels],
            self._frame_interval([planes[t, channels[0], depths[0]] for t in times]),
        )
        self.add_series(
            (len(times), len(channels), len(depths)),
            lambda t, c, z: self._plane(planes[times[t], channels[c], depths[z]]),
            shape,
            np.result_type(*(self._examples[c] for c in channels)),
            description,
        )
