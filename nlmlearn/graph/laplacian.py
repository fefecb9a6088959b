"""The graph Laplacian diag(η) − Γ, held as one plane of weights per offset."""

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
from nlmlearn.runtime.team import Work, share, work

#: Pixels. Threads take whole chunks, and sums are taken chunk by chunk, so no result depends on
#: the number of threads.
CHUNK = 4096
_RUN = 16  # Chunks that are multiplied at once. Long runs stream best.
_GROUP = 7  # Planes read side by side; more streams than this outrun the prefetcher.
_AHEAD = 768  # Weights between the one in use and the one that is asked for.


class Product(NamedTuple):
    """Flat planes for ``out`` = (diag(diagonal) + diag(η) − Γ) ``vector``.

    ``sums`` receives each chunk's part of ``vector`` · ``out``.
    """

    diagonal: Array
    vector: Array
    out: Array
    sums: Array


def chunks_in(span: tuple[int, int]) -> int:
    """Count the chunks of a flat range."""
    return -((span[0] - span[1]) // CHUNK)


@helper
def pixels_of(first: int, last: int, span: tuple[int, int]) -> tuple[int, int]:
    """Return the flat range of some of the chunks of a flat range."""
    return span[0] + first * CHUNK, min(span[0] + last * CHUNK, span[1])


@helper
def _sum_chunks(product: Product, first: int, low: int, high: int) -> None:
    for start in range(low, high, CHUNK):
        sums = zeros_like(load(product.out, low))
        for x in range(start, min(start + CHUNK, high), LANES):
            sums += load(product.vector, x) * load(product.out, x)
        product.sums[first + (start - low) // CHUNK] = total(sums)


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
    job: Work, graph: tuple[Array, Array], span: tuple[int, int], product: Product, degrees: Array
) -> None:
    """Compute chunks of a product. Unless ``degrees`` is empty, add η to it on the way."""
    begin, end, _ = share(job)
    shifts, (diagonal, vector, out, _) = graph[1], product
    for chunk in range(begin, end, _RUN):
        low, high = pixels_of(chunk, min(chunk + _RUN, end), span)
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
        _sum_chunks(product, chunk, low, high)


@kernel
def _multiply_pair(
    job: Work, graph: tuple[Array, Array], span: tuple[int, int], one: Product, two: Product
) -> None:
    """Like :func:`multiply_range` for two vectors, which share each load of a weight."""
    (begin, end, _), (weights, shifts) = share(job), graph
    for chunk in range(begin, end, _RUN):
        low, high = pixels_of(chunk, min(chunk + _RUN, end), span)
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
        _sum_chunks(one, chunk, low, high)
        _sum_chunks(two, chunk, low, high)


class Laplacian:
    """Products with a graph's Laplacian, on the flat planes of its grid.

    ``weights[k, x]`` joins x and ``x + grid.shifts[k]``; ``inside`` is 1 on the image's pixels.
    """

    def __init__(self, grid: Grid, weights: Array, inside: Array, threads: int) -> None:
        self.grid, self.weights, self.inside, self.threads = grid, weights, inside, threads
        self.dtype, self.graph = inside.dtype, (weights, grid.shifts)
        self.span = grid.start, grid.stop
        self.chunks = chunks_in(self.span)
        self._degree: Array | None = None

    @property
    def degree(self) -> Array:
        """η, the sum of each pixel's weights. It costs nothing after :meth:`times`."""
        if self._degree is None:
            self.times(self.inside[None])
        return np.asarray(self._degree)

    def _work(self) -> Work:
        return work(self.chunks, self.threads, self.weights.size // _GROUP)

    def multiply(self, product: Product) -> None:
        """Compute a product. Outside the image its result means nothing."""
        multiply_range(self._work(), self.graph, self.span, product, self.inside[:0])

    def multiply_pair(self, one: Product, two: Product) -> None:
        """Compute two products at once, which takes a fifth less time."""
        _multiply_pair(self._work(), self.graph, self.span, one, two)

    def times(self, vectors: Array, diagonals: Array | None = None) -> Array:
        """Return the product with each flat plane, by diag(η) − Γ plus any diagonals."""
        outs, sums = self.grid.zeros(len(vectors), self.dtype), np.empty(self.chunks)
        planes = zip(outs if diagonals is None else diagonals, vectors, outs, strict=True)
        products = [Product(*each, sums) for each in planes]
        if self._degree is None:
            degree = self.grid.zeros(1, self.dtype)[0]
            multiply_range(self._work(), self.graph, self.span, products.pop(0), degree)
            self._degree = degree
        while len(products) > 1:
            self.multiply_pair(products.pop(), products.pop())
        if products:
            self.multiply(products[0])
        return outs
