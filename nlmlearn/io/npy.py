"""NumPy's NPY files."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from nlmlearn._types import Array, Shape
from nlmlearn.io.picture import ImageFileError, Picture, check_size

SIGNATURE = b"\x93NUMPY"


def read_header(file: BinaryIO) -> tuple[Shape, bool, Any]:
    """Return the shape, whether the order is Fortran's, and the dtype."""
    one = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if one else npy.read_array_header_2_0)(file)
    if dtype.kind not in "biuf":
        raise ImageFileError(f"it holds {dtype} values. Save an array of real numbers")
    return shape, fortran, dtype


def read(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read an array of any shape as a single page; the caller says what its axes are."""
    shape = read_header(file)[0]
    check_size(math.prod(shape[:-1] if len(shape) > 2 and shape[-1] <= 4 else shape), max_pixels)
    file.seek(0)
    return [Picture(np.load(file), details={"array": True})]


def write_parts(file: BinaryIO, shape: Shape, dtype: Any, parts: Iterable[Array]) -> None:
    """Write an array that comes as consecutive parts."""
    header = {"descr": npy.dtype_to_descr(np.dtype(dtype)), "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(file, header)
    for part in parts:
        file.write(np.ascontiguousarray(part, dtype).data)


def write(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write one page as it is, or several on a first axis."""
    first = pages[0].joined()

    def alike(page: Picture) -> Array:
        array = page.joined()
        if (array.shape, array.dtype) != (first.shape, first.dtype):
            raise ImageFileError("its pages differ in size or type. Use .tif")
        return array

    shape = first.shape if len(pages) == 1 else (len(pages), *first.shape)
    write_parts(file, shape, first.dtype, map(alike, pages))
