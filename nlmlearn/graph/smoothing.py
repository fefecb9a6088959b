"""Rescaling each edge by its two ends and blurring the planes of weights, with the adjoint."""

from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.assembly import Assembly, Sweep, passes_adjoint
from nlmlearn.graph.distance import Passes, apply_passes, patch_passes
from nlmlearn.graph.laplacian import Laplacian
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.memory import aligned, recycled
from nlmlearn.runtime.simd import LANES, keep_above, load, store, zeros_like
from nlmlearn.runtime.threads import thread_map


class _Plan(NamedTuple):
    """What both directions need. Pixel x is at column ``origin + x`` of a scratch row."""

    weights: Array
    shifts: Array
    factors: Array
    ends: Array
    ends_inside: float
    passes: Passes
    low: int
    high: int
    origin: int


@kernel
def _blur(plan: _Plan, k: int, rows: Array) -> None:
    """Put one plane, rescaled, in ``rows[0]``, and the blur's passes over it in the other rows."""
    shift, origin = plan.shifts[k], plan.origin
    for x in range(plan.low, plan.high, LANES):
        both = load(plan.factors, x) * load(plan.factors, x + shift)
        store(rows, origin + x, load(plan.weights, k * plan.weights.shape[1] + x) * both)
    apply_passes(plan.passes, len(rows) - 1, plan.low, plan.high, rows, origin)


@kernel
def _smooth(plan: _Plan, planes: Array, rows: Array, out: Array) -> None:
    for k in planes:
        _blur(plan, k, rows)
        for x in range(plan.low, plan.high, LANES):
            weight = load(rows, 2 * rows.shape[1] + plan.origin + x)
            ends = load(plan.ends, x) + load(plan.ends, x + plan.shifts[k])
            store(out, k * out.shape[1] + x, keep_above(weight, ends, plan.ends_inside))


@kernel
def _smooth_adjoint(
    plan: _Plan, state: Array, adjoint: Array, sweep: Sweep, results: tuple[Array, Array, Array]
) -> None:
    size, origin, rows, back = state.shape[1], plan.origin, sweep.rows, sweep.back
    by_weights, by_log_factors, by_taps = results
    for k, shift in enumerate(plan.shifts):
        _blur(plan, k, rows)
        for x in range(plan.low, plan.high, LANES):
            by_weight = zeros_like(load(rows, 0))
            for channel in range(len(state)):
                at = channel * size + x
                jump = load(state, at) - load(state, at + shift)
                by_weight -= jump * (load(adjoint, at) - load(adjoint, at + shift))
            ends = load(plan.ends, x) + load(plan.ends, x + shift)
            store(
                back, 2 * back.shape[1] + origin + x, keep_above(by_weight, ends, plan.ends_inside)
            )
        passes_adjoint(plan.passes, sweep, by_taps)
        for x in range(plan.low, plan.high, LANES):
            both = load(plan.factors, x) * load(plan.factors, x + shift)
            store(by_weights, k * size + x, load(back, origin + x) * both)
        for end in (0, shift):  # One sweep per end: overlapping stores in one sweep would stall.
            for x in range(plan.low, plan.high, LANES):
                by_log = load(back, origin + x) * load(rows, origin + x)
                store(by_log_factors, x + end, load(by_log_factors, x + end) + by_log)


class Smoothing:
    """The graph whose weights are γ_k(x) · n(x) · n(x + k), blurred along y and x by ``taps``.

    ``factors`` n is a flat plane. The blur spreads each edge's weight to the parallel edges nearby,
    as NL-means does when it averages whole patches. The grid's patch must be at least as wide as
    the taps.
    """

    def __init__(self, assembly: Assembly, factors: Array, taps: Array) -> None:
        source = assembly.laplacian
        grid, threads = source.grid, source.threads
        passes = patch_passes(grid, [taps[None, :, None], taps[None, None]], source.dtype)
        reach = int(passes.reach[0])
        self._width = grid.stop - grid.first_edge + 4 * reach
        self._plan = plan = _Plan(
            source.weights,
            grid.shifts,
            factors,
            assembly.ends,
            assembly.ends_inside,
            passes,
            grid.first_edge,
            grid.stop,
            2 * reach - grid.first_edge,
        )
        weights = recycled(source.weights.shape, source.weights.dtype, threads)
        weights[:, : plan.low] = weights[:, plan.high :] = 0
        thread_map(
            lambda planes: _smooth(plan, planes, aligned((3, self._width), source.dtype), weights),
            np.array_split(np.arange(len(weights)), threads),
            threads,
        )
        self.laplacian = Laplacian(grid, weights, source.inside, threads)

    def gradient(self, state: Array, adjoint: Array) -> tuple[Array, Array, Array]:
        """Pull back ∂L/∂γ_xy = −Σ_c (p_x − p_y)(v_x − v_y).

        Return the derivatives with respect to the assembly's weights, by log n, and by the taps.
        """
        plan, grid, dtype = self._plan, self.laplacian.grid, self.laplacian.dtype
        rows, back = aligned((2, self._width), dtype), aligned((3, self._width), dtype)
        by_weights, by_log = grid.zeros(len(plan.shifts), dtype), grid.zeros(1, dtype)[0]
        by_taps = np.zeros(len(plan.passes.taps))
        sweep = Sweep(plan.low, plan.high, plan.origin, rows, back, -plan.passes.shifts)
        _smooth_adjoint(plan, state, adjoint, sweep, (by_weights, by_log, by_taps))
        return by_weights, by_log, by_taps.reshape(2, -1).sum(axis=0)
