"""Statistics of small blocks of pixels, from which noise is estimated."""

import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from nlmlearn._types import Array

_SIDE = 8
_MOST_BLOCKS = 6000
_REPEATS = 0.6  # A block with more equal neighbours along an axis is drawn or masked, not noisy.
_PILE_UP = 1e-3  # An extreme value that is this common was clipped.


class Blocks(NamedTuple):
    """Per block: its mean, its energy at low frequencies, and that at each high frequency.

    For white Gaussian noise the three are independent. So blocks can be chosen by the first two
    without biasing the third, an idea from Ponomarenko et al. (2007).

    ``margin`` is the mean's distance from a level at which the image is clipped.
    """

    mean: Array
    low: Array
    high: Array
    margin: Array

    def pick(self, which: Array) -> "Blocks":
        """Return some of the blocks."""
        return Blocks(*(field[which] for field in self))


def exposed(values: Array, lines: Array | None) -> Array:
    """Apply one (factor, shift) to each entry of the first axis."""
    if lines is None:
        return values
    factor, shift = lines.T.reshape(2, -1, *[1] * (values.ndim - 1))
    return np.asarray(factor * values + shift)


def sample(
    images: Sequence[Array], most: int = _MOST_BLOCKS, exposures: Sequence[Array | None] = ()
) -> Array:
    """Cut evenly spread blocks from (channels, z, y, x) images, as (blocks, y, x) float64.

    ``exposures`` may give each image a (factor, shift) per channel.
    """
    height = min(_SIDE, *(image.shape[2] for image in images))
    width = min(max(_SIDE, 32 // height), *(image.shape[3] for image in images))
    parts = []
    for image, lines in zip_longest(images, exposures):
        windows = sliding_window_view(image, (height, width), axis=(2, 3))
        total = math.prod(windows.shape[:4])
        count = min(math.ceil(total / 4), math.ceil(most / len(images)))
        # A golden-ratio jitter keeps the lattice from lining up with periodic texture.
        steps = np.arange(count)
        places = ((steps + steps * 0.6180339887 % 1) * (total / count)).astype(np.intp)
        where = np.unravel_index(places, windows.shape[:4])
        parts.append(exposed(windows[where], None if lines is None else lines[where[0]]))
    return np.concatenate(parts, dtype=float)


def clipping_levels(values: Array) -> list[float]:
    """List the extremes of ``values`` that are too common to be anything but clipping."""
    enough = max(_PILE_UP * values.size, 3)
    return [v for v in (values.min(), values.max()) if np.count_nonzero(values == v) > enough]


def describe(images: Sequence[Array]) -> Blocks | None:
    """Describe the blocks that may hold noise; None if there are too few for any to be there."""
    pixels = sample(images)
    if pixels[0].size < 3:
        return None
    repeats = np.maximum(
        np.count_nonzero(pixels[:, 1:] == pixels[:, :-1], axis=(1, 2)),
        np.count_nonzero(pixels[..., 1:] == pixels[..., :-1], axis=(1, 2)),
    )
    noisy = repeats < _REPEATS * pixels[0].size
    if noisy.mean() < 0.05:
        return None
    pixels = pixels if noisy.all() else pixels[noisy]
    (count, height, width), levels = pixels.shape, clipping_levels(pixels)
    spectrum = fft.dctn(pixels, axes=(1, 2), norm="ortho", overwrite_x=True).reshape(count, -1)
    mean = spectrum[:, 0] / math.sqrt(height * width)
    margin = np.full(count, np.inf)
    for level in levels:
        margin = np.minimum(margin, np.abs(mean - level))
    frequency = np.add.outer(np.arange(height) / height, np.arange(width) / width).ravel()
    low, high = np.array_split(np.argsort(frequency, kind="stable")[1:], 2)
    energy = np.square(spectrum, out=spectrum)
    return Blocks(mean, energy[:, low].mean(axis=1), energy[:, high], margin)


def roughness(image: Array) -> float:
    """Return a quick measure that grows with both the noise and the scale of the values."""
    pixels = sample([image], most=200)
    steps = np.abs(np.diff(pixels.reshape(len(pixels), -1), axis=1))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0
