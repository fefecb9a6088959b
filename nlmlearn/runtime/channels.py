"""Mixing the channels of an image."""

from functools import cache, reduce
from operator import add, mul
from typing import Any

import numpy as np
from scipy import fft

from nlmlearn._types import Array
from nlmlearn.runtime.pointwise import Pointwise


@cache
def channel_cosines(channels: int) -> Array:
    """Return the orthonormal cosine transform. For RGB it gives luminance and two differences."""
    return np.asarray(fft.dct(np.eye(channels), axis=0, norm="ortho"))


@Pointwise
def _mixed(matrix: Any, *channels: Any) -> list[Any]:
    return [reduce(add, map(mul, row, channels)) for row in matrix]


def mix_channels(matrix: Array, image: Array) -> Array:
    """Multiply an image's channels by a matrix."""
    if matrix.shape == (1, 1):
        return image
    if matrix.shape == (3, 3) and image.ndim == 4:
        out = np.empty(image.shape, image.dtype)
        _mixed(matrix.tolist(), *image, out=tuple(out))
        return out
    return np.asarray(np.einsum("ij,j...->i...", matrix.astype(image.dtype), image))
