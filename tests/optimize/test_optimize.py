"""The box-constrained optimisers on textbook problems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from nlmlearn.optimize import Stop, lbfgsb, trust_region
from nlmlearn.optimize.lbfgs import Euclidean, LimitedMemory

both = pytest.mark.parametrize("minimise", [trust_region, lbfgsb])


def rosenbrock(x):
    return optimize.rosen(x), optimize.rosen_der(x)


@both
@pytest.mark.parametrize("size", [2, 10])
def test_rosenbrock(minimise, size):
    result = minimise(rosenbrock, np.tile([-1.2, 1.0], size // 2), max_iter=500)
    assert result.reason == Stop.CONVERGED
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@both
def test_rosenbrock_with_an_active_bound(minimise):
    result = minimise(rosenbrock, [-1.2, 1.0], (-2, [0.5, 2]))
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


@both
def test_hock_schittkowski_45_ends_in_a_corner(minimise):
    def function(x):
        return 2 - x.prod() / 120, np.array([-np.delete(x, i).prod() / 120 for i in range(5)])

    result = minimise(function, np.full(5, 2.0), (0, np.arange(1, 6)))
    np.testing.assert_allclose(result.x, [1, 2, 3, 4, 5])


@given(st.integers(1, 12), st.integers(0, 999))
def test_bounded_least_squares_stays_feasible_and_descends(size, seed):
    rng = np.random.default_rng(seed)
    matrix, target, values = (
        rng.normal(size=(2 * size + 2, size)),
        rng.normal(size=2 * size + 2),
        [],
    )

    def function(x):
        assert (x >= -0.1).all() and (x <= 0.3).all()
        return 0.5 * np.sum((matrix @ x - target) ** 2), matrix.T @ (matrix @ x - target)

    start = rng.normal(size=size)
    result = trust_region(function, start, (-0.1, 0.3), callback=lambda x, v, r: values.append(v))
    expected = optimize.lsq_linear(matrix, target, (-0.1, 0.3), method="bvls").x
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    assert values == sorted(values, reverse=True)


@both
def test_says_why_it_stopped(minimise):
    result = minimise(rosenbrock, [-1.2, 1.0], max_iter=3)
    assert (result.reason, result.n_iter) == (Stop.MAX_ITER, 3)
    result = minimise(rosenbrock, [-1.2, 1.0], callback=lambda *_: True)
    assert (result.reason, result.n_iter) == (Stop.CALLBACK, 1)
    assert minimise(lambda x: (x @ x, -2 * x), [1.0]).reason == Stop.STALLED
    with pytest.raises(ValueError, match="lower bound"):
        minimise(rosenbrock, [0, 0], (1, 0))


def test_steps_to_undefined_values_are_rejected():
    def function(x):
        return (x[0] - np.log(x[0]), 1 - 1 / x) if x[0] > 0 else (np.nan, x)

    assert trust_region(function, [9.0], radii=(1e-9, 50, 100)).x == pytest.approx([1], abs=1e-5)


def test_the_model_fits_its_last_pair_and_restarts_without_curvature():
    model, step, change = LimitedMemory(Euclidean(), 5), np.array([1.0, 2]), np.array([3.0, 1])
    model.update(step, change)
    assert model.scale == pytest.approx(np.sqrt(0.5))
    assert model.curvature(step) == pytest.approx(step @ change)
    np.testing.assert_allclose(model.direction(change, np.ones(2, bool)), -step)
    model.update(step, np.array([2.0, -1]))
    assert model.pairs == []
