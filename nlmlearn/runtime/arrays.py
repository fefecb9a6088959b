"""Small helpers for arrays of pixels, and for sequences of them."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from nlmlearn._types import Array

T = TypeVar("T")

#: Beyond this a value is no measurement; its square is still a float64.
LARGEST_VALUE = 1e150
#: An image needs a value of at least this size: in double precision, and in single precision.
LEAST_PEAKS = {np.float64: 1e-100, np.float32: 1e-32}
#: Statistics of a set come from at most this many of its images.
MOST_IMAGES = 32


def quantiles(values: Array, shares: Array | list[float]) -> Array:
    """Return ``np.quantile(values, shares)`` of some finite numbers."""
    ordered = np.sort(values, axis=None)
    places = np.multiply(shares, len(ordered) - 1)
    below, above = (ordered[whole(places).astype(int)] for whole in (np.floor, np.ceil))
    return np.asarray(below + (above - below) * (places % 1))


def quantile(values: Array, share: float) -> float:
    """Return one of :func:`quantiles`."""
    ordered = np.sort(values, axis=None)
    first, rest = divmod(share * (len(ordered) - 1), 1)
    below, above = float(ordered[int(first)]), float(ordered[int(first) + (rest > 0)])
    return below + (above - below) * rest


def as_data(image: Array, dtype: Any) -> Array:
    """Copy pixels as floats, with NaN for masked, infinite and implausibly large values."""
    with np.errstate(over="ignore"):
        data = np.array(np.ma.getdata(image), dtype, order="C")
    if np.ma.is_masked(image):
        data[np.ma.getmaskarray(image)] = np.nan
    if image.dtype.kind == "f" and not is_measured(data):
        data[np.abs(data) >= np.float64(LARGEST_VALUE)] = np.nan
    return data


def float_type(image: Array) -> Any:
    """Return the narrower of float32 and float64 that holds an image's values."""
    return np.float32 if np.can_cast(image.dtype, np.float32) else np.float64


def as_floats(image: Array) -> Array:
    """Apply :func:`as_data` with the image's :func:`float_type`."""
    return as_data(image, float_type(image))


def is_measured(image: Array) -> bool:
    """Return whether every pixel holds a usable number; that costs no temporary array."""
    if np.ma.is_masked(image):
        return False
    return image.dtype.kind != "f" or (
        float(image.min()) > -LARGEST_VALUE and float(image.max()) < LARGEST_VALUE
    )


def check_scale(image: Array, name: str) -> None:
    """Refuse an image of floats that varies, but has no value of a size to compute with."""
    if image.dtype.kind != "f" or not image.size:
        return
    least, data = LEAST_PEAKS[float_type(image)], np.atleast_2d(np.ma.getdata(image))
    # A few pixels nearly always settle it, so that a large file need not be read for this.
    few = data[tuple(slice(None, None, -(-n // 4)) for n in data.shape)]
    for values in itertools.chain([few], data):
        sizes = np.abs(values, dtype=np.longdouble)
        if ((sizes >= least) & (sizes < LARGEST_VALUE)).any():
            return
    known = np.unique(data[np.isfinite(data) & (data != 0)])
    if len(known) > 1:
        raise ValueError(
            f"{name} has no value whose size is between {least:g} and {LARGEST_VALUE:g}; its "
            f"largest is {np.abs(known).max():.3g}. Multiply it by a constant, and divide the "
            "result by that."
        )


def result_dtype(image: Array) -> type:
    """Return float64 for float64 input, and float32 for any other."""
    return np.float64 if image.dtype.kind == "f" and image.dtype.itemsize >= 8 else np.float32


def spread_over(items: Sequence[T], most: int = MOST_IMAGES) -> list[T]:
    """Return at most ``most`` items, evenly spaced."""
    return list(items[:: -(-len(items) // most)])
