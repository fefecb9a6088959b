"""Rician and correlated noise, which older models handle with separate code."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy import special

from nlmlearn._compat.noise.spectrum import Spectrum
from nlmlearn._types import Array
from nlmlearn.noise.models import Noise
from nlmlearn.noise.validity import constant_regions_outside
from nlmlearn.protocol import Pullback, Tile, TileDenoiser


@cache
def _rician_moments() -> tuple[Array, Array, Array]:
    """Tabulate amplitudes, and the mean and variance of their magnitudes under unit noise."""
    amplitude = np.concatenate([np.linspace(0, 6, 61), np.geomspace(6.5, 1e3, 40)])
    half = amplitude**2 / 4
    mean = np.sqrt(np.pi / 2) * ((1 + 2 * half) * special.i0e(half) + 2 * half * special.i1e(half))
    return amplitude, mean, 2 + amplitude**2 - mean**2


@dataclass(frozen=True)
class Rician(Noise):
    """The noise of a magnitude image, as in MRI, whose bias in dark regions is removed.

    ``zero`` is the value at zero signal, and ``level`` is the noise of each complex component.
    """

    level: float
    zero: float
    kind, traits = "rician", None

    def scaled(self, factor: float) -> Self:
        return replace(self, level=self.level * factor)

    def variance(self, image: Array, unit: float = 1.0) -> Array | float:
        _, mean, variance = _rician_moments()
        return self.level**2 / unit * np.interp((image - self.zero) / self.level, mean, variance)

    def remove(self, denoise: TileDenoiser, tile: Tile) -> tuple[Array, Pullback]:
        denoised, pullback = super().remove(denoise, tile)
        amplitude, mean, _ = _rician_moments()
        # Near no signal the exact inverse is vertical, and would magnify the noise that is left.
        amplitude, mean = np.delete(amplitude, np.s_[1:10]), np.delete(mean, np.s_[1:10])
        above = np.maximum((denoised - self.zero) / self.level, mean[0])
        result = self.zero + self.level * (above + np.interp(above, mean, amplitude - mean))

        def pull_back_inverse(by_result: Array) -> Array:
            slopes = np.concatenate([[0], np.diff(amplitude) / np.diff(mean), [1]])
            return pullback(by_result * slopes[np.searchsorted(mean, above)])

        return result, pull_back_inverse


@dataclass(frozen=True)
class Correlated(Noise):
    """Noise with an arbitrary spectrum, for networks that were trained to receive one."""

    spectrum: Spectrum
    kind = "correlated"

    @property
    def level(self) -> float:  # type: ignore[override]
        """The noise's root mean square."""
        return self.spectrum.level

    @property
    def traits(self) -> Array:
        return self.spectrum.shape

    def constant_regions(self, image: Array) -> tuple[Array | None, Array | None]:
        limits = np.array([[self.spectrum.floor, self.spectrum.ceiling]])
        return constant_regions_outside(image, limits)

    def scaled(self, factor: float) -> Self:
        return replace(self, spectrum=replace(self.spectrum, level=self.level * factor))

    def variance(self, image: Array, unit: float = 1.0) -> Array | float:
        share = np.interp(image.mean(axis=0), self.spectrum.knots, self.spectrum.curve)
        return np.asarray(self.level * share[None]) ** 2 / unit

    def line(self) -> tuple[Array | float, Array | float]:
        return 0.0, float(self.level * self.spectrum.curve.max()) ** 2

    def remove(self, denoise: TileDenoiser, tile: Tile) -> tuple[Array, Pullback]:
        return super().remove(denoise, tile._replace(conditioning=self.spectrum))
