"""Decoded images that are stored on disk, so that a folder need not fit in memory."""

from collections.abc import Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape


class _Place(NamedTuple):
    offset: int
    dtype: Any
    shape: Shape


class Store(Sequence[Array]):
    """A list of arrays in an open file. Each is mapped only while something refers to it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._places: list[list[_Place]] = []

    def _written(self, array: Array) -> _Place:
        # Arrays that start on whole cache lines are aligned for every dtype.
        self._file.write(bytes(-self._file.seek(0, 2) % 64))
        place = _Place(self._file.tell(), array.dtype, array.shape)
        self._file.write(np.ascontiguousarray(array).data)
        self._file.flush()
        return place

    def append(self, image: Array) -> None:
        """Add an array, with its mask if it has one."""
        masks = [np.ma.getmaskarray(image)] if np.ma.is_masked(image) else []
        self._places.append([self._written(part) for part in (np.ma.getdata(image), *masks)])

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        values, *masks = (
            np.asarray(np.memmap(self._file, dtype, "r", offset, shape))
            for offset, dtype, shape in self._places[index]
        )
        return np.ma.array(values, mask=masks[0]) if masks else values
