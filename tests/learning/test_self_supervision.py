"""Training and scoring without references."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from nlmlearn import BilevelNonlocalRegressor as Bilevel
from nlmlearn import NonlocalCascadeRegressor as Cascade
from nlmlearn import NonlocalDenoiser, denoise
from nlmlearn.datasets import add_noise, make_pairs, make_synthetic_fingerprints
from nlmlearn.learning.blind_spots import PHASES, hide, noise_reach
from nlmlearn.learning.losses import sure_objection
from nlmlearn.learning.pairs.neighbours import neighbouring_frame, neighbouring_slices
from nlmlearn.metrics import psnr

QUICK = {"preset": "fast", "random_state": 0, "crop_size": 48}


@pytest.fixture(scope="module")
def scenes():
    return ndimage.gaussian_filter(np.stack(make_pairs(size=112)[1]), (0, 1, 1))


def noise_of(kind, shape, rng):
    if kind == "skewed":
        return 25 * (np.log(rng.exponential(size=shape)) + np.euler_gamma)
    if kind == "heavy":
        return 12 * rng.standard_t(3, shape)
    widths = {"white": 0, "rows": (0, 0, 1.2), "grainy": (0, 0.8, 0.8)}[kind]
    noise = ndimage.gaussian_filter(rng.normal(size=shape), widths)
    return 20 * noise / noise.std()


def blur(image):
    return ndimage.gaussian_filter(image, (0, 0, 1, 1))


@given(
    st.tuples(st.integers(1, 4), st.integers(1, 20), st.integers(1, 20)),
    st.tuples(st.integers(0, 1), st.integers(0, 2), st.integers(0, 2)),
    st.integers(0, PHASES - 1),
)
def test_the_teacher_gains_nothing_over_itself_and_targets_lie_on_hidden_pixels(
    shape, reach, phase
):
    image = np.random.default_rng(0).normal(size=(2, *shape))
    spots = hide(image, blur, reach, phase, blur(image))
    assert spots.where.any() and not spots.gains(blur(spots.image)).any()
    np.testing.assert_array_equal(np.isnan(spots.target[0]), ~spots.where)
    if spots.where.sum() > 1:
        assert (spots.image != image)[:, spots.where].all()


@pytest.mark.parametrize("reach", [(0, 0, 0), (0, 1, 2)])
def test_no_pixel_that_is_shown_nearby_tells_of_a_hidden_one(reach, rng):
    image = rng.normal(size=(1, 1, 400, 400))
    spots = hide(image, blur, reach, 1, blur(image))
    for shift in np.ndindex(9, 9):
        shown = np.roll(spots.image, np.subtract(shift, 4), (2, 3))[0, spots.where]
        assert abs(np.corrcoef(shown, image[0, spots.where])[0, 1]) < 4.5 / np.sqrt(len(shown))


@pytest.mark.parametrize(
    ("kind", "reach"), [("white", (0, 0, 0)), ("rows", (0, 0, 4)), ("grainy", (0, 2, 2))]
)
def test_the_reach_follows_the_correlation(kind, reach, rng):
    assert noise_reach(list(noise_of(kind, (4, 300, 300), rng)[:, None, None])) == reach


@pytest.mark.parametrize(
    ("kind", "cause"), [("skewed", "skewness"), ("heavy", "kurtosis"), ("grainy", "correlation")]
)
def test_sure_objects_to_what_it_cannot_judge(kind, cause, scenes, rng):
    assert cause in sure_objection(
        list((scenes + noise_of(kind, scenes.shape, rng))[:, None, None])
    )


@pytest.mark.parametrize(
    "noise", [{"sigma": 5}, {"sigma": 50, "clip": (0, 255)}, {"sigma": 2, "gain": 2}]
)
def test_sure_takes_gaussian_and_ample_photon_noise(noise):
    noisy = add_noise(make_pairs(size=112)[1], **noise, random_state=0)
    assert sure_objection([image[None, None] for image in noisy]) is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["skewed", "heavy", "grainy", "rows"])
def test_the_score_without_references_ranks_as_the_true_one_does(kind, scenes, rng):
    noisy = (scenes + noise_of(kind, scenes.shape, rng))[:4]
    models = [
        NonlocalDenoiser(sigma=30, strength=s, data_range=255).fit(noisy) for s in (0, 0.4, 1)
    ]
    estimated, true = ([model.score(noisy, *y) for model in models] for y in ((), (scenes[:4],)))
    np.testing.assert_array_equal(np.argsort(estimated), np.argsort(true))
    np.testing.assert_allclose(estimated, true, atol=2)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["self", "sure"])
@pytest.mark.parametrize("kind", ["skewed", "grainy", "rows"])
def test_training_without_references_does_no_harm(loss, kind, scenes, rng):
    noisy = scenes + noise_of(kind, scenes.shape, rng)
    model = Cascade(loss=loss, max_iter=7, **QUICK).fit(noisy[:6])
    assert (
        model.score(noisy[6:], scenes[6:])
        > psnr(scenes[6:], denoise(noisy[6:], preset="fast")) - 0.1
    )


@pytest.mark.slow
def test_blind_spots_teach_a_cascade_what_the_images_look_like():
    noisy, clean = make_synthetic_fingerprints(10, shape=(128, 128), random_state=0)
    model = Cascade(loss="self", max_iter=100, validation_fraction=0.15, **QUICK).fit(noisy[:8])
    assert (
        model.score(noisy[8:], clean[8:]) > psnr(clean[8:], denoise(noisy[8:], preset="fast")) + 0.2
    )


def test_blind_spots_teach_the_papers_model_as_references_do():
    noisy, clean = make_pairs(sigma=25, size=96, random_state=0)
    start = {"fidelity": 30.0, "kernel_weight": 1e-5}
    supervised = Bilevel(**start).fit(noisy, clean).score(noisy, clean)
    assert Bilevel(loss="self", **start).fit(noisy).score(noisy, clean) > supervised - 0.15


@pytest.mark.slow
def test_a_run_without_references_that_does_harm_is_dropped(scenes, rng):
    noisy = scenes + noise_of("white", scenes.shape, rng)
    with pytest.warns(UserWarning, match="stays at its start"):
        model = Cascade(loss="sure", max_iter=2, learning_rate=0.5, **QUICK).fit(noisy)
    np.testing.assert_array_equal(model.transform(noisy), denoise(noisy, preset="fast"))


def test_frames_are_partners_only_if_they_show_the_same_with_other_noise(scenes, rng):
    noise = rng.normal(0, 20, (7, *scenes.shape[1:]))
    still = (scenes[0] + noise[:6])[:, None, None]
    lasting = (scenes[0] + noise[1:] + noise[:-1])[:, None, None]
    moving = (np.stack([np.roll(scenes[0], 2 * i, 0) for i in range(6)]) + noise[:6])[:, None, None]
    unrelated = (scenes[:6] + noise[:6])[:, None, None]
    found = [
        [neighbouring_frame(f, i) for i in (0, 5)] for f in (still, lasting, moving, unrelated)
    ]
    assert found == [[1, 4], [2, 3], [None, None], [None, None]]
    first, second = neighbouring_slices(lasting[:, 0, 0][None])
    assert (first[0], second[0]) == (slice(0, 4, 4), slice(2, 6, 4))
    assert neighbouring_slices(moving[:, 0, 0][None]) is None


@pytest.mark.parametrize("spatial_ndim", [2, 3])
@pytest.mark.slow
def test_frames_and_slices_teach_noise_that_blind_spots_cannot(spatial_ndim, scenes, rng):
    clean = np.repeat(scenes[:, None], 4, axis=1)
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), (0, 0, 0, 4))
    noisy = clean + 15 * noise / noise.std()
    if spatial_ndim == 2:
        noisy, clean = noisy.reshape(-1, 112, 112), clean.reshape(-1, 112, 112)
    cut, settings = len(noisy) // 2, {"spatial_ndim": spatial_ndim}
    model = Cascade(loss="self", max_iter=200, validation_fraction=0.15, **settings, **QUICK).fit(
        noisy[:cut]
    )
    untrained = denoise(noisy[cut:], preset="fast", **settings)
    assert model.score(noisy[cut:], clean[cut:]) > psnr(clean[cut:], untrained, **settings) + 0.5
