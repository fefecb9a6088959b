"""The paper's model with its shipped parameters."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import check_gradient
from scipy import ndimage
from skimage.data import astronaut

from nlmlearn import BilevelNonlocalRegressor, NonlocalDenoiser, denoise, load_model
from nlmlearn.baselines import NLMeansDenoiser
from nlmlearn.datasets import add_noise, make_pairs
from nlmlearn.execution.observation import Observation, run_whole
from nlmlearn.extensions import CauchyKernel
from nlmlearn.learning.losses import SquaredError, assess
from nlmlearn.metrics import psnr
from nlmlearn.noise.conditioning import trait_count
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.paper.converter import FILE
from nlmlearn.paper.parameters import EFFECTS, PARAMETERS, effective_entries, learned_names
from nlmlearn.paper.parametrisation import JointParametrisation, LogParametrisation
from nlmlearn.paper.scales import MultiscaleModel
from nlmlearn.runtime import pyramid
from nlmlearn.stages.image_noise import Whole

COLOUR = astronaut()[60:140, 180:260].astype(float)
KINDS = {
    "grey": (COLOUR[..., 1], {}),
    "colour": (COLOUR, {"channel_axis": -1}),
    "volume": (
        ndimage.gaussian_filter([np.roll(COLOUR[:40, :40, 1], z, 0) for z in range(8)], 0.6),
        {"spatial_ndim": 3},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_pass_gains_and_one_beats_the_automatic_values(kind, rng):
    clean, axes = KINDS[kind]
    noisy = rng.normal(clean, 25)
    models = [NonlocalDenoiser(preset="pretrained", n_passes=n, **axes) for n in (1, 3)]
    automatic, one, three = (
        model.fit(noisy).score(noisy, clean)
        for model in (NonlocalDenoiser(preset=None, **axes), *models)
    )
    assert automatic + 0.5 < one < three - 0.1


@pytest.mark.parametrize("sigma", [10, 50])
def test_it_beats_nl_means_at_other_levels(sigma, pair, rng):
    noisy, clean = rng.normal(pair[1], sigma), pair[1]
    theirs = max(NLMeansDenoiser(h).fit(noisy).score(noisy, clean) for h in (0.4, 0.6, 0.8))
    assert NonlocalDenoiser(preset="pretrained").fit(noisy).score(noisy, clean) > theirs + 0.3


@pytest.mark.parametrize("n_passes", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_the_file_holds_the_arguments_for_unit_noise(kind, n_passes, rng):
    first, *later = json.loads(FILE.read_text("utf-8"))[kind][str(n_passes)]
    clean, axes = KINDS[kind]
    noisy, axes = rng.normal(clean[:20, :20], 25), axes | {"n_passes": n_passes}
    written = NonlocalDenoiser(
        **first, later_passes=later or None, preset="pretrained", sigma=1, **axes
    )
    result = NonlocalDenoiser(preset="pretrained", sigma=25, **axes).fit_transform(noisy)
    np.testing.assert_allclose(result, 25 * written.fit_transform(noisy / 25), atol=0.02)


def test_given_arguments_override_it(pair):
    shipped = NonlocalDenoiser(preset="pretrained").fit(pair[0])
    model = NonlocalDenoiser(3.0, preset="pretrained", step=1.2, search_radius=3).fit(pair[0])
    assert (model.fidelity_, model.step_, model.search_radius_) == (3.0, 1.2, 3)
    assert model.edge_blur_ == shipped.edge_blur_ > 0 and shipped.search_radius_ > 3
    later = [{"step": 1.0}]
    model = NonlocalDenoiser(preset="pretrained", n_passes=2, later_passes=later).fit(pair[0])
    assert model.later_passes_[0]["step"] == 1.0


@pytest.mark.parametrize(
    "options",
    [
        {"patch_radius": 3, "search_radius": 2},
        {"kernel": "combined"},
        {"kernel": CauchyKernel(8)},
        {"data_term": "huber"},
        {"noise_model": "poisson-gaussian"},
    ],
    ids=str,
)
def test_it_adapts_to_other_arguments(options, pair):
    plain, pretrained = (
        NonlocalDenoiser(preset=preset, **options).fit(pair[0]).score(*pair)
        for preset in (None, "pretrained")
    )
    assert pretrained > plain


def test_the_regressor_starts_from_it_and_keeps_what_it_does_not_learn(pairs, tmp_path):
    noisy, clean = (side[:3] for side in pairs)
    shipped = NonlocalDenoiser(preset="pretrained").fit(noisy, clean)
    start = BilevelNonlocalRegressor(preset="pretrained", max_iter=0).fit(noisy, clean)
    np.testing.assert_array_equal(start.transform(noisy), shipped.transform(noisy))
    model = BilevelNonlocalRegressor("fidelity", preset="pretrained", tol=1e-4).fit(noisy, clean)
    assert model.fidelity_ != shipped.fidelity_ and model.step_ == shipped.step_
    model.save(tmp_path / "model.npz")
    copies = (
        load_model(tmp_path / "model.npz"),
        NonlocalDenoiser(**model.learned_params_).fit(noisy),
    )
    for copy in copies:
        np.testing.assert_allclose(copy.transform(noisy), model.transform(noisy), atol=1e-3)


def test_more_passes_than_it_has_are_refused(pair):
    with pytest.raises(ValueError, match="1 to 3 passes"):
        NonlocalDenoiser(preset="pretrained", n_passes=4).fit(pair[0])


@pytest.mark.parametrize("kind", [NonlocalDenoiser, BilevelNonlocalRegressor])
@pytest.mark.parametrize(
    "stated",
    [
        {"patch_radius": 1, "search_radius": 3},
        {"step": 1.0, "edge_blur": 0.0, "offset_weights": None},
    ],
    ids=["radii", "neutral"],
)
def test_a_stated_value_is_honoured_even_if_it_is_the_papers(kind, stated, pairs):
    model = kind(**stated).fit(pairs[0][:1], pairs[1][:1])
    assert model.scales_ and {name: getattr(model, f"{name}_") for name in stated} == stated


@pytest.mark.parametrize("stated", [{"fidelity": 2.0}, {"kernel_weight": 1e-4}, {"kernel": "nlm"}])
def test_stating_the_papers_parameters_gives_its_equation(stated, pair):
    model, plain = (
        NonlocalDenoiser(**stated, **own).fit(pair[0]) for own in ({}, {"preset": None})
    )
    np.testing.assert_array_equal(model.transform(pair[0]), plain.transform(pair[0]))
    assert (model.scales_, model.step_, model.search_radius_) == (None, 1, 3)


@pytest.mark.parametrize("kind", ["grey", "colour"])
@pytest.mark.parametrize("noise", ["correlated", "photons", "uneven"])
def test_any_noise_is_removed_nearly_as_well_as_by_the_network(noise, kind, rng):
    clean = astronaut()[20:180, 140:300] + 1.0
    clean, axes = clean[..., 1] if kind == "grey" else clean, KINDS[kind][1]
    white = rng.normal(size=clean.shape)
    noisy = {
        "correlated": clean + 45 * ndimage.gaussian_filter(white, 0.8, axes=(0, 1)),
        "photons": 5.0 * rng.poisson(clean / 5),
        "uneven": clean + (white.T * np.linspace(8, 30, 160)).T,
    }[noise]
    results = NonlocalDenoiser(**axes).fit_transform(noisy), denoise(noisy, **axes), noisy
    ours, network, before = (psnr(clean, result, **axes) for result in results)
    assert ours > max(network - 1.5, before + 3)


def test_a_fitted_model_follows_the_level_and_the_scale(pairs, recwarn):
    model = BilevelNonlocalRegressor().fit(pairs[0][:4], pairs[1][:4])
    clean = make_pairs(size=96)[1][4:]
    for sigma in 10, 50:
        noisy = np.array(add_noise(clean, sigma, random_state=0))
        own = BilevelNonlocalRegressor().fit(
            add_noise(pairs[1][:4], sigma, random_state=1), pairs[1][:4]
        )
        assert model.score(noisy, clean) > own.score(noisy, clean) - 0.2
    np.testing.assert_allclose(
        255 * model.transform(noisy / 255 + 3) - 765, model.transform(noisy), atol=0.2
    )
    assert not recwarn


def test_small_images_take_the_fitted_level(pairs):
    small = pairs[0][0][:16, :16]
    weak, strong = (
        NonlocalDenoiser().fit(add_noise(pairs[1], sigma, random_state=0)) for sigma in (2, 20)
    )
    assert (
        np.std(weak.transform(small) - small) < 4 and np.std(strong.transform(small) - small) > 15
    )


def test_all_is_learned_on_every_scale_and_saved_in_a_few_kilobytes(pairs, tmp_path, monkeypatch):
    noisy, clean = (side[:2] for side in pairs)
    model = BilevelNonlocalRegressor("all", tol=0.05).fit(noisy, clean)
    shipped = NonlocalDenoiser().fit(noisy)
    assert model.scales_[1]["level"][0][0] != shipped.scales_[1]["level"][0][0]
    assert model.score(noisy, clean) > shipped.score(noisy, clean)
    model.save(tmp_path / "model.npz")
    assert (tmp_path / "model.npz").stat().st_size < 8000
    rebuilt = NonlocalDenoiser(**model.learned_params_).fit(noisy)
    monkeypatch.delattr("nlmlearn.paper.converter._shipped")
    for copy in rebuilt, load_model(tmp_path / "model.npz"):
        np.testing.assert_array_equal(copy.transform(noisy), model.transform(noisy))


@pytest.mark.parametrize("kind", ["grey", "colour"])
def test_tiles_and_chunks_give_the_whole_images_result(kind, rng):
    dask = pytest.importorskip("dask.array")
    clean = astronaut()[:331, 60:480].astype(float)
    clean, axes = clean[..., 1] if kind == "grey" else clean, KINDS[kind][1]
    noisy = clean + 50 * ndimage.gaussian_filter(rng.normal(size=clean.shape), 0.7, axes=(0, 1))
    model = NonlocalDenoiser(solver_tol=2e-4, **axes).fit(noisy)
    chunks = dask.from_array(noisy, (171, 203, 3)[: noisy.ndim])
    assert np.abs(model.transform(chunks).compute() - model.transform(noisy)).mean() < 0.01
    model.set_params(stripes="remove")  # The test for significant lines reads beyond the overlap.
    whole, lazy = model.transform(noisy), model.transform(chunks).compute()
    tiled = model.set_params(max_memory="50MB" if kind == "grey" else "110MB").transform(noisy)
    assert np.abs(lazy - whole).max() < 0.5 and 0 < np.abs(tiled - whole).max() < 0.5


def test_saturation_does_not_darken_a_white_ground(rng):
    clean = np.where(np.indices((96, 96))[1] < 48, 100.0, 250.0)
    noisy = rng.normal(clean, 30).clip(0, 255)
    assert noisy[:, 56:].mean() < 242
    assert NonlocalDenoiser().fit_transform(noisy)[:, 56:].mean() == pytest.approx(250, abs=4)


@pytest.mark.parametrize("scales", [[], [{"level": 1}], [{name: [[9] * 5] for name in EFFECTS}]])
def test_unusable_scales_are_refused(scales, pair):
    with pytest.raises(ValueError, match="^scales must"):
        NonlocalDenoiser(scales=scales).fit(pair[0])


def test_scales_are_refused_where_they_would_be_ignored(pair):
    scales = NonlocalDenoiser().fit(pair[0]).scales_
    with pytest.raises(ValueError, match="scales needs preset='pretrained'"):
        NonlocalDenoiser(2.0, scales=scales).fit(pair[0])


@pytest.mark.parametrize(
    ("channels", "n_passes", "learn", "more"),
    [
        (1, 1, ("fidelity", "kernel_weight"), {}),
        (1, 2, "all", {}),
        (3, 1, "all", {}),
        (3, 1, "all", {"guided": True}),
        (2, 1, "all", {"holes": True, "kernel": CauchyKernel(3)}),
    ],
    ids=str,
)
def test_gradients_go_through_the_scales(channels, n_passes, learn, more, rng):
    clean = ndimage.gaussian_filter(rng.uniform(0, 255, (channels, 1, 13, 18)), 1, axes=(2, 3))
    noisy = np.minimum(clean + rng.normal(0, 9, clean.shape), 170)
    if more.get("holes"):
        noisy[:, :, 4:7, 5:9] = np.nan
    traits = rng.normal(0, 0.1, trait_count(3 if channels == 3 else 1))
    traits[:3] += 0.8, 0.5, 0.3  # Coarse noise, so that the coarser scales lead.
    curve = np.array([[50.0, 200]]), np.array([[7.0, 11]]), traits, np.array([[0, 170]])
    noise = NoiseMap(*curve, "correlated", rng.normal(0, 0.2, (7, 7)), np.array([[0, 0.3]] * 2))
    estimator = NonlocalDenoiser(n_passes=n_passes, search_radius=2, sigma=1, channel_axis=0)
    estimator.set_params(
        preset="pretrained", channel_mode="together", kernel=more.get("kernel", "nlm")
    )
    model = estimator.fit(clean[:, 0])._applied_method().model
    table = PARAMETERS | {"scales": PARAMETERS["scales"]._replace(free=effective_entries)}
    names = learned_names(learn, "nlm")
    space = JointParametrisation([LogParametrisation(v, names, None, table) for v in model.starts])
    model = replace(model, space=space, tol=1e-13)
    scene = Observation(noisy, Whole(noise), clean if more.get("guided") else None, clean)

    def assessed(theta):
        return assess(SquaredError(255), lambda part: run_whole(model, theta, part, True), scene, 0)

    theta = rng.normal(0, 0.1, space.size)
    check_gradient(lambda t: assessed(t).value, theta, assessed(theta).gradient())


@given(st.integers(1, 9), st.integers(1, 9))
def test_halving_and_doubling_keep_constants_and_have_their_adjoints(rows, columns):
    rng = np.random.default_rng(rows + 10 * columns)
    image = rng.normal(size=(2, 1, rows, columns))
    half = rng.normal(size=pyramid.halved(image).shape)
    np.testing.assert_allclose(pyramid.doubled(pyramid.halved(0 * image + 3), image), 3)
    assert np.vdot(pyramid.halved(image), half) == pytest.approx(
        np.vdot(image, pyramid.halved_adjoint(half, image))
    )
    assert np.vdot(pyramid.doubled(half, image), image) == pytest.approx(
        np.vdot(half, pyramid.doubled_adjoint(image))
    )


def test_a_smooth_map_of_levels_takes_one_pass_and_is_saved(rng, tmp_path, monkeypatch):
    clean, levels = astronaut()[:96, 200:296, 1], np.linspace(5, 30, 96) * np.ones((96, 1))
    noisy, runs, run = rng.normal(clean, levels), [], MultiscaleModel.run
    monkeypatch.setattr(MultiscaleModel, "run", lambda *given: runs.append(1) or run(*given))
    result = (model := NonlocalDenoiser(sigma=levels)).fit_transform(noisy)
    assert len(runs) == 1
    assert psnr(clean, result) > psnr(clean, NonlocalDenoiser(sigma=19).fit_transform(noisy)) + 0.3
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(load_model(tmp_path / "model").transform(noisy), result)
