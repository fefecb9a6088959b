"""Binning, halving and doubling the last two axes of an image, and their adjoints."""

from collections.abc import Sequence

import numpy as np

from nlmlearn._types import Array
from nlmlearn.runtime.separable import filtered

_BILINEAR = np.array([0.25, 0.5, 0.25])  # After repeating each pixel.


def summed(image: Array, side: int = 2, axes: Sequence[int] = (-2, -1)) -> Array:
    """Sum bins of pixels along some axes. The last bin holds as many as are left."""
    for axis in axes if side > 1 else ():
        lines = image.swapaxes(0, axis)
        sums = lines[::side].copy("K")
        for first in range(1, side):
            sums[: len(lines[first::side])] += lines[first::side]
        image = sums.swapaxes(0, axis)
    return image


def repeated(bins: Array, like: Array, side: int = 2) -> Array:
    """Give each pixel of an image its bin's value. That is the adjoint of :func:`summed`."""
    pixels = bins.repeat(side, -1).repeat(side, -2) if side > 1 else bins
    return pixels[..., : like.shape[-2], : like.shape[-1]]


def _shares(like: Array) -> Array:
    """Return the share of one pixel in each mean."""
    counts = (np.minimum(n - np.arange(0, n, 2), 2).astype(like.dtype) for n in like.shape[-2:])
    return np.asarray(1 / np.multiply.outer(*counts))


def halved(image: Array) -> Array:
    """Return the means of 2 × 2 pixels, in which white noise is still white."""
    return np.asarray(summed(image) * _shares(image))


def halved_adjoint(by_half: Array, like: Array) -> Array:
    """Apply the adjoint of :func:`halved`, for an image ``like`` the one that was halved."""
    return repeated(by_half * _shares(like), like)


def doubled(half: Array, like: Array) -> Array:
    """Interpolate bilinearly to the size of an image."""
    return filtered(repeated(half, like), _BILINEAR)


def doubled_adjoint(by_image: Array) -> Array:
    """Apply the adjoint of :func:`doubled`."""
    return summed(filtered(by_image, _BILINEAR))
