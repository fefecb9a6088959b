"""Conditioning the network's first features on the noise, in one pass over them."""

import numpy as np

from nlmlearn._types import Array
from nlmlearn.cascade.design import LARGEST_FEATURE
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.simd import NARROW_LANES, choose, element, load_narrow, store


@kernel
def _condition(features: Array, scales: Array, maps: Array, weights: Array, biases: Array) -> None:
    (_, _, rows, columns), depth, limit = maps.shape, features.shape[3], LARGEST_FEATURE
    size = len(features) * rows * columns
    for row in range(len(features) * rows):
        z = row // rows
        first = ((row + 2 * z + 1) * (columns + 2) + 1) * depth
        for x in range(columns):
            at, cell = first + x * depth, row * columns + x
            scale = element(scales, min(cell, len(scales) - 1), 0)
            for k in range(0, depth, NARROW_LANES):
                value = load_narrow(features, at + k) * scale
                value = choose(value, limit, limit, choose(0 - value, limit, -limit, value))
                value += load_narrow(biases, z * depth + k)
                for m in range(len(maps)):
                    value += element(maps, m * size, cell) * load_narrow(weights, m * depth + k)
                store(features, at + k, value)


def condition(
    features: Array, scales: Array | None, maps: Array, weights: Array, biases: Array
) -> None:
    """Set framed features to ``clip(features · scales) + maps @ weights + biases``, in place.

    ``scales`` is (slices, y, x), ``maps`` is (in, slices, y, x), and ``weights`` is (in, out).
    ``biases`` has one row, or one for each slice. Features are clipped at ``LARGEST_FEATURE``.
    """
    (slices, rows, columns, depth), dtype = features.shape, features.dtype
    _condition(
        features,
        np.ones(1, dtype) if scales is None else np.array(scales, dtype).reshape(-1),
        np.ascontiguousarray(maps, dtype).reshape(len(maps), slices, rows - 2, columns - 2),
        np.array(weights, dtype),
        np.full((slices, depth), biases, dtype),
    )
