import numpy as np
import pytest
from skimage.restoration import denoise_tv_chambolle

from nlmlearn.baselines import TGVDenoiser, TVDenoiser
from nlmlearn.baselines.tgv import divergence, gradient


def test_tv_is_scikit_images(pair):
    noisy = pair[0].astype(float)
    expected = denoise_tv_chambolle(noisy, 15.0)
    np.testing.assert_allclose(TVDenoiser(15.0).fit_transform(noisy), expected, atol=1e-6)


def test_tgv_keeps_a_ramp_that_tv_turns_into_stairs(rng):
    ramp = np.add.outer(np.arange(48) * 2.0, np.arange(48) * 3.0)
    noisy = ramp + rng.normal(0, 10, ramp.shape)
    tv, tgv = (kind(12.0).fit_transform(noisy)[4:-4, 4:-4] for kind in (TVDenoiser, TGVDenoiser))
    assert np.std(tgv - ramp[4:-4, 4:-4]) < np.std(tv - ramp[4:-4, 4:-4]) / 2


def test_tgv_becomes_tv_about_a_slope_when_curvature_is_dear(rng):
    signal = np.repeat([0.0, 50, 0], 12) + 3 * np.arange(36) + rng.normal(0, 5, 36)
    exact = {"spatial_ndim": 1, "solver_max_iter": 8000, "solver_tol": 1e-12}
    tgv = TGVDenoiser(8.0, second_order_weight=1e3, **exact).fit_transform(signal)
    trend = np.median(np.diff(tgv)) * np.arange(36)
    tv = TVDenoiser(8.0, **exact).fit_transform(signal - trend)
    assert tgv == pytest.approx(tv + trend, abs=0.05)
    assert np.dot(tgv - signal, np.arange(36)) == pytest.approx(0, abs=0.05)


def test_tgv_operators_are_adjoint(rng):
    field, flow, axes = (
        rng.normal(size=(2, 4, 5, 6)),
        rng.normal(size=(3, 2, 4, 5, 6)),
        [-3, -2, -1],
    )
    assert np.vdot(gradient(field, axes), flow) == pytest.approx(
        -np.vdot(field, divergence(flow, axes))
    )
