"""The paper's model with other data terms and a blur, beside peers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.restoration import wiener

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.targets import at_least
from nlmlearn import BilevelNonlocalRegressor, NonlocalDenoiser, denoise
from nlmlearn._types import Array
from nlmlearn.metrics import psnr

_PSF = ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.2, mode="constant")
_MARGIN = 16  # Pixels that are left out of the scores of deblurring.

#: Turns a clean image into what is observed.
Degradation = Callable[[Array, np.random.Generator], Array]


def _sets(degrade: Degradation, scale: float = 1) -> tuple[data.Pairs, data.Pairs]:
    """Return the pairs of ten Berkeley crops for training, and those of Set12."""
    rng = np.random.default_rng(0)
    train, test = (
        [scale * image for image in images]
        for images in (data.images("train400")[::40], data.images("set12"))
    )
    return ([degrade(a, rng) for a in train], train), ([degrade(a, rng) for a in test], test)


def _ours(train: data.Pairs, test: data.Pairs, **options: Any) -> list[list[Array]]:
    """Return the results with no settings, with λ and w learned, and with everything learned."""
    automatic = [NonlocalDenoiser(**options).fit_transform(image) for image in test[0]]
    models = (BilevelNonlocalRegressor(**options), BilevelNonlocalRegressor("all", **options))
    return [automatic, *(model.fit(*train).transform(test[0]) for model in models)]


@step
def deblurring_scores() -> list[float]:
    """Score the Wiener filter at its best balance on Set12 itself, and ``forward``."""
    train, test = _sets(lambda image, rng: rng.normal(ndimage.convolve(image, _PSF), 5))

    def score(results: list[Array]) -> float:
        inner = (
            [a[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] for a in some] for some in (test[1], results)
        )
        return psnr(*inner, data_range=255)

    def filtered(image: Array, balance: float) -> Array:
        result = wiener(np.pad(image, _MARGIN, "symmetric"), _PSF, balance, clip=False)
        return np.asarray(result[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN])

    best = max(score([filtered(a, b) for a in test[0]]) for b in np.geomspace(3e-3, 0.1, 12))
    return [best, *map(score, _ours(train, test, forward=_PSF))]


def _with_impulses(image: Array, rng: np.random.Generator) -> Array:
    hit = rng.random(image.shape) < 0.1
    return np.where(hit, rng.uniform(0, 255, image.shape), rng.normal(image, 10))


@step
def impulse_scores() -> list[float]:
    """Score the best median filter, of squares and discs up to 7 pixels wide, and ``"huber"``."""
    train, test = _sets(_with_impulses)
    score = partial(psnr, test[1], data_range=255)
    distances = np.hypot(*np.indices((7, 7)) - 3)
    footprints = (distances <= radius for radius in (1, 1.5, 2, 2.3, 2.9, 3))
    best = max(score([ndimage.median_filter(a, footprint=f) for a in test[0]]) for f in footprints)
    return [best, *map(score, _ours(train, test, data_term="huber"))]


@step
def photon_scores(peak: float) -> list[list[float]]:
    """Score ``"poisson"``, the Anscombe route, and ``denoise``."""
    train, test = _sets(lambda image, rng: rng.poisson(image).astype(np.float32), peak / 255)
    routes = {"data_term": "poisson"}, {"noise_model": "poisson-gaussian"}
    results = [*(_ours(train, test, **route) for route in routes), [denoise(test[0])]]
    return [[psnr(test[1], some, data_range=peak) for some in route] for route in results]


def inverse_problems() -> str:
    """Tabulate ``forward`` and the data terms.

    The regressor is trained on ten Berkeley crops. Deblurring is scored without a border of 16
    pixels. The Wiener filter gets the mirrored image; its balance and the median's footprint are
    tuned on Set12 itself. An impulse has a random value from 0 to 255. For photon noise, 255
    corresponds to the peak count.
    """
    blur, impulses = deblurring_scores(), impulse_scores()
    at_least("lead over the Wiener filter", blur[2] - blur[0], 0.7)
    at_least("lead over the best median", impulses[2] - impulses[0], 0)
    rows = [
        ["Blur of 1.2, σ = 5", "`forward=psf`", *blur[1:], f"{blur[0]:.2f}, Wiener filter"],
        [
            "10% impulses, σ = 10",
            '`data_term="huber"`',
            *impulses[1:],
            f"{impulses[0]:.2f}, median",
        ],
    ]
    for peak in 5, 30:
        poisson, anscombe, (cascade,) = photon_scores(peak)
        name, beside = f"Photons, peak {peak}", f"{cascade:.2f}, `denoise`"
        rows.append([name, '`data_term="poisson"`', *poisson, beside])
        rows.append(["", '`noise_model="poisson-gaussian"`', *anscombe, ""])
    header = [
        "Set12, dB",
        "Argument",
        "No training",
        "λ and w learned",
        '`learn="all"`',
        "Baseline",
    ]
    return table(header, rows)
