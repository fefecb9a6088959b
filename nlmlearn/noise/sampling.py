"""Sampling small blocks of images, and selecting those that are informative about the noise."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from nlmlearn._types import Array, Shape
from nlmlearn.noise.noise_map import GRID
from nlmlearn.noise.spectrum import SIDE
from nlmlearn.noise.validity import constant_regions, fill_values, hot_pixels
from nlmlearn.runtime.arrays import as_data, quantile
from nlmlearn.runtime.tiling import tiles

MOST_BLOCKS = 6000  # That are cut from a set of images.
_SIDE = 8  # Of a block, in pixels.
_REPEATS = 0.6  # A block with more equal neighbours along an axis is drawn or masked, not noisy.
#: With a smaller share of usable blocks, the images are searched for more.
ENOUGH = 0.25
_SPIKE_LEVELS = 15.0  # Noise levels by which a pixel stands out of its block to be left out.
_AT_ONCE = 1024  # Blocks.
_SEARCH_PIXELS = 1 << 18  # In each tile of a search for usable blocks.
_FEWEST_WHOLE = 200  # Blocks that such a search wants at least.
# Holes are patched from this far away, so that white noise stays white.
_DONORS = [
    (0, 2), (2, 0), (1, -2), (-2, -1), (0, -2), (-2, 0), (-1, 2), (2, 1), (3, 0), (0, 3), (4, 4)
]  # fmt: skip
#: Returns what was added to each channel at some indices along z, y and x.
OffsetsAt = Callable[[Array, Array, Array], Array]
#: Changes blocks in place, given the z, y and x of their corners.
Correction = Callable[[Array, Array, Array, Array], None]

_BLOCKS = 1536  # That the network sees of an image.
#: The smallest picture that the noise network has learned from.
FEWEST_PIXELS = 28 * 28
_SCARCE = 0.1  # With a smaller share of whole blocks that are not blank, more are searched for.


def _block_shape(images: Sequence[Array]) -> tuple[int, int]:
    height = min(_SIDE, *(image.shape[2] for image in images))
    return height, min(max(_SIDE, 32 // height), *(image.shape[3] for image in images))


def _spread_indices(total: int, count: int) -> Array:
    # A golden-ratio jitter keeps the lattice from lining up with periodic texture.
    steps = np.arange(count)
    return ((steps + steps * 0.6180339887 % 1) * (total / count)).astype(np.intp)


def spread_corners(shape: Shape, block: tuple[int, int], count: int) -> tuple[Array, ...]:
    """Return the indices of the first pixels of evenly spread blocks in an array of a shape."""
    places = (*shape[:-2], *np.subtract(shape[-2:], block) + 1)
    return np.unravel_index(_spread_indices(math.prod(places), count), places)


def cut(image: Array, block: tuple[int, int], corners: Sequence[Array]) -> Array:
    """Cut float64 (blocks, channels, y, x) from an image, with NaN where there is no data.

    Corners are (z, y, x) for blocks with all channels, and (channel, z, y, x) for blocks with one.
    """

    def blocks(array: Array) -> Array:
        windows = sliding_window_view(array, block, axis=(2, 3))[:, :, :, :, None]
        return np.asarray((windows.swapaxes(0, 4)[0] if len(corners) == 3 else windows)[*corners])

    found = as_data(blocks(np.ma.getdata(image)), float)
    if np.ma.getmask(image) is not np.ma.nomask:
        found[blocks(np.ma.getmaskarray(image))] = np.nan
    return found


def sample(images: Sequence[Array], most: int = MOST_BLOCKS, together: bool = False) -> Array:
    """:func:`cut` evenly spread blocks, with all channels ``together`` or with one each."""
    block, parts = _block_shape(images), []
    for image in images:
        shape = image.shape[together:]
        total = math.prod((*shape[:-2], *np.subtract(shape[-2:], block) + 1))
        count = min(math.ceil(total / 4), math.ceil(most / len(images)))
        parts.append(cut(image, block, spread_corners(shape, block, count)))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def without_fill_values(image: Array) -> Array:
    """Put NaN in place of each channel's fill values, in place."""
    for plane in image:
        if values := fill_values(plane):
            plane[np.isin(plane, values)] = np.nan
    return image


def mark_spikes(blocks: Array) -> None:
    """Put NaN in place of hot pixels, judged by the steps between a few blocks' pixels."""
    for plane in blocks.swapaxes(0, 1):
        steps = np.abs(np.diff(plane[:: -(-len(plane) // 64)]))
        steps = steps[steps > 0]
        level = quantile(steps, 0.8) if len(steps) > 50 else np.inf
        if np.fmax.reduce(plane, None) - np.fmin.reduce(plane, None) <= _SPIKE_LEVELS * level:
            continue
        places = np.ascontiguousarray(plane.reshape(len(plane), -1).T)  # Long rows reduce faster.
        spans = np.fmax.reduce(places) - np.fmin.reduce(places)
        wide = np.flatnonzero(spans > _SPIKE_LEVELS * level)
        for first in range(0, len(wide), _AT_ONCE):
            some = wide[first : first + _AT_ONCE]
            marks = hot_pixels(plane[some][None], np.zeros(1), np.array([level**2]), _SPIKE_LEVELS)
            if marks is not None:
                plane[some] = np.where(marks[0] > 0, np.nan, plane[some])


def marks_per_block(marks: Array) -> Array:
    """Count each block's true values, which must be under 256; that is faster than a sum."""
    rows = marks.reshape(len(marks), math.prod(marks.shape[1:]))
    return np.asarray(np.einsum("bk->b", rows.view(np.uint8)), int)


def is_usable(blocks: Array) -> Array:
    """Mark which blocks hold only data, and could be noisy."""
    flat = blocks.reshape(*blocks.shape[:2], -1)
    size, width = flat.shape[2], blocks.shape[3]
    across = reduce(np.logical_and, (blocks[..., 1:] == blocks[..., :-1]).swapaxes(0, 1))
    down = reduce(np.logical_and, (flat[..., width:] == flat[..., :-width]).swapaxes(0, 1))
    repeats = np.maximum(marks_per_block(across), marks_per_block(down))
    usable = (repeats < _REPEATS * size) & ~np.isnan(np.einsum("bck->b", flat))
    if min(blocks.shape[2:]) > 4 and repeats.max() >= size - min(blocks.shape[2:]):
        # There are constant regions, and a block with a constant row or column reaches into one.
        rim = across.all(axis=2).any(axis=1)
        rim |= down.reshape(len(blocks), -1, width).all(axis=1).any(axis=1)
        if np.count_nonzero(rim & usable) > 0.01 * np.count_nonzero(usable):
            usable &= ~rim
    return np.asarray(usable)


def _candidates(
    images: Sequence[Array], most: int, judged: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each part's least damaged blocks, their share of holes, and their sampling weights."""
    shape = _block_shape(images)
    for image in images:
        for tile in tiles(image.shape[1:], (0, shape[0] // 2, shape[1] // 2), _SEARCH_PIXELS):
            data: Array = without_fill_values(as_data(image[:, *tile.padded], float))
            holes = np.asarray(np.isnan(data).any(axis=0), np.float32)
            constant = constant_regions(data[:judged])
            if constant is not None:
                # Thin lines between such regions are a drawing's soft edges.
                constant = ~ndimage.binary_opening(~constant, np.ones((1, *np.minimum(shape, 5))))
                data[:, constant], holes[constant] = np.nan, 1
            if holes.min() > 0 or any(np.less(holes.shape[1:], shape)):
                continue
            inner = (
                slice(n // 2, m - (n - 1) // 2) for n, m in zip(shape, holes.shape[1:], strict=True)
            )
            share = ndimage.uniform_filter(holes, (1, *shape))[:, *inner]
            rank = min(_FEWEST_WHOLE, share.size - 1)
            limit = min(float(np.partition(share, rank, axis=None)[rank]), 0.7)
            good = np.flatnonzero(share <= limit + (1e-3 if limit < 1e-3 else 0.05))
            if len(good):
                count = min(math.ceil(len(good) / 4), math.ceil(most / len(images)))
                where = np.unravel_index(good[_spread_indices(len(good), count)], share.shape)
                yield cut(data, shape, where), share[where], np.full(count, len(good) / count)


def _patched(blocks: Array) -> Array:
    for turn in range(2 * len(_DONORS)):
        for first in range(4):
            part = blocks[first::4]
            donors = np.roll(part, _DONORS[(turn + 3 * first) % len(_DONORS)], axis=(2, 3))
            np.copyto(part, donors, where=np.isnan(part))
        if not np.isnan(blocks).any():
            break
    return blocks


def _search(images: Sequence[Array], most: int, judged: int) -> Array | None:
    """Find blocks wherever there is data, and patch their holes if too few are whole."""
    rng, kept = np.random.default_rng(0), None
    for blocks, holes, weights in _candidates(images, most, judged):
        found: tuple[Array, ...] = blocks, holes, rng.exponential(size=len(blocks)) / weights
        if kept is not None:
            found = tuple(map(np.concatenate, zip(kept, found, strict=True)))
        limit = np.sort(found[1])[: _FEWEST_WHOLE // 4][-1]
        good = np.flatnonzero(found[1] <= limit + (1e-3 if limit < 1e-3 else 0.1))
        best = good[np.argsort(found[2][good])[:most]]
        kept = tuple(field[best] for field in found)
    return None if kept is None else _patched(kept[0])


def usable_blocks(
    images: Sequence[Array],
    most: int = MOST_BLOCKS,
    together: bool = False,
    references: Sequence[Array] | None = None,
) -> Array:
    """Like :func:`sample`, but only where there is data that could be noisy; there may be none.

    The same blocks of ``references`` follow as further channels.
    """
    blocks = sample(images, most, together)
    judged = blocks.shape[1]
    if references is not None:
        blocks = np.concatenate([blocks, sample(references, most, together)], axis=1)
    without_fill_values(blocks.swapaxes(0, 1))
    mark_spikes(blocks)

    def usable(blocks: Array) -> Array:
        return is_usable(blocks[:, :judged]) & ~np.isnan(blocks[:, judged:].sum(axis=(1, 2, 3)))

    good = usable(blocks)
    if good.mean() < ENOUGH:
        sets = zip(images, *([] if references is None else [references]), strict=True)
        parts = [
            pair[0][channel] if len(pair) == 1 else np.ma.concatenate([a[channel] for a in pair])
            for pair in sets
            for channel in ([slice(None)] if together else np.arange(len(pair[0]))[:, None])
        ]
        found = _search(parts, most, judged)
        if found is None:
            return blocks[:0]
        mark_spikes(found)
        blocks, good = found, usable(_patched(found))
    return blocks if good.all() else blocks[good]


def roughness(image: Array) -> float:
    """Return a quick measure that grows with both the noise and the scale of the values."""
    pixels = sample([image], most=200)
    steps = np.abs(np.diff(pixels.reshape(len(pixels), -1), axis=1))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


class Sample(NamedTuple):
    """Blocks of an image, blank ones included.

    Attributes
    ----------
    blocks : (blocks, channels, 8, 8)
    places : the (y, x) of each block's middle, from 0 to 1
    pixels : how many pixels they stand for
    companions : the same blocks of a neighbouring slice or a related channel, if there is one
    frame : as in :class:`.NoiseMap`; None if the places mean nothing for other images
    """

    blocks: Array
    places: Array
    pixels: int
    companions: Array | None = None
    frame: Array | None = None


def lattice(
    image: Array, count: int, companions: bool = False, correct: Correction | None = None
) -> Sample:
    """Cut so many blocks from an image, and ``correct`` them. Companions are the next slice's."""
    z, y, x = spread_corners(image.shape[1:], (SIDE, SIDE), count)

    def blocks(z: Array) -> Array:
        found = cut(image, (SIDE, SIDE), (z, y, x))
        if correct is not None:
            correct(found, z, y, x)
        return found

    last = np.subtract(image.shape[2:], 1)
    return Sample(
        blocks(z),
        (np.column_stack([y, x]) + (SIDE - 1) / 2) / last,
        math.prod(image.shape[1:]),
        blocks(np.where(z > 0, z - 1, 1)) if companions else None,
        np.column_stack([(0, 0), (GRID - 1) / last]),
    )


def _keep_noise(offsets: OffsetsAt | None, blocks: Array, z: Array, y: Array, x: Array) -> None:
    """Mark the fill values in blocks with these corners, and subtract any offsets."""
    without_fill_values(blocks.swapaxes(0, 1))
    if offsets is not None:
        steps = np.arange(SIDE)
        some = offsets(z[:, None, None], (y[:, None] + steps)[..., None], x[:, None, None] + steps)
        blocks -= some.swapaxes(0, 1) * (np.ptp(blocks, axis=(2, 3), keepdims=True) > 0)


def sample_blocks(
    images: Sequence[Array],
    others: Sequence[Array] | None,
    offsets: Sequence[OffsetsAt | None],
    located: bool,
) -> Sample | None:
    """Sample grey or RGB images that share their noise; None if they are almost entirely blank.

    A block's companion comes from the next slice, or else from ``others``, a related channel.
    """
    pixels = sum(math.prod(image.shape[1:]) for image in images)
    if pixels < FEWEST_PIXELS or min(min(image.shape[2:]) for image in images) < SIDE:
        return None
    deep = all(len(image) == 1 < image.shape[1] for image in images)
    count = math.ceil(min(_BLOCKS, pixels) / len(images))
    pairs = zip(images, offsets, strict=True)
    found = [lattice(image, count, deep, partial(_keep_noise, own)) for image, own in pairs]
    blocks = np.concatenate([some.blocks for some in found])
    places = np.concatenate([some.places for some in found])
    beside = [some.companions for some in found if some.companions is not None]
    beside = beside or [
        lattice(other, count, False, partial(_keep_noise, None)).blocks for other in others or ()
    ]
    companions = np.concatenate(beside) if beside else None
    whole = ~np.isnan(np.einsum("bcyx->b", blocks))
    busy = whole & (blocks != blocks[..., :1, :1]).any(axis=(1, 2, 3))
    if busy.mean() < _SCARCE:
        searched = usable_blocks(images, _BLOCKS, together=True)
        if 4 * len(searched) < FEWEST_PIXELS // 2:
            return None
        blocks = np.concatenate([searched, blocks[whole][:: 1 + _BLOCKS // len(searched)]])
        return Sample(blocks, np.random.default_rng(0).random((len(blocks), 2)), 4 * len(searched))
    if companions is not None:
        paired = whole & ~np.isnan(np.einsum("bcyx->b", companions))
        whole, companions = (
            (paired, companions[paired]) if paired[busy].mean() > 0.5 else (whole, None)
        )
    pixels = round(pixels * whole.mean())
    frame = found[0].frame if located else None
    return Sample(
        blocks if whole.all() else blocks[whole], places[whole], pixels, companions, frame
    )
