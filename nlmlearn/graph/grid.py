"""The flat memory layout in which a neighbour is a fixed shift of the index.

Rows have gaps between them, so kernels have no border cases and no sparse matrix is needed.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.runtime.memory import aligned
from nlmlearn.runtime.padding import mirror, mirror_adjoint
from nlmlearn.runtime.simd import LANES, round_up

#: Flat ranges are multiples of this, and so whole vectors of any width.
UNIT = 2 * LANES
_ALIGNMENT = 16  # The floats in a cache line.
_LONG_ROW = 8 * _ALIGNMENT  # Pixels. A shorter row would lose more by a wider gap than it gains.


@lru_cache(maxsize=128)
def box_offsets(radii: Shape) -> Array:
    """List every (dz, dy, dx) within ``radii``, in C order."""
    return np.indices([2 * radius + 1 for radius in radii]).reshape(3, -1).T - np.array(radii)


@lru_cache(maxsize=128)
def half_window(radii: Shape, reach: Shape, window: str) -> Array:
    """List one of each pair of opposite offsets in a ``window``, as far as ``reach``.

    That is a "box", a "disc", or a "chequer": the nearest neighbours, and every other offset of the
    disc. A chequer reaches as far at half the cost, and serves as well for data with little noise.
    """
    offsets = box_offsets(reach)
    offsets = offsets[len(offsets) // 2 + 1 :]
    if window != "box":
        offsets = offsets[((offsets / (np.array(radii) + 0.25)) ** 2).sum(axis=1) <= 1]
    steps = np.abs(offsets).sum(axis=1)
    return offsets[(steps == 1) | (steps % 2 == 0)] if window == "chequer" else offsets


class Grid:
    """Lays a (z, y, x) image out in one dimension, with gaps between its rows and slices.

    The gaps are wide enough that no edge or patch reaches from one row into the next, and the
    margins at both ends that no kernel reads out of bounds. Kernels therefore have one loop and
    no border cases, for signals, pictures and volumes alike.

    Attributes
    ----------
    offsets : (edges, 3) array
        Half of the search window; the other half follows by symmetry.
    shifts : (edges,) array
        The same offsets as differences of flat indices.
    start, stop : int
        The flat range that holds the image.
    first_edge : int
        The lowest flat index at which an edge into the image can begin.
    """

    def __init__(
        self, shape: Shape, search: Shape, patch: Shape, boundary: str, window: str
    ) -> None:
        self.shape, self.patch, self.boundary = shape, patch, boundary
        reach = search
        if boundary == "free":
            reach = tuple(min(radius, n - 1) for radius, n in zip(search, shape, strict=True))
        self.offsets = offsets = half_window(search, reach, window)

        gaps = [
            max(2 * rho, epsilon if boundary == "free" else epsilon + rho)
            for rho, epsilon in zip(patch, reach, strict=True)
        ]
        gaps[0] = 2 * patch[0]
        if shape[2] >= _LONG_ROW:  # Vectors one row apart are then aligned alike, and load sooner.
            gaps[2] += -(shape[2] + gaps[2]) % _ALIGNMENT
        self._box = tuple(n + gap for n, gap in zip(shape, gaps, strict=True))
        self._widths = [(rho, rho) for rho in patch]
        # Slices start on whole vectors, so that each can be solved as it would be alone.
        self.strides = np.array([round_up(self._box[1] * self._box[2], UNIT), self._box[2], 1])
        self.shifts = offsets @ self.strides

        longest = round_up(int(self.shifts.max(initial=0)), UNIT)
        corner = int(self.strides @ patch)
        self.first_edge = round_up(corner + 4 * LANES, UNIT)  # Each pass rounds its reach up.
        self.start = self.first_edge + longest
        self._origin = self.start - corner
        self.stop = self.start + round_up(int(self.strides @ (np.array(shape) - 1)) + 1, UNIT)
        end = max(self.stop + self.start, self._origin + int(self.strides[0]) * self._box[0])
        # An odd number of vectors keeps consecutive planes out of the same cache sets.
        self.size = round_up(end, 2 * LANES) + LANES

    def zeros(self, planes: int, dtype: Any) -> Array:
        """Allocate flat planes."""
        return aligned((planes, self.size), dtype)

    def _view(self, flat: Array, first: int, shape: Shape) -> Array:
        (slice_step, row_step, _), size = self.strides.tolist(), flat.itemsize
        strides = (self.size * size, slice_step * size, row_step * size, size)
        return np.ndarray((len(flat), *shape), flat.dtype, flat, first * size, strides)

    def _padded(self, flat: Array) -> Array:
        shape = tuple(n + 2 * rho for n, rho in zip(self.shape, self.patch, strict=True))
        return self._view(flat, self._origin, shape)

    def image(self, flat: Array) -> Array:
        """View flat planes as (planes, z, y, x)."""
        return self._view(flat, self.start, self.shape)

    def flatten(self, image: Array, dtype: Any) -> Array:
        """Copy (planes, z, y, x) into flat planes that are zero outside the image."""
        flat = self.zeros(len(image), dtype)
        self.image(flat)[...] = image
        return flat

    def extend(self, image: Array, dtype: Any) -> Array:
        """Like :meth:`flatten`, with the values that patches see beyond the border."""
        flat = self.flatten(image, dtype)
        if self.boundary == "free":
            mirror(self._padded(flat), self._widths)
        return flat

    def extend_adjoint(self, flat: Array) -> Array:
        """Apply the adjoint of :meth:`extend`; ``flat`` is overwritten."""
        if self.boundary == "free":
            return mirror_adjoint(self._padded(flat), self._widths)
        return self.image(flat)

    def blocks(self, first: int, length: int) -> Array:
        """Cut the range from ``first`` to the image's end into even runs of at most ``length``."""
        span = self.stop - first
        step = round_up(math.ceil(span / math.ceil(span / length)), UNIT)
        return np.array(
            [(low, min(low + step, self.stop)) for low in range(first, self.stop, step)]
        )


@lru_cache(maxsize=128)
def grid_for(
    shape: Shape, search: Shape, patch: Shape, boundary: str = "free", window: str = "box"
) -> Grid:
    """Return the shared grid for a geometry, with a ``window`` of :func:`half_window`."""
    return Grid(shape, search, patch, boundary, window)
