"""A variance-stabilising transform for noise whose variance is piecewise linear in brightness.

It is T(v) = ∫ dv / σ(v). For one straight line that is the generalised Anscombe transform.
"""

import math

import numpy as np

from nlmlearn._types import Array
from nlmlearn.runtime.jit import helper, kernel

_VALUE, _STABLE, _DEVIATION, _SLOPE = range(4)


def segments(knots: Array, deviations: Array) -> Array:
    """Tabulate where each segment starts, T and σ there, and the slope of its variance.

    σ is constant beyond the outer knots. T is 0 at the middle one.
    """
    widths, sums = np.diff(knots), deviations[1:] + deviations[:-1]
    stable = np.concatenate([[0], np.cumsum(2 * widths / sums)])
    slopes = np.diff(deviations) * sums / np.where(widths > 0, widths, np.inf)
    rows = np.stack([knots, stable - stable[len(knots) // 2], deviations, np.append(slopes, 0)])
    return np.hstack([rows[:, :1] * [[1], [1], [1], [0]], rows])


@helper
def _segment(value: float, starts: Array) -> int:
    index = 0
    for k in range(1, len(starts)):
        index += value >= starts[k]
    return index


@kernel
def _forward(values: Array, table: Array, out: Array) -> None:
    for i in range(len(values)):
        k = _segment(values[i], table[_VALUE])
        rise, first = values[i] - table[_VALUE, k], table[_DEVIATION, k]
        last = math.sqrt(max(first * first + table[_SLOPE, k] * rise, 0.0))
        out[i] = table[_STABLE, k] + 2 * rise / (first + last)


@kernel
def _inverse(stable: Array, spread: Array, table: Array, out: Array, slopes: Array) -> None:
    for i in range(len(stable)):
        value = slope = 0.0
        for side in range(2):
            place = stable[i] + (2 * side - 1) * spread[i if len(spread) > 1 else 0]
            k = _segment(place, table[_STABLE])
            rise = place - table[_STABLE, k]
            bend = 0.25 * table[_SLOPE, k] * rise
            value += table[_VALUE, k] + rise * (table[_DEVIATION, k] + bend)
            slope += table[_DEVIATION, k] + 2 * bend
        out[i], slopes[i] = value / 2, slope / 2


def stabilise(image: Array, table: Array) -> Array:
    """Apply the transform of :func:`segments` to floats."""
    image = np.require(image, requirements=["C", "W"])
    out = np.empty_like(image)
    _forward(image.reshape(-1), table, out.reshape(-1))
    return out


def restore(stable: Array, table: Array, spread: Array | float) -> tuple[Array, Array]:
    """Return the unbiased inverse of a denoised transform, and its slope.

    It is the mean of the plain inverse one ``spread`` of the noise above and below, which is the
    expected value wherever the variance is a straight line.
    """
    stable = np.require(stable, requirements=["C", "W"])
    spreads = np.array(
        np.broadcast_to(spread, stable.shape if np.ndim(spread) else 1), stable.dtype
    )
    out, slopes = np.empty_like(stable), np.empty_like(stable)
    _inverse(stable.reshape(-1), spreads.reshape(-1), table, out.reshape(-1), slopes.reshape(-1))
    return out, slopes
