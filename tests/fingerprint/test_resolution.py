"""Prints of any resolution, and sets in SOCOFing's layout."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from skimage import data as pictures

from nlmlearn import DataShiftWarning, NonlocalCascadeRegressor, cli, denoise, load_model
from nlmlearn.datasets import load_pairs, make_degraded_fingerprints
from nlmlearn.fingerprint.model import resampled, shipped_ridges
from nlmlearn.io import read_image, write_image
from nlmlearn.protocol import Tile

SCANS, RIDGES = make_degraded_fingerprints(3, shape=(224, 192), random_state=3)


def at(dpi, image):
    return resampled(image[None, None], dpi / 500)[0, 0]


def alike(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


@pytest.mark.parametrize("dpi", [160, 240, 1000, 1500])
def test_a_print_is_restored_at_any_resolution(dpi):
    usual = alike(denoise(SCANS[0], preset="fingerprint"), RIDGES[0])
    with warnings.catch_warnings(action="error"):
        result = denoise(at(dpi, SCANS[0]), preset="fingerprint")
    assert alike(result, at(dpi, RIDGES[0])) > usual - 0.1


def test_a_wrong_declared_resolution_gives_way_to_the_ridges(tmp_path):
    write_image(tmp_path / "a.png", at(1000, SCANS[0]).clip(0, 255).astype("u1"), dpi=300)
    arguments = ["denoise", tmp_path / "a.png", "-o", tmp_path / "b.png", "--preset", "fingerprint"]
    assert cli.main(list(map(str, arguments))) == 0
    assert alike(read_image(tmp_path / "b.png"), at(1000, RIDGES[0])) > 0.8


def test_results_without_ridges_get_one_warning_for_the_set():
    images = [pictures.camera()[:200, :200], SCANS[0], np.full((90, 90), 7)]
    with pytest.warns(DataShiftWarning, match=r"2 of 3 prints \(0, 2\)") as caught:
        denoise(images, preset="fingerprint")
    assert len(caught) == 1


@pytest.mark.parametrize("zoom", [0.4, 1.7])
def test_the_gradient_goes_through_the_resampling(zoom, rng):
    model, parameters = shipped_ridges()
    model = replace(model.in_training(), design=replace(model.design, solver_tol=1e-12), zoom=zoom)
    parameters = parameters.astype(float)
    image = at(500 * zoom, SCANS[0][80:144, 64:120].astype(float))[None, None]
    tile, weights = Tile(image, level=40.0), rng.normal(size=image.shape)
    gradient = model.run(parameters, tile._replace(differentiate=True))[1](weights)
    step = 1e-6 * rng.normal(size=parameters.shape)
    ahead, behind = (model.run(parameters + sign * step, tile)[0] for sign in (1, -1))
    assert gradient @ step == pytest.approx(np.vdot(weights, ahead - behind) / 2, rel=1e-3)


@pytest.mark.filterwarnings("ignore::nlmlearn.PairWarning", "ignore:Training did no better")
def test_fit_trains_at_the_scale_of_its_prints_and_keeps_it(tmp_path):
    scans, ridges = ([at(180, image) for image in side] for side in (SCANS, RIDGES))
    model = NonlocalCascadeRegressor("fingerprint", max_iter=1, random_state=0).fit(scans, ridges)
    model.save(tmp_path / "model.npz")
    assert 0.25 < model.zoom_ == load_model(tmp_path / "model.npz").zoom_ < 0.5
    assert alike(model.transform(scans[0]), ridges[0]) > 0.8
    assert alike(model.transform(SCANS[0]), RIDGES[0]) > 0.8
    model._restore(
        model._fitted_attributes() | {"zoom_": None}
    )  # As in a model of an earlier release.
    with pytest.warns(DataShiftWarning, match="No ridges"):
        model.transform(at(140, SCANS[0]))


def test_several_files_share_the_reference_whose_name_they_extend(tmp_path):
    names = {
        "poor": ["1_a_CR", "1_a_Obl", "11_a_CR", "1_a_b_CR", "2"],
        "good": ["1_a", "1_a_b", "11_a"],
    }
    for folder, stems in names.items():
        (tmp_path / folder).mkdir()
        for value, stem in enumerate(stems):
            pixels = np.full((8, 8, 4), (value, value, value, 255), "u1")
            write_image(tmp_path / folder / f"{stem}.png", pixels)
    with pytest.warns(UserWarning, match="2.png is left out"):
        pairs = load_pairs(tmp_path / "poor", tmp_path / "good")
    found = {name: clean[0, 0] for name, clean in zip(pairs.names, pairs.clean, strict=True)}
    assert found == {"1_a_CR.png": 0, "1_a_Obl.png": 0, "1_a_b_CR.png": 1, "11_a_CR.png": 2}
    assert pairs.noisy[0].shape == (8, 8)
    assert len(set(zip(pairs.groups, found.values(), strict=True))) == len(set(pairs.groups)) == 3


@pytest.mark.slow
def test_no_real_socofing_print_comes_back_blank(data):
    prints = load_pairs(data / "socofing/Real", data / "socofing/Real").clean
    assert min(result.std() for result in denoise(prints, preset="fingerprint")) > 30
