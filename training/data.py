"""Clean training and validation images, as (channels, z, y, x) arrays on the 0–255 scale."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from nlmlearn._types import Array

_GREY_HELD_OUT, _COLOUR_HELD_OUT = 20, 9  # Every n-th file is kept for validation.


def _split(folder: Path, held_out: int) -> tuple[list[Array], list[Array]]:
    images = [np.asarray(Image.open(path), np.float32) for path in sorted(folder.iterdir())]
    return [image for i, image in enumerate(images) if i % held_out], images[::held_out]


def _crop(image: Array, side: int, rng: np.random.Generator) -> Array:
    y, x = (rng.integers(n - side + 1) for n in image.shape[-2:])
    return image[..., y : y + side, x : x + side]


def _with_softer_copies(images: list[Array], rng: np.random.Generator) -> list[Array]:
    """Add enlarged copies: scans and micrographs are smoother than the reduced photographs."""
    return images + [ndimage.zoom(image, rng.uniform(1.15, 2)) for image in images[::3]]


def _colourised(grey: list[Array], colour: list[Array], rng: np.random.Generator) -> list[Array]:
    """Tint grey images, which are many, with the hues of colour images, which are few.

    Part of the tint follows the brightness, so that colour edges coincide with other edges.
    """
    images = []
    for image in grey:
        hues = _crop(colour[rng.integers(len(colour))], 180, rng)
        hues = (hues + 20) / (hues.mean(axis=0) + 20) - 1
        hues = ndimage.gaussian_filter(hues, (0, *[rng.uniform(1, 8)] * 2)) * rng.uniform(0, 0.6)
        image = _crop(image, 180, rng)
        tones = ndimage.gaussian_filter(image, rng.uniform(0.5, 2))
        curves = rng.normal(0, rng.uniform(2, 14), (3, 6))
        tint = np.stack([np.interp(tones, np.linspace(0, 255, 6), curve) for curve in curves])
        images.append(image * (1 + hues) + tint - tint.mean(axis=0))
    return images


def _volume(images: list[Array], rng: np.random.Generator) -> Array:
    """Make a synthetic volume: two pictures that drift and bend along z, cut by smooth surfaces."""
    shape = (10, 72, 72)
    z, y, x = np.indices(shape, np.float32)
    speed = np.exp(rng.uniform(np.log(0.3), np.log(4)))

    def field(smoothness: float) -> Array:
        noise = ndimage.gaussian_filter(
            rng.normal(size=shape), (smoothness / speed, smoothness, smoothness)
        )
        return np.asarray(noise / noise.std())

    def drifting() -> Array:
        picture = _crop(images[rng.integers(len(images))], 128, rng)
        moves = [
            speed * (rng.normal(0, 0.6) * (z - 5) + 0.6 * field(10).cumsum(axis=0)) for _ in "yx"
        ]
        places = [y + 28 + moves[0], x + 28 + moves[1]]
        return np.asarray(ndimage.map_coordinates(picture, places, mode="mirror"))

    share = 0.5 + 0.5 * np.tanh(
        field(rng.uniform(3, 12)) * np.exp(rng.uniform(-1, 2)) + rng.normal()
    )
    return np.asarray(share * drifting() + (1 - share) * drifting())


def load(root: Path, kind: str, rng: np.random.Generator) -> tuple[list[Array], list[Array]]:
    """Return the training and validation images for a kind of preset."""
    train, validation = _split(root / "train400", _GREY_HELD_OUT)
    train = _with_softer_copies(train, rng)
    if kind == "grey":
        sets = [[image[None, None] for image in images] for images in (train, validation)]
    elif kind == "volume":
        sets = [
            [_volume(images, rng)[None] for _ in range(count)]
            for images, count in ((train, 400), (validation, 10))
        ]
    else:
        colour, held_out = (
            [np.moveaxis(image, -1, 0) for image in images]
            for images in _split(root / "mcmaster", _COLOUR_HELD_OUT)
        )
        # McMaster is far more saturated than most photographs, so most copies are paler.
        paler = [
            image.mean(axis=0) + share * (image - image.mean(axis=0))
            for image in colour
            for share in (1, 0.6, 0.3)
        ]
        reduced = [ndimage.zoom(image, (1, 0.6, 0.6)) for image in paler]
        mixed = paler * 7 + reduced * 3 + _colourised(train, colour, rng)
        sets = [[image[:, None] for image in images] for images in (mixed, held_out)]
    train, validation = ([image.astype(np.float32) for image in images] for images in sets)
    return train, validation


def sample(images: list[Array], shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Draw a turned, mirrored crop of ``shape`` (slices, side), with its channels shuffled."""
    image = images[rng.integers(len(images))]
    first = rng.integers(image.shape[1] - shape[0] + 1)
    crop = _crop(image[rng.permutation(len(image)), first : first + shape[0]], shape[1], rng)
    crop = np.rot90(crop[..., :: rng.choice([-1, 1])], int(rng.integers(4)), axes=(2, 3))
    return np.asarray(crop - crop.mean())
