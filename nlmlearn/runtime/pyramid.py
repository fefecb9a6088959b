"""Halving and doubling the last two axes of an image, and the adjoints of both."""

import numpy as np

from nlmlearn._types import Array
from nlmlearn.runtime.separable import filtered

_BILINEAR = np.array([0.25, 0.5, 0.25])  # After repeating each pixel.


def _summed(image: Array) -> Array:
    """Sum each 2 × 2 pixels, or as many of them as an odd side leaves."""
    rows = image[..., ::2, :].copy()
    rows[..., : image.shape[-2] // 2, :] += image[..., 1::2, :]
    sums = rows[..., ::2].copy()
    sums[..., : image.shape[-1] // 2] += rows[..., 1::2]
    return sums


def _repeated(image: Array, like: Array) -> Array:
    return image.repeat(2, -1).repeat(2, -2)[..., : like.shape[-2], : like.shape[-1]]


def _shares(like: Array) -> Array:
    """Return the share of one pixel in each mean."""
    counts = (np.minimum(n - np.arange(0, n, 2), 2).astype(like.dtype) for n in like.shape[-2:])
    return np.asarray(1 / np.multiply.outer(*counts))


def halved(image: Array) -> Array:
    """Return the means of 2 × 2 pixels, in which white noise is still white."""
    return np.asarray(_summed(image) * _shares(image))


def halved_adjoint(by_half: Array, like: Array) -> Array:
    """Apply the adjoint of :func:`halved`, for an image ``like`` the one that was halved."""
    return _repeated(by_half * _shares(like), like)


def doubled(half: Array, like: Array) -> Array:
    """Interpolate bilinearly to the size of an image."""
    return filtered(_repeated(half, like), _BILINEAR)


def doubled_adjoint(by_image: Array) -> Array:
    """Apply the adjoint of :func:`doubled`."""
    return _summed(filtered(by_image, _BILINEAR))
