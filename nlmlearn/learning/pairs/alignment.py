"""Estimating the drift and the exposure between a noisy image and its reference.

Images are float64, with NaN where there is no data. An estimate is returned only if it explains
more of their difference than chance could.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from nlmlearn._types import Array, Shape, Window
from nlmlearn.learning.pairs.comparison import SIGNIFICANT, significance
from nlmlearn.learning.windows import Windowed, read
from nlmlearn.noise.sampling import without_fill_values
from nlmlearn.runtime.arrays import as_floats
from nlmlearn.runtime.separable import gaussian
from nlmlearn.stages.inpainting import interpolated

_NEGLIGIBLE = 0.02  # Of the squared difference, which is under 0.1 dB. Such a change is not made.
# Of the noise variance. Noise that is clipped, or bent by a tone curve, moves the mean by up to
# this much by itself. That is for the model to learn, and is no change of exposure.
_NOISE_BIAS = 1 / (2 * np.pi)
# Of the means' evidence. The medians of Gaussian noise give 0.8 of it for a true change.
_AS_CLEAR = 0.7
_WHOLE = 0.15  # Pixels. A shift this near a whole number is rounded, since interpolation blurs.
_REFINEMENTS = 3  # Rounds of fitting a parabola along each axis in turn.
_SPLINE_REACH = 6  # Pixels beyond which a cubic spline's weights are under 0.1%.
_SHORTEST_AXIS = 6  # Pixels. Along shorter axes no drift is looked for.
_WHITENING = 0.6  # Between plain cross-correlation at 0, and phase correlation at 1.


class Correction(NamedTuple):
    """The shift, gain and offset that register a reference to its noisy image.

    It is moved by ``shift`` along (z, y, x), and each channel becomes ``gain * value + offset``.
    Values of at least a channel's ``ceiling`` are saturated, and become missing.
    """

    shift: Array | None = None
    gain: Array | None = None
    offset: Array | None = None
    ceiling: Array | None = None


def _filled(image: Array) -> Array:
    holes = np.isnan(image)
    return interpolated(image, holes) if holes.any() else image


def shifted(image: Array, shift: Array) -> Array:
    """Move a (channels, z, y, x) image; what comes in from outside is missing."""
    holes, moved = np.isnan(image), _filled(image)
    for axis, step in enumerate(shift, 1):
        if fraction := step - round(step):
            moved = ndimage.spline_filter1d(moved, 3, axis, image.dtype, "mirror")
            distance = np.abs(np.arange(-2, 3) + fraction)
            taps = ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
            moved = ndimage.correlate1d(moved, taps, axis, mode="mirror")
        if step:
            moved, holes = (np.roll(a, round(step), axis) for a in (moved, holes))
            outside = slice(int(np.ceil(step))) if step > 0 else slice(int(np.floor(step)), None)
            holes[(slice(None),) * axis + (outside,)] = True
    return np.where(holes, np.nan, moved)


def exposed(image: Array, correction: Correction) -> Array:
    """Apply a correction's exposure to a (channels, z, y, x) image."""
    if correction.gain is None:
        return image
    gain, offset, ceiling = (np.asarray(a).reshape(-1, 1, 1, 1) for a in correction[1:])
    return np.where(image >= ceiling, np.nan, gain * image + offset).astype(image.dtype)


@dataclass(frozen=True)
class Corrected(Windowed):
    """A reference with a correction."""

    source: Any
    correction: Correction

    def _read(self, window: Window) -> Array:
        shift = np.zeros(3) if self.correction.shift is None else self.correction.shift
        rims = (np.ceil(np.abs(shift)) + _SPLINE_REACH * (shift % 1 > 0)).astype(int).tolist()
        padded = tuple(
            slice(max(part.start - rim, 0), min(part.stop + rim, n))
            for part, rim, n in zip(window, rims, self.shape[1:], strict=True)
        )
        kept = (
            slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, padded, strict=True)
        )
        data = without_fill_values(as_floats(read(self.source, padded)))
        return shifted(exposed(data, self.correction), shift)[:, *kept]


def _smooth(image: Array, width: float) -> Array:
    return gaussian(image, width, 3)


@lru_cache(maxsize=4)
def _taper_and_lowpass(shape: Shape) -> tuple[Array, Array]:
    taper = np.ones(shape, np.float32)
    squares: Any = 0
    for axis, n in enumerate(shape):
        along = [-1 if other == axis else 1 for other in range(3)]
        taper *= np.sqrt(np.hanning(n + 2)[1:-1]).reshape(along)
        if axis:
            squares = squares + (fft.rfftfreq if axis == 2 else fft.fftfreq)(n).reshape(along) ** 2
    return taper, np.exp(-12 * squares).astype(np.float32)


def _correlation_peak(first: Array, second: Array) -> tuple[Array, float]:
    """Return the integer shift that best aligns two images, and its significance."""
    shape, (taper, lowpass) = np.array(first.shape), _taper_and_lowpass(first.shape)
    units = (((a - a.min()) / (np.ptp(a) or 1)).astype(np.float32) for a in (first, second))
    a, b = (fft.rfftn((image - _smooth(image, 4)) * taper) for image in units)
    cross = a * b.conj()
    cross *= lowpass / (np.abs(cross) ** _WHITENING + 1e-30)
    surface = fft.irfftn(cross, first.shape)
    peak = np.array(np.unravel_index(surface.argmax(), surface.shape))
    shift = ((peak + shape // 2) % shape - shape // 2) * (shape >= _SHORTEST_AXIS)
    return shift.astype(float), float(surface.max() / (surface.std() or np.inf))


def _misfits(first: Array, second: Array, shifts: list[Array]) -> list[Array]:
    """Return the residuals of linear regressions of the first image on shifted second images."""
    moved = [shifted(second[None], shift)[0] for shift in shifts]
    outside, misfits = np.isnan(sum(moved) + first), []
    if outside.all():
        return [np.zeros_like(first)] * len(shifts)
    seen = np.where(outside, 0, first - first[~outside].mean())
    for image in moved:
        image = np.where(outside, 0, image - image[~outside].mean())
        misfits.append(seen - image * max(np.sum(seen * image) / (np.sum(image**2) or 1), 0))
    return misfits


def find_shift(noisy: Array, reference: Array) -> tuple[Array | None, float]:
    """Return a reference's drift, if it has any; and the significance of the detail they share."""
    first, second = (_filled(image).mean(axis=0) for image in (noisy, reference))
    shift, shared = _correlation_peak(first, second)
    if not shift.any():
        return None, shared
    first, second = _smooth(first, 1), _smooth(second, 1)
    before, after = _misfits(first, second, [0 * shift, shift])
    gain = before**2 - after**2
    if significance(gain, 2 * (before - after) * after) < SIGNIFICANT:
        return None, shared
    for axis in _REFINEMENTS * np.flatnonzero(np.array(first.shape) >= _SHORTEST_AXIS).tolist():
        around = [shift + step * np.eye(3)[axis] for step in (-0.5, 0, 0.5)]
        low, at, high = (np.sum(misfit**2) for misfit in _misfits(first, second, around))
        if low + high > 2 * at:
            shift[axis] += np.clip((low - high) / (low + high - 2 * at) / 4, -0.5, 0.5)
    shift = np.where(np.abs(shift - np.rint(shift)) < _WHOLE, np.rint(shift), shift)
    return shift if np.abs(shift).max() >= 0.5 else None, shared


def _surroundings(image: Array) -> Array:
    """Return the mean of the pixels two steps away, whose noise is not the pixel's own."""
    axes = [axis for axis in (1, 2) if image.shape[axis] > 2] or [2]
    filled, total = _filled(image[None])[0], np.zeros(image.shape)
    for axis in axes:
        lines, sums = filled.swapaxes(0, axis), total.swapaxes(0, axis)
        for source, target in (lines, sums), (lines[::-1], sums[::-1]):
            target[2:] += source[:-2]
            target[:2] += source[1::-1]  # The border is a mirror.
    return total * (0.5 / len(axes))


def _channel_exposure(noisy: Array, reference: Array) -> tuple[float, float, float]:
    """Return one channel's gain, offset and ceiling.

    The reference may be noisy too, which would flatten a least-squares line. So the gain is an
    instrumental-variable estimate, with each pixel's surroundings as the instrument.
    """
    known, ceiling = ~np.isnan(noisy + reference), np.inf
    if not known.any():
        return 1.0, 0.0, ceiling
    values = reference[known]
    at_top = reference == values.max()
    # Clipping piles pixels up at the ends of the range, where the line does not hold. They are told
    # by their surroundings, since a choice by their own values would be one by their noise.
    inner = known & (_surroundings(1.0 * (at_top | (reference == values.min()))) == 0)
    if inner.any() and np.ptp(reference[inner]):
        known, ceiling = inner, float(values.max()) if at_top.sum() > 1 else ceiling
    images = noisy, reference, _surroundings(reference)
    means = [image[known].mean() for image in images]
    seen, given, instrument = (
        np.where(known, image - mean, 0) for image, mean in zip(images, means, strict=True)
    )
    gain, relevance = 1.0, instrument * given
    if significance(relevance, instrument * (given - instrument)) > SIGNIFICANT:
        gain = float(np.sum(instrument * seen) / np.sum(relevance))
        if significance(instrument * seen, instrument * (seen - gain * given)) < SIGNIFICANT:
            return 1.0, 0.0, np.inf  # The noisy image does not show this reference at any exposure.
    offset = float(means[0] - gain * means[1])
    before, after = np.where(known, noisy - reference, 0), seen - gain * given
    change = known * (means[0] - means[1] + (gain - 1) * instrument)
    removed = np.sum((before - after) ** 2)
    if removed <= _NEGLIGIBLE * np.sum(before**2):
        return 1.0, 0.0, np.inf
    by_means = significance(before * change, after * change)
    # Clipped noise moves the mean and flattens the line, but leaves the median where it is.
    by_medians = significance(np.sign(before) * change, np.sign(after) * change)
    steeper = significance(before * instrument, after * instrument)
    needed = _AS_CLEAR * by_means if removed <= _NOISE_BIAS * np.sum(after**2) else 0
    if min(by_means, max(by_medians, steeper)) < max(SIGNIFICANT, needed):
        return 1.0, 0.0, np.inf
    # A ceiling that the noisy image shares hides nothing.
    beyond = noisy[(reference >= ceiling) & ~np.isnan(noisy)] - (gain * ceiling + offset)
    hides = beyond.sum() > SIGNIFICANT * np.sqrt(len(beyond)) * after[known].std()
    return gain, offset, ceiling if hides else np.inf


def find_exposure(noisy: Array, reference: Array) -> Correction:
    """Return the exposure that takes a reference to its noisy image, if the two differ in it."""
    gain, offset, ceiling = np.transpose(list(map(_channel_exposure, noisy, reference)))
    if (gain == 1).all() and not offset.any():
        return Correction()
    return Correction(None, gain, offset, ceiling)
