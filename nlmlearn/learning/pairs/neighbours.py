"""Finding frames or slices that match their neighbours, and can be their training targets."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlmlearn._types import Window
from nlmlearn.learning.pairs.comparison import noise_shares, structure_between
from nlmlearn.learning.pairs.review import comparable, compare
from nlmlearn.learning.windows import read_middle, whole

_FARTHEST = 4  # Frames. Noise that lasts longer is taken to be fixed to the sensor.
_COMPARED_PIXELS = 384**2  # From the middle of each frame.
_FEWEST_PIXELS = 64**2  # Smaller frames cannot be shown to be alike.
# Any change of the scene would be learned as blur, so this is far stricter than for references.
_MOST_STRUCTURE = 0.03
_MOST_SHARED_NOISE = 0.05  # The share of their noise variance that two frames may have in common.


def _independent_shots(first: Any, second: Any) -> bool | None:
    """Return whether two images' noise is independent, or None if they differ beyond noise."""
    if first.shape != second.shape or np.prod(first.shape[1:]) < _FEWEST_PIXELS:
        return None
    a, b = (comparable(read_middle(image, _COMPARED_PIXELS)) for image in (first, second))
    if np.isnan(a + b).all():
        return None
    if np.mean(list(map(structure_between, a, b))) > _MOST_STRUCTURE * np.nanvar(a - b):
        return None
    finding = compare(a, b)
    if finding.fault or finding.structured or finding.change(3):
        return None
    return bool(
        np.mean([noise_shares(*pair)[1] for pair in zip(a, b, strict=True)]) < _MOST_SHARED_NOISE
    )


def neighbouring_frame(images: Sequence[Any], index: int) -> int | None:
    """Return the nearest image that makes a Noise2Noise pair with that of some index, if any."""
    for step in 1, -1:
        for other in range(index + step, index + step * (_FARTHEST + 1), step):
            if not 0 <= other < len(images):
                break
            independent = _independent_shots(images[index], images[other])
            if independent:
                return other
            if independent is None:
                break
    return None


def neighbouring_slices(volume: Any) -> tuple[Window, Window] | None:
    """Return two interleaved sets of a volume's slices that make a Noise2Noise pair."""
    depth, plane = volume.shape[1], whole(volume)[1:]
    for gap in range(1, min(_FARTHEST, depth // 2) + 1):
        first = (slice(0, depth - gap, 2 * gap), *plane)
        second = (slice(gap, depth, 2 * gap), *plane)
        independent = _independent_shots(volume[:, *first], volume[:, *second])
        if independent is not False:
            return (first, second) if independent else None
    return None
