"""The parameters of white and of sensor noise, from the flattest blocks of noisy images."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from nlmlearn._types import Array
from nlmlearn.noise.spectrum import SIDE, cosines
from nlmlearn.runtime.arrays import quantile

_FEWEST_BLOCKS = 40  # From which a level is estimated.
_CLEAR_OF_CLIPPING = 0.35  # Standard deviations between a block's mean and a clipping level.
_BINS = 16  # Of brightness, in the fit of variance against it.
_COLLAPSE = 2.5  # Bright parts with this many times the line's variance refute it.
_FINE_TEXTURE = 0.25  # About the most that a thumbnail has, as a share of its coarse texture.
_PILE_UP = 1e-3  # An extreme value that is this common was clipped.
_AT_ONCE = 512  # Blocks that are transformed, which bounds the temporary arrays.


class Blocks(NamedTuple):
    """Per block: its mean, its energy at low frequencies, and that at each high frequency.

    For white Gaussian noise the three are independent. So blocks can be chosen by the first two
    without biasing the third, an idea from Ponomarenko et al. (2007).

    ``margin`` is the mean's distance from a level at which the image is clipped.
    """

    mean: Array
    low: Array
    high: Array
    margin: Array

    def pick(self, which: Array) -> "Blocks":
        """Return some of the blocks."""
        return Blocks(*(field[which] for field in self))


def clipping_levels(values: Array) -> list[float]:
    """List the extremes of ``values`` that are too common to be anything but clipping."""
    enough = max(_PILE_UP * values.size, 3)
    return [v for v in (values.min(), values.max()) if np.count_nonzero(values == v) > enough]


def _described(pixels: Array) -> Blocks | None:
    """Describe (blocks, channels, y, x), each channel as a block; None if there are none."""
    pixels = pixels.reshape(-1, *pixels.shape[2:])
    if not len(pixels) or pixels[0].size < 3:
        return None
    (count, height, width), levels = pixels.shape, clipping_levels(pixels)
    mean = np.einsum("byx->b", pixels) / (height * width)
    unit = float(np.ptp(pixels[:: -(-count // 50)])) or 1.0
    margin = np.full(count, np.inf)
    for level in levels:
        margin = np.minimum(margin, np.abs(mean - level))
    frequency = np.add.outer(np.arange(height) / height, np.arange(width) / width).ravel()
    low, high = np.array_split(np.argsort(frequency, kind="stable")[1:], 2)
    blocks = Blocks(mean, np.empty(count), np.empty((count, len(high))), margin)
    for first in range(0, count, _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        if (height, width) == (SIDE, SIDE):
            spectrum = cosines(pixels[part, None] / unit)[:, 0] * np.float64(unit)
        else:
            spectrum = fft.dctn(pixels[part], axes=(1, 2), norm="ortho").reshape(-1, len(frequency))
        energy = np.square(spectrum, out=spectrum)
        blocks.low[part], blocks.high[part] = energy[:, low].mean(axis=1), energy[:, high]
    return blocks


def _lowest(values: Array, share: float) -> float:
    """Return a low quantile of the values, with at least ``_FEWEST_BLOCKS`` of them below it."""
    rank = min(max(int(share * len(values)), _FEWEST_BLOCKS), len(values) - 1)
    return float(np.partition(values, rank)[rank])


def _variance(blocks: Blocks, chosen: Array) -> float:
    # The median over frequencies ignores the few that periodic texture occupies.
    return quantile(blocks.high[chosen].mean(axis=0), 0.5)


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
    """Correct the variance of blocks for clipping, and drop those that are clipped too much."""
    distance = blocks.margin / deviation
    kept = np.interp(distance, *_clipped_moments())
    restored = blocks._replace(low=blocks.low / kept, high=blocks.high / kept[:, None])
    return restored.pick(distance >= min(_CLEAR_OF_CLIPPING, -_lowest(-distance, 0.25)))


def gaussian_level(pixels: Array) -> float:
    """Estimate one level of white noise from (blocks, channels, y, x); 0 if there are none."""
    blocks = _described(pixels)
    if blocks is None:
        return 0.0
    level = np.sqrt(_variance(blocks, _flat_blocks(blocks, 0.03)))
    for _ in range(4 if level > 0 and np.isfinite(blocks.margin[0]) else 0):
        clear = _unclipped(blocks, level)
        level = max(level, np.sqrt(_variance(clear, _flat_blocks(clear, 0.03))))
    return float(level)


def level_under_texture(pixels: Array) -> float:
    """Return a cautious level for a picture so small that texture may fill all of it.

    Texture is far weaker at high frequencies than at low ones, and white noise is not. So a share
    of the excess at low frequencies is taken from the energy at high ones.
    """
    if (blocks := _described(pixels)) is None:
        return 0.0
    high = blocks.high.mean(axis=1)
    texture = _FINE_TEXTURE * np.maximum(blocks.low - high, 0)
    return math.sqrt(max(quantile(high - texture, 0.3), 0))


def fit_variance_line(means: Array, variances: Array) -> tuple[float, float]:
    """Fit variance = gain · mean + intercept by relative error, discounting outliers."""
    span, typical = float(np.ptp(means)), quantile(variances, 0.5)
    if typical <= 0:
        return 1e-12 * (span or 1.0), -1e-12 * (span or 1.0) * (float(means.min()) - (span or 1.0))
    faintest = 1e-3 * typical / max(span, np.sqrt(typical))  # All but Gaussian.
    gain, expected = faintest, np.maximum(variances, 1e-3 * typical)
    weights = (typical / expected) ** 2
    for _ in range(8):
        shares = weights / weights.sum()
        centre, level = means @ shares, variances @ shares
        spread = (means - centre) ** 2 @ shares
        # Means that differ only by their own noise say nothing about the slope.
        if spread > 0.03 * level:
            slope = ((means - centre) / spread * (variances - level)) @ shares
            gain = max(float(slope), faintest)
        intercept = max(level - gain * centre, -gain * means.min())
        expected = np.maximum(gain * means + intercept, 0.5 * np.maximum(variances, 1e-3 * typical))
        weights = (typical / np.hypot(expected, (variances - expected) / 0.15)) ** 2
    return gain, float(intercept)


def _flat_points(blocks: Blocks, bins: list[Array]) -> Array:
    """Return the brightness and the noise variance of each bin's flattest blocks."""
    points = []
    for part in map(blocks.pick, bins):
        flat = _flat_blocks(part, 0.2)
        points.append((part.mean[flat].mean(), _variance(part, flat)))
    return np.transpose(points)


def _line(blocks: Blocks) -> tuple[float, float]:
    order = np.argsort(blocks.mean)
    bins = np.array_split(order, np.clip(len(order) // 100, 1, _BINS))
    gain, intercept = fit_variance_line(*_flat_points(blocks, bins))
    # A dark background can fill nearly all bins of equal count, and outvote the specimen.
    means = blocks.mean[order]
    cuts = np.searchsorted(means, np.linspace(means[0], quantile(means, 0.995), 7)[1:-1])
    bins = [part for part in np.split(order, cuts) if len(part) >= 12]
    if len(bins) > 1:
        means, variances = _flat_points(blocks, bins)
        if np.median(variances[1:] / (gain * means[1:] + intercept + 1e-300)) > _COLLAPSE:
            # Blocks on the specimen's edge have far more variance, and lie in the middle bins.
            gain = float(np.mean(((variances[1:] - variances[0]) / (means[1:] - means[0]))[-2:]))
            if gain > 0:
                return gain, float(variances[0] - gain * means[0])
            return fit_variance_line(means, variances)
    return gain, intercept


def sensor_line(pixels: Array) -> tuple[float, float] | None:
    """Estimate one channel's gain and intercept from flat blocks of every brightness."""
    blocks = _described(pixels)
    if blocks is None:
        return None
    gain, intercept = _line(blocks)
    if np.isfinite(blocks.margin[0]):
        deviation = np.sqrt(np.maximum(gain * blocks.mean + intercept, gain**2))
        gain, intercept = _line(_unclipped(blocks, deviation))
    return gain, intercept
