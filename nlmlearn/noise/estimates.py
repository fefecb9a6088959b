"""Estimating one kind of noise in channels that are denoised together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.counts import BINS_ALONE, FEW_COUNTS, FewCounts, scale_of
from nlmlearn.noise.from_references import measured_level, measured_line
from nlmlearn.noise.models import Gaussian, Noise, PoissonGaussian, lines
from nlmlearn.noise.network import NoiseNetwork, read_noise
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.noise.samples import ENOUGH_PIXELS, NoiseSamples
from nlmlearn.noise.sampling import (
    ENOUGH,
    FEWEST_PIXELS,
    OffsetsAt,
    Sample,
    is_usable,
    sample_blocks,
    without_fill_values,
)
from nlmlearn.noise.spectrum import OPPONENT
from nlmlearn.noise.validity import HOT_IF_KEPT, ISOLATED, hot_pixels
from nlmlearn.noise.white_and_sensor import (
    fit_variance_line,
    gaussian_level,
    level_under_texture,
    sensor_line,
)
from nlmlearn.runtime.arrays import as_data

_SAME_LEVEL_RATIO = 1.15  # Channels whose noise differs by less share one level.
_RARELY_HOT = 0.02  # Of the blocks.


def white_noise(samples: NoiseSamples, by_channel: bool, pooled: bool = False) -> Gaussian:
    """Fit one level, or ``by_channel`` if they differ. ``pooled`` takes more blocks for the one."""
    level = gaussian_level if samples.references is None else measured_level
    if samples.channels > 1 and by_channel and samples.pixels >= ENOUGH_PIXELS:
        levels = np.array(
            [level(*(part[:, [c]] for part in samples.blocks)) for c in range(samples.channels)]
        )
        if levels.min() > 0 and levels.max() > _SAME_LEVEL_RATIO * levels.min():
            return Gaussian.of_channels(levels)
    return Gaussian(level(*(samples.pooled if pooled else samples.blocks)))


def thumbnail_noise(samples: NoiseSamples) -> Gaussian | None:
    """Return noise that errs on the low side, if a picture is too small for a sound estimate."""
    planes = samples.related or samples.others  # The four of a mosaic have enough pixels.
    if planes or samples.pixels >= FEWEST_PIXELS or min(samples.images[0].shape[2:]) < 4:
        return None
    blocks = samples.blocks[0]
    if samples.channels == 3:  # Differences of colours have less texture.
        blocks = np.einsum("dc,bcyx->bdyx", OPPONENT[1:], blocks)
    return Gaussian(level_under_texture(blocks))


def mapped_noise(
    samples: NoiseSamples, network: NoiseNetwork, offsets: Sequence[OffsetsAt | None]
) -> NoiseMap | Gaussian | None:
    """Read the noise of one or three channels, less some offsets; None if too little is visible."""
    sample = sample_blocks(samples.images, samples.others, offsets, samples.located)
    if sample is None:
        return None
    usable = sample.blocks[is_usable(sample.blocks)]
    if len(usable) < ENOUGH * len(sample.blocks):  # They may be a drawing's soft edges.
        usable = samples.blocks[0]
    if not len(usable) or is_two_tone(usable):
        return Gaussian(0.0)
    noise = read_noise(network, sample)
    if (rest := _without_hot_pixels(sample, noise)) is not None:
        noise = read_noise(network, rest)
    return replace(noise, limits=np.array([[usable.min(), usable.max()]]))


def _without_hot_pixels(sample: Sample, noise: NoiseMap) -> Sample | None:
    """Drop the blocks with hot pixels, if enough of them have any to mislead the noise network.

    Models never see those pixels, so they must not count as heavy tails of the noise.
    """
    blocks = sample.blocks.swapaxes(0, 1)
    gains, intercepts = lines(noise, len(blocks))
    marks = hot_pixels(blocks, gains, intercepts, HOT_IF_KEPT)
    if marks is None:
        return None
    hot = (marks == ISOLATED).any(axis=0)
    plain = ~hot.any(axis=(1, 2))
    # At the rim of a block, the end of an edge can look like a hot pixel.
    if hot[:, 1:-1, 1:-1].any(axis=(1, 2)).mean() < _RARELY_HOT or plain.mean() < 0.5:
        return None
    names = ["blocks", "places"] + ["companions"] * (sample.companions is not None)
    return sample._replace(**{name: getattr(sample, name)[plain] for name in names})


def is_two_tone(blocks: Array) -> bool:
    """Recognise masks and halftones, however fine."""
    some = blocks[:: len(blocks) // 32 + 1]
    return len(some) > 1 and bool(((some == some.min()) | (some == some.max())).all())


def sensor_noise(samples: NoiseSamples) -> PoissonGaussian:
    """Fit each channel's line of variance against brightness."""
    found, fit = [], sensor_line if samples.references is None else measured_line
    for index in range(samples.channels):
        line = samples.channel(index).counting or fit(*samples.channel(index).pooled)
        if line is None:
            values = np.nan_to_num(samples.preview_blocks[:, index])
            line = fit_variance_line(np.array([values.min(), values.max()]), np.zeros(2))
        found.append(line)
    return for_counts(PoissonGaussian(*np.transpose(found)), samples)


def for_counts(noise: Noise, samples: NoiseSamples) -> PoissonGaussian:
    """Return sensor noise in the form that suits the number of counts in the images."""
    assert isinstance(noise, PoissonGaussian)
    counts = noise.counts(samples.preview_blocks.swapaxes(0, 1))
    known = ~np.isnan(counts)
    few = samples.pixels >= ENOUGH_PIXELS and known.any() and counts[known].mean() < FEW_COUNTS
    if not few:
        return PoissonGaussian(noise.gain, noise.intercept)
    image = samples.images[len(samples.images) // 2]
    middle = (
        slice(max(n - most, 0) // 2, (n + most) // 2)
        for n, most in zip(image.shape[1:], (2, 512, 512), strict=True)
    )
    view = noise.counts(without_fill_values(as_data(image[:, *middle], float)))
    return FewCounts(noise.gain, noise.intercept, *scale_of(np.nan_to_num(view).astype(np.float32)))


def binned_if_dim(noise: NoiseMap, samples: NoiseSamples) -> FewCounts | None:
    """Treat a map's noise as that of a few photons, if the pictures have no detail finer than bins.

    A photomultiplier's pulses vary in height, so its photons cannot be counted. The variance of
    their sum is still proportional to the brightness, and the lowest frequencies show the gain. The
    network alone does not average over enough pixels for so faint a signal.
    """
    variances = noise.deviations[0] ** 2 * noise.mean_square_share * np.exp(2 * noise.traits[0])
    gain, intercept = fit_variance_line(noise.knots[0], variances)
    found = for_counts(PoissonGaussian(np.array([gain]), np.array([intercept])), samples)
    return found if isinstance(found, FewCounts) and found.width > BINS_ALONE else None
