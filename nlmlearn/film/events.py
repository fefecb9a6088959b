"""Restoring events that occur in a single frame and are too faint for pairwise comparisons.

The frame is compared with the mean of all its matches, on several scales. Where the difference is
significant, the result takes the frame's own brightness on that scale. This is the multiresolution
support of Starck, Murtagh and Bijaoui (1995).
"""

from functools import partial

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.film.patches import SIDE
from nlmlearn.runtime.pyramid import repeated
from nlmlearn.runtime.separable import filtered

_SIGNIFICANT = (4.6, 4.25, 3.9)  # Standard deviations, on a frame and its halvings; each as rare.
_RAMP = 0.6  # So many more, and an event counts fully.
_blurred = partial(filtered, taps=np.array([1, 4, 6, 4, 1], np.float32) / 16)  # Binomial.


def _deviation(powers: Array, scale: int) -> float:
    """Return the standard deviation of noise after the blurs of a scale."""
    angles = np.pi * (np.arange(8 * SIDE) + 0.5) / (8 * SIDE)
    passed = np.prod([np.cos(2**n * angles / 2) ** 8 for n in range(scale + 1)], axis=0)
    shares = passed.reshape(SIDE, -1).mean(axis=1)
    return float(np.sqrt(shares @ powers @ shares)) / SIDE


def support(departure: Array, powers: Array) -> list[Array]:
    """Return a soft mask, for each scale, around the differences that noise cannot explain.

    ``departure`` is in units of the noise at each pixel, whose DCT coefficients have these
    ``powers``.
    """
    marks = []
    for scale, least in enumerate(_SIGNIFICANT):
        departure = _blurred(departure[:: 1 + (scale > 0), :: 1 + (scale > 0)])
        score = np.abs(departure) / _deviation(powers, scale)
        score = np.clip((score - least) / _RAMP, 0, 1).astype(np.float32)
        marks.append(ndimage.maximum_filter(score, 5) if score.any() else score)
    return marks


def _coarse(marks: list[Array]) -> Array:
    """Join the marks of all scales but the finest, at half the frame's size."""
    coarse = marks[-1]
    for finer in marks[-2:0:-1]:
        coarse = np.maximum(finer, repeated(coarse, finer))
    return coarse


def region(marks: list[Array]) -> Array:
    """Return from 0 to 1 where a frame has events that are wider than a few pixels."""
    coarse = _coarse(marks)
    return _blurred(repeated(coarse, marks[0])) if coarse.any() else np.zeros_like(marks[0])


def events(removed: Array, wide: Array, sharp: Array) -> Array:
    """Return the part of what was ``removed`` from a frame that lies within its events."""
    found = 0 * removed
    if wide.any():
        smooth = _blurred(_blurred(removed))
        smooth = 2 * smooth - _blurred(_blurred(smooth))  # It keeps a spot's height better.
        found = wide * smooth
    return found + sharp * (removed - found)
