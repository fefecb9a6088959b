"""Whether denoising helps NIST's fingerprint matcher: MINDTCT and BOZORTH3, through nbis-py."""

import io
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import nbis
import numpy as np
from PIL import Image

from benchmarks import data, peers
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.peers import BM3D, SKIMAGE
from nlmlearn import BilevelNonlocalRegressor, denoise
from nlmlearn._types import Array
from nlmlearn.datasets import add_noise, load_fvc

_SIGMA, _DRAWS, _RESAMPLES, _IMPRESSIONS = 60, 2, 1000, 3
_READABLE, _DEFAULT = '`learn="all"`, three passes', "`denoise`"
_METHODS = ("clean", "noisy", SKIMAGE, BM3D, _READABLE, _DEFAULT)


@cache
def _prints() -> list[Array]:
    """Return three impressions of each of ten fingers, by finger, at their own 500 dpi."""
    return list(load_fvc(data.path("fvc2000/DB3_B")).images)


def _noisy(images: list[Array], draw: int) -> list[Array]:
    return list(add_noise(images, _SIGMA, clip=(0, 255), random_state=draw))


def _minutiae(image: Array) -> Any:
    file = io.BytesIO()
    Image.fromarray(peers.to_bytes(image)).save(file, "PNG", compress_level=0)
    settings = nbis.NbisExtractorSettings(
        min_quality=0.0, get_center=False, check_fingerprint=False, compute_nfiq2=False, ppi=None
    )
    return nbis.new_nbis_extractor(settings).extract_minutiae(file.getvalue())


@cache
def _gallery() -> list[Any]:
    return list(map(_minutiae, _prints()))


@cache
def _denoiser(method: str) -> Callable[[Array], Array]:
    """Train or tune on other fingers from another sensor."""
    clean = [image[70:230, 70:230] for image in load_fvc(data.path("fvc2000/DB1_B")).images[:5]]
    noisy = _noisy(clean, _DRAWS)
    if method == _READABLE:
        return BilevelNonlocalRegressor("all", n_passes=3).fit(noisy, clean).transform
    if method == SKIMAGE:
        return partial(
            peers.skimage_means, sigma=_SIGMA, **peers.tune(method, (noisy, clean), _SIGMA)
        )
    if method == BM3D:  # It is told the noise that the clipping leaves.
        return partial(peers.block_matching, sigma=float(np.std(np.subtract(noisy, clean))))
    return denoise if method == _DEFAULT else np.asarray


@step
def match_scores(method: str, draw: int) -> list[list[int]]:
    """Return each probe's score against each clean print."""
    probes = _prints() if method == "clean" else map(_denoiser(method), _noisy(_prints(), draw))
    return [[probe.compare(known) for known in _gallery()] for probe in map(_minutiae, probes)]


def equal_error_rate(genuine: Array, impostor: Array) -> float:
    """Return the rate at which false rejections equal false acceptances, interpolated."""
    thresholds = np.arange(max(genuine.max(), impostor.max()) + 2)
    rejected = np.searchsorted(np.sort(genuine), thresholds) / len(genuine)
    accepted = 1 - np.searchsorted(np.sort(impostor), thresholds) / len(impostor)
    return float(np.interp(0, rejected - accepted, rejected))


def _sides(scores: Array, fingers: Array) -> tuple[Array, Array]:
    """Split the (draws, probes, prints) scores of some fingers into genuine and impostor ones."""
    prints = (_IMPRESSIONS * fingers[:, None] + np.arange(_IMPRESSIONS)).ravel()
    owner, place = prints // _IMPRESSIONS, np.arange(len(prints)) // _IMPRESSIONS
    chosen = scores[:, prints][:, :, prints]
    genuine = (place[:, None] == place) & (prints[:, None] != prints)
    return chosen[:, genuine].ravel(), chosen[:, owner[:, None] != owner].ravel()


def matching() -> str:
    """Tabulate the equal error rates, with intervals from resampling the fingers."""
    count = len(_prints()) // _IMPRESSIONS
    samples = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    rows, rates = [], {}
    for method in _METHODS:
        draws = range(1 if method in ("clean", BM3D) else _DRAWS)
        scores = np.array([match_scores(method, draw) for draw in draws])
        genuine, impostor = _sides(scores, np.arange(count))
        rates[method] = np.array([equal_error_rate(*_sides(scores, some)) for some in samples])
        low, high = np.quantile(rates[method], [0.025, 0.975])
        change = ""
        if method not in ("clean", "noisy"):
            ends = np.quantile(rates[method] - rates["noisy"], [0.025, 0.975])
            change = f"{ends[0]:+.3f} to {ends[1]:+.3f}"
        rate = f"{equal_error_rate(genuine, impostor):.3f} ({low:.3f} to {high:.3f})"
        rows.append([method, len(genuine), f"{np.median(genuine):.0f}", rate, change])
    header = ["Probes", "Genuine pairs", "Their median score", "Equal error rate", "Against noisy"]
    return table(header, rows)
