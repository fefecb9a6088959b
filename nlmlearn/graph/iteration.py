"""Jacobi-preconditioned conjugate gradients, on ranges of flat planes.

Each range is a system of its own, with a row of ``states``.
"""

from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.laplacian import CHUNK, Product, Span, multiply_pair, multiply_range
from nlmlearn.runtime.jit import helper, kernel
from nlmlearn.runtime.simd import LANES, load, store, total, zeros_like

#: The columns of a state: r · z and z · z for the residual r and z = inverse ∘ r; the z · z at
#: which it has converged; and the steps so far. The energy is NaN if rounding left no curvature.
ENERGY, SIZE, GOAL, STEPS = range(4)


class Planes(NamedTuple):
    """The vectors of an iteration. ``inverse`` is the preconditioner, and 0 outside the image."""

    fidelity: Array
    inverse: Array
    residual: Array
    values: Array
    direction: Array
    product: Array


@kernel
def _step(planes: Planes, span: Span, length: float, state: Array) -> None:
    """Update the residual and the state for a step."""
    state[ENERGY] = state[SIZE] = 0.0
    for low in range(span[0], span[1], CHUNK):
        energies = squares = zeros_like(load(planes.residual, low))
        for x in range(low, min(low + CHUNK, span[1]), LANES):
            residual = load(planes.residual, x) - length * load(planes.product, x)
            store(planes.residual, x, residual)
            scaled = load(planes.inverse, x) * residual
            energies += scaled * residual
            squares += scaled * scaled
        state[ENERGY] += total(energies)
        state[SIZE] += total(squares)


@kernel
def _turn(planes: Planes, span: Span, length: float, carry: float) -> None:
    """Take a step along the direction, and set the next direction."""
    for x in range(span[0], span[1], LANES):
        direction = load(planes.direction, x)
        store(planes.values, x, load(planes.values, x) + length * direction)
        scaled = load(planes.inverse, x) * load(planes.residual, x)
        store(planes.direction, x, scaled + carry * direction)


@kernel
def begin(planes: Planes, spans: Array, tol: float, warm: bool, states: Array) -> None:
    """Set the first direction. If ``warm``, the product is that of the first guess."""
    for index in range(len(spans)):
        span, state = (spans[index, 0], spans[index, 1]), states[index]
        _step(planes, span, 0.0, state)
        state[GOAL], state[STEPS] = tol * tol * state[SIZE], 0.0
        if warm:
            _step(planes, span, 1.0, state)
        _turn(planes, span, 0.0, 0.0)


@kernel
def advance(planes: Planes, span: Span, curvature: float, state: Array) -> None:
    """Take one step, given the product with the direction and their inner product."""
    previous = state[ENERGY]
    if curvature > 0:
        _step(planes, span, previous / curvature, state)
        _turn(planes, span, previous / curvature, state[ENERGY] / previous)
        state[STEPS] += 1
    else:
        state[ENERGY] = np.nan


def goes_on(state: Array, most: int) -> Array:
    """Return whether another step is needed and possible; the state's columns come first."""
    return (state[SIZE] > state[GOAL]) & (state[ENERGY] > 0) & (state[STEPS] < most)


_goes_on = helper(goes_on)


@helper
def _product(planes: Planes) -> Product:
    return Product(planes.fidelity, planes.direction, planes.product)


@kernel
def iterate(
    graph: tuple[Array, Array], planes: Planes, spans: Array, most: int, states: Array
) -> None:
    """Iterate on each range until it has converged, or has taken ``most`` steps in all."""
    for index in range(len(spans)):
        span, state = (spans[index, 0], spans[index, 1]), states[index]
        while _goes_on(state, most):
            curvature = multiply_range(graph, span, _product(planes), planes.product[:0])
            advance(planes, span, curvature, state)


@kernel
def iterate_pair(
    graph: tuple[Array, Array], one: Planes, two: Planes, spans: Array, most: int, states: Array
) -> None:
    """Take the steps of :func:`iterate` that two channels both need, with shared products."""
    for index in range(len(spans)):
        span, first, second = (spans[index, 0], spans[index, 1]), states[0, index], states[1, index]
        while _goes_on(first, most) and _goes_on(second, most):
            curvatures = multiply_pair(graph, span, _product(one), _product(two))
            advance(one, span, curvatures[0], first)
            advance(two, span, curvatures[1], second)
