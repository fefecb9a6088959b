"""Locating the foreground of a noisy image, as opposed to its empty background."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape, Window
from nlmlearn.learning.windows import bounded_shape, centred, read, whole
from nlmlearn.runtime.arrays import as_data

_CELL = 16  # The least side of a cell, in pixels.
_CELL_SLICES = 4  # Its least depth.
_MOST_CELLS = 1024  # Per image, which bounds the time and the memory.
_READ_WHOLE = 1 << 24  # Pixels. Of a larger image only the middle of each cell is read.
_LAG = 2  # Pixels. Most noise is independent at this distance, and most structure is not.


def _autocorrelations(cells: Array) -> Array:
    """Return each (channels, y, x) cell's correlation with itself ``_LAG`` pixels on, or 0."""
    known = ~np.isnan(cells)
    values, axes = np.where(known, cells, 0), (2, 3)
    means = values.sum(axes, keepdims=True) / np.maximum(known.sum(axes, keepdims=True), 1)
    values = (values - means) * known
    products = np.einsum("ncyx,ncyx->n", values[..., _LAG:], values[..., :-_LAG])
    downward = np.einsum("ncyx,ncyx->n", values[:, :, _LAG:], values[:, :, :-_LAG])
    energy = np.einsum("ncyx,ncyx->n", values, values)
    return np.asarray(np.maximum(products, downward).clip(0) / np.where(energy > 0, energy, 1))


@dataclass(frozen=True)
class Content:
    """A (z, y, x) grid of ``cells`` over an image of some ``shape``.

    Each holds the square of its pixels' autocorrelation: 0 for noise, and near 1 for clear
    structure.
    """

    cells: Array
    shape: Shape

    @classmethod
    def of(cls, image: Any) -> "Content":
        """Measure a (channels, z, y, x) image."""
        shape = tuple(image.shape[1:])
        least = (_CELL_SLICES, _CELL, _CELL)
        grid = bounded_shape(
            tuple(max(n // side, 1) for n, side in zip(shape, least, strict=True)), _MOST_CELLS
        )
        source = read(image) if math.prod(shape) <= _READ_WHOLE else image
        size, bounds = (1, _CELL, _CELL), whole(image)
        middles = (np.indices(grid).reshape(3, -1).T + 0.5) * np.divide(shape, grid)
        cells = [read(source, centred(size, middle, bounds))[:, 0] for middle in middles.tolist()]
        stack = np.ma.stack if np.ma.isMaskedArray(cells[0]) else np.stack
        values = _autocorrelations(as_data(stack(cells), float)) ** 2
        return cls(values.reshape(grid).astype(np.float16), shape)

    def within(self, window: Window) -> Array:
        """Return the value at each pixel of a window."""
        indices = (
            np.arange(part.start, part.stop) * cells // n
            for part, cells, n in zip(window, self.cells.shape, self.shape, strict=True)
        )
        return np.asarray(self.cells[np.ix_(*indices)], np.float32)

    def cells_within(self, window: Window) -> Array:
        """Return the cells, with 0 in place of those that a window does not touch."""
        touched = tuple(
            slice(part.start * cells // n, -(-part.stop * cells // n))
            for part, cells, n in zip(window, self.cells.shape, self.shape, strict=True)
        )
        cells = np.zeros(self.cells.shape)
        cells[touched] = self.cells[touched]
        return cells

    def middle(self, cell: int) -> Array:
        """Return the middle of the cell with some flat index, in pixels."""
        place = np.add(np.unravel_index(cell, self.cells.shape), 0.5)
        return np.asarray(place * self.shape / self.cells.shape)


def excerpt(image: Any, pixels: int) -> Window:
    """Choose the window of bounded size with the most foreground. It starts on even pixels."""
    shape = bounded_shape(tuple(image.shape[1:]), pixels)
    if shape == tuple(image.shape[1:]):
        return whole(image)
    content = Content.of(image)
    sums = content.cells.astype(float)
    for axis, (length, full) in enumerate(zip(shape, content.shape, strict=True)):
        span = np.ones(max(sums.shape[axis] * length // full, 1))
        sums = np.apply_along_axis(np.convolve, axis, sums, span, "same")
    window = centred(shape, content.middle(int(sums.argmax())).tolist(), whole(image))
    return tuple(slice(part.start // 2 * 2, part.stop - part.start % 2) for part in window)
