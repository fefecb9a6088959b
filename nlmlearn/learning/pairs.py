"""Making references fit their noisy images, and naming the pairs that cannot be made to.

A reference that differs by more than noise would be learned as blur.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from nlmlearn._types import Array
from nlmlearn.learning.exposure import FEWEST_PIXELS, exposure, paired_blocks
from nlmlearn.noise.measurement import reference_share
from nlmlearn.noise.sampling import spread_over, without_fill_values
from nlmlearn.noise.validity import as_data, as_floats
from nlmlearn.pipeline.inpainting import interpolated

_SMALLEST_SIDE, _WINDOW = 32, 384
_LEAST_SHIFT, _SURE, _BETTER = 0.6, 7.0, 2.5  # In pixels; and in standard deviations of chance.
_SWAPPED = "its reference is far noisier than its noisy image, so the two seem to be swapped"
_DIFFERENT = "its two images show different scenes"
_WARPED = "its two images are turned or stretched against each other"


class PairWarning(UserWarning):
    """A training pair was corrected or left out."""


class Matched(NamedTuple):
    """References that fit their noisy images, and which pairs can be used."""

    targets: list[Array]
    usable: Array


def _seems_aligned(values: Array, truth: Array) -> bool:
    """Say cheaply whether the coarse detail of a reference's blocks stands in the noisy ones."""
    if len(values) < 4:
        return True
    seen, expected = (
        b[:, 0, :-1, :-1] + b[:, 0, 1:, :-1] + b[:, 0, :-1, 1:] + b[:, 0, 1:, 1:]
        for b in (values, truth)
    )
    error = (seen - expected)[:, 1:-1, 1:-1]
    for slope in (
        expected[:, 2:, 1:-1] - expected[:, :-2, 1:-1],
        expected[:, 1:-1, 2:] - expected[:, 1:-1, :-2],
    ):
        if 2 * abs(np.sum(error * slope)) > 0.3 * np.sum(slope**2):
            return False
    detail = expected - expected.mean(axis=(1, 2), keepdims=True)
    return bool(np.sum(seen * detail) >= 0.85 * np.sum(detail**2))


def _view(image: Array) -> Array:
    """Return the middle of the middle slice, with its channels averaged and its holes patched."""
    y, x = (max(0, (n - _WINDOW) // 2) for n in image.shape[2:])
    part = image[:, [image.shape[1] // 2], y : y + _WINDOW, x : x + _WINDOW]
    data = without_fill_values(as_data(part, float))
    return np.asarray(interpolated(data, np.isnan(data))[:, 0].mean(axis=0))


def _offset(first: Array, second: Array) -> tuple[Array, float]:
    """Return how far to move the second picture onto the first, and how sure that is."""
    taper = np.sqrt(np.outer(*(np.hanning(n + 2)[1:-1] for n in first.shape)))
    a, b = (fft.rfft2((p - ndimage.gaussian_filter(p, 4)) * taper) for p in (first, second))
    cross = a * b.conj()
    squares = fft.fftfreq(len(first))[:, None] ** 2 + fft.rfftfreq(first.shape[1]) ** 2
    cross *= np.exp(-12 * squares) / (np.abs(cross) ** 0.6 + 1e-300)
    surface = fft.irfft2(cross, first.shape)
    peak = np.array(np.unravel_index(surface.argmax(), surface.shape))
    shift = (peak + np.array(first.shape) // 2) % first.shape - np.array(first.shape) // 2.0
    for axis, step in enumerate(np.eye(2, dtype=int)):
        before, at, after = (surface[tuple((peak + k * step) % first.shape)] for k in (-1, 0, 1))
        shift[axis] += (after - before) / (2 * (2 * at - before - after) or 1)
    chance = surface.std() or 1
    # Unless another place is clearly better, no shift is the likeliest.
    if surface[0, 0] > surface.max() - _BETTER * chance:
        shift[:] = 0
    return shift, float(surface.max() / chance)


def _has_structure(first: Array, second: Array) -> bool:
    """Say whether two pictures differ by far more than the noise of either."""
    coarse = [ndimage.gaussian_filter(p, 1.5) for p in (first, second)]
    fine = [np.var(np.diff(p)) / 2 for p in (first, second)]
    scaled = [(c - c.mean()) / (c.std() or 1) for c in coarse]
    visible = all(c.var() > 0.5 * f for c, f in zip(coarse, fine, strict=True))
    detail = [c - ndimage.gaussian_filter(c, 6) for c in scaled]
    alike = np.sum(detail[0] * detail[1]) / (
        np.sqrt(np.sum(detail[0] ** 2) * np.sum(detail[1] ** 2)) or 1
    )
    return bool(
        (visible or min(c.var() / (f or 1) for c, f in zip(coarse, fine, strict=True)) > 0.15)
        and alike < 0.4
    )


def _registered(noisy: Array, reference: Array) -> tuple[Array, Array] | str:
    """Return the reference moved onto the noisy image, and by how much; or why it cannot be."""
    first, second = _view(noisy), _view(reference)
    shift, sure = _offset(first, second)
    if min(first.shape) >= 3 * _SMALLEST_SIDE:
        halves = [(slice(None, n // 2), slice(n // 2, None)) for n in first.shape]
        quarters = [_offset(first[y, x], second[y, x]) for y in halves[0] for x in halves[1]]
        found = np.array([offset for offset, certainty in quarters if certainty > _SURE])
        if len(found) > 2 and np.ptp(found, axis=0).max() > 1.2:
            return _WARPED
    if sure < _SURE:
        return _DIFFERENT if _has_structure(first, second) else (reference, 0 * shift)
    if np.abs(shift).max() < _LEAST_SHIFT:
        return reference, 0 * shift
    shift = np.where(np.abs(shift - np.rint(shift)) < 0.15, np.rint(shift), shift)
    data = as_floats(reference)
    holes, order = np.isnan(data), 3 * bool((shift % 1).any())
    moved = interpolated(data, holes)
    for index in np.ndindex(data.shape[:2]):
        moved[index] = ndimage.shift(moved[index], shift, order=order, mode="nearest")
    moved[ndimage.shift(holes.astype(np.float32), (0, 0, *shift), order=1, cval=1) > 0.01] = np.nan
    return moved, shift


def _is_swapped(values: Array, truth: Array) -> bool:
    if len(values) < 50 or reference_share(values, truth) < 0.93:
        return False
    # Blur also leaves the fine detail to the reference, but noise is in its flattest blocks too.
    seen, expected, error = (b.var(axis=(1, 2, 3)) for b in (values, truth, values - truth))
    flat = seen <= np.quantile(seen, 0.15)
    return bool(
        expected[flat].mean() > 3 * seen[flat].mean() and error[flat].mean() > 0.1 * error.mean()
    )


def _exposed(reference: Array, lines: Array) -> Array:
    if (lines == (1, 0)).all():
        return reference
    data = as_floats(reference)
    factor, shift = lines.T.reshape(2, -1, 1, 1, 1)
    return np.asarray(without_fill_values(data) * factor + shift, data.dtype)


def _lines(noisy: Sequence[Array], references: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return each channel's exposure, and blocks of all channels with that applied."""
    pairs = [
        paired_blocks(*([image[c : c + 1] for image in side] for side in (noisy, references)))
        for c in range(len(noisy[0]))
    ]
    lines = np.array([exposure(*pair) for pair in pairs])
    truth = [
        factor * blocks + shift for (_, blocks), (factor, shift) in zip(pairs, lines, strict=True)
    ]
    return lines, np.concatenate([values for values, _ in pairs]), np.concatenate(truth)


def _match(noisy: Array, reference: Array, shared: Array | None) -> tuple[Array, Array] | str:
    shift = np.zeros(2)
    if shared is not None and min(noisy.shape[2:]) < _SMALLEST_SIDE:
        return _exposed(reference, shared), shift
    lines, values, truth = _lines([noisy], [reference])
    if min(noisy.shape[2:]) >= _SMALLEST_SIDE and not _seems_aligned(values, truth):
        moved = _registered(noisy, reference)
        if isinstance(moved, str):
            return moved
        reference, shift = moved
        if shift.any():
            lines, values, truth = _lines([noisy], [reference])
    if _is_swapped(values, truth):
        return _SWAPPED
    return _exposed(reference, lines if shared is None else shared), shift


def match_pairs(
    noisy: Sequence[Array], references: Sequence[Array], names: Sequence[str] | None = None
) -> Matched:
    """Bring references to their noisy images' exposure and place; leave out hopeless pairs.

    Only a reference that needs a correction is copied. Small images share one exposure.
    """
    small = [i for i, image in enumerate(noisy) if image[0].size < FEWEST_PIXELS]
    shared = None
    if small:
        some = [[side[i] for i in spread_over(small)] for side in (noisy, references)]
        shared = _lines(*some)[0]
        if (
            sum(image[0].size for image in some[0]) < FEWEST_PIXELS
            or (np.abs(np.log(shared[:, 0])) < 0.1).all()
        ):
            shared = np.tile([1.0, 0.0], (len(shared), 1))
    targets, faults, shifts = list(references), {}, {}
    for index, (image, reference) in enumerate(zip(noisy, references, strict=True)):
        found = _match(image, reference, shared if image[0].size < FEWEST_PIXELS else None)
        if isinstance(found, str):
            faults[index] = found
        else:
            targets[index], shift = found
            if shift.any():
                shifts[index] = "its reference was shifted by ({:.1f}, {:.1f}) pixels".format(
                    *-shift + 0
                )
    _tell(faults, shifts, names or [f"Pair {index}" for index in range(len(noisy))])
    return Matched(targets, np.array([index not in faults for index in range(len(noisy))]))


def _tell(faults: dict[int, str], shifts: dict[int, str], names: Sequence[str]) -> None:
    def listed(causes: dict[int, str]) -> str:
        lines = [f"{names[index]}: {cause}." for index, cause in list(causes.items())[:5]]
        return " ".join(lines) + f" So do {len(causes) - 5} more." * (len(causes) > 5)

    remedy = "Pass the noisy images first, and references of the same views in the same order."
    if len(faults) == len(names):
        raise ValueError(f"No pair can be learned from. {listed(faults)} {remedy}")
    if faults:
        message = f"{len(faults)} of {len(names)} pairs are left out. {listed(faults)} {remedy}"
        warnings.warn(message, PairWarning, stacklevel=5)
    if shifts:
        message = f"{len(shifts)} misaligned reference(s) were moved back. {listed(shifts)}"
        warnings.warn(message, PairWarning, stacklevel=5)
