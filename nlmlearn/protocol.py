"""The interface of a model: it turns one tile of an image into a result and a pullback."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from nlmlearn._types import Array, Shape
from nlmlearn.runtime.warm_starts import WarmStarts

#: Maps the derivative of a loss by a result to its derivative by the model's parameters.
Pullback: TypeAlias = Callable[[Array], Array]


class Tile(NamedTuple):
    """A part of an image, as a model receives it.

    Attributes
    ----------
    image, guide : (channels, z, y, x) floats; a model builds its graph from the guide, if any
    level : the standard deviation of the noise
    conditioning : a further description of the noise, for a model that is conditioned on one
    valid : the (z, y, x) pixels that are data, or None for all
    origin : the position of the first pixel in the whole image
    differentiate : whether the pullback will be called
    separate : whether the slices are unrelated pictures, none with missing or extreme pixels
    wanted : the slices of the whole image whose results will be used, or None for all
    """

    image: Array
    guide: Array | None = None
    level: float = 1.0
    conditioning: Any = None
    valid: Array | None = None
    origin: Shape = (0, 0, 0)
    differentiate: bool = False
    threads: int = 1
    separate: bool = False
    wanted: range | None = None

    @property
    def axes(self) -> Shape:
        """The axes along which one channel of one picture or volume lies."""
        return (2, 3) if self.separate else (1, 2, 3)

    def mapped(self, function: Callable[[Array], Array]) -> "Tile":
        """Apply a function to the image and the guide."""
        guide = None if self.guide is None else function(self.guide)
        return self._replace(image=function(self.image), guide=guide)


TileDenoiser: TypeAlias = Callable[[Tile], tuple[Array, Pullback]]


class Footprint(NamedTuple):
    """What a model needs of the tiles that it is given, and the memory that it takes.

    Attributes
    ----------
    halo : the (z, y, x) overlap at which tiles give the result of the whole image
    least_halo : the overlap that is kept when memory is short
    bytes_per_pixel, fixed_bytes : a bound on the working memory
    cell : tiles start on multiples of this many rows and columns
    tile_pixels : the tile size that runs fastest; None for as large as will fit
    shares_threads : whether several threads can work on one tile
    separable : whether the slices of a tile may be ``separate`` pictures
    slab_depth : if not 0, an image is cut along z first, and the memory of a tile is at least that
        of so many slices
    whole_image : whether an image cannot be cut into tiles at all
    """

    halo: Shape
    least_halo: Shape
    bytes_per_pixel: int
    fixed_bytes: int = 0
    cell: int = 1
    tile_pixels: int | None = None
    shares_threads: bool = True
    separable: bool = False
    slab_depth: int = 0
    whole_image: bool = False


class Model:
    """The base class of denoisers with a vector of parameters."""

    def footprint(self, channels: int = 1, differentiate: bool = False) -> Footprint:
        """Return the needs of :meth:`run`, for tiles with a given number of channels."""
        raise NotImplementedError

    def run(self, parameters: Array, tile: Tile) -> tuple[Array, Pullback]:
        """Denoise a tile."""
        raise NotImplementedError

    def for_image(self, shape: Shape, noises: Sequence[Any] | None) -> "Model":
        """Return the variant for an image's shape and noises; for None, the most demanding."""
        return self

    def warn_of(self, results: Sequence[Array]) -> None:
        """Issue any warning about a set of results, once."""

    def starting_from(self, starts: WarmStarts) -> "Model":
        """Return the model that takes its solves' first guesses from ``starts``, if it can."""
        return self

    def fixed_at(self, parameters: Array) -> tuple["Model", Array]:
        """Return the model and parameters that a fit keeps, once it has found these."""
        return self, parameters


def no_pullback(by_result: Array) -> Array:
    """Stand in for a pullback that was not asked for, so that its memory can be freed."""
    raise RuntimeError("This result was computed with differentiate=False.")
