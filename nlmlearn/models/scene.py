"""A noisy image with all that belongs to it, and what a model must offer to denoise it."""

from dataclasses import dataclass
from typing import Protocol

from nlmlearn._types import Array, Shape, Window
from nlmlearn.noise.models import Noise, Pullback


@dataclass(frozen=True)
class Scene:
    """(channels, z, y, x) views of the user's arrays, in their own dtypes.

    ``origin`` is the first pixel's place in the whole image, for models that vary by position.
    """

    noisy: Array
    noise: Noise
    guide: Array | None = None
    target: Array | None = None
    origin: Shape = (0, 0, 0)

    @property
    def shape(self) -> Shape:
        """The lengths along (z, y, x)."""
        return self.noisy.shape[1:]

    def crop(self, window: Window) -> "Scene":
        """Return a part of the scene; a slice with a negative step mirrors it."""
        guide, target = (None if a is None else a[:, *window] for a in (self.guide, self.target))
        origin = tuple(first + part.start for first, part in zip(self.origin, window, strict=True))
        return Scene(self.noisy[:, *window], self.noise.crop(window), guide, target, origin)


class Model(Protocol):
    """A denoiser for white noise, with a vector of parameters."""

    @property
    def halo(self) -> Shape:
        """The overlap that tiles need."""

    @property
    def tile_pixels(self) -> int | None:
        """The size of tile that runs fastest, each on one thread.

        None asks for tiles as large as memory allows, with all threads at work in each.
        """

    def bytes_per_pixel(self, channels: int, differentiate: bool) -> int:
        """Bound the working memory of :meth:`run`."""

    def run(
        self, parameters: Array, image: Array, guide: Array | None, level: float,
        *, origin: Shape, differentiate: bool, threads: int,
    ) -> tuple[Array, Pullback]:  # fmt: skip
        """Denoise an image whose noise has the standard deviation ``level``."""


def no_pullback(by_result: Array) -> Array:
    """Stand in for a pullback that was not asked for, so that its memory can be freed."""
    raise RuntimeError("This result was computed with differentiate=False.")


def run_scene(
    model: Model, parameters: Array, scene: Scene, differentiate: bool = False, threads: int = 1
) -> tuple[Array, Pullback]:
    """Denoise a scene in one piece, under its noise model."""

    def denoise(image: Array, guide: Array | None, level: float) -> tuple[Array, Pullback]:
        result, pullback = model.run(
            parameters, image, guide, level,
            origin=scene.origin, differentiate=differentiate, threads=threads,
        )  # fmt: skip
        return result, pullback if differentiate else no_pullback

    return scene.noise.remove(denoise, scene.noisy, scene.guide)
