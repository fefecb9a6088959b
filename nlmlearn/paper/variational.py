"""The paper's model with another data term, or with a forward operator."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from nlmlearn._types import Array
from nlmlearn.paper.data_terms import DataTerm
from nlmlearn.paper.forward import Forward
from nlmlearn.paper.kernel import Kernel, KernelOptions
from nlmlearn.paper.model import PaperModel
from nlmlearn.paper.newton import Energy, Point, minimise
from nlmlearn.paper.parameters import Derivatives, PassParameters, neighbours
from nlmlearn.paper.passes import PassesPullback, SolvePullback, run_passes
from nlmlearn.protocol import Footprint, Pullback, Tile
from nlmlearn.runtime.caller import warn

_NO_DERIVATIVES = Derivatives(kernel=False, taps=False, guides=False)
_ABOVE_BOUND = 0.1  # In noise levels: how far inside the term's domain the solver starts.
# The first estimate's λ over the first pass's, per neighbour of each. Chosen on Berkeley crops.
_LOCAL_FIDELITY = 15.0
# An operator hides errors from the residual, so the solver's tolerance is tighter by this factor.
_ILL_POSED = 0.02
_HOPS = 8  # Search radii by which tiles overlap, since the term's curvature is not known before.
_BLUR_HOPS = 4  # The same in radii of the point-spread function, for each solve.
_BYTES_PER_VALUE = 200  # For Newton's method, which works in float64.


@dataclass(frozen=True)
class VariationalModel(PaperModel):
    """Each pass solves Kᵀ(λ ψ′(K u, f)) + L u = 0, for a data term ψ and a forward operator K.

    The first pass builds its graph from the guide, or else from a first estimate. With an operator,
    that estimate solves the same problem on a graph that joins all adjacent pixels alike.
    """

    term: DataTerm = field(kw_only=True)
    forward: Forward | None = field(kw_only=True)

    def run(self, parameters: Array, tile: Tile) -> tuple[Array, Pullback]:
        result, pullback = super().run(parameters, tile)
        return np.maximum(result, self.term.lower_bound), pullback  # Rounding may cross the bound.

    def _run_passes(
        self, passes: list[PassParameters], noisy: Array, spread: Array, tile: Tile
    ) -> tuple[Array, PassesPullback]:
        solver = _TileSolver(self, tile, float(spread.item()))
        guide, by_first_estimate = self._first_guide(passes[0], noisy, spread, solver)

        def solve(index: int, guides: Array, data: Array) -> tuple[Array, SolvePullback]:
            kernel = self._kernel(index, passes[index], guides, spread, solver.graph_tile)
            wanted = self.space.derivatives(index)
            if by_first_estimate is not None:
                wanted = wanted._replace(guides=True)
            return solver.solve(
                kernel, self._tolerance(index, passes[index], tile.differentiate), wanted
            )

        change, back = run_passes(solve, passes, noisy, guide, tile.differentiate)

        def pullback(by_change: Array) -> tuple[list[PassParameters], Array, Array]:
            (first, *later), by_guide, by_noisy = back(by_change)
            if by_first_estimate is not None:
                first = first._replace(fidelity=first.fidelity + by_first_estimate(by_guide))
            return [first, *later], by_guide, by_noisy

        return change, pullback

    def _first_guide(
        self, values: PassParameters, noisy: Array, spread: Array, solver: "_TileSolver"
    ) -> tuple[Array, Pullback | None]:
        """Return the first pass's guide, and if it depends on λ, the pullback to λ."""
        tile = solver.tile
        if tile.guide is not None:
            return self._guide(noisy, spread, tile), None
        if self.forward is None:
            return noisy + solver.change(solver.first_estimate), None
        adjacent = tuple(int(n > 1) for n in tile.image.shape[1:])
        ratio = _LOCAL_FIDELITY * neighbours(adjacent) / neighbours(values.search_radius)
        local = PassParameters(values.fidelity * ratio, np.zeros((1, 1, 1)), search_radius=adjacent)
        options = KernelOptions(self.options.boundary)
        kernel = Kernel(local, options, noisy, spread, self.storage, solver.graph_tile)
        tol = self._tolerance(0, values, tile.differentiate)
        change, back = solver.solve(kernel, tol, _NO_DERIVATIVES)
        return noisy + change, lambda by_guide: ratio * back(by_guide)[0].fidelity

    def first_kernel(self, tile: Tile) -> Kernel:
        noisy, spread = self._centred(tile.image, tile.axes)
        solver = _TileSolver(self, tile, float(spread.item()))
        guide = self._first_guide(self.starts[0], noisy, spread, solver)[0]
        return super().first_kernel(
            solver.graph_tile._replace(image=tile.image + (guide - noisy) * spread)
        )

    def _tolerance(self, index: int, values: PassParameters, learning: bool) -> float:
        tol = super()._tolerance(index, values._replace(fidelity=np.array(np.inf)), learning)
        return tol if self.forward is None else min(tol, self.tol * _ILL_POSED)

    def footprint(self, channels: int = 1, differentiate: bool = False) -> Footprint:
        own, solves = super().footprint(channels, differentiate), len(self.starts) + 1
        extra = _BYTES_PER_VALUE * channels * (solves if differentiate else 1)
        own = own._replace(bytes_per_pixel=own.bytes_per_pixel + extra, separable=False)
        radii = (0, 0, 0) if self.forward is None else self.forward.radii
        if radii is None:
            return own._replace(halo=(0, 0, 0), least_halo=(0, 0, 0), whole_image=True)
        search = np.sum([values.search_radius for values in self.starts], axis=0)
        least = np.add(own.least_halo, radii) + self.term.halo * (search > 0)
        halo = np.maximum(least, _HOPS * search) + _BLUR_HOPS * np.array(radii)
        return own._replace(halo=tuple(halo.tolist()), least_halo=tuple(least.tolist()))


class _TileSolver:
    """Solves one tile's problem on one graph after another, each time from the last result."""

    def __init__(self, model: VariationalModel, tile: Tile, spread: float) -> None:
        level = tile.level or model.level
        self.tile, self._model, self._spread = tile, model, spread
        self._term, self._margin = model.term.at_level(level), _ABOVE_BOUND * level
        self._data = np.maximum(tile.image, self._term.lower_bound, dtype=float)
        self.first_estimate = self._term.first_estimate(self._data, level)
        self._latest, self.graph_tile = self.first_estimate, tile
        self._measured: Array | float = 1.0
        if model.forward is not None:
            self._latest = self._latest / model.forward.gain
            if tile.valid is not None:  # K u needs u everywhere, so holes keep their edges.
                self.graph_tile, self._measured = tile._replace(valid=None), tile.valid

    def change(self, u: Array) -> Array:
        """Return u − f, in the units of the passes."""
        dtype: Any = np.result_type(self.tile.image, self._model.storage, np.float32)
        return np.asarray((u - self.tile.image) / self._spread, dtype)

    def _start(self, energy: Energy) -> Point:
        start = np.maximum(self._latest, self._term.lower_bound + self._margin)
        if point := energy.at(start) or energy.at(start + self._margin):
            return point
        raise ValueError(
            "The data term is not finite at u = f, nor just above it, where the solver starts. "
            "Check the image's range; if the term needs u above some number, give it that number "
            "as its attribute lower_bound."
        )

    def solve(self, kernel: Kernel, tol: float, wanted: Derivatives) -> tuple[Array, SolvePullback]:
        """Return u − f; the pullback solves the adjoint equation with the last Hessian."""
        model, spread, grid = self._model, self._spread, kernel.grid
        fidelity = np.broadcast_to(kernel.fidelity * self._measured, self._data.shape)
        energy = Energy(
            self._term,
            model.forward,
            kernel.laplacian,
            fidelity,
            self._data,
            spread,
            model.max_iter,
        )
        point, converged = minimise(energy, self._start(energy), tol)
        self._check(converged)
        self._latest = point.u

        def pullback(by_change: Array) -> tuple[PassParameters, Array | None, Array]:
            p, solution = energy.solve(point, by_change, tol)
            self._check(solution.converged)
            by_fidelity = -point.slopes / spread * energy.observed(p) * self._measured
            adjoint = grid.flatten(p, kernel.laplacian.dtype)
            by, by_guides = kernel.gradient(energy.state(point.u), adjoint, by_fidelity, wanted)
            return by, by_guides, np.zeros_like(by_change)  # The data are never mixed.

        return self.change(point.u), pullback

    def _check(self, converged: bool) -> None:
        if not converged:
            warn(
                f"The solver stopped short of solver_tol={self._model.tol:g}. Raise "
                "solver_max_iter or solver_tol. If the data term is your own, test it with "
                "nlmlearn.extensions.check_gradient.",
                ConvergenceWarning,
            )
