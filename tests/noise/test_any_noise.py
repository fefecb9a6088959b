"""The call with no settings on noise and scenes that are hard to tell apart."""

import warnings

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import color, data

from nlmlearn import FaintNoiseWarning, denoise, estimate_noise
from nlmlearn.datasets import make_synthetic_fingerprints
from nlmlearn.io import read_image, write_image

PHOTO = data.camera()[::2, ::2].astype(float)


def decibels(image, truth, where=...):
    return 10 * np.log10(255**2 / (np.mean((image - truth)[where] ** 2) + 1e-4))


FIELDS = {
    "Gaussian": lambda rng, shape: rng.normal(size=shape),
    "log-speckle": lambda rng, shape: np.log(rng.exponential(size=shape)),
    "Laplace": lambda rng, shape: rng.laplace(size=shape),
    "rows": lambda rng, shape: rng.normal(size=shape) + 0.3 * rng.normal(size=(shape[0], 1)),
    "columns": lambda rng, shape: rng.normal(size=shape) + rng.normal(size=shape[1]),
}


@pytest.mark.parametrize("preset", ["fast", "balanced"])
@pytest.mark.parametrize("name", FIELDS)
def test_an_empty_field_comes_back_empty(name, preset, rng):
    noise = FIELDS[name](rng, (256, 256))
    stripes = "remove" if name in ("rows", "columns") else "auto"
    assert denoise(100 + 20 * noise / noise.std(), preset=preset, stripes=stripes).std() < 0.1 * 20


@pytest.mark.parametrize("factor", [2, 5])
def test_a_level_that_varies_across_the_frame(factor, rng):
    radius = np.hypot(*np.mgrid[-1:1:256j, -1:1:256j])
    sigma = 6 * (1 + (factor - 1) * np.exp(-(radius**2) / 0.3))
    noisy = PHOTO + sigma * rng.normal(size=PHOTO.shape)
    found, told = (decibels(denoise(noisy, s), PHOTO, radius < 0.39) for s in (None, sigma))
    assert found > told - 0.3
    estimate = estimate_noise(noisy)
    assert estimate.unevenness == pytest.approx(factor, rel=0.25) and "across" in str(estimate)


@pytest.mark.parametrize(("stops", "grain"), [(8, 0.75), (12, 0.5), (16, 0.5)])
def test_linear_data_of_many_stops_gains_in_the_dark_but_loses_its_film_grain(stops, grain, rng):
    """The scene's own grain counts as noise, which costs up to so many decibels."""
    scene = color.rgb2gray(data.astronaut())[:256, 128:384]
    light = 20 * 2 ** (stops * scene)
    noisy = rng.poisson(light) + rng.normal(0, 3, light.shape)
    result = denoise(noisy)
    assert decibels(result, light, scene < 0.25) > decibels(noisy, light, scene < 0.25)
    assert decibels(result, light) > decibels(noisy, light) - grain


def page(size, rng):
    sheet = Image.new("L", (320, 256), 245)
    for top in range(0, 256, size + 3):
        words = (
            "".join(rng.choice(list("abdeghiklmnoprstu"), rng.integers(2, 9))) for _ in range(16)
        )
        ImageDraw.Draw(sheet).text((2, top), " ".join(words), 20, ImageFont.load_default(size))
    return np.asarray(sheet, float)


SCENES = {
    "small print": lambda rng: page(10, rng),
    "larger print": lambda rng: page(16, rng),
    "barcode": lambda rng: np.tile(20.0 + 220 * rng.integers(2, size=128).repeat(2), (128, 1)),
    "gravel": lambda rng: data.gravel()[:256, :256].astype(float),
    "grass": lambda rng: data.grass()[:256, :256].astype(float),
    "bricks": lambda rng: data.brick()[:256, :256].astype(float),
}


@pytest.mark.filterwarnings("ignore::nlmlearn.FaintNoiseWarning")
@pytest.mark.parametrize("name", SCENES)
def test_detail_is_not_taken_for_noise(name, rng):
    clean = SCENES[name](rng)
    noisy = clean + rng.normal(0, 2, clean.shape)
    assert decibels(denoise(clean), clean) > 40
    assert decibels(denoise(noisy), clean) > decibels(noisy, clean) - 0.5


@pytest.mark.parametrize("width", [1.0, 1.5])
def test_slices_show_the_noise_of_a_volume_full_of_structure(width, rng):
    tissue = ndimage.gaussian_filter(rng.normal(size=(12, 96, 96)), (1.2, width, width))
    tissue = 20 + 60 * np.clip(tissue / tissue.std(), 0, None)
    noisy = tissue + rng.normal(0, 15, tissue.shape)
    found, told = (decibels(denoise(noisy, s, spatial_ndim=3), tissue) for s in (None, 15))
    assert found > told - 0.2


def test_a_volume_with_correlated_noise_gains_from_its_depth(rng):
    clean = np.stack([PHOTO[40:136, 80 + z // 3 : 176 + z // 3] for z in range(9)])
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), (0, 0.8, 0.8))
    noisy = clean + 15 * noise / noise.std()
    assert decibels(denoise(noisy, spatial_ndim=3), clean) > decibels(denoise(noisy), clean) + 1


@pytest.mark.usefixtures("float_products")
def test_crops_of_one_image_are_treated_alike(rng):
    noisy = PHOTO + 14 * np.log(rng.gamma(3, size=PHOTO.shape)) / 0.63
    left, right = denoise(noisy[:, :192])[:, 96:160], denoise(noisy[:, 64:])[:, 32:96]
    assert np.std(left - right) < 0.05 * 14


def test_magnitudes_lose_their_bias_and_other_backgrounds_keep_their_mean(rng):
    head = np.hypot(*np.mgrid[-128:128, -128:128]) < 100
    clean, noise = (PHOTO + 40) * head, rng.normal(0, 12, (2, *head.shape))
    empty = ~ndimage.binary_dilation(head, iterations=5)
    assert denoise(np.hypot(clean + noise[0], noise[1]))[empty].mean() < 0.3 * 12
    assert abs(denoise(clean + noise[0])[empty].mean()) < 0.05 * 12


def test_faint_noise_that_is_removed_raises_no_warning(rng):
    ramp = np.add.outer(np.zeros(128), np.linspace(0, 65535, 512))
    noisy = ramp + rng.normal(0, 40, ramp.shape)
    with warnings.catch_warnings(action="error", category=FaintNoiseWarning):
        assert np.std(denoise(noisy) - ramp) < 0.5 * 40


def test_a_clipped_background_is_not_taken_for_a_magnitude(rng):
    clean = (PHOTO + 400) * (np.hypot(*np.mgrid[-128:128, -128:128]) < 100) + 8
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), 0.8)
    noisy = np.rint(clean + np.sqrt(clean + 150) * noise / noise.std()).clip(0)
    assert estimate_noise(noisy).kind != "rician"
    assert denoise(noisy)[:30, :30].mean() > 6


def test_a_compressed_print_is_cleaned(tmp_path):
    pytest.importorskip("wsq")
    (noisy,), (clean,) = make_synthetic_fingerprints(1, sigma=20, random_state=0)
    write_image(tmp_path / "print.wsq", noisy.clip(0, 255), dpi=1000)
    stored = read_image(tmp_path / "print.wsq")
    assert np.std(denoise(stored, preset="fast") - clean) < 0.85 * np.std(stored - clean)
