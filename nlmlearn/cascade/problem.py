"""The paper's nonlocal problem as a network sets it up, and its adjoint.

Images are (channels, z, y, x), in units of the noise level. All channels share one graph.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.graph.assembly import Affinity, Assembly
from nlmlearn.graph.grid import grid_for
from nlmlearn.graph.solver import System
from nlmlearn.runtime.pointwise import Pointwise, moved

#: Parameters, or the derivatives by them, by name.
Named = Mapping[str, Array]
#: No noise is larger; this keeps extreme contrast from ringing.
LARGEST_CORRECTION = 8.0
OFFSET_FEATURES = 6  # The columns of :func:`offset_basis`.

LARGEST_LOG_FIDELITY = 12.0  # Beyond e¹² a pixel is fixed to its data within float32's precision.
# λ ≥ 0.02·η bounds the condition number, and so both the iterations and the reach of a solve.
FIDELITY_FLOOR = 0.02
DEGREE_FLOOR = 0.01  # Added to η, so that a pixel with no edges has a logarithm.
_SOLVER_ITERATIONS = 300  # A bound that the floor on λ keeps solves far below.


class Problem(NamedTuple):
    """The inputs of the nonlocal problem that a network predicts, or their gradients."""

    data: Array
    guides: Array
    log_fidelity: Array


class Setting(NamedTuple):
    """What is fixed in a solve; ``sharpness`` and ``valid`` are as in :class:`Affinity`."""

    search: Shape
    tol: float
    sharpness: Array | None = None
    valid: Array | None = None
    threads: int = 1
    separate: bool = False
    window: str = "disc"


def offset_basis(offsets: Array) -> Array:
    """Describe offsets by a few smooth functions, so that parameters fit any search window."""
    across = np.abs(offsets[:, 0])
    length = np.sqrt((offsets**2).sum(axis=1))
    stacked = (offsets[:, 1:] == 0).all(axis=1)
    return np.stack([length**0, np.log(length), length**-2, length**-4, across, stacked], axis=1)


def _build_graph(
    p: Named, guides: Array, setting: Setting, groups: int
) -> tuple[Assembly, Callable[[Array, Array, Array, Named], Array]]:
    """Build the graph; the pullback returns the derivative with respect to the guides."""
    radius = len(p["profile"]) - 1
    grid = grid_for(guides.shape[1:], setting.search, (0, radius, radius), window=setting.window)
    ring = np.abs(np.arange(-radius, radius + 1))
    profile = np.exp(p["profile"])[ring]
    basis = offset_basis(grid.offsets)
    centre, scale = float(np.exp(p["centre"][0])), np.exp(basis @ p["scale"]) / groups
    affinity = Affinity(
        [profile[None, :, None], profile[None, None]],
        centre,
        basis @ p["bias"],
        scale,
        sharpness=setting.sharpness,
        valid=setting.valid,
    )
    storage = np.float64 if guides.dtype == np.float64 else np.uint16
    assembly = Assembly(grid, guides, affinity, storage, setting.threads)

    def pullback(state: Array, adjoint: Array, by_degree: Array, g: Named) -> Array:
        by = assembly.gradient(state, adjoint, by_degree, factors=True, guides=True)
        g["profile"][...] = np.bincount(
            ring, (by.factors[0].ravel() + by.factors[1].ravel()) * profile
        )
        g["centre"][...] = by.centre * centre
        g["bias"][...] = by.bias @ basis
        g["scale"][...] = (by.scale * scale) @ basis
        return np.asarray(by.guides)

    return assembly, pullback


def _exponent(log_fidelity: Any, degree: Any, offset: Any, power: Any) -> Any:
    exponent = power * np.log(degree + DEGREE_FLOOR) + offset + log_fidelity
    return np.clip(exponent, -LARGEST_LOG_FIDELITY, LARGEST_LOG_FIDELITY)


@Pointwise
def _fidelity(log_fidelity: Any, degree: Any, offset: Any, power: Any) -> Any:
    learned = np.exp(_exponent(log_fidelity, degree, offset, power))
    return learned + FIDELITY_FLOOR * (degree + DEGREE_FLOOR)


@Pointwise
def _by_fidelity(
    adjoint: Any, change: Any, log_fidelity: Any, degree: Any, offset: Any, power: Any
) -> tuple[Any, Any]:
    """Return the derivatives with respect to the exponent and to the degree."""
    exponent, by = _exponent(log_fidelity, degree, offset, power), -adjoint * change
    by_exponent = np.where(np.abs(exponent) < LARGEST_LOG_FIDELITY, by * np.exp(exponent), 0)
    return by_exponent, power * by_exponent / (degree + DEGREE_FLOOR) + FIDELITY_FLOOR * by


def solve_problem(
    p: Named, problem: Problem, setting: Setting
) -> tuple[Array, Callable[[Array, Named], Problem]]:
    """Solve (diag(λ) + diag(η) − Γ) u = λ ∘ data, and step a learned share beyond u.

    ``p["fidelity"]`` has a column per channel, which repeat if there are more channels. Its rows
    are the offset of log λ, the power of the degree in λ, and the overshoot. The pullback fills a
    dictionary with the derivatives with respect to the parameters, and returns those with respect
    to the problem.
    """
    data, dtype = problem.data, problem.data.dtype
    groups = len(data) // p["fidelity"].shape[1]
    offset, power, overshoot = np.tile(p["fidelity"], groups)[..., None, None, None]
    assembly, back_graph = _build_graph(p, problem.guides, setting, groups)
    laplacian, grid = assembly.laplacian, assembly.laplacian.grid
    flat_data = grid.flatten(data, dtype)
    right = laplacian.times(flat_data)  # This pass over the weights also gives the degrees.
    degree = grid.image(laplacian.degree[None])
    terms = problem.log_fidelity, degree, offset, power
    fidelity = _fidelity(*terms)
    system = System(laplacian, fidelity, setting.tol, _SOLVER_ITERATIONS, setting.separate)
    flat_change = system.solve(np.negative(right, out=right)).values
    change = grid.image(flat_change)

    def pullback(by_out: Array, g: Named) -> Problem:
        flat_adjoint = system.solve(grid.flatten((1 + overshoot) * by_out, dtype)).values
        adjoint = grid.image(flat_adjoint)
        by_exponent, by_degree = np.empty((2, *data.shape), dtype)
        _by_fidelity(adjoint, change, *terms, out=(by_exponent, by_degree))
        flat_degree = grid.flatten(by_degree.sum(axis=0, keepdims=True), dtype)[0]
        by_guides = back_graph(flat_data + flat_change, flat_adjoint, flat_degree, g)
        g["fidelity"][...] = [
            term.sum(axis=(1, 2, 3)).reshape(groups, -1).sum(axis=0)
            for term in (by_exponent, by_exponent * np.log(degree + DEGREE_FLOOR), by_out * change)
        ]
        return Problem(fidelity * adjoint - overshoot * by_out, by_guides, by_exponent)

    return moved(data, change, 1 + overshoot), pullback
