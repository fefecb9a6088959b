"""The paper's model with more of it learned."""

import numpy as np
import pytest
from reference import dense_laplacian
from scipy import ndimage
from skimage import data

from nlmlearn import BilevelNonlocalRegressor as Bilevel
from nlmlearn import NonlocalDenoiser, load_model, plot
from nlmlearn.datasets import add_noise, make_pairs
from nlmlearn.metrics import psnr

pytestmark = pytest.mark.filterwarnings("ignore:The optimiser reached max_iter")


def dense_pass(noisy, last, p, first):
    """One pass on a small grey picture, straight from the formulas."""
    shape, blur = noisy.shape, np.exp(-0.5 * (np.arange(-2, 3) / p["guide_blur"]) ** 2)
    main = ndimage.correlate(last, np.outer(blur, blur) / blur.sum() ** 2)
    last, guides = main if first else last, np.stack([main, p["noisy_guide"] * noisy])
    plain = dense_laplacian(guides, p["kernel_weight"], 1, 2)
    places = np.indices(shape).reshape(2, -1).T
    offsets = places[None] - places[:, None]
    octaves = np.log2(np.maximum(np.hypot(*offsets.T), 1))
    factor, scale = (np.exp(np.interp(octaves, [0, 1], np.log(row))) for row in p["offset_weights"])
    weights = factor * (np.diag(np.diag(plain)) - plain) ** scale
    degree = weights.sum(axis=1) + 0.01
    weights /= np.outer(degree, degree) ** p["edge_power"]
    taps, smoothed = np.exp(-0.5 * (np.arange(-2, 3) / p["edge_blur"]) ** 2), np.zeros_like(weights)
    for offset in np.ndindex(5, 5):
        rows, columns = np.nonzero((offsets == np.subtract(offset, 2)).all(axis=2))
        plane = np.zeros(noisy.size)
        plane[rows] = weights[rows, columns]
        plane = ndimage.correlate(
            plane.reshape(shape), np.outer(taps, taps) / taps.sum() ** 2, mode="constant"
        )
        smoothed[rows, columns] = plane.ravel()[rows]
    fidelity, given = (
        p["fidelity"] * degree ** p["degree_power"],
        last + p["noisy_data"] * (noisy - last),
    )
    matrix = np.diag(fidelity + smoothed.sum(axis=1)) - smoothed
    solution = np.linalg.solve(matrix, fidelity * given.ravel()).reshape(shape)
    return given + p["step"] * (solution - given) + p["noisy_result"] * (noisy - last)


def test_two_passes_against_brute_force(pair):
    noisy = pair[0][60:71, 60:73].astype(float)
    first = {
        "fidelity": 1.2,
        "kernel_weight": 4e-4,
        "offset_weights": [[1, 2], [1, 1.5]],
        "degree_power": 0.2,
        "edge_power": 0.3,
        "edge_blur": 0.8,
        "guide_blur": 0.6,
        "noisy_guide": 0.1,
        "noisy_data": 1.2,
        "noisy_result": -0.1,
        "step": 1.7,
    }
    second = first | {"kernel_weight": 1e-3, "noisy_data": 0.4, "edge_blur": 1.4, "step": 0.9}
    windows = {"patch_radius": 1, "search_radius": 2}
    model = NonlocalDenoiser(
        n_passes=2, later_passes=[second | windows], solver_tol=1e-11, **first, **windows
    )
    expected = dense_pass(noisy, dense_pass(noisy, noisy, first, True), second, False)
    assert np.abs(expected - noisy).mean() > 5
    np.testing.assert_allclose(model.fit_transform(noisy), expected, atol=1e-6)


def test_learning_more_does_better_on_other_pictures():
    noisy, clean = make_pairs(size=80, random_state=0)
    models = Bilevel(), Bilevel("all", max_iter=8), Bilevel("all", n_passes=2, max_iter=8)
    models = [model.set_params(preset=None) for model in models]
    plain, one, two = (m.fit(noisy[:5], clean[:5]).score(noisy[5:], clean[5:]) for m in models)
    assert plain + 0.8 < one < two
    assert len(plot.learned(models[2]).axes) >= 8


def colour_pair():
    clean = data.astronaut()[60:108, 180:228].astype(float)
    return add_noise(clean, 20, random_state=0), clean


@pytest.mark.parametrize(
    "options",
    [
        {"learn": ("fidelity", "kernel_weight")},
        {"learn": ("fidelity_map", "patch_weights"), "map_grid": 3},
        {
            "learn": ("offset_weights", "degree_power", "step"),
            "kernel": "combined",
            "boundary": "zero",
        },
        {"n_passes": 2, "loss": "ssim"},
        {"loss": "sure"},
        {"optimizer": "l-bfgs-b", "kernel": "yaroslavsky"},
        {"batch_size": 2},
        {"noise_model": "poisson-gaussian", "channel_axis": 0},
        {"channel_axis": 0},
        {"channel_axis": -1, "n_passes": 2},
        {"spatial_ndim": 3, "search_radius": 1, "n_passes": 2},
        {"bayer": True},
    ],
    ids=str,
)
def test_learned_params_and_files_reproduce_any_model(options, pairs, tmp_path):
    noisy, clean = colour_pair() if options.get("channel_axis") == -1 else (p[:3] for p in pairs)
    model = Bilevel(**{"learn": "all", "max_iter": 3, "random_state": 0} | options).fit(
        noisy, clean
    )
    assert model.history_[-1]["loss"] < model.start_["loss"] or "batch_size" in options
    result = model.transform(noisy)
    assert np.mean((result - clean) ** 2) < 0.6 * np.mean((noisy - clean) ** 2)
    np.testing.assert_allclose(
        NonlocalDenoiser(**model.learned_params_).fit_transform(noisy), result, atol=2e-3
    )
    model.save(tmp_path / "a.npz")
    np.testing.assert_array_equal(load_model(tmp_path / "a.npz").transform(noisy), result)


def test_warm_start_continues_every_pass(pairs):
    model = Bilevel("all", n_passes=2, max_iter=2, warm_start=True).fit(*pairs)
    reached = model.history_[-1]["loss"]
    assert model.fit(*pairs).start_["loss"] == pytest.approx(reached, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_passes": 3, "later_passes": [{}]}, "n_passes is 3"),
        ({"n_passes": 2, "later_passes": [{"colour": 1}]}, "no parameter 'colour'"),
        ({"n_passes": 2, "later_passes": [{"step": -1}]}, "step must be"),
        ({"offset_weights": [1, 2]}, "two rows"),
    ],
)
def test_bad_passes(options, message, pairs):
    with pytest.raises(ValueError, match=message):
        NonlocalDenoiser(**options).fit(*pairs)


@pytest.mark.parametrize(
    "options", [{"fidelity": 0.1, "kernel_weight": 3}, {"n_passes": 3}], ids=str
)
def test_tiles_and_chunks_hold_however_far_smoothing_carries(options):
    dask = pytest.importorskip("dask.array")
    (noisy,), (clean,) = np.divide(make_pairs(["camera"], size=330, random_state=0), 255)
    model = NonlocalDenoiser(preset=None, **options).fit(noisy)
    whole, chunked = model.transform(noisy), model.transform(dask.from_array(noisy, 110)).compute()
    for result in chunked, model.set_params(max_memory="18MB").transform(noisy):
        assert 0 < abs(psnr(clean, result) - psnr(clean, whole)) < 0.01


def test_an_overlap_that_does_not_fit_is_said():
    (noisy,), _ = make_pairs(["camera"], size=300, random_state=0)
    with pytest.warns(UserWarning, match="overlap by only.*Raise max_memory"):
        NonlocalDenoiser(0.003, 1e-4, max_memory="12MB").fit_transform(noisy)
