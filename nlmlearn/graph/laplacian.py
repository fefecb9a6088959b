"""The graph Laplacian diag(η) − Γ, held as one plane of weights per offset.

Only half of the offsets are stored, by symmetry. A product is bound by loads, so weights have 16
bits, stream seven planes at a time, and are prefetched. Each is loaded once per end of its edge, so
that no sum leaves its register.
"""

from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.grid import Grid
from nlmlearn.runtime.jit import helper, kernel
from nlmlearn.runtime.simd import (
    LANES,
    NARROW_LANES,
    element,
    load,
    load_narrow,
    prefetch,
    store,
    total,
    zeros_like,
)

#: Pixels. Sums are taken in the planes' precision over so many, and beyond that in float64.
CHUNK = 4096
_RUN = 16 * CHUNK  # Pixels that are multiplied at once. Long runs stream best.
_GROUP = 7  # Planes read side by side; more streams than this outrun the prefetcher.
_AHEAD = 768  # Weights between the one in use and the one that is asked for.


#: A range of flat indices.
Span = tuple[int, int]


class Product(NamedTuple):
    """Flat planes for ``out`` = (diag(diagonal) + diag(η) − Γ) ``vector``."""

    diagonal: Array
    vector: Array
    out: Array


@helper
def _plus_inner(before: float, product: Product, low: int, high: int) -> float:
    for start in range(low, high, CHUNK):
        sums = zeros_like(load(product.out, low))
        for x in range(start, min(start + CHUNK, high), LANES):
            sums += load(product.vector, x) * load(product.out, x)
        before += total(sums)
    return before


@helper
def _edges(graph: tuple[Array, Array], k: int, vector: Array, x: int) -> tuple[Any, Any, Any, Any]:
    """Return the weight and the neighbour's value along an offset, and then against it."""
    weights, shift = graph[0], element(graph[1], 0, k)
    at = k * weights.shape[1] + x
    prefetch(weights, at + _AHEAD)
    forward, backward = load(weights, at), load(weights, at - shift)
    return forward, load(vector, x + shift), backward, load(vector, x - shift)


@kernel
def multiply_range(
    graph: tuple[Array, Array], span: Span, product: Product, degrees: Array
) -> float:
    """Compute a product, and return ``vector`` · ``out``. Add η to any ``degrees`` on the way."""
    shifts, (diagonal, vector, out), inner = graph[1], product, 0.0
    for low in range(span[0], span[1], _RUN):
        high = min(low + _RUN, span[1])
        for first in range(0, max(len(shifts), 1), _GROUP):
            for x in range(low, high, LANES):
                here = load(vector, x)
                value = load(out, x) if first else load(diagonal, x) * here
                # A second sum saves waiting for the first. AVX2 has no registers for a third.
                other, group = zeros_like(value), range(first, min(first + _GROUP, len(shifts)))
                if len(degrees):
                    for k in group:
                        forward, ahead, backward, behind = _edges(graph, k, vector, x)
                        value = value + forward * (here - ahead) + backward * (here - behind)
                        other += forward + backward
                    store(degrees, x, load(degrees, x) + other)
                    store(out, x, value)
                else:
                    for k in group:
                        forward, ahead, backward, behind = _edges(graph, k, vector, x)
                        # Differences first: η·v − Γv would cancel badly in float32.
                        value += forward * (here - ahead)
                        other += backward * (here - behind)
                    store(out, x, value + other)
        inner = _plus_inner(inner, product, low, high)
    return inner


@kernel
def multiply_pair(
    graph: tuple[Array, Array], span: Span, one: Product, two: Product
) -> tuple[float, float]:
    """Like :func:`multiply_range` for two vectors. Sharing weights saves a fifth of the time."""
    (weights, shifts), inner, other_inner = graph, 0.0, 0.0
    for low in range(span[0], span[1], _RUN):
        high = min(low + _RUN, span[1])
        for first in range(0, max(len(shifts), 1), _GROUP):
            for x in range(low, high, NARROW_LANES):
                here, other_here = load_narrow(one.vector, x), load_narrow(two.vector, x)
                if first:
                    value, other = load_narrow(one.out, x), load_narrow(two.out, x)
                else:
                    value = load_narrow(one.diagonal, x) * here
                    other = load_narrow(two.diagonal, x) * other_here
                behind = other_behind = zeros_like(value)
                for k in range(first, min(first + _GROUP, len(shifts))):
                    shift, at = element(shifts, 0, k), k * weights.shape[1] + x
                    prefetch(weights, at + _AHEAD)
                    forward, backward = load_narrow(weights, at), load_narrow(weights, at - shift)
                    value += forward * (here - load_narrow(one.vector, x + shift))
                    behind += backward * (here - load_narrow(one.vector, x - shift))
                    other += forward * (other_here - load_narrow(two.vector, x + shift))
                    other_behind += backward * (other_here - load_narrow(two.vector, x - shift))
                store(one.out, x, value + behind)
                store(two.out, x, other + other_behind)
        inner = _plus_inner(inner, one, low, high)
        other_inner = _plus_inner(other_inner, two, low, high)
    return inner, other_inner


class Laplacian:
    """Products with a graph's Laplacian, on the flat planes of its grid.

    ``weights[k, x]`` joins x and ``x + grid.shifts[k]``; ``inside`` is 1 on the image's pixels.
    """

    def __init__(self, grid: Grid, weights: Array, inside: Array, threads: int) -> None:
        self.grid, self.weights, self.inside, self.threads = grid, weights, inside, threads
        self.dtype, self.graph = inside.dtype, (weights, grid.shifts)
        self.span = grid.start, grid.stop
        self._degree: Array | None = None

    @property
    def degree(self) -> Array:
        """η, the sum of each pixel's weights. It costs nothing after :meth:`times`."""
        if self._degree is None:
            self.times(self.inside[None])
        return np.asarray(self._degree)

    def multiply(self, product: Product) -> None:
        """Compute a product. Outside the image its result means nothing."""
        multiply_range(self.graph, self.span, product, self.inside[:0])

    def times(self, vectors: Array, diagonals: Array | None = None) -> Array:
        """Return the product with each flat plane, by diag(η) − Γ plus any diagonals."""
        outs = self.grid.zeros(len(vectors), self.dtype)
        products = list(map(Product, outs if diagonals is None else diagonals, vectors, outs))
        if self._degree is None:
            self._degree = self.grid.zeros(1, self.dtype)[0]
            multiply_range(self.graph, self.span, products.pop(0), self._degree)
        while len(products) > 1:
            multiply_pair(self.graph, self.span, products.pop(), products.pop())
        if products:
            self.multiply(products[0])
        return outs
