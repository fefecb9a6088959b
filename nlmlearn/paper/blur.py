"""A small Gaussian blur of any width, and its derivative with respect to that width."""

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.runtime.separable import filtered

BLUR_RADIUS = 2  # Pixels.


def blur_taps(width: float) -> tuple[Array, Array]:
    """Return taps that sum to 1, and their derivatives by the width; for 0, a single tap."""
    if not width:
        return np.ones(1), np.zeros(1)
    squares = (np.arange(-BLUR_RADIUS, BLUR_RADIUS + 1) / width) ** 2
    taps = np.exp(-squares / 2) / np.exp(-squares / 2).sum()
    return taps, taps * (squares - taps @ squares) / width


def _filtered(image: Array, down: Array, across: Array) -> Array:
    return np.asarray(ndimage.correlate1d(ndimage.correlate1d(image, down, 2), across, 3))


def blurred(image: Array, width: float) -> Array:
    """Blur (channels, z, y, x) along y and x. With its mirrored border, it is its own adjoint."""
    return filtered(image, blur_taps(width)[0]) if width else image


def blur_slope(image: Array, width: float) -> Array:
    """Return the derivative of :func:`blurred` by the width."""
    taps, slopes = blur_taps(width)
    return np.asarray(_filtered(image, slopes, taps) + _filtered(image, taps, slopes))
