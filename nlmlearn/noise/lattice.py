"""Sampling the blocks for the noise network on a lattice, including blank regions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.noise_map import GRID
from nlmlearn.noise.sampling import cut, spread_corners, usable_blocks, without_fill_values
from nlmlearn.noise.spectrum import SIDE

#: Returns what was added to each channel at some indices along z, y and x.
OffsetsAt = Callable[[Array, Array, Array], Array]
#: Changes blocks in place, given the z, y and x of their corners.
Correction = Callable[[Array, Array, Array, Array], None]

_BLOCKS = 1536  # That the network sees of an image.
#: The smallest picture that the noise network has learned from.
FEWEST_PIXELS = 28 * 28
_SCARCE = 0.1  # With a smaller share of whole blocks that are not blank, more are searched for.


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
