"""The learned filters that steer a cascade stage, each returned with its pullback.

Features live at half resolution, as (slices, y, x, features) with a border of zeros one cell
wide. Images are (groups, channels, z, y, x): every group is filtered alike, on its own.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.graph.matmul import Indexed, Rows, dense, gather, multiply, scatter_add
from nlmlearn.graph.memory import aligned
from nlmlearn.graph.padding import interior, mirror, mirror_adjoint
from nlmlearn.graph.simd import NARROW_LANES, round_up

#: Side of the filters that read images: a 2×2 cell and two pixels around it.
ANALYSIS_SIZE = 6
_PIXELS_AT_ONCE = 256  # In a weight gradient; both operands then stay near the L1 cache.


@lru_cache(maxsize=256)
def _table(shape: Shape, counts: Shape, steps: Shape, first: int = 0) -> Array:
    """List the flat indices of a lattice of ``counts`` points in an array of ``shape``."""
    index, stride = np.array([first]), 1
    for length, count, step in zip(shape[::-1], counts[::-1], steps[::-1], strict=True):
        index = (np.arange(count)[:, None] * (step * stride) + index).ravel()
        stride *= length
    return index


def _cells(features: Array) -> Rows:
    """The matrix with one row of features per cell."""
    slices, height, width, depth = features.shape
    counts = (slices, height - 2, width - 2, 1)
    starts = _table(features.shape, counts, (1, 1, 1, 1), (width + 1) * depth)
    return Rows(features.reshape(-1), starts, depth)


def _neighbourhoods(features: Array, size: int) -> Indexed:
    """The matrix with one row of size × size cells' features per cell."""
    _, _, width, depth = features.shape
    corner = (1 - size // 2) * (width + 1) * depth
    columns = _table(features.shape, (1, size, size, depth), (1, 1, 1, 1), corner)
    counts = (len(features), features.shape[1] - 2, width - 2, 1)
    return Indexed(features.reshape(-1), _table(features.shape, counts, (1, 1, 1, 1)), columns)


def _patches(images: Array, size: Shape) -> Indexed:
    """The matrix with one row of all channels' (z, y, x) patch of pixels per 2×2 cell."""
    groups, channels, depth, height, width = images.shape
    counts = (
        groups,
        1,
        depth - size[0] + 1,
        (height - size[1]) // 2 + 1,
        (width - size[2]) // 2 + 1,
    )
    rows = _table(images.shape, counts, (1, 1, 1, 2, 2))
    return Indexed(images.reshape(-1), rows, _table(images.shape, (1, channels, *size), (1,) * 5))


def _product(
    left: Indexed, right: Rows, out: Rows,
    bias: Array | None = None, base: Array | None = None, rectify: bool = False,
) -> None:  # fmt: skip
    bias = np.zeros(out.width, out.data.dtype) if bias is None else bias
    multiply(left, right, bias, out.data[:0] if base is None else base.reshape(-1), rectify, out)


def _weight_gradient(inputs: Indexed, by_output: Array) -> Array:
    cells = _cells(by_output)
    gradient = aligned((len(inputs.columns), cells.width), by_output.dtype)
    out, bias = dense(gradient), np.zeros(cells.width, by_output.dtype)
    for first in range(0, len(inputs.rows), _PIXELS_AT_ONCE):
        part = slice(first, first + _PIXELS_AT_ONCE)
        left = inputs._replace(rows=inputs.rows[part]).transposed()
        _product(left, cells._replace(starts=cells.starts[part]), out, bias, gradient)
    return gradient


def convolve(
    features: Array,
    weights: Array,
    bias: Array,
    *,
    base: Array | None = None,
    rectify: bool = False,
) -> tuple[Array, Callable[..., tuple[Array, Array, Array]]]:
    """Filter features by (size, size, in, out) ``weights``; add ``bias`` and ``base``.

    The pullback gives the derivatives by features (plus its own ``base``), weights and bias.
    """
    size, _, depth, count = weights.shape
    inputs = _neighbourhoods(features, size)
    out = aligned((*features.shape[:3], count), features.dtype)
    _product(inputs, dense(weights.reshape(-1, count)), _cells(out), bias, base, rectify)

    def pullback(by_out: Array, base: Array | None = None) -> tuple[Array, Array, Array]:
        if rectify:
            by_out = by_out * (out > 0)
        flipped = np.ascontiguousarray(weights[::-1, ::-1].swapaxes(2, 3)).reshape(-1, depth)
        by_features = aligned(features.shape, features.dtype)
        _product(_neighbourhoods(by_out, size), dense(flipped), _cells(by_features), base=base)
        by_weights = _weight_gradient(inputs, by_out).reshape(weights.shape)
        return by_features, by_weights, by_out.sum(axis=1).sum(axis=(0, 1))

    return out, pullback


def analyse(
    images: Array, weights: Array, base: Array | None
) -> tuple[Array, Callable[[Array, bool], tuple[Array | None, Array]]]:
    """Turn images into features by (channels, z, 6, 6, out) ``weights``, and add ``base``.

    Each filter's mean is removed, so that features ignore brightness. The pullback gives the
    derivatives by images (if asked) and weights.
    """
    groups, channels, depth, height, width = images.shape
    size, count, rim = weights.shape[1:4], weights.shape[4], ANALYSIS_SIZE // 2 - 1
    widths = [(size[0] // 2, size[0] // 2), (rim, rim + height % 2), (rim, rim + width % 2)]
    lengths = (n + sum(pair) for n, pair in zip(images.shape[2:], widths, strict=True))
    padded = np.zeros((groups, channels, *lengths), images.dtype)
    interior(padded, widths)[...] = images
    mirror(padded, widths)
    inputs = _patches(padded, size)
    matrix = (weights - weights.mean(axis=(1, 2, 3), keepdims=True)).reshape(-1, count)
    cells = (groups * depth, (height + 1) // 2 + 2, (width + 1) // 2 + 2)
    out = aligned((*cells, count), images.dtype)
    _product(inputs, dense(matrix), _cells(out), base=base)

    def pullback(by_out: Array, need_images: bool) -> tuple[Array | None, Array]:
        by_weights = _weight_gradient(inputs, by_out).reshape(weights.shape)
        by_weights -= by_weights.mean(axis=(1, 2, 3), keepdims=True)
        if not need_images:
            return None, by_weights
        transposed = np.zeros((count, round_up(len(matrix), NARROW_LANES)), images.dtype)
        transposed[:, : len(matrix)] = matrix.T
        by_patches = dense(np.empty((len(inputs.rows), transposed.shape[1]), images.dtype))
        _product(_neighbourhoods(by_out, 1), dense(transposed), by_patches)
        by_padded = np.zeros_like(padded)
        scatter_add(by_patches, _patches(by_padded, size))
        return mirror_adjoint(by_padded, widths), by_weights

    return out, pullback


def unfold(features: Array, shape: Shape) -> tuple[Array, Callable[[Array], Array]]:
    """Spread each four features over their cell's pixels, as images of ``shape`` (z, y, x)."""
    slices, rows, columns, count = features.shape
    full = (slices // shape[0], count // 4, shape[0], 2 * (rows - 2), 2 * (columns - 2))
    crop = (..., slice(shape[1]), slice(shape[2]))
    images = np.zeros(full, features.dtype)
    scatter_add(_cells(features), _patches(images, (1, 2, 2)))

    def pullback(by_images: Array) -> Array:
        by_full, by_features = np.zeros(full, images.dtype), aligned(features.shape, images.dtype)
        by_full[crop] = by_images
        gather(_patches(by_full, (1, 2, 2)), _cells(by_features))
        return by_features

    return images[crop], pullback
