"""Patch distances: the squared difference of two pixels, summed over a weighted patch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.grid import Grid, box_offsets
from nlmlearn.runtime.jit import helper
from nlmlearn.runtime.simd import LANES, element, load, round_up, store, zeros_like


class Passes(NamedTuple):
    """Filters applied one after another, in the form that kernels take.

    Pass ``p`` has the taps ``bounds[p]:bounds[p + 1]``, and its input is needed ``reach[p]``
    elements beyond a block. Sums are taken afresh at each pixel: a running sum would carry the
    rounding error of one bright spot across the image.
    """

    shifts: Array
    taps: Array
    bounds: Array
    reach: Array


def patch_passes(grid: Grid, factors: Sequence[Array], dtype: Any) -> Passes:
    """Describe the patch weights that are the convolution of up to three (z, y, x) factors."""
    shifts = [box_offsets(tuple(n // 2 for n in f.shape)) @ grid.strides for f in factors]
    reach = [round_up(int(shift[-1])) for shift in shifts]
    return Passes(
        np.concatenate(shifts),
        np.concatenate([factor.ravel() for factor in factors]).astype(dtype),
        np.cumsum([0, *map(len, shifts)]),
        np.cumsum([0, *reversed(reach)])[::-1].copy(),
    )


@helper
def filtered(rows: Array, at: int, shifts: Array, taps: Array) -> Any:
    """Return the vector that one pass makes of ``rows`` at a flat position."""
    value = zeros_like(load(rows, 0))
    for tap in range(len(taps)):
        value += element(taps, 0, tap) * load(rows, at + element(shifts, 0, tap))
    return value


@helper
def apply_pass(
    rows: Array, source: int, target: int, low: int, high: int, shifts: Array, taps: Array
) -> None:
    """Filter one row of ``rows`` into another; ``source`` and ``target`` are flat positions."""
    for x in range(low, high, LANES):
        store(rows, target + x, filtered(rows, source + x, shifts, taps))


@helper
def patch_distances(
    guides: Array, shift: int, low: int, high: int, passes: Passes, rows: Array, origin: int
) -> None:
    """Fill ``rows[0]`` with one offset's squared differences and ``rows[p + 1]`` with pass p.

    Pixel ``x`` of the grid is at column ``origin + x``. There is one row per pass: the caller
    applies the last pass itself, and uses its result while that is in registers.
    """
    size, width = guides.shape[1], rows.shape[1]
    rim = element(passes.reach, 0, 0)
    for x in range(low - rim, high + rim, LANES):
        squares = zeros_like(load(rows, 0))
        for channel in range(len(guides)):
            at = channel * size + x
            difference = load(guides, at) - load(guides, at + shift)
            squares += difference * difference
        store(rows, origin + x, squares)
    for p in range(len(rows) - 1):
        first, last = element(passes.bounds, p, 0), element(passes.bounds, p, 1)
        source, reach = p * width + origin, element(passes.reach, p, 1)
        shifts, taps = passes.shifts[first:last], passes.taps[first:last]
        apply_pass(rows, source, source + width, low - reach, high + reach, shifts, taps)
