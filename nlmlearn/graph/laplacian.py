"""The graph Laplacian diag(η) − Γ, held as one plane of weights per offset."""

from functools import cached_property

from nlmlearn._types import Array
from nlmlearn.graph.grid import Grid
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.simd import (
    LANES,
    NARROW_LANES,
    element,
    load,
    load_narrow,
    prefetch,
    store,
    zeros_like,
)
from nlmlearn.runtime.threads import thread_map

_SHORTEST_RUN = 20_000  # Pixels per task. Results do not depend on it.
_LONGEST_RUN = 140_000  # Pixels per task. Long runs stream best.
_GROUP = 7  # Planes read side by side; more streams than this outrun the prefetcher.
_AHEAD = 768  # Weights between the one in use and the one that is asked for.


@kernel
def multiply_range(
    weights: Array, shifts: Array, diagonal: Array, vector: Array, low: int, high: int, out: Array
) -> None:
    """Compute a flat range of :meth:`Laplacian.multiply`."""
    size = weights.shape[1]
    for x in range(low, high, LANES):
        store(out, x, load(diagonal, x) * load(vector, x))
    for first in range(0, len(shifts), _GROUP):
        for x in range(low, high, LANES):
            here, value = load(vector, x), load(out, x)
            behind = zeros_like(value)  # A second sum, so that neither waits for the other.
            for k in range(first, min(first + _GROUP, len(shifts))):
                shift, at = element(shifts, 0, k), k * size + x
                prefetch(weights, at + _AHEAD)
                # Differences first: η·v − Γv would cancel badly in float32.
                value += load(weights, at) * (here - load(vector, x + shift))
                behind += load(weights, at - shift) * (here - load(vector, x - shift))
            store(out, x, value + behind)


@kernel
def _multiply_pair(
    weights: Array, shifts: Array, planes: tuple[Array, ...], low: int, high: int
) -> None:
    """Like :func:`multiply_range` for two vectors, which share each load of a weight."""
    size, (diagonal, vector, out, other_diagonal, other, other_out) = weights.shape[1], planes
    for x in range(low, high, LANES):
        store(out, x, load(diagonal, x) * load(vector, x))
        store(other_out, x, load(other_diagonal, x) * load(other, x))
    for first in range(0, len(shifts), _GROUP):
        for x in range(low, high, NARROW_LANES):
            here, value = load_narrow(vector, x), load_narrow(out, x)
            other_here, other_value = load_narrow(other, x), load_narrow(other_out, x)
            behind = other_behind = zeros_like(value)
            for k in range(first, min(first + _GROUP, len(shifts))):
                shift, at = element(shifts, 0, k), k * size + x
                prefetch(weights, at + _AHEAD)
                forward, backward = load_narrow(weights, at), load_narrow(weights, at - shift)
                value += forward * (here - load_narrow(vector, x + shift))
                behind += backward * (here - load_narrow(vector, x - shift))
                other_value += forward * (other_here - load_narrow(other, x + shift))
                other_behind += backward * (other_here - load_narrow(other, x - shift))
            store(out, x, value + behind)
            store(other_out, x, other_value + other_behind)


@kernel
def _add_degrees(weights: Array, shifts: Array, low: int, high: int, out: Array) -> None:
    for first in range(0, len(shifts), _GROUP):
        for x in range(low, high, LANES):
            value = load(out, x)
            for k in range(first, min(first + _GROUP, len(shifts))):
                at = k * weights.shape[1] + x
                prefetch(weights, at + _AHEAD)
                value += load(weights, at) + load(weights, at - element(shifts, 0, k))
            store(out, x, value)


class Laplacian:
    """Products with a graph's Laplacian, on the flat planes of its grid.

    ``weights[k, x]`` joins x and ``x + grid.shifts[k]``; ``inside`` is 1 on the image's pixels.
    """

    def __init__(self, grid: Grid, weights: Array, inside: Array, threads: int) -> None:
        self.grid, self.weights, self.inside, self.threads = grid, weights, inside, threads
        self.dtype = inside.dtype
        share = grid.size // threads
        self._blocks = grid.blocks(grid.start, min(max(share, _SHORTEST_RUN), _LONGEST_RUN))

    @cached_property
    def degree(self) -> Array:
        """η, the sum of each pixel's weights."""
        out = self.grid.zeros(1, self.dtype)[0]
        thread_map(
            lambda block: _add_degrees(self.weights, self.grid.shifts, *block, out),
            self._blocks,
            self.threads,
        )
        return out

    def multiply(self, diagonal: Array, vector: Array, out: Array) -> None:
        """Set ``out`` to (diag(diagonal) + diag(η) − Γ) vector; ignore it outside the image."""
        thread_map(
            lambda block: multiply_range(
                self.weights, self.grid.shifts, diagonal, vector, *block, out
            ),
            self._blocks,
            self.threads,
        )

    def multiply_pair(self, *planes: Array) -> None:
        """Do :meth:`multiply` for two sets of arguments at once, which takes a fifth less time."""
        thread_map(
            lambda block: _multiply_pair(self.weights, self.grid.shifts, planes, *block),
            self._blocks,
            self.threads,
        )
