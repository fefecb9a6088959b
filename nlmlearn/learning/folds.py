"""Dividing a training set into folds: one hold-out, or several for cross-validation."""

import math
from collections.abc import Hashable, Sequence
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from nlmlearn._types import Array
from nlmlearn.learning.content import Content, excerpt
from nlmlearn.learning.training_set import TrainingSet
from nlmlearn.learning.windows import Crop, read, read_middle
from nlmlearn.runtime.arrays import as_data
from nlmlearn.runtime.caller import warn

_ENOUGH_HELD_OUT = 1 << 23  # Pixels. More would cost time and tell nothing new, so they train.
_DIGESTED = 1 << 20  # Pixels of a reference that identify it.
#: The share of the scenes that is held out if there are too many for cross-validation.
USUAL_FRACTION = 0.15
_FOLDS = 3
_FEWEST_HELD_OUT = 5  # Scenes. If one hold-out would have fewer, "auto" cross-validates.
_FEWEST_TO_SPLIT = 4  # Scenes. Of fewer, a cascade holds out a strip of each.
_SHORTEST_STRIP = 8  # Pixels.
# The pixels of one automatic validation. Without references each is denoised several times.
_VALIDATED_PIXELS, _PIXELS_WITHOUT_REFERENCES = 1 << 20, 1 << 19
_SMALLEST_WINDOW = 96**2  # Pixels.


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


class Fold(NamedTuple):
    """The regions that train, those that validate, and the scene that each of the latter shows."""

    train: list[Crop]
    held: list[Crop]
    scenes: Sequence[int] = ()


def check_groups(groups: Any, count: int) -> list[Any] | None:
    """Return one label per image."""
    if groups is None:
        return None
    labels = np.asarray(groups, object)
    if labels.shape != (count,):
        raise ValueError(
            f"groups has shape {labels.shape}; give one label for each of the {count} images."
        )
    return list(labels)


def scenes_of(data: TrainingSet, groups: Sequence[Any] | None = None) -> Array:
    """Return the scene of each region. Groups, shared references and runs of frames are scenes."""
    used = [region.image for region in data.regions()]
    labellings = [] if groups is None else [[groups[index] for index in used]]
    if data.targets is not None:
        given = (getattr(data.targets[index], "source", data.targets[index]) for index in used)
        labellings.append(list(map(digest, given)))
    places, partners = {index: place for place, index in enumerate(used)}, [None] * len(data.noisy)
    frames = data.partners if data.targets is None else partners
    links = [(places[i], places[other]) for i in used if (other := frames[i]) in places]
    return scene_labels(len(used), labellings, links)


def _warn_of_one_scene() -> None:
    warn(
        "All images are of one group or share one reference, so the validation shows nothing "
        "about other scenes. Pass more scenes, or X_val and y_val.",
    )


def hold_out(
    data: TrainingSet,
    groups: Sequence[Any] | None,
    fraction: float,
    rng: np.random.Generator,
    strips: bool,
    scenes: Array | None = None,
) -> Fold:
    """Hold out a share of the scenes. If there are too few, hold out ``strips`` of the images."""
    regions, scenes = data.regions(), scenes_of(data, groups) if scenes is None else scenes
    enough = scenes.max() + 1 >= (_FEWEST_TO_SPLIT if strips and groups is None else 2)
    if len(regions) < 2 and not strips:
        raise ValueError(
            "validation_fraction holds out whole images, and there is only 1 sample. "
            "Pass more images, or X_val and y_val."
        )
    if not enough and (groups is not None or not strips):
        _warn_of_one_scene()
    if not enough and strips:
        train, held = split_strips(regions, scenes, data.noisy, fraction)
    else:
        scenes = scenes if enough else np.arange(len(regions))
        train, held = split_scenes(regions, scenes, fraction, rng)
    labels = {region.image: scene for region, scene in zip(regions, scenes.tolist(), strict=True)}
    return Fold(train, held, [labels[region.image] for region in held])


def _by_scene(regions: list[Crop], scenes: Array, rng: np.random.Generator) -> list[Fold]:
    count = int(scenes.max()) + 1
    numbers = (rng.permutation(count) % _FOLDS)[scenes]
    return [
        Fold(
            [regions[i] for i in np.flatnonzero(numbers != number)],
            [regions[i] for i in np.flatnonzero(numbers == number)],
            scenes[numbers == number].tolist(),
        )
        for number in range(min(count, _FOLDS))
    ]


def _by_strip(regions: list[Crop], images: Sequence[Any]) -> list[Fold]:
    """Cut the frames of a single scene into the same strips, each of which counts as a scene."""
    folds, cuts = [Fold([], [], [n] * len(regions)) for n in range(_FOLDS)], {}
    for region in regions:
        axis, window = int(np.argmax(region.shape)), region.window
        if region.shape not in cuts:
            cuts[region.shape] = even_cuts(images[region.image], axis, _FOLDS, _SHORTEST_STRIP)
        ends = cuts[region.shape]
        for fold, first, last in zip(folds, ends, ends[1:], strict=False):
            parts = (fold.train, 0, first), (fold.held, first, last), (fold.train, last, ends[-1])
            for side, low, high in parts:
                if high > low:
                    strip = (*window[:axis], slice(low, high), *window[axis + 1 :])
                    side.append(Crop(region.image, strip, region.weight * (high - low) / ends[-1]))
    return folds


def _excerpt_of(region: Crop, image: Any, pixels: int) -> Crop:
    """Narrow a region to the window of at most so many pixels that has the most foreground."""
    if math.prod(region.shape) <= pixels:
        return region
    whole = region.shape == tuple(image.shape[1:])
    inner = excerpt(image if whole else read(image, region.window), pixels)
    pairs = zip(region.window, inner, strict=True)
    return region._replace(
        window=tuple(slice(a.start + b.start, a.start + b.stop) for a, b in pairs)
    )


def _bounded(folds: list[Fold], data: TrainingSet) -> list[Fold]:
    """Bound the cost of a validation: score one window of each region, and some frames of many."""
    pixels = _PIXELS_WITHOUT_REFERENCES if data.targets is None else _VALIDATED_PIXELS
    step = math.ceil(sum(len(fold.held) for fold in folds) * _SMALLEST_WINDOW / pixels)
    kept = [
        [i for s in np.unique(f.scenes) for i in np.flatnonzero(np.equal(f.scenes, s))[::step]]
        for f in folds
    ]
    each = pixels // sum(map(len, kept))
    return [
        Fold(
            fold.train,
            [_excerpt_of(fold.held[i], data.noisy[fold.held[i].image], each) for i in some],
            [fold.scenes[i] for i in some],
        )
        for fold, some in zip(folds, kept, strict=True)
    ]


def automatic_folds(
    data: TrainingSet, groups: Sequence[Any] | None, rng: np.random.Generator
) -> list[Fold]:
    """Return cross-validation folds for a few scenes, or a single hold-out for many."""
    regions, scenes = data.regions(), scenes_of(data, groups)
    many = math.ceil(USUAL_FRACTION * (scenes.max() + 1)) >= _FEWEST_HELD_OUT
    tiny = min(max(region.shape) for region in regions) < _FOLDS * _SHORTEST_STRIP
    if many or (tiny and not scenes.any()):
        return _bounded([hold_out(data, groups, USUAL_FRACTION, rng, True, scenes)], data)
    if scenes.any():
        return _bounded(_by_scene(regions, scenes, rng), data)
    if groups is not None:
        _warn_of_one_scene()
    return _bounded(_by_strip(regions, data.noisy), data)


def averaged(parameters: Array) -> Array:
    """Average parameters that have a row for each fold. Equal rows give exactly that row."""
    first, *others = np.atleast_2d(parameters)
    return np.asarray(first + sum(row - first for row in others) / (1 + len(others)), first.dtype)
