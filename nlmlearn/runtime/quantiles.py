"""Quantiles of a few thousand numbers, without the overhead of NumPy's own function."""

import numpy as np

from nlmlearn._types import Array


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
