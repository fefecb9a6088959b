"""The paper's two classes with no arguments: on real noise, Set12 and prints, and their speed."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from skimage.restoration import denoise_nl_means

from benchmarks import data, defaults, peers
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.speed import opencv_job
from benchmarks.targets import at_least, at_most
from benchmarks.timing import medians
from nlmlearn import BilevelNonlocalRegressor, NonlocalDenoiser, estimate_noise
from nlmlearn._types import Array
from nlmlearn.metrics import psnr

_SIGMAS = (15, 25, 50)


def _nl_means(image: Array, **axes: Any) -> Array:
    found: Any = estimate_noise(image, **axes)
    sigma = float(np.mean(found.sigma))
    return np.asarray(denoise_nl_means(image, 5, 6, 0.6 * sigma, sigma=sigma, **axes))


def _ours(image: Array, **options: Any) -> Array:
    return np.asarray(NonlocalDenoiser(**options).fit_transform(image))


_METHODS: dict[str, Callable[..., Array]] = {
    "NL-means": _nl_means,
    "`preset=None`": partial(_ours, preset=None),
    "`NonlocalDenoiser()`": _ours,
}


@step
def real_score(method: str, folder: str) -> float:
    """Return a method's mean PSNR on a real set."""
    scores = []
    for noisy, clean in zip(*data.real_pairs(folder, "*"), strict=True):
        axes: dict[str, Any] = {"channel_axis": -1 if noisy.ndim == 3 else None}
        result = _METHODS[method](noisy, **axes)
        scores.append(psnr(clean, result, data_range=data.peak(folder, clean), **axes))
    return float(np.mean(scores))


def real_noise() -> str:
    """Tabulate the eight real sets."""
    folders = [folder for folder in defaults.TARGETS if folder != "kodak24"]
    rows = {name: [real_score(name, folder) for folder in folders] for name in _METHODS}
    rows["`denoise`"] = [float(np.mean(defaults.real_scores("`balanced`", f))) for f in folders]
    theirs, _, ours, network = np.array(list(rows.values()))
    at_most("NonlocalDenoiser behind denoise", float(np.mean(network - ours)), 1.1)
    at_least("NonlocalDenoiser's least lead over NL-means", float(np.min(ours - theirs)), 0)
    lines = ([name, *scores, float(np.mean(scores))] for name, scores in rows.items())
    return table(["dB", *folders, "Mean"], lines)


@cache
def _fitted(sigma: float) -> BilevelNonlocalRegressor:
    return BilevelNonlocalRegressor().fit(*data.tuning_set(sigma))


@step
def white_scores(sigma: float) -> list[float]:
    """Score tuned NL-means, one to three passes, and the regressor fitted here and at σ = 25."""
    noisy, clean = pairs = data.noisy_set("set12", sigma)
    theirs = peers.score(peers.SKIMAGE, pairs, sigma, peers.tuned(peers.SKIMAGE, sigma))
    ours = (psnr(clean, [_ours(a, n_passes=n) for a in noisy], data_range=255) for n in (1, 2, 3))
    return [theirs, *ours, _fitted(sigma).score(*pairs), _fitted(25).score(*pairs)]


def white_noise() -> str:
    """Tabulate Set12.

    NL-means is told σ, and is tuned for each on five Berkeley crops. The regressor is fitted on the
    same crops.
    """
    for sigma in _SIGMAS:
        theirs, one, _, _, here, elsewhere = white_scores(sigma)
        at_least(f"lead of both classes over NL-means at σ = {sigma}", min(one, here) - theirs, 0.7)
        at_most(f"cost at σ = {sigma} of a fit at 25", here - elsewhere, 0.2)
    at_least("three passes at σ = 25", white_scores(25)[3], 29.85)
    passes = "`NonlocalDenoiser()`", "`n_passes=2`", "`n_passes=3`"
    header = ["σ", "NL-means, dB", *passes, "Regressor", "Regressor fitted at σ = 25"]
    return table(header, ([sigma, *white_scores(sigma)] for sigma in _SIGMAS))


@step
def print_fits() -> list[list[float]]:
    """Return the PSNR on other prints, and the seconds of ``fit``, for three regressors."""
    train, test = data.prints(3), data.prints(1)
    choices: list[dict[str, Any]] = [{"preset": None}, {}, {"learn": "all"}]
    models = [BilevelNonlocalRegressor(n_threads=2, **choice) for choice in choices]
    times = medians({str(model): partial(model.fit, *train) for model in models}, 3)
    return [[model.score(*test), times[str(model)]] for model in models]


@step
def picture_seconds() -> list[float]:
    """Time ``fit_transform`` and OpenCV on one picture."""
    image = data.timing_pair()[0]
    jobs: dict[str, Any] = {"ours": partial(_ours, image, n_threads=2), "OpenCV": opencv_job(image)}
    return list(medians(jobs, 21).values())


def prints_and_speed() -> str:
    """Tabulate the regressor on the prints, and give the speed.

    Ten prints train and ten others test. Times are on two threads.
    """
    (plain, usual, everything), (ours, theirs) = print_fits(), picture_seconds()
    at_least("the regressor on prints", usual[0], 23.7)
    at_least('learn="all" on prints', everything[0], 24.0)
    at_most("the time of fit beside the paper's equation", usual[1] / plain[1], 5)
    at_least("NonlocalDenoiser beside OpenCV", theirs / ours, 1)
    names = "`preset=None`", "No arguments", '`learn="all"`'
    rows = ([name, *row] for name, row in zip(names, print_fits(), strict=True))
    return (
        f"{table(['The regressor on prints', 'dB', 'Seconds of `fit`'], rows)}\n\n"
        f"At 512 × 512, `NonlocalDenoiser().fit_transform` takes {1e3 * ours:.0f} ms, and OpenCV's "
        f"NL-means {1e3 * theirs:.0f} ms."
    )
