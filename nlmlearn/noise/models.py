"""Noise models. Each reduces its noise to the white, uniform kind that the denoisers expect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from nlmlearn._types import Array, Window

#: Maps the derivative of a loss by a result to that by the model's parameters.
Pullback: TypeAlias = Callable[[Array], Array]
#: Denoises (image, guide, noise level).
WhiteDenoiser: TypeAlias = Callable[[Array, Array | None, float], tuple[Array, Pullback]]

_LEVEL_RATIO = 1.25  # Between the levels that serve a σ map.
_MAP_RANGE = 100  # A map's levels go down to this fraction of its root mean square.
_ROOT = np.sqrt(1.5)


@dataclass(frozen=True)
class Gaussian:
    """White Gaussian noise of one standard deviation."""

    level: float

    def crop(self, window: Window) -> "Gaussian":
        """Return the noise of a part of the image."""
        return self

    def scaled(self, factor: float) -> "Gaussian":
        """Return noise ``factor`` times as strong."""
        return Gaussian(self.level * factor)

    def variance(self, image: Array) -> Array | float:
        """Return the noise variance at each pixel."""
        return self.level**2

    def remove(
        self, denoise: WhiteDenoiser, image: Array, guide: Array | None
    ) -> tuple[Array, Pullback]:
        """Apply ``denoise`` as this noise requires."""
        return denoise(image, guide, self.level)


@dataclass(frozen=True)
class GaussianMap:
    """Gaussian noise whose standard deviation is a (channels or 1, z, y, x) map.

    The image is denoised at a ladder of uniform levels through ``level``, and each pixel blends
    the two results nearest its own σ. Dividing by the map instead would bend the image itself.
    """

    sigma: Array
    level: float

    def crop(self, window: Window) -> "GaussianMap":
        """Return the noise of a part of the image."""
        return GaussianMap(self.sigma[:, *window], self.level)

    def variance(self, image: Array) -> Array | float:
        """Return the noise variance at each pixel."""
        return np.square(self.sigma, dtype=float)

    def remove(
        self, denoise: WhiteDenoiser, image: Array, guide: Array | None
    ) -> tuple[Array, Pullback]:
        """Apply ``denoise`` as this noise requires."""
        relative = self.sigma / self.level
        rungs = np.log(np.maximum(relative, 1 / _MAP_RANGE)) / np.log(_LEVEL_RATIO)
        strength = np.minimum(relative * _MAP_RANGE, 1)
        result, parts = image.astype(float), []
        for rung in range(int(np.floor(rungs.min())), int(np.ceil(rungs.max())) + 1):
            share = strength * np.maximum(1 - np.abs(rungs - rung), 0)
            if share.max() > 1e-6:
                denoised, pullback = denoise(image, guide, self.level * _LEVEL_RATIO**rung)
                result += share * (denoised - image)
                parts.append((rung, pullback))

        def pull_back_parts(by_result: Array) -> Array:
            terms = (
                back(by_result * strength * np.maximum(1 - np.abs(rungs - rung), 0))
                for rung, back in parts
            )
            return np.asarray(sum(terms))

        return result, pull_back_parts


@dataclass(frozen=True)
class PoissonGaussian:
    """Sensor noise of variance ``gain · value + intercept``, with one of each per channel.

    The intercept is the read noise's variance less the gain times the camera's offset, so it may
    be negative. The generalised Anscombe transform makes the variance 1, and the closed form of
    its exact unbiased inverse (Mäkitalo and Foi, 2013) leads back.
    """

    gain: Array
    intercept: Array
    level = 1.0

    def crop(self, window: Window) -> "PoissonGaussian":
        """Return the noise of a part of the image."""
        return self

    def scaled(self, factor: float) -> "PoissonGaussian":
        """Return noise ``factor`` times as strong."""
        return PoissonGaussian(self.gain * factor**2, self.intercept * factor**2)

    def _per_channel(self) -> tuple[Array, Array]:
        return self.gain.reshape(-1, 1, 1, 1), self.intercept.reshape(-1, 1, 1, 1)

    def variance(self, image: Array) -> Array | float:
        """Return the noise variance at each pixel; for a noisy image, an unbiased estimate."""
        gain, intercept = self._per_channel()
        return gain * image + intercept

    def stabilise(self, image: Array) -> Array:
        """Apply the generalised Anscombe transform."""
        gain, _ = self._per_channel()
        return np.asarray(2 * np.sqrt(np.maximum(self.variance(image) / gain**2 + 0.375, 0)))

    def restore(self, stable: Array) -> tuple[Array, Array]:
        """Return the unbiased inverse of a denoised transform, and its slope."""
        gain, intercept = self._per_channel()
        d = np.maximum(stable, _ROOT)
        r = 1 / d
        counts = d * d / 4 - 0.125 + r * (_ROOT / 4 + r * (-1.375 + r * 0.625 * _ROOT))
        slope = d / 2 - r * r * (_ROOT / 4 + r * (-2.75 + r * 1.875 * _ROOT))
        return gain * counts - intercept / gain, gain * slope * (stable > _ROOT)

    def remove(
        self, denoise: WhiteDenoiser, image: Array, guide: Array | None
    ) -> tuple[Array, Pullback]:
        """Apply ``denoise`` as this noise requires."""
        stable_guide = None if guide is None else self.stabilise(guide)
        denoised, pullback = denoise(self.stabilise(image), stable_guide, self.level)
        result, slope = self.restore(denoised)
        # Where there is no noise to remove there is no bias to undo.
        flat = image.min(axis=(1, 2, 3), keepdims=True) == image.max(axis=(1, 2, 3), keepdims=True)
        return np.where(flat, image, result), lambda by_result: pullback(by_result * slope * ~flat)


Noise: TypeAlias = Gaussian | GaussianMap | PoissonGaussian
