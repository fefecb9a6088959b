"""Random fields and strokes on a picture of a given shape."""

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.runtime.properties import cached_property


def sigmoid(values: Array) -> Array:
    """Rise smoothly from 0 to 1, between about −2 and 2."""
    return np.asarray(0.5 + 0.5 * np.tanh(values))


def blur(image: Array, width: float | tuple[float, float]) -> Array:
    """Apply a Gaussian blur."""
    return np.asarray(ndimage.gaussian_filter(image, width, truncate=3))


def _bumps(length: int, width: float) -> Array:
    """Return Gaussian bumps along an axis as columns, scaled so that each row has unit norm."""
    centres = np.arange(-2 * width, length + 2 * width, max(1.2 * width, 1), dtype=np.float32)
    distance = (np.arange(length, dtype=np.float32)[:, None] - centres) / np.float32(width)
    bumps = np.exp(-0.5 * np.minimum(distance**2, 30))
    return np.asarray(bumps / np.sqrt((bumps**2).sum(axis=1, keepdims=True)))


class Canvas:
    """Draws random numbers and float32 pictures. Lengths are in pixels."""

    def __init__(self, rng: Generator, shape: tuple[int, int]) -> None:
        self.rng, self.shape = rng, shape

    @cached_property
    def coordinates(self) -> tuple[Array, Array]:
        """The (y, x) of each pixel, from the middle."""
        y, x = (np.arange(n, dtype=np.float32) - n / 2 for n in self.shape)
        return y[:, None], x[None]

    def uniform(self, low: float, high: float) -> float:
        """Draw a number."""
        return float(self.rng.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        """Draw a number whose logarithm is uniform."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def chance(self, probability: float) -> bool:
        """Say yes with some probability."""
        return bool(self.rng.random() < probability)

    def field(self, width: float, height: float | None = None) -> Array:
        """Draw white noise blurred by a Gaussian of that size, with unit variance."""
        down, across = _bumps(self.shape[0], height or width), _bumps(self.shape[1], width)
        noise = self.rng.standard_normal((down.shape[1], across.shape[1]), np.float32)
        return np.asarray(down @ noise @ across.T)

    def patches(self, width: float, threshold: float, hardness: float = 2.0) -> Array:
        """Draw a soft mask of where a field exceeds a threshold."""
        return sigmoid(hardness * (self.field(width) - threshold))

    def ramp(self, angle: float) -> Array:
        """Return the distance from the middle along a direction."""
        y, x = self.coordinates
        return np.asarray(float(np.cos(angle)) * x + float(np.sin(angle)) * y)

    def strokes(
        self, density: float, length: float, width: float, spread: float, bend: float
    ) -> Array:
        """Draw curved lines as a soft mask.

        There are about ``density`` per 100 × 100 pixels. Their directions scatter by ``spread``
        about a common one, and they turn by about ``bend`` in each fifth; both are in radians.
        """
        rng, (rows, columns) = self.rng, self.shape
        picture = Image.new("L", (columns, rows))
        pen, direction = ImageDraw.Draw(picture), rng.uniform(0, np.pi)
        count = 1 + rng.poisson(density * rows * columns / 1e4)
        angles = rng.normal(direction, spread, (count, 1)) + rng.normal(0, bend, (count, 6)).cumsum(
            1
        )
        paths = (np.exp(1j * angles) * length / 5 * rng.uniform(0.3, 1.7, (count, 1))).cumsum(1)
        paths += (
            rng.random((count, 1)) * columns + 1j * rng.random((count, 1)) * rows - paths[:, 2:3]
        )
        for path in paths:
            thickness = max(round(width * rng.uniform(0.5, 1.5)), 1)
            pen.line(path.view(float).tolist(), int(rng.integers(130, 256)), thickness)
        return blur(np.asarray(picture, np.float32) / 255, 0.5 + 0.15 * width)
