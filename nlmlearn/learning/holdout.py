"""Setting training images aside for validation, so that no scene is on both sides."""

import math
from collections.abc import Hashable, Sequence
from hashlib import sha256
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csgraph

from nlmlearn._types import Array
from nlmlearn.learning.content import Content
from nlmlearn.learning.crops import Crop
from nlmlearn.learning.windows import read_middle
from nlmlearn.runtime.arrays import as_data

_ENOUGH_HELD_OUT = 1 << 23  # Pixels. More would cost time and tell nothing new, so they train.
_DIGESTED = 1 << 20  # Pixels of a reference that identify it.


def digest(image: Any) -> bytes:
    """Return a hash of the middle of an image."""
    return sha256(as_data(read_middle(image, _DIGESTED), np.float32).data).digest()


def scene_labels(
    count: int, labellings: Sequence[Sequence[Hashable]], links: Sequence[tuple[int, int]]
) -> Array:
    """Label the scenes. Images are in one scene if they are linked or share any label."""
    links = [*links, *((index, index) for index in range(count))]
    for labels in labellings:
        firsts: dict[Hashable, int] = {}
        links += [(index, firsts.setdefault(label, index)) for index, label in enumerate(labels)]
    graph = coo_array((np.ones(len(links)), tuple(np.transpose(links))), (count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def split_scenes(
    regions: Sequence[Crop], scenes: Array, fraction: float, rng: np.random.Generator
) -> tuple[list[Crop], list[Crop]]:
    """Return the regions that train, and those of a share of the scenes, which validate."""
    names = np.unique(scenes)
    chosen = rng.permutation(names)[: min(math.ceil(fraction * len(names)), len(names) - 1)]
    pixels = np.bincount(scenes, [math.prod(region.shape) for region in regions])[chosen]
    held = np.isin(scenes, chosen[np.cumsum(pixels) - pixels < _ENOUGH_HELD_OUT])
    pairs = list(zip(regions, held, strict=True))
    return [r for r, out in pairs if not out], [r for r, out in pairs if out]


def _foreground_before(image: Any, axis: int) -> Array:
    """Return the cumulative amount of foreground, at evenly spaced places along an axis."""
    # Squaring suppresses the chance correlations of the background.
    cells = Content.of(image).cells.astype(float) ** 2
    profile = cells.sum(axis=tuple(other for other in range(3) if other != axis))
    return np.concatenate([[0], np.cumsum(profile + 1e-9)])


def even_cuts(image: Any, axis: int, count: int, shortest: int) -> list[int]:
    """Return the ends of strips that share an image's length and its foreground evenly."""
    length, before = image.shape[1 + axis], _foreground_before(image, axis)
    places = np.linspace(0, 1, len(before))
    shares = (places + before / before[-1]) / 2
    cuts = [0]
    for number in range(1, count):
        cut = int(length * np.interp(number / count, shares, places)) // 2 * 2
        cuts.append(min(max(cut, cuts[-1] + shortest), (length - shortest * (count - number)) & ~1))
    return [*cuts, length]


def _cut(image: Any, axis: int, fraction: float) -> int:
    """Return where the last strip begins that has its share of the image and of the foreground."""
    length, before = image.shape[1 + axis], _foreground_before(image, axis)
    by_content = np.interp((1 - fraction) * before[-1], before, np.linspace(0, length, len(before)))
    cut = int(min(by_content, (1 - fraction) * length))
    return max(cut - cut % 2 * (cut > 2), 1)  # An even cut keeps a mosaic's colours in place.


def split_strips(
    regions: Sequence[Crop], scenes: Array, images: Sequence[Any], fraction: float
) -> tuple[list[Crop], list[Crop]]:
    """Cut a strip off each image to validate on; the frames of a scene lose the same strip."""
    train: list[Crop] = []
    held: list[Crop] = []
    cuts = {}
    for region, scene in zip(regions, scenes.tolist(), strict=True):
        axis, key = int(np.argmax(region.shape)), (scene, region.shape)
        if key not in cuts:
            cuts[key] = _cut(images[region.image], axis, fraction)
        window, length = region.window, region.shape[axis]
        for side, part in (
            (train, slice(0, cuts[key])),
            (held, slice(min(cuts[key], length - 1), length)),
        ):
            side.append(region._replace(window=(*window[:axis], part, *window[axis + 1 :])))
    return train, held
