"""Small pictures in a batch get the very results that they get alone."""

import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeRegressor, NonlocalDenoiser, denoise
from nlmlearn.execution import tiles
from nlmlearn.paper import stacking

SENSOR = {"noise_model": "poisson-gaussian", "gain": 1.5, "sigma": 8}


def stack(rng, count=20, shape=(28, 23), colour=False):
    photo = data.astronaut() if colour else data.camera()
    corners = rng.integers(400, size=(count, 2))
    clean = np.stack([photo[y : y + shape[0], x : x + shape[1]] for y, x in corners])
    return (clean + rng.normal(0, 12, clean.shape)).astype("f4"), clean.astype("f4")


@pytest.fixture
def batched(monkeypatch):
    """The number of slices of each batch that has run."""
    sizes, run = [], tiles.run_whole

    def counting(model, parameters, scene, *arguments, **options):
        sizes.extend([scene.shape[0]] * scene.separate)
        return run(model, parameters, scene, *arguments, **options)

    monkeypatch.setattr(tiles, "run_whole", counting)
    return sizes


@pytest.mark.parametrize(
    "model",
    [
        NonlocalDenoiser(),
        NonlocalDenoiser(boundary="zero", strength=0.8),
        NonlocalDenoiser(np.linspace(1, 3, 28 * 23).reshape(28, 23), solver_tol=1e-8),
        NonlocalDenoiser(n_passes=2, guide_blur=0.6, edge_blur=0.6, degree_power=0.3, **SENSOR),
        NonlocalDenoiser(channel_axis=-1, channel_mode="apart", sigma=12),
        NonlocalCascadeRegressor("fast", max_iter=0),
        NonlocalCascadeRegressor("fast", max_iter=0, sigma=12, channel_axis=-1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_estimators(model, batched, rng):
    noisy = stack(rng, colour=model.channel_axis is not None)[0]
    together = model.fit(noisy).transform(noisy)
    assert sum(batched) == len(noisy)
    np.testing.assert_array_equal(together, [model.transform(image) for image in noisy])


@given(st.integers(0, 10**6), st.integers(1, 34), st.integers(2, 34), st.booleans())
def test_any_shape_and_any_awkward_picture_among_them(seed, height, width, paper):
    rng = np.random.default_rng(seed)
    noisy = stack(rng, 9, (height, width))[0]
    noisy[0, 0, 1], noisy[1, -1, -1], noisy[2, height // 2, 0] = np.nan, -9999, 900
    noisy[3, :9, :9], noisy[4], noisy[5] = 7, 3, noisy[5] * 1e4
    model = NonlocalDenoiser(sigma=12, missing="keep")
    run = model.fit(noisy[6:]).transform if paper else partial(denoise, sigma=12, preset="fast")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        np.testing.assert_array_equal(run(noisy), list(map(run, noisy)))


def test_a_batch_keeps_to_the_memory_that_it_is_given(batched, rng):
    denoise(stack(rng, 100)[0], 12, preset="fast", max_memory="6MB", n_threads=1)
    assert 1 < max(batched) < 30 and sum(batched) == 100


@pytest.mark.parametrize("learn", [("fidelity", "kernel_weight"), "all"])
def test_fit_learns_the_same_in_batches(learn, rng, monkeypatch):
    noisy, clean = stack(rng)
    noisy[0, :9, :9] = 7
    weights, model = (
        rng.integers(1, 3, len(noisy)),
        BilevelNonlocalRegressor(learn, max_iter=2, tol=1e-9),
    )
    with pytest.warns(UserWarning, match="max_iter"):
        together = model.fit(noisy, clean, sample_weight=weights).history_
        monkeypatch.setattr(stacking, "_STACK", 0)
        alone = model.fit(noisy, clean, sample_weight=weights).history_
    assert [r["loss"] for r in together] == pytest.approx([r["loss"] for r in alone], rel=1e-3)
