"""Checking that references fit their noisy images.

A shift or an exposure is corrected only if that leaves nothing but noise between the two images,
and a pair is left out only if nothing can be learned from it. The test has three steps.

1. :mod:`.alignment` estimates the shift from the peak of the cross-correlation, and the exposure
   as a straight line that the reference's own noise does not flatten. Each must be significant.
2. :mod:`.comparison` splits the remaining difference into noise and structure. Structure is
   correlated over four to eight pixels, or is fine detail that the images do not share.
3. The correction is accepted if the structure is at most ``MOST_STRUCTURE`` of the remaining
   difference, and of the difference that the correction removed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.learning.content import excerpt
from nlmlearn.learning.pairs.alignment import (
    Corrected,
    Correction,
    exposed,
    find_exposure,
    find_shift,
    shifted,
)
from nlmlearn.learning.pairs.comparison import noise_shares, own_structure, structure_between
from nlmlearn.learning.windows import read
from nlmlearn.noise.sampling import without_fill_values
from nlmlearn.runtime.arrays import as_data, spread_over
from nlmlearn.runtime.caller import warn
from nlmlearn.runtime.threads import thread_map

#: Of the squared difference between two images. With more structure it is not just noise.
MOST_STRUCTURE = 0.2
_EXCERPT = 384**2  # Pixels of a pair that are compared, which takes about 15 MB.
_AT_ONCE = 4  # Pairs.
_FEWEST_PIXELS = 2048  # Smaller images are judged together.
_SHARED_DETAIL = 7.0  # Standard errors that the highest of all shifts' correlations can reach.
_SWAPPED = (
    0.05  # The noisy image's share of the two images' noise, below which it is the clean one.
)
_USUAL_ERROR = 0.1  # Of the noise variance: about what a good denoiser leaves.
_MOST_NAMED = 5  # Pairs that one warning lists.

_IS_SWAPPED = "its reference is far noisier than its noisy image, so the two seem to be swapped"
_IS_OTHER_SCENE = "its two images show different scenes"
_IS_COPY = "its reference is its noisy image itself"
_UNCORRECTED = Correction()


class PairWarning(UserWarning):
    """A training pair was corrected or left out, or has nothing to teach."""


@dataclass(frozen=True, slots=True)
class PairDiagnosis:
    """What the comparison of a pair showed.

    Attributes
    ----------
    fault : why the pair is left out, if it is
    structured : whether more than noise is left between its images, however they are aligned
    difference : the mean squared difference that is left between its images
    copy : whether the reference is the noisy image, as in all other pairs of its set
    conversion : what was done to the reference beyond its ``correction``, in words
    weight : a factor on the pair's weight in training
    """

    correction: Correction = _UNCORRECTED
    fault: str | None = None
    structured: bool = False
    difference: float = 0.0
    copy: bool = False
    conversion: str | None = None
    weight: float = 1.0

    def applied(self, reference: Any) -> Any:
        """Return the corrected reference, which is computed lazily when it is read."""
        changed = any(part is not None for part in self.correction)
        return Corrected(reference, self.correction) if changed else reference

    def change(self, spatial_ndim: int) -> str:
        """Describe what was done to the pair; nothing, if it is as given."""

        def listed(values: Array, form: str) -> str:
            return ", ".join(format(value + 0.0, form) for value in values)

        if self.weight < 1:
            return f"its images differ by more than noise, so its weight is {self.weight:.2g}"
        shift, gain, offset, _ = self.correction
        words = [self.conversion] if self.conversion else []
        if shift is not None:
            words.append(f"moved by ({listed(shift[-spatial_ndim:], '.1f')}) pixels")
        if gain is not None and offset is not None:
            words.append(
                f"multiplied by {listed(gain, '.3g')} and offset by {listed(offset, '.3g')}"
            )
        return f"its reference was {' and '.join(words)}" if words else ""

    def record(self, spatial_ndim: int) -> dict[str, Any]:
        """Return the pair's entry in ``pairs_``, which is empty if it is learned as given."""
        shift, gain, offset, _ = self.correction
        numbers = {
            "shift": shift if shift is None else shift[-spatial_ndim:],
            "gain": gain,
            "offset": offset,
        }
        words = {"left_out": self.fault, "change": self.change(spatial_ndim)}
        return {name: text for name, text in words.items() if text} | {
            name: tuple(values.tolist()) for name, values in numbers.items() if values is not None
        }


def comparable(image: Array) -> Array:
    """Copy an image as float64, with NaN for missing pixels and fill values."""
    return without_fill_values(as_data(image, float))


def _squares(noisy: Array, reference: Array) -> Array:
    """Return each channel's mean squared difference."""
    squares = (noisy - reference) ** 2
    holes = np.isnan(squares)
    squares[holes] = 0
    known = np.maximum([part.size - np.count_nonzero(part) for part in holes], 1)
    return np.asarray(squares.sum(axis=(1, 2, 3)) / known)


def leaves_only_noise(noisy: Array, reference: Array, before: Array | None = None) -> bool:
    """Test whether two images differ by little more than noise, in each channel.

    If the reference was corrected from ``before``, the remaining structure must also be small in
    comparison with what the correction removed.
    """
    structure = np.array(list(map(structure_between, noisy, reference)))
    left = _squares(noisy, reference)
    if (structure > MOST_STRUCTURE * left).any():
        return False
    return before is None or structure.sum() <= MOST_STRUCTURE * np.sum(
        _squares(noisy, before) - left
    )


def _candidates(
    noisy: Array, reference: Array, shift: Array | None
) -> Iterator[tuple[Correction, Array, Array | None]]:
    """Yield the corrections from the fullest to none, each with its result and the next one's."""
    exposure = find_exposure(noisy, reference)
    in_place = exposed(reference, exposure)
    if shift is not None:
        moved = shifted(reference, shift)
        both = find_exposure(noisy, moved)._replace(shift=shift)
        yield both, exposed(moved, both), in_place
    if exposure.gain is not None:
        yield exposure, in_place, reference
    yield _UNCORRECTED, reference, None


def compare(noisy: Array, reference: Array, *, may_drift: bool = True) -> PairDiagnosis:
    """Compare two :func:`comparable` images."""
    if np.isnan(noisy + reference).all(axis=(1, 2, 3)).any():
        return PairDiagnosis()
    if np.array_equal(noisy, reference, equal_nan=True):
        return PairDiagnosis(fault=_IS_COPY if may_drift and np.nanvar(noisy) else None)
    shift, shared_detail = find_shift(noisy, reference) if may_drift else (None, np.inf)
    for correction, aligned, before in _candidates(noisy, reference, shift):
        if leaves_only_noise(noisy, aligned, before):
            own = np.mean(list(map(noise_shares, noisy, aligned)), axis=0)[0]
            if own < _SWAPPED:
                return PairDiagnosis(fault=_IS_SWAPPED)
            difference = float(_squares(noisy, aligned).mean())
            return PairDiagnosis(correction, difference=difference)
    shows = min(max(map(own_structure, image)) for image in (noisy, reference))
    if shared_detail < _SHARED_DETAIL and shows > MOST_STRUCTURE / 2:
        return PairDiagnosis(fault=_IS_OTHER_SCENE)
    return PairDiagnosis(structured=True, difference=float(_squares(noisy, reference).mean()))


def _together(images: Sequence[Array]) -> Array:
    """Stack small images as the slices of one, cut to the sides that all have."""
    rows, columns = np.min([image.shape[2:] for image in images], axis=0)
    return np.concatenate([as_data(image[..., :rows, :columns], float) for image in images], axis=1)


def _weighed(finding: PairDiagnosis, usual: float) -> PairDiagnosis:
    """Weight an outlying pair, which differs beyond noise, by the inverse of its expected error."""
    excess, error = max(finding.difference - usual, 0), _USUAL_ERROR * usual
    return replace(finding, weight=error / (error + excess))


def diagnosed(noisy: Any, reference: Any) -> PairDiagnosis | None:
    """Compare one pair on an excerpt; return None if it is too small to be judged alone."""
    if noisy[0].size < _FEWEST_PIXELS:
        return None
    window = excerpt(noisy, _EXCERPT)
    return compare(*(comparable(read(image, window)) for image in (noisy, reference)))


def review(
    noisy: Sequence[Any], references: Sequence[Any], threads: int = 1
) -> list[PairDiagnosis]:
    """Compare each pair, and then judge the set as a whole."""
    indices, threads = range(len(noisy)), min(threads, _AT_ONCE)
    each = thread_map(lambda i: diagnosed(noisy[i], references[i]), indices, threads)
    return concluded(each, noisy, references)


def concluded(
    each: Sequence[PairDiagnosis | None], noisy: Sequence[Any], references: Sequence[Any]
) -> list[PairDiagnosis]:
    """Settle the results of :func:`diagnosed` for a whole set. Only the small images are read.

    Those share one exposure, and are not searched for a shift.
    """
    found = {index: finding for index, finding in enumerate(each) if finding is not None}
    small = [index for index, finding in enumerate(each) if finding is None]
    if small:
        some = spread_over(small, _EXCERPT // _FEWEST_PIXELS)
        sides = (_together([read(side[i]) for i in some]) for side in (noisy, references))
        found |= dict.fromkeys(small, compare(*map(comparable, sides), may_drift=False))
    findings = [found[index] for index in range(len(noisy))]
    if all(finding.fault == _IS_COPY for finding in findings):
        return [PairDiagnosis(copy=True)] * len(findings)
    if 2 * sum(f.structured for f in findings) > len(findings):
        # Such a set shows a degradation. One of its pairs can pass or fail any test by chance.
        return [PairDiagnosis(structured=True)] * len(findings)
    plain = [f.difference for f in findings if f.difference and not f.structured]
    return [_weighed(f, float(np.median(plain))) if f.structured and plain else f for f in findings]


def _named(causes: Sequence[tuple[str, str]]) -> str:
    lines = [f"{name}: {cause}." for name, cause in causes[:_MOST_NAMED]]
    rest = causes[_MOST_NAMED:]
    return " ".join(lines) + f" There are {len(rest)} more." * bool(rest)


def tell(
    findings: Sequence[PairDiagnosis],
    names: Sequence[str],
    spatial_ndim: int,
    way_out: str = " pairs_ lists all, and align=False (--no-align) takes every pair as given.",
) -> None:
    """Warn of every change and every pair left out; raise an error if none is left.

    ``way_out`` is the sentence that tells the user how to turn the review off.
    """
    pairs = list(zip(names, findings, strict=True))
    faults = [(name, finding.fault) for name, finding in pairs if finding.fault]
    changes = [(name, text) for name, finding in pairs if (text := finding.change(spatial_ndim))]
    remedy = (
        f"Pass the noisy images first, and references of the same views in the same order.{way_out}"
    )
    if len(faults) == len(pairs):
        raise ValueError(f"No pair can be used. {_named(faults)} {remedy}")
    messages = []
    if faults:
        messages.append(
            f"{len(faults)} of {len(pairs)} pairs are left out. {_named(faults)} {remedy}"
        )
    if changes:
        moved = any(finding.correction.shift is not None for finding in findings)
        kind = "misaligned " * moved
        messages.append(f"{len(changes)} {kind}pair(s) were changed. {_named(changes)}{way_out}")
    if all(finding.copy for finding in findings):
        messages.append(
            "The references are the noisy images themselves, so the model will learn to keep their "
            "noise. Pass clean images or second shots, or set loss='self'."
        )
    for message in messages:
        warn(message, PairWarning)
