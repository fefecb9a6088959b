"""MRC, the format of electron microscopy, through mrcfile. Both headers are carried."""

import gzip
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.io.extras import needed
from nlmlearn.io.formats import MRC_SUFFIXES
from nlmlearn.io.parts import trailer
from nlmlearn.io.picture import ImageFileError, check_size
from nlmlearn.io.provenance import note
from nlmlearn.io.series import Dataset, MappedArray, Series, Sink, blocks, in_order, sinks_for

_BYTES, _FLOATS, _NIBBLES = 0, 2, 101  # Modes. The last packs two pixels into each byte.
_TYPES = {_BYTES: "i1", 1: "i2", _FLOATS: "f4", 6: "u2", 12: "f2", _NIBBLES: "u1"}
_OTHER_MODES = {3: "complex numbers", 4: "complex numbers", 16: "RGB colours"}
_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152


def _stored_type(header: Any) -> Any:
    """Return the type of the values. Bytes are signed, unless the header says otherwise.

    IMOD says so in its flags, and older programs by a range that signed bytes cannot have.
    """
    if (mode := int(header.mode)) not in _TYPES:
        raise ImageFileError(
            f"its mode {mode} holds {_OTHER_MODES.get(mode, 'values of an unknown type')}, which "
            "cannot be read. Convert it to mode 2"
        )
    stamp, flags = np.frombuffer(header.tobytes(), header.dtype["nx"], 2, _IMOD_PLACE)
    beyond = header.dmin >= 0 and header.dmax >= max(header.dmin, 128)
    if mode == _BYTES and (not flags & 1 if stamp == _IMOD_STAMP else beyond):
        return np.dtype("u1")
    return np.dtype(_TYPES[mode]).newbyteorder(header.dtype["nx"].byteorder)


def _unpacked(pairs: Array, width: int) -> Array:
    """Split each byte into two pixels; the first is in the low bits."""
    return np.stack([pairs & 15, pairs >> 4], -1).reshape(*pairs.shape[:-1], -1)[..., :width]


def _packed(pixels: Array) -> Array:
    even = np.pad(pixels, [(0, 0)] * (pixels.ndim - 1) + [(0, pixels.shape[-1] % 2)])
    return np.asarray(even[..., ::2] | even[..., 1::2] << 4)


def _note_statistics(header: Any, sink: Sink) -> None:
    count, total, squares, middle = 0, 0.0, 0.0, None
    ends: list[float] = []
    for block in in_order(sink.store, sink.series.shape):
        values = block[np.isfinite(block)].astype(float)
        if values.size:
            middle = values.mean() if middle is None else middle
            count, ends = count + values.size, [*ends, values.min(), values.max()]
            total = total + np.sum(values - middle)
            squares = squares + np.sum((values - middle) ** 2)
    if middle is not None:
        header.dmin, header.dmax, header.dmean = min(ends), max(ends), middle + total / count
        header.rms = math.sqrt(max(squares / count - (total / count) ** 2, 0))


def _add_labels(header: Any) -> None:
    """Write the note of processing into the labels that are free, as far as it fits."""
    free = [index for index, label in enumerate(header.label) if not label.strip()]
    for index, line in zip(free, textwrap.wrap(note(), header.label.itemsize), strict=False):
        header.label[index], header.nlabl = line, max(int(header.nlabl), index + 1)


class MrcDataset(Dataset):
    """One series. A volume has a Z axis, and the pictures of a stack are unrelated pages."""

    def __init__(self, path: Path, max_pixels: int, closing: ExitStack) -> None:
        super().__init__(path)
        library, utilities = needed("mrcfile", "mrc"), needed("mrcfile.utils", "mrc")
        # Files from before 2014 break many rules, and are read anyway.
        with (
            warnings.catch_warnings(action="ignore"),
            library.open(path, permissive=True, header_only=True) as file,
        ):
            header, zipped = file.header, type(file) is not library.mrcfile.MrcFile
        self._header, self._stored = header, _stored_type(header)
        self._nibbles = header.mode == _NIBBLES
        shape = tuple(map(int, utilities.data_shape_from_header(header)))
        if min(*shape, header.nsymbt + 1) <= 0:
            raise ImageFileError("it holds no pixels. Export the image again")
        check_size(math.prod(shape if zipped else shape[-2:]), max_pixels)
        layout = (*shape[:-1], (shape[-1] + 1) // 2 if self._nibbles else shape[-1])
        size = math.prod(layout) * self._stored.itemsize
        stream: Any = closing.enter_context((gzip.open if zipped else open)(path, "rb"))
        self._start = stream.read(header.nbytes + int(header.nsymbt))
        self._data: Any = MappedArray(stream, layout, self._stored, len(self._start))
        if zipped:
            self._data = np.frombuffer(stream.read(size), self._stored).reshape(layout)
        elif stream.seek(size, 1) > path.stat().st_size:
            raise EOFError("its header claims more values than it holds")
        self.lost = [each.name for each in trailer(stream.read(max_pixels))]
        stack = len(shape) == 3 and header.ispg == 0
        axes, unit = "QYX" if stack else "QZYX"[-len(shape) :], (1,) * (len(shape) - 2) + shape[-2:]
        dtype, peak = self._stored.newbyteorder("="), 15 if self._nibbles else None
        self.series = [Series(axes, shape, dtype, self._read, unit, peak=peak)]

    def _read(self, window: Window) -> Array:
        (series,) = self.series
        if self._nibbles:
            return _unpacked(self._data[window[:-1]], series.shape[-1])[..., window[-1]]
        return np.array(self._data[window], series.dtype)

    @property
    def contents(self) -> list[str]:
        return ["the MRC header, with its voxel size"]

    def holds(self, suffix: str) -> bool:
        return suffix in (*MRC_SUFFIXES, "")

    @contextmanager
    def writing(self, path: Path, dtype: Any) -> Iterator[list[Sink]]:
        header, stored = self._header.copy(), self._stored
        if dtype is not None and np.dtype(dtype) != self.series[0].dtype:
            header.mode, dtype = _FLOATS, np.float32
            stored = np.dtype(dtype).newbyteorder(header.dtype["nx"].byteorder)
        with sinks_for(self.series, dtype, path.parent) as sinks:
            yield sinks
            _note_statistics(header, sinks[0])
            _add_labels(header)
            with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "wb") as file:
                file.write(header.tobytes() + self._start[header.nbytes :])
                for window in blocks(self.series[0].shape, self.series[0].unit):
                    plane = sinks[0].store[window].astype(stored)
                    file.write((_packed(plane) if header.mode == _NIBBLES else plane).tobytes())


def write_plain(path: Path, array: Array, micrometres: tuple[float, ...]) -> None:
    """Write an array of up to four axes, with its voxel size along X, Y and Z; 0 is unknown."""
    held = array.dtype.name in ("int8", "int16", "uint8", "uint16", "float16", "float32")
    if array.ndim > 4 or not (held or np.array_equal(array, array.astype("f4"), equal_nan=True)):
        raise ImageFileError(
            f"MRC cannot hold {array.ndim} axes of {array.dtype}. Use float32, or .tif"
        )
    zipped = "gzip" if path.suffix.lower() == ".gz" else None
    with needed("mrcfile", "mrc").new(path, array if held else array.astype("f4"), zipped) as file:
        file.voxel_size = tuple(1e4 * size for size in micrometres)  # In ångströms.
        _add_labels(file.header)
