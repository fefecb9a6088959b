"""A sensor's offsets of rows and columns."""

import warnings

import dask.array as da
import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data

from nlmlearn import (
    BilevelNonlocalRegressor,
    NonlocalCascadeRegressor,
    NonlocalDenoiser,
    denoise,
    estimate_noise,
    load_model,
)
from nlmlearn.cli import main
from nlmlearn.stages.stripes import offsets as detection

PHOTO = data.camera()[::2, ::2].astype(float)
X = np.indices(PHOTO.shape)[1]
REMOVE = {"preset": "fast", "stripes": "remove"}


def find_stripes(image):
    return detection.find_stripes(image, detection.column_offsets, halves=True)


@pytest.fixture
def striped(rng):
    offsets = rng.normal(0, 6, PHOTO.shape[1])
    return PHOTO + offsets + rng.normal(0, 6, PHOTO.shape), offsets


def share_left(result, offsets):
    return (result - PHOTO).mean(axis=0) @ offsets / (offsets @ offsets)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_stripes_go_unless_they_are_kept(turn, striped):
    noisy, offsets = striped
    removed, kept = (turn(denoise(turn(noisy), stripes=mode)) for mode in ("remove", "keep"))
    assert share_left(removed, offsets) < 0.1 and share_left(kept, offsets) > 0.95
    assert np.std(kept - offsets - PHOTO) < 0.75 * 6
    estimate = estimate_noise(turn(noisy))
    assert [estimate.stripes, *estimate.sigma] == pytest.approx([6, 6], rel=0.15)
    assert "stripes" in str(estimate)


@pytest.mark.parametrize(
    "run", [denoise, NonlocalDenoiser().fit_transform], ids=["denoise", "paper"]
)
def test_strong_stripes_stay_and_are_reported_and_faint_ones_go(run, striped, rng):
    noisy, offsets = striped
    with pytest.warns(UserWarning, match="stripes='remove'"):
        assert share_left(run(noisy), offsets) > 0.95
    with warnings.catch_warnings(action="error"):
        assert share_left(run(rng.normal(PHOTO + offsets / 8, 6)), offsets / 8) < 0.7


@pytest.mark.parametrize(
    "kind", [NonlocalDenoiser, BilevelNonlocalRegressor, NonlocalCascadeRegressor]
)
def test_a_fit_whose_references_lack_the_stripes_removes_them(kind, striped, tmp_path):
    (noisy, offsets), model = striped, kind() if kind is NonlocalDenoiser else kind(max_iter=0)
    model.fit(noisy, PHOTO).save(tmp_path / "model")
    assert share_left(load_model(tmp_path / "model").transform(noisy), offsets) < 0.15
    assert share_left(model.set_params(stripes="keep").transform(noisy), offsets) > 0.95
    with pytest.warns(UserWarning, match="stripes='remove'"):
        model.set_params(stripes="auto").fit(noisy, PHOTO + offsets).transform(noisy)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_each_half_of_a_sensor_may_have_its_own_stripes(turn, rng):
    noisy, offsets = rng.normal(PHOTO, 8), rng.normal(0, 8, (2, 256)).repeat(128, 0)
    result = turn(denoise(turn(noisy + offsets), stripes="remove"))
    assert 20 * np.log10(255 / np.std(result - PHOTO)) > 32


def test_clean_lines_of_text_that_begin_alike_are_left_alone():
    picture = Image.new("L", (400, 300), 30)
    for top in range(5, 285, 15):
        ImageDraw.Draw(picture).text(
            (5, top), f"12:{top:03d} INFO the worker has finished " * 2, 210
        )
    screen = np.asarray(picture)
    for result in denoise(screen), NonlocalDenoiser().fit_transform(screen):
        assert 20 * np.log10(255 / np.sqrt(np.mean((result - screen) ** 2))) > 50


def test_even_and_odd_columns_with_their_own_offsets(striped):
    noisy, offsets = striped
    found = find_stripes((noisy + 30 * (-1) ** X)[None, None])
    assert np.std(found.columns[0, 0, 0] - offsets - 30 * (-1) ** X[0]) < 2


@pytest.mark.parametrize("sigma", [0, 2, 20])
@pytest.mark.parametrize("blur", [0, 0.7])
def test_true_vertical_structure_is_no_stripes(sigma, blur, rng):
    scenes = [np.sin(0.9 * X), X % 2, X % 5 < 2, X % 17 == 0, data.brick() / 100]
    scenes += [rng.integers(2, size=256)[X // width] for width in (1, 2, 3)]
    for scene in scenes:
        image = ndimage.gaussian_filter(100.0 * scene, blur) + rng.normal(0, sigma, scene.shape)
        found = find_stripes(image[None, None])
        assert found is None or found.level < 0.1


def test_a_pole_stays_while_the_stripes_go(striped):
    noisy, offsets = striped
    pole = 80 * (np.abs(X - 30) < 2)
    result = denoise(noisy + pole, **REMOVE) - pole
    assert share_left(result, offsets) < 0.1 and abs((result - PHOTO)[:, 29:32].mean()) < 8


@pytest.mark.usefixtures("float_products")
def test_holes_tiles_and_chunks_see_the_same_stripes(striped):
    noisy, offsets = striped
    whole = denoise(noisy, **REMOVE)
    lazy = denoise(da.from_array(noisy, 90), **REMOVE).compute(scheduler="synchronous")
    for other in lazy, denoise(noisy, **REMOVE, max_memory="6MB"):
        assert np.abs(other - whole).mean() < 0.1
    noisy[100:140, 50:90] = np.nan
    assert share_left(denoise(noisy, **REMOVE, missing="fill"), offsets) < 0.15


def test_the_cascade_and_the_command_take_the_option(striped, tmp_path):
    noisy, offsets = striped
    model = NonlocalCascadeRegressor("fast", max_iter=0, stripes="remove").fit(noisy)
    assert share_left(model.transform(noisy), offsets) < 0.1
    assert share_left(model.set_params(stripes="keep").transform(noisy), offsets) > 0.95
    np.save(tmp_path / "in.npy", np.stack([noisy, noisy - 2 * offsets]))
    for mode, left in ("remove", 0), ("auto", 1), ("keep", 1):
        paths = str(tmp_path / "in.npy"), "-o", str(tmp_path / f"{mode}.npy")
        assert main(["denoise", *paths, "--preset", "fast", "--stripes", mode]) == 0
        shares = [share_left(frame, offsets) for frame in np.load(paths[2])]
        assert shares == pytest.approx([left, -left], abs=0.1)
    with pytest.raises(ValueError, match="stripes"):
        denoise(noisy, stripes="drop")


def test_a_small_patch_of_data_among_holes_has_no_stripes():
    scene = data.camera()[60:188, 170:298].astype(float)
    scene[np.hypot(*np.mgrid[-70:58, -60:68]) > 24] = np.nan
    for seed in range(40):
        noisy = scene + np.random.default_rng(seed).normal(0, 15, scene.shape)
        assert find_stripes(noisy[None, None]) is None, seed
