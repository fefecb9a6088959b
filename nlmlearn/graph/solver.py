"""Jacobi-preconditioned conjugate gradients for (diag(λ) + diag(η) − Γ) u = b."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.grid import Grid
from nlmlearn.graph.laplacian import Laplacian, multiply_range
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.simd import LANES, load, round_up, store, total, zeros_like

_UNINTERRUPTED = 16  # Steps in one call of a kernel, during which Ctrl-C has to wait.


class Solution(NamedTuple):
    """Flat planes of unknowns, the slowest channel's iteration count, and the residual."""

    values: Array
    iterations: int
    converged: bool
    residual: Array


@kernel
def _step(
    direction: Array,
    product: Array,
    energy: float,
    low: int,
    high: int,
    values: Array,
    residual: Array,
) -> bool:
    """Move to the minimum along ``direction``; false if rounding has left no curvature."""
    curvatures = zeros_like(load(direction, low))
    for x in range(low, high, LANES):
        curvatures += load(direction, x) * load(product, x)
    curvature = total(curvatures)
    if not curvature > 0:
        return False
    length = energy / curvature
    for x in range(low, high, LANES):
        store(values, x, load(values, x) + length * load(direction, x))
        store(residual, x, load(residual, x) - length * load(product, x))
    return True


@kernel
def _turn(
    residual: Array, inverse: Array, previous: float, low: int, high: int, direction: Array
) -> tuple[float, float]:
    """Set the next conjugate direction; return r·z and z·z for z = inverse ∘ r."""
    energies = squares = zeros_like(load(residual, low))
    for x in range(low, high, LANES):
        scaled = load(inverse, x) * load(residual, x)
        energies += scaled * load(residual, x)
        squares += scaled * scaled
    energy = total(energies)
    carry = energy / previous
    for x in range(low, high, LANES):
        store(direction, x, load(inverse, x) * load(residual, x) + carry * load(direction, x))
    return np.float64(energy), np.float64(total(squares))


@kernel
def _steps(
    graph: tuple[Array, Array],
    planes: tuple[Array, ...],
    span: tuple[int, int],
    energy: float,
    goal: float,
    most: int,
) -> tuple[int, float, float]:
    """Take up to ``most`` steps on a flat range; return their count and :func:`_turn`'s sums.

    The energy is NaN if rounding has left no curvature.
    """
    (weights, shifts), (fidelity, inverse, residual, values, direction, product) = graph, planes
    (low, high), size = span, np.inf
    for step in range(most):
        multiply_range(weights, shifts, fidelity, direction, low, high, product)
        if not _step(direction, product, energy, low, high, values, residual):
            return step, np.nan, size
        energy, size = _turn(residual, inverse, energy, low, high, direction)
        if size <= goal or energy == 0:
            return step + 1, energy, size
    return most, energy, size


@kernel
def _solve_slices(
    graph: tuple[Array, Array],
    planes: tuple[Array, ...],
    starts: Array,
    length: int,
    tol: float,
    most: int,
    warm: bool,
) -> int:
    """Solve each flat range separately. Return the largest step count, or -1 on a failure."""
    (weights, shifts), (fidelity, inverse, residual, values, direction, product) = graph, planes
    slowest = 0
    for low in starts:
        energy, size = _turn(residual, inverse, np.inf, low, low + length, direction)
        goal, steps = tol**2 * size, 0
        if warm:
            multiply_range(weights, shifts, fidelity, values, low, low + length, product)
            for x in range(low, low + length, LANES):
                store(residual, x, load(residual, x) - load(product, x))
            energy, size = _turn(residual, inverse, np.inf, low, low + length, direction)
        if size > goal and energy != 0:
            steps, energy, size = _steps(graph, planes, (low, low + length), energy, goal, most)
        short = slowest < 0 or (size > goal and energy != 0)
        slowest = -1 if short else max(slowest, steps)
    return slowest


class _Run:
    """The conjugate-gradient iteration of one channel."""

    def __init__(
        self, fidelity: Array, inverse: Array, residual: Array, values: Array, grid: Grid
    ) -> None:
        direction, product = grid.zeros(2, residual.dtype)
        self.planes = fidelity, inverse, residual, values, direction, product
        #: The arguments of the next product with the matrix.
        self.factors = fidelity, direction, product
        self._span, self.done, self._most = (grid.start, grid.stop), 0, 0
        self._energy = self._size = self._goal = 0.0

    def _turn(self, previous: float) -> None:
        _, inverse, residual, _, direction, _ = self.planes
        self._energy, self._size = _turn(residual, inverse, previous, *self._span, direction)

    def begin(self, tol: float, most: int, warm: Laplacian | None) -> None:
        """Set the goal and the first direction. Pass the Laplacian if the values are a guess."""
        fidelity, _, residual, values, _, product = self.planes
        self._turn(np.inf)
        self._goal, self._most = tol**2 * self._size, most
        if warm is not None:
            warm.multiply(fidelity, values, product)
            residual -= product
            self._turn(np.inf)

    @property
    def converged(self) -> bool:
        return self._size <= self._goal or self._energy == 0

    @property
    def goes_on(self) -> bool:
        return not self.converged and self._energy > 0 and self.done < self._most

    def advance(self) -> None:
        """Take one step, once the product of :attr:`factors` has been computed."""
        _, _, residual, values, direction, product = self.planes
        if _step(direction, product, self._energy, *self._span, values, residual):
            self._turn(self._energy)
            self.done += 1
        else:
            self._energy = np.nan

    def finish(self, laplacian: Laplacian) -> None:
        """Take the remaining steps."""
        graph = laplacian.weights, laplacian.grid.shifts
        while self.goes_on:
            if laplacian.threads > 1:
                laplacian.multiply(*self.factors)
                self.advance()
                continue
            most = min(self._most - self.done, _UNINTERRUPTED)
            steps, self._energy, self._size = _steps(
                graph, self.planes, self._span, self._energy, self._goal, most
            )
            self.done += steps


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
        self._fidelity = laplacian.grid.flatten(fidelity, laplacian.dtype)
        diagonal = self._fidelity + (laplacian.degree + (1 - laplacian.inside))
        self._inverse = np.divide(laplacian.inside, diagonal, out=diagonal)

    def correction(self, data: Array, start: Array | None = None) -> Solution:
        """Solve the denoising problem for u − data, on flat planes.

        Its right-hand side, −(diag(η) − Γ) data, makes the tolerance independent of brightness.
        """
        grid = self.laplacian.grid
        right, nothing = grid.zeros(len(data), data.dtype), grid.zeros(1, data.dtype)[0]
        for plane, out in zip(data, right, strict=True):
            self.laplacian.multiply(nothing, plane, out)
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
            runs = [self._run(c, right[c], values[c]) for c in range(max(last - 2, 0), last)]
            outcomes += solve(runs, start is not None)
        counts, converged = zip(*outcomes, strict=True)
        return Solution(values, max(counts), all(converged), right)

    def _run(self, channel: int, residual: Array, values: Array) -> _Run:
        own = channel % len(self._fidelity)
        return _Run(self._fidelity[own], self._inverse[own], residual, values, self.laplacian.grid)

    def _solve(self, runs: list[_Run], warm: bool) -> list[tuple[int, bool]]:
        """Iterate on one channel or two; return each one's steps, and whether it converged."""
        for run in runs:
            run.begin(self.tol, self.max_iter, self.laplacian if warm else None)
        while len(runs) == 2 and all(run.goes_on for run in runs):
            self.laplacian.multiply_pair(*runs[0].factors, *runs[1].factors)
            for run in runs:
                run.advance()
        for run in runs:
            run.finish(self.laplacian)
        return [(run.done, run.converged) for run in runs]

    def _solve_separately(self, runs: list[_Run], warm: bool) -> list[tuple[int, bool]]:
        grid = self.laplacian.grid
        graph = self.laplacian.weights, grid.shifts
        starts = grid.start + grid.strides[0] * np.arange(grid.shape[0])
        length = round_up(int(grid.strides[1:] @ np.subtract(grid.shape[1:], 1)) + 1)
        steps = [
            _solve_slices(graph, r.planes, starts, length, self.tol, self.max_iter, warm)
            for r in runs
        ]
        return [(count, True) if count >= 0 else (self.max_iter, False) for count in steps]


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
        grid, span = self.laplacian.grid, (0, right.size)
        values, direction, product = (grid.zeros(len(right), right.dtype) for _ in range(3))
        residual, along = right.ravel(), direction.ravel()
        energy, size = _turn(residual, self._inverse, np.inf, *span, along)
        goal, done = self.tol**2 * size, 0
        while not size <= goal and energy > 0 and done < self.max_iter:
            for diagonal, plane, out in zip(self._diagonal, direction, product, strict=True):
                self.laplacian.multiply(diagonal, plane, out)
            grid.image(product)[...] += self._coupling(grid.image(direction))
            if not _step(along, product.ravel(), energy, *span, values.ravel(), residual):
                break
            energy, size = _turn(residual, self._inverse, energy, *span, along)
            done += 1
        return Solution(values, done, size <= goal or energy == 0, right)
