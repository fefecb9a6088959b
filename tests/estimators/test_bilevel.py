"""Learning the parameters of the paper's own equation."""

from functools import partial

import numpy as np
import pytest
from scipy import optimize
from scipy.sparse.linalg import spsolve
from sklearn.exceptions import ConvergenceWarning

from nlmlearn import BilevelNonlocalRegressor, DataShiftWarning, NonlocalDenoiser
from nlmlearn.datasets import add_noise, make_pairs
from nlmlearn.metrics import psnr, ssim
from nlmlearn.optimize import Stop

Bilevel = partial(BilevelNonlocalRegressor, preset=None)


def error(model, noisy, clean):
    return np.mean((model.transform(noisy) - clean) ** 2)


@pytest.mark.parametrize("optimizer", ["trust-region", "l-bfgs-b"])
def test_finds_the_minimum_that_a_derivative_free_search_finds(pairs, optimizer):
    noisy, clean = pairs
    search = optimize.minimize(
        lambda x: error(NonlocalDenoiser(*np.exp(x), sigma=20).fit(noisy), noisy, clean),
        np.log([1, 1e-4]),
        method="Nelder-Mead",
        options={"xatol": 0.02, "fatol": 0.01},
    )
    model = Bilevel(optimizer=optimizer).fit(noisy, clean)
    assert error(model, noisy, clean) == pytest.approx(search.fun, rel=2e-3)
    assert model.stop_reason_ == Stop.CONVERGED
    assert model.optimality_residual_ <= model.tol
    assert len(model.history_) == model.n_iter_ <= 15
    assert {"loss", "validation_score", "gradient_norm", "time"} <= model.history_[0].keys()


@pytest.mark.parametrize("weight", [1e-9, 0.01, 10.0])
@pytest.mark.parametrize("optimizer", ["trust-region", "l-bfgs-b"])
def test_does_not_strand_on_flat_regions(pairs, weight, optimizer):
    best = Bilevel().fit(*pairs).score(*pairs)
    model = Bilevel(kernel_weight=weight, optimizer=optimizer).fit(*pairs)
    assert model.score(*pairs) == pytest.approx(best, abs=0.05)


@pytest.mark.parametrize("weight", [1e-7, 1.0])
@pytest.mark.parametrize(
    "options",
    [{"learn": "kernel_weight", "fidelity": 1e-3}, {"fidelity_bounds": (0, 1e-3)}],
    ids=["fixed", "bounded"],
)
def test_does_not_strand_when_fidelity_is_held_low(pairs, weight, options):
    noisy, clean = pairs
    scan = [NonlocalDenoiser(1e-3, w, sigma=20).fit(noisy) for w in np.geomspace(1e-4, 1e-2, 15)]
    model = Bilevel(kernel_weight=weight, **options).fit(noisy, clean)
    assert error(model, noisy, clean) <= 1.02 * min(error(m, noisy, clean) for m in scan)


def test_only_what_is_named_is_learned(pairs):
    model = Bilevel("fidelity", fidelity=30.0, kernel_weight=1e-4).fit(*pairs)
    assert model.kernel_weight_ == 1e-4 and model.fidelity_ < 10
    model = Bilevel("kernel_weight", fidelity=0.5, kernel_weight=1e-5).fit(*pairs)
    assert model.fidelity_ == 0.5 and model.kernel_weight_ > 1e-4
    assert Bilevel("fidelity", fidelity_bounds=(40, 50)).fit(*pairs).fidelity_ == pytest.approx(40)


@pytest.mark.parametrize(
    ("learn", "options"),
    [
        (("fidelity", "kernel_weight"), {"boundary": "zero", "threshold": 1e-3}),
        (("fidelity", "kernel_weight"), {"kernel": "combined"}),
        (("fidelity", "kernel_weight"), {"kernel": "yaroslavsky"}),
        (("fidelity", "patch_weights"), {}),
        (("fidelity_map", "fidelity", "kernel_weight", "patch_weights"), {}),
    ],
)
def test_the_plain_denoiser_reproduces_a_fitted_model(pairs, learn, options):
    model = Bilevel(learn, map_grid=3, tol=0.01, **options).fit(*pairs)
    plain = NonlocalDenoiser(model.fidelity_, model.kernel_weight_, **options)
    np.testing.assert_array_equal(plain.fit_transform(pairs[0]), model.transform(pairs[0]))
    assert model.history_[-1]["loss"] < model.start_["loss"]


def test_patch_weights_and_the_combined_kernel(pairs):
    plain = Bilevel(patch_radius=2).fit(*pairs)
    combined = Bilevel(patch_radius=2, kernel="combined").fit(*pairs)
    free = Bilevel(("fidelity", "patch_weights"), patch_radius=2, tol=0.01).fit(*pairs)
    assert error(free, *pairs) < 0.97 * error(plain, *pairs)
    # The centre pixel's own noise would pull the result toward the input, so its weight falls.
    assert combined.kernel_weight_[0] < combined.kernel_weight_[1] / 5
    assert error(combined, *pairs) == pytest.approx(error(plain, *pairs), rel=0.01)
    assert free.kernel_weight_[1:4, 1:4].mean() > 1.3 * free.kernel_weight_.mean()
    with pytest.raises(ValueError, match="needs kernel='nlm'"):
        Bilevel("patch_weights", kernel="yaroslavsky").fit(*pairs)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_map_memorises_one_pair_and_a_penalty_smooths_it(pairs):
    noisy, clean = pairs[0][0], pairs[1][0]
    fresh = add_noise(clean, 20, random_state=5)
    scalar, mapped = (
        Bilevel(learn, max_iter=40).fit(noisy, clean) for learn in ("fidelity", "fidelity_map")
    )
    assert mapped.score(noisy, clean) > scalar.score(noisy, clean) + 1
    assert mapped.score(fresh, clean) < scalar.score(fresh, clean)
    smooth = Bilevel("fidelity_map", max_iter=40, map_penalty=1.0).fit(noisy, clean)
    assert np.diff(smooth.fidelity_).std() < np.diff(mapped.fidelity_).std() / 3
    with pytest.raises(ValueError, match=r"shape \(48, 40\).*fidelity map.*\(48, 48\)"):
        mapped.transform(noisy[:, :40])
    with pytest.raises(ValueError, match="Image 1"):
        Bilevel("fidelity_map").fit([noisy, noisy[:40]], [clean, clean[:40]])


def test_a_map_learns_a_fixed_noise_pattern(pairs):
    clean = pairs[1]
    noisy = add_noise(clean, np.linspace(2, 35, 48), random_state=0)
    scalar = Bilevel("fidelity").fit(noisy[:6], clean[:6])
    mapped = Bilevel("fidelity_map", map_grid=4, tol=0.01).fit(noisy[:6], clean[:6])
    assert mapped.score(noisy[6:], clean[6:]) > scalar.score(noisy[6:], clean[6:]) + 0.3
    assert mapped.fidelity_[:, :10].mean() > 5 * mapped.fidelity_[:, -10:].mean()


def test_each_loss_wins_on_its_own_measure(pairs):
    noisy, clean = pairs
    plain, structural = (Bilevel(loss=loss).fit(*pairs) for loss in ("mse", "ssim"))
    by_mse, by_ssim = plain.transform(noisy), structural.transform(noisy)
    assert ssim(clean, by_ssim) > ssim(clean, by_mse)
    assert np.mean((by_mse - clean) ** 2) < np.mean((by_ssim - clean) ** 2)
    own = Bilevel(loss=lambda u, y: (np.sum((u - y) ** 2), 2 * (u - y))).fit(*pairs)
    assert own.fidelity_ == pytest.approx(plain.fidelity_, rel=plain.tol)
    np.testing.assert_allclose(own.transform(noisy), by_mse, atol=0.01)
    with pytest.raises(ValueError, match=r"\(value, gradient\)"):
        Bilevel(loss=lambda u, y: 1.0).fit(*pairs)


def test_learning_without_clean_images_matches_supervised():
    noisy, clean = make_pairs(sigma=25, size=96, random_state=0)
    start = {"fidelity": 30.0, "kernel_weight": 1e-5}
    supervised = Bilevel(**start).fit(noisy, clean).score(noisy, clean)
    sure = Bilevel(loss="sure", **start).fit(noisy)
    shots = Bilevel(**start).fit(noisy, add_noise(clean, 25, random_state=1))
    assert min(sure.score(noisy, clean), shots.score(noisy, clean)) > supervised - 0.15
    assert shots.sigma_ == pytest.approx(25, rel=0.03)
    assert sure.score(noisy) == pytest.approx(sure.score(noisy, clean), abs=1.5)


@pytest.mark.slow
def test_mixed_sizes_and_batches(pairs):
    noisy, clean = ([image[: 30 + 2 * i, i:] for i, image in enumerate(part)] for part in pairs)
    start = {"fidelity": 30.0, "random_state": 0}
    full = Bilevel(**start).fit(noisy, clean)
    first, second = (Bilevel(batch_size=3, **start).fit(noisy, clean) for _ in range(2))
    assert first.score(noisy, clean) == pytest.approx(full.score(noisy, clean), abs=0.15)
    assert first.fidelity_ == second.fidelity_


def test_early_stopping_restores_the_best_parameters(pairs):
    noisy, clean = pairs
    model = Bilevel("fidelity_map", fidelity=20.0, n_iter_no_change=3)
    model.fit(noisy[:1], clean[:1], noisy[1:], clean[1:])
    scores = [row["validation_score"] for row in model.history_]
    assert np.argmax(scores) == len(scores) - 4 and "stopped improving" in model.stop_reason_
    assert model.score(noisy[1:], clean[1:]) == pytest.approx(max(scores), abs=1e-3)
    split = Bilevel(validation_fraction=0.25, random_state=0).fit(*pairs)
    assert split.validation_score_ >= split.start_["validation_score"] > 20


def test_sample_weights(pairs):
    noisy, clean = pairs
    weighted = Bilevel(sigma=20).fit(noisy[:3], clean[:3], sample_weight=[2, 0, 1])
    repeated = Bilevel(sigma=20).fit(noisy[[0, 0, 2]], clean[[0, 0, 2]])
    assert weighted.fidelity_ == pytest.approx(repeated.fidelity_, rel=1e-3)
    score = weighted.score(noisy[:2], clean[:2], sample_weight=[0, 3])
    assert score == pytest.approx(psnr(clean[1], weighted.transform(noisy[1])))


def test_warm_start_and_max_iter(pairs):
    model = Bilevel(fidelity=300.0, max_iter=1, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        reached = model.fit(*pairs).history_[-1]["loss"]
    model.set_params(max_iter=50).fit(*pairs)
    assert model.start_["loss"] == pytest.approx(reached, rel=1e-4)


def test_a_clean_guide_helps(pairs):
    noisy, clean = pairs
    guided = Bilevel().fit(noisy, clean, guide=clean).transform(noisy, guide=clean)
    assert psnr(clean, guided) > Bilevel().fit(*pairs).score(*pairs) + 1


def test_silent_unless_verbose(pairs, capsys):
    Bilevel().fit(*pairs)
    assert capsys.readouterr() == ("", "")
    Bilevel(verbose=1).fit(*pairs)
    log = capsys.readouterr().err
    assert log.startswith("fit: step 1, loss=") and "\r" not in log


def test_a_terminal_gets_a_progress_bar(pairs, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    Bilevel(verbose=1).fit(*pairs)
    shown = capsys.readouterr().err
    assert "%|" in shown and "loss=" in shown and "fit: step" not in shown


def test_only_automatic_radii_are_widened(pairs):
    quick = {"learn": "all", "max_iter": 0}
    models = (
        Bilevel(**quick),
        Bilevel(patch_radius=1, search_radius=3, **quick),
        Bilevel(max_iter=0),
    )
    radii = [(m.fit(*pairs).patch_radius_, m.search_radius_) for m in models]
    assert radii == [(2, 5), (1, 3), (1, 3)]


def test_images_of_several_depths_are_warned_of(pairs):
    scales = np.reshape([1] * 7 + [16], (8, 1, 1))
    with pytest.warns(DataShiftWarning, match="in image 7.*one bit depth"):
        Bilevel(max_iter=0).fit(pairs[0] * scales, pairs[1] * scales)


@pytest.mark.parametrize("settings", [{}, {"strength": 2.0}, {"boundary": "zero"}])
def test_the_operator_is_what_transform_solves_around_flat_and_hot_pixels(settings, pair):
    image = pair[0][:40, :40].astype(float)
    image[10:20, 10:20], image[30, 30] = 128, 5000
    model = NonlocalDenoiser(2.0, 1e-4, solver_tol=1e-10, **settings).fit(image)
    solved = spsolve(model.operator(image, sparse=True).tocsc(), 2.0 * image.ravel())
    np.testing.assert_allclose(solved.reshape(image.shape), model.transform(image), atol=1e-6)
