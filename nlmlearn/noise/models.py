"""Noise models. Each reduces its noise to a kind that the denoisers expect."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.noise import validity
from nlmlearn.noise.conditioning import Conditioning, trait_count
from nlmlearn.protocol import Pullback, Tile, TileDenoiser

_LEVEL_RATIO = 1.25  # Between the levels that serve a σ map.
_MAP_RANGE = 100  # A map's levels go down to this fraction of its root mean square.
_SMOOTH, _SMOOTH_RANGE = 0.1, 12  # The mean relative step of a smooth map, and its whole range.
_SIDE_IN_DARKNESS = 17  # Pixels. Darkness leaves constant squares up to this side.
_ROOT = np.sqrt(1.5)


def per_channel(values: Array) -> Array:
    """Shape one number per channel to multiply an image."""
    return values.reshape(-1, 1, 1, 1)


class Noise:
    """The base class of noise models. Other packages never test for a subclass.

    Attributes
    ----------
    level : the level that a model is told
    kind : the name under which users know it
    traits : its spectrum and distribution, as :mod:`.conditioning` defines them; None if it is
        white, and so needs no blind network
    stride : how many pixels along each side :meth:`remove` may put in one bin
    """

    level: float
    kind: Any = "gaussian"
    traits: Any
    stride = 1

    def variance(self, image: Array, unit: float = 1.0) -> Array | float:
        """Return the variance at each pixel, in a ``unit``; for a noisy image, it is unbiased."""
        return self.level**2 / unit

    def line(self) -> tuple[Array | float, Array | float]:
        """Return the gain and the intercept of a line that approximately bounds the variance."""
        return 0.0, self.level**2

    @property
    def usual_variance(self) -> float:
        """A variance that is typical of it, and that is the same for all parts of an image."""
        return self.level**2

    def constant_regions(self, image: Array) -> tuple[Array | None, Array | None]:
        """Return the constant regions to keep, and those of them that this noise cannot explain."""
        regions = validity.constant_regions(image)
        return (None, None) if regions is None else (regions[None], regions[None])

    def crop(self, window: Window) -> Self:
        """Return the noise of a part of the image: itself, if the place does not matter."""
        return self

    def channel(self, index: int) -> "Noise":
        """Return the noise of one channel."""
        return self

    def scaled(self, factor: float) -> Self:
        """Return noise ``factor`` times as strong."""
        raise NotImplementedError

    def remove(self, denoise: TileDenoiser, tile: Tile) -> tuple[Array, Pullback]:
        """Stabilise a tile, apply ``denoise``, and undo the stabilisation."""
        return denoise(tile._replace(level=self.level))


def lines(noise: Noise, channels: int) -> list[Array]:
    """Return the gains and the intercepts of :meth:`Noise.line`, with one for each channel."""
    return [np.full(channels, part, float) for part in noise.line()]


@dataclass(frozen=True)
class Gaussian(Noise):
    """White Gaussian noise of one standard deviation, or of ``ratios`` times that per channel."""

    level: float
    ratios: Array | None = None
    traits = None

    @classmethod
    def of_channels(cls, levels: Array) -> "Gaussian":
        """Return the noise that has these positive levels."""
        level = float(np.sqrt(np.mean(np.square(levels))))
        return cls(level, levels / level)

    def channel(self, index: int) -> "Gaussian":
        return self if self.ratios is None else Gaussian(self.level * float(self.ratios[index]))

    def scaled(self, factor: float) -> Self:
        return replace(self, level=self.level * factor)

    def variance(self, image: Array, unit: float = 1.0) -> Array | float:
        return self.level**2 / unit * (1 if self.ratios is None else per_channel(self.ratios) ** 2)

    def line(self) -> tuple[Array | float, Array | float]:
        return 0.0, self.level**2 * (1 if self.ratios is None else self.ratios**2)

    def remove(self, denoise: TileDenoiser, tile: Tile) -> tuple[Array, Pullback]:
        if self.ratios is None:
            return super().remove(denoise, tile)
        # Scaling colours also tints their common edges, so for RGB half the way does best.
        ratios = per_channel(self.ratios ** (0.5 if len(self.ratios) == 3 else 1)).astype(
            tile.image.dtype
        )
        level = self.level * float(np.sqrt(np.mean((self.ratios / ratios.ravel()) ** 2)))
        even = tile.mapped(lambda image: image / ratios)
        result, pullback = denoise(even._replace(level=level))
        return tile.image + (result - even.image) * ratios, lambda by: pullback(by * ratios)


@dataclass(frozen=True)
class GaussianMap(Noise):
    """Gaussian noise whose standard deviation is a (channels or 1, z, y, x) map.

    The image is denoised at a geometric series of uniform levels that includes ``level``, and each
    pixel blends the two results nearest to its own σ. Dividing by the map instead would distort the
    image itself.
    """

    sigma: Array
    level: float
    traits = cast(Any, None)

    def crop(self, window: Window) -> Self:
        return replace(self, sigma=self.sigma[:, *window])

    def channel(self, index: int) -> Self:
        return replace(self, sigma=self.sigma[index % len(self.sigma)][None])

    def variance(self, image: Array, unit: float = 1.0) -> Array | float:
        return np.square(self.sigma, dtype=float) / unit

    def line(self) -> tuple[Array | float, Array | float]:
        return 0.0, float(self.sigma.max()) ** 2

    def remove(self, denoise: TileDenoiser, tile: Tile) -> tuple[Array, Pullback]:
        image, relative = tile.image, self.sigma / self.level
        rungs = np.log(np.maximum(relative, 1 / _MAP_RANGE)) / np.log(_LEVEL_RATIO)
        strength = np.minimum(relative * _MAP_RANGE, 1)
        result = image.astype(float)
        parts: list[tuple[int, Pullback]] = []
        first, last = int(np.floor(rungs.min())), int(np.ceil(rungs.max()))
        for rung in range(first, last + 1):
            share = strength * np.maximum(1 - np.abs(rungs - rung), 0)
            if share.max() > 1e-6 or (rung == last and not parts):
                denoised, pullback = denoise(tile._replace(level=self.level * _LEVEL_RATIO**rung))
                result += share * (denoised - image)
                parts.append((rung, pullback))

        def pull_back_parts(by_result: Array) -> Array:
            terms = (
                back(by_result * strength * np.maximum(1 - np.abs(rungs - rung), 0))
                for rung, back in parts
            )
            return np.asarray(sum(terms))

        return result, pull_back_parts


class SmoothMap(GaussianMap):
    """A map of σ for one picture, which a blind network takes in one pass."""

    traits = np.zeros(trait_count(1))

    @classmethod
    def of(cls, noise: Noise) -> Noise:
        """Return a map in this form if it is like those that the networks have learned from."""
        sigma = level_map(noise)
        if sigma is None or sigma.shape[:2] != (1, 1):
            return noise
        if not sigma.min() < sigma.max() <= _SMOOTH_RANGE * sigma.min():
            return noise
        steps = (np.abs(np.diff(sigma[0, 0].astype(float), axis=axis)).sum() for axis in (0, 1))
        return cls(sigma, noise.level) if sum(steps) < _SMOOTH * sigma.sum(dtype=float) else noise

    def remove(self, denoise: TileDenoiser, tile: Tile) -> tuple[Array, Pullback]:
        share = (self.sigma[0, 0] / self.level).astype(np.float32)
        white = Conditioning.white(self.level, tile.image, tile.axes)
        return denoise(tile._replace(level=self.level, conditioning=white._replace(share=share)))


@dataclass(frozen=True)
class PoissonGaussian(Noise):
    """Sensor noise of variance ``gain · value + intercept``, with one of each per channel.

    The intercept is the variance of the read noise minus the gain times the camera offset, so it
    may be negative. The generalised Anscombe transform makes the variance 1. It is inverted with
    the closed form of the exact unbiased inverse (Mäkitalo and Foi, 2013).
    """

    gain: Array
    intercept: Array
    level, kind, traits = 1.0, "poisson-gaussian", None

    def constant_regions(self, image: Array) -> tuple[Array | None, Array | None]:
        if (regions := validity.constant_regions(image)) is None:
            return None, None
        foreign = regions & (np.abs(self.counts(image)) > 0.5).any(axis=0, keepdims=True)
        dark = self._dark_regions(image)
        return foreign if dark is None else foreign | dark, foreign

    def _dark_regions(self, image: Array) -> Array | None:
        return validity.constant_regions(image, _SIDE_IN_DARKNESS)

    @classmethod
    def of_camera(cls, gain: Array, read_noise: Array, offset: Array) -> "PoissonGaussian":
        """Return the noise of variance ``gain · (value − offset) + read_noise²``."""
        return cls(gain, read_noise**2 - gain * offset)

    def channel(self, index: int) -> Self:
        which = [index % len(self.gain)]
        return replace(self, gain=self.gain[which], intercept=self.intercept[which])

    def scaled(self, factor: float) -> Self:
        return replace(self, gain=self.gain * factor**2, intercept=self.intercept * factor**2)

    def variance(self, image: Array, unit: float = 1.0) -> Array | float:
        return per_channel(self.gain / unit) * image + per_channel(self.intercept / unit)

    def line(self) -> tuple[Array | float, Array | float]:
        return self.gain, self.intercept

    @property
    def usual_variance(self) -> float:
        """That of one photon."""
        return float(np.mean(self.gain**2))

    def counts(self, image: Array) -> Array:
        """Express an image in photons; read noise counts as the photons that would cause it."""
        return np.asarray(self.variance(image) / per_channel(self.gain) ** 2)

    def from_counts(self, counts: Array) -> Array:
        """Undo :meth:`counts`."""
        return np.asarray(per_channel(self.gain) * counts - per_channel(self.intercept / self.gain))

    def stabilise(self, image: Array) -> Array:
        """Apply the generalised Anscombe transform."""
        return np.asarray(2 * np.sqrt(np.maximum(self.counts(image) + 0.375, 0)))

    def restore(self, stable: Array) -> tuple[Array, Array]:
        """Return the unbiased inverse of a denoised transform, and its slope."""
        d = np.maximum(stable, _ROOT)
        r = 1 / d
        counts = d * d / 4 - 0.125 + r * (_ROOT / 4 + r * (-1.375 + r * 0.625 * _ROOT))
        slope = d / 2 - r * r * (_ROOT / 4 + r * (-2.75 + r * 1.875 * _ROOT))
        return self.from_counts(counts), per_channel(self.gain) * slope * (stable > _ROOT)

    def remove(self, denoise: TileDenoiser, tile: Tile) -> tuple[Array, Pullback]:
        image = tile.image
        denoised, pullback = super().remove(denoise, tile.mapped(self.stabilise))
        result, slope = self.restore(denoised)
        # Where there is no noise to remove there is no bias to undo.
        flat = image.min(axis=(1, 2, 3), keepdims=True) == image.max(axis=(1, 2, 3), keepdims=True)
        return np.where(flat, image, result), lambda by_result: pullback(by_result * slope * ~flat)


def level_map(noise: Noise | None) -> Array | None:
    """Return the standard deviation at each pixel, if the user gave a map."""
    return noise.sigma if isinstance(noise, GaussianMap) else None


def sensor_lines(noises: Sequence[Noise]) -> Array | None:
    """Return the gains and the intercepts of all channels, if those describe the noise exactly."""
    if not all(isinstance(noise, PoissonGaussian) for noise in noises):
        return None
    return np.concatenate([noise.line() for noise in noises], axis=1)


def batch_key(noise: Noise) -> Hashable | None:
    """Return a key that is equal for noises that act alike everywhere; None if it does not."""
    if not noise.level or noise.stride > 1 or noise.crop((slice(0, 1),) * 3) is not noise:
        return None
    return noise.level if type(noise) is Gaussian and noise.ratios is None else id(noise)
