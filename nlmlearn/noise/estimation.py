"""Noise parameters from noisy images alone."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import ndimage, special

from nlmlearn._types import Array
from nlmlearn.noise.blocks import Blocks, clipping_levels, describe
from nlmlearn.noise.models import Gaussian, PoissonGaussian

_FEWEST_BLOCKS = 40
_CLEAR_OF_CLIPPING = 0.35  # Standard deviations between a block's mean and a clipping level.
_BINS = 16


def _lowest(values: Array, share: float) -> float:
    """Return the limit under which a share of the values lie, but never too few of them."""
    rank = min(max(int(share * len(values)), _FEWEST_BLOCKS), len(values) - 1)
    return float(np.partition(values, rank)[rank])


def _variance(blocks: Blocks, chosen: Array) -> float:
    # The median over frequencies ignores the few that periodic texture occupies.
    return float(np.median(blocks.high[chosen].mean(axis=0)))


def _flat_blocks(blocks: Blocks, share: float) -> Array:
    """Choose the flattest blocks, and all others that noise alone can explain."""
    flattest = blocks.low <= _lowest(blocks.low, share)
    return np.asarray(flattest | (blocks.low <= 1.05 * _variance(blocks, flattest)))


@cache
def _clipped_moments() -> tuple[Array, Array]:
    """Tabulate the mean and the variance of max(t + n, 0) for unit Gaussian noise n."""
    t = np.linspace(-1, 5, 61)
    below, density = special.ndtr(t), np.exp(-t * t / 2) / np.sqrt(2 * np.pi)
    mean = t * below + density
    return mean, (t * t + 1) * below + t * density - mean**2


def variance_after_clipping(image: Array, variance: Array) -> Array:
    """Lower a Gaussian variance per pixel where a (channels, z, y, x) image is near clipping."""
    deviation, levels = np.sqrt(np.maximum(variance, 1e-300)), clipping_levels(image)
    mean = ndimage.uniform_filter(image, (1, 1, 5, 5)) if levels else image
    for level in levels:
        variance = variance * np.interp(np.abs(mean - level) / deviation, *_clipped_moments())
    return variance


def _unclipped(blocks: Blocks, deviation: Array | float) -> Blocks:
    """Give blocks back the variance that clipping took, and drop those that lost too much."""
    distance = blocks.margin / deviation
    kept = np.interp(distance, *_clipped_moments())
    restored = blocks._replace(low=blocks.low / kept, high=blocks.high / kept[:, None])
    return restored.pick(distance >= min(_CLEAR_OF_CLIPPING, -_lowest(-distance, 0.25)))


def estimate_gaussian(images: Sequence[Array]) -> Gaussian:
    """Estimate one level of white noise for (channels, z, y, x) images; 0 if they have none."""
    blocks = describe(images)
    if blocks is None:
        return Gaussian(0.0)
    level = np.sqrt(_variance(blocks, _flat_blocks(blocks, 0.03)))
    for _ in range(4 if level > 0 and np.isfinite(blocks.margin[0]) else 0):
        clear = _unclipped(blocks, level)
        level = max(level, np.sqrt(_variance(clear, _flat_blocks(clear, 0.03))))
    return Gaussian(float(level))


def fit_variance_line(means: Array, variances: Array) -> tuple[float, float]:
    """Fit variance = gain · mean + intercept by relative error, discounting outliers."""
    span, typical = float(np.ptp(means)), float(np.median(variances))
    if typical <= 0:
        return 1e-12 * (span or 1.0), -1e-12 * (span or 1.0) * (float(means.min()) - (span or 1.0))
    faintest = 1e-3 * typical / max(span, np.sqrt(typical))  # All but Gaussian.
    gain, expected = faintest, np.maximum(variances, 1e-3 * typical)
    weights = 1 / expected**2
    for _ in range(8):
        centre, level = (np.average(values, weights=weights) for values in (means, variances))
        spread = np.average((means - centre) ** 2, weights=weights)
        # Means that differ only by their own noise say nothing about the slope.
        if spread > 0.03 * level:
            slope = np.average((means - centre) * (variances - level), weights=weights) / spread
            gain = max(float(slope), faintest)
        intercept = max(level - gain * centre, -gain * means.min())
        expected = np.maximum(gain * means + intercept, 0.5 * np.maximum(variances, 1e-3 * typical))
        weights = 1 / (expected**2 + ((variances - expected) / 0.15) ** 2)
    return gain, float(intercept)


def _sensor_line(blocks: Blocks) -> tuple[float, float]:
    bins = np.array_split(np.argsort(blocks.mean), np.clip(len(blocks.mean) // 100, 1, _BINS))
    points = []
    for part in map(blocks.pick, bins):
        flat = _flat_blocks(part, 0.2)
        points.append((part.mean[flat].mean(), _variance(part, flat)))
    return fit_variance_line(*np.transpose(points))


def estimate_sensor(images: Sequence[Array]) -> PoissonGaussian:
    """Estimate each channel's Poisson–Gaussian noise from flat blocks of every brightness."""
    lines = []
    for channel in range(len(images[0])):
        planes = [image[channel : channel + 1] for image in images]
        blocks = describe(planes)
        if blocks is None:
            extremes = np.array([min(p.min() for p in planes), max(p.max() for p in planes)], float)
            lines.append(fit_variance_line(extremes, np.zeros(2)))
            continue
        gain, intercept = _sensor_line(blocks)
        if np.isfinite(blocks.margin[0]):
            deviation = np.sqrt(np.maximum(gain * blocks.mean + intercept, gain**2))
            gain, intercept = _sensor_line(_unclipped(blocks, deviation))
        lines.append((gain, intercept))
    return PoissonGaussian(*np.transpose(lines))
