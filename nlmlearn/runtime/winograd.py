"""3×3 convolution by Winograd's F(4×4, 3×3), which takes 36 products where the plain way takes 144.

The transforms are those of Lavin and Gray, *Fast algorithms for convolutional neural networks*.
Features are (slices, y, x, depth), with a border of zeros one cell wide.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.runtime.jit import helper, kernel
from nlmlearn.runtime.matmul import WIDE, Indexed, Rows, dense, multiply
from nlmlearn.runtime.memory import unfilled
from nlmlearn.runtime.simd import (
    NARROW_LANES,
    element,
    keep_above,
    load_narrow,
    load_strided,
    store,
    store_strided,
)
from nlmlearn.runtime.threads import thread_map

#: The side of the squares of outputs that are computed together.
SIDE = 4
_POINTS = SIDE + 2
_PLANES = _POINTS**2
_SQUARES = 24  # Done at once, so that their transforms stay in the L2 cache.
_SKEW = 16  # Keeps the transformed planes out of each other's cache sets.
_LINE = _POINTS * NARROW_LANES
_OF_FILTER = (
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
)
_OF_FILTERS = np.kron(_OF_FILTER, _OF_FILTER)


class _Layer(NamedTuple):
    """Flat features in and out, ``width`` cells to a row, and what is added to the result."""

    data: Array
    out: Array
    width: int
    bias: Array
    base: Array
    rectify: bool


class _Scratch(NamedTuple):
    """One thread's work arrays, and the tables and constants of its matrix products."""

    inputs: Array
    products: Array
    lines: Array
    zeros: Array
    nothing: Array
    rows: Array
    columns: Array
    starts: Array
    never: bool = False  # As a literal in the kernel, it would compile ``multiply`` twice.


@lru_cache(maxsize=64)
def _squares(shape: Shape) -> Array:
    """List each square of outputs as (cell before its corner, rows skipped, columns skipped).

    The last square of a side steps back to fit, and skips what the one before it wrote.
    """
    slices, height, width = shape
    z, y, x = np.mgrid[:slices, : height - 2 : SIDE, : width - 2 : SIDE].reshape(3, -1)
    top, left = np.minimum(y, height - _POINTS), np.minimum(x, width - _POINTS)
    return np.stack([(z * height + top) * width + left, y - top, x - left], axis=1)


@helper
def _spread(data: Array, at: int, step: int) -> Any:
    a, b, c, d, e, f = load_strided(data, at, step, _POINTS)
    even, odd, near, far = e - 4 * c, d - 4 * b, e - c, 2 * (d - b)
    return 4 * a + (e - 5 * c), even + odd, even - odd, near + far, near - far, 4 * b + (f - 5 * d)


@helper
def _collect(data: Array, at: int, step: int) -> Any:
    a, b, c, d, e, f = load_strided(data, at, step, _POINTS)
    even, odd, near, far = b + c, b - c, d + e, d - e
    return a + even + near, odd + 2 * far, even + 4 * near, odd + 8 * far + f


@kernel
def _convolve(layer: _Layer, squares: Array, filters: Array, scratch: _Scratch, wide: bool) -> None:
    data, out, width, bias, base, rectify = layer
    inputs, products, lines, zeros, nothing, rows, columns, starts, never = scratch
    depth, count, plane_in, plane_out = len(columns), len(bias), inputs.shape[1], products.shape[1]
    for first in range(0, len(squares), _SQUARES):
        some = rows[: len(squares) - first]
        for square in range(len(some)):
            corner = element(squares, 3 * (first + square), 0) * depth
            for k in range(0, depth, NARROW_LANES):
                for j in range(_POINTS):
                    column = _spread(data, corner + j * depth + k, width * depth)
                    store_strided(lines, j * NARROW_LANES, _LINE, column)
                for i in range(_POINTS):
                    to = i * _POINTS * plane_in + square * depth + k
                    store_strided(inputs, to, plane_in, _spread(lines, i * _LINE, NARROW_LANES))
        for k in range(_PLANES):
            left, into = Indexed(inputs[k], some, columns), Rows(products[k], starts, count)
            multiply(left, Rows(filters[k], starts, count), zeros, nothing, never, into, wide)
        for square in range(len(some)):
            at = 3 * (first + square)
            corner, first_column = element(squares, at, 0), element(squares, at, 2)
            for k in range(0, count, NARROW_LANES):
                for j in range(_POINTS):
                    sums = _collect(
                        products, j * plane_out + square * count + k, _POINTS * plane_out
                    )
                    store_strided(lines, j * NARROW_LANES, _LINE, sums)
                for i in range(element(squares, at, 1), SIDE):
                    row = _collect(lines, i * _LINE, NARROW_LANES)
                    for j in range(SIDE):
                        if j >= first_column:
                            to = (corner + (i + 1) * width + j + 1) * count + k
                            value = row[j] + load_narrow(bias, k)
                            if len(base):
                                value += load_narrow(base, to)
                            store(out, to, keep_above(value, value, 0.0) if rectify else value)


def _transformed(weights: Array) -> Array:
    """Return one flat (in, out) matrix per plane."""
    taps = np.array(weights, order="C").reshape(9, -1)
    out, zeros = unfilled((_PLANES, taps.shape[1]), taps.dtype), np.zeros_like(taps[0])
    left = Indexed(_OF_FILTERS.astype(taps.dtype).reshape(-1), np.arange(_PLANES) * 9, np.arange(9))
    multiply(left, dense(taps), zeros, zeros[:0], False, dense(out), WIDE)
    return out


def convolve_3x3(
    features: Array,
    weights: Array,
    bias: Array,
    base: Array | None,
    rectify: bool,
    threads: int,
    out: Array,
) -> None:
    """Fill the inside of ``out`` from (3, 3, in, out) ``weights``; it needs one whole square."""
    (depth, count), dtype, flat = weights.shape[2:], features.dtype, out.reshape(-1)
    filters, squares = _transformed(np.asarray(weights, dtype)), _squares(features.shape[:3])
    added = flat[:0] if base is None else base.reshape(-1)
    layer = _Layer(
        features.reshape(-1), flat, features.shape[2], np.array(bias, dtype), added, rectify
    )

    def part(some: Array) -> None:
        scratch = _Scratch(
            unfilled((_PLANES, _SQUARES * depth + _SKEW), dtype),
            unfilled((_PLANES, _SQUARES * count + _SKEW), dtype),
            unfilled((_POINTS * _LINE,), dtype),
            np.zeros(count, dtype),
            flat[:0],
            np.arange(_SQUARES) * depth,
            np.arange(depth),
            np.arange(max(_SQUARES, depth)) * count,
        )
        _convolve(layer, some, filters, scratch, WIDE)

    thread_map(part, np.array_split(squares, threads) if threads > 1 else [squares], threads)
