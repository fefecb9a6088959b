"""Learning more than noise, with ``align=False``."""

import io

import numpy as np
import pytest
from PIL import Image
from reference import check_gradient
from scipy import ndimage

from nlmlearn import NonlocalCascadeRegressor, load_model
from nlmlearn.datasets import add_noise, make_pairs
from nlmlearn.learning.restoration import fit_restoration
from nlmlearn.metrics import psnr
from nlmlearn.stages.restoration import Restoration


@pytest.fixture(scope="module")
def clean():
    return np.stack(make_pairs(size=112)[1])


def fitted(degraded, clean, **settings):
    settings = {"align": False, "max_iter": 30, "crop_size": 48, "random_state": 0} | settings
    return NonlocalCascadeRegressor("fast", **settings).fit(degraded[:7], clean[:7])


def test_the_stage_is_a_filter_and_a_curve_and_has_their_derivative(rng):
    image, by_result = rng.normal(size=(2, 2, 3, 9, 8))
    knots = np.tile(np.linspace(-40, 40, 5), (2, 1))
    stage = Restoration(rng.normal(size=(2, 3, 5, 3)), knots, rng.normal(size=(2, 5)))
    result, pullback = stage.apply(image)
    for channel in range(2):
        filtered = ndimage.correlate(image[channel], stage.taps[channel], mode="mirror")
        np.testing.assert_allclose(
            result[channel], np.interp(filtered, knots[0], stage.values[channel])
        )
    check_gradient(lambda x: np.vdot(stage.apply(x)[0], by_result), image, pullback(by_result))


def test_least_squares_finds_a_filter_and_leaves_noise_alone(rng):
    results = list(rng.normal(size=(4, 1, 1, 80, 80)))
    targets = [3 * np.roll(result, 2, axis=3) + 7 for result in results]
    for target in targets:
        target[..., :2] = np.nan
    restored = fit_restoration(results, targets).apply(results[0])[0]
    np.testing.assert_allclose(restored[..., 2:], targets[0][..., 2:], atol=1e-4)
    assert fit_restoration(results, [r + rng.normal(size=r.shape) for r in results]) is None


@pytest.mark.slow
@pytest.mark.usefixtures("float_products")
def test_blur_and_contrast_are_undone_in_tiles_and_after_saving(clean, tmp_path):
    blurred = ndimage.gaussian_filter(clean, (0, 1.2, 1.2))
    degraded = add_noise(blurred / 2 + 64, 2, random_state=0)
    model = fitted(degraded, clean)
    assert model.score(degraded[7], clean[7]) > psnr(clean[7], blurred[7]) + 2
    model.save(tmp_path / "model")
    large = np.tile(degraded[7], (4, 4))
    whole = model.transform(large)
    tiled = load_model(tmp_path / "model").set_params(max_memory="12MB")
    assert 0 < np.sqrt(np.mean((tiled.transform(large) - whole) ** 2)) < 0.1
    with pytest.warns(UserWarning, match="more than noise.*align=False"):
        fitted(degraded, clean, align="auto", max_iter=0)


@pytest.mark.slow
def test_the_result_is_in_the_references_units_and_tones(clean):
    degraded, deep = add_noise(255 * (clean / 255) ** 0.6, 3, random_state=0), 257 * clean
    assert fitted(degraded, deep).score(degraded[7], deep[7]) > 30


@pytest.mark.slow
def test_specks_are_removed_or_the_option_is_named(clean, rng):
    degraded = add_noise(clean, 3, random_state=0)
    specks = rng.random(clean.shape) < 0.01
    degraded[specks] = rng.choice([0, 255], specks.sum())
    median = psnr(clean[7], ndimage.median_filter(degraded[7], 3))
    assert fitted(degraded, clean).score(degraded[7], clean[7]) > median + 2
    with pytest.warns(UserWarning, match="hot_pixels='fill'"):
        fitted(degraded, clean, align="auto", max_iter=1)


@pytest.mark.slow
def test_jpeg_blocks_are_learned(clean):
    def compressed(image):
        file = io.BytesIO()
        Image.fromarray(image.astype(np.uint8)).save(file, "JPEG", quality=10)
        return np.asarray(Image.open(file))

    degraded = np.stack(list(map(compressed, clean)))
    assert fitted(degraded, clean).score(degraded[7], clean[7]) > psnr(clean[7], degraded[7]) + 0.4


@pytest.mark.slow
def test_missing_pixels_stay_where_they_are(clean):
    degraded = add_noise(clean / 2, 2, random_state=0)
    degraded[:, 20:24, 30] = np.nan
    result = fitted(degraded, clean, missing="keep", max_iter=2).transform(degraded[7])
    np.testing.assert_array_equal(np.isnan(result), np.isnan(degraded[7]))
    assert np.nanmean(np.abs(result - clean[7])) < 4
