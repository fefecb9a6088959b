"""The steps of Jacobi-preconditioned conjugate gradients, on flat planes."""

from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.laplacian import Laplacian, Product, chunks_in, multiply_range, pixels_of
from nlmlearn.runtime.jit import helper, kernel
from nlmlearn.runtime.simd import LANES, load, store, total, zeros_like
from nlmlearn.runtime.team import Work, share, work

_UNINTERRUPTED = 16  # Steps in one call of a kernel, during which Ctrl-C has to wait.

Span = tuple[int, int]


class Planes(NamedTuple):
    """The vectors of an iteration. ``inverse`` is the preconditioner, and 0 outside the image."""

    fidelity: Array
    inverse: Array
    residual: Array
    values: Array
    direction: Array
    product: Array


@kernel
def _step(job: Work, planes: Planes, span: Span, length: float, sums: Array) -> None:
    """Update the residual r for a step. Put r·z and z·z in ``sums``, where z = inverse ∘ r."""
    first, last, _ = share(job)
    for chunk in range(first, last):
        low, high = pixels_of(chunk, chunk + 1, span)
        energies = squares = zeros_like(load(planes.residual, low))
        for x in range(low, high, LANES):
            residual = load(planes.residual, x) - length * load(planes.product, x)
            store(planes.residual, x, residual)
            scaled = load(planes.inverse, x) * residual
            energies += scaled * residual
            squares += scaled * scaled
        sums[0, chunk], sums[1, chunk] = total(energies), total(squares)


@kernel
def _turn(job: Work, planes: Planes, span: Span, length: float, carry: float) -> None:
    """Take a step along the direction, and set the next direction."""
    first, last, _ = share(job)
    low, high = pixels_of(first, last, span)
    for x in range(low, high, LANES):
        direction = load(planes.direction, x)
        store(planes.values, x, load(planes.values, x) + length * direction)
        scaled = load(planes.inverse, x) * load(planes.residual, x)
        store(planes.direction, x, scaled + carry * direction)


@helper
def _totals(sums: Array) -> tuple[float, float]:
    first = second = 0.0
    for chunk in range(sums.shape[1]):
        first, second = first + sums[0, chunk], second + sums[1, chunk]
    return first, second


@kernel
def _steps(
    graph: tuple[Array, Array],
    planes: Planes,
    span: Span,
    sums: Array,
    energy: float,
    goal: float,
    most: int,
) -> tuple[int, float, float]:
    """Take up to ``most`` steps on one thread; return their count and :func:`_step`'s totals.

    The energy is NaN if rounding has left no curvature.
    """
    job, size = (np.int64(0), np.int64(0), sums.shape[1], np.int64(0)), np.inf
    product = Product(planes.fidelity, planes.direction, planes.product, sums[0])
    for step in range(most):
        multiply_range(job, graph, span, product, planes.product[:0])
        curvature, previous = _totals(sums)[0], energy
        if not curvature > 0:
            return step, np.nan, size
        _step(job, planes, span, previous / curvature, sums)
        energy, size = _totals(sums)
        _turn(job, planes, span, previous / curvature, energy / previous)
        if size <= goal or energy == 0:
            return step + 1, energy, size
    return most, energy, size


@kernel
def _solve_slices(
    job: Work,
    graph: tuple[Array, Array],
    planes: Planes,
    spans: Array,
    limits: tuple[float, int, bool],
    scratch: Array,
    counts: Array,
) -> None:
    """Do for each flat range what :class:`Iteration` does. A failure counts as -1 steps."""
    (first, last, thread), (tol, most, warm) = share(job), limits
    sums = scratch[thread]
    alone = np.int64(0), np.int64(0), sums.shape[1], np.int64(0)
    for index in range(first, last):
        span = spans[index, 0], spans[index, 1]
        _step(alone, planes, span, 0.0, sums)
        goal, steps = tol**2 * _totals(sums)[1], 0
        if warm:
            product = Product(planes.fidelity, planes.values, planes.product, sums[0])
            multiply_range(alone, graph, span, product, planes.product[:0])
            _step(alone, planes, span, 1.0, sums)
        energy, size = _totals(sums)
        _turn(alone, planes, span, 0.0, 0.0)
        if size > goal and energy != 0:
            steps, energy, size = _steps(graph, planes, span, sums, energy, goal, most)
        counts[index] = -1 if size > goal and energy != 0 else steps


def solve_slices(
    laplacian: Laplacian, planes: Planes, spans: Array, tol: float, most: int, warm: bool
) -> Array:
    """Solve equally long flat ranges one by one; return each one's steps, or -1 if it failed."""
    threads, counts = laplacian.threads, np.empty(len(spans), int)
    scratch = np.zeros((threads, 2, chunks_in(spans[0])))
    job = work(len(spans), threads, laplacian.weights.size)
    _solve_slices(job, laplacian.graph, planes, spans, (tol, most, warm), scratch, counts)
    return counts


class Iteration:
    """The iteration on one flat range, with the products left to its caller.

    It ends when the preconditioned residual has fallen by ``tol``, or after ``most`` steps.
    """

    def __init__(self, planes: Planes, span: Span, threads: int, tol: float, most: int) -> None:
        self.planes, self._span, self._threads, self._most = planes, span, threads, most
        self._sums = np.zeros((2, chunks_in(span)))
        #: What must be computed before each :meth:`advance`.
        self.product = Product(planes.fidelity, planes.direction, planes.product, self._sums[0])
        self._step(0.0)
        self.done, self._goal = 0, tol**2 * self._size

    def _work(self) -> Work:
        return work(self._sums.shape[1], self._threads, self._span[1] - self._span[0])

    def _totals(self) -> list[float]:
        return list(self._sums.cumsum(axis=1)[:, -1].tolist())  # In the order of the kernels.

    def _step(self, length: float) -> None:
        _step(self._work(), self.planes, self._span, length, self._sums)
        self._energy, self._size = self._totals()

    def begin(self, warm: Laplacian | None = None) -> None:
        """Set the first direction. Pass the Laplacian if the values are a first guess."""
        if warm is not None:
            warm.multiply(self.product._replace(vector=self.planes.values))
            self._step(1.0)
        _turn(self._work(), self.planes, self._span, 0.0, 0.0)

    @property
    def converged(self) -> bool:
        """Whether the residual is within the tolerance."""
        return self._size <= self._goal or self._energy == 0

    @property
    def goes_on(self) -> bool:
        """Whether another step is needed, and possible."""
        return not self.converged and self._energy > 0 and self.done < self._most

    def advance(self, curvature: float | None = None) -> None:
        """Take one step. ``curvature`` is direction · product, unless :attr:`product` holds it."""
        previous, curvature = self._energy, self._totals()[0] if curvature is None else curvature
        if not curvature > 0:  # Only rounding does that.
            self._energy = np.nan
            return
        self._step(previous / curvature)
        _turn(self._work(), self.planes, self._span, previous / curvature, self._energy / previous)
        self.done += 1

    def finish(self, laplacian: Laplacian) -> None:
        """Take the remaining steps. On one thread, many run without taking the GIL."""
        while self.goes_on:
            if self._threads > 1:
                laplacian.multiply(self.product)
                self.advance()
                continue
            most = min(self._most - self.done, _UNINTERRUPTED)
            steps, self._energy, self._size = _steps(
                laplacian.graph, self.planes, self._span, self._sums, self._energy, self._goal, most
            )
            self.done += steps
