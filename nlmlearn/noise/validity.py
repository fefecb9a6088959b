"""Telling data from holes, fill values, constant regions and hot pixels.

Images are (channels, z, y, x). Each slice is judged on its own.
"""

from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.runtime.jit import kernel

#: Beyond this a value is no measurement; its square is still a float64.
LARGEST_VALUE = 1e150
_FEWEST_DISTINCT = 16  # Among fewer values, such as counts of photons, gaps mean nothing.
_GROWTH = 8  # Steps by which a constant region grows into its corners and tapering ends.
ISOLATED, TRACK = 1, 2


def as_data(image: Array, dtype: Any) -> Array:
    """Copy pixels as floats, with NaN for masked, infinite and absurd ones."""
    with np.errstate(over="ignore"):
        data = np.array(np.ma.getdata(image), dtype, order="C")
    if np.ma.is_masked(image):
        data[np.ma.getmaskarray(image)] = np.nan
    if image.dtype.kind == "f" and not is_measured(data):
        data[np.abs(data) >= np.float64(LARGEST_VALUE)] = np.nan
    return data


def float_type(image: Array) -> Any:
    """Return the narrowest float that holds an image's values."""
    return np.result_type(image.dtype.newbyteorder("="), np.float32)


def as_floats(image: Array) -> Array:
    """Apply :func:`as_data` with the image's :func:`float_type`."""
    return as_data(image, float_type(image))


def is_measured(image: Array) -> bool:
    """Say whether every pixel holds a usable number; that costs no temporary array."""
    if np.ma.is_masked(image):
        return False
    return image.dtype.kind != "f" or (
        float(image.min()) > -LARGEST_VALUE and float(image.max()) < LARGEST_VALUE
    )


def fill_values(plane: Array, least_gap: float = 0.0) -> list[float]:
    """List extreme values, such as −9999, that lie further from all others than those span."""
    found: list[float] = []
    while len(found) < 4:
        low, high = float(np.fmin.reduce(plane, None)), float(np.fmax.reduce(plane, None))
        # An ordinary image has values in the middle of its range and beyond, and ends the search.
        probe = plane.reshape(-1)[:: max(plane.size // 512, 1)]
        inner = probe[(probe > low) & (probe < high)].astype(float)
        if not high - low > least_gap or (len(inner) and np.ptp(inner) > (high - low) / 2):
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


@kernel
def _same(image: Array, z: int, y: int, x: int, other_y: int, other_x: int) -> bool:
    for channel in range(len(image)):
        if image[channel, z, y, x] != image[channel, z, other_y, other_x]:
            return False
    return True


@kernel
def _mark_boxes(image: Array, height: int, width: int, marks: Array) -> bool:
    """Mark every constant box of one size. Only one row and one column in each are searched."""
    _, depth, rows, columns = image.shape
    found, step_y, step_x = False, max(height - 1, 1), max(width - 1, 1)
    dy, dx = int(height > 1), int(width > 1)
    for z in range(depth):
        for y in range(0, rows - dy, step_y):
            for x in range(0, columns - dx, step_x):
                if image[0, z, y, x] != image[0, z, y + dy, x + dx]:
                    continue
                for top in range(max(y + dy + 1 - height, 0), min(y, rows - height) + 1):
                    for left in range(max(x + dx + 1 - width, 0), min(x, columns - width) + 1):
                        bottom, right = top + height - 1, left + width - 1
                        if not _same(image, z, y, x, top, left) or (
                            marks[z, top, left] and marks[z, bottom, right]
                            and marks[z, top, right] and marks[z, bottom, left]
                        ):  # fmt: skip
                            continue
                        at = height * width - 1
                        while at and _same(image, z, y, x, top + at // width, left + at % width):
                            at -= 1
                        if at == 0:
                            found = True
                            for at in range(height * width):
                                marks[z, top + at // width, left + at % width] = 1
    return found


@kernel
def _grow(image: Array, marks: Array) -> None:
    """Spread marks to neighbours of the same value; a mark counts the steps that it took."""
    depth, rows, columns = marks.shape
    for step in range(1, _GROWTH + 1):
        grown = False
        for z in range(depth):
            for y in range(rows):
                for x in range(columns):
                    if marks[z, y, x] != step:
                        continue
                    for v, u in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
                        inside = 0 <= v < rows and 0 <= u < columns
                        if inside and not marks[z, v, u] and _same(image, z, y, x, v, u):
                            marks[z, v, u], grown = step + 1, True
        if not grown:
            return


def constant_regions(image: Array, side: int = 5) -> Array | None:
    """Return the (z, y, x) mask of regions that hold a constant square or a long line, if any."""
    marks = np.zeros(image.shape[1:], np.uint8)
    boxes = (side, side), (1, side * side), (side * side, 1)
    found = [_mark_boxes(image, height, width, marks) for height, width in boxes]
    if not any(found):
        return None
    _grow(image, marks)
    return marks > 0


@kernel
def _stands_out(ring: Array, value: float, allies: int, limit: float, calm: float) -> bool:
    """Say whether a value is far beyond all but ``allies`` of its sorted neighbours."""
    if len(ring) < allies + 2:
        return False
    above, spread = value - ring[-1 - allies], ring[-1 - allies] - ring[0]
    if above < 0:
        above, spread = ring[allies] - value, ring[-1] - ring[allies]
    return bool(above > limit and above > calm * spread)


@kernel
def _mark_hot(
    plane: Array, gain: float, intercept: float, levels: float, ring: Array, marks: Array
) -> bool:
    (depth, rows, columns), found = plane.shape, False
    for z in range(depth):
        for y in range(rows):
            line, next_line = plane[z, y], plane[z, y + 1 if y + 1 < rows else max(y - 1, 0)]
            least = levels * levels * max(intercept, 0.0) * (gain == 0)
            for x in range(columns):
                value, beside = float(line[x]), x + 1 if x + 1 < columns else max(x - 1, 0)
                # Three neighbours are enough to clear nearly every pixel.
                a, b, c = value - line[beside], value - next_line[x], value - next_line[beside]
                if a * a <= least and b * b <= least and c * c <= least:
                    continue
                lower = value - max(max(a, b), max(c, 0.0))
                if max(a * a, b * b, c * c) <= levels * levels * (gain * lower + intercept):
                    continue
                count = 0
                for v in range(max(y - 1, 0), min(y + 2, rows)):
                    for u in range(max(x - 1, 0), min(x + 2, columns)):
                        other, at = plane[z, v, u], count
                        if (v != y or u != x) and other == other:
                            while at and ring[at - 1] > other:
                                ring[at] = ring[at - 1]
                                at -= 1
                            ring[at] = other
                            count += 1
                if count == 0:
                    continue
                variance = max(gain * ring[count // 2] + intercept, 0.0) + gain * gain
                limit = levels * np.sqrt(variance)
                if _stands_out(ring[:count], value, int(count > 3), limit, 3.0):
                    marks[z, y, x], found = ISOLATED, True
                elif _stands_out(ring[:count], value, 3, max(limit, 50 * limit / levels), 8.0):
                    marks[z, y, x], found = TRACK, True
    return found


def hot_pixels(image: Array, gains: Array, intercepts: Array, levels: float) -> Array | None:
    """Mark pixels that stand ``levels`` noise levels out of calm surroundings; None if none do.

    A channel's noise variance is gain · value + intercept. Single pixels and pairs are
    ``ISOLATED``; far brighter lines and clumps, as cosmic rays leave, are a ``TRACK``.
    """
    marks = np.zeros(image.shape, np.uint8)
    found = [
        _mark_hot(plane, float(gain), float(intercept), levels, np.empty(8), out)
        for plane, gain, intercept, out in zip(image, gains, intercepts, marks, strict=True)
    ]
    return marks if any(found) else None
