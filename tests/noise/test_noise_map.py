"""The stabilising transform, and the map of the noise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from nlmlearn.noise.conditioning import SKEW, TAILS
from nlmlearn.noise.from_references import measured_map
from nlmlearn.noise.noise_map import GRID, NoiseMap, restore, segments, stabilise


@given(st.integers(0, 10**6))
def test_the_transform_against_quadrature_and_its_inverse(seed):
    rng = np.random.default_rng(seed)
    knots, deviations = np.sort(rng.uniform(0, 100, 8)), rng.lognormal(1, 1, 8)
    table, values = segments(knots, deviations), np.linspace(-20, 120, 200_001)
    stable = stabilise(values, table)
    slopes = np.interp(values, knots, deviations**2) ** -0.5
    expected = integrate.cumulative_trapezoid(slopes, values, initial=0)
    np.testing.assert_allclose(stable - stable[0], expected, atol=2e-3)
    np.testing.assert_allclose(restore(stable, table, 0.0)[0], values, atol=1e-9)
    above, below = (restore(stable + step, table, 1.0)[0] for step in (1e-7, -1e-7))
    np.testing.assert_allclose((above - below) / 2e-7, restore(stable, table, 1.0)[1], rtol=1e-3)


@pytest.mark.parametrize("photons", [5, 30, 3000])
def test_the_inverse_is_unbiased(photons, rng):
    knots = np.array([0, 1e4])
    stable = stabilise(
        rng.poisson(photons, 10**6) * 1.0, table := segments(knots, (knots + 0.4) ** 0.5)
    )
    assert stable.std() == pytest.approx(1, abs=0.02)
    assert restore(stable.mean(keepdims=True), table, 1.0)[0] == pytest.approx(
        [photons], abs=0.002 * photons + 0.02
    )


@given(st.integers(0, 30), st.integers(0, 30), st.booleans())
def test_a_crop_keeps_its_part_of_the_field(top, left, mirrored):
    field, frame = (
        np.random.default_rng(0).normal(size=(GRID, GRID)),
        np.array([(0, 0.1), (0, 0.12)]),
    )
    noise = NoiseMap(
        np.eye(1, 2, 1), np.ones((1, 2)), np.zeros(13), np.eye(1, 2, 1), "", field, frame
    )
    window = slice(0, 1), slice(top, 60), slice(49, left, -1) if mirrored else slice(left, 50)
    expected = noise.share(60, 50)[window[1:]]
    np.testing.assert_allclose(noise.crop(window).share(*expected.shape), expected, rtol=1e-4)


def test_a_map_measured_on_pairs(rng):
    truth = rng.uniform(20, 200, (3000, 1, 1, 1)) * np.ones((8, 8))
    found = measured_map(truth + truth**0.5 * rng.laplace(0, 1, truth.shape), truth)
    np.testing.assert_allclose(found.deviations, (2 * found.knots) ** 0.5, rtol=0.05)
    assert found.name == "poisson-gaussian"
    assert found.traits[[TAILS, SKEW]] == pytest.approx([np.log(2) / 2, 0], abs=0.05)
