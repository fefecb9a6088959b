"""A variance-stabilising transform for noise whose variance is piecewise linear in brightness.

It is T(v) = ∫ dv / σ(v). For one straight line that is the generalised Anscombe transform.
"""

import math
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.runtime.jit import helper, kernel
from nlmlearn.runtime.simd import (
    NARROW_LANES,
    choose,
    keep_above,
    load_narrow,
    round_up,
    sqrt,
    store,
    zeros_like,
)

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
def _segments(values: Any, table: Array, key: int) -> tuple[Any, Any, Any, Any]:
    """Look up the table's four entries for each of a vector's values, by the row ``key``."""
    zero = zeros_like(values)
    a, b, c, d = zero + table[0, 0], zero + table[1, 0], zero + table[2, 0], zero + table[3, 0]
    for k in range(1, table.shape[1]):
        start = table[key, k]
        a, b = choose(values, start, table[0, k], a), choose(values, start, table[1, k], b)
        c, d = choose(values, start, table[2, k], c), choose(values, start, table[3, k], d)
    return a, b, c, d


@kernel
def _forward(values: Array, table: Array, stabilising: bool) -> None:
    """Replace the values by their transforms, or else by their variances."""
    for i in range(0, len(values), NARROW_LANES):
        value = load_narrow(values, i)
        start, stable, first, slope = _segments(value, table, _VALUE)
        variance = first * first + slope * (value - start)
        if stabilising:
            last = sqrt(keep_above(variance, variance, 0.0))
            store(values, i, stable + 2 * (value - start) / (first + last))
        else:
            store(values, i, variance)


@kernel
def _inverse(values: Array, spreads: Array, table: Array) -> None:
    """Replace the values by their inverses, and the spreads by the slopes."""
    for i in range(0, len(values), NARROW_LANES):
        value = derivative = zeros_like(load_narrow(values, i))
        for side in range(-1, 2, 2):
            place = load_narrow(values, i) + side * load_narrow(spreads, i)
            start, stable, deviation, slope = _segments(place, table, _STABLE)
            bend = 0.25 * slope * (place - stable)
            value += 0.5 * (start + (place - stable) * (deviation + bend))
            derivative += 0.5 * deviation + bend
        store(values, i, value)
        store(spreads, i, derivative)


def _in_vectors(values: Array | float, like: Array) -> tuple[Array, Array]:
    """Copy values to a flat array of whole vectors; also view that with the shape of ``like``."""
    flat = np.empty(round_up(like.size), like.dtype)
    flat[like.size :] = 0
    view = flat[: like.size].reshape(like.shape)
    view[...] = values
    return flat, view


def _unit(table: Array, dtype: Any) -> tuple[Array, float]:
    """Rescale a table by a power of two near the noise level, so that squares cannot overflow."""
    unit = 2.0 ** math.frexp(table[_DEVIATION].max())[1]
    return (table / [[unit], [1], [unit], [unit]]).astype(dtype), unit


def _evaluated(image: Array, table: Array, stabilising: bool) -> tuple[Array, float]:
    (table, unit), flat = _unit(table, image.dtype), np.empty(round_up(image.size), image.dtype)
    flat[image.size :] = 0
    out = np.divide(image, unit, out=flat[: image.size].reshape(image.shape))
    _forward(flat, table, stabilising)
    return out, unit


def stabilise(image: Array, table: Array) -> Array:
    """Apply the transform of :func:`segments` to floats."""
    return _evaluated(image, table, True)[0]


def relative_variance(image: Array, table: Array, reference: float) -> Array:
    """Return the variance at each value of a float image, divided by a ``reference`` variance."""
    variance, unit = _evaluated(image, table, False)
    variance *= unit**2 / reference
    return variance


def restore(stable: Array, table: Array, spread: Array | float) -> tuple[Array, Array]:
    """Return the unbiased inverse of a denoised transform, and its slope.

    It is the mean of the plain inverse one ``spread`` of the noise above and below, which is the
    expected value wherever the variance is a straight line.
    """
    table, unit = _unit(table, stable.dtype)
    (values, out), (spreads, slopes) = _in_vectors(stable, stable), _in_vectors(spread, stable)
    _inverse(values, spreads, table)
    out *= unit
    slopes *= unit
    return out, slopes
