"""NIfTI-1 and NIfTI-2, through nibabel. The header is carried byte for byte."""

import gzip
import math
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nlmlearn._types import Array, Shape, Window
from nlmlearn.io.extras import needed
from nlmlearn.io.formats import reading
from nlmlearn.io.picture import ImageFileError, check_size
from nlmlearn.io.provenance import note
from nlmlearn.io.series import Dataset, Series, Sink, in_order, scratch

SUFFIXES = (".nii", ".nii.gz")
#: The axes from the fastest to the slowest, as NIfTI lists them.
AXES = "XYZTCQQ"
_SIZES = {348: "Nifti1Header", 540: "Nifti2Header"}
_LARGEST_HEADER = 256_000_000
_BEST_DEFLATE = 1032  # No gzip stream unpacks to more than this many times its size.
_COMMENT = 6  # The code of an extension that holds text.


def _unzipped(file: BinaryIO) -> Any:
    zipped = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    return gzip.GzipFile(fileobj=file) if zipped else file


def header_size(file: BinaryIO) -> int | None:
    """Return the size of a NIfTI header, or None if the file has none."""
    start = _unzipped(file).read(4)
    file.seek(0)
    sizes = {int.from_bytes(start, "little"), int.from_bytes(start, "big")} & _SIZES.keys()
    return sizes.pop() if sizes else None


def write_nifti(path: Path, header: bytes, dtype: Any, parts: Iterator[Array]) -> None:
    """Write a header with its extensions, and then the voxels."""
    with path.open("wb") as file, ExitStack() as closing:
        stream: Any = file
        if path.name.lower().endswith(".gz"):
            stream = closing.enter_context(gzip.GzipFile("", "wb", 1, file, mtime=0))
        stream.write(header)
        for part in parts:
            stream.write(np.ascontiguousarray(part, dtype).tobytes())


def _noted(header: Any, extensions: bytes) -> bytes:
    """Join a header and its extensions, with the note of processing as a first comment.

    ``extensions`` are all bytes up to the voxels. An empty description takes the note's start.
    """
    if not note():
        return bytes(header.binaryblock) + extensions
    text, header = note().encode(), type(header)(header.binaryblock, check=False)
    size = -(-(len(text) + 9) // 16) * 16
    comment = struct.pack(f"{header.endianness}ii", size, _COMMENT) + text.ljust(size - 8, b"\0")
    extensions = b"\1\0\0\0" + comment + extensions[4:] * any(extensions[:1])
    header["descrip"] = header["descrip"].item() or text[:79]
    header["vox_offset"] = header.sizeof_hdr + len(extensions)
    return bytes(header.binaryblock) + extensions


def plain_header(shape: Shape, dtype: Any, micrometres: tuple[float, ...]) -> bytes:
    """Return a header for an array whose last axis is X, with any known sizes along X, Y and Z."""
    nibabel = needed("nibabel", "nifti")
    header = (nibabel.Nifti2Header if max(shape) > 32767 else nibabel.Nifti1Header)()
    header.set_data_shape(shape[::-1])
    header.set_data_dtype(dtype)
    if any(micrometres):
        header["pixdim"][1:4] = [size or 1 for size in micrometres]
        header.set_xyzt_units("micron")
    header.set_data_offset(header.sizeof_hdr + 4)
    return _noted(header, bytes(4))


class NiftiDataset(Dataset):
    """One series, whose axes are the reverse of nibabel's: (..., T, Z, Y, X)."""

    def __init__(self, path: Path, file: BinaryIO, max_pixels: int) -> None:
        super().__init__(path)
        nibabel, size = needed("nibabel", "nifti"), header_size(file) or 0
        stream = _unzipped(file)
        self._header = header = getattr(nibabel, _SIZES[size])(stream.read(size), check=False)
        shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
        if dtype.kind not in "iuf" or len(shape) < 2 or header["magic"].item()[:2] != b"n+":
            raise ImageFileError(
                "only single files of real numbers are supported. Convert it to one"
            )
        check_size(shape[0] * shape[1], max_pixels)
        offset = max(header.get_data_offset(), size + 4)
        room = path.stat().st_size * (1 if stream is file else _BEST_DEFLATE)
        if offset + math.prod(shape) * dtype.itemsize > room or offset > _LARGEST_HEADER:
            raise EOFError("its header claims more voxels than it holds")
        self._extensions = stream.read(offset - size)
        self._proxy = nibabel.arrayproxy.ArrayProxy(
            stream, (shape, dtype, offset, 1.0, 0.0), mmap=False
        )
        slope, intercept = header.get_slope_inter()
        axes, unit = AXES[: len(shape)][::-1], (1,) * (len(shape) - 2) + shape[1::-1]
        scale = (float(slope or 1), float(intercept or 0))
        self.series = [Series(axes, shape[::-1], dtype, self._read, unit, scale=scale)]

    def _read(self, window: Window) -> Array:
        with reading(self.path):
            return np.asarray(self._proxy[window[::-1]]).T

    @property
    def contents(self) -> list[str]:
        return ["the NIfTI header, with its affine and zooms"]

    def holds(self, suffix: str) -> bool:
        return suffix in SUFFIXES

    @contextmanager
    def writing(self, path: Path, dtype: Any) -> Iterator[list[Sink]]:
        (series,), header = self.series, self._header
        if dtype is not None:
            header = type(header)(header.binaryblock, check=False)
            header.set_data_dtype(dtype)
        dtype = header.get_data_dtype()
        with ExitStack() as closing:
            store = scratch(series.shape, dtype, path.parent, closing)
            yield [Sink(series, store, dtype, series.scale)]
            parts = in_order(store, series.shape)
            write_nifti(path, _noted(header, self._extensions), dtype, parts)
