"""Finding cuts: places in a film where one scene ends and another begins."""

import numpy as np

from nlmlearn._types import Array
from nlmlearn.film.patches import RIM, STEP, destinations

_SPACING = STEP // 2  # Pixels between the points that are compared.
_CHANGED = 0.75  # The median difference: twice what noise gives on the finest scale of a pyramid.
_RELATED = 0.5  # The least correlation between two frames of one scene.


def is_cut(frame: Array, other: Array, vectors: Array) -> bool:
    """Return whether most of a frame has changed, and into something unrelated.

    The frames are the finest scales of two pyramids, and ``vectors`` is the motion between them.
    Flashes fail the first condition, and fades and imperfect motion the second.
    """
    rows, columns = (n - 2 * RIM for n in frame.shape)
    y, x = np.mgrid[:rows:_SPACING, :columns:_SPACING]
    down, across = destinations(vectors, y, x)
    to = down.clip(0, rows - 1), across.clip(0, columns - 1)
    a, b = (v - v.mean() for v in (frame[y + RIM, x + RIM], other[to[0] + RIM, to[1] + RIM]))
    changed = np.median(np.abs(a - b - np.median(a - b))) > _CHANGED
    return bool(changed and np.sum(a * b) < _RELATED * np.sqrt(np.sum(a * a) * np.sum(b * b)))
