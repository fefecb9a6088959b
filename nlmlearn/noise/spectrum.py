"""The spectrum of noise, in bands of the cosine transform of 8 × 8 blocks.

A spectrum's *shape* holds logarithms of shares of the noise's level. First come the bands of
luminance from low to high frequency, and the ratio of fine noise along rows to that along columns.
For RGB there follow the bands of colour, and the three channels.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from nlmlearn._types import Array
from nlmlearn.runtime.matmul import product

#: Luminance and two colour differences. The rows are orthonormal, so white noise stays white.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
SIDE = 8  # Of a block, in pixels.
BANDS = 6  # Rings of frequencies.

_RADIUS = np.hypot(*np.indices((SIDE, SIDE)))
#: The band of each coefficient of a block's cosine transform; the block's mean has -1.
BAND_OF = np.digitize(_RADIUS, [0.5, 1.5, 2.5, 3.7, 5.2, 7.0]).ravel() - 1
#: No band counts as fainter than this share of the level.
FAINTEST_BAND = 0.03
_FLAT = 0.3  # The most by which the logarithms of white noise's bands differ.


class Context(NamedTuple):
    """Per 2×2 cell, the ``local`` share of the noise level and ``maps``; and fixed ``numbers``.

    ``local`` is None if it is 1 everywhere.
    Where the slices are unrelated pictures, as in training, ``numbers`` has a row for each.
    """

    local: Array | None
    maps: Array
    numbers: Array

    def of_slices(self, part: slice) -> "Context":
        """Return the context of some slices of a volume."""
        local = None if self.local is None else self.local[part]
        return Context(local, self.maps[:, part], self.numbers)


def context_sizes(channels: int) -> tuple[int, int]:
    """Count the maps and the numbers of a :class:`Context`."""
    return 1 + 3 * channels, BANDS + 1 if channels == 1 else 2 * BANDS + 4


def tripled_shape(shape: Array) -> Array:
    """Turn the shape of a grey picture's spectrum into that of three equal channels."""
    light = shape + np.log(3) / 2 * (np.arange(BANDS + 1) < BANDS)
    return np.concatenate([light, np.full(BANDS, np.log(FAINTEST_BAND)), np.zeros(3)])


def neighbour_correlation(shape: Array) -> float:
    """Return the correlation between the luminance noise of neighbouring pixels."""
    power = np.exp(2 * shape[:BANDS])[np.maximum(BAND_OF, 0)].reshape(SIDE, SIDE)
    neighbour = np.cos(np.pi * (np.arange(SIDE) + 0.5) / SIDE)
    return float((power * neighbour).sum() / power.sum())


def cosine_powers(shape: Array, channels: int, side: int) -> Array:
    """Return the (channels, side, side) variances of a patch's cosines; RGB is ``OPPONENT``."""
    radii = [_RADIUS.ravel()[band == BAND_OF].mean() * side / SIDE for band in range(BANDS)]
    coloured = channels == 3 and len(shape) >= context_sizes(3)[1]
    firsts = [(BANDS + 1) * (coloured and channel > 0) for channel in range(channels)]
    radius = np.hypot(*np.indices((side, side)))
    return np.exp([2 * np.interp(radius, radii, shape[first : first + BANDS]) for first in firsts])


def is_flat(shape: Array) -> bool:
    """Return whether noise is about as strong at all frequencies, in luminance and in colour."""
    return bool(np.ptp(np.delete(shape[: 2 * BANDS + 1], [0, BANDS])) < _FLAT)


@cache
def _basis() -> Array:
    line = fft.dct(np.eye(SIDE), axis=0, norm="ortho")
    return np.asarray(np.kron(line, line).T, np.float32)


def cosines(blocks: Array) -> Array:
    """Transform (blocks, channels, 8, 8) to (blocks, channels, 64) float32, without their means."""
    flat = blocks.reshape(-1, SIDE * SIDE)
    spectra = product(flat - flat[:, :1], _basis())
    spectra[:, 0] = 0
    return spectra.reshape(*blocks.shape[:2], -1)
