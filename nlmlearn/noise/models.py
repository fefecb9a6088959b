"""Noise models. Each reduces its noise to a kind that the denoisers expect."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.noise import validity
from nlmlearn.noise.spectrum import neighbour_correlation
from nlmlearn.protocol import Pullback, Tile, TileDenoiser

_LEVEL_RATIO = 1.25  # Between the levels that serve a σ map.
_MAP_RANGE = 100  # A map's levels go down to this fraction of its root mean square.
_SIDE_IN_DARKNESS = 17  # Pixels. Darkness leaves constant squares up to this side.
_ROOT = np.sqrt(1.5)


def per_channel(values: Array) -> Array:
    """Shape one number per channel to multiply an image."""
    return values.reshape(-1, 1, 1, 1)


class Noise:
    """The base class of noise models. Callers use these members, and never test for a subclass.

    Attributes
    ----------
    level : the level that a model is told
    kind : the name under which users know it
    record_name : the name under which model files hold it
    stride : how many of the image's pixels one pixel of the model's may span
    parts : the noise of each part, if the image is denoised in parts
    keeps_stripes : whether the result keeps the :meth:`offsets`
    is_mosaic : whether the image is a 2 × 2 colour mosaic
    channel_mode : the argument with which an estimator would group the channels in the same way
    is_sensor : whether :meth:`line` is exact, and has a gain
    has_biased_mean : whether the image's own local means are not the scene's
    lowest_mean : a value below which the scene cannot lie, for each channel; or None
    is_rgb : whether its spectrum describes luminance and colour
    needs_blind_network : whether it gives a network more than a level
    includes_clipping : whether :meth:`variance` is that of the pixels as they are, after clipping
    model_runs : about how many times :meth:`remove` runs the model on a whole tile
    mirrors_holes : whether wide holes are patched with mirrored data, or only interpolated
    """

    level: float
    record_name: ClassVar[str]
    stride = 1
    parts: "tuple[Noise, ...]" = ()
    keeps_stripes = is_mosaic = is_sensor = needs_blind_network = includes_clipping = False
    model_runs, mirrors_holes, channel_mode = 1, True, "together"

    @property
    def kind(self) -> str:
        return "gaussian"

    @property
    def is_rgb(self) -> bool:
        return False

    @property
    def has_biased_mean(self) -> bool:
        return False

    @property
    def is_gaussian(self) -> bool:
        """Whether it is white, of one level, and without heavy tails."""
        return self.kind == "gaussian"

    @property
    def lowest_mean(self) -> Array | None:
        return None

    @property
    def first_slices(self) -> Sequence[int]:
        """The slice at which each part begins."""
        return [0] * len(self.parts)

    @property
    def typical(self) -> "Noise":
        """The noise of most of the slices."""
        return self

    def offsets(self, image: Array) -> Array | None:
        """Return the stripes and the ripple that a sensor added to an image, if there are any."""
        return None

    def magnitude(self, image: Array) -> tuple[float, Array] | None:
        """For a magnitude image, return its zero and the mean square that noise adds to a pixel."""
        return None

    @property
    def spectrum_shape(self) -> Array | None:
        """The shape of its spectrum, as :mod:`.spectrum` defines it; None for white noise."""
        return None

    @property
    def correlation(self) -> float:
        """The correlation between the noise of neighbouring pixels."""
        return 0.0 if self.spectrum_shape is None else neighbour_correlation(self.spectrum_shape)

    @property
    def level_map(self) -> Array | None:
        """The standard deviation at each pixel, if the user gave a map."""
        return None

    @property
    def batch_key(self) -> Hashable | None:
        """A key that is equal for pictures that may share a batch; None if each must go alone."""
        return None

    def leaves(self) -> "list[Noise]":
        """List the noise models of the smallest parts."""
        return [leaf for part in self.parts for leaf in part.leaves()] or [self]

    def split(self, image: Array) -> list[Array]:
        """Return the parts of an image."""
        return [image]

    def join(self, parts: list[Array], like: Array) -> Array:
        """Make an image of its parts."""
        return parts[0]

    def part_channels(self, channels: int) -> int:
        """Return how many channels the first of the parts has, given those of the image."""
        return 4 if self.is_mosaic else 1

    def join_adjoint(self, by_image: Array) -> list[Array]:
        """Apply the adjoint of :meth:`join`."""
        return self.split(by_image)

    def deviation(self, channel: int, values: Array) -> float:
        """Return the root mean square of the noise in a channel, given a sample of its values."""
        return self.channel(channel).level

    def constant_regions(self, image: Array) -> tuple[Array | None, Array | None]:
        """Return the constant regions to keep, and those of them that this noise cannot explain."""
        regions = validity.constant_regions(image)
        return (None, None) if regions is None else (regions[None], regions[None])

    def crop(self, window: Window) -> Self:
        """Return the noise of a part of the image."""
        return self

    def channel(self, index: int) -> "Noise":
        """Return the noise of one channel."""
        return self

    def with_stripes_of(self, image: Array) -> Self:
        """Return the noise with an image's own stripes, if stripes are a part of it."""
        return self

    def with_ripple(self, ripple: Any) -> Self:
        """Return the noise with a film's interference, if that can be a part of it."""
        return self

    def with_limits_of(self, blocks: Array) -> Self:
        """Return the noise of an image whose extremes are those of (blocks, channels, y, x)."""
        return self

    def scaled(self, factor: float) -> Self:
        """Return noise ``factor`` times as strong."""
        raise NotImplementedError

    def variance(self, image: Array) -> Array | float:
        """Return the noise variance at each pixel; for a noisy image, an unbiased estimate."""
        return self.level**2

    def line(self) -> tuple[Array | float, Array | float]:
        """Return the gain and the intercept of a line that approximately bounds the variance."""
        return 0.0, self.level**2

    @property
    def usual_variance(self) -> float:
        """A variance that is typical of it, and that is the same for all parts of an image."""
        return self.level**2

    def relative_variance(self, image: Array) -> Array:
        """Return :meth:`variance` over :attr:`usual_variance`, in the shape and type of floats."""
        relative = np.maximum(self.variance(image) / self.usual_variance, 0).astype(image.dtype)
        return np.broadcast_to(relative, image.shape)

    def lines(self, channels: int) -> list[Array]:
        """Return the gains and the intercepts of :meth:`line`, with one for each channel."""
        return [np.full(channels, part, float) for part in self.line()]

    def remove(self, denoise: TileDenoiser, tile: Tile) -> tuple[Array, Pullback]:
        """Apply ``denoise`` as this noise requires."""
        return denoise(tile._replace(level=self.level))


@dataclass(frozen=True)
class Gaussian(Noise):
    """White Gaussian noise of one standard deviation, or of ``ratios`` times that per channel."""

    level: float
    ratios: Array | None = None
    record_name = "gaussian"

    @property
    def batch_key(self) -> Hashable | None:
        return None if not self.level else self.level if self.ratios is None else id(self)

    @classmethod
    def of_channels(cls, levels: Array) -> "Gaussian":
        """Return the noise that has these positive levels."""
        level = float(np.sqrt(np.mean(np.square(levels))))
        return cls(level, levels / level)

    def channel(self, index: int) -> "Gaussian":
        return self if self.ratios is None else Gaussian(self.level * float(self.ratios[index]))

    def scaled(self, factor: float) -> Self:
        return replace(self, level=self.level * factor)

    def variance(self, image: Array) -> Array | float:
        return self.level**2 * (1 if self.ratios is None else per_channel(self.ratios) ** 2)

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
    record_name, model_runs = "map", 8

    @property
    def level_map(self) -> Array:
        return self.sigma

    def deviation(self, channel: int, values: Array) -> float:
        return float(np.sqrt(np.mean(self.channel(channel).sigma ** 2.0)))

    def crop(self, window: Window) -> Self:
        return replace(self, sigma=self.sigma[:, *window])

    def channel(self, index: int) -> Self:
        return replace(self, sigma=self.sigma[index % len(self.sigma)][None])

    def variance(self, image: Array) -> Array | float:
        return np.square(self.sigma, dtype=float)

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


@dataclass(frozen=True)
class PoissonGaussian(Noise):
    """Sensor noise of variance ``gain · value + intercept``, with one of each per channel.

    The intercept is the variance of the read noise minus the gain times the camera offset, so it
    may be negative. The generalised Anscombe transform makes the variance 1. It is inverted with
    the closed form of the exact unbiased inverse (Mäkitalo and Foi, 2013).
    """

    gain: Array
    intercept: Array
    level, record_name = 1.0, "sensor"
    is_sensor = includes_clipping = True  # Its many zeros are not clipping.

    @property
    def kind(self) -> str:
        return "poisson-gaussian"

    @property
    def batch_key(self) -> Hashable | None:
        return id(self)

    def deviation(self, channel: int, values: Array) -> float:
        if not len(values):
            return self.level
        variance = self.channel(channel).variance(values.mean(keepdims=True))
        return float(np.sqrt(max(float(np.mean(variance)), 0)))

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

    def variance(self, image: Array) -> Array | float:
        return np.asarray(per_channel(self.gain) * image + per_channel(self.intercept))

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
