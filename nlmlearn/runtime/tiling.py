"""Cutting an image into overlapping tiles of bounded size."""

import itertools
import math
from typing import NamedTuple

from nlmlearn._types import Shape, Window

_SMALLEST_CORE = 8
_THINNEST_SLAB = 4


class TileBounds(NamedTuple):
    """A tile: the ``core`` for which it returns a result, and the ``padded`` box that it reads."""

    core: Window
    padded: Window

    @classmethod
    def around(cls, core: Window, halo: Shape, shape: Shape, cell: int = 1) -> "TileBounds":
        """Pad ``core`` by ``halo``, within an image of ``shape``.

        Rows and columns start on multiples of ``cell``, so that all tiles share one lattice.
        """
        padded = (
            slice(max(0, part.start - rim) // step * step, min(n, part.stop + rim))
            for part, rim, n, step in zip(core, halo, shape, (1, cell, cell), strict=True)
        )
        return cls(core, tuple(padded))

    @property
    def shape(self) -> Shape:
        """The padded box's lengths."""
        return tuple(part.stop - part.start for part in self.padded)

    @property
    def kept(self) -> Window:
        """The core's place within the padded box."""
        return tuple(
            slice(core.start - padded.start, core.stop - padded.start)
            for core, padded in zip(self.core, self.padded, strict=True)
        )


def smallest_tile(shape: Shape, halo: Shape) -> Shape:
    """Return the padded shape below which :func:`tiles` does not go."""
    return tuple(min(n, _SMALLEST_CORE + 2 * rim) for n, rim in zip(shape, halo, strict=True))


def tiles(
    shape: Shape, halo: Shape, most_pixels: int, cell: int = 1, slabs: bool = False
) -> list[TileBounds]:
    """Cover ``shape`` with few tiles of at most ``most_pixels``, overlap included.

    With ``slabs``, rows and columns are cut only when z can be cut no further.
    """
    counts = [1, 1, 1]

    def core(axis: int) -> int:
        return math.ceil(shape[axis] / counts[axis])

    def padded(axis: int) -> int:
        return min(shape[axis], core(axis) + min(counts[axis] - 1, 2) * halo[axis])

    while math.prod(map(padded, range(3))) > most_pixels:
        axes = [axis for axis in range(3) if core(axis) > _SMALLEST_CORE]
        axes = [0] if slabs and core(0) > _THINNEST_SLAB else axes
        if not axes:
            break
        counts[max(axes, key=lambda axis: core(axis) / (halo[axis] + 1))] += 1
    cuts = (
        [slice(n * i // count, n * (i + 1) // count) for i in range(count)]
        for n, count in zip(shape, counts, strict=True)
    )
    return [TileBounds.around(window, halo, shape, cell) for window in itertools.product(*cuts)]
