"""The shipped cascades."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from nlmlearn import BilevelNonlocalRegressor, denoise
from nlmlearn._choices import PRESETS
from nlmlearn.cascade.model import CascadeModel, shipped
from nlmlearn.cascade.presets import FOLDER
from nlmlearn.datasets import add_noise, make_pairs
from nlmlearn.metrics import psnr
from nlmlearn.protocol import Tile


def test_the_presets_are_small():
    assert 1e6 < sum(path.stat().st_size for path in FOLDER.glob("*.npz")) < 25e6


@pytest.mark.parametrize("sigma", [3, 25, 75])
@pytest.mark.usefixtures("float_products")
def test_larger_presets_are_better_and_the_default_beats_the_papers_model(sigma):
    noisy, clean = make_pairs(["camera", "coins"], sigma=sigma, size=160, random_state=0)
    scores = [psnr(clean, denoise(noisy, sigma, preset=preset)) for preset in PRESETS]
    assert scores == sorted(scores) and scores[0] > psnr(clean, noisy) + 1
    assert scores[1] > BilevelNonlocalRegressor().fit(noisy, clean).score(noisy, clean) + 0.2


@pytest.mark.parametrize("preset", PRESETS)
def test_colour_beats_channel_by_channel(preset):
    clean = data.astronaut()[40:168, 160:288]
    noisy = add_noise(clean, 25, random_state=0)
    apart = np.dstack(denoise(list(np.moveaxis(noisy, -1, 0)), 25, preset=preset))
    together = denoise(noisy, 25, preset=preset, channel_axis=-1)
    assert psnr(clean, together, channel_axis=-1) > psnr(clean, apart, channel_axis=-1) + 1


@pytest.mark.parametrize("preset", ["fast", "balanced"])
@pytest.mark.parametrize("channels", [1, 3])
def test_the_solve_stops_close_to_its_solution(preset, channels):
    clean = np.moveaxis(data.astronaut()[40:168, 160:288, :channels], -1, 0)[:, None]
    tile = Tile(np.float32(clean + np.random.default_rng(0).normal(0, 50, clean.shape)), level=50)
    model, parameters = shipped(preset, None, channels, False, False)
    exact = CascadeModel(replace(model.design, solver_tol=1e-5))
    errors = [np.mean((each.run(parameters, tile)[0] - clean) ** 2) for each in (model, exact)]
    assert 10 * np.log10(errors[0] / errors[1]) < 0.04


@pytest.mark.parametrize("preset", PRESETS)
def test_volumes_beat_slices(preset):
    clean = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(12, 48, 48)), 2.5)
    clean = 120 + 60 * np.tanh(2 * clean / clean.std())
    noisy = add_noise(clean, 25, random_state=1)
    slices = denoise(noisy, 25, preset=preset)
    for radius in None, (2, 3, 3):
        volume = denoise(noisy, 25, preset=preset, spatial_ndim=3, search_radius=radius)
        assert psnr(clean, volume) > psnr(clean, slices) + 0.5


def test_estimating_sigma_costs_little(pair):
    noisy, clean = pair
    assert psnr(clean, denoise(noisy)) > psnr(clean, denoise(noisy, 20)) - 0.1


def test_clean_images_are_essentially_unchanged():
    for clean in make_pairs()[1]:
        assert psnr(clean, denoise(clean)) > 42
    for drawn in np.full((50, 50), 9.0), data.checkerboard(), data.shepp_logan_phantom():
        np.testing.assert_allclose(denoise(drawn), drawn, atol=1e-4)
    np.testing.assert_array_equal(denoise(clean, 0), clean)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("height", [300, 2000, 60000])
def test_extreme_contrast_does_not_ring(preset, height, rng):
    clean = np.zeros((96, 96))
    clean[20:40, 20:40] = clean[8, 50] = height
    noisy = clean + rng.normal(0, 2, clean.shape)
    assert np.mean((denoise(noisy, 2, preset=preset) - clean) ** 2) < 0.7 * 2**2


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
@pytest.mark.parametrize(
    ("shape", "axes"),
    [((96, 96), {}), ((64, 64, 3), {"channel_axis": -1}), ((10, 48, 48), {"spatial_ndim": 3})],
)
def test_a_sigma_that_is_a_fifth_too_low_draws_no_texture(preset, shape, axes, rng):
    assert denoise(rng.normal(size=shape), 0.8, preset=preset, **axes).std() < 0.1
