"""MRC, the format of electron microscopy, through mrcfile. Both headers are carried."""

import gzip
import math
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
from nlmlearn.io.series import Dataset, Series, Sink, in_order, sinks_for

_FLOATS = 2  # The mode of float32.
# Bytes are signed, unless IMOD's stamp is followed by flags that do not say so.
_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152


def _has_unsigned_bytes(header: Any) -> bool:
    stamp, flags = np.frombuffer(header.tobytes(), header.dtype["nx"], 2, _IMOD_PLACE)
    return bool(header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1)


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


class MrcDataset(Dataset):
    """One series. A volume has a Z axis, and the pictures of a stack are unrelated pages."""

    def __init__(self, path: Path, max_pixels: int, closing: ExitStack) -> None:
        super().__init__(path)
        library, utilities = needed("mrcfile", "mrc"), needed("mrcfile.utils", "mrc")
        # Files from before 2014 break many rules, and are read anyway.
        with warnings.catch_warnings(action="ignore"):
            with library.open(path, permissive=True, header_only=True) as file:
                header, zipped = file.header, type(file) is not library.mrcfile.MrcFile
            if int(header.mode) not in (0, 1, 2, 6, 12):
                raise ImageFileError(
                    f"its mode {header.mode} is not one of real numbers. Convert it to mode 2"
                )
            shape = tuple(map(int, utilities.data_shape_from_header(header)))
            check_size(math.prod(shape if zipped else shape[-2:]), max_pixels)
            opened = (library.open if zipped else library.mmap)(path, permissive=True)
        self._file = file = closing.enter_context(opened)
        if file.data is None or not file.data.size:
            raise EOFError("its header claims more values than it holds")
        with (gzip.open if zipped else open)(path, "rb") as stream:
            self._start = stream.read(header.nbytes + int(header.nsymbt))
            stream.seek(len(self._start) + file.data.nbytes)
            self.lost = [each.name for each in trailer(stream.read(max_pixels))]
        self._stored = np.dtype("u1") if _has_unsigned_bytes(header) else file.data.dtype
        axes = "QYX" if file.is_image_stack() else "QZYX"[-len(shape) :]
        unit = (1,) * (len(shape) - 2) + shape[-2:]
        self.series = [Series(axes, shape, self._stored.newbyteorder("="), self._read, unit)]

    def _read(self, window: Window) -> Array:
        return np.array(self._file.data[window].view(self._stored), self.series[0].dtype)

    @property
    def contents(self) -> list[str]:
        return ["the MRC header, with its voxel size"]

    def holds(self, suffix: str) -> bool:
        return suffix in (*MRC_SUFFIXES, "")

    @contextmanager
    def writing(self, path: Path, dtype: Any) -> Iterator[list[Sink]]:
        header, stored = self._file.header.copy(), self._stored
        if dtype is not None and np.dtype(dtype) != self.series[0].dtype:
            header.mode, dtype = _FLOATS, np.float32
            stored = np.dtype(dtype).newbyteorder(header.dtype["nx"].byteorder)
        with sinks_for(self.series, dtype, path.parent) as sinks:
            yield sinks
            _note_statistics(header, sinks[0])
            with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "wb") as file:
                file.write(header.tobytes() + self._start[header.nbytes :])
                for block in in_order(sinks[0].store, self.series[0].shape):
                    file.write(block.astype(stored).tobytes())


def write_plain(path: Path, array: Array) -> None:
    """Write an array of up to four axes, with no voxel size."""
    held = array.dtype.name in ("int8", "int16", "uint8", "uint16", "float16", "float32")
    if array.ndim > 4 or not (held or np.array_equal(array, array.astype("f4"), equal_nan=True)):
        raise ImageFileError(
            f"MRC cannot hold {array.ndim} axes of {array.dtype}. Use float32, or .tif"
        )
    zipped = "gzip" if path.suffix.lower() == ".gz" else None
    needed("mrcfile", "mrc").new(path, array if held else array.astype("f4"), zipped).close()
