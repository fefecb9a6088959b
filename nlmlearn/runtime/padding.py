"""Mirrored borders, as in ``np.pad(mode="reflect")``, and their adjoint."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from nlmlearn._types import Array

#: Border widths (before, after) for each of an array's last axes.
Widths = Sequence[tuple[int, int]]


@lru_cache(maxsize=256)
def _mirror(length: int, before: int, after: int) -> tuple[Array, Array]:
    """Return the border's positions on a padded axis, and the positions that they copy."""
    source = np.pad(np.arange(length), (before, after), mode="reflect") + before
    border = np.flatnonzero(source != np.arange(source.size))
    return border, source[border]


def interior(padded: Array, widths: Widths) -> Array:
    """Return the view of ``padded`` without its border."""
    return padded[(..., *(slice(before, -after or None) for before, after in widths))]


def mirror(padded: Array, widths: Widths) -> None:
    """Fill the border from the interior, in place."""
    for axis, (before, after) in enumerate(widths, -len(widths)):
        if before or after:
            lines = padded.swapaxes(0, axis)
            border, source = _mirror(len(lines) - before - after, before, after)
            lines[border] = lines[source]


def mirror_adjoint(padded: Array, widths: Widths) -> Array:
    """Add each border value to the pixel that it mirrors; ``padded`` is overwritten."""
    for axis, (before, after) in enumerate(widths, -len(widths)):
        lines = padded.swapaxes(0, axis)
        for border, source in zip(
            *_mirror(len(lines) - before - after, before, after), strict=True
        ):
            lines[source] += lines[border]
    return interior(padded, widths)
