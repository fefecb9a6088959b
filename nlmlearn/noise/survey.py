"""Finding the noise of images: which parts belong together, and what noise each part has."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.arrangement import Apart, Mosaic, Repeated, kinds, mosaic_planes
from nlmlearn.noise.channels import is_mosaic, is_repeated, likeness
from nlmlearn.noise.counts import FEW_COUNTS, FewCounts, counted, scale_of
from nlmlearn.noise.estimation import fit_variance_line, gaussian_level, rician_noise, sensor_line
from nlmlearn.noise.measurement import measured_kind, measured_level, measured_line
from nlmlearn.noise.models import Correlated, Gaussian, GaussianMap, Noise, PoissonGaussian
from nlmlearn.noise.reader import Reader, Reading, read_noise, shipped_reader
from nlmlearn.noise.sampling import (
    MOST_BLOCKS,
    is_usable,
    sample,
    usable_blocks,
    without_fill_values,
)
from nlmlearn.noise.spectrum import SIDE
from nlmlearn.noise.validity import as_data

#: Smaller images say too little about their own noise.
ENOUGH_PIXELS = 1024
_READABLE_PIXELS, _READABLE_BLOCKS = 40 * 40, 90
_ALIKE_AS_RGB, _ALIKE_OTHERWISE = 0.14, 0.7
_LIKELY_ENOUGH = 0.2
_SAME_LEVEL, _FAR_LEVELS, _FAR_SPANS = 1.15, 1.9, 6.0
_FAR_CONTRASTS = 2.3  # A mixture of channels is denoised as little as the clearest of them.


class MosaicWarning(UserWarning):
    """An image looks like a raw colour mosaic, but ``bayer`` is not set."""


@dataclass(frozen=True)
class Source:
    """(channels, z, y, x) images with the same noise, and their references if there are any."""

    images: Sequence[Array]
    references: Sequence[Array] | None = None

    def mapped(self, function: Callable[[Array], Array]) -> "Source":
        """Apply a function to every image and reference."""
        references = self.references and list(map(function, self.references))
        return Source(list(map(function, self.images)), references)

    def channel(self, index: int) -> "Source":
        """Return one channel of everything."""
        return self if self.channels == 1 else self.mapped(lambda image: image[index : index + 1])

    @property
    def channels(self) -> int:
        """How many channels each image has."""
        return len(self.images[0])

    @cached_property
    def pixels(self) -> int:
        """How many pixels there are in all."""
        return sum(math.prod(image.shape[1:]) for image in self.images)

    def _usable(self, most: int, together: bool) -> list[Array]:
        blocks = usable_blocks(self.images, most, together, self.references)
        return np.split(blocks, 1 if self.references is None else 2, axis=1)

    @cached_property
    def blocks(self) -> list[Array]:
        """Usable blocks with all their channels; and the references', if there are any."""
        most = (
            np.clip(self.pixels // (70 + 30 * self.channels), 1500, 5000)
            if self.references is None
            else MOST_BLOCKS
        )
        return self._usable(int(most), together=True)

    @cached_property
    def pooled(self) -> list[Array]:
        """More usable blocks, of one channel each."""
        return self._usable(MOST_BLOCKS, together=False)

    def plenty(self, channel: int) -> list[Array]:
        """Return blocks of one channel, enough to fit a line to."""
        if len(self.blocks[0]) < 2500:
            return self.channel(channel).pooled
        return [part[:, channel : channel + 1] for part in self.blocks]

    @cached_property
    def glance(self) -> Array:
        """A few blocks of any kind, with NaN where there is no data."""
        blocks = sample(self.images, 400, together=True)
        without_fill_values(blocks.swapaxes(0, 1))
        return blocks

    @cached_property
    def counting(self) -> tuple[float, float] | None:
        """The gain and intercept, if the one channel holds scattered whole counts."""
        lowest = np.fmin.reduce(self.glance, None)
        if self.channels > 1 or self.pixels < ENOUGH_PIXELS or np.mean(self.glance > lowest) > 0.75:
            return None
        return counted(without_fill_values(sample(self.images).swapaxes(0, 1)).swapaxes(0, 1))


def looks_like_mosaic(source: Source) -> bool:
    """Say whether single-channel images are a 2×2 colour mosaic."""
    if source.channels > 1 or source.pixels < ENOUGH_PIXELS:
        return False
    return is_mosaic(source.glance[~np.isnan(source.glance.sum(axis=(1, 2, 3)))])


def warn_of_mosaic(treated: bool) -> None:
    """Suggest the option for raw mosaics."""
    warnings.warn(
        "The image looks like a raw colour mosaic"
        f"{', so its four planes were denoised as such' * treated}. "
        "If it is one, pass bayer=True (--bayer on the command line).",
        MosaicWarning,
        stacklevel=5,
    )


def for_counts(noise: PoissonGaussian, source: Source) -> PoissonGaussian:
    """Return sensor noise in the form that suits the number of counts in the images."""
    counts = noise.counts(source.glance.swapaxes(0, 1))
    known = ~np.isnan(counts)
    few = source.pixels >= ENOUGH_PIXELS and known.any() and counts[known].mean() < FEW_COUNTS
    if not few:
        return PoissonGaussian(noise.gain, noise.intercept)
    image = source.images[len(source.images) // 2]
    middle = (
        slice(max(n - most, 0) // 2, (n + most) // 2)
        for n, most in zip(image.shape[1:], (2, 512, 512), strict=True)
    )
    view = noise.counts(without_fill_values(as_data(image[:, *middle], float)))
    return FewCounts(noise.gain, noise.intercept, *scale_of(np.nan_to_num(view)))


@dataclass(frozen=True)
class Survey:
    """How noise is found.

    Attributes
    ----------
    model : "auto", "gaussian" or "poisson-gaussian"
    given : the noise, if it is known; the survey then only arranges the image
    channel_mode : "auto", "apart", or "together" for one graph and one level of white noise
    bayer : whether the images are mosaics; None looks, and warns if they are
    reader : the parameters that ``"auto"`` reads noise with; None for the shipped ones
    spectral : whether ``"auto"`` describes all noise by its spectrum, even if it seems white
    """

    model: str = "auto"
    given: Noise | None = None
    channel_mode: str = "auto"
    bayer: bool | None = False
    reader: Reader | None = None
    spectral: bool = False

    def of(self, source: Source) -> Noise:
        """Measure the noise against the references, or estimate it if there are none."""
        mosaic = self.bayer
        if mosaic is None and not isinstance(self.given, GaussianMap) and looks_like_mosaic(source):
            mosaic = True
            warn_of_mosaic(treated=True)
        if mosaic:
            return Mosaic((self._channels(source.mapped(mosaic_planes)),))
        return self._channels(source)

    def with_gains_found(self, source: Source, sensor: Callable[[Array], Noise]) -> Noise:
        """Find only each channel's gain; ``sensor`` makes the noise from those."""
        noise = self.of(source)
        gains = np.concatenate([np.ravel(part.line()[0]) for part in kinds(noise)])
        given = sensor(np.resize(gains, source.channels))
        return replace(self, given=given, bayer=isinstance(noise, Mosaic)).of(source)

    def _apart(self, source: Source) -> Apart:
        return Apart(tuple(self._one(source, index) for index in range(source.channels)))

    def _one(self, source: Source, index: int) -> Noise:
        given = self.given and self.given.channel(index)
        return replace(self, given=given)._noise(source.channel(index))

    def _channels(self, source: Source) -> Noise:
        rgb = source.channels == 3
        if source.channels == 1 or self.channel_mode == "together":
            return self._noise(source)
        if self.channel_mode == "apart":
            return self._apart(source)
        if is_repeated(source.glance) and source.pixels > 1:
            return Repeated((self._one(source, 0),))
        if source.pixels < ENOUGH_PIXELS:
            return self._noise(source) if rgb else self._apart(source)
        blocks = source.blocks[0]
        if not len(blocks):
            return self._apart(source)
        spans = np.ptp(blocks[:: -(-len(blocks) // 500)], axis=(2, 3)).mean(axis=0)
        alike = likeness(blocks)
        related = not alike < _ALIKE_AS_RGB if rgb else alike > _ALIKE_OTHERWISE
        if not related or spans.max() > _FAR_SPANS * spans.min():
            return self._apart(source)
        noise = self._noise(source)
        if isinstance(noise, Correlated):
            return noise
        variance = np.broadcast_to(noise.line()[1], source.channels)
        if isinstance(noise, PoissonGaussian):
            variance = noise.gain * blocks.mean(axis=(0, 2, 3)) + noise.intercept
        levels = np.sqrt(np.maximum(variance, 1e-300))
        contrasts, far = (levels, _FAR_LEVELS) if rgb else (spans / levels, _FAR_CONTRASTS)
        if rgb and isinstance(noise, PoissonGaussian):  # A dim colour has less of the same noise.
            far *= 2
        return self._apart(source) if contrasts.max() > far * contrasts.min() else noise

    def _noise(self, source: Source) -> Noise:
        """Return the noise of channels that are denoised together."""
        if isinstance(self.given, PoissonGaussian):
            return for_counts(self.given, source)
        if self.given is not None:
            return self.given
        if self.model == "gaussian":
            return self._gaussian(source, lambda: source.pooled)
        if self.model == "poisson-gaussian" or source.counting:
            return _sensor(source, lambda index: source.channel(index).pooled)
        return self._automatic(source)

    def _gaussian(self, source: Source, pooled: Callable[[], list[Array]]) -> Gaussian:
        level = gaussian_level if source.references is None else measured_level
        if source.channels > 1 and self.channel_mode == "auto" and source.pixels >= ENOUGH_PIXELS:
            levels = np.array(
                [level(*(part[:, [c]] for part in source.blocks)) for c in range(source.channels)]
            )
            doubt = 1 + 12 / math.sqrt(source.pixels)
            if levels.min() > 0 and levels.max() > _SAME_LEVEL * doubt * levels.min():
                return Gaussian.of_channels(levels)
            if self.model == "auto":
                return Gaussian(float(np.sqrt(np.mean(levels**2))))
        return Gaussian(level(*pooled()))

    def reading(self, source: Source) -> Reading | None:
        """Read the noise of grey or RGB images; None if they show too little of it."""
        blocks = source.blocks[0]
        if (
            blocks.shape[1:] not in ((1, SIDE, SIDE), (3, SIDE, SIDE))
            or len(blocks) < _READABLE_BLOCKS
        ):
            return None
        pixels = round(max(source.pixels * is_usable(source.glance).mean(), 4 * len(blocks)))
        if min(pixels, source.pixels) < _READABLE_PIXELS:
            return None
        return read_noise(self.reader or shipped_reader(), blocks, pixels)

    def _automatic(self, source: Source) -> Noise:
        if source.channels not in (1, 3):
            parts = self._apart(source).parts
            if all(type(part) is Gaussian for part in parts):
                return self._gaussian(source, lambda: source.blocks)
            if all(type(part) in (Gaussian, PoissonGaussian) for part in parts):
                return _sensor(source, lambda index: source.channel(index).blocks)
            return Apart(parts)
        if source.references is not None:
            kind, spectrum = measured_kind(*source.blocks)
        elif _is_two_tone(source.blocks[0]):
            return Gaussian(0.0)
        elif reading := self.reading(source):
            kind, spectrum = max(reading.chances, key=reading.chances.__getitem__), reading.spectrum
            if self.spectral:
                return Correlated(spectrum)
            if kind == "rician" or reading.chances["rician"] > 0.05:
                if rician := rician_noise(source.blocks[0]):
                    return rician
                kind = "correlated" if kind == "rician" else kind
            if kind == "correlated" and spectrum.is_flat:
                # The networks for white noise do better on it, and only they look along z.
                white = max("gaussian", "poisson-gaussian", key=reading.chances.__getitem__)
                if reading.chances[white] > _LIKELY_ENOUGH:
                    kind = white
                elif source.images[0].shape[1] > 1:
                    kind = "poisson-gaussian"
        else:
            kind, spectrum = "gaussian", None
        if kind == "correlated" and spectrum is not None:
            return Correlated(spectrum)
        if kind == "poisson-gaussian":
            return _sensor(source, source.plenty)
        return self._gaussian(source, lambda: source.blocks)


def _is_two_tone(blocks: Array) -> bool:
    """Recognise masks and halftones, however fine."""
    some = blocks[:: len(blocks) // 32 + 1]
    return len(some) > 1 and bool(((some == some.min()) | (some == some.max())).all())


def _sensor(source: Source, blocks: Callable[[int], list[Array]]) -> PoissonGaussian:
    """Fit each channel's line of variance against brightness."""
    lines, fit = [], sensor_line if source.references is None else measured_line
    for index in range(source.channels):
        line = source.channel(index).counting or fit(*blocks(index))
        if line is None:
            values = np.nan_to_num(source.glance[:, index])
            line = fit_variance_line(np.array([values.min(), values.max()]), np.zeros(2))
        lines.append(line)
    return for_counts(PoissonGaussian(*np.transpose(lines)), source)
