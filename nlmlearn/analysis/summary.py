"""Describing what was found in an image: as data for model files, in words, and in warnings."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.analysis.grouping import finest_level
from nlmlearn.noise.counts import FewCounts
from nlmlearn.noise.description import (
    FaintNoiseWarning,
    NoiseEstimate,
    correlation_of,
    deviations,
    gains_of,
    mean_counts,
    unevenness_of,
)
from nlmlearn.noise.models import Gaussian, GaussianMap, Noise, PoissonGaussian
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.noise.samples import ENOUGH_PIXELS, NoiseSamples
from nlmlearn.noise.validity import share_of_specks
from nlmlearn.runtime.arrays import quantiles
from nlmlearn.runtime.caller import warn
from nlmlearn.stages.channel_groups import Apart, Repeated, WithAlpha
from nlmlearn.stages.image_noise import ImageNoise, Whole
from nlmlearn.stages.mosaic import Mosaic
from nlmlearn.stages.stripes.stage import striped_parts

#: The classes by their names in a record.
KINDS: dict[str, type] = {
    "few counts": FewCounts,
    "gaussian": Gaussian,
    "map": GaussianMap,
    "noise map": NoiseMap,
    "sensor": PoissonGaussian,
    "apart": Apart,
    "mosaic": Mosaic,
    "repeated": Repeated,
    "with alpha": WithAlpha,
}
_FAINT = 1 / 250  # Of the image's contrast: about one grey level of an 8-bit picture.
_LITTLE = 0.25  # Of the variance of the finest detail in a typical block.
_MANY_SPECKS = 0.002  # Of the pixels. At 20 noise levels they hold as much error as the noise.


def needs_record(noise: ImageNoise) -> bool:
    """Return whether noise is more than a level, a map of levels, or a sensor's line."""
    record = to_record(noise)
    return record["kind"] not in ("gaussian", "map", "sensor") or record.get("ratios") is not None


def to_record(value: Any) -> Any:
    """Turn noise into dictionaries, tuples, arrays and numbers. Stripes are each image's own."""
    if isinstance(value, tuple):
        return tuple(map(to_record, value))
    if isinstance(value, Whole):
        return to_record(value.noise)
    if not is_dataclass(value):
        return value
    # A class of an earlier format has its own name, in lower case.
    names = (name for name, kind in KINDS.items() if kind in type(value).__mro__)
    own = {field.name: to_record(getattr(value, field.name)) for field in fields(value)}
    return {"kind": next(names, None) or type(value).__name__.lower()} | own


def from_record(value: Any, kinds: Mapping[str, type] = KINDS) -> Any:
    """Undo :func:`to_record`."""
    if isinstance(value, tuple):
        return tuple(from_record(item, kinds) for item in value)
    if not isinstance(value, dict):
        return value
    own = {name: from_record(item, kinds) for name, item in value.items() if name != "kind"}
    found = kinds[value["kind"]](**own)
    return Whole(found) if Noise in type(found).__mro__ else found


def channel_levels(noise: ImageNoise, samples: NoiseSamples) -> Array:
    """Return each channel's standard deviation."""
    return np.concatenate([deviations(part.noise, own) for part, own in noise.sampled(samples)])


def summarise(noise: ImageNoise, samples: NoiseSamples) -> NoiseEstimate:
    """Describe the noise that was found in some images."""
    parts, leaves = [(part.noise, own) for part, own in noise.sampled(samples)], noise.leaves()
    each = [deviations(*pair) for pair in parts]
    levels = np.concatenate(each)
    names = {part.kind for (part, _), own in zip(parts, each, strict=True) if own.any()}
    values = [channel for _, own in parts for channel in own.values]
    contrasts = [np.ptp(quantiles(v[::7], [0.05, 0.95])) if len(v) else 0 for v in values]
    gains = np.concatenate([gains_of(part, own.channels) for part, own in parts])
    correlations = [correlation_of(part) for part in leaves if part.kind == "correlated"]
    stripes = max((p.stripes.level for p in striped_parts(noise, samples) if p.stripes), default=0)
    totals, counts = np.hypot(levels, stripes), [n for pair in parts for n in mean_counts(*pair)]
    return NoiseEstimate(
        kind="none" if not names else names.pop() if len(names) == 1 else "mixed",
        sigma=levels,
        gain=gains if np.isfinite(gains).any() else None,
        correlation=float(np.mean(correlations)) if correlations else None,
        arrangement=noise.arrangement,
        faint=bool((totals <= _FAINT * np.array(contrasts)).all())
        and bool(np.mean(totals**2) <= _LITTLE * _finest_detail(samples)),
        counts=float(np.mean(counts)) if counts else None,
        unevenness=max(map(unevenness_of, leaves)),
        stripes=float(stripes),
    )


def _finest_detail(samples: NoiseSamples) -> float:
    """Return the white-noise variance that matches a typical block's finest detail, or 0."""
    blocks = samples.preview_blocks
    for axis in 2, 3:
        if blocks.shape[axis] > 1:
            blocks = np.diff(blocks, axis=axis) / np.sqrt(2)
    squares = np.mean(blocks**2, axis=(1, 2, 3))
    return float(np.median(squares[squares > 0])) if (squares > 0).any() else 0.0


def warn_if_faint(noise: ImageNoise, samples: NoiseSamples) -> bool:
    """Warn if almost nothing will be removed from an image that is not simply constant."""
    estimate, blocks = summarise(noise, samples), samples.preview_blocks
    if not (estimate.faint and np.fmax.reduce(blocks, None) > np.fmin.reduce(blocks, None)):
        return False
    message = f"{estimate} If you see noise, give its level as sigma."
    warn(message, FaintNoiseWarning)
    return True


def warn_of_specks(noise: ImageNoise, image: Array, result: Array) -> bool:
    """Warn if a result still has many isolated extreme pixels, which filling would remove."""
    parts = noise.leaves()
    if image[0].size < ENOUGH_PIXELS or min(image.shape[2:]) < 3 or not all(p.level for p in parts):
        return False
    gain, intercept = np.max([[np.max(term) for term in part.line()] for part in parts], axis=0)
    intercept = max(intercept, finest_level(image) ** 2)  # Or texture would count.
    share = share_of_specks(NoiseSamples([result]).preview_blocks.swapaxes(0, 1), gain, intercept)
    if share > _MANY_SPECKS:
        warn(
            f"About {share:.1%} of the pixels are isolated specks, which are kept since they may "
            "be stars or molecules. To remove them, pass hot_pixels='fill' (--hot-pixels fill)."
        )
    return share > _MANY_SPECKS
