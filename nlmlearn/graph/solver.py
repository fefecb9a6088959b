"""Solving (diag(λ) + diag(η) − Γ) u = b by conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.iteration import Iteration, Planes, solve_slices
from nlmlearn.graph.laplacian import Laplacian, Product
from nlmlearn.runtime.pointwise import Pointwise
from nlmlearn.runtime.properties import cached_property
from nlmlearn.runtime.simd import round_up


class Solution(NamedTuple):
    """Flat planes of unknowns, the slowest channel's iteration count, and the residual."""

    values: Array
    iterations: int
    converged: bool
    residual: Array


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
        _jacobi(*given, out=(grid.image(fidelity), grid.image(inverse)), threads=laplacian.threads)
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
        several = self._separate and self.laplacian.grid.shape[0] > 1
        solve, outcomes = self._solve_separately if several else self._solve, []
        # Channels go in pairs from the last. The two of chroma need about equally many steps.
        for last in range(len(right), 0, -2):
            pair = [self._planes(c, right[c], values[c]) for c in range(max(last - 2, 0), last)]
            outcomes += solve(pair, start is not None)
        counts, converged = zip(*outcomes, strict=True)
        return Solution(values, max(counts), all(converged), right)

    def _planes(self, channel: int, residual: Array, values: Array) -> Planes:
        fidelity, inverse = (planes[channel % len(planes)] for planes in self._diagonals)
        direction, product = self.laplacian.grid.zeros(2, residual.dtype)
        return Planes(fidelity, inverse, residual, values, direction, product)

    def _solve(self, channels: list[Planes], warm: bool) -> list[tuple[int, bool]]:
        """Iterate on one channel or two; return each one's steps, and whether it converged."""
        laplacian, limits = self.laplacian, (self.tol, self.max_iter)
        runs = [Iteration(each, laplacian.span, laplacian.threads, *limits) for each in channels]
        for run in runs:
            run.begin(laplacian if warm else None)
        while len(runs) == 2 and all(run.goes_on for run in runs):
            laplacian.multiply_pair(runs[0].product, runs[1].product)
            for run in runs:
                run.advance()
        for run in runs:
            run.finish(laplacian)
        return [(run.done, run.converged) for run in runs]

    def _solve_separately(self, channels: list[Planes], warm: bool) -> list[tuple[int, bool]]:
        grid = self.laplacian.grid
        starts = grid.start + grid.strides[0] * np.arange(grid.shape[0])
        length = round_up(int(grid.strides[1:] @ np.subtract(grid.shape[1:], 1)) + 1)
        spans = starts[:, None] + [0, length]
        steps = [
            solve_slices(self.laplacian, planes, spans, self.tol, self.max_iter, warm)
            for planes in channels
        ]
        return [(int(n.max()), True) if n.min() >= 0 else (self.max_iter, False) for n in steps]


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
        run = Iteration(planes, (0, right.size), self.laplacian.threads, self.tol, self.max_iter)
        run.begin()
        sums = np.empty(self.laplacian.chunks)  # Unused: they leave out the coupling.
        while run.goes_on:
            for diagonal, vector, out in zip(self._diagonal, direction, product, strict=True):
                self.laplacian.multiply(Product(diagonal, vector, out, sums))
            grid.image(product)[...] += self._coupling(grid.image(direction))
            run.advance(float(np.einsum("cx,cx", direction, product, dtype=float)))
        return Solution(values, run.done, run.converged, right)
