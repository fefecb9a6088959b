"""Edge weights from guide images, and the adjoint of that map.

Assembly is bound by arithmetic, and works in blocks that stay in the L2 cache. Sums are taken
afresh at each pixel, since a running sum would carry one bright spot's rounding error across the
image.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.distance import (
    Passes,
    apply_passes,
    filtered_at,
    patch_distances,
    patch_passes,
    squared_differences,
)
from nlmlearn.graph.grid import Grid
from nlmlearn.graph.laplacian import Laplacian
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.memory import recycled, unfilled
from nlmlearn.runtime.simd import (
    BROAD_LANES,
    LANES,
    element,
    exp,
    keep_above,
    load,
    load_broad,
    prefetch,
    store,
    total,
    zeros_like,
)
from nlmlearn.runtime.threads import Part, share_out

_BLOCK = 8192  # Pixels assembled at once: their scratch rows stay in the L2 cache.
_AHEAD = 1024  # Weights between the one in use and the one that is asked for.
# Lighter edges are dropped: their products would be denormal numbers, which are slow.
_LIGHTEST = {4: 1e-25, 8: 1e-250}


@dataclass(frozen=True)
class Affinity:
    """The weight of the edge from pixel x to x + k, for guides g:

    γ_k(x) = exp(bias_k − scale_k · s(x) s(x + k) · (centre · S_k(x) + Σ_τ w(τ) S_k(x + τ))),
    S_k(x) = Σ_c (g_c(x) − g_c(x + k))², where w is the convolution of ``factors``.

    ``sharpness`` s is a (z, y, x) map, or None for 1. Pixels that are not ``valid`` have no edges.
    """

    factors: Sequence[Array]
    centre: float = 0.0
    bias: Array | float = 0.0
    scale: Array | float = 1.0
    threshold: float = 0.0
    sharpness: Array | None = None
    valid: Array | None = None


class AffinityGradient(NamedTuple):
    """Derivatives of a loss by each field of an :class:`Affinity`, and by the guides."""

    factors: list[Array]
    centre: float
    bias: Array
    scale: Array
    guides: Array | None


class _Edges(NamedTuple):
    shifts: Array
    bias: Array
    scale: Array
    centre: float
    threshold: float
    ends_inside: float  # An edge exists if more than this many of its ends are in the image.
    sharpness: Array  # A flat plane, or empty.


class Sweep(NamedTuple):
    """The flat range of an adjoint's work, and its scratch: pixel x is at column ``origin + x``.

    ``rows`` holds the forward passes and ``back`` their derivatives. ``mirrored`` negates the
    passes' shifts.
    """

    low: int
    high: int
    origin: int
    rows: Array
    back: Array
    mirrored: Array


class _Seeds(NamedTuple):
    """Flat planes that make up ∂L/∂γ; those that play no part are empty."""

    state: Array
    adjoint: Array
    by_degree: Array
    by_weights: Array


@kernel
def _assemble(
    part: Part,
    guides: Array,
    inside: Array,
    edges: _Edges,
    passes: Passes,
    blocks: Array,
    scratch: Array,
    weights: Array,
) -> None:
    """Fill blocks of the weights. The last pass is applied where its result is needed."""
    begin, end, thread = part
    rows, rim, final = scratch[thread], element(passes.reach, 0, 0), len(passes.bounds) - 2
    first, last = element(passes.bounds, final, 0), element(passes.bounds, final, 1)
    for block in range(begin, end):
        low, high = element(blocks, 2 * block, 0), element(blocks, 2 * block, 1)
        origin = rim - low
        source = final * rows.shape[1] + origin
        for k in range(len(edges.shifts)):
            shift = element(edges.shifts, 0, k)
            bias, scale = element(edges.bias, 0, k), element(edges.scale, 0, k)
            squared_differences(guides, shift, low - rim, high + rim, rows, origin)
            apply_passes(passes, final, low, high, rows, origin)
            for x in range(low, high, BROAD_LANES):
                for line in range(0, BROAD_LANES, LANES):
                    prefetch(weights, (k + 1) * weights.shape[1] + x + line)
                distance = filtered_at(rows, source + x, passes.shifts, passes.taps, first, last)
                if edges.centre:
                    distance += edges.centre * load_broad(rows, origin + x)
                if len(edges.sharpness):
                    distance *= load_broad(edges.sharpness, x) * load_broad(
                        edges.sharpness, x + shift
                    )
                weight = exp(bias - scale * distance)
                weight = keep_above(weight, weight, edges.threshold)
                ends = load_broad(inside, x) + load_broad(inside, x + shift)
                weight = keep_above(weight, ends, edges.ends_inside)
                store(weights, k * weights.shape[1] + x, weight)


@kernel
def _exponent_adjoint(
    weights: Array, k: int, edges: _Edges, seeds: _Seeds, sweep: Sweep, sums: Array
) -> None:
    """Put ∂L/∂(bias, scale, centre) in ``sums``, and ∂L/∂distance in the last row of ``back``."""
    low, high, origin, rows, back, _ = sweep
    size, shift, scale = weights.shape[1], edges.shifts[k], edges.scale[k]
    last = (len(rows) - 1) * rows.shape[1] + origin
    state, adjoint, by_degree, by_weights = seeds
    by_bias = by_patch = by_centre = zeros_like(load_broad(rows, 0))
    for x in range(low, high, BROAD_LANES):
        for line in range(0, BROAD_LANES, LANES):
            prefetch(weights, k * size + x + line + _AHEAD)
        by_weight = zeros_like(by_bias)
        if len(by_degree):
            by_weight = load_broad(by_degree, x) + load_broad(by_degree, x + shift)
        if len(by_weights):
            by_weight += load_broad(by_weights, k * size + x)
        for channel in range(len(state)):
            at = channel * size + x
            jump = load_broad(state, at) - load_broad(state, at + shift)
            by_weight -= jump * (load_broad(adjoint, at) - load_broad(adjoint, at + shift))
        by_exponent = by_weight * load_broad(weights, k * size + x)
        by_bias += by_exponent
        if len(edges.sharpness):
            by_exponent *= load_broad(edges.sharpness, x) * load_broad(edges.sharpness, x + shift)
        by_patch -= by_exponent * load_broad(rows, last + x)
        by_centre -= by_exponent * load_broad(rows, origin + x)
        store(back, last + x, -scale * by_exponent)
    sums[0] = total(by_bias)
    sums[1] = total(by_patch) + edges.centre * total(by_centre)
    sums[2] = scale * total(by_centre)


@kernel
def passes_adjoint(passes: Passes, sweep: Sweep, by_taps: Array) -> None:
    """Carry ∂L/∂distance back to row 0 of ``back``, adding each tap's derivative on the way."""
    low, high, origin, rows, back, mirrored = sweep
    width = rows.shape[1]
    for p in range(len(back) - 2, -1, -1):
        first, last, at = passes.bounds[p], passes.bounds[p + 1], p * width + origin
        for tap in range(first, last):
            shifted = at + passes.shifts[tap]
            product = zeros_like(load(rows, 0))
            for x in range(low - passes.reach[p + 1], high + passes.reach[p + 1], LANES):
                product += load(back, at + width + x) * load(rows, shifted + x)
            by_taps[tap] += total(product)
        for x in range(at + low - passes.reach[p], at + high + passes.reach[p], BROAD_LANES):
            store(back, x, filtered_at(back, x + width, mirrored, passes.taps, first, last))


@kernel
def _squares_adjoint(
    guides: Array, shift: int, centre: float, reach: int, sweep: Sweep, by_guides: Array
) -> None:
    low, high, origin, back = sweep.low - reach, sweep.high + reach, sweep.origin, sweep.back
    last = (len(back) - 1) * back.shape[1] + origin
    for channel in range(len(guides)):
        # One sweep per end of the edge: overlapping stores in one sweep would stall.
        for end, factor in ((0, 2.0), (shift, -2.0)):
            for x in range(low, high, LANES):
                at = channel * guides.shape[1] + x
                by_square = load(back, origin + x) + centre * load(back, last + x)
                change = by_square * (load(guides, at) - load(guides, at + shift))
                store(by_guides, at + end, load(by_guides, at + end) + factor * change)


@kernel
def _pull_back(
    part: Part,
    graph: tuple[Array, Array],
    edges: _Edges,
    passes: Passes,
    seeds: _Seeds,
    space: tuple[Array, Array, Array],
    results: tuple[Array, Array, Array],
) -> None:
    """Run the adjoint over blocks; an empty ``by_taps`` or ``by_guides`` is not wanted."""
    (begin, end, thread), (guides, weights) = part, graph
    (blocks, scratch, mirrored), (sums, by_taps, by_guides) = space, results
    rows, back, reach = scratch[thread, 0], scratch[thread, 1], passes.reach[0]
    for block in range(begin, end):
        low, high = blocks[block, 0], blocks[block, 1]
        sweep = Sweep(low, high, 2 * reach - low, rows, back, mirrored)
        for x in range(0, back.size, LANES):
            store(back, x, zeros_like(load(back, x)))
        for k, shift in enumerate(edges.shifts):
            patch_distances(guides, shift, low, high, passes, rows, sweep.origin)
            _exponent_adjoint(weights, k, edges, seeds, sweep, sums[block, k])
            if by_taps.size:
                passes_adjoint(passes, sweep, by_taps[block])
            if len(by_guides):
                _squares_adjoint(guides, shift, edges.centre, reach, sweep, by_guides)


class Assembly:
    """Builds the :class:`Laplacian` of guide images, and differentiates through it.

    Parameters
    ----------
    guides : (channels, z, y, x) array
    storage : dtype
        Of the weights: ``uint16`` (see :mod:`nlmlearn.runtime.simd`), ``float32`` or ``float64``.
        Arithmetic is float64 for the last, and float32 otherwise.
    """

    def __init__(
        self, grid: Grid, guides: Array, affinity: Affinity, storage: Any, threads: int = 1
    ) -> None:
        dtype = np.promote_types(storage, np.float32)
        count = len(grid.shifts)
        self._factors = affinity.factors
        self._guides = grid.extend(guides, dtype)
        self._passes = patch_passes(grid, affinity.factors, dtype)
        self._edges = _Edges(
            grid.shifts,
            np.full(count, affinity.bias, dtype),
            np.full(count, affinity.scale, dtype),
            float(affinity.centre),
            max(float(affinity.threshold), _LIGHTEST[dtype.itemsize]),
            1.5 if grid.boundary == "free" else 0.5,
            np.empty(0, dtype)
            if affinity.sharpness is None
            else grid.flatten(affinity.sharpness[None], dtype)[0],
        )
        self._blocks = grid.blocks(grid.first_edge, max(_BLOCK, 4 * int(self._passes.reach[0])))
        inside = grid.flatten(np.ones((1, 1, 1, 1)), dtype)[0]
        self.ends, self.ends_inside = inside, self._edges.ends_inside
        if affinity.valid is not None:
            self.ends = grid.flatten(np.where(affinity.valid, 1, -1)[None], dtype)[0]
        self.laplacian = Laplacian(grid, self._weights(grid, storage, threads), inside, threads)

    def _weights(self, grid: Grid, storage: Any, threads: int) -> Array:
        weights = recycled((len(grid.shifts), grid.size), storage, threads)
        blocks, scratch = self._blocks, self._scratch(self._blocks[0], 2, threads)
        given = self._guides, self.ends, self._edges, self._passes, blocks, scratch, weights
        share_out(_assemble, len(blocks), threads, weights.size, *given)
        return weights

    def _scratch(self, block: Any, margins: int, *copies: int) -> Array:
        width = int(block[1] - block[0]) + margins * int(self._passes.reach[0])
        return unfilled((*copies, len(self._passes.bounds), width), self._guides.dtype)

    def gradient(
        self,
        state: Array,
        adjoint: Array,
        by_degree: Array | None = None,
        *,
        factors: bool = False,
        guides: bool = False,
        by_weights: Array | None = None,
    ) -> AffinityGradient:
        """Pull back ∂L/∂γ_xy = −Σ_c (p_x − p_y)(v_x − v_y) + q_x + q_y.

        ``state`` v and ``adjoint`` p are flat planes, and ``by_degree`` q is the loss's direct
        derivative with respect to the degrees. ``factors`` and ``guides`` ask for those two
        costlier results. ``by_weights``, one flat plane per offset, takes the place of the sum over
        channels.
        """
        direct = state[0, :0] if by_degree is None else by_degree
        seeds = _Seeds(state, adjoint, direct, state[:0])
        if by_weights is not None:
            seeds = _Seeds(state[:0], adjoint[:0], direct, by_weights)
        return self._gradient(self.laplacian.weights, seeds, factors, guides)

    def _gradient(
        self, weights: Array, seeds: _Seeds, factors: bool, guides: bool
    ) -> AffinityGradient:
        laplacian, passes, edges = self.laplacian, self._passes, self._edges
        grid, count = laplacian.grid, len(self._blocks)
        by_guides = grid.zeros(len(self._guides) * guides, seeds.state.dtype)
        sums, by_taps = np.zeros((count, len(grid.shifts), 3)), np.zeros((count, len(passes.taps)))
        # Neighbouring blocks add to the same guide pixels, so they cannot run side by side.
        threads = 1 if guides else laplacian.threads
        space = self._blocks, self._scratch(self._blocks[0], 4, threads, 2), -passes.shifts
        results = sums, by_taps if factors or guides else by_taps[:0], by_guides
        given = (self._guides, weights), edges, passes, seeds, space, results
        share_out(_pull_back, count, threads, weights.size, *given)
        sums, by_taps = sums.sum(axis=0), by_taps.sum(axis=0)
        by_factors = zip(np.split(by_taps, passes.bounds[1:-1]), self._factors, strict=True)
        return AffinityGradient(
            [taps.reshape(factor.shape) for taps, factor in by_factors],
            float(sums[:, 2].sum()),
            sums[:, 0],
            sums[:, 1],
            grid.extend_adjoint(by_guides) if guides else None,
        )
