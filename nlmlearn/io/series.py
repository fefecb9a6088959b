"""An array in a file, read and written a block at a time."""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from nlmlearn._types import Array, Shape, Window
from nlmlearn.io.picture import rounded

_IN_MEMORY = 256_000_000  # Bytes of results; more wait on disk.
_ZEROS = 1 << 24
_IN_CACHE = 1 << 16  # Values that are rounded at once.
# In 256ths of a level per pixel: odd numbers near the low-discrepancy sequence of Roberts (2018).
_DITHER_STEPS = {"X": 193, "Y": 145, "C": 0, "S": 0}


@dataclass(frozen=True)
class Series:
    """An array with a letter for each axis.

    Attributes
    ----------
    axes : Y and X; Z, T, C for channels and S for a pixel's samples; Q where the file does not say
    read : returns a block, given a slice for every axis; it is masked where a pixel has no colour
    unit : the smallest block that is read at once
    colours : how many of the samples are one colour; others are bands of their own
    peak : the largest value that the file can hold, if that is less than the dtype's
    scale : the slope and intercept from stored values to real ones
    declared : the shape that the file gives, if it has further axes of length 1
    plain : whether the file is a bare array, which does not even say where Y and X are
    description : its name, pixel sizes and channels, under OME's names
    inverted : whether viewers show its lowest value as white
    mosaic : whether the file declares a 2 × 2 colour mosaic
    not_a_picture : what it is instead, such as a dose; its values then pass through unchanged
    """

    axes: str
    shape: Shape
    dtype: Any
    read: Callable[[Window], Array]
    unit: Shape
    nodata: float | None = None
    colours: int | None = None
    peak: int | None = None
    scale: tuple[float, float] = (1.0, 0.0)
    declared: Shape = ()
    plain: bool = False
    description: dict[str, Any] = field(default_factory=dict)
    inverted: bool = False
    mosaic: bool = False
    not_a_picture: str | None = None

    def real(self, stored: Array) -> Array:
        """Turn stored values into real ones."""
        slope, intercept = self.scale
        return stored if self.scale == (1, 0) else stored * np.float64(slope) + intercept


def whole(shape: Shape) -> Window:
    """Return the window of all of an array."""
    return tuple(slice(0, n) for n in shape)


def blocks(shape: Shape, block: Shape) -> Iterator[Window]:
    """Cover a shape with blocks, in C order."""
    cuts = (
        [slice(a, min(a + step, n)) for a in range(0, n, step)]
        for n, step in zip(shape, block, strict=True)
    )
    return itertools.product(*cuts)


def grown(unit: Shape, shape: Shape, most: int, order: list[int]) -> Shape:
    """Enlarge a block by whole units along the axes in order, up to a limit on its size."""
    block = list(map(min, unit, shape))
    for axis in order:
        block[axis] = min(block[axis] * max(most // math.prod(block), 1), shape[axis])
    return tuple(block)


def _runs(shape: Shape, most: int) -> Iterator[Window]:
    return blocks(shape, grown((1,) * len(shape), shape, most, list(range(len(shape)))[::-1]))


def in_order(store: Any, shape: Shape) -> Iterator[Array]:
    """Yield an array's values in C order, a few megabytes at a time."""
    return (np.asarray(store[window]) for window in _runs(shape, 1 << 22))


class MappedArray:
    """An array in an open file. It is mapped only during an access, so it takes no memory."""

    def __init__(
        self, file: BinaryIO, shape: Shape, dtype: Any, offset: int = 0, order: Any = "C"
    ) -> None:
        self._file = file
        self._options = {"dtype": dtype, "offset": offset, "shape": shape, "order": order}

    def __getitem__(self, window: Any) -> Array:
        return np.array(np.memmap(self._file, mode="r", **self._options)[window])

    def __setitem__(self, window: Any, values: Array) -> None:
        np.memmap(self._file, mode="r+", **self._options)[window] = values


def scratch(shape: Shape, dtype: Any, folder: Path, closing: ExitStack) -> Any:
    """Allocate storage for results, in memory or in a temporary file in ``folder``."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= _IN_MEMORY:
        return np.zeros(shape, dtype)
    file = closing.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
    # A full disk is an error here, but would kill the process if it met a mapped page.
    file.writelines(bytes(min(_ZEROS, size - at)) for at in range(0, size, _ZEROS))
    file.flush()
    return MappedArray(file, shape, dtype)


def _dithered(values: Array, axes: str, window: Window) -> Array:
    """Round up as often as the fractions say, in an even pattern that all colours share."""
    turns = np.zeros((), np.uint8)
    for letter, part in zip(axes[::-1], window[::-1], strict=True):
        steps = np.arange(part.start, part.stop) * _DITHER_STEPS.get(letter, 159)
        turns = np.add.outer(steps.astype(np.uint8), turns)
    below = np.floor(values)
    return np.asarray(below + (values - below > (turns + np.float32(0.5)) / 256))


@dataclass(frozen=True)
class Sink:
    """Takes the real values of a series' blocks, and stores them as the output holds them."""

    series: Series
    store: Any
    dtype: Any
    scale: tuple[float, float] = (1.0, 0.0)

    def encoded(
        self, values: Array, source: Array, nodata: float | None, window: Window | None = None
    ) -> Array:
        """Round a ``window`` of the series, by default all of it, so that it keeps its local means.

        NaN becomes the ``source``'s own value, and no other pixel becomes nodata.
        """
        out, window = np.empty(values.shape, self.dtype), window or whole(values.shape)
        for part in _runs(values.shape, _IN_CACHE):
            place = (
                slice(w.start + p.start, w.start + p.stop)
                for w, p in zip(window, part, strict=True)
            )
            out[part] = self._encoded(values[part], source[part], nodata, tuple(place))
        return out

    def _encoded(self, values: Array, source: Array, nodata: float | None, window: Window) -> Array:
        own = np.isnan(values)
        if self.scale != (1, 0):
            own |= values == self.series.real(np.ma.getdata(source))  # Scaling would move these.
            values = (values - self.scale[1]) / self.scale[0]
            nodata = (
                nodata if nodata is None else round((nodata - self.scale[1]) / self.scale[0], 6)
            )
        known = np.where(own, 0, values) if own.any() else values
        if np.dtype(self.dtype).kind in "iu":
            known = _dithered(known, self.series.axes, window)
        out = rounded(known, self.dtype, self.series.peak)
        if nodata is not None and out.dtype.kind in "iu" and (hit := out == nodata).any():
            limits = np.iinfo(out.dtype)
            up = (values[hit] >= nodata) | (nodata == limits.min)
            up &= nodata < (self.series.peak or limits.max)
            out[hit] = np.where(up, int(nodata) + 1, int(nodata) - 1)
        if own.any():
            source = np.ma.getdata(source)
            out[own] = (source if self.scale == self.series.scale else self.series.real(source))[
                own
            ]
        return out

    def copy_source(self) -> None:
        """Store the series' own values."""
        shape = self.series.shape
        for window in blocks(shape, self.series.unit):
            source = self.series.read(window)
            self.store[window] = self.encoded(np.full(source.shape, np.nan), source, None)


@contextmanager
def sinks_for(series: Sequence[Series], dtype: Any, folder: Path) -> Iterator[list[Sink]]:
    """Yield a sink for each series: of its own type and scale, or of real values in ``dtype``."""
    with ExitStack() as closing:
        sinks = []
        for each in series:
            kind = np.dtype(dtype or each.dtype)
            scale = each.scale if dtype is None else (1.0, 0.0)
            sinks.append(Sink(each, scratch(each.shape, kind, folder, closing), kind, scale))
        yield sinks


class Dataset:
    """An open image file, or the files of one DICOM series, as a list of series.

    Attributes
    ----------
    lost : what the output is found not to keep
    written : the files of ``paths`` that get an output
    """

    series: list[Series]

    def __init__(self, *paths: Path) -> None:
        self.path, self.paths, self.closing = paths[0], paths, ExitStack()
        self.lost: list[str] = []
        self.written: Sequence[Path] = paths

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.closing.close()

    @property
    def dpi(self) -> tuple[float, float] | None:
        """The resolution that the file declares, across and down."""
        return None

    @property
    def turned(self) -> bool:
        """Whether the pixels were turned upright as they were read."""
        return False

    @property
    def contents(self) -> list[str]:
        """Name what a format of another family would not keep."""
        return []

    def holds(self, suffix: str) -> bool:
        """Return whether :meth:`writing` supports this extension; "" is an unknown one."""
        raise NotImplementedError

    def writing(self, path: Path, dtype: Any) -> AbstractContextManager[list[Sink]]:
        """Yield a sink for each series; once they are filled, write a new file like this one."""
        raise NotImplementedError
