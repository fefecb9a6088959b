"""A sensor's offsets of rows and columns."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from nlmlearn import NonlocalCascadeRegressor, denoise, estimate_noise
from nlmlearn.cli import main
from nlmlearn.stages.stripes.offsets import find_stripes

PHOTO = data.camera()[::2, ::2].astype(float)
X = np.indices(PHOTO.shape)[1]


@pytest.fixture
def striped(rng):
    offsets = rng.normal(0, 6, PHOTO.shape[1])
    return PHOTO + offsets + rng.normal(0, 6, PHOTO.shape), offsets


def share_left(result, offsets):
    return (result - PHOTO).mean(axis=0) @ offsets / (offsets @ offsets)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_stripes_go_unless_they_are_kept(turn, striped):
    noisy, offsets = striped
    removed, kept = (turn(denoise(turn(noisy), stripes=mode)) for mode in ("auto", "keep"))
    assert share_left(removed, offsets) < 0.1 and share_left(kept, offsets) > 0.95
    assert np.std(kept - offsets - PHOTO) < 0.75 * 6
    estimate = estimate_noise(turn(noisy))
    assert [estimate.stripes, *estimate.sigma] == pytest.approx([6, 6], rel=0.15)
    assert "stripes" in str(estimate)


def test_even_and_odd_columns_with_their_own_offsets(striped):
    noisy, offsets = striped
    found = find_stripes((noisy + 30 * (-1) ** X)[None, None])
    assert np.std(found.columns.ravel() - offsets - 30 * (-1) ** X[0]) < 2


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
    result = denoise(noisy + pole, preset="fast") - pole
    assert share_left(result, offsets) < 0.1 and abs((result - PHOTO)[:, 29:32].mean()) < 8


def test_holes_tiles_and_chunks_see_the_same_stripes(striped):
    noisy, offsets = striped
    whole = denoise(noisy, preset="fast")
    lazy = denoise(da.from_array(noisy, 90), preset="fast").compute(scheduler="synchronous")
    for other in lazy, denoise(noisy, preset="fast", max_memory="6MB"):
        assert np.abs(other - whole).mean() < 0.1
    noisy[100:140, 50:90] = np.nan
    assert share_left(denoise(noisy, preset="fast", missing="fill"), offsets) < 0.15


def test_the_cascade_and_the_command_take_the_option(striped, tmp_path):
    noisy, offsets = striped
    model = NonlocalCascadeRegressor("fast", max_iter=0).fit(noisy)
    assert share_left(model.transform(noisy), offsets) < 0.1
    assert share_left(model.set_params(stripes="keep").transform(noisy), offsets) > 0.95
    np.save(tmp_path / "in.npy", np.stack([noisy, noisy - 2 * offsets]))
    for mode, left in ("auto", 0), ("keep", 1):
        paths = str(tmp_path / "in.npy"), "-o", str(tmp_path / f"{mode}.npy")
        assert main(["denoise", *paths, "--preset", "fast", "--stripes", mode]) == 0
        shares = [share_left(frame, offsets) for frame in np.load(paths[2])]
        assert shares == pytest.approx([left, -left], abs=0.1)
    with pytest.raises(ValueError, match="stripes"):
        denoise(noisy, stripes="remove")


def test_a_small_patch_of_data_among_holes_has_no_stripes():
    scene = data.camera()[60:188, 170:298].astype(float)
    scene[np.hypot(*np.mgrid[-70:58, -60:68]) > 24] = np.nan
    for seed in range(40):
        noisy = scene + np.random.default_rng(seed).normal(0, 15, scene.shape)
        assert find_stripes(noisy[None, None]) is None, seed
