"""A variance-stabilising transform for noise whose variance is piecewise linear in brightness.

It is T(v) = ∫ dv / σ(v). For one straight line that is the generalised Anscombe transform.
"""

import math
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.runtime.pointwise import Pointwise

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


def _segment(values: Any, table: Any, key: int) -> list[Any]:
    """Look up the table's four entries for each value, by the row ``key``."""
    entries = [row[0] for row in table]
    for k in range(1, len(table[key])):
        reached = values >= table[key][k]
        entries = [np.where(reached, row[k], e) for row, e in zip(table, entries, strict=True)]
    return entries


@Pointwise
def _forward(image: Any, table: Any, per_unit: float) -> Any:
    value = image * per_unit
    start, stable, first, slope = _segment(value, table, _VALUE)
    last = np.sqrt(np.maximum(first * first + slope * (value - start), 0))
    return stable + 2 * (value - start) / (first + last)


@Pointwise
def _variance(image: Any, table: Any, per_unit: float, factor: float, share: Any) -> Any:
    value = image * per_unit
    start, _, first, slope = _segment(value, table, _VALUE)
    return (first * first + slope * (value - start)) * factor * share * share


@Pointwise
def _inverse(denoised: Any, table: Any, unit: float, spread: Any) -> tuple[Any, Any]:
    values, slopes = [], []
    for place in denoised - spread, denoised + spread:
        start, stable, deviation, slope = _segment(place, table, _STABLE)
        bend = 0.25 * slope * (place - stable)
        values.append(start + (place - stable) * (deviation + bend))
        slopes.append(deviation + 2 * bend)
    return (values[0] + values[1]) * (0.5 * unit), (slopes[0] + slopes[1]) * (0.5 * unit)


def _in_units(table: Array) -> tuple[list[list[float]], float]:
    """Rescale a table by a power of two near the noise level, so that squares cannot overflow."""
    unit = 2.0 ** math.frexp(table[_DEVIATION].max())[1]
    return (table / [[unit], [1], [unit], [unit]]).tolist(), unit


def stabilise(image: Array, table: Array) -> Array:
    """Apply the transform of :func:`segments` to floats."""
    scaled, unit = _in_units(table)
    return np.asarray(_forward(image, scaled, 1 / unit))


def relative_variance(
    image: Array, table: Array, reference: float, share: Array | float = 1.0
) -> Array:
    """Return the variance at each value of a float image, divided by a ``reference`` variance.

    ``share`` multiplies the standard deviation.
    """
    scaled, unit = _in_units(table)
    return np.asarray(_variance(image, scaled, 1 / unit, unit**2 / reference, share))


def restore(stable: Array, table: Array, spread: Array | float) -> tuple[Array, Array]:
    """Return the unbiased inverse of a denoised transform, and its slope.

    It is the mean of the plain inverse one ``spread`` of the noise above and below, which is the
    expected value wherever the variance is a straight line.
    """
    out = np.empty(stable.shape, stable.dtype), np.empty(stable.shape, stable.dtype)
    _inverse(stable, *_in_units(table), spread, out=out)
    return out
