"""The public description of an image's noise, and the warning that it is faint."""

from dataclasses import dataclass

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.arrangement import Apart, Mosaic, Repeated, WithAlpha, mosaic_planes
from nlmlearn.noise.counts import FewCounts
from nlmlearn.noise.grouping import finest_level
from nlmlearn.noise.models import Noise
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.noise.samples import ENOUGH_PIXELS, NoiseSamples
from nlmlearn.noise.validity import HOT_IF_FILLED, ISOLATED, hot_pixels
from nlmlearn.noise.white_and_sensor import fit_variance_line
from nlmlearn.runtime.caller import warn
from nlmlearn.runtime.quantiles import quantiles

_FAINT = 1 / 250  # Of the image's contrast: about one grey level of an 8-bit picture.
_LITTLE = 0.25  # Of the variance of the finest detail in a typical block.
_WEAK = 0.12  # A correlation.
_UNEVEN = 1.5  # The least ratio of the levels at two places that is worth a word.
_MANY_SPECKS = 0.002  # Of the pixels. At 20 noise levels they hold as much error as the noise.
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


def _channels(noise: Noise, samples: NoiseSamples) -> list[tuple[Noise, int, Array]]:
    """List each channel's noise, its index in that noise, and a sample of its values."""
    if isinstance(noise := noise.typical, Mosaic):
        return _channels(noise.parts[0], samples.mapped(mosaic_planes))
    count = samples.channels
    values = [channel[~np.isnan(channel)] for channel in samples.preview_blocks.swapaxes(0, 1)]
    if isinstance(noise, WithAlpha):
        colours = _channels(noise.parts[0], samples.mapped(lambda image: image[:-1]))
        return [*colours, (noise.parts[1], 0, values[-1])]
    if isinstance(noise, Apart | Repeated):
        return [(noise.parts[c % len(noise.parts)].typical, 0, values[c]) for c in range(count)]
    return [(noise, c, values[c]) for c in range(count)]


def channel_levels(noise: Noise, samples: NoiseSamples) -> Array:
    """Return each channel's standard deviation."""
    return np.array([part.deviation(i, values) for part, i, values in _channels(noise, samples)])


def _gain(noise: Noise, index: int) -> float:
    if noise.kind != "poisson-gaussian":
        return np.nan
    own = noise.channel(index)
    if isinstance(own, NoiseMap):
        return fit_variance_line(*own.knots, *own.deviations**2)[0] * own.mean_square_share
    return float(np.ravel(own.line()[0])[0])


def _finest_detail(samples: NoiseSamples) -> float:
    """Return the white-noise variance that matches a typical block's finest detail, or 0."""
    blocks = samples.preview_blocks
    for axis in 2, 3:
        if blocks.shape[axis] > 1:
            blocks = np.diff(blocks, axis=axis) / np.sqrt(2)
    squares = np.mean(blocks**2, axis=(1, 2, 3))
    return float(np.median(squares[squares > 0])) if (squares > 0).any() else 0.0


def summarise(noise: Noise, samples: NoiseSamples) -> NoiseEstimate:
    """Describe the noise that was found in some images."""
    channels = _channels(noise, samples)
    levels = np.array([part.deviation(index, values) for part, index, values in channels])
    names = {part.kind for (part, *_), level in zip(channels, levels, strict=True) if level}
    contrasts = [np.ptp(quantiles(v[::7], [0.05, 0.95])) if len(v) else 0 for *_, v in channels]
    gains = np.array([_gain(part, index) for part, index, _ in channels])
    maps = [part for part in noise.leaves() if isinstance(part, NoiseMap)]
    correlations = [part.correlation for part in noise.leaves() if part.kind == "correlated"]
    stripes = max((part.stripes.level for part in maps if part.stripes), default=0.0)
    fields = [np.ptp(quantiles(m.field, [0.03, 0.97])) for m in maps if m.field is not None]
    totals = np.hypot(levels, stripes)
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
        correlation=float(np.mean(correlations)) if correlations else None,
        arrangement=arrangements.get(type(noise), "together"),
        faint=bool((totals <= _FAINT * np.array(contrasts)).all())
        and bool(np.mean(totals**2) <= _LITTLE * _finest_detail(samples)),
        counts=float(np.mean(counts)) if counts else None,
        unevenness=float(np.exp(max(fields, default=0))),
        stripes=stripes,
    )


def warn_if_faint(noise: Noise, samples: NoiseSamples) -> bool:
    """Warn if almost nothing will be removed from an image that is not simply constant."""
    estimate, blocks = summarise(noise, samples), samples.preview_blocks
    if not (estimate.faint and np.fmax.reduce(blocks, None) > np.fmin.reduce(blocks, None)):
        return False
    message = f"{estimate} If you see noise, give its level as sigma."
    warn(message, FaintNoiseWarning)
    return True


def warn_of_specks(noise: Noise, image: Array, result: Array) -> bool:
    """Warn if a result still has many isolated extreme pixels, which filling would remove."""
    parts = noise.leaves()
    if image[0].size < ENOUGH_PIXELS or min(image.shape[2:]) < 3 or not all(p.level for p in parts):
        return False
    gain, intercept = np.max([[np.max(term) for term in part.line()] for part in parts], axis=0)
    intercept = max(intercept, finest_level(image) ** 2)  # Or texture would count.
    blocks = NoiseSamples([result]).preview_blocks.swapaxes(0, 1)
    each = np.ones(len(blocks))
    marks = hot_pixels(blocks, gain * each, intercept * each, HOT_IF_FILLED)
    share = 0.0 if marks is None else float(np.mean(marks[..., 1:-1, 1:-1] == ISOLATED))
    if share > _MANY_SPECKS:
        warn(
            f"About {share:.1%} of the pixels are isolated specks, which are kept since they may "
            "be stars or molecules. To remove them, pass hot_pixels='fill' (--hot-pixels fill)."
        )
    return share > _MANY_SPECKS
