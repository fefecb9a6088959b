"""Searches, pipelines and training sets, in the forms that people have them."""

import pickle
import warnings
from collections import deque

import numpy as np
import pandas as pd
import pytest
import sklearn
from PIL import Image
from skimage import data, io
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline

from nlmlearn import BilevelNonlocalRegressor as Bilevel
from nlmlearn import (
    DataShiftWarning,
    NonlocalCascadeDenoiser,
    NonlocalDenoiser,
    denoise,
    estimate_noise,
    load_model,
)
from nlmlearn import NonlocalCascadeRegressor as Cascade
from nlmlearn.baselines import FunctionDenoiser, NLMeansDenoiser, TVDenoiser
from nlmlearn.datasets import add_camera_noise, make_synthetic_fingerprints
from nlmlearn.execution.observation import Observation
from nlmlearn.learning.losses import BalancedError
from nlmlearn.metrics import psnr_scorer, ssim_scorer
from nlmlearn.noise.models import Gaussian
from nlmlearn.stages.channel_groups import Apart
from nlmlearn.stages.image_noise import Whole

pytestmark = pytest.mark.filterwarnings("ignore:Training did no better")


def every_kind():
    plain = [TVDenoiser(), FunctionDenoiser(np.copy), NonlocalDenoiser()]
    return [*plain, NonlocalCascadeDenoiser("fast"), Bilevel(tol=1)]


@pytest.mark.parametrize("factor", [255, 1 / 255, 16])
@pytest.mark.parametrize("score", [TVDenoiser.score, psnr_scorer, ssim_scorer])
def test_a_score_refuses_references_on_another_scale(score, factor, pairs):
    model = TVDenoiser().fit(pairs[0])
    with pytest.raises(ValueError, match="to one scale"):
        score(model, pairs[0], factor * pairs[1])


def test_faint_references_under_strong_noise_are_on_the_same_scale(rng):
    clean = 1.0 * (rng.random((3, 40, 40)) < 0.05)
    noisy = clean + rng.normal(0, 3, clean.shape)
    assert FunctionDenoiser(np.copy).score(noisy, clean) == pytest.approx(-9.5, abs=0.3)


@pytest.mark.parametrize("place", [0, -1])
def test_routed_groups_reach_every_method_of_a_search(place, pairs):
    methods, groups = every_kind(), np.arange(8) // 2
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = Pipeline([("denoise", methods[place])])
        search = GridSearchCV(pipeline, {"denoise": methods}, cv=GroupKFold(2), error_score="raise")
        assert search.fit(*pairs, groups=groups).cv_results_["mean_test_score"].min() > 20


def test_a_function_for_integers_gets_integers(pair):
    image = pair[0].clip(0, 255).astype("u1")
    result = FunctionDenoiser(lambda a: a >> 1).transform(image)
    np.testing.assert_array_equal(result, image // 2)
    assert FunctionDenoiser(lambda a: a / 2).transform(image).dtype == np.float32


@pytest.mark.parametrize("estimator", every_kind())
def test_a_table_with_labels_is_not_taken_for_a_picture(estimator, rng):
    with pytest.raises(ValueError, match="Set image_shape"):
        estimator.fit(rng.random((30, 64)), np.arange(30) % 2)


@pytest.mark.parametrize(
    "collect",
    [
        deque,
        lambda images: pd.Series(images, index=[7, 3]),
        lambda images: io.ImageCollection([0, 1], load_func=images.__getitem__),
    ],
)
def test_any_sequence_is_a_list(collect, pair):
    noisy, clean = ([side, side[:50]] for side in pair)
    model = TVDenoiser().fit(collect(noisy), collect(clean))
    np.testing.assert_equal(model.transform(collect(noisy)), model.transform(noisy))


def test_a_palette_is_applied(pair):
    picture = Image.fromarray(pair[0].clip(0, 255).astype("u1")).convert("RGB").quantize(64)
    same = FunctionDenoiser(np.copy)
    np.testing.assert_array_equal(same.transform(picture), picture.convert("L"))


def test_a_last_axis_of_one_needs_its_name(pair):
    with pytest.raises(ValueError, match="channel_axis=-1"):
        denoise(pair[0][..., None])


@pytest.mark.parametrize("sigma", [None, 10])
@pytest.mark.parametrize("kind", [NonlocalDenoiser, NonlocalCascadeDenoiser])
def test_alpha_passes_through_and_leaves_the_colours_together(kind, sigma):
    noisy = add_camera_noise(data.chelsea()[:128, 100:228], random_state=0)
    alpha = (64 - np.hypot(*np.indices((128, 128)) - 64)).clip(0, 1) * 255
    model = kind(sigma=sigma, channel_axis=-1)
    result = model.fit_transform(rgba := np.dstack([noisy, alpha]).astype("f4"))
    np.testing.assert_array_equal(result[..., 3], rgba[..., 3])
    assert np.std(result[..., :3] - model.fit_transform(noisy)) < 0.3


def test_models_are_fitted_and_saved_with_alpha(tmp_path):
    clean = np.dstack([data.chelsea()[:96, 100:196], np.full((96, 96), 255)])
    noisy = np.dstack([add_camera_noise(clean[..., :3], random_state=0), clean[..., 3]])
    assert estimate_noise(noisy, channel_axis=-1).sigma[3] == 0
    assert not denoise(noisy, channel_axis=-1, return_std=True)[1][..., 3].any()
    for model in (
        Bilevel(tol=1),
        Bilevel(tol=1, preset=None),
        Cascade("fast", max_iter=1, random_state=0),
    ):
        model.set_params(channel_axis=-1).fit(noisy, clean).save(tmp_path / "model")
        result = load_model(tmp_path / "model").transform(noisy)
        assert (
            np.std(result - clean) < 0.8 * np.std(noisy - clean) and (result[..., 3] == 255).all()
        )


def test_a_sparse_fourth_channel_is_no_alpha(rng):
    counts = rng.poisson([30, 30, 30, 0.02], (96, 96, 4))
    assert estimate_noise(counts, channel_axis=-1).arrangement == "apart"


@pytest.mark.parametrize("kind", [NonlocalCascadeDenoiser, NonlocalDenoiser, NLMeansDenoiser])
def test_a_sigma_in_other_units_is_warned_of(kind, pair):
    with pytest.warns(DataShiftWarning, match="own units"):
        kind(sigma=20).fit_transform(pair[0] / 255)


def test_baselines_advise_nothing_that_they_lack(pair):
    with pytest.raises(ValueError, match="needs every pixel"):
        NLMeansDenoiser().fit(np.where(pair[0] > 200, np.nan, pair[0]))


def test_the_slow_mode_of_nl_means_takes_a_grey_volume(rng):
    model = NLMeansDenoiser(1, patch_size=3, patch_distance=1, fast_mode=False, spatial_ndim=3)
    assert model.fit_transform(rng.normal(100, 10, (6, 16, 16))).std() < 5


@pytest.mark.slow
@pytest.mark.parametrize("value", [255.0, np.nan])
def test_a_blank_pair_does_not_decide_a_fit(value):
    noisy, clean = make_synthetic_fingerprints(8, shape=(96, 96), random_state=0)
    model = Cascade("fast", max_iter=12, random_state=0, data_range=255, missing="keep")
    usual = model.fit(noisy[:6], clean[:6]).score(noisy[6:], clean[6:])
    blank = np.full((96, 96), value)
    model.fit([*noisy[:6], blank], [*clean[:6], blank])
    assert model.score(noisy[6:], clean[6:]) > usual - 0.2 and model.validation_score_ < 40


@pytest.mark.parametrize("order", [[0, 1, 3, 2, 4, 5], [0, 1, 3, 2, 5, 4]])
def test_wrong_pairs_do_not_inflate_the_error_map(order, rng):
    corners = (100, 200), (150, 250), (300, 250), (200, 100), (380, 280), (60, 180)
    clean = np.stack([data.camera()[y : y + 64, x : x + 64] for y, x in corners]).astype(float)
    model = Cascade("fast", max_iter=0).fit(clean + rng.normal(0, 20, clean.shape), clean[order])
    assert 0.7 < model.std_calibration_ < 1.4


def test_exact_references_of_a_texture_get_no_warning(rng):
    clean = np.stack([data.grass()[top : top + 256 : 2, :256:2] for top in (0, 256)])
    with warnings.catch_warnings(action="error"):
        Bilevel(tol=1).fit(clean + rng.normal(0, 25, clean.shape), clean)


def test_a_cascade_that_was_fitted_on_separate_channels_keeps_them_apart(pair):
    rgba = np.dstack([pair[0], pair[0].T, pair[0][::-1], np.full((160, 160), 255)])
    model = Cascade("fast", max_iter=0, channel_axis=-1, channel_mode="apart").fit(rgba)
    before = model.transform(rgba)
    model.model_params_["channel_mode"] = "auto"  # As earlier releases saved such a model.
    colours = np.dstack([pair[0], pair[0] + pair[1], pair[0] / 2, rgba[..., 3]])
    result = pickle.loads(pickle.dumps(model)).transform(colours)
    np.testing.assert_allclose(result[..., 0], before[..., 0], atol=0.05)


def test_the_gradient_of_the_balanced_error(rng):
    noisy, target, step = rng.normal(size=(3, 2, 1, 5, 6))
    pair = Observation(noisy, Apart((Whole(Gaussian(1.0)), Whole(Gaussian(30.0)))), target=target)

    def loss(result):
        return BalancedError(1.0)(lambda _: (result, lambda by: by), pair, 0)

    change = loss(noisy + 1e-4 * step).value - loss(noisy - 1e-4 * step).value
    assert np.vdot(loss(noisy).gradient(), step) == pytest.approx(change / 2e-4)
    assert loss(target + np.reshape([1, 0], (2, 1, 1, 1))).value == pytest.approx(
        loss(target + np.reshape([0, 30], (2, 1, 1, 1))).value
    )
