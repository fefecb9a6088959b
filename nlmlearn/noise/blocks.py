"""Statistics of small blocks of pixels, from which noise is estimated."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from nlmlearn._types import Array
from nlmlearn.noise.sampling import sample
from nlmlearn.noise.spectrum import SIDE, cosines

_PILE_UP = 1e-3  # An extreme value that is this common was clipped.
_AT_ONCE = 512  # Blocks that are transformed, which bounds the temporary arrays.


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


def clipping_levels(values: Array) -> list[float]:
    """List the extremes of ``values`` that are too common to be anything but clipping."""
    enough = max(_PILE_UP * values.size, 3)
    return [v for v in (values.min(), values.max()) if np.count_nonzero(values == v) > enough]


def describe(pixels: Array) -> Blocks | None:
    """Describe (blocks, channels, y, x), each channel as a block; None if there are none."""
    pixels = pixels.reshape(-1, *pixels.shape[2:])
    if not len(pixels) or pixels[0].size < 3:
        return None
    (count, height, width), levels = pixels.shape, clipping_levels(pixels)
    mean = np.einsum("byx->b", pixels) / (height * width)
    unit = float(np.ptp(pixels[:: -(-count // 50)])) or 1.0
    margin = np.full(count, np.inf)
    for level in levels:
        margin = np.minimum(margin, np.abs(mean - level))
    frequency = np.add.outer(np.arange(height) / height, np.arange(width) / width).ravel()
    low, high = np.array_split(np.argsort(frequency, kind="stable")[1:], 2)
    blocks = Blocks(mean, np.empty(count), np.empty((count, len(high))), margin)
    for first in range(0, count, _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        if (height, width) == (SIDE, SIDE):
            spectrum = cosines(pixels[part, None] / unit)[:, 0] * np.float64(unit)
        else:
            spectrum = fft.dctn(pixels[part], axes=(1, 2), norm="ortho").reshape(-1, len(frequency))
        energy = np.square(spectrum, out=spectrum)
        blocks.low[part], blocks.high[part] = energy[:, low].mean(axis=1), energy[:, high]
    return blocks


def roughness(image: Array) -> float:
    """Return a quick measure that grows with both the noise and the scale of the values."""
    pixels = sample([image], most=200)
    steps = np.abs(np.diff(pixels.reshape(len(pixels), -1), axis=1))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
