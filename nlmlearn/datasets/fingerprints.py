"""Simulated fingerprints, and the folders of the FVC databases."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.datasets.noise import add_noise, generator
from nlmlearn.fingerprint.simulation import degraded_print
from nlmlearn.fingerprint.simulation.pattern import grow_pattern
from nlmlearn.io import read_image
from nlmlearn.io.kinds import is_image_file


def _check_sizes(n_images: int, shape: tuple[int, int]) -> None:
    if n_images < 1 or len(shape) != 2 or min(shape) < 1:
        raise ValueError(
            f"n_images and shape (rows, columns) must be positive; got {n_images} and {shape}."
        )


def _synthetic_print(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Draw ridges as the cosine of a phase; each spiral in the phase ends or forks a ridge."""
    y, x = np.indices(shape) - (np.array(shape) * rng.uniform(0.4, 0.6, 2))[:, None, None]

    def smooth_noise(width: float) -> Array:
        field = ndimage.gaussian_filter(rng.normal(size=shape), width)
        return np.asarray((field - field.mean()) / (field.std() or 1))

    # Below the core, ridges go from closed rings (a whorl) to parallel lines (a loop).
    lengthwise = np.where(y > 0, rng.uniform(0.1, 0.9), 0.8) * y
    distance = np.hypot(x + rng.normal(0, 0.2) * y, lengthwise) + 2 * smooth_noise(min(shape) / 8)
    phase = 2 * np.pi * distance / rng.uniform(7, 9)
    for _ in range(shape[0] * shape[1] // 1500):
        row, column = (rng.integers(n) for n in shape)
        phase += rng.choice([-1, 1]) * np.arctan2(y - y[row, column], x - x[row, column])
    ink = 0.5 + 0.5 * np.tanh(2 * np.cos(phase) + 0.4 * smooth_noise(2))
    contact = 1 / (1 + np.exp(25 * (np.hypot(y / shape[0] / 0.5, x / shape[1] / 0.45) - 1)))
    return np.asarray(235 - ink * contact * (180 + 12 * smooth_noise(12)), np.float32).clip(0, 255)


def make_synthetic_fingerprints(
    n_images: int = 10,
    *,
    shape: tuple[int, int] = (192, 160),
    sigma: float = 30.0,
    random_state: Any = None,
) -> tuple[Array, Array]:
    """Draw fingerprint-like patterns with white noise.

    They come from a formula, for examples and tests, and say nothing about real prints.

    Parameters
    ----------
    n_images : int, default=10
        The number of images.
    shape : (rows, columns), default=(192, 160)
        The shape of each image.
    sigma : float, default=30.0
        The standard deviation of the noise.
    random_state : int, generator or None, default=None
        Controls the random numbers, for reproducible results.

    Returns
    -------
    noisy, clean : arrays of shape (n_images, rows, columns)
        On the 0–255 scale.

    See Also
    --------
    make_degraded_fingerprints : Prints with the damage that real ones have.

    Examples
    --------
    >>> from nlmlearn.datasets import make_synthetic_fingerprints
    >>> noisy, clean = make_synthetic_fingerprints(2, random_state=0)
    >>> noisy.shape
    (2, 192, 160)
    """
    _check_sizes(n_images, shape)
    rng = generator(random_state)
    clean = np.stack([_synthetic_print(shape, rng) for _ in range(n_images)])
    return add_noise(clean, sigma, random_state=rng), clean


def make_degraded_fingerprints(
    n_images: int = 10, *, shape: tuple[int, int] = (320, 256), random_state: Any = None
) -> tuple[Array, Array]:
    """Simulate scans of fingerprints at about 500 dpi, with their true ridges.

    Each print has its own pattern, skin (dry, wet, creased, cracked or grainy) and sensor (optical,
    capacitive, thermal, ink on paper, or a mark on a cluttered surface).

    Parameters
    ----------
    n_images : int, default=10
        The number of images.
    shape : (rows, columns), default=(320, 256)
        The shape of each image.
    random_state : int, generator or None, default=None
        Controls the random numbers, for reproducible results.

    Returns
    -------
    degraded, ridges : float32 arrays of shape (n_images, rows, columns)
        Both are on the 0–255 scale. ``ridges`` is what ``preset="fingerprint"`` aims at: 0 on a
        ridge, 255 in a valley, and mid-grey where there is no finger or it leaves no trace.

    See Also
    --------
    load_fvc : Reads real prints.

    Examples
    --------
    >>> from nlmlearn.datasets import make_degraded_fingerprints
    >>> degraded, ridges = make_degraded_fingerprints(2, shape=(96, 80), random_state=0)
    >>> degraded.shape
    (2, 96, 80)
    """
    _check_sizes(n_images, shape)
    rng = generator(random_state)
    pairs = [degraded_print(rng, grow_pattern(rng), shape) for _ in range(n_images)]
    degraded, ridges = map(np.stack, zip(*pairs, strict=True))
    return degraded, ridges


class Fingerprints(NamedTuple):
    """The prints of a database.

    Attributes
    ----------
    images : list of arrays
        On the 0–255 scale.
    fingers : array of int
        Each print's finger; pass it as ``groups`` to ``GroupKFold``.
    impressions : array of int
        Each print's number among those of its finger.
    """

    images: list[Array]
    fingers: Array
    impressions: Array


def load_fvc(
    folder: str | os.PathLike[str],
    *,
    impressions: Collection[int] | None = None,
    shape: tuple[int, int] | None = None,
) -> Fingerprints:
    """Read a database of the Fingerprint Verification Competitions.

    Parameters
    ----------
    folder : path
        Its files are named like ``101_3.tif``, for the finger and the impression.
    impressions : collection of int, or None, default=None
        If given, only these impressions are read.
    shape : (rows, columns) or None, default=None
        If given, each print is resized to this shape.

    Returns
    -------
    Fingerprints
        The prints, with their fingers and impressions.

    See Also
    --------
    make_degraded_fingerprints : Simulated prints.

    Examples
    --------
    >>> import numpy as np
    >>> from nlmlearn.datasets import load_fvc
    >>> from nlmlearn.io import write_image
    >>> write_image("101_3.tif", np.zeros((8, 8), np.uint8))
    >>> load_fvc(".").fingers
    array([101])
    """
    named = (
        (re.fullmatch(r"(\d+)_(\d+)", p.stem), p)
        for p in Path(folder).iterdir()
        if is_image_file(p)
    )
    found = sorted((int(match[1]), int(match[2]), path) for match, path in named if match)
    found = [entry for entry in found if impressions is None or entry[1] in impressions]
    if not found:
        raise ValueError(
            f"{folder} has no prints named finger_impression, such as 101_3.tif"
            f"{'' if impressions is None else f', for impressions {impressions}'}. "
            "Give one database's folder."
        )
    pictures = (Image.fromarray(read_image(path)).convert("L") for *_, path in found)
    images = [
        np.asarray(p.resize(shape[::-1], Image.Resampling.BICUBIC) if shape else p, np.float32)
        for p in pictures
    ]
    fingers, numbers = np.array([entry[:2] for entry in found]).T
    return Fingerprints(images, fingers, numbers)
