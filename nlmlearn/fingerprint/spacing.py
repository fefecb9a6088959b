"""Measuring how far apart a fingerprint's ridges are."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from nlmlearn._types import Array

#: The spacings that the network was trained on, in pixels.
KNOWN_SPACINGS = (6.0, 15.0)
#: That of an adult's print at 500 dpi.
USUAL_SPACING = 9.5
_BINS = 8  # Per octave of the spacing.
_SEARCHED = np.arange(13, 46)  # The bins of 3 to 49 pixels.
_FLANK = 6  # Bins between a peak and the energy that it is compared with.
_LARGEST_SIDE = 1024  # Only the middle of a larger print is measured.
# Prominences. Poor prints reach the first, and photographs stay under the second.
_VISIBLE, _CLEAR = 1.4, 3.0


class Spacing(NamedTuple):
    """A ridge spacing in pixels, and whether it is reliable enough for resampling."""

    pixels: float
    clear: bool


def unknown_spacing(grey: Array) -> Spacing | None:
    """Return the ridge spacing of a (y, x) print if it is outside ``KNOWN_SPACINGS``.

    Ridges make a peak in the energy per octave, which is flat for most scenes and rises steadily
    for noise. Any visible peak within the known range is taken for the ridges.
    """
    part = grey[
        tuple(slice(max(n - _LARGEST_SIDE, 0) // 2, (n + _LARGEST_SIDE) // 2) for n in grey.shape)
    ]
    if min(part.shape) < 4 * KNOWN_SPACINGS[1] or not np.ptp(part):
        return None
    taper = np.outer(*(np.sqrt(np.hanning(n + 2)[1:-1]) for n in part.shape))
    power = np.abs(fft.rfft2(((part - part.mean()) / np.ptp(part) * taper).astype(np.float32))) ** 2
    squares = fft.fftfreq(part.shape[0])[:, None] ** 2 + fft.rfftfreq(part.shape[1]) ** 2
    bins = np.rint(-_BINS / 2 * np.log2(squares + 1e-6, dtype=np.float32)).astype(int)
    energy = ndimage.gaussian_filter1d(np.bincount(bins.ravel(), power.ravel()), 1.2) + 1e-30
    flanks = np.maximum(energy[_SEARCHED - _FLANK], energy[_SEARCHED + _FLANK])
    prominence, spacings = energy[_SEARCHED] / flanks, 2 ** (_SEARCHED / _BINS)
    peaks = (prominence == ndimage.maximum_filter1d(prominence, _FLANK + 1)) & (
        prominence > _VISIBLE
    )
    # A peak is located only to within a bin.
    known = np.abs(np.log2(spacings / spacings.clip(*KNOWN_SPACINGS))) < 1 / _BINS
    if not peaks.any() or (peaks & known).any():
        return None
    return Spacing(float(spacings[prominence.argmax()]), bool(prominence.max() > _CLEAR))
