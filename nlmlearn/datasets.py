"""Noise, and noisy/clean pairs to try things on. Nothing is downloaded."""

import io
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.estimators.images import is_image_list
from nlmlearn.estimators.rules import RULES, check_parameters
from nlmlearn.io import read_image
from nlmlearn.io.formats import is_image_file
from nlmlearn.pipeline.inference import result_dtype

__all__ = [
    "PICTURES",
    "Fingerprints",
    "add_camera_noise",
    "add_noise",
    "load_fvc",
    "make_pairs",
    "make_synthetic_fingerprints",
]

#: The pictures that :func:`make_pairs` can use; scikit-image installs them.
PICTURES = ("astronaut", "coins", "coffee", "brick", "chelsea", "text", "moon", "camera")


def _generator(state: Any) -> np.random.Generator:
    """None follows ``np.random.seed``, as in scikit-learn."""
    return np.random.default_rng(np.random.randint(2**31) if state is None else state)


def add_noise(
    images: Any,
    sigma: Any,
    *,
    gain: float | None = None,
    clip: tuple[float, float] | None = None,
    random_state: Any = None,
) -> Any:
    """Return a noisy copy of an array, or of each array in a list, as floats.

    Parameters
    ----------
    sigma : float or array
        The standard deviation of Gaussian noise, or a map of it.
    gain : float, optional
        Adds Poisson noise of variance ``gain`` times the value.
    clip : (low, high), optional
    random_state : int, generator or None
    """
    check_parameters({"sigma": sigma, "gain": gain, "random_state": random_state}, RULES)
    rng = _generator(random_state)

    def noisy(image: Array) -> Array:
        if any(
            n not in (1, m) for n, m in zip(np.shape(sigma)[::-1], image.shape[::-1], strict=False)
        ):
            raise ValueError(
                f"sigma has shape {np.shape(sigma)}, but an image has shape {image.shape}. "
                "Give a map of the images' shape, or one number."
            )
        signal = image if gain is None else gain * rng.poisson(np.maximum(image, 0) / gain)
        result = signal + sigma * rng.standard_normal(image.shape)
        return np.asanyarray(result if clip is None else result.clip(*clip), result_dtype(image))

    return (
        [noisy(np.asanyarray(image)) for image in images]
        if is_image_list(images)
        else noisy(np.asarray(images))
    )


def add_camera_noise(image: Array, sigma: float = 20.0, *, random_state: Any = None) -> Array:
    """Photograph a (y, x, 3) picture on the 0–255 scale again, with a simulated cheap camera.

    Photons are counted behind a colour mosaic, so that mid-grey has noise of about ``sigma``. That
    noise is spread by demosaicing, and the 8-bit result is saved as a JPEG.
    """
    check_parameters({"gain": sigma, "random_state": random_state}, RULES)
    if np.ndim(image) != 3 or np.shape(image)[2] != 3:
        raise ValueError(f"image has shape {np.shape(image)}, but must be (y, x, 3). Pass RGB.")
    light = (np.clip(image, 0, 255) / 255) ** 2
    noise = (
        add_noise(light, sigma / 2550, gain=(sigma / 128) ** 2, random_state=random_state) - light
    )
    masks = np.zeros(light.shape)
    masks[::2, ::2, 0] = masks[1::2, 1::2, 2] = 1
    masks[::2, 1::2, 1] = masks[1::2, ::2, 1] = 1
    spread = np.outer([1, 2, 1], [1, 2, 1])[..., None]
    sums, counts = (ndimage.convolve(a, spread, mode="mirror") for a in (noise * masks, masks))
    shown = 255 * np.sqrt(np.clip(light + sums / np.maximum(counts, 1), 0, 1))
    file = io.BytesIO()
    Image.fromarray(np.rint(shown).astype(np.uint8)).save(file, "JPEG", quality=92, subsampling=0)
    return np.array(Image.open(file))


def make_pairs(
    names: Sequence[str] = PICTURES,
    *,
    sigma: float = 25.0,
    size: int | None = 256,
    random_state: Any = None,
) -> tuple[list[Array], list[Array]]:
    """Return (noisy, clean) lists of scikit-image's pictures, grey, on the 0–255 scale.

    Each is cut to its central ``size`` × ``size`` pixels at most.
    """
    from skimage import data  # Slow to import.

    clean = []
    for name in names:
        if name not in PICTURES:
            raise ValueError(f"There is no picture {name!r}. Choose from {', '.join(PICTURES)}.")
        image = np.asarray(Image.fromarray(getattr(data, name)()).convert("L"), np.float32)
        y, x = (max(0, (n - (size or n)) // 2) for n in image.shape)
        clean.append(image[y:, x:][:size, :size].copy())
    return add_noise(clean, sigma, random_state=random_state), clean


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
    """Return (noisy, clean) stacks of synthetic fingerprint-like patterns, on the 0–255 scale.

    They are drawn by a formula, for examples and tests; they say nothing about real prints.
    """
    if n_images < 1 or min(shape) < 1:
        raise ValueError(f"n_images and shape must be positive; got {n_images} and {shape}.")
    rng = _generator(random_state)
    clean = np.stack([_synthetic_print(shape, rng) for _ in range(n_images)])
    return add_noise(clean, sigma, random_state=rng), clean


class Fingerprints(NamedTuple):
    """Prints on the 0–255 scale; pass ``fingers`` as ``groups`` to ``GroupKFold``."""

    images: list[Array]
    fingers: Array
    impressions: Array


def load_fvc(
    folder: str | os.PathLike[str],
    *,
    impressions: Collection[int] | None = None,
    shape: tuple[int, int] | None = None,
) -> Fingerprints:
    """Read an FVC database's folder, whose files are named like ``101_3.tif``.

    ``impressions`` keeps only those numbers, and ``shape`` resizes to (rows, columns).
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
