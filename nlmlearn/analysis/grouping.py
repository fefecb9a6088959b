"""Which images of a set share one noise estimate. The choice does not depend on their order."""

from collections.abc import Sequence

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.noise.sampling import usable_blocks
from nlmlearn.noise.white_and_sensor import gaussian_level
from nlmlearn.runtime.arrays import MOST_IMAGES, as_data, spread_over

_GAP = 2.0  # Sorted levels that are further apart than this ratio belong to different noise.
_NARROW = 1.2  # The most by which the levels in a narrow group differ.
_SIDE = 64  # Of the middle part in which a level is taken, in pixels.
_OWN_BLOCKS = 500  # From which one image's own level is estimated.


def finest_level(image: Array) -> float:
    """Return the median size of an image's diagonal Haar coefficients, or 0 if it is constant.

    It is proportional to the level of white noise (Donoho and Johnstone, 1994), and is quick
    enough for thousands of images.
    """
    middle = (slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in image.shape[2:])
    steps = as_data(image[:, image.shape[1] // 2, *middle], float)
    steps = steps[:, 1:] - steps[:, :-1] if steps.shape[1] > 1 else steps
    steps = np.abs(steps[..., 1:] - steps[..., :-1] if steps.shape[2] > 1 else steps)
    sizes = steps[steps > 0]
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) if len(sizes) else 0.0


def split_at_gaps(levels: Array) -> list[Array]:
    """Sort indices by level, and cut them into groups wherever the level jumps."""
    order = np.argsort(levels, kind="stable")
    return np.split(order, 1 + np.flatnonzero(levels[order[1:]] > _GAP * levels[order[:-1]]))


def representatives(images: Sequence[Array], levels: Array, group: Array) -> list[Array]:
    """Return a bounded number of a group's images: the middle one of each range of levels."""
    count = min(len(group), MOST_IMAGES)
    chosen = levels[group[(2 * np.arange(count) + 1) * len(group) // (2 * count)]]
    found: list[Array] = []
    for level, wanted in zip(*np.unique(chosen, return_counts=True), strict=True):
        # Integer images often have equal levels. Their values then decide the order.
        tied = [images[i] for i in group[levels[group] == level].tolist()]
        tied = sorted(tied, key=_content_key) if len(tied) > 1 else tied
        found += [tied[(2 * k + 1) * len(tied) // (2 * wanted)] for k in range(wanted)]
    return found


def _content_key(image: Array) -> tuple[float, bytes]:
    corner = np.nan_to_num(as_data(image[:, :1, :_SIDE, :_SIDE], float))
    return float(corner.mean()), corner.tobytes()


def groups_of(images: Sequence[Array]) -> list[tuple[float, list[Array]]]:
    """Return each group's highest level and its representatives, from the quietest group up."""
    levels = np.array(list(map(finest_level, images)))
    groups = split_at_gaps(levels)
    return [(levels[group[-1]], representatives(images, levels, group)) for group in groups]


def narrow_groups(images: Sequence[Array]) -> list[tuple[Array, list[Array]]]:
    """Return the indices and the representatives of groups whose levels are nearly the same."""
    levels = np.array(list(map(finest_level, images)))
    order, groups = np.argsort(levels, kind="stable"), []
    while len(order):
        group, order = np.split(
            order, [np.searchsorted(levels[order], _NARROW * levels[order[0]], "right")]
        )
        groups.append((group, representatives(images, levels, group)))
    return groups


def shared_samples(images: Sequence[Array], references: Sequence[Array] | None) -> NoiseSamples:
    """Return the images from which one noise is estimated for a whole set.

    Without references, those of the largest group count. The estimate rests on the flattest blocks,
    so a single dark frame would otherwise decide it.
    """
    if references is not None or len(images) < 3:
        return NoiseSamples(spread_over(images), references and spread_over(references))
    levels = np.array(list(map(finest_level, images)))
    chosen = representatives(images, levels, np.argsort(levels, kind="stable"))
    own = np.array([gaussian_level(usable_blocks([image], _OWN_BLOCKS)) for image in chosen])
    groups = [group for group in split_at_gaps(own) if own[group[0]]]
    largest = max(groups, key=len, default=np.arange(len(chosen)))
    return NoiseSamples([chosen[i] for i in sorted(largest.tolist())])
