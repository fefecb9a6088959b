"""The noise of a whole image, which may be denoised in parts that each have their own."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.noise.models import Noise, batch_key
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.protocol import Pullback, Tile
from nlmlearn.stages.base import Denoiser, NoisyTile


class ImageNoise:
    """A tree whose leaves are parts with one noise each. It is the outermost stage of a tile.

    Attributes
    ----------
    arrangement : what ``estimate_noise`` calls it
    channel_mode : the argument with which an estimator would group the channels in the same way
    period : the pixels along each side after which the parts repeat
    """

    arrangement: ClassVar[str] = "together"
    channel_mode: ClassVar[str] = "together"
    period: ClassVar[int] = 1

    def leaves(self) -> list[Noise]:
        """List the noise of each part that is denoised."""
        raise NotImplementedError

    def sampled(self, samples: NoiseSamples) -> "list[tuple[Whole, NoiseSamples]]":
        """Pair the parts of a typical slice with their samples."""
        raise NotImplementedError

    def rebuilt(self, function: "Callable[[Whole, Array], ImageNoise]", image: Array) -> Self:
        """Replace each leaf by a function of it and of its part of an image."""
        raise NotImplementedError

    def marked(self, function: Callable[[Noise, Array], Any], image: Array) -> Array:
        """Join a function of each part's noise and pixels into floats of the image's shape."""
        raise NotImplementedError

    def crop(self, window: Window) -> Self:
        """Return the noise of a part of the image."""
        raise NotImplementedError

    def scaled(self, factor: float) -> Self:
        """Return noise ``factor`` times as strong."""
        raise NotImplementedError

    def run(self, inner: Denoiser, tile: Tile) -> tuple[Array, Pullback]:
        """Denoise each part of a tile."""
        raise NotImplementedError

    @property
    def batch_key(self) -> Hashable | None:
        """A key that is equal for pictures that may share a batch; None if each must go alone."""
        return None

    @property
    def level(self) -> float:
        """The root mean square of the parts' levels."""
        return float(np.sqrt(np.mean([leaf.level**2 for leaf in self.leaves()])))

    @property
    def stride(self) -> int:
        """How many of the image's pixels one pixel of the model's may span."""
        return self.period * max(leaf.stride for leaf in self.leaves())

    def variance(self, image: Array) -> Array:
        """Return the noise variance at each pixel."""
        return self.marked(lambda noise, part: noise.variance(part), image)


@dataclass(frozen=True)
class Whole(ImageNoise):
    """An image, or a part of one, that is denoised in one piece."""

    noise: Noise

    def leaves(self) -> list[Noise]:
        return [self.noise]

    def sampled(self, samples: NoiseSamples) -> "list[tuple[Whole, NoiseSamples]]":
        return [(self, samples)]

    def rebuilt(self, function: "Callable[[Whole, Array], ImageNoise]", image: Array) -> Any:
        return function(self, image)

    def marked(self, function: Callable[[Noise, Array], Any], image: Array) -> Array:
        return np.broadcast_to(np.asarray(function(self.noise, image), float), image.shape)

    def crop(self, window: Window) -> Self:
        noise = self.noise.crop(window)
        return self if noise is self.noise else replace(self, noise=noise)

    def scaled(self, factor: float) -> Self:
        return replace(self, noise=self.noise.scaled(factor))

    def run(self, inner: Denoiser, tile: Tile) -> tuple[Array, Pullback]:
        return inner(NoisyTile(tile, self.noise))

    @property
    def batch_key(self) -> Hashable | None:
        return batch_key(self.noise)


@dataclass(frozen=True)
class Split(ImageNoise):
    """The base class of the ways to split an image into ``parts``."""

    parts: tuple[ImageNoise, ...]
    channel_mode = "apart"

    def split(self, image: Array) -> list[Array]:
        """Return the parts of an image."""
        raise NotImplementedError

    def join(self, parts: list[Array], like: Array) -> Array:
        """Make an image of its parts."""
        return np.concatenate(parts)

    def join_adjoint(self, by_image: Array) -> list[Array]:
        """Apply the adjoint of :meth:`join`."""
        return self.split(by_image)

    def tiles(self, tile: Tile) -> list[Tile]:
        """Return the parts of a tile."""
        images = self.split(tile.image)
        guides = [None] * len(images) if tile.guide is None else self.split(tile.guide)
        return [tile._replace(image=a, guide=b) for a, b in zip(images, guides, strict=True)]

    def leaves(self) -> list[Noise]:
        return [leaf for part in self.parts for leaf in part.leaves()]

    def sampled(self, samples: NoiseSamples) -> list[tuple[Whole, NoiseSamples]]:
        def own(index: int) -> NoiseSamples:
            return samples.mapped(lambda image: self.split(image)[index])

        return [pair for i, part in enumerate(self.parts) for pair in part.sampled(own(i))]

    def rebuilt(self, function: Callable[[Whole, Array], ImageNoise], image: Array) -> Self:
        pairs = zip(self.parts, self.split(image), strict=True)
        return replace(self, parts=tuple(part.rebuilt(function, own) for part, own in pairs))

    def marked(self, function: Callable[[Noise, Array], Any], image: Array) -> Array:
        pairs = zip(self.parts, self.split(image), strict=True)
        marks = [part.marked(function, own) for part, own in pairs]
        return self.join(marks, np.zeros(image.shape))

    def crop(self, window: Window) -> Self:
        return replace(self, parts=tuple(part.crop(window) for part in self.parts))

    def scaled(self, factor: float) -> Self:
        return replace(self, parts=tuple(part.scaled(factor) for part in self.parts))

    def run(self, inner: Denoiser, tile: Tile) -> tuple[Array, Pullback]:
        pairs = zip(self.parts, self.tiles(tile), strict=True)
        results, pullbacks = zip(*(part.run(inner, own) for part, own in pairs), strict=True)

        def pullback(by_result: Array) -> Array:
            pairs = zip(pullbacks, self.join_adjoint(by_result), strict=True)
            return np.asarray(sum(back(by_part) for back, by_part in pairs))

        return self.join(list(results), tile.image), pullback

    @property
    def batch_key(self) -> Hashable | None:
        keys = [part.batch_key for part in self.parts]
        return None if None in keys else (type(self), *keys)
