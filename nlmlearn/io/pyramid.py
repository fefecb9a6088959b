"""Smaller copies of an image, for the levels of a pyramid."""

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.io.picture import rounded


def bin_edges(length: int, count: int) -> Array:
    """Return where ``count`` bins begin and end along an axis; they are whole if they can be."""
    factor = round(length / count)
    if count in (length // factor, -(-length // factor)):
        return np.minimum(np.arange(count + 1) * factor, length)
    return np.arange(count + 1) * length // count


def binned(array: Array, edges: list[Array], nodata: float | None = None) -> Array:
    """Average the pixels that are data within each bin, and keep the dtype."""
    array = array[tuple(slice(e[0], e[-1]) for e in edges)]
    with np.errstate(over="ignore"):
        valid = np.isfinite(array) & (array != nodata)
    sums, counts = np.where(valid, array, 0), valid
    for axis, ends in enumerate(edges):
        if len(ends) - 1 < array.shape[axis]:
            sums = np.add.reduceat(sums, ends[:-1] - ends[0], axis, float)
            counts = np.add.reduceat(counts, ends[:-1] - ends[0], axis, np.int32)
    means = rounded(sums / np.maximum(counts, 1), array.dtype)
    return np.where(counts > 0, means, array[np.ix_(*(e[:-1] - e[0] for e in edges))])


def reduced(array: Array, shape: Shape, nodata: float | None = None) -> Array:
    """Shrink an array's first axes to ``shape``."""
    shape = (*shape, *array.shape[len(shape) :])
    return binned(array, list(map(bin_edges, array.shape, shape)), nodata)
