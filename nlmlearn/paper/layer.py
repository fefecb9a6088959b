"""The paper's solve as a function of a batch of arrays, with the derivatives by all of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from nlmlearn._types import Array
from nlmlearn.graph.assembly import Assembly
from nlmlearn.graph.grid import grid_for
from nlmlearn.graph.solver import Solution
from nlmlearn.paper import equations
from nlmlearn.paper.kernel import FIDELITY_RANGE
from nlmlearn.runtime.caller import warn

#: The relative residual of both solves, by the bytes of a value.
TOLERANCES = {4: 1e-5, 8: 1e-13}
_MAX_ITER = 5000


class LayerGradient(NamedTuple):
    """The derivatives of a loss by each argument of :func:`solve_batch`; None if not asked for."""

    noisy: Array
    fidelity: Array
    weights: Array | None
    guide: Array | None


def _checked(solution: Solution) -> Array:
    if not solution.converged:
        warn(
            f"The nonlocal solve did not converge in {solution.iterations} iterations. Raise the "
            "fidelity, or use float64.",
            ConvergenceWarning,
        )
    return solution.values


def _as_slices(batch: Array) -> Array:
    """View (N, C, H, W) as (channels, z, y, x), or back: each picture is a slice of its own."""
    return batch.swapaxes(0, 1)


def _centred(batch: Array) -> Array:
    """Remove each channel's mean. The graph ignores it, and float32 would lose digits to it."""
    return _as_slices(batch - batch.mean(axis=(2, 3), keepdims=True))


def solve_batch(
    noisy: Array,
    fidelity: Array,
    weights: Array,
    guide: Array,
    radii: tuple[int, int],
    threads: int,
) -> tuple[Array, Callable[[Array, bool, bool], LayerGradient]]:
    """Solve (diag(λ) + diag(η) − Γ) u = λ ∘ f for each of (N, C, H, W) pictures.

    ``fidelity`` has their shape, ``weights`` is w as a number or over the patch, and ``radii`` are
    ρ and ε. The pullback takes ∂ℓ/∂u, and whether the derivatives with respect to w and by the
    guide are wanted.
    """
    dtype, (patch, search) = noisy.dtype, ((0, radius, radius) for radius in radii)
    grid = grid_for((len(noisy), *noisy.shape[2:]), search, patch)
    affinity = equations.nonlocal_means_kernel(np.array(weights, float, ndmin=3), patch, 0.0)
    assembly = Assembly(grid, _centred(guide), affinity, dtype, threads)
    fidelity = _as_slices(fidelity).clip(*FIDELITY_RANGE)
    system = equations.nonlocal_system(
        assembly.laplacian, fidelity, TOLERANCES[dtype.itemsize], _MAX_ITER, len(noisy) > 1
    )

    def at_unit_scale(solve: Callable[[Array], Solution], right: Array) -> Array:
        """Solve for flat planes. The solver's sums of squares must neither vanish nor overflow."""
        size = dtype.type(np.abs(right).max() or 1)
        return _checked(solve(grid.flatten(right / size, dtype))) * size

    data = _centred(noisy)
    change = grid.image(at_unit_scale(lambda f: equations.state_equation(system, f), data))

    def pullback(by_result: Array, by_weights: bool, by_guide: bool) -> LayerGradient:
        right = _as_slices(by_result)
        p = grid.image(at_unit_scale(lambda b: equations.adjoint_equation(system, b), right))
        by_fidelity = equations.derivative_by_fidelity(change, p)
        gradient = LayerGradient(_as_slices(fidelity * p), _as_slices(by_fidelity), None, None)
        if not (by_weights or by_guide):
            return gradient
        state, adjoint = grid.flatten(data + change, dtype), grid.flatten(p, dtype)
        found = equations.derivative_by_weight(
            assembly, state, adjoint, per_tap=True, by_image=by_guide
        )
        # A single w multiplies the taps of the first of the patch's separable factors.
        taps = found.factors[0].sum() if weights.size == 1 else found.factors[0]
        return gradient._replace(
            weights=np.reshape(taps, weights.shape),
            guide=None if found.guides is None else _as_slices(found.guides),
        )

    return noisy + _as_slices(change), pullback
