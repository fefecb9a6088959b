"""What was found about an image's noise, for people and for programs."""

import warnings
from dataclasses import dataclass

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.arrangement import Apart, Mosaic, Repeated, kinds, mosaic_planes
from nlmlearn.noise.counts import FewCounts
from nlmlearn.noise.models import Correlated, GaussianMap, Noise, PoissonGaussian, Rician
from nlmlearn.noise.quantiles import quantiles
from nlmlearn.noise.survey import Source

_FAINT = 1 / 250  # Of the image's contrast: about one grey level of an 8-bit picture.
_WEAK = 0.12
_WORDS = {
    "gaussian": "white noise",
    "poisson-gaussian": "photon noise",
    "rician": "Rician noise, as in magnitude images,",
    "correlated": "correlated noise",
    "mixed": "noise that differs in kind between channels,",
}


class FaintNoiseWarning(UserWarning):
    """So little noise was found that the result is almost the input."""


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
    """

    kind: str
    sigma: Array
    gain: Array | None = None
    correlation: float | None = None
    arrangement: str = "together"
    faint: bool = False
    counts: float | None = None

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
        text += {
            "apart": ", in channels that are denoised apart",
            "grey": ", in a grey picture stored as colour",
            "mosaic": ", in the four planes of a colour mosaic",
        }.get(self.arrangement, "")
        if self.faint:
            text += ", which is so faint beside the image's contrast that almost nothing is removed"
        return f"{text}."


def _channels(noise: Noise, source: Source) -> list[tuple[Noise, int, Array]]:
    """List each channel's noise, its index in that noise, and a sample of its values."""
    if isinstance(noise, Mosaic):
        return _channels(noise.parts[0], source.mapped(mosaic_planes))
    count = source.channels
    values = [channel[~np.isnan(channel)] for channel in source.glance.swapaxes(0, 1)]
    if isinstance(noise, Apart | Repeated):
        return [(noise.parts[c % len(noise.parts)], 0, values[c]) for c in range(count)]
    return [(noise, c, values[c]) for c in range(count)]


def _level(noise: Noise, index: int, values: Array) -> float:
    if isinstance(noise, Correlated):
        shape = noise.spectrum.shape
        return noise.level * float(np.exp(shape[index - 3]) if len(shape) > 7 else 1)
    own = noise.channel(index)
    if isinstance(own, PoissonGaussian) and len(values):
        return float(np.sqrt(max(float(np.mean(own.variance(values.mean(keepdims=True)))), 0)))
    return (
        own.level if not isinstance(own, GaussianMap) else float(np.sqrt(np.mean(own.sigma**2.0)))
    )


def channel_levels(noise: Noise, source: Source) -> Array:
    """Return each channel's standard deviation."""
    return np.array([_level(*channel) for channel in _channels(noise, source)])


def _kind(noise: Noise) -> str:
    names = {PoissonGaussian: "poisson-gaussian", Rician: "rician", Correlated: "correlated"}
    return next((name for kind, name in names.items() if isinstance(noise, kind)), "gaussian")


def summarise(noise: Noise, source: Source) -> NoiseEstimate:
    """Describe the noise that was found in some images."""
    channels = _channels(noise, source)
    levels = np.array([_level(*channel) for channel in channels])
    names = {_kind(part) for (part, *_), level in zip(channels, levels, strict=True) if level}
    contrasts = [np.ptp(quantiles(v[::7], [0.05, 0.95])) if len(v) else 0 for *_, v in channels]
    gains = np.array(
        [
            part.gain[index % len(part.gain)] if isinstance(part, PoissonGaussian) else np.nan
            for part, index, _ in channels
        ]
    )
    spectra = [part.spectrum for part in kinds(noise) if isinstance(part, Correlated)]
    counts = [
        float(part.channel(index).counts(values).mean())
        for part, index, values in channels
        if isinstance(part, FewCounts) and len(values)
    ]
    arrangements: dict[type, str] = {Apart: "apart", Repeated: "grey", Mosaic: "mosaic"}
    return NoiseEstimate(
        kind="none" if not names else names.pop() if len(names) == 1 else "mixed",
        sigma=levels,
        gain=gains if np.isfinite(gains).any() else None,
        correlation=float(np.mean([s.correlation for s in spectra])) if spectra else None,
        arrangement=arrangements.get(type(noise), "together"),
        faint=bool((levels <= _FAINT * np.array(contrasts)).all()),
        counts=float(np.mean(counts)) if counts else None,
    )


def warn_if_faint(noise: Noise, source: Source) -> bool:
    """Warn if almost nothing will be removed from an image that is not simply constant."""
    estimate, blocks = summarise(noise, source), source.glance
    if not (estimate.faint and np.fmax.reduce(blocks, None) > np.fmin.reduce(blocks, None)):
        return False
    message = f"{estimate} If you see noise, give its level as sigma."
    warnings.warn(message, FaintNoiseWarning, stacklevel=6)
    return True
