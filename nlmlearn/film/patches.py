"""The overlapping patches whose motion is tracked, and their interpolation at any position.

Patch (i, j) is centred on the corner of pixel (8i, 8j). Frames are padded by ``RIM`` pixels, by
reflection.
"""

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.simd import NARROW_LANES, element, load_narrow, store

#: A patch's side, which is one vector; its pixels; and the distance to the next patch.
SIDE, AREA, STEP = NARROW_LANES, NARROW_LANES**2, NARROW_LANES // 2
RIM = 24  # Pixels by which frames are mirrored outward.
#: Where the first patch starts in a mirrored frame.
FIRST = RIM - STEP
_TAPS = 6  # Of the filter that reads between pixels.
_PHASES = 64  # The fractions of a pixel for which it is tabulated.


def _lanczos() -> Array:
    distances = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
    taps = np.sinc(distances) * np.sinc(distances / (_TAPS / 2))
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)


_LANCZOS = _lanczos()


def patch_counts(shape: Shape) -> Shape:
    """Count the patches along the rows and the columns of a frame."""
    return tuple((n - 1) // STEP + 2 for n in shape[-2:])


def at_patches(plane: Array) -> Array:
    """Return a smooth (y, x) map's value at the middle of each patch."""
    pairs = zip(patch_counts(plane.shape), plane.shape, strict=True)
    middles = (np.minimum(STEP * np.arange(count), n - 1) for count, n in pairs)
    return np.asarray(plane[np.ix_(*middles)], np.float32)


def at_pixels(values: Array, shape: Shape) -> Array:
    """Interpolate a value for each patch linearly, over a frame of some (y, x) shape."""
    for length in shape:
        before, within = divmod(np.arange(length), STEP)
        share = ((within[:, None] + 0.5) / STEP).astype(np.float32)
        values = (values[before] * (1 - share) + values[before + 1] * share).T
    return np.ascontiguousarray(values, np.float32)


def destinations(vectors: Array, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the whole pixels to which some pixels move, each with its nearest patch."""
    moves = np.rint(vectors).astype(int)[(y + STEP // 2) // STEP, (x + STEP // 2) // STEP]
    return y + moves[..., 0], x + moves[..., 1]


def mirrored(frames: Array) -> Array:
    """Give the last two axes their rim."""
    widths = [(0, 0)] * (frames.ndim - 2) + [(RIM, RIM)] * 2
    return np.pad(frames.astype(np.float32, "C", copy=False), widths, "symmetric")


def scratch(count: int) -> Array:
    """Return room for a given number of patches, each with the rows that interpolation needs."""
    return np.zeros((count, AREA + _TAPS * SIDE), np.float32)


@kernel
def read_patch(frame: Array, top: float, left: float, out: Array) -> None:
    """Interpolate the patch that starts at some place, or at the nearest one within the frame."""
    rows, columns = frame.shape
    before, after = _TAPS // 2 - 1, SIDE + _TAPS // 2 + 1
    y, down = divmod(int(min(max(top, before), rows - after) * _PHASES + 0.5), _PHASES)
    x, across = divmod(int(min(max(left, before), columns - after) * _PHASES + 0.5), _PHASES)
    if down == 0 and across == 0:
        for row in range(SIDE):
            store(out, row * SIDE, load_narrow(frame, (y + row) * columns + x))
        return
    for row in range(SIDE + _TAPS - 1):
        first = (y + row - before) * columns + x - before
        line = _LANCZOS[across, 0] * load_narrow(frame, first)
        for tap in range(1, _TAPS):
            line += _LANCZOS[across, tap] * load_narrow(frame, first + tap)
        store(out, row * SIDE, line)
    for row in range(SIDE):
        line = _LANCZOS[down, 0] * load_narrow(out, row * SIDE)
        for tap in range(1, _TAPS):
            line += _LANCZOS[down, tap] * load_narrow(out, (row + tap) * SIDE)
        store(out, row * SIDE, line)


@kernel
def multiply_patches(left: Array, right: Array, out: Array) -> None:
    """Multiply two patches as matrices."""
    for first in range(0, AREA, 4 * SIDE):
        row = load_narrow(right, 0)
        a, b = element(left, first, 0) * row, element(left, first, SIDE) * row
        c, d = element(left, first, 2 * SIDE) * row, element(left, first, 3 * SIDE) * row
        for k in range(1, SIDE):
            row = load_narrow(right, k * SIDE)
            a += element(left, first, k) * row
            b += element(left, first, k + SIDE) * row
            c += element(left, first, k + 2 * SIDE) * row
            d += element(left, first, k + 3 * SIDE) * row
        store(out, first, a)
        store(out, first + SIDE, b)
        store(out, first + 2 * SIDE, c)
        store(out, first + 3 * SIDE, d)
