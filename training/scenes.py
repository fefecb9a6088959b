"""Clean pictures to train on, as float32 (y, x) or (y, x, 3) on the 0–255 scale.

Some crops are enlarged, since real pictures are softer than these sets. Drawn shapes, pages,
barcodes, stripes, textures, stars and specimens are added to the photographs.
"""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from nlmlearn._types import Array

# Half of the scenes of ``cbsd432`` that come from Berkeley's own validation split. ``train400``
# is cut from its other splits, so none of them is trained on.
_VALIDATION = (
    156065, 37073, 38082, 385039, 41069, 42049, 45096, 55073,
    62096, 66053, 69020, 76053, 8023, 86000, 86068, 89072,
)  # fmt: skip
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
LETTERS = list("abcdefghijklmnopqrstuvwxyz  ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.,")


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def blur(image: Array, across: float, down: float | None = None) -> Array:
    """Apply a Gaussian blur."""
    return np.asarray(cv2.GaussianBlur(image, (0, 0), across, sigmaY=down or across))


def grey(image: Array) -> Array:
    """Return the luminance."""
    return image if image.ndim == 2 else image @ _LUMA


def smooth_field(rng: Generator, side: int, cells: int) -> Array:
    """Draw a smooth random picture of about unit variance."""
    coarse = rng.standard_normal((cells, cells), np.float32)
    return np.asarray(cv2.resize(coarse, (side, side), interpolation=cv2.INTER_CUBIC))


@dataclass(frozen=True)
class Scenes:
    """Photographs, from which crops are drawn."""

    colour: list[Array]
    monochrome: list[Array]

    @classmethod
    def load(cls, root: Path) -> tuple["Scenes", "Scenes"]:
        """Return the training and the validation scenes."""

        def read(folder: str, held_out: bool = False) -> list[Array]:
            names = set(map(str, _VALIDATION))
            paths = sorted((root / folder).iterdir())
            return [np.asarray(Image.open(p)) for p in paths if (p.stem in names) == held_out]

        train = cls(read("cbsd432") + 2 * read("mcmaster"), read("train400"))
        return train, cls(read("cbsd432", held_out=True), [])

    def photograph(self, rng: Generator, side: int, channels: int, zoom: float = 1.0) -> Array:
        """Draw a turned and mirrored crop, enlarged by ``zoom``."""
        plain = channels == 1 and self.monochrome and side <= 180 * zoom and rng.random() < 0.25
        images = self.monochrome if plain else self.colour
        image = images[rng.integers(len(images))]
        span = min(round(side / zoom), *image.shape[:2])
        y, x = (rng.integers(n - span + 1) for n in image.shape[:2])
        crop = np.rot90(image[y : y + span, x : x + span], int(rng.integers(4)))
        crop = np.ascontiguousarray(crop[:, :: rng.choice([-1, 1])], np.float32)
        crop = grey(crop) if channels == 1 else crop
        if span == side:
            return crop
        method = cv2.INTER_AREA if span > side else cv2.INTER_CUBIC
        return np.asarray(cv2.resize(crop, (side, side), interpolation=method))

    def volume(self, rng: Generator, slices: int, side: int) -> Array:
        """Make (z, y, x): two pictures that drift and bend along z, cut by smooth surfaces."""
        z, y, x = np.indices((slices, side, side), np.float32)
        speed = log_uniform(rng, 0.25, 4)

        def field(smoothness: float) -> Array:
            cells = max(2, round(side / smoothness / 2.5))
            planes = np.stack([smooth_field(rng, side, cells) for _ in range(slices + 8)])
            planes = ndimage.gaussian_filter1d(planes, min(smoothness / speed, 6), axis=0)[4:-4]
            return np.asarray(planes / planes.std())

        def drifting() -> Array:
            picture = self.photograph(rng, side + 56, 1, log_uniform(rng, 0.9, 2))
            moves = [
                speed * (rng.normal(0, 0.6) * (z - slices / 2) + 0.6 * field(10).cumsum(axis=0))
                for _ in "yx"
            ]
            places = [(a + 28 + b).reshape(-1, side) for a, b in zip((x, y), moves, strict=True)]
            bent = cv2.remap(picture, *places, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
            return np.asarray(bent).reshape(z.shape)

        cut = field(rng.uniform(3, 12)) * log_uniform(rng, 0.4, 7) + rng.normal()
        share = 0.5 + 0.5 * np.tanh(cut)
        return np.asarray(share * drifting() + (1 - share) * drifting(), np.float32)


def graphics(rng: Generator, side: int) -> Array:
    """Draw coloured shapes and print, as on packages, charts and pages."""
    size = 2 * side
    canvas = np.empty((size, size, 3), np.uint8)
    saturation = rng.uniform(0, 1)

    def colour() -> list[float]:
        tint = saturation * rng.normal(0, 60, 3)
        return list(np.clip(rng.uniform(10, 240) + tint, 0, 255).tolist())

    canvas[...] = colour()
    for _ in range(int(log_uniform(rng, 1, 40))):
        centre, reach = rng.uniform(0, size, 2), log_uniform(rng, 10, size)
        corners = (centre + reach * rng.normal(0, 0.6, (4, 2))).astype(np.int32)
        first, second = corners[:2].tolist()
        shape = rng.integers(4)
        if shape == 0:
            cv2.circle(canvas, first, int(reach / 2), colour(), -1, cv2.LINE_AA)
        elif shape == 1:
            cv2.rectangle(canvas, first, second, colour(), -1)
        elif shape == 2:
            cv2.fillPoly(canvas, [corners], colour(), cv2.LINE_AA)
        else:
            cv2.line(canvas, first, second, colour(), int(log_uniform(rng, 1, 14)), cv2.LINE_AA)
    if rng.random() < 0.55:
        height, ink, font = log_uniform(rng, 0.7, 4), colour(), int(rng.choice([0, 2, 3, 4]))
        for y in np.arange(rng.uniform(0, size / 2), size, 38 * height):
            words, start = (
                "".join(rng.choice(LETTERS, 30)),
                (int(rng.uniform(-50, size / 2)), int(y)),
            )
            cv2.putText(canvas, words, start, font, height, ink, 1 + int(1.5 * height), cv2.LINE_AA)
    turn = cv2.getRotationMatrix2D((side, side), rng.normal(0, 12) + 90 * rng.integers(4), 1)
    canvas = cv2.warpAffine(canvas, turn, (size, size), borderMode=cv2.BORDER_REFLECT)
    picture = cv2.resize(canvas.astype(np.float32), (side, side), interpolation=cv2.INTER_AREA)
    light = 1 + rng.uniform(0, 0.15) * smooth_field(rng, side, 3)
    light += log_uniform(rng, 0.002, 0.03) * smooth_field(
        rng, side, int(rng.integers(10, side // 2))
    )
    return np.clip(blur(picture, log_uniform(rng, 0.5, 2.2)) * light[..., None], 0, 255)
