"""Finding and removing whatever noise an image has."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage import data
from sklearn.base import clone

from nlmlearn import BilevelNonlocalRegressor as Bilevel
from nlmlearn import FaintNoiseWarning, NonlocalDenoiser, denoise, estimate_noise
from nlmlearn import NonlocalCascadeRegressor as Cascade
from nlmlearn.datasets import add_camera_noise, make_pairs
from nlmlearn.io import read_image
from nlmlearn.metrics import psnr

PHOTO = data.camera()[::2, ::2].astype(float)
RGB = data.astronaut()[30:190, 140:300].astype(float)
HEAD = np.hypot(*np.mgrid[-128:128, -128:128]) < 100


def jpeg(image, quality):
    file = io.BytesIO()
    Image.fromarray(image.clip(0, 255).astype("u1")).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def case(name):
    """Return a noisy image, its clean copy, and the best that a user could have said of it."""
    rng = np.random.default_rng(0)
    if name == "white":
        return PHOTO + rng.normal(0, 15, PHOTO.shape), PHOTO, {"sigma": 15}
    if name == "photons":
        known = {"noise_model": "poisson-gaussian", "gain": 4, "sigma": 0}
        return 4.0 * rng.poisson(PHOTO**2 / 1020), PHOTO**2 / 255, known
    if name == "rician":
        clean, noise = (PHOTO + 40) * HEAD, rng.normal(0, 12, (2, *HEAD.shape))
        return np.hypot(clean + noise[0], noise[1]), clean, {"sigma": 12}
    if name == "resampled":
        pair = PHOTO + rng.normal(0, 20, PHOTO.shape), PHOTO
        return *(ndimage.shift(a, 0.5, order=1, mode="nearest") for a in pair), {"sigma": 15}
    if name == "jpeg":
        return jpeg(RGB + rng.normal(0, 15, RGB.shape), 85), RGB, {"sigma": 15}
    return add_camera_noise(RGB, random_state=0), RGB, {"sigma": 22}


KINDS = {
    "white": "gaussian",
    "photons": "poisson-gaussian",
    "rician": "rician",
    "resampled": "correlated",
    "jpeg": "correlated",
    "camera": "correlated",
}


def axis(image):
    return {"channel_axis": -1 if image.ndim == 3 else None}


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_is_named_and_removed_as_well_as_by_hand(name):
    noisy, clean, known = case(name)
    found = estimate_noise(noisy, **axis(noisy))
    assert found.kind == KINDS[name] and not found.faint
    assert str(found).startswith("Found ") and str(found).count(". ") == 0
    if name != "rician":
        assert found.sigma == pytest.approx(np.atleast_3d(noisy - clean).std(axis=(0, 1)), rel=0.25)
    auto, by_hand = (
        psnr(clean, denoise(noisy, **axis(noisy), **k), **axis(noisy)) for k in ({}, known)
    )
    assert auto > max(by_hand - 0.2, psnr(clean, noisy, **axis(noisy)) + 3)


def test_the_estimate_holds_gain_and_correlation():
    white, photons, moved = (estimate_noise(case(n)[0]) for n in ("white", "photons", "resampled"))
    assert white.gain is None and white.correlation is None
    assert photons.gain == pytest.approx([4], rel=0.15) and "gain" in str(photons)
    assert moved.correlation == pytest.approx(0.5, abs=0.12) and "%" in str(moved)
    assert [e.kind for e in estimate_noise([case("white")[0], np.ones((50, 50))])] == [
        "gaussian",
        "none",
    ]


@given(st.sampled_from(list(KINDS)), st.floats(-9, 9), st.floats(-1e3, 1e3))
def test_any_scale_and_offset(name, exponent, shift):
    noisy, scale = case(name)[0][:104, 30:134].astype(float), 10**exponent
    options = {"preset": "fast", **axis(noisy)}
    moved = denoise((noisy + shift) * scale, **options) / scale - shift
    assert np.abs(moved - denoise(noisy, **options)).mean() < 0.05


@pytest.mark.parametrize("name", ["white", "photons", "camera"])
def test_strength(name):
    noisy = case(name)[0][:128, :128]
    results = [denoise(noisy, strength=s, preset="fast", **axis(noisy)) for s in (0, 0.5, 1, 2)]
    np.testing.assert_array_equal(results[0], noisy)
    removed = [np.std(result - noisy) for result in results]
    assert removed[1] < 0.7 * removed[2] and removed[2] < removed[3] / 1.02


def test_removing_almost_nothing_is_said():
    with pytest.warns(FaintNoiseWarning, match="drawn.*nothing is removed"):
        denoise(data.checkerboard(), preset="fast")
    with pytest.warns(FaintNoiseWarning, match="almost nothing is removed"):
        denoise(data.binary_blobs(128, rng=0) * 9e3 + data.gravel()[:128, :128], preset="fast")


@pytest.mark.parametrize("blur", [0, 0.8])
def test_volumes_and_many_channels(blur, rng):
    clean = np.stack([PHOTO[40 + z : 120 + z, 80:160] for z in range(5)])
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), (0, blur, blur))
    noisy = clean + 15 * noise / noise.std()
    for options in {"spatial_ndim": 3}, {"channel_axis": 0}:
        assert estimate_noise(noisy, **options).kind == ("correlated" if blur else "gaussian")
        assert psnr(clean, denoise(noisy, **options)) > psnr(clean, noisy) + 2


@pytest.fixture
def grainy(rng):
    clean = np.stack(make_pairs(size=96)[1])
    return clean + ndimage.gaussian_filter(rng.normal(0, 45, clean.shape), (0, 0.8, 0.8)), clean


def test_fit_starts_from_auto_and_only_improves_on_it(grainy):
    noisy, clean = grainy
    start = Cascade("fast", max_iter=0).fit(noisy[:6], clean[:6])
    np.testing.assert_array_equal(start.transform(noisy[6:]), denoise(noisy[6:], preset="fast"))
    model = Cascade("fast", max_iter=20, random_state=0).fit(
        noisy[:6], clean[:6], noisy[6:], clean[6:]
    )
    assert model.start_["validation_score"] == pytest.approx(
        start.score(noisy[6:], clean[6:]), abs=0.1
    )
    assert model.validation_score_ >= model.start_["validation_score"]


def test_pairs_overrule_an_estimate_that_they_refute(rng):
    clean = np.stack(make_pairs(size=96)[1])
    noisy = clean + ndimage.gaussian_filter(rng.normal(0, 130, clean.shape), (0, 2.5, 2.5))
    model = Cascade("fast", max_iter=0).fit(noisy, clean)
    assert model.noise_calibration_ is None
    assert model.score(noisy, clean) > psnr(clean, denoise(noisy, preset="fast")) + 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [Cascade("fast", max_iter=10, random_state=0), Bilevel(preset=None)]
)
def test_sure_gives_way_under_correlated_noise(model, grainy):
    with pytest.warns(UserWarning, match="SURE needs.*loss='self' is used.*second noisy shots"):
        fitted = clone(model).set_params(loss="sure").fit(grainy[0])
    start = clone(model).set_params(loss="self", max_iter=0).fit(grainy[0])
    assert fitted.score(*grainy) >= start.score(*grainy)


def test_a_model_fitted_on_white_noise_removes_other_noise_too(grainy):
    model = Cascade("fast", max_iter=0).fit(make_pairs(sigma=12, size=96, random_state=0)[0])
    np.testing.assert_array_equal(model.transform(grainy[0]), denoise(grainy[0], preset="fast"))


@pytest.mark.parametrize("name", ["photons", "resampled"])
def test_the_papers_model_accepts_auto(name):
    noisy, clean, _ = case(name)
    plain, auto = (NonlocalDenoiser(noise_model=m).fit(noisy) for m in ("gaussian", "auto"))
    assert auto.score(noisy, clean) > plain.score(noisy, clean) + 1


@pytest.mark.parametrize(
    ("folder", "gain"),
    [("sidd", 6), ("cc15", 1), ("polyu", 0.3), ("fmd", 3), ("widefield", 7), ("oct", 8)],
)
def test_real_noise(folder, gain, data):
    paths = (sorted((data / folder / side).iterdir())[3] for side in ("noisy", "clean"))
    noisy, clean = (read_image(path)[:256, :256] for path in paths)
    scores = [psnr(clean, a, **axis(noisy)) for a in (noisy, denoise(noisy, **axis(noisy)))]
    assert scores[1] > scores[0] + gain
