"""The lower level with any convex data term ψ and forward operator K, by damped Newton steps.

It minimises E(u) = Σ λ ψ(K u, f) + uᵀ L u / 2, where L = diag(η) − Γ. Each step solves with the
Hessian Kᵀ diag(λ ψ″) K + L by conjugate gradients, and so does the adjoint.

A step is halved until the energy falls. The magnitude of the gradient, divided by the distance that
a pixel may move, is added to the Hessian's diagonal (Coleman and Li, 1996). That damps pixels with
no curvature, respects a lower bound, and vanishes at the minimum.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.laplacian import Laplacian
from nlmlearn.graph.solver import CoupledSystem, Solution, System
from nlmlearn.paper.data_terms import DataTerm
from nlmlearn.paper.forward import Forward
from nlmlearn.paper.kernel import FIDELITY_RANGE

_MOST_STEPS, _MOST_HALVINGS = 200, 40
_INNER_TOL = 0.03  # Of each Newton system: the next step corrects what this one leaves.
_NEAREST_TO_BOUND = 0.01  # One step leaves a pixel at least this share of its way to the bound.
_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant, from Nocedal and Wright, Numerical Optimization.
_ROUNDING = 64  # Units in the last place.


class Point(NamedTuple):
    """An image u with ψ, ψ′ and ψ″ at K u, the product L u, and the gradient of E."""

    u: Array
    costs: Array
    slopes: Array
    curvatures: Array
    roughness: Array
    gradient: Array


def _dot(first: Array, second: Array) -> float:
    return float(np.sum(first * second))


@dataclass(frozen=True)
class Energy:
    """E for one tile. Arrays are (channels, z, y, x) in float64, in the image's own units.

    Attributes
    ----------
    scale : about the range of u; no pixel moves much further in one step
    max_iter : of conjugate gradients, in each solve
    """

    term: DataTerm
    forward: Forward | None
    laplacian: Laplacian
    fidelity: Array
    data: Array
    scale: float
    max_iter: int

    def observed(self, u: Array) -> Array:
        """Return K u."""
        return u if self.forward is None else self.forward.apply(u)

    def state(self, u: Array) -> Array:
        """Return u as flat planes in units of ``scale``, minus a constant if L annihilates it."""
        grid = self.laplacian.grid
        centre = u.mean() if grid.boundary == "free" else 0.0
        return grid.flatten((u - centre) / self.scale, self.laplacian.dtype)

    def at(self, u: Array) -> Point | None:
        """Evaluate E's parts; return None if u is outside the data term's domain."""
        seen, term = self.observed(u), self.term
        with np.errstate(all="ignore"):
            parts = [term.value(seen, self.data), term.gradient(seen, self.data)]
            if not all(np.isfinite(part).all() for part in parts):
                return None
            curvatures = term.curvature(seen, self.data)
        if np.isnan(curvatures).any():
            return None
        grid, product = self.laplacian.grid, self.laplacian.times(self.state(u))
        roughness, pull = self.scale * grid.image(product).astype(float), self.fidelity * parts[1]
        pull = pull if self.forward is None else self.forward.adjoint(pull)
        return Point(u, parts[0], parts[1], curvatures, roughness, pull + roughness)

    def solve(self, point: Point, right: Array, tol: float) -> tuple[Array, Solution]:
        """Solve with the Hessian at a point, and return the unknowns and the solver's status.

        Unless E is quadratic, |∂E/∂u| divided by the distance that each pixel may move is added to
        the diagonal (Coleman and Li, 1996). This term damps pixels with no curvature, vanishes at
        the minimum, and fixes the pixels that end on the lower bound.
        """
        forward, laplacian, damping = self.forward, self.laplacian, np.zeros(right.shape)
        if not self.term.is_quadratic:
            room = np.where(point.gradient > 0, point.u - self.term.lower_bound, np.inf)
            damping = np.abs(point.gradient) / room.clip(self.scale * FIDELITY_RANGE[0], self.scale)
        weights = self.fidelity * point.curvatures.clip(max=FIDELITY_RANGE[1])
        system: System | CoupledSystem
        if forward is None:
            system = System(
                laplacian, (weights + damping).clip(*FIDELITY_RANGE), tol, self.max_iter
            )
        else:
            narrow = weights.clip(max=FIDELITY_RANGE[1]).astype(laplacian.dtype)
            system = CoupledSystem(
                laplacian,
                damping.clip(*FIDELITY_RANGE),
                lambda v: forward.adjoint(narrow * forward.apply(v)),
                np.asarray(
                    forward.diagonal(right) * np.median(narrow[narrow > 0]) if narrow.any() else 0
                ),
                tol,
                self.max_iter,
            )
        size = float(np.abs(right).max()) or 1.0
        solution = system.solve(laplacian.grid.flatten(right / size, laplacian.dtype))
        return size * laplacian.grid.image(solution.values).astype(float), solution

    def _descends(self, here: Point, there: Point) -> bool:
        step = there.u - here.u
        slope = _dot(here.gradient, step)
        change = _dot(self.fidelity, there.costs - here.costs)
        change += _dot(here.roughness + there.roughness, step) / 2
        if slope < 0 and change <= _SUFFICIENT_DECREASE * slope:
            return True
        # Near the minimum, rounding hides the change of E, but not that of its slope.
        rounding = _ROUNDING * np.finfo(float).eps * _dot(self.fidelity, np.abs(here.costs))
        return bool(slope < 0 and change <= rounding and _dot(there.gradient, step) <= -slope / 2)

    def step(self, point: Point, direction: Array) -> Point | None:
        """Halve a step until E falls enough; return None if it never does."""
        lowest = -(1 - _NEAREST_TO_BOUND) * (point.u - self.term.lower_bound)
        for halvings in range(_MOST_HALVINGS):
            there = self.at(point.u + np.maximum(direction / 2**halvings, lowest))
            if there is not None and self._descends(point, there):
                return there
        return None


def minimise(energy: Energy, start: Point, tol: float) -> tuple[Point, bool]:
    """Return the minimum of E, and whether it was reached.

    Iteration ends when the Newton decrement has fallen to ``tol`` times the first.
    """
    if energy.term.is_quadratic:
        direction, solution = energy.solve(start, -start.gradient, tol)
        return energy.at(start.u + direction) or start, solution.converged
    point, goal = start, None
    for _ in range(_MOST_STEPS):
        direction, _ = energy.solve(point, -point.gradient, _INNER_TOL)
        decrease = -_dot(point.gradient, direction)
        goal = tol**2 * decrease if goal is None else goal
        resolution = np.finfo(energy.laplacian.dtype).eps * energy.scale
        resolution += np.finfo(float).eps * np.abs(point.u).max()
        if decrease <= goal or np.abs(direction).max() <= _ROUNDING * resolution:
            return point, True
        if (there := energy.step(point, direction)) is None:
            break
        point = there
    return point, False
