"""Patch distances: the squared difference of two pixels, summed over a weighted patch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.grid import Grid, box_offsets
from nlmlearn.runtime.jit import helper, kernel
from nlmlearn.runtime.simd import BROAD_LANES, element, load_broad, round_up, store, zeros_like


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
def filtered_at(rows: Array, x: int, shifts: Array, taps: Array, first: int, last: int) -> Any:
    """Apply the taps from ``first`` to ``last`` at a flat position."""
    value = element(taps, 0, first) * load_broad(rows, x + element(shifts, 0, first))
    for tap in range(first + 1, last):
        value += element(taps, 0, tap) * load_broad(rows, x + element(shifts, 0, tap))
    return value


@helper
def apply_passes(passes: Passes, count: int, low: int, high: int, rows: Array, origin: int) -> None:
    """Fill ``rows[p + 1]`` with pass p of ``rows[p]``; pixel x is at column ``origin + x``."""
    width = rows.shape[1]
    for p in range(count):
        first, last = element(passes.bounds, p, 0), element(passes.bounds, p, 1)
        source, reach = p * width + origin, element(passes.reach, p, 1)
        for x in range(source + low - reach, source + high + reach, BROAD_LANES):
            store(rows, x + width, filtered_at(rows, x, passes.shifts, passes.taps, first, last))


@helper
def squared_differences(
    guides: Array, shift: int, low: int, high: int, rows: Array, origin: int
) -> None:
    """Fill ``rows[0]`` with the squared distances between the pixels x and x + ``shift``."""
    size = guides.shape[1]
    for x in range(low, high, BROAD_LANES):
        squares = zeros_like(load_broad(guides, x))
        for at in range(x, x + len(guides) * size, size):
            difference = load_broad(guides, at) - load_broad(guides, at + shift)
            squares += difference * difference
        store(rows, origin + x, squares)


@kernel
def patch_distances(
    guides: Array, shift: int, low: int, high: int, passes: Passes, rows: Array, origin: int
) -> None:
    """Fill ``rows[0]`` with one offset's squared differences, and the others with the passes.

    The last row is then the distance between the patches around x and x + ``shift``.
    """
    rim = element(passes.reach, 0, 0)
    squared_differences(guides, shift, low - rim, high + rim, rows, origin)
    apply_passes(passes, len(rows) - 1, low, high, rows, origin)
