"""The call with no settings, on real noise: its quality, and what it costs."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_nl_means

from benchmarks import data, peers
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.targets import at_least, at_most
from benchmarks.timing import medians, timed
from nlmlearn import FaintNoiseWarning, denoise, estimate_noise
from nlmlearn._choices import PRESETS
from nlmlearn._types import Array
from nlmlearn.io import write_image
from nlmlearn.metrics import psnr

TARGETS = {
    "sidd": 37.96, "cc15": 37.73, "polyu": 38.40, "fmd": 34.80, "widefield": 32.71,
    "oct": 28.2, "scmos": 30.9, "ct": 30.1, "kodak24": 45,
}  # fmt: skip
_EIGHT_BITS = ("sidd", "cc15", "polyu", "fmd", "widefield")  # BM3D runs on a sample of these.
_SAMPLED, _SAMPLE_SIDE, _SIGMA_RATIO = 4, 160, 1.25


def _axis(image: Array) -> int | None:
    return -1 if image.ndim == 3 else None


def _ours(image: Array, preset: str = "balanced") -> Array:
    with warnings.catch_warnings(action="ignore", category=FaintNoiseWarning):
        return np.asarray(denoise(image, preset=preset, channel_axis=_axis(image)))


def opencv(image: Array) -> Array:
    """Run OpenCV's NL-means at its defaults, on a grey or RGB picture."""
    run = cv2.fastNlMeansDenoisingColored if image.ndim == 3 else cv2.fastNlMeansDenoising
    order = np.s_[..., ::-1] if image.ndim == 3 else np.s_[...]
    return np.asarray(run(np.ascontiguousarray(peers.to_bytes(image)[order]))[order])


def _on_eight_bits(peer: Callable[[Array], Array], image: Array) -> Array:
    """Run a peer, on an image's range brought to 0–255 if it lies beyond that."""
    low, high = min(float(image.min()), 0), max(float(image.max()), 255)
    return low + peer((image - low) * (255 / (high - low))) * ((high - low) / 255)


_METHODS: dict[str, Callable[[Array], Array]] = {
    "Input": np.asarray,
    "OpenCV": partial(_on_eight_bits, opencv),
    "scikit-image": partial(
        _on_eight_bits, lambda image: 255 * denoise_nl_means(image / 255, channel_axis=_axis(image))
    ),
    **{f"`{preset}`": partial(_ours, preset=preset) for preset in PRESETS},
}


def _pairs(folder: str) -> data.Pairs:
    return (data.images(folder),) * 2 if folder == "kodak24" else data.real_pairs(folder, "*")


def _psnr(clean: Array, result: Array, folder: str = "") -> float:
    return psnr(clean, result, data_range=data.peak(folder, clean), channel_axis=_axis(clean))


@step
def real_scores(method: str, folder: str) -> list[float]:
    """Return the PSNR of each image of a set."""
    return [_psnr(c, _METHODS[method](n), folder) for n, c in zip(*_pairs(folder), strict=True)]


@step
def best_blur(folder: str) -> float:
    """Return a set's mean PSNR under the one Gaussian blur that suits it best."""
    pairs = list(zip(*_pairs(folder), strict=True))

    def score(rung: int) -> float:
        blurs = (ndimage.gaussian_filter(n, 1.2 * 1.1**rung, axes=(0, 1)) for n, _ in pairs)
        return float(np.mean([_psnr(c, b, folder) for b, (_, c) in zip(blurs, pairs, strict=True)]))

    return score(peers.climb(score))


@step
def sample_score(folder: str, sigma: float | None) -> float:
    """Return the PSNR on the middles of a few images: BM3D's at one σ, or else ours."""
    noisy, clean = _pairs(folder)
    scores = []
    for index in np.linspace(0, len(noisy) - 1, _SAMPLED).round().astype(int):
        top = (len(noisy[index]) - _SAMPLE_SIDE) // 2
        middle = (slice(top, top + _SAMPLE_SIDE),) * 2
        image = noisy[index]
        result = peers.block_matching(image[middle], sigma) if sigma else _ours(image)[middle]
        scores.append(_psnr(clean[index][middle], result))
    return float(np.mean(scores))


def _best_sigma(folder: str) -> float:
    """Climb in steps of a quarter, from about three times the set's noise."""
    sigma: float = 3.2 * 255 * 10 ** (-float(np.mean(real_scores("Input", folder))) / 20)

    def ladder(rung: int) -> int:
        return round(sigma * _SIGMA_RATIO**rung)

    return ladder(peers.climb(lambda rung: sample_score(folder, ladder(rung))))


def quality() -> str:
    """Tabulate the whole sets."""
    rows, leads = [], []
    for folder, floor in TARGETS.items():
        names = [name for name in _METHODS if folder != "kodak24" or name != "Input"]
        means = {name: float(np.mean(real_scores(name, folder))) for name in names}
        at_least(f"{folder} with no settings", means["`balanced`"], floor)
        if folder == "kodak24":
            rows.append([f"clean `{folder}`", "", "", *means.values(), ""])
            continue
        gains = np.subtract(real_scores("`balanced`", folder), real_scores("Input", folder))
        at_least(f"least gain in {folder}", gains.min(), 0)
        leads.append(means["`best`"] - means["`balanced`"])
        first = means.pop("Input")
        rows.append([f"`{folder}`", first, best_blur(folder), *means.values(), float(gains.min())])
    at_least("lead of best over balanced on real noise", float(np.mean(leads)), 0.2)
    header = [
        "Mean PSNR, dB",
        "Input",
        "Best blur",
        *list(_METHODS)[1:],
        "Smallest gain on one image",
    ]
    return table(header, rows)


def sample() -> str:
    """Tabulate a sample of each set of 8-bit pictures beside BM3D.

    BM3D is slow, so the sample is the central 160 × 160 pixels of four images of each set. It gets
    the σ that scores best on that sample.
    """
    sigmas = {folder: _best_sigma(folder) for folder in _EIGHT_BITS}
    rows = ([f"`{f}`", s, sample_score(f, s), sample_score(f, None)] for f, s in sigmas.items())
    return table(["On the sample, dB", "Best σ", "bm3d", "`balanced`"], rows)


@step
def striped_score(stripes: float) -> float:
    """Return the PSNR on Set12 with noise of σ = 6, and column offsets of some level."""
    rng, scores = np.random.default_rng(0), []
    for noisy, clean in zip(*data.noisy_set("set12", 6), strict=True):
        scores.append(_psnr(clean, _ours(noisy + rng.normal(0, stripes, noisy.shape[1]))))
    return float(np.mean(scores))


def stripes() -> str:
    """Tabulate what column offsets cost."""
    plain, striped = striped_score(0), striped_score(6)
    at_most("cost of column offsets", plain - striped, 1)
    rows = [["White noise of σ = 6", plain], ["The same, with column offsets of 6", striped]]
    return table(["Set12, no settings", "dB"], rows)


@step
def finding_seconds(folder: str) -> dict[str, float]:
    """Time the estimate and the whole call on one 512 × 512 image."""
    image = data.timing_pair()[0] if folder == "set12" else _pairs(folder)[0][0]
    find = partial(estimate_noise, image, channel_axis=_axis(image))
    return medians({"find": find, "all": partial(_ours, image)}, 9)


@step
def photograph_seconds() -> dict[str, float]:
    """Time the command on a 12-megapixel JPEG, from start to exit; and OpenCV's call alone."""
    crops = data.real_pairs("polyu", "*")[0]
    rows = [np.hstack([crops[(8 * y + x) % len(crops)] for x in range(8)]) for y in range(6)]
    photograph = peers.to_bytes(np.vstack(rows)[:3000, :4000])
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "noisy.jpg"), Path(folder, "clean.jpg")
        write_image(source, photograph)
        command = [sys.executable, "-m", "nlmlearn", "denoise", source, "-o", target, "--overwrite"]
        run = partial(subprocess.run, list(map(str, command)), check=True, capture_output=True)
        _ours(crops[0])
        times = [(timed(run)[0], timed(partial(opencv, photograph))[0]) for _ in range(2)]
    return dict(zip(("ours", "OpenCV"), np.min(times, axis=0).tolist(), strict=True))


def cost() -> str:
    """Tabulate the share of finding the noise, and time a large photograph."""
    rows = []
    for folder in "set12", "fmd", "cc15":
        times = finding_seconds(folder)
        share = 100 * times["find"] / times["all"]
        rows.append([f"`{folder}`", f"{1e3 * times['find']:.0f}", f"{share:.0f}%"])
        at_most(f"percent spent finding the noise of {folder}", share, 15)
    ours, theirs = photograph_seconds().values()
    header = ["512 × 512 from", "`estimate_noise`, ms", "Share of `denoise`"]
    at_least("12 megapixels beside OpenCV", theirs / ours, 2)
    return table(header, rows) + (
        f"\n\nA 12-megapixel colour JPEG takes {ours:.1f} s through the command line, from start "
        f"to exit. OpenCV's `fastNlMeansDenoisingColored` takes {theirs:.1f} s on the decoded "
        f"picture: {theirs / ours:.2f}× as long."
    )
