"""Detecting missing pixels, fill values, constant regions and hot pixels.

Images are (channels, z, y, x). Each slice is examined separately.
"""

import math
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array, Window
from nlmlearn.runtime.arrays import float_type
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.pointwise import Pointwise

_FEWEST_DISTINCT = 16  # Among fewer values, such as counts of photons, gaps mean nothing.
_CONSTANT_SIDE = 5  # Pixels. Noise never leaves a square of this side constant,
_SIDE_IN_JPEG = 9  # but JPEG flattens blocks of eight.
_GROWTH = 8  # Steps by which a constant region grows into its corners and tapering ends.
_AT_ONCE = 20_000  # Pixels whose neighbours are sorted together.
_DENSE = 0.002  # Of all pixels. So many isolated ones at the extremes are salt and pepper.
_AMONG_STROKES = 0.25  # Specks that are a smaller share of the thin pixels may be punctuation.
ISOLATED, TRACK = 1, 2
HOT_IF_KEPT = 20.0  # Noise levels from which a pixel is hot. Models cope with fainter ones,
HOT_IF_FILLED = 8.0  # so only filling needs to find those.


def fill_values(plane: Array, least_gap: float = 0.0) -> list[float]:
    """List extreme values, such as −9999, whose gap to all other values exceeds their range."""
    found: list[float] = []
    while len(found) < 4:
        low, high = float(np.fmin.reduce(plane, None)), float(np.fmax.reduce(plane, None))
        probe = plane.flat[:: max(plane.size // 512, 1)]
        inner = probe[(probe > low) & (probe < high)].astype(float)
        if not high - low > least_gap:
            break
        # A sample of the other values bounds both gaps from above, and their span from below.
        if len(inner) and max(inner.min() - low, high - inner.max()) <= max(
            np.ptp(inner), least_gap
        ):
            break
        rest = plane[(plane > low) & (plane < high)]
        if len(np.unique(rest[:: max(len(rest) // 512, 1)])) < _FEWEST_DISTINCT:
            break
        first, last = float(rest.min()), float(rest.max())
        gaps = {low: first - low, high: high - last}
        apart = [value for value, gap in gaps.items() if gap > max(last - first, least_gap)]
        if not apart:
            break
        found += apart
        plane = plane[~np.isin(plane, apart)]
    return found


def _along(axis: int, first: int | None, last: int | None) -> Window:
    return (slice(None),) * axis + (slice(first, last),)


def _run_starts(mask: Array, axis: int, length: int) -> Array:
    """Mark where runs of ``length`` marks start; the axis shrinks by ``length`` − 1."""
    reached = 1
    while reached < length:
        step = min(reached, length - reached)
        mask, reached = (
            mask[_along(axis, None, -step)] & mask[_along(axis, step, None)],
            reached + step,
        )
    return mask


def _constant_boxes(across: Array, down: Array, height: int, width: int) -> Array:
    """Mark the first corner of each constant box, given which neighbours are equal."""
    if width == 1:
        return _run_starts(down, 1, height - 1)
    rows = _run_starts(_run_starts(across, 2, width - 1), 1, height)
    return rows if height == 1 else rows & _run_starts(down, 1, height - 1)[..., : 1 - width]


@kernel
def _largest_cross(across: Array, down: Array, heights: Array) -> int:
    """Return the largest product of the constant runs that end in one pixel, along x and along y.

    No constant box is larger. ``heights`` is a row of scratch space.
    """
    largest = 1
    for z in range(len(across)):
        for y in range(across.shape[1]):
            for x in range(len(heights)):
                heights[x] = 1 + heights[x] * down[z, y - 1, x] if y else 1
            width, largest = 1, max(largest, heights[0])
            for x in range(across.shape[2]):
                width = 1 + width * across[z, y, x]
                largest = max(largest, width * heights[x + 1])
    return largest


def _equal_in_all_channels(first: Array, second: Array) -> Array:
    equal = np.equal(first[0], second[0], order="C")
    for mine, theirs in zip(first[1:], second[1:], strict=True):
        equal &= mine == theirs
    return np.asarray(equal)


def constant_regions(image: Array, side: int = _CONSTANT_SIDE, thin: int = 1) -> Array | None:
    """Return the (z, y, x) mask of regions that hold a constant square, if there are any.

    A line of as many pixels counts too, and so does a strip that is ``thin`` pixels wide.
    """
    across = _equal_in_all_channels(image[..., 1:], image[..., :-1])
    down = _equal_in_all_channels(image[:, :, 1:], image[:, :, :-1])
    smallest = side * side // thin * thin
    if (
        np.count_nonzero(across) + np.count_nonzero(down) + 1 < smallest
        or _largest_cross(across, down, np.ones(image.shape[3], np.int32)) < smallest
    ):
        return None
    marks, (rows, columns) = np.zeros(image.shape[1:], bool), image.shape[2:]
    for height in {side, 1, side * side, thin, side * side // thin}:
        width = side * side // height
        fits = height <= rows and width <= columns
        if fits and (corners := _constant_boxes(across, down, height, width)).any():
            rim = [(0, 0), (height - 1,) * 2, (width - 1,) * 2]
            marks |= ~_run_starts(_run_starts(~np.pad(corners, rim), 1, height), 2, width)
    if not marks.any():
        return None
    for _ in range(_GROWTH):
        before = marks.copy()
        for axis, equal in (1, down), (2, across):
            first, second = _along(axis, None, -1), _along(axis, 1, None)
            marks[first] |= before[second] & equal
            marks[second] |= before[first] & equal
        if np.array_equal(marks, before):
            break
    return marks


def constant_regions_outside(
    image: Array, limits: Array, thin: int = 1
) -> tuple[Array | None, Array | None]:
    """Return the constant regions that compression cannot explain, and those beyond ``limits``.

    The limits are a row of the lowest and the highest noisy value, for all channels or for each.
    """
    if (regions := constant_regions(image, _SIDE_IN_JPEG, thin)) is None:
        return None, None
    floor, ceiling = limits.T.reshape(2, -1, 1, 1, 1)
    return regions[None], regions & ((image < floor) | (image > ceiling)).any(axis=0, keepdims=True)


@Pointwise
def _is_extreme(line: Any, per_unit: float, centre: Any, *ring: Any) -> Any:
    """Mark the values that are far above, or far below, both of two opposite neighbours.

    A value is far above another if their squared difference exceeds ``line[0] · other + line[1]``,
    and ``line[2]``. A hole is far from every value.
    """

    def is_near(high: Any, low: Any) -> Any:
        return (high - low) * abs(high - low) <= np.maximum(line[0] * low + line[1], line[2])

    value, others = centre * per_unit, [each * per_unit for each in ring]
    ordinary = (
        (is_near(value, a) | is_near(value, b)) & (is_near(a, value) | is_near(b, value))
        for a, b in zip(others[::2], others[1::2], strict=True)
    )
    return (value == value) & ~reduce(and_, ordinary)


def _suspects(framed: Array, gain: float, intercept: float, levels: float) -> Array:
    """List the pixels of a flattened plane that are far above or below two opposite neighbours.

    Every hot pixel is, since it stands out from most of its eight.
    """
    # A neighbour's level only approximates that of the ring, so with a gain the limit is lower.
    variances = (0.7 * levels if gain else levels) ** 2 * np.array(
        [gain, intercept + gain**2, gain**2]
    )
    # In units of the noise, the squares fit any type of float.
    unit = 2.0 ** (math.frexp(float(np.abs(variances[1:]).max()))[1] // 2)
    line, flat = (variances / [unit, unit**2, unit**2]).tolist(), framed.reshape(-1)
    first = framed.shape[2] + 1  # The first pixel within the frame.
    shifts = [0, *(sign * step for step in (1, first - 2, first - 1, first) for sign in (-1, 1))]
    views = [flat[first + shift : len(flat) - first + shift] for shift in shifts]
    marks = _is_extreme(line, 1 / unit, *views, out=np.empty(len(views[0]), bool))
    return first + np.flatnonzero(marks)


def _stands_out(
    values: Array, rings: Array, counts: Array, allies: Array | int, limit: Array, calm: float
) -> Array:
    """Mark the values that lie far beyond all but ``allies`` of their sorted neighbours."""
    each = np.arange(len(rings))
    lowest, low, high, highest = (
        rings[each, i] for i in (0, allies, counts - 1 - allies, counts - 1)
    )
    above = np.where(values >= high, values - high, low - values)
    spread = np.where(values >= high, high - lowest, highest - low)
    return np.asarray((counts >= allies + 2) & (above > limit) & (above > calm * spread))


def _hot_marks(plane: Array, gain: float, intercept: float, levels: float) -> Array | None:
    lowest, highest = float(np.fmin.reduce(plane, None)), float(np.fmax.reduce(plane, None))
    if highest - lowest <= levels * math.sqrt(max(gain * lowest + intercept, 0)):
        return None
    framed = np.full((len(plane), *(n + 2 for n in plane.shape[1:])), np.nan, float_type(plane))
    framed[:, 1:-1, 1:-1] = plane
    flat, marks = framed.reshape(-1), np.zeros(framed.shape, np.uint8)
    steps = np.delete(np.add.outer(np.arange(-1, 2) * framed.shape[2], np.arange(-1, 2)), 4)
    suspects = _suspects(framed, gain, intercept, levels)
    for first in range(0, len(suspects), _AT_ONCE):
        some = suspects[first : first + _AT_ONCE]
        values, rings = flat[some], np.sort(flat[some[:, None] + steps]).astype(float)
        counts = (rings == rings).sum(axis=1)
        middle = rings[np.arange(len(some)), counts // 2]
        level = np.sqrt(np.maximum(gain * middle + intercept, 0) + gain * gain)
        isolated = _stands_out(values, rings, counts, (counts > 3) * 1, levels * level, 3)
        track = _stands_out(values, rings, counts, 3, max(levels, 50) * level, 8)
        marks.reshape(-1)[some] = np.where(isolated, ISOLATED, TRACK * track)
    return marks[:, 1:-1, 1:-1] if marks.reshape(-1)[suspects].any() else None


def hot_pixels(image: Array, gains: Array, intercepts: Array, levels: float) -> Array | None:
    """Mark pixels that stand ``levels`` noise levels out of calm surroundings; None if none do.

    A channel's noise variance is gain · value + intercept. Single pixels and pairs are
    ``ISOLATED``; far brighter lines and clumps, as cosmic rays leave, are a ``TRACK``.
    """
    lines = zip(image, map(float, gains), map(float, intercepts), strict=True)
    with np.errstate(over="ignore", invalid="ignore"):
        marks = [_hot_marks(*line, levels) for line in lines]
    if all(some is None for some in marks):
        return None
    return np.stack([np.zeros(image.shape[1:], np.uint8) if m is None else m for m in marks])


def _thin(image: Array, gain: float, intercept: float) -> int:
    """Count the pixels that stand out from two opposite neighbours, as those of strokes do too."""
    framed = np.pad(image.astype(float_type(image)), [(0, 0), (1, 1), (1, 1)], "reflect")
    inside = np.pad(np.ones(image.shape, bool), [(0, 0), (1, 1), (1, 1)]).ravel()
    return int(inside[_suspects(framed, gain, intercept, HOT_IF_FILLED)].sum())


def share_of_specks(blocks: Array, gain: float, intercept: float) -> float:
    """Return the share of (channels, blocks, y, x) that are isolated; 0 among strokes."""
    each, inner = np.ones(len(blocks)), np.s_[..., 1:-1, 1:-1]
    marks = hot_pixels(blocks, gain * each, intercept * each, HOT_IF_FILLED)
    share = 0.0 if marks is None else float(np.mean(marks[inner] == ISOLATED))
    thin = share and sum(_thin(plane, gain, intercept) for plane in blocks) / blocks.size
    return share if share > _AMONG_STROKES * thin else 0.0


def impulses(image: Array, marks: Array, deviations: Array) -> Array | None:
    """Mark salt and pepper, whose grains touch where they are dense.

    They are the extreme values that differ from the others around them, where the isolated
    ``marks`` show that many extreme values are scattered.
    """
    ends = (image == end.reduce(image, (2, 3), keepdims=True) for end in (np.fmin, np.fmax))
    extreme = np.logical_or(*ends)
    if np.count_nonzero(extreme & (marks == ISOLATED)) < _DENSE * image.size:
        return None
    middle = ndimage.median_filter(np.nan_to_num(image), (1, 1, 5, 5))
    return np.asarray(extreme & (np.abs(image - middle) > HOT_IF_FILLED / 2 * deviations))
