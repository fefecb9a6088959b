"""Estimating, measuring and undoing noise."""

import numpy as np
import pytest
from skimage import data

from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeRegressor, NonlocalDenoiser, denoise
from nlmlearn.datasets import add_noise, make_synthetic_fingerprints
from nlmlearn.metrics import psnr
from nlmlearn.noise.models import PoissonGaussian

SENSOR = {"noise_model": "poisson-gaussian"}
ESTIMATORS = [
    NonlocalDenoiser(),
    BilevelNonlocalRegressor(),
    NonlocalCascadeRegressor("fast", max_iter=2),
]


@pytest.mark.parametrize("sigma", [10, 25, 75])
@pytest.mark.parametrize("clip", [None, (0, 255)])
def test_sigma_is_estimated_on_texture_and_through_clipping(sigma, clip):
    stripes = 128 + 80 * np.sin(np.add.outer(np.arange(256) * 0.9, np.arange(256) * 2.1))
    prints = make_synthetic_fingerprints(1, random_state=0)[1][0]
    for clean in data.camera(), data.brick(), stripes, prints:
        noisy = add_noise(clean, sigma, clip=clip, random_state=0)
        assert NonlocalDenoiser(preset=None).fit(noisy).sigma_ == pytest.approx(sigma, rel=0.1)


def test_sigma_comes_from_the_parameter_then_the_pairs(pairs):
    assert NonlocalDenoiser(sigma=7).fit(*pairs).sigma_ == 7
    assert NonlocalDenoiser().fit(*pairs).sigma_ == pytest.approx(20, rel=0.02)
    faint = np.random.default_rng(1).choice([-3, 3], pairs[0].shape)
    assert NonlocalDenoiser(preset=None).fit(pairs[0] + faint, pairs[0]).sigma_ == pytest.approx(3)


@pytest.mark.parametrize("with_pairs", [False, True])
@pytest.mark.parametrize(
    ("gain", "read", "offset", "clip"),
    [(2, 5, 0, None), (0.5, 6, 100, None), (4, 0, 0, None), (2, 8, 0, (0, 200))],
    ids=["plain", "offset", "photons only", "clipped at both ends"],
)
def test_sensor_noise_is_recovered(gain, read, offset, clip, with_pairs):
    clean = data.camera().astype(float)
    noisy = add_noise(clean, read, gain=gain, clip=clip, random_state=0) + offset
    model = NonlocalDenoiser(camera_offset=offset, **SENSOR)
    model.fit(noisy, clean + offset if with_pairs else None)
    assert model.gain_[0] == pytest.approx(gain, rel=0.12)
    assert model.read_noise_[0] ** 2 == pytest.approx(read**2, rel=0.6, abs=2 * gain**2)
    unaware = NonlocalDenoiser(**SENSOR).fit(noisy, clean + offset if with_pairs else None)
    np.testing.assert_array_equal(unaware.transform(noisy), model.transform(noisy))


@pytest.mark.parametrize("photons", [0.5, 2, 10, 300])
@pytest.mark.parametrize("read", [0, 3])
def test_the_anscombe_inverse_is_unbiased(photons, read):
    noise = PoissonGaussian(np.array([3.0]), np.array([read**2 - 3.0 * 100]))
    noisy = 100 + add_noise(np.full((1, 1, 500, 500), 3 * photons), read, gain=3, random_state=0)
    stable = noise.stabilise(noisy)
    restored = noise.restore(stable.mean(keepdims=True))[0].item()
    assert restored - 100 == pytest.approx(3 * photons, rel=0.01, abs=0.12)
    assert photons < 10 or stable.std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("estimator", ESTIMATORS[:2])
def test_the_sensor_model_beats_the_gaussian_one_on_sensor_noise(estimator, pair):
    clean = pair[1] ** 2 / 255 + 1
    noisy = add_noise(clean, 1, gain=4, random_state=0)
    models = (type(estimator)(preset=None, **options) for options in ({}, SENSOR))
    gaussian, sensor = (model.fit(noisy, clean) for model in models)
    assert sensor.score(noisy, clean) > gaussian.score(noisy, clean) + 0.3
    assert sensor.transform(noisy).mean() == pytest.approx(clean.mean(), rel=0.01)


def test_blind_sensor_denoising_is_near_the_known_result(pair):
    clean = pair[1] ** 2 / 255 + 1
    noisy = add_noise(clean, 1, gain=4, random_state=0)
    known = psnr(clean, denoise(noisy, 1, gain=4, preset="fast", **SENSOR))
    assert psnr(clean, denoise(noisy, preset="fast", **SENSOR)) > known - 0.15
    assert known > psnr(clean, denoise(noisy, preset="fast", noise_model="gaussian")) + 1


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_sigma_map_is_honoured(estimator, pair):
    clean = pair[1]
    sigma = np.repeat([0, 5, 40, 40], 40) * np.ones_like(clean)
    noisy = add_noise(clean, sigma, random_state=0)
    mapped, single = (
        type(estimator)(**estimator.get_params() | {"sigma": s}).fit_transform(noisy, clean)
        for s in (sigma, np.sqrt(np.mean(sigma**2)))
    )
    np.testing.assert_array_equal(mapped[:, :40], clean[:, :40])
    assert psnr(clean[:, 40:80], mapped[:, 40:80]) > psnr(clean[:, 40:80], single[:, 40:80]) + 3
    assert psnr(clean, mapped) > psnr(clean, single) + 0.5


def test_a_constant_map_equals_its_number(pair):
    expected = denoise(pair[0], 20, preset="fast")
    np.testing.assert_allclose(
        denoise(pair[0], np.full((160, 160), 20), preset="fast"), expected, atol=1e-3
    )


def test_sure_allows_for_clipping(rng):
    shots = (np.linspace(0, 200, 200) ** 2 / 200 + rng.normal(0, 20, (2, 200, 200))).clip(0, None)
    model, error = NonlocalDenoiser(1e9, sigma=20).fit(shots[0]), np.var(shots[0] - shots[1]) / 2
    assert model.score(shots[0]) == pytest.approx(10 * np.log10(255**2 / error), abs=0.3)
