"""Separable filters on planes that are mirrored at their borders, in vector instructions."""

from functools import lru_cache

import numpy as np

from nlmlearn._types import Array
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.simd import LANES, element, load, round_up, store, zeros_like


@kernel
def _filter(
    planes: Array, taps: Array, rows: Array, columns: Array, line: Array, out: Array
) -> None:
    """``rows`` and ``columns`` index a mirrored plane. All rows end with a whole vector."""
    rim, (depth, height, width) = len(taps) // 2, planes.shape
    for z in range(depth):
        for y in range(height):
            for x in range(0, width, LANES):
                value = zeros_like(load(line, 0))
                for k in range(len(taps)):
                    row = z * height + element(rows, y, k)
                    value += element(taps, 0, k) * load(planes, row * width + x)
                store(line, rim + x, value)
            for x in range(rim):
                last = len(columns) - 1 - x
                line[x], line[last] = line[rim + columns[x]], line[rim + columns[last]]
            for x in range(0, width, LANES):
                value = zeros_like(load(line, 0))
                for k in range(len(taps)):
                    value += element(taps, 0, k) * load(line, x + k)
                store(out, (z * height + y) * width + x, value)


@lru_cache(maxsize=64)
def _mirrored_indices(length: int, rim: int) -> Array:
    return np.pad(np.arange(length), rim, "symmetric")


def filtered(image: Array, taps: Array) -> Array:
    """Correlate the last two axes of floats with an odd number of ``taps``.

    The result is that of ``scipy.ndimage.correlate1d`` along each, several times sooner.
    """
    height, width = image.shape[-2:]
    rows, columns = (_mirrored_indices(n, len(taps) // 2) for n in (height, width))
    planes = np.zeros((*image.shape[:-1], round_up(width)), image.dtype)
    planes[..., :width] = image
    out, line = np.empty_like(planes), np.zeros(round_up(width) + len(taps), image.dtype)
    _filter(
        planes.reshape(-1, *planes.shape[-2:]),
        taps.astype(image.dtype),
        rows,
        columns,
        line,
        out.reshape(-1),
    )
    return out[..., :width]


def gaussian(image: Array, width: float, truncate: float) -> Array:
    """Blur the last two axes by a Gaussian that ends after ``truncate`` widths."""
    rim = int(truncate * width + 0.5)
    taps = np.exp(-0.5 * (np.arange(-rim, rim + 1) / width) ** 2)
    return filtered(image, taps / taps.sum())
