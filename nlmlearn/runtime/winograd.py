"""3×3 convolution by Winograd's F(2×2, 3×3), which takes 16 products where the plain way takes 36.

The transforms are those of Lavin and Gray, *Fast algorithms for convolutional neural networks*.
Features are (slices, y, x, depth), with a border of zeros one cell wide.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.matmul import WIDE, Indexed, Rows, multiply
from nlmlearn.runtime.memory import aligned
from nlmlearn.runtime.simd import NARROW_LANES, keep_above, load_narrow, store
from nlmlearn.runtime.threads import thread_map

_SQUARES = 48  # Done at once, so that their transforms stay in the L2 cache.
_SKEW = 16  # Keeps the sixteen transformed planes out of each other's cache sets.


@lru_cache(maxsize=64)
def _squares(shape: Shape) -> Array:
    """List each 2×2 square of outputs as (cell before its corner, rows skipped, columns skipped).

    Along an odd side the last square steps back by one, and skips what the one before it wrote.
    """
    slices, height, width = shape
    z, y, x = np.mgrid[:slices, : height - 2 : 2, : width - 2 : 2].reshape(3, -1)
    top, left = np.minimum(y, height - 4), np.minimum(x, width - 4)
    return np.stack([(z * height + top) * width + left, y - top, x - left], axis=1)


@kernel
def _spread(a: Any, b: Any, c: Any) -> tuple[Any, Any, Any, Any]:
    return a, 0.5 * (a + b + c), 0.5 * (a - b + c), c


@kernel
def _transform_filters(weights: Array, size: int, out: Array) -> None:
    for at in range(0, size, NARROW_LANES):
        a = _spread(
            load_narrow(weights, at),
            load_narrow(weights, at + size),
            load_narrow(weights, at + 2 * size),
        )
        b = _spread(
            load_narrow(weights, at + 3 * size),
            load_narrow(weights, at + 4 * size),
            load_narrow(weights, at + 5 * size),
        )
        c = _spread(
            load_narrow(weights, at + 6 * size),
            load_narrow(weights, at + 7 * size),
            load_narrow(weights, at + 8 * size),
        )
        for j in range(4):
            column = _spread(a[j], b[j], c[j])
            for i in range(4):
                store(out, (4 * i + j) * size + at, column[i])


@kernel
def _differences(data: Array, at: int, step: int) -> tuple[Any, Any, Any, Any]:
    a, b = load_narrow(data, at), load_narrow(data, at + step)
    c, d = load_narrow(data, at + 2 * step), load_narrow(data, at + 3 * step)
    return a - c, b + c, c - b, b - d


@kernel
def _transform_inputs(data: Array, squares: Array, width: int, depth: int, out: Array) -> None:
    row, plane = width * depth, out.shape[1]
    for square in range(len(squares)):
        for k in range(0, depth, NARROW_LANES):
            at, to = squares[square, 0] * depth + k, square * depth + k
            a, b = _differences(data, at, depth), _differences(data, at + row, depth)
            c, d = _differences(data, at + 2 * row, depth), _differences(data, at + 3 * row, depth)
            for j in range(4):
                store(out, to + j * plane, a[j] - c[j])
                store(out, to + (4 + j) * plane, b[j] + c[j])
                store(out, to + (8 + j) * plane, c[j] - b[j])
                store(out, to + (12 + j) * plane, b[j] - d[j])


@kernel
def _sums(data: Array, at: int, step: int) -> tuple[Any, Any]:
    b, c = load_narrow(data, at + step), load_narrow(data, at + 2 * step)
    return load_narrow(data, at) + b + c, b - c - load_narrow(data, at + 3 * step)


@kernel
def _transform_outputs(
    products: Array, squares: Array, width: int, bias: Array, base: Array, rectify: bool, out: Array
) -> None:
    count, plane = len(bias), products.shape[1]
    for square in range(len(squares)):
        cell, first_row, first_column = squares[square, 0], squares[square, 1], squares[square, 2]
        for k in range(0, count, NARROW_LANES):
            at = square * count + k
            a, b = _sums(products, at, plane), _sums(products, at + 4 * plane, plane)
            c, d = _sums(products, at + 8 * plane, plane), _sums(products, at + 12 * plane, plane)
            for j in range(2):
                pair = a[j] + b[j] + c[j], b[j] - c[j] - d[j]
                for i in range(2):
                    if i >= first_row and j >= first_column:
                        to = (cell + (i + 1) * width + j + 1) * count + k
                        value = pair[i] + load_narrow(bias, k)
                        if len(base):
                            value += load_narrow(base, to)
                        store(out, to, keep_above(value, value, 0.0) if rectify else value)


@kernel
def _convolve(
    data: Array,
    squares: Array,
    width: int,
    filters: Array,
    bias: Array,
    base: Array,
    rectify: bool,
    scratch: tuple[Array, Array, Array, Array, Array, Array],
    wide: bool,
    out: Array,
) -> None:
    inputs, products, rows, columns, starts, zeros = scratch
    count = len(bias)
    for first in range(0, len(squares), _SQUARES):
        some = squares[first : first + _SQUARES]
        _transform_inputs(data, some, width, len(columns), inputs)
        for k in range(16):
            left = Indexed(inputs[k], rows[: len(some)], columns)
            right, into = Rows(filters[k], starts, count), Rows(products[k], starts, count)
            multiply(left, right, zeros, zeros[:0], False, into, wide)
        _transform_outputs(products, some, width, bias, base, rectify, out)


def convolve_3x3(
    features: Array,
    weights: Array,
    bias: Array,
    base: Array | None,
    rectify: bool,
    threads: int,
    out: Array,
) -> None:
    """Fill the inside of ``out`` from (3, 3, in, out) ``weights``; it needs 2×2 cells at least."""
    (depth, count), dtype = weights.shape[2:], features.dtype
    filters, squares = aligned((16, depth * count), dtype), _squares(features.shape[:3])
    _transform_filters(np.array(weights, dtype, order="C").reshape(-1), depth * count, filters)
    bias, flat = np.array(bias, dtype), out.reshape(-1)
    added = flat[:0] if base is None else base.reshape(-1)

    def part(some: Array) -> None:
        scratch = (
            *(aligned((16, _SQUARES * n + _SKEW), dtype) for n in (depth, count)),
            np.arange(_SQUARES) * depth,
            np.arange(depth),
            np.arange(max(_SQUARES, depth)) * count,
            np.zeros_like(bias),
        )
        data, width = features.reshape(-1), features.shape[2]
        _convolve(data, some, width, filters, bias, added, rectify, scratch, WIDE, flat)

    thread_map(part, np.array_split(squares, threads) if threads > 1 else [squares], threads)
