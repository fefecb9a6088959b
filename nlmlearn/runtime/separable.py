"""Separable filters on planes that are mirrored at their borders, in vector instructions."""

from functools import lru_cache

import numpy as np

from nlmlearn._types import Array
from nlmlearn.runtime.jit import helper, kernel


@helper
def _add(out: Array, factor: float, values: Array) -> None:
    for x in range(len(out)):
        out[x] += factor * values[x]


@kernel
def _filter(
    planes: Array, taps: Array, rows: Array, columns: Array, line: Array, out: Array
) -> None:
    """``rows`` and ``columns`` index a mirrored plane; ``out`` starts as zeros."""
    rim, width = len(taps) // 2, planes.shape[2]
    for z in range(len(planes)):
        for y in range(planes.shape[1]):
            for x in range(len(line)):
                line[x] = 0
            for k in range(len(taps)):
                _add(line[rim : rim + width], taps[k], planes[z, rows[y + k]])
            for x in range(rim):
                line[x], line[-1 - x] = line[rim + columns[x]], line[rim + columns[-1 - x]]
            for k in range(len(taps)):
                _add(out[z, y], taps[k], line[k:])


@lru_cache(maxsize=64)
def _mirrored_indices(length: int, rim: int) -> Array:
    return np.pad(np.arange(length), rim, "symmetric")


def filtered(image: Array, taps: Array) -> Array:
    """Correlate the last two axes of floats with an odd number of ``taps``.

    The result is that of ``scipy.ndimage.correlate1d`` along each, several times sooner.
    """
    planes = np.require(image, requirements=["C", "W"]).reshape(-1, *image.shape[-2:])
    rows, columns = (_mirrored_indices(n, len(taps) // 2) for n in image.shape[-2:])
    out, line = np.zeros_like(planes), np.empty(len(columns), image.dtype)
    _filter(planes, taps.astype(image.dtype), rows, columns, line, out)
    return out.reshape(image.shape)


def gaussian(image: Array, width: float, truncate: float) -> Array:
    """Blur the last two axes by a Gaussian that ends after ``truncate`` widths."""
    rim = int(truncate * width + 0.5)
    taps = np.exp(-0.5 * (np.arange(-rim, rim + 1) / width) ** 2)
    return filtered(image, taps / taps.sum())
