"""The public description of an image's noise, and the figures in it."""

from dataclasses import dataclass

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.counts import FewCounts
from nlmlearn.noise.models import Noise, level_map
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.noise.spectrum import neighbour_correlation
from nlmlearn.noise.white_and_sensor import fit_variance_line
from nlmlearn.runtime.arrays import quantiles

_WEAK = 0.12  # A correlation.
_UNEVEN = 1.5  # The least ratio of the levels at two places that is worth a word.
_WORDS = {
    "gaussian": "white noise",
    "poisson-gaussian": "photon noise",
    "rician": "Rician noise, as in magnitude images,",
    "correlated": "correlated noise",
    "mixed": "noise that differs in kind between channels,",
}


class FaintNoiseWarning(UserWarning):
    """The estimated noise is so weak that the result is almost the same as the input."""


def _numbers(values: Array) -> str:
    """Write one value per channel; of many channels, their range."""
    texts = [f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}" for value in values]
    if len(set(texts)) == 1:
        return texts[0]
    if len(texts) > 4:
        return f"{texts[int(np.argmin(values))]} to {texts[int(np.argmax(values))]}"
    return f"{', '.join(texts[:-1])} and {texts[-1]}"


@dataclass(frozen=True)
class NoiseEstimate:
    """The noise of an image. It prints as one sentence.

    Attributes
    ----------
    kind : str
        "none", "gaussian" (white), "poisson-gaussian" (photons), "rician", "correlated", or
        "mixed" if channels differ.
    sigma : array
        Each channel's standard deviation, in the image's units; where it follows brightness, its
        root mean square. A mosaic has one for each of its four planes.
    gain : array or None
        For photon noise, each channel's rise in variance per unit of brightness.
    correlation : float or None
        For correlated noise, that between neighbouring pixels.
    arrangement : str
        "together", "apart" for unrelated channels, "grey" for equal ones, or "mosaic".
    faint : bool
        Whether the noise is so weak that denoising changes almost nothing.
    counts : float or None
        The mean photons per pixel, if that is under one.
    unevenness : float
        The ratio of the highest level to the lowest across the frame, at equal brightness.
    stripes : float
        The root mean square of the offsets of rows and columns, which ``sigma`` leaves out.
    """

    kind: str
    sigma: Array
    gain: Array | None = None
    correlation: float | None = None
    arrangement: str = "together"
    faint: bool = False
    counts: float | None = None
    unevenness: float = 1.0
    stripes: float = 0.0

    def __str__(self) -> str:
        if self.kind == "none":
            return "Found no noise in an image that looks flat or drawn, so nothing is removed."
        weak = self.kind == "correlated" and (self.correlation or 0) < _WEAK
        words = "uneven or slightly correlated noise" if weak else _WORDS[self.kind]
        text = f"Found {words} with a standard deviation of {_numbers(self.sigma)}"
        if self.gain is not None:
            text += f" and a gain of {_numbers(self.gain[np.isfinite(self.gain)])}"
        if self.counts is not None:
            text += f", at {self.counts:.2g} counts per pixel"
        if self.correlation is not None and not weak:
            text += f" and a correlation of {self.correlation:.0%} between neighbours"
        if self.unevenness > _UNEVEN:
            text += f", which varies by a factor of {self.unevenness:.2g} across the frame"
        if self.stripes > _WEAK * self.sigma.mean():
            text += f", beside stripes of {_numbers(np.array([self.stripes]))}"
        text += {
            "apart": ", in channels that are denoised apart",
            "grey": ", in a grey picture stored as colour",
            "mosaic": ", in the four planes of a colour mosaic",
        }.get(self.arrangement, "")
        if self.faint:
            text += ", which is so faint beside the image's detail that almost nothing is removed"
        return f"{text}."


def _mean_variance(noise: Noise, values: Array) -> float:
    """Return the mean square of one channel's noise, given a sample of its values."""
    if isinstance(noise, NoiseMap):
        brightness = values[::7] if len(values) else noise.knots
        variances = np.interp(brightness, noise.knots[0], noise.deviations[0] ** 2)
        return float(variances.mean() * noise.mean_square_share)
    if (levels := level_map(noise)) is not None:
        return float(np.mean(levels**2.0))
    if noise.kind != "poisson-gaussian" or not len(values):
        return noise.level**2
    return max(float(np.mean(noise.variance(values.mean(keepdims=True)))), 0)


def deviations(noise: Noise, samples: NoiseSamples) -> Array:
    """Return the root mean square of the noise in each channel."""
    return np.sqrt([_mean_variance(noise.channel(c), v) for c, v in enumerate(samples.values)])


def gains_of(noise: Noise, channels: int) -> list[float]:
    """Return each channel's rise in variance per unit of brightness; NaN except for photons."""
    if noise.kind != "poisson-gaussian":
        return [np.nan] * channels
    return [
        fit_variance_line(*own.knots, *own.deviations**2)[0] * own.mean_square_share
        if isinstance(own, NoiseMap)
        else float(np.ravel(own.line()[0])[0])
        for own in map(noise.channel, range(channels))
    ]


def mean_counts(noise: Noise, samples: NoiseSamples) -> list[float]:
    """List the photons per pixel in each channel, if they are few."""
    if not isinstance(noise, FewCounts):
        return []
    return [noise.channel(c).counts(v).mean() for c, v in enumerate(samples.values) if len(v)]


def correlation_of(noise: Noise) -> float:
    """Return the correlation between the noise of neighbouring pixels."""
    return 0.0 if noise.traits is None else neighbour_correlation(noise.traits)


def unevenness_of(noise: Noise) -> float:
    """Return the ratio of the highest level to the lowest across the frame."""
    if not isinstance(noise, NoiseMap) or noise.field is None:
        return 1.0
    return float(np.exp(np.ptp(quantiles(noise.field, [0.03, 0.97]))))
