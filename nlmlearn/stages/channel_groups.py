"""Which channels of an image are denoised together."""

from collections.abc import Callable

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.models import Gaussian, Noise, level_map
from nlmlearn.noise.samples import ENOUGH_PIXELS, NoiseSamples
from nlmlearn.noise.spectrum import BAND_OF, SIDE, cosines
from nlmlearn.runtime.arrays import quantile
from nlmlearn.stages.image_noise import ImageNoise, Split, Whole

_FEWEST_BLOCKS = 30  # With fewer, channels are not compared.
_MOST_BLOCKS = 800  # More would only take time.
_STRUCTURE = 5.0  # A block with this many times the energy of flat ones shows the scene.
_SHARED_NOISE_CORRELATION = 0.25  # Between channels; above it they share their noise.
_RGB_LIKENESS = 0.14  # Three channels with a lower ``likeness`` are denoised apart.
_OTHER_LIKENESS = 0.7  # The same for other counts, which are seldom colours.
_MOST_LEVEL_RATIO = 1.9  # Colours whose noise differs by more are denoised apart.
_MOST_SPAN_RATIO = 6.0  # And so are channels whose local ranges differ by more.
_FAR_CONTRASTS = 2.3  # A mixture of channels is denoised as little as the clearest of them.


class Apart(Split):
    """Channels that each have their own noise, and are denoised alone."""

    arrangement = "apart"

    @classmethod
    def of(cls, samples: NoiseSamples, alone: Callable[[NoiseSamples, int], ImageNoise]) -> "Apart":
        """Return the noise of each channel of some images."""
        return cls(tuple(alone(samples, index) for index in range(samples.channels)))

    def split(self, image: Array) -> list[Array]:
        return [image[channel : channel + 1] for channel in range(len(image))]


class WithAlpha(Split):
    """Colours, and a last channel whose noise is 0, so that it passes through."""

    channel_mode = "auto"

    def leaves(self) -> list[Noise]:
        return self.parts[0].leaves()

    def split(self, image: Array) -> list[Array]:
        return [image[:-1], image[-1:]]


class Repeated(Split):
    """One channel stored several times. Denoised jointly, its noise would look like detail."""

    arrangement = "grey"

    def sampled(self, samples: NoiseSamples) -> list[tuple[Whole, NoiseSamples]]:
        return super().sampled(samples) * samples.channels

    def split(self, image: Array) -> list[Array]:
        return [image[:1]]

    def join(self, parts: list[Array], like: Array) -> Array:
        # The channels were equal where they were sampled; any difference elsewhere is kept.
        return np.asarray(parts[0] + np.nan_to_num(like - like[:1]))

    def join_adjoint(self, by_image: Array) -> list[Array]:
        return [by_image.sum(axis=0, keepdims=True)]


def is_repeated(blocks: Array) -> bool:
    """Return whether (blocks, channels, y, x) have equal channels, as grey stored as RGB has."""
    return blocks.shape[1] > 1 and all(
        np.array_equal(some, np.broadcast_to(some[:, :1], some.shape), equal_nan=True)
        for some in (blocks[:8], blocks)
    )


def _cosines(first: Array, second: Array) -> Array:
    """Return the cosine between the rows of two arrays."""
    squares = np.einsum("bk,bk->b", first, first) * np.einsum("bk,bk->b", second, second)
    return np.asarray(np.einsum("bk,bk->b", first, second) / np.sqrt(squares + 1e-300))


def _agreement(first: Array, second: Array, busy: Array, signed: bool) -> float:
    """Return how much more similar two channels' block spectra are than by chance."""
    both, least = busy.all(axis=0), max(0.01 * len(first), 10)
    if np.count_nonzero(both) < least:
        return np.nan
    if signed:
        either = busy.any(axis=0)
        return float(_cosines(first[either], second[either]).mean())
    first, second = (
        part[both] / np.sqrt(np.mean(part[both] ** 2, axis=0) + 1e-300) for part in (first, second)
    )
    found, chance = (
        np.mean(_cosines(first, np.roll(second, n, 0)) ** 2) for n in (0, len(first) // 3)
    )
    return float((found - chance) / max(1 - chance, 0.1))


def _spectra(blocks: Array) -> tuple[Array, Array, Array] | None:
    """Return each channel's coarse and fine coefficients, and energy relative to flat blocks."""
    blocks = blocks[:: -(-len(blocks) // _MOST_BLOCKS) or 1]
    if blocks.shape[2:] != (SIDE, SIDE) or len(blocks) < _FEWEST_BLOCKS:
        return None
    spans = np.ptp(blocks, axis=(2, 3)).mean(axis=0)
    spectra = cosines(blocks / (spans + (spans == 0))[:, None, None]).swapaxes(0, 1).astype(float)
    coarse, fine = spectra[..., (BAND_OF == 0) | (BAND_OF == 1)], spectra[..., BAND_OF >= 2]
    energy = np.einsum("cbk,cbk->cb", coarse, coarse)
    flat = np.array([quantile(row, 0.2) for row in energy]) + 1e-4 * energy.mean(axis=1) + 1e-300
    return coarse, fine, energy / flat[:, None]


def _pairs(channels: int) -> list[list[int]]:
    return [[first, (first + 1) % channels] for first in range(channels - (channels != 3))]


def _calm_parts_agree(fine: Array, relative: Array) -> bool:
    calm = relative.mean(axis=0) <= quantile(relative.mean(axis=0), 0.25)
    cosine = np.median([_cosines(*fine[pair][:, calm]).mean() for pair in _pairs(len(fine))])
    return bool(cosine > _SHARED_NOISE_CORRELATION)


def shares_noise(blocks: Array) -> bool:
    """Return whether the noise of neighbouring channels is correlated."""
    spectra = _spectra(blocks)
    return spectra is not None and _calm_parts_agree(*spectra[1:])


def likeness(blocks: Array) -> float:
    """Return how well the channels' edges agree, from about 0 to 1, or NaN if this is unknown.

    With three channels the sign of an edge is ignored, because one colour may rise where another
    falls. Three channels with correlated noise come from one camera, and get 1. Any other number of
    channels must agree in sign.
    """
    if (spectra := _spectra(blocks)) is None:
        return np.nan
    (coarse, fine, relative), channels = spectra, blocks.shape[1]
    if not fine.any(axis=(1, 2)).all():
        return 0.0
    if channels == 3 and _calm_parts_agree(fine, relative):
        return 1.0
    pairs = _pairs(channels)
    found = np.array(
        [
            _agreement(coarse[p[0]], coarse[p[1]], relative[p] > _STRUCTURE, channels != 3)
            for p in pairs
        ]
    )
    known = found[~np.isnan(found)]
    if channels != 3 or not len(known):
        return float(found.min())
    return float(np.sort(known)[(len(known) - 1) // 2])


def ends_in_alpha(blocks: Array) -> bool:
    """Return whether the last of two or four channels is opacity: flat wherever it is not clear.

    A sparse channel of photon counts is flat only at its lowest value, and is therefore not alpha.
    """
    if blocks.shape[1] not in (2, 4) or min(blocks.shape[2:]) < 4:
        return False
    last = blocks[~np.isnan(blocks[:, -1]).any(axis=(1, 2)), -1]
    flat = ~np.diff(np.diff(last, axis=1), axis=2).any(axis=(1, 2))
    shown = last.max(axis=(1, 2)) > last.min(initial=np.inf)
    return bool(len(last) and 2 * np.count_nonzero(flat & shown) >= np.count_nonzero(shown))


def grouped(
    samples: NoiseSamples,
    together: Callable[[NoiseSamples], ImageNoise],
    alone: Callable[[NoiseSamples, int], ImageNoise],
    finds_alpha: bool,
) -> ImageNoise:
    """Decide which channels belong together, given the noise of all of them or of one alone."""
    rgb = samples.channels == 3
    if samples.channels == 1:
        return together(samples)
    if finds_alpha and not samples.related and ends_in_alpha(samples.preview_blocks):
        colours = grouped(samples.mapped(lambda image: image[:-1]), together, alone, True)
        return WithAlpha((colours, Whole(Gaussian(0.0))))
    if is_repeated(samples.preview_blocks) and samples.pixels > 1:
        return Repeated((alone(samples, 0),))
    if samples.pixels < ENOUGH_PIXELS:
        return together(samples) if rgb else Apart.of(samples, alone)
    if len(blocks := samples.blocks[0]):
        spans = np.ptp(blocks[:: -(-len(blocks) // 500)], axis=(2, 3)).mean(axis=0)
        if _are_related(blocks, spans) and _are_alike(noise := together(samples), blocks, spans):
            return noise
    return Apart.of(samples, alone)


def _are_related(blocks: Array, spans: Array) -> bool:
    alike = likeness(blocks)
    related = not alike < _RGB_LIKENESS if len(spans) == 3 else alike > _OTHER_LIKENESS
    return bool(related and not spans.max() > _MOST_SPAN_RATIO * spans.min())


def _are_alike(noise: ImageNoise, blocks: Array, spans: Array) -> bool:
    """Return whether channels' noise is of similar strength. A map of RGB allows for any."""
    rgb = len(spans) == 3
    if not isinstance(noise, Whole):
        return True
    own, means = noise.noise, blocks.mean(axis=(0, 2, 3)).reshape(-1, 1, 1, 1)
    if level_map(own) is not None or (rgb and own.traits is not None):
        return rgb or bool(spans.max() <= _FAR_CONTRASTS * spans.min())
    levels = np.sqrt(np.maximum(np.ravel(own.variance(means)), 1e-300))
    contrasts = levels if rgb else spans / levels
    return not contrasts.max() > (_MOST_LEVEL_RATIO if rgb else _FAR_CONTRASTS) * contrasts.min()
