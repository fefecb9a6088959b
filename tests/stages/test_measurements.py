"""What a measurement on the result keeps: means, fluxes, magnitudes and spectral lines."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import check_gradient
from scipy import ndimage
from skimage import data

from nlmlearn import NonlocalCascadeRegressor, denoise, estimate_noise, load_model
from nlmlearn.noise.models import Gaussian, PoissonGaussian
from nlmlearn.noise.network import background_power
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.protocol import Tile
from nlmlearn.stages.base import NoisyTile
from nlmlearn.stages.local_means import LocalMeans

CELL = 0.1 + data.cell()[250:410, 200:360] / 255
SENSOR = PoissonGaussian(np.ones(1), np.full(1, 0.01))
MAGNITUDE = NoiseMap(
    np.array([[0.0, 9]]),
    np.ones((1, 2)),
    np.zeros(12),
    np.array([[0.0, 99]]),
    "rician",
    background=2.0,
)


def photomultiplier(rng, photons):
    return rng.gamma(np.maximum(rng.poisson(CELL * photons), 1e-9)) / photons


def staged(keep_flux, noise, image, result, kept=None):
    """Run the stage around a model whose parameters are its result."""
    noisy = NoisyTile(Tile(image), noise, kept=kept)
    return LocalMeans(keep_flux).run(lambda _: (result, lambda by: by), noisy)


@given(
    st.tuples(st.integers(1, 2), st.integers(1, 3), st.integers(1, 70), st.integers(1, 70)),
    st.sampled_from(["auto", 0.3, 1, 9, 100]),
    st.sampled_from([Gaussian(2.0), SENSOR]),
    st.sampled_from([0, 0.3]),
)
def test_each_slice_keeps_its_sum_whatever_the_model_returns(shape, keep_flux, noise, holes):
    rng = np.random.default_rng(0)
    image, result = np.exp(rng.normal(0, 3, (2, *shape)))
    kept = rng.random(shape) < holes
    mended = staged(keep_flux, noise, image, result, kept)[0]
    sums = (np.sum(a, axis=(2, 3), where=~kept) for a in (mended, image))
    np.testing.assert_allclose(*sums, rtol=1e-9, atol=1e-7)


def test_for_white_noise_it_adds_the_blurred_residual(rng):
    image, result = rng.normal(size=(2, 1, 1, 20, 30))
    expected = result + ndimage.gaussian_filter(image - result, (0, 0, 1.5, 1.5))
    np.testing.assert_allclose(staged(1.5, Gaussian(1.0), image, result)[0], expected)


@pytest.mark.parametrize("keep_flux", ["auto", 1.0])
@pytest.mark.parametrize("noise", [Gaussian(0.5), SENSOR, MAGNITUDE], ids=type)
def test_gradients(noise, keep_flux, rng):
    result = np.exp(2 * ndimage.gaussian_filter(rng.normal(0, 3, (1, 1, 21, 18)), 1))
    image = np.maximum(rng.normal(result + 1, 0.5), 0.8)  # Clipped.
    weights, kept = rng.normal(size=result.shape), rng.random(result.shape) < 0.1

    def loss(point):
        return np.sum(weights * staged(keep_flux, noise, image, point, kept)[0])

    check_gradient(
        loss, result, staged(keep_flux, noise, image, result, kept)[1](weights), step=1e-6
    )


@pytest.mark.parametrize("photons", [1, 4])
def test_a_photomultipliers_mean_is_kept_and_a_blur_is_beaten(photons, rng):
    noisy = photomultiplier(rng, photons)
    result = denoise(noisy)
    assert result.mean() == pytest.approx(noisy.mean(), rel=1e-3)
    blurs = (ndimage.gaussian_filter(noisy, width) for width in (3, 4, 5, 7, 9, 12))
    assert np.std(result - CELL) < min(np.std(blur - CELL) for blur in blurs)


@pytest.mark.parametrize(("photons", "smear"), [(1, 0), (1, 0.6), (4, 0)])
def test_on_a_specimen_the_best_blur_is_beaten_by_a_decibel(photons, smear, rng):
    clean = 0.1 + data.cell()[200:456, 150:406] / 255
    pulses = rng.gamma(np.maximum(rng.poisson(clean * photons), 1e-9)) / photons
    noisy = ndimage.gaussian_filter(pulses, (0, smear))
    blur = min(np.std(ndimage.gaussian_filter(noisy, 1.25**n) - clean) for n in range(5, 12))
    assert 20 * np.log10(blur / np.std(denoise(noisy) - clean)) > 1


def test_a_dim_picture_is_binned_only_if_it_has_no_fine_detail(rng):
    assert estimate_noise(photomultiplier(rng, 1)).counts < 0.3
    bars = (
        CELL * 2 * (np.arange(CELL.shape[1]) % 12 < 6) * (np.arange(len(CELL))[:, None] % 40 < 20)
    )
    assert estimate_noise(rng.gamma(np.maximum(rng.poisson(bars), 1e-9))).counts is None


def test_holes_masks_tiles_and_chunks_keep_the_mean_too(rng):
    noisy = np.tile(photomultiplier(rng, 1), (1, 2))
    noisy[40:70, 100:200], noisy[:, :20] = np.nan, -1
    whole = denoise(noisy, preset="fast")
    assert (whole[:, :20] == -1).all() and np.isnan(whole).sum() == 3000
    lazy = denoise(da.from_array(noisy, 100), preset="fast").compute()
    for result in whole, lazy, denoise(noisy, preset="fast", max_memory="12MB"):
        assert np.nanmean(result[:, 20:]) == pytest.approx(np.nanmean(noisy[:, 20:]), rel=5e-3)
        assert np.nanstd(result - whole) < 0.01 * np.nanstd(noisy - whole)


def test_speckle_keeps_the_means_of_dark_and_bright_ground(rng):
    clean = np.ones((192, 192))
    clean[:, :70], clean[40:130, 110:170] = 0.02, 8
    noisy = clean * rng.exponential(size=clean.shape)
    result = denoise(noisy)
    for part in np.s_[:, :60], np.s_[140:, 80:], np.s_[50:120, 120:160]:
        assert result[part].mean() == pytest.approx(noisy[part].mean(), rel=0.05)
        assert result[part].mean() ** 2 > 30 * result[part].var()


@pytest.mark.parametrize("sigma", [6, 20])
@pytest.mark.parametrize("shift", [0, -300])
def test_dim_tissue_in_a_magnitude_image_is_right(sigma, shift, rng):
    radius = np.hypot(*np.mgrid[-96:96, -96:96])
    clean = np.select([radius < 40, radius < 70], [20.0, 60.0], 0)
    noisy = np.hypot(rng.normal(clean, sigma), rng.normal(0, sigma, clean.shape))
    result = denoise(noisy + shift) - shift
    assert result[radius < 35].mean() == pytest.approx(20, rel=0.1)
    assert result[radius > 76].mean() < 0.3 * sigma


def test_only_a_rayleigh_background_makes_a_magnitude_image(rng):
    first, second = rng.normal(0, 3, (2, 500, 1, 8, 8))
    shares = np.ones(500)
    assert background_power(np.hypot(first, second), shares) == pytest.approx(18, rel=0.03)
    assert background_power(first.clip(0), shares) is None
    assert background_power(np.hypot(first + 9, second), shares) is None


def test_a_narrow_window_keeps_faint_spots(rng):
    points = np.zeros((192, 192))
    points[8::16, 8::16] = 1
    distance = ndimage.distance_transform_edt(1 - points)
    spots = 120 * ndimage.gaussian_filter(points, 0.8)  # Three σ in a matched filter.
    noisy = rng.poisson(200 + spots).astype(float)
    result, sky = denoise(noisy, keep_flux=1), distance > 6
    assert np.sum(result[distance <= 3] - result[sky].mean()) > 0.8 * spots.sum()
    assert result[sky].std() < noisy[sky].std() / 3


def test_auto_leaves_biased_means_to_the_network(data):
    from nlmlearn.io import read_image

    photo = read_image(min((data / "sidd" / "noisy").iterdir()))
    auto, none, stated = (
        denoise(photo, channel_axis=-1, preset="fast", keep_flux=k) for k in ("auto", None, 16)
    )
    bias = abs(none.mean() - photo.mean())
    assert abs(auto.mean() - none.mean()) < 0.1 * bias > abs(stated.mean() - photo.mean())


def test_a_fitted_model_follows_keep_flux_and_saves_it(rng, tmp_path):
    noisy = photomultiplier(rng, 1)
    model = NonlocalCascadeRegressor("fast", max_iter=0).fit(noisy)
    model.set_params(keep_flux=1.0).save(tmp_path / "model")
    result = load_model(tmp_path / "model").transform(noisy)
    np.testing.assert_array_equal(result, denoise(noisy, preset="fast", keep_flux=1))


@pytest.mark.parametrize("margin", [2, 8, 30])
def test_lines_that_stop_short_of_the_edge_are_no_stripes(margin, rng):
    spectrum = 100 + 30 * ndimage.gaussian_filter1d(rng.normal(size=256), 0.6)
    slit = np.pad(np.ones(160 - 4 * margin), 2 * margin)
    noisy = rng.poisson(10 + slit[:, None] * spectrum).astype(float)
    assert estimate_noise(noisy).stripes == 0
    depth = np.polyfit(spectrum, denoise(noisy, preset="fast")[slit > 0].mean(0), 1)[0]
    assert depth > 0.9


def test_noisy_corners_are_cleaned_nearly_as_with_the_true_map(rng):
    clean, (y, x) = data.camera()[60:252, 160:352], np.mgrid[-1:1:192j, -1:1:192j]
    sigma, corners = 5 * (1 + 0.75 * (y**2 + x**2) ** 2), y**2 + x**2 > 1.3
    noisy = rng.normal(clean, sigma)
    found, told = (np.mean((denoise(noisy, s) - clean)[corners] ** 2) for s in (None, sigma))
    assert 10 * np.log10(found / told) < 1.5
