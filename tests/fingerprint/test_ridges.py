"""The fingerprint preset."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import check_gradient
from scipy import ndimage

from nlmlearn import NonlocalCascadeRegressor as Cascade
from nlmlearn import PairWarning, cli, denoise, load_model
from nlmlearn.datasets import make_degraded_fingerprints, make_pairs
from nlmlearn.fingerprint.model import RidgeModel, shipped_ridges
from nlmlearn.io import read_image, read_pages, write_image
from nlmlearn.metrics import psnr
from nlmlearn.protocol import Tile


@pytest.fixture(scope="module")
def prints():
    return make_degraded_fingerprints(10, shape=(176, 160), random_state=1)


@pytest.fixture(scope="module")
def scan(prints):
    """A good scan: dark ridges on a bright, slightly noisy ground."""
    ridges = prints[1][0]
    ink = ndimage.gaussian_filter(np.clip(127.5 - ridges, 0, None), 0.8)
    return 230 - 1.2 * ink + np.random.default_rng(0).normal(0, 4, ink.shape)


def restored(image, **settings):
    return denoise(image, preset="fingerprint", **settings)


def test_the_gradient_through_four_scales_and_the_solve(prints, rng):
    model, parameters = shipped_ridges()
    model = RidgeModel(replace(model.design, solver_tol=1e-12), fades=False)
    tile = Tile(prints[0][:2, None, 60:101, 60:95].astype(float), level=30.0, differentiate=True)
    point, by_result = parameters.astype(float), rng.normal(size=tile.image.shape)
    gradient = model.run(point, tile)[1](by_result)
    check_gradient(
        lambda p: np.vdot(model.run(p, tile)[0], by_result), point, gradient, step=1e-7, rtol=1e-4
    )


def test_ridges_are_restored(prints, scan):
    degraded, ridges = prints
    assert psnr(ridges, restored(degraded)) > psnr(ridges, np.full_like(ridges, 127.5)) + 6
    result = restored(scan)
    assert 0 <= result.min() < 10 and 245 < result.max() <= 255
    assert np.corrcoef(result.ravel(), ridges[0].ravel())[0, 1] > 0.95


@given(st.floats(1e-3, 1e4), st.floats(-100, 100))
def test_the_scale_of_the_input_does_not_matter(scan, factor, shift):
    part = scan[40:120, 40:120]
    np.testing.assert_allclose(restored(factor * (part + shift)), restored(part), atol=1)


@pytest.mark.parametrize("width", [0, 0.7, 1.5, 3])
def test_noise_yields_no_ridges(width, rng):
    noise = ndimage.gaussian_filter(rng.normal(size=(256, 256)), width)
    assert np.abs(restored(noise) - 127.5).max() < 20


def test_blank_scans_and_photographs_yield_no_ridges(rng):
    np.testing.assert_array_equal(restored(np.full((50, 60), 255, np.uint8)), 127.5)
    blank = np.rint(240 + np.linspace(0, 9, 200) + rng.normal(0, 0.6, (200, 200)))
    for picture in blank, *make_pairs()[1]:
        assert np.mean(np.abs(restored(picture) - 127.5) > 40) < 0.002


@pytest.mark.parametrize(
    ("surface", "ink"), [((250, 10, 10), (150, 60, 60)), ((245, 245, 245), (60, 60, 240))]
)
def test_ridges_are_found_in_any_channel(surface, ink, scan):
    light = (scan[..., None] - scan.min()) / np.ptp(scan)
    colour = restored(light * surface + (1 - light) * ink, channel_axis=-1)
    np.testing.assert_allclose(colour[..., 0], restored(scan), atol=2)


def test_tiles_colour_holes_and_tiny_images(scan):
    large = np.tile(scan, (4, 4))
    difference = restored(large, max_memory="60MB") - restored(large)
    assert 0 < np.sqrt(np.mean(difference**2)) < 1
    colour = restored(np.dstack([scan] * 3), channel_axis=-1)
    np.testing.assert_allclose(colour, np.dstack([restored(scan)] * 3), atol=1)
    holed = np.where(np.indices(scan.shape).sum(axis=0) < 30, np.nan, scan)
    np.testing.assert_array_equal(np.isnan(restored(holed)), np.isnan(holed))
    assert all(np.isfinite(restored(scan[:n, :3])).all() for n in (1, 2, 17))


@pytest.mark.parametrize("setting", [{"sigma": 20}, {"strength": 2}, {"bayer": True}], ids=str)
def test_settings_about_noise_are_refused(setting, prints):
    for call in (
        lambda: restored(prints[0], **setting),
        lambda: Cascade("fingerprint", **setting).fit(*prints),
    ):
        with pytest.raises(ValueError, match="does not apply to the fingerprint preset"):
            call()
    with pytest.raises(ValueError, match="pairs only"):
        Cascade("fingerprint", loss="self").fit(prints[0])


@pytest.mark.slow
def test_fit_adapts_it_from_ridge_pictures_of_either_polarity(prints, tmp_path):
    slipped, ridges = np.roll(prints[0], 2, axis=1), prints[1]
    model = Cascade("fingerprint", max_iter=30, crop_size=40, random_state=0)
    model.set_params(validation_fraction=0.15)
    with warnings.catch_warnings(action="error"):
        dark = model.fit(slipped[:8], ridges[:8]).transform(slipped[8:])
    assert psnr(ridges[8:], dark) > psnr(ridges[8:], restored(slipped[8:])) + 1
    with pytest.warns(PairWarning, match="inverted and stretched"):
        model.fit(slipped[:8], 1 - ridges[:8] / 255).save(tmp_path / "model")
    assert load_model(tmp_path / "model").score(slipped[8:], ridges[8:]) == pytest.approx(
        psnr(ridges[8:], dark), abs=0.2
    )


def test_a_good_scan_is_taken_by_its_ridges_unless_align_is_off(prints, scan):
    pair = prints[0][:1], scan[None]
    with pytest.warns(PairWarning, match="replaced by the ridges"):
        model = Cascade("fingerprint", max_iter=0).fit(*pair, *pair)
    assert model.validation_score_ == pytest.approx(
        model.score(pair[0], restored(pair[1])), abs=0.01
    )
    model.set_params(align=False).fit(*pair, *pair)
    assert model.validation_score_ == model.score(*pair) > psnr(scan, restored(pair[0][0])) + 5


@pytest.mark.parametrize(
    ("name", "dpi", "dtype"),
    [
        ("a.wsq", 500, "u1"),
        ("a.wsq", 1000, "u1"),
        ("a.tif", 1000, "u2"),
        ("a.png", 350, "u1"),
        ("a.png", 72, "u1"),
    ],
)
def test_files_work_through_the_resolution_that_they_declare(
    name, dpi, dtype, scan, tmp_path, capsys
):
    if name.endswith(".wsq"):
        pytest.importorskip("_wsq")
    zoom = dpi / 500 if dpi > 100 else 1
    picture = ndimage.zoom(scan, zoom, grid_mode=True, mode="reflect").clip(0, 255)
    write_image(tmp_path / name, (picture * (np.iinfo(dtype).max // 255)).astype(dtype), dpi=dpi)
    arguments = ["denoise", tmp_path / name, "-o", tmp_path / "out", "--preset", "fingerprint"]
    assert cli.main(list(map(str, arguments))) == 0
    output = capsys.readouterr()
    assert f"about {500 * zoom:.0f} dpi" in output.out and "warning" not in output.err
    result, (page,) = read_image(tmp_path / "out" / name), read_pages(tmp_path / "out" / name)
    assert result.dtype == np.uint8 and page.dpi[0] == pytest.approx(dpi, abs=0.1)
    expected = ndimage.zoom(restored(scan), zoom, grid_mode=True, mode="reflect")
    if (name, dpi) == ("a.wsq", 500):  # At its fixed bit rate, the codec alone keeps only 0.973.
        write_image(tmp_path / "expected.wsq", expected.astype(np.uint8))
        expected = read_image(tmp_path / "expected.wsq")
    assert np.corrcoef(result.ravel(), expected.ravel())[0, 1] > 0.98
