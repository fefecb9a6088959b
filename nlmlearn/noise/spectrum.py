"""Noise of any spectrum whose level follows the brightness, and what a network is told of it."""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from nlmlearn._types import Array
from nlmlearn.noise.quantiles import quantiles
from nlmlearn.runtime.matmul import product

#: Luminance and two colour differences. The rows are orthonormal, so white noise stays white.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
SIDE, KNOTS, BANDS = 8, 5, 6

_RADIUS = np.hypot(*np.indices((SIDE, SIDE)))
#: The band of each coefficient of a block's cosine transform; the block's mean has -1.
BAND_OF = np.digitize(_RADIUS, [0.5, 1.5, 2.5, 3.7, 5.2, 7.0]).ravel() - 1
#: The share of the coefficients in each band.
BAND_SHARES = np.bincount(BAND_OF[1:]) / (SIDE * SIDE - 1)
_FAINTEST_BAND, _FAINTEST_PLACE = 0.03, 0.1  # Of the level.
_FLAT = 0.3  # The most by which the logarithms of white noise's bands differ.


class Context(NamedTuple):
    """Per 2×2 cell, the ``local`` share of the noise level and ``maps``; and fixed ``numbers``."""

    local: Array
    maps: Array
    numbers: Array


def context_sizes(channels: int) -> tuple[int, int]:
    """Count the maps and the numbers of a :class:`Context`."""
    return 1 + 3 * channels, BANDS + 1 if channels == 1 else 2 * BANDS + 4


@dataclass(frozen=True)
class Spectrum:
    """The noise of a grey or an RGB picture.

    Attributes
    ----------
    level : its root mean square within 8×8 blocks
    knots, curve : some brightnesses, and the noise at each as a share of ``level``
    shape : logarithms of shares of ``level``. First the bands of luminance from low to high
        frequency, and the ratio of fine noise along rows to that along columns; for RGB, then the
        bands of colour, and the three channels.
    floor, ceiling : the extreme values, at which the picture may be clipped
    """

    level: float
    knots: Array
    curve: Array
    shape: Array
    floor: float
    ceiling: float

    @classmethod
    def white(cls, level: float, image: Array) -> "Spectrum":
        """Describe white noise in a grey or RGB image that is nowhere clipped."""
        floor, ceiling = float(image.min()) - level, float(image.max()) + level
        shape = np.zeros(context_sizes(len(image))[1])
        return cls(level, np.array([floor, ceiling]), np.ones(2), shape, floor, ceiling)

    @property
    def white_level(self) -> float:
        """The level of white noise that is as strong at the frequencies that denoising reaches."""
        return self.level * max(float(np.sqrt(np.mean(np.exp(2 * self.shape[1:4])))), 1.0)

    @property
    def is_flat(self) -> bool:
        """Whether the noise is about as strong at all frequencies, in luminance and in colour."""
        return bool(np.ptp(np.delete(self.shape[: 2 * BANDS + 1], [0, BANDS])) < _FLAT)

    @property
    def correlation(self) -> float:
        """The correlation between the luminance noise of neighbouring pixels."""
        power = np.exp(2 * self.shape[:BANDS])[np.maximum(BAND_OF, 0)].reshape(SIDE, SIDE)
        neighbour = np.cos(np.pi * (np.arange(SIDE) + 0.5) / SIDE)
        return float((power * neighbour).sum() / power.sum())

    def tripled(self) -> "Spectrum":
        """Describe a grey picture's noise as that of three equal channels."""
        light = self.shape + np.log(3) / 2 * (np.arange(BANDS + 1) < BANDS)
        colour = np.full(BANDS, np.log(_FAINTEST_BAND))
        return replace(self, shape=np.concatenate([light, colour, np.zeros(3)]))

    def context(self, image: Array) -> Context:
        """Describe the noise of a (channels, z, y, x) image with even sides."""
        unit = (np.subtract(image, self.floor, dtype=float) / (4 * self.level)).astype(np.float32)
        unit = unit[:, :, ::2] + unit[:, :, 1::2]
        above = ndimage.uniform_filter(unit[..., ::2] + unit[..., 1::2], (1, 1, 3, 3))
        local = np.interp(above.mean(axis=0), (self.knots - self.floor) / self.level, self.curve)
        local = np.maximum(local, _FAINTEST_PLACE).astype(np.float32)
        span = np.float32(max((self.ceiling - self.floor) / self.level, 1))
        above = np.clip(above, 0, span)
        # Clipping and tone curves shift the mean, by more the nearer a value is to either end.
        maps = [
            np.log(local)[None],
            4 * local / (2 * local + above),
            2 * local / (local + span - above),
            2 * above / span - 1,
        ]
        return Context(local, np.concatenate(maps), self.shape.astype(np.float32))


@cache
def _bases() -> tuple[Array, Array]:
    """Return the cosine transform of a flat block, and the means over its groups of energies."""
    line = fft.dct(np.eye(SIDE), axis=0, norm="ortho")
    down, across = np.indices((SIDE, SIDE)).reshape(2, -1)
    stripes = [(across >= 4) & (down < 2), (down >= 4) & (across < 2)]
    groups = np.vstack([np.equal.outer(np.arange(BANDS), BAND_OF), stripes])
    return np.kron(line, line).T.astype(np.float32), (groups.T / groups.sum(axis=1)).astype(
        np.float32
    )


def cosines(blocks: Array) -> Array:
    """Transform (blocks, channels, 8, 8) to (blocks, channels, 64) float32, without their means."""
    flat = blocks.reshape(-1, SIDE * SIDE)
    spectra = product(flat - flat[:, :1], _bases()[0])
    spectra[:, 0] = 0
    return spectra.reshape(*blocks.shape[:2], -1)


def energies(spectra: Array) -> Array:
    """Turn :func:`cosines` into mean squares, in the order of ``Spectrum.shape``.

    The ratio of rows to columns takes two entries here.
    """
    groups = _bases()[1]
    if spectra.shape[1] == 1:
        return product(np.square(spectra[:, 0]), groups)
    each = np.einsum("bck,bck->bc", spectra, spectra) / (SIDE * SIDE - 1)
    light = np.square(spectra[:, 0] + spectra[:, 1] + spectra[:, 2]) / 3
    colour = np.maximum(np.einsum("bck,bck->bk", spectra, spectra) - light, 0) / 2
    return np.hstack([product(light, groups), product(colour, groups[:, :BANDS]), each])


def total_energy(energy: Array) -> Array:
    """Return the mean square over all channels and frequencies, of what :func:`energies` gave."""
    if energy.shape[-1] == BANDS + 2:
        return np.asarray(np.einsum("...k,k", energy[..., :BANDS], BAND_SHARES))
    return np.asarray(energy[..., -3:].mean(axis=-1))


def place_knots(brightness: Array) -> tuple[Array, Array]:
    """Spread knots over the blocks' brightnesses; also return each block's share in each knot.

    They stand midway between even values and even counts, so that rare bright parts have some.
    """
    counted = quantiles(brightness, np.linspace(0.02, 0.98, KNOTS))
    knots = (counted + np.linspace(counted[0], counted[-1], KNOTS)) / 2
    if not (np.diff(knots) > 0).all():
        return knots, np.ones((len(brightness), KNOTS))
    return knots, np.stack([np.interp(brightness, knots, hat) for hat in np.eye(KNOTS)], 1) + 1e-4


def spectrum_of(noisy: Array, noise: Array, floor: float, ceiling: float) -> Spectrum:
    """Measure known ``noise`` in ``noisy``; both are (blocks, channels, 8, 8)."""
    unit = float(np.abs(noise).max()) or 1.0
    knots, shares = place_knots(noisy.mean(axis=(1, 2, 3)))
    energy = energies(cosines(noise / unit))
    by_block, mean = total_energy(energy), energy.mean(axis=0)
    variance = max(float(by_block.mean()), 1e-20)
    shape = 0.5 * np.log(mean / variance + _FAINTEST_BAND**2)
    shape[BANDS] -= shape[BANDS + 1]
    curve = np.sqrt(by_block @ shares / shares.sum(axis=0) / variance + 1e-4)
    level = unit * float(np.sqrt(variance))
    return Spectrum(level, knots, curve, np.delete(shape, BANDS + 1), floor, ceiling)


def tile_blocks(image: Array) -> Array:
    """Cut a (channels, y, x) picture into whole (blocks, channels, 8, 8)."""
    rows, columns = (n // SIDE for n in image.shape[1:])
    parts = image[:, : rows * SIDE, : columns * SIDE].reshape(-1, rows, SIDE, columns, SIDE)
    return parts.transpose(1, 3, 0, 2, 4).reshape(rows * columns, -1, SIDE, SIDE)
