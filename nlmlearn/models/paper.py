"""The paper's lower-level problem, (diag(λ) + diag(η) − Γ) u = λ ∘ f, and its adjoint."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from nlmlearn._types import Array, Shape
from nlmlearn.graph.assembly import Affinity, Assembly
from nlmlearn.graph.grid import grid_for
from nlmlearn.graph.solver import Solution, System
from nlmlearn.models.space import Space, Values
from nlmlearn.noise.models import Pullback

_FIDELITY_RANGE = (1e-25, 1e25)  # These and the largest guide value keep float32 finite.
_LARGEST_GUIDE = 1e15
# An optimiser compares nearby losses, so their solves must be finer than a picture needs.
LEARNING_TOL = 2e-4


@dataclass(frozen=True)
class PaperModel:
    """The model for one geometry; its parameter vector is the θ of ``space``.

    Attributes
    ----------
    level : float
        The noise level that the kernel weights are meant for. They are rescaled for the other
        levels of a σ map.
    last_solutions : dict or None
        If given, each solve starts from the one before. For use on a single image.
    """

    space: Space
    patch: Shape
    search: Shape
    level: float
    boundary: str
    threshold: float
    tol: float
    max_iter: int
    last_solutions: dict[str, Array] | None = None
    tile_pixels = None

    @property
    def storage(self) -> Any:
        """The dtype of the weights: the narrowest whose rounding the tolerance hides."""
        return np.float64 if self.tol < 1e-6 else np.float32 if self.tol < 1e-4 else np.uint16

    @cached_property
    def halo(self) -> Shape:
        """The overlap that tiles need: a few times the distance that smoothing carries."""
        fidelity, weights, centre = self.space.start
        taps = math.prod(2 * radius + 1 for radius in self.patch)
        degree = self._edges * 2 * math.exp(-2 * self.level**2 * (weights.mean() * taps + centre))
        hops = np.clip(1.5 * math.sqrt(degree / max(fidelity.mean(), 1e-30)), 3, 6)
        return tuple(
            rho + math.ceil(hops * eps) for rho, eps in zip(self.patch, self.search, strict=True)
        )

    @property
    def _edges(self) -> int:
        return math.prod(2 * radius + 1 for radius in self.search) // 2

    def bytes_per_pixel(self, channels: int, differentiate: bool) -> int:
        """Bound the working memory of :meth:`run`."""
        size = np.dtype(self.storage).itemsize
        return int(
            self._edges * size + max(size, 4) * (20 + (24 if differentiate else 14) * channels)
        )

    def assemble(
        self, values: Values, guide: Array, level: float, threads: int
    ) -> tuple[Assembly, float]:
        """Build the graph; also return the unit in which it holds the kernel weights."""
        unit = max(float(values.patch.max()), values.centre) or 1.0
        centred, spread = self._centred(guide)
        factor = math.sqrt(unit) * (self.level / level if level else 1.0)
        taps, sizes = values.patch / unit, [2 * radius + 1 for radius in self.patch]
        factors = [taps]
        if taps.size == 1 and max(sizes) > 1:  # A uniform patch is one pass per axis.
            lines = np.diag(np.subtract(sizes, 1)) + 1
            factors = [np.ones(line) for line in lines if line.max() > 1]
            factors[0] *= taps
        affinity = Affinity(factors, values.centre / unit, threshold=self.threshold)
        grid = grid_for(guide.shape[1:], self.search, self.patch, self.boundary)
        guides = centred * min(factor * spread, _LARGEST_GUIDE)
        return Assembly(grid, guides, affinity, self.storage, threads), unit

    def _centred(self, image: Array) -> tuple[Array, float]:
        """Return the image moved and scaled into [−1, 1], and the scale."""
        lowest, highest = float(image.min()), float(image.max())
        centre = (lowest + highest) / 2 if self.boundary == "free" else 0.0
        spread = max(highest - centre, centre - lowest) or 1.0
        dtype = np.result_type(image, self.storage, np.float32)
        return np.subtract(image, centre, dtype=dtype) / spread, spread

    def _remember(self, name: str, solution: Solution) -> Array:
        if not solution.converged:
            warnings.warn(
                f"The solver stopped after {solution.iterations} iterations, short of "
                f"solver_tol={self.tol:g}. Raise solver_max_iter, solver_tol or fidelity.",
                ConvergenceWarning,
                stacklevel=2,
            )
        if self.last_solutions is not None:
            self.last_solutions[name] = solution.values
        return solution.values

    def run(
        self, parameters: Array, image: Array, guide: Array | None, level: float,
        *, origin: Shape, differentiate: bool, threads: int,
    ) -> tuple[Array, Pullback]:  # fmt: skip
        """Solve for u. With A p = ∂L/∂u, the pullback uses ∂L/∂λ = p ∘ (f − u)."""
        space, values = self.space, self.space.values(parameters)
        assembly, unit = self.assemble(values, image if guide is None else guide, level, threads)
        grid, dtype = assembly.laplacian.grid, assembly.laplacian.dtype
        uniform = [axis for axis, n in enumerate(values.fidelity.shape) if n == 1]
        window = tuple(
            slice(None) if axis in uniform else slice(first, first + n)
            for axis, first, n in zip(range(4), (0, *origin), image.shape, strict=True)
        )
        fidelity = np.clip(values.fidelity[window], *_FIDELITY_RANGE)
        tol = min(self.tol, LEARNING_TOL) if differentiate else self.tol
        system = System(assembly.laplacian, fidelity, tol, self.max_iter)
        starts = self.last_solutions or {}
        centred, spread = self._centred(image)
        data = grid.flatten(centred, dtype)
        change = self._remember("state", system.correction(data, starts.get("state")))

        def pullback(by_result: Array) -> Array:
            size = float(np.abs(by_result).max()) or 1.0
            right = grid.flatten(by_result / size, dtype)
            adjoint = self._remember("adjoint", system.solve(right, starts.get("adjoint")))
            by_fidelity = np.zeros(values.fidelity.shape)
            by_pixel = -grid.image(adjoint) * grid.image(change)
            by_fidelity[window] = by_pixel.sum(axis=tuple(uniform), keepdims=True, dtype=float)
            by_patch, by_centre = np.zeros(1), 0.0
            if space.learns_kernel:
                by = assembly.gradient(data + change, adjoint, factors=space.learns_taps)
                by_centre = by.centre * values.centre / unit
                by_patch = np.asarray(by.scale.sum() - by_centre)
                if space.learns_taps:
                    by_patch = by.factors[0] * values.patch / unit
            return (
                size * spread * space.gradient(parameters, Values(by_fidelity, by_patch, by_centre))
            )

        return image + np.multiply(grid.image(change), spread, dtype=centred.dtype), pullback
