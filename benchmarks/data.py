"""The public images, with seeded noise. docs/data.md says where each set comes from."""

import os
from pathlib import Path

import numpy as np

from nlmlearn._types import Array
from nlmlearn.datasets import add_noise, load_fvc
from nlmlearn.io import read_image

Pairs = tuple[list[Array], list[Array]]
PRINT_SIGMA = 1000**0.5
# Some objects of ``cc15`` appear in several crops; none is on both sides of this split.
CAMERA_TRAIN = ("5dmark3*_[12]_*", "d600*_[23]_*", "d800_iso1600*", "d800_iso6400_[12]_*")
CAMERA_TEST = ("5dmark3*_3_*", "d600*_1_*", "d800_iso3200*", "d800_iso6400_3_*")


def path(name: str) -> Path:
    """Return a place in the data folder."""
    return Path(os.environ["NLMLEARN_DATA"]) / name


def images(folder: str, pattern: str = "*") -> list[Array]:
    """Read the matching files of a folder, by name."""
    return [read_image(file).astype(np.float32) for file in sorted(path(folder).glob(pattern))]


def noisy_set(folder: str, sigma: float) -> Pairs:
    """Return a set with unclipped Gaussian noise, and without."""
    clean = images(folder)
    return add_noise(clean, sigma, random_state=0), clean


def tuning_set(sigma: float) -> Pairs:
    """Return five Berkeley crops; the peers are tuned on them."""
    clean = images("train400")[::80]
    return add_noise(clean, sigma, random_state=1), clean


def timing_pair() -> tuple[Array, Array]:
    """Return the 512 × 512 image that is timed, with σ = 25 and without."""
    (clean,) = images("set12", "08.*")
    return add_noise(clean, 25, random_state=0), clean


def prints(impression: int, clip: bool = True, shot: int = 0) -> Pairs:
    """Return one impression of ten fingers, at the paper's size and noise level."""
    clean = load_fvc(path("fvc2000/DB3_B"), impressions=[impression], shape=(203, 190)).images
    limits = (0, 255) if clip else None
    return add_noise(clean, PRINT_SIGMA, clip=limits, random_state=impression + 10 * shot), clean


def peak(folder: str, reference: Array) -> float:
    """Return the peak of a set's PSNR: 8 bits, a window of CT, or nearly a reference's range."""
    if folder == "scmos":
        return float(np.ptp(np.percentile(reference, [0.1, 99.9])))
    return 400 if folder == "ct" else 255


def real_pairs(folder: str, *patterns: str) -> Pairs:
    """Return real noisy images and their averaged references."""
    noisy, clean = (
        [image for pattern in patterns for image in images(f"{folder}/{side}", pattern)]
        for side in ("noisy", "clean")
    )
    return noisy, clean
