"""Solving (diag(λ) + diag(η) − Γ) u = b by conjugate gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph import iteration
from nlmlearn.graph.iteration import ENERGY, GOAL, SIZE, STEPS, Planes, goes_on
from nlmlearn.graph.laplacian import Laplacian, Product
from nlmlearn.runtime.pointwise import Pointwise
from nlmlearn.runtime.properties import cached_property
from nlmlearn.runtime.simd import round_up
from nlmlearn.runtime.threads import thread_map

_UNINTERRUPTED = 32  # Steps in one call of a kernel, during which Ctrl-C has to wait.


class Solution(NamedTuple):
    """Flat planes of unknowns, the slowest channel's iteration count, and the residual."""

    values: Array
    iterations: int
    converged: bool
    residual: Array

    @classmethod
    def of(cls, values: Array, states: Array, residual: Array) -> "Solution":
        """Return the solution at which iterations have ended in some (ranges, columns) states."""
        converged = (states[:, SIZE] <= states[:, GOAL]) | (states[:, ENERGY] == 0)
        return cls(values, int(states[:, STEPS].max()), bool(converged.all()), residual)


@Pointwise
def _jacobi(fidelity: Any, degree: Any) -> tuple[Any, Any]:
    return fidelity, 1 / (fidelity + degree)


class System:
    """The symmetric positive definite system of one graph and one fidelity per channel.

    Parameters
    ----------
    fidelity : (channels, z, y, x) array
        Positive; it may have length 1 along any axis.
    tol : float
        Iteration ends when the preconditioned residual is this fraction of the preconditioned
        right-hand side. That measure treats weakly and strongly connected pixels alike.
    separate : bool
        Whether the slices, which no edge may join, are each solved by themselves.
    """

    def __init__(
        self,
        laplacian: Laplacian,
        fidelity: Array,
        tol: float,
        max_iter: int,
        separate: bool = False,
    ) -> None:
        self._separate = separate
        self.laplacian, self.tol, self.max_iter = laplacian, tol, max_iter
        self._fidelity = fidelity

    @cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        """Flat planes of λ and of the preconditioner, made once a product has given the degrees."""
        laplacian, grid = self.laplacian, self.laplacian.grid
        fidelity, inverse = (grid.zeros(len(self._fidelity), laplacian.dtype) for _ in range(2))
        given = np.asarray(self._fidelity, laplacian.dtype), grid.image(laplacian.degree[None])
        _jacobi(*given, out=(grid.image(fidelity), grid.image(inverse)))
        return fidelity, inverse

    def correction(self, data: Array, start: Array | None = None) -> Solution:
        """Solve the denoising problem for u − data, on flat planes.

        Its right-hand side, −(diag(η) − Γ) data, makes the tolerance independent of brightness.
        """
        right = self.laplacian.times(data)
        return self.solve(np.negative(right, out=right), start)

    def solve(self, right: Array, start: Array | None = None) -> Solution:
        """Solve for flat planes ``right``, which are overwritten; ``start`` is a first guess."""
        values = self.laplacian.grid.zeros(len(right), right.dtype)
        if start is not None:
            values[...] = start
        planes = [self._planes(c, right[c], values[c]) for c in range(len(right))]
        # Channels go in pairs from the last. The two of chroma need about equally many steps.
        pairs = [planes[max(last - 2, 0) : last] for last in range(len(planes), 0, -2)]
        solve = partial(self._states, warm=start is not None)
        states = thread_map(solve, pairs, self.laplacian.threads)
        return Solution.of(values, np.concatenate(states), right)

    def _planes(self, channel: int, residual: Array, values: Array) -> Planes:
        fidelity, inverse = (planes[channel % len(planes)] for planes in self._diagonals)
        direction, product = self.laplacian.grid.zeros(2, residual.dtype)
        return Planes(fidelity, inverse, residual, values, direction, product)

    @cached_property
    def _spans(self) -> Array:
        grid = self.laplacian.grid
        if not self._separate:
            return np.array([self.laplacian.span])
        length = round_up(int(grid.strides[1:] @ np.subtract(grid.shape[1:], 1)) + 1)
        return np.add.outer(grid.start + grid.strides[0] * np.arange(grid.shape[0]), [0, length])

    def _states(self, channels: list[Planes], warm: bool) -> Array:
        """Iterate on one channel or two, and return their last states."""
        graph, spans, most = self.laplacian.graph, self._spans, 0
        states = np.empty((len(channels), len(spans), STEPS + 1))
        for planes, own in zip(channels, states, strict=True):
            if warm:
                self.laplacian.multiply(Product(planes.fidelity, planes.values, planes.product))
            iteration.begin(planes, spans, self.tol, warm, own)
        while goes_on(states.T, self.max_iter).any():
            most = min(most + _UNINTERRUPTED, self.max_iter)
            if len(channels) == 2:
                iteration.iterate_pair(graph, *channels, spans, most, states)
            for planes, own in zip(channels, states, strict=True):
                iteration.iterate(graph, planes, spans, most, own)
        return states.reshape(-1, STEPS + 1)


class CoupledSystem:
    """The system diag(d) + diag(η) − Γ + C, where C may couple any pixels and channels.

    Parameters
    ----------
    diagonal : (channels, z, y, x) array
        d, at least 0.
    coupling : callable
        Multiplies a (channels, z, y, x) array by the symmetric positive semidefinite C.
    coupling_diagonal : array
        An approximation of the diagonal of C, for the preconditioner.
    """

    def __init__(
        self,
        laplacian: Laplacian,
        diagonal: Array,
        coupling: Callable[[Array], Array],
        coupling_diagonal: Array,
        tol: float,
        max_iter: int,
    ) -> None:
        self.laplacian, self.tol, self.max_iter, self._coupling = laplacian, tol, max_iter, coupling
        grid, dtype = laplacian.grid, laplacian.dtype
        self._diagonal = grid.flatten(diagonal, dtype)
        whole = diagonal + coupling_diagonal + grid.image(laplacian.degree[None])
        self._inverse = grid.flatten(1 / whole, dtype).ravel()

    def solve(self, right: Array) -> Solution:
        """Solve for all channels at once. ``right`` holds flat planes, which are overwritten."""
        grid = self.laplacian.grid
        values, direction, product = (grid.zeros(len(right), right.dtype) for _ in range(3))
        flat = (each.ravel() for each in (right, values, direction, product))
        planes = Planes(self._diagonal.ravel(), self._inverse, *flat)
        span, states = (0, right.size), np.empty((1, STEPS + 1))
        iteration.begin(planes, np.array([span]), self.tol, False, states)
        while goes_on(states[0], self.max_iter):
            for each in map(Product, self._diagonal, direction, product):
                self.laplacian.multiply(each)
            grid.image(product)[...] += self._coupling(grid.image(direction))
            curvature = float(np.einsum("cx,cx", direction, product, dtype=float))
            iteration.advance(planes, span, curvature, states[0])
        return Solution.of(values, states, right)
