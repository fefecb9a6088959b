"""The paper's lower-level problem as a model: from an image to u, and from a loss to its gradient.

:meth:`PaperModel._solve` is the optimality system of :mod:`.equations`. What goes beyond the paper
wraps it, in :mod:`.passes`, :mod:`.extended_kernel` and :mod:`.scales`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from nlmlearn._types import Array, Shape
from nlmlearn.execution.method import Method
from nlmlearn.graph.grid import half_window
from nlmlearn.graph.solver import Solution, System
from nlmlearn.paper import equations
from nlmlearn.paper.blur import BLUR_RADIUS, blur_taps
from nlmlearn.paper.converter import EdgeWeight
from nlmlearn.paper.extended_kernel import DEGREE_FLOOR, ExtendedKernel
from nlmlearn.paper.kernel import Kernel, KernelOptions
from nlmlearn.paper.parameters import Derivatives, PassParameters, offset_shares
from nlmlearn.paper.parametrisation import JointParametrisation, LogParametrisation
from nlmlearn.paper.passes import PassesPullback, SolvePullback, guides_of, run_passes
from nlmlearn.protocol import Footprint, Model, Pullback, Tile
from nlmlearn.runtime.caller import warn
from nlmlearn.runtime.pointwise import moved, standardised
from nlmlearn.runtime.properties import cached_property
from nlmlearn.runtime.warm_starts import WarmStarts

_DECAY_LENGTHS = 3.0  # Tiles overlap by so many; e⁻³, or 5%, of a border's effect is then left.
#: The relative residual while learning. An optimiser compares nearby losses, so their solves must
#: be finer than a picture needs.
LEARNING_TOL = 2e-4
# A ratio η / λ. A residual hides an error that many times larger, so beyond this ratio the
# tolerance tightens, or tiles would each stop at a different picture.
_STIFFEST = 40.0


def stiffness(values: PassParameters, variance: float, later: bool, weight: EdgeWeight) -> float:
    """Return η / λ in a flat region whose channels' noise has this ``variance`` in all.

    A ``later`` pass compares an image that has no noise left.
    """
    patch, search = values.patch_radius, values.search_radius
    offsets = half_window(search, search, "box")
    shares = offset_shares(offsets, values.offset_weights.shape[1])
    factors, scales = np.exp(np.log(values.offset_weights) @ shares.T)
    taps = math.prod(2 * radius + 1 for radius in patch)
    distance = 2 * variance * (values.patch.mean() * taps + values.centre)
    left = 0 if later else np.sum(blur_taps(values.guide_blur)[0] ** 2) ** 2
    degree = 2 * np.sum(factors * weight(scales * distance * (left + values.noisy_guide**2)))
    powers = (degree + DEGREE_FLOOR) ** (values.degree_power + 2 * values.edge_power)
    return float(degree / max(values.fidelity.mean() * powers, 1e-30))


def tile_overlap(
    passes: Sequence[PassParameters], variance: float, most_hops: float, weight: EdgeWeight
) -> Shape:
    """Return the (z, y, x) overlap, for at most a given number of search radii in each pass."""
    halo = np.zeros(3, int)
    for index, values in enumerate(passes):
        # Each hop of a random walk on the window moves about ε/√3; λ stops it.
        hops = _DECAY_LENGTHS * math.sqrt(stiffness(values, variance, index > 0, weight) / 6)
        hops = np.clip(hops, 3 if len(passes) == 1 else 2, most_hops)
        halo += np.ceil(hops * np.array(values.search_radius)).astype(int) + values.patch_radius
        halo[1:] += BLUR_RADIUS * (bool(values.edge_blur) + bool(values.guide_blur))
    return tuple(halo.tolist())


def bytes_per_pixel(
    passes: Sequence[PassParameters], weight_bytes: int, channels: int, differentiate: bool
) -> int:
    """Bound the working memory of a run."""
    edges = max(math.prod(2 * r + 1 for r in values.search_radius) // 2 for values in passes)
    wide = max(weight_bytes, 4)
    smooths = any(values.edge_blur or values.edge_power for values in passes)
    mixes = bool(len(passes) > 1 or passes[0].guide_blur or passes[0].noisy_guide)
    planes = 20 + ((24 if differentiate else 14) + 8 * mixes) * channels
    each = edges * weight_bytes * (1 + smooths) + wide * (planes + 8 * smooths)
    return int(each * len(passes) + edges * wide * smooths if differentiate else each)


@dataclass(frozen=True)
class PaperModel(Model):
    """The lower-level problem; its parameter vector is the θ of ``space``.

    Attributes
    ----------
    level : float
        The noise level that the kernel weights are meant for. They are rescaled for other levels.
    channels : int
        How many channels share a graph.
    learning_tol : float
        The relative residual with ``warm_starts``, unless ``tol`` is finer than usual for learning.
    warm_starts : WarmStarts or None
        If given, it supplies the first guess of each solve, and receives the solution.
    """

    space: JointParametrisation
    options: KernelOptions
    level: float
    tol: float
    max_iter: int
    channels: int = 1
    learning_tol: float = LEARNING_TOL
    warm_starts: WarmStarts | None = None

    def run(self, parameters: Array, tile: Tile) -> tuple[Array, Pullback]:
        """Denoise a tile; the pullback maps ∂ℓ/∂u to the gradient with respect to θ."""
        noisy, spread = self._centred(tile.image, tile.axes)
        change, back = self._change(parameters, noisy, spread, tile)

        def pullback(by_result: Array) -> Array:
            starts = self.warm_starts or WarmStarts()
            size = starts.unit(float(np.abs(by_result).max()) or 1.0)  # Of the adjoint equation.
            before, starts.loss_error = starts.loss_error, 0.0
            gradient = back(by_result * (spread / spread.max() / size).astype(by_result.dtype))
            starts.loss_error = before + size * float(spread.max()) * starts.loss_error
            return size * float(spread.max()) * gradient

        result, scale = np.empty_like(noisy), spread.astype(noisy.dtype)
        return moved(tile.image, change, scale, out=result), pullback

    def _change(
        self, theta: Array, noisy: Array, spread: Array, tile: Tile
    ) -> tuple[Array, Pullback]:
        """Return u − f for an image ``noisy`` that is in units of ``spread``."""
        change, back = self._run_passes(self.space.values(theta), noisy, spread, tile)
        return change, lambda by_change: self.space.gradient(theta, back(by_change)[0])

    def _run_passes(
        self, passes: list[PassParameters], noisy: Array, spread: Array, tile: Tile
    ) -> tuple[Array, PassesPullback]:
        def solve(index: int, guides: Array, data: Array) -> tuple[Array, SolvePullback]:
            kernel = self._kernel(index, passes[index], guides, spread, tile)
            return self._solve(
                index, passes[index], kernel, data, tile, self.space.derivatives(index)
            )

        guide = self._guide(noisy, spread, tile)
        return run_passes(solve, passes, noisy, guide, tile.differentiate)

    def _guide(self, noisy: Array, spread: Array, tile: Tile) -> Array:
        """Return the tile's guide in units of ``spread``, or else the image itself."""
        if tile.guide is None:
            return noisy
        guide, guide_spread = self._centred(tile.guide, tile.axes)
        return np.asarray(guide * (guide_spread / spread).astype(guide.dtype))

    def _solve(
        self,
        index: int,
        values: PassParameters,
        kernel: Kernel,
        data: Array,
        tile: Tile,
        wanted: Derivatives,
    ) -> tuple[Array, SolvePullback]:
        """Solve the state equation for u − f; the pullback solves the adjoint equation."""
        grid, dtype = kernel.grid, kernel.laplacian.dtype
        tol = self._tolerance(index, values, tile.differentiate)
        if self.warm_starts is not None and self.tol >= LEARNING_TOL:
            tol = self.learning_tol
        system = equations.nonlocal_system(
            kernel.laplacian, kernel.fidelity, tol, self.max_iter, tile.separate
        )
        f = grid.flatten(data, dtype)
        change, *_, residual = self._solved(equations.state_equation, system, f)

        def pullback(by_change: Array) -> tuple[PassParameters, Array | None, Array]:
            right = grid.flatten(by_change, dtype)
            p = self._solved(equations.adjoint_equation, system, right).values
            if self.warm_starts is not None:
                self.warm_starts.loss_error += float(np.einsum("cx,cx", p, residual))
            by_fidelity = equations.derivative_by_fidelity(grid.image(change), grid.image(p))
            by, by_guides = kernel.gradient(f + change, p, by_fidelity, wanted)
            by_data = kernel.fidelity * grid.image(p) - by_change if wanted.guides else by_change
            return by, by_guides, by_data

        return grid.image(change), pullback

    def _kernel(
        self, index: int, values: PassParameters, guides: Array, spread: Array, tile: Tile
    ) -> Kernel:
        """Build a pass's graph from guides that are in units of ``spread``."""
        scale = spread * (self.level / tile.level if tile.level else 1.0)
        kind = ExtendedKernel if self.space.passes[index].extends_kernel else Kernel
        return kind(values, self.options, guides, scale, self.storage, tile)

    def first_kernel(self, tile: Tile) -> Kernel:
        """Build the first pass's graph at the starting parameters."""
        (guide, spread), values = self._centred(tile.image, tile.axes), self.starts[0]
        return self._kernel(0, values, guides_of(values, guide, guide), spread, tile)

    def _centred(self, image: Array, axes: Shape) -> tuple[Array, Array]:
        """Return each picture moved and scaled into [−1, 1], and its scale."""
        lowest, highest = (
            end(image, (0, *axes), keepdims=True).astype(float) for end in (np.min, np.max)
        )
        centre = (lowest + highest) / 2 * (self.options.boundary == "free")
        spread = np.maximum(highest - centre, centre - lowest)
        spread[spread == 0] = 1
        dtype = np.result_type(image, self.storage, np.float32)
        out = np.empty(image.shape, dtype)
        return standardised(image, centre.astype(dtype), spread.astype(dtype), out=out), spread

    def _tolerance(self, index: int, values: PassParameters, learning: bool) -> float:
        if learning:
            return min(self.tol, LEARNING_TOL)
        own = stiffness(values, self._variance, index > 0, self.options.weight)
        return max(self.tol * _STIFFEST / max(own, _STIFFEST), self.tol / 30)

    def starting_from(self, starts: WarmStarts) -> "PaperModel":
        return replace(self, warm_starts=starts)

    def _solved(self, equation: Callable[..., Solution], system: System, given: Array) -> Solution:
        """Solve an equation, from a warm start if there is one; warn if it does not converge."""
        starts = self.warm_starts
        solution = equation(system, given, starts and starts.guess(given))
        if starts is not None:
            starts.solutions.append(solution.values)
        if not solution.converged:
            warn(
                f"The solver stopped after {solution.iterations} iterations, short of "
                f"solver_tol={self.tol:g}. Raise solver_max_iter, solver_tol or fidelity.",
                ConvergenceWarning,
            )
        return solution

    @property
    def starts(self) -> list[PassParameters]:
        """The values of each pass at θ = 0."""
        return [space.start for space in self.space.passes]

    @property
    def _variance(self) -> float:
        return self.level**2 * self.channels

    @property
    def storage(self) -> Any:
        """The narrowest dtype for the weights whose rounding error is below the tolerance."""
        # NumPy cannot write the uint16 weights of a kernel object.
        floats = self.tol < 1e-4 or self.options.profile is not None
        return np.float64 if self.tol < 1e-6 else np.float32 if floats else np.uint16

    @cached_property
    def _halos(self) -> tuple[Shape, Shape]:
        """The preferred halo, a few times the range of smoothing, and the smallest usable one."""
        return tuple(
            tile_overlap(self.starts, self._variance, n, self.options.weight) for n in (1000, 6)
        )  # type: ignore[return-value]

    def footprint(self, channels: int = 1, differentiate: bool = False) -> Footprint:
        (halo, least), size = self._halos, np.dtype(self.storage).itemsize
        return Footprint(
            halo,
            least,
            bytes_per_pixel(self.starts, size, channels, differentiate)
            * (1 + (differentiate and self.options.profile is not None)),
            separable=not least[0],
        )

    def fixed_at(self, parameters: Array) -> tuple["PaperModel", Array]:
        """Return the model that has the values at θ, and no parameters left to learn."""
        return replace(self, space=fixed_space(self.space.values(parameters))), np.empty(0)


def fixed_space(passes: Sequence[PassParameters]) -> JointParametrisation:
    """Return the parametrisation that holds all of these values fixed."""
    return JointParametrisation(list(map(LogParametrisation, passes)))


def model_of(method: Method) -> PaperModel:
    """Return the model of one of the paper's methods."""
    assert isinstance(method.model, PaperModel)
    return method.model
