"""Films: ``film=True`` beside single frames, and beside the peers that use time."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import bm4d
import cv2
import numpy as np
import tifffile
from scipy import ndimage

from benchmarks import data, peers
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.targets import at_least, at_most
from benchmarks.timing import medians
from nlmlearn import denoise
from nlmlearn._types import Array
from nlmlearn.datasets import add_noise
from nlmlearn.metrics import psnr

_CLIPS, _SIGMA, _SCORED, _INSIDE = ("calendar", "walk"), 25, 7, np.s_[16:-16, 16:-16]
_STILL_FRAMES, _LADDER = 32, 1.2
_SPIKES, _SPIKE_FILMS = ((20, 0.2), (100, 0.1)), 8  # Photons a pixel, and the share that is added.


def _film(name: str) -> Array:
    return np.asarray(tifffile.imread(data.path(f"films/{name}.tif")), float)


def _opencv(film: Array, strength: float, frames: int = 5) -> Array:
    return np.asarray(
        cv2.fastNlMeansDenoisingMulti(
            list(peers.to_bytes(film)), _SCORED, frames, h=strength * _SIGMA
        )
    )


_METHODS: dict[str, Callable[[Array, float], Array]] = {
    "Frame by frame": lambda film, _: denoise(film[_SCORED]),
    "`spatial_ndim=3`": lambda film, _: denoise(film, spatial_ndim=3)[_SCORED],
    "`film=True`": lambda film, _: denoise(film, film=True)[_SCORED],
    "`film=True`, `fast`": lambda film, _: denoise(film, film=True, preset="fast")[_SCORED],
    "OpenCV, five frames": _opencv,
    "bm4d": lambda film, strength: bm4d.bm4d(film, strength * _SIGMA)[_SCORED],
}
_TUNED = {"OpenCV, five frames": 0.7, "bm4d": 1.0}  # The strength from which the search starts.


@step
def clip_score(method: str, name: str, strength: float) -> float:
    """Return the PSNR of a clip's middle frame, without its rim."""
    clean = _film(name) @ [0.299, 0.587, 0.114]
    noisy = clean + np.random.default_rng(0).normal(0, _SIGMA, clean.shape)
    return psnr(clean[_SCORED][_INSIDE], _METHODS[method](noisy, strength)[_INSIDE], data_range=255)


def _clip_scores(method: str) -> list[float]:
    def scores(rung: int) -> list[float]:
        return [clip_score(method, name, _TUNED.get(method, 1) * _LADDER**rung) for name in _CLIPS]

    return scores(peers.climb(lambda rung: sum(scores(rung))) if method in _TUNED else 0)


@step
def calcium_scores() -> dict[str, float]:
    """Give the even frames, and score each against the mean of its two odd neighbours."""
    film = _film("calcium")
    given, references = film[::2], (film[1:-2:2] + film[3::2]) / 2
    peak = np.ptp(np.percentile(references, [0.1, 99.9]))

    def score(result: Array) -> float:
        return float(10 * np.log10(peak**2 / np.mean((result[1:] - references) ** 2)))

    widths = itertools.product((1, 1.5, 2, 3, 5), (0, 0.3, 0.4, 0.5, 0.7))
    return {
        "Input": score(given),
        "Frame by frame": score(denoise(given)),
        "The best 3-D Gaussian blur": max(
            score(ndimage.gaussian_filter(given, (time, side, side))) for time, side in widths
        ),
        "`film=True`": score(denoise(given, film=True)),
    }


@step
def spike_heights(photons: int, rise: float) -> dict[str, float]:
    """Return the per cent of its height that a cell's flash of one frame keeps."""
    cell, spikes = np.hypot(*np.mgrid[-32:32, -32:32]) < 6, np.arange(4, 28, 6)
    rest = np.setdiff1d(np.arange(28), [spikes - 1, spikes, spikes + 1])
    light = np.repeat([photons * (0.3 + 0.7 * cell)], 28, axis=0)
    light[spikes] += cell * photons * rise
    rng = np.random.default_rng(0)
    noisy = [rng.poisson(light) + rng.normal(0, 1, light.shape) for _ in range(_SPIKE_FILMS)]

    def kept(**options: Any) -> float:
        trace = np.mean([denoise(film, **options)[:, cell] for film in noisy], axis=(0, 2))
        return float(100 * (trace[spikes].mean() - trace[rest].mean()) / (photons * rise))

    return {
        "Frame by frame": kept(),
        "`spatial_ndim=3`": kept(spatial_ndim=3),
        "`film=True`": kept(film=True),
    }


@step
def still_gain() -> float:
    """Return the mean gain over single frames, on films of the seven small pictures of Set12."""
    gains = []
    for picture in data.images("set12")[:7]:
        clean = np.repeat([picture], _STILL_FRAMES, axis=0)
        noisy = add_noise(clean, _SIGMA, random_state=0)
        gains.append(psnr(clean, denoise(noisy, film=True)) - psnr(clean[:4], denoise(noisy[:4])))
    return float(np.mean(gains))


@step
def frame_seconds() -> dict[str, float]:
    """Time one frame of a film of 512 × 512 that pans."""
    picture = data.timing_pair()[1]
    clean = [ndimage.shift(picture, (0.7 * t, 1.3 * t), mode="reflect") for t in range(24)]
    film = add_noise(np.array(clean), _SIGMA, random_state=0)
    jobs = {
        "One picture": partial(denoise, film[0]),
        "A frame with `film=True`": partial(denoise, film, film=True),
        "A frame by OpenCV, from five": partial(_opencv, film[:10], 0.7),
    }
    times = medians(jobs, 3)
    times["A frame with `film=True`"] /= len(film)
    return times


def films() -> str:
    """Tabulate clips with added noise, a real recording, and the time."""
    clips = {method: _clip_scores(method) for method in _METHODS}
    means = {method: float(np.mean(scores)) for method, scores in clips.items()}
    calcium, gain, times = calcium_scores(), still_gain(), frame_seconds()
    single, ours, theirs = times.values()
    at_least("clips as films", means["`film=True`"], max(30, *(means[peer] for peer in _TUNED)))
    at_least("calcium as a film", calcium["`film=True`"], 33.4)
    at_least("gain on a still scene", gain, 5)
    at_most("a frame's time beside a picture's", ours / single, 2)
    at_least("a frame beside OpenCV's", theirs / ours, 1)
    spikes = [spike_heights(*spike) for spike in _SPIKES]
    for method in "`spatial_ndim=3`", "`film=True`":
        at_least(f"height of a spike, {method}", min(kept[method] for kept in spikes), 85)
    header = ["σ = 25, dB", *(f"`{name}`" for name in _CLIPS), "Mean"]
    parts = (
        table(header, ([method, *scores, means[method]] for method, scores in clips.items())),
        f"{_STILL_FRAMES} frames of a still picture gain {gain:.2f} dB over single frames.",
        table(["`calcium`", "dB"], calcium.items()),
        table(
            ["Height of a spike, %", *(f"{rise:.0%} of {n} photons" for n, rise in _SPIKES)],
            ([method, *(f"{kept[method]:.0f}" for kept in spikes)] for method in spikes[0]),
        ),
        f"At 512 × 512 a frame takes {ours / single:.1f}× the time of one picture. OpenCV takes "
        f"{theirs / ours:.1f}× as long for a frame from five.",
    )
    return "\n\n".join(parts)
