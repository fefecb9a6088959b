"""Memory, huge and tiny images, and the first call. Each is measured in a process of its own."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from unittest import mock

import cv2
import numpy as np

from benchmarks import data, peers
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.targets import at_least, at_most
from benchmarks.timing import in_new_process, medians, peak_megabytes, timed
from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeRegressor, NonlocalDenoiser, denoise
from nlmlearn._types import Array
from nlmlearn.datasets import add_noise

_METHODS = ("paper model", "balanced")
_PHOTOGRAPH = "a camera's picture, no settings"


def _denoised(method: str, images: Array, threads: int = 2) -> Array:
    if method != "paper model":
        return np.asarray(denoise(images, 25, preset=method, n_threads=threads))
    model = NonlocalDenoiser(
        preset=None, patch_radius=3, search_radius=10, sigma=25, n_threads=threads
    )
    return np.asarray(model.fit_transform(images))


def _large(method: str, side: int) -> tuple[float, float, float]:
    small = data.timing_pair()[0]
    _denoised(method, small)
    image = np.pad(small, (0, side - len(small)), mode="wrap")
    seconds, result = timed(partial(_denoised, method, image))
    return seconds, peak_megabytes(), (image.nbytes + result.nbytes) / 1e6


@step
def large_image(method: str, side: int) -> tuple[float, float, float]:
    """Return the seconds, the peak memory, and the size of input and output."""
    return in_new_process(_large, method, side)


def large() -> str:
    """Tabulate time per pixel and memory from 4 to 100 megapixels."""
    rows = []
    for method in _METHODS:
        runs = [(side**2, *large_image(method, side)) for side in (2000, 6325, 10000)]
        times = [seconds / pixels * 1e6 for pixels, seconds, _, _ in runs]
        beyond = max(peak - own for *_, peak, own in runs)
        at_most(f"{method}: time per pixel at 100 MP beside 4 MP", times[-1] / times[0], 1.2)
        at_most(f"{method}: MB beyond the images", beyond, 1000)
        rows.append([method, *times, f"{beyond:.0f} MB"])
    peak = large_image("paper model", 512)[1]
    at_most("MB for the paper model at 512 × 512", peak, 500)
    header = ["Seconds per megapixel", "4 MP", "40 MP", "100 MP", "Peak beyond the images"]
    note = f"At 512 × 512 the paper model's whole process peaks at {peak:.0f} MB."
    return f"{table(header, rows)}\n\n{note}"


def _training(method: str, count: int) -> float:
    clean = data.images("train400")
    noisy = add_noise(clean, 25, random_state=0)  # All 400 are in memory, however many train.
    if method == "bilevel":
        BilevelNonlocalRegressor(preset=None).fit(noisy[:count], clean[:count])
    else:
        NonlocalCascadeRegressor(max_iter=30).fit(noisy[:count], clean[:count])
    return peak_megabytes()


@step
def training_peak(method: str, count: int) -> float:
    """Return the peak memory of training on ``count`` images."""
    return in_new_process(_training, method, count)


def training() -> str:
    """Tabulate the memory of training on few and on many images."""
    rows = [[m, *(f"{training_peak(m, n):.0f}" for n in (40, 400))] for m in ("bilevel", "cascade")]
    return table(["Peak MB of the process", "40 images", "400 images"], rows)


@step
def tiny_images() -> dict[str, float]:
    """Return the seconds for 10,000 images of 28 × 28, and for one of 512 × 512."""
    crops = np.stack(data.images("train400"))[:, :140, :140].reshape(400, 5, 28, 5, 28)
    stack = add_noise(crops.swapaxes(2, 3).reshape(-1, 28, 28), 25, random_state=0)
    large, as_bytes = data.timing_pair()[0], peers.to_bytes(stack)
    runs: dict[str, Callable[[Array], object]] = {
        "paper's equation": NonlocalDenoiser(preset=None, sigma=25, n_threads=2)
        .fit(large)
        .transform,
        "fast": partial(denoise, sigma=25, preset="fast", n_threads=2),
    }
    jobs: dict[str, Callable[[], object]] = {n: partial(run, stack) for n, run in runs.items()}
    jobs["OpenCV"] = lambda: [cv2.fastNlMeansDenoising(a, None, 25, 3, 7) for a in as_bytes]
    return medians(jobs, 3) | medians(
        {f"{n}, large": partial(r, large) for n, r in runs.items()}, 15
    )


def tiny() -> str:
    """Tabulate the time for many small images.

    Times are on two threads, with σ given. OpenCV gets the windows of the paper's equation, 3 and
    7.
    """
    times, rows = tiny_images(), []
    for method, most in ("paper's equation", 2), ("fast", 3):
        ratio = times[method] / times[f"{method}, large"] * 512**2 / (10_000 * 28**2)
        at_most(f"time per small pixel of {method}", ratio, most)
        rows.append([method, times[method], f"{ratio:.1f}×"])
    at_least("small images beside OpenCV", times["OpenCV"] / times["paper's equation"], 1)
    header = ["10,000 images of 28 × 28", "Seconds", "Time per pixel beside one of 512 × 512"]
    return table(header, [*rows, ["OpenCV NL-means", times["OpenCV"], ""]])


def _first(method: str) -> float:
    if method == _PHOTOGRAPH:
        return timed(partial(denoise, data.real_pairs("cc15", "*")[0][0], channel_axis=-1))[0]
    return timed(partial(_denoised, method, data.timing_pair()[0]))[0]


@step
def first_call(method: str) -> list[float]:
    """Return the seconds from the end of the imports to a result, cold and then warm."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        return [in_new_process(_first, method) for _ in range(2)]


def start() -> str:
    """Tabulate the wait for a new process's first result."""
    rows = [[method, *first_call(method)] for method in (*_METHODS, _PHOTOGRAPH)]
    at_most("seconds to compile balanced", first_call("balanced")[0], 3.5)
    at_most("seconds to load the kernels", max(first_call(method)[1] for method in _METHODS), 1)
    return table(["Seconds to the first 512 × 512 result", "Cold cache", "Warm cache"], rows)
