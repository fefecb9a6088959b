"""Reading training images a window at a time, so that a set need not fit in memory.

An image here is (channels, z, y, x): an array, a Dask array, or a :class:`Windowed` image.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from nlmlearn._types import Array, Shape, Window
from nlmlearn.execution.observation import Observation
from nlmlearn.stages.mosaic import mosaic_planes

T = TypeVar("T")


@lru_cache(maxsize=16)
def _all_of(shape: tuple[int, ...]) -> Window:
    return tuple(slice(0, n) for n in shape)


def whole(image: Any) -> Window:
    """Return the (z, y, x) window of all of an image."""
    return _all_of(tuple(image.shape[1:]))


def window_shape(window: Window) -> Shape:
    """Return a window's lengths; its slices may run backward."""
    return tuple(abs((-1 if part.stop is None else part.stop) - part.start) for part in window)


def _computed(part: Any) -> Any:
    return part.compute() if hasattr(part, "compute") else part


def read(image: Any, window: Window | None = None) -> Array:
    """Return a window of an image, or all of it, as an array."""
    if window is None and isinstance(image, np.ndarray):
        return image
    return np.asanyarray(_computed(image[:, *(window or whole(image))]))


def read_observation(observation: Observation, window: Window) -> Observation:
    """Return a window of an observation, with its images as arrays."""
    part = observation.crop(window)
    noisy, guide, target = map(_computed, (part.noisy, part.guide, part.target))
    return replace(part, noisy=noisy, guide=guide, target=target)


class Windowed:
    """An image that is computed lazily from another, only in the window that is read."""

    source: Any

    @property
    def shape(self) -> Shape:
        """The lengths along (channels, z, y, x)."""
        return tuple(self.source.shape)

    @property
    def nbytes(self) -> int:
        """The size of the source."""
        return int(self.source.nbytes)

    def __len__(self) -> int:
        return self.shape[0]

    def _read(self, window: Window) -> Array:
        """Return a window whose slices run forward."""
        raise NotImplementedError

    def __getitem__(self, key: Window) -> Array:
        spans = [range(n)[part] for n, part in zip(self.shape[1:], key[1:], strict=True)]
        forward = tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans)
        return self._read(forward)[key[0], *(slice(None, None, s.step) for s in spans)]


@dataclass(frozen=True)
class MosaicPlanes(Windowed):
    """A 2×2 colour mosaic as four channels, which any crop keeps apart."""

    source: Any

    @property
    def shape(self) -> Shape:
        channels, depth, *sides = self.source.shape
        return (4 * channels, depth, *(n // 2 for n in sides))

    def _read(self, window: Window) -> Array:
        doubled = (slice(2 * part.start, 2 * part.stop) for part in window[1:])
        return mosaic_planes(read(self.source, (window[0], *doubled)))


class Mapped(Sequence[T], Generic[T]):
    """A sequence whose items are made each time they are asked for."""

    def __init__(self, make: Callable[[int], T], count: int) -> None:
        self._make, self._indices = make, range(count)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._indices[index]
        return list(map(self._make, chosen)) if isinstance(chosen, range) else self._make(chosen)


def bounded_shape(shape: Shape, pixels: int) -> Shape:
    """Shorten the longest sides of a shape until it has at most a given number of pixels."""
    side = max(shape)
    while math.prod(min(n, side) for n in shape) > pixels:
        side = min(int(0.95 * side), side - 1)
    return tuple(min(n, side) for n in shape)


def read_middle(image: Any, pixels: int = 192**2) -> Array:
    """Return at most a given number of pixels from the middle of an image."""
    shape = tuple(image.shape[1:])
    return read(image, centred(bounded_shape(shape, pixels), [n / 2 for n in shape], whole(image)))


def centred(shape: Shape, middle: Sequence[float], bounds: Window) -> Window:
    """Return the window of at most ``shape`` within ``bounds`` that is nearest to a point."""
    window = []
    for most, centre, part in zip(shape, middle, bounds, strict=True):
        length = min(most, part.stop - part.start)
        first = min(max(round(centre - length / 2), part.start), part.stop - length)
        window.append(slice(first, first + length))
    return tuple(window)


class Crop(NamedTuple):
    """A window of the image with some index, its weight in a mean, and a seed for the loss."""

    image: int
    window: Window
    weight: float = 1.0
    seed: int = 0

    @property
    def shape(self) -> Shape:
        """The window's lengths along (z, y, x)."""
        return window_shape(self.window)


def random_crop(region: Crop, shape: Shape, rng: np.random.Generator) -> Crop:
    """Draw a window of at most ``shape`` from a region."""
    window = []
    for part, most in zip(region.window, shape, strict=True):
        length = min(most, part.stop - part.start)
        first = int(rng.integers(part.start, part.stop - length + 1))
        window.append(slice(first, first + length))
    return region._replace(window=tuple(window), seed=int(rng.integers(2**31)))
