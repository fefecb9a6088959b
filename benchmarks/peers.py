"""The other denoisers, and the settings at which each does best."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import bm3d
import cv2
import numpy as np
from skimage.restoration import denoise_nl_means

from benchmarks import data
from benchmarks.checkpoint import step
from nlmlearn._types import Array
from nlmlearn.metrics import psnr

BM3D, SKIMAGE, OPENCV = "bm3d", "scikit-image NL-means", "OpenCV NL-means"


def block_matching(image: Array, sigma: float, strength: float = 1.0) -> Array:
    """Run BM3D, in its colour mode for RGB."""
    run = bm3d.bm3d_rgb if image.ndim == 3 else bm3d.bm3d
    return np.asarray(255 * run(image / 255, strength * sigma / 255))


def skimage_means(
    image: Array, sigma: float, strength: float = 0.6, patch: int = 3, search: int = 10
) -> Array:
    """Run scikit-image's fast NL-means, with the given radii."""
    result = denoise_nl_means(image, 2 * patch + 1, search, h=strength * sigma, sigma=sigma)
    return np.asarray(result)


def to_bytes(image: Array) -> Array:
    """Round and clip to the 8 bits that OpenCV's NL-means needs."""
    return image if image.dtype == np.uint8 else np.rint(image).clip(0, 255).astype(np.uint8)


def opencv_means(image: Array, sigma: float, strength: float = 1.0) -> Array:
    """Run OpenCV's NL-means with its default windows, 7 and 21."""
    return np.asarray(cv2.fastNlMeansDenoising(to_bytes(image), None, strength * sigma, 7, 21))


def with_one_opencv_thread(job: Callable[[], object]) -> None:
    """Run a job while OpenCV is limited to one thread."""
    threads = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        job()
    finally:
        cv2.setNumThreads(threads)


PEERS: dict[str, Callable[..., Array]] = {
    BM3D: block_matching,
    SKIMAGE: skimage_means,
    OPENCV: opencv_means,
}
_GRIDS: dict[str, dict[str, Sequence[float]]] = {
    BM3D: {"strength": (0.9, 1.0, 1.1)},
    SKIMAGE: {"strength": (0.4, 0.5, 0.6, 0.8), "patch": (2, 3), "search": (5, 10)},
    OPENCV: {"strength": (0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2)},
}


def score(name: str, pairs: data.Pairs, sigma: float, settings: Mapping[str, Any]) -> float:
    """Return a peer's mean PSNR."""
    results = [PEERS[name](image, sigma, **settings) for image in pairs[0]]
    return psnr(
        pairs[1], results, data_range=255, channel_axis=-1 if results[0].ndim == 3 else None
    )


def combinations(grid: Mapping[str, Sequence[Any]]) -> Iterable[dict[str, Any]]:
    """List a grid's settings."""
    return (dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values()))


def climb(score_at: Callable[[int], float]) -> int:
    """Step from 0 in either direction while the score rises; return the best step."""
    rung = 0
    for change in -1, 1:
        while score_at(rung + change) > score_at(rung):
            rung += change
    return rung


def tune(name: str, pairs: data.Pairs, sigma: float) -> dict[str, Any]:
    """Return the settings with the best PSNR on some pairs."""
    return max(combinations(_GRIDS[name]), key=lambda settings: score(name, pairs, sigma, settings))


@step
def tuned(name: str, sigma: float) -> dict[str, Any]:
    """Return a peer's best settings for grey photographs."""
    return tune(name, data.tuning_set(sigma), sigma)
