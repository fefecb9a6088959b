"""The interface between models and the pipeline: a model turns a piece into a result."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from nlmlearn._types import Array, Shape
from nlmlearn.noise.conditioning import Conditioning
from nlmlearn.noise.legacy.spectrum import Spectrum


class Neighbours(NamedTuple):
    """What the frames about it show, for a frame that has been merged with them.

    Attributes
    ----------
    differences : (channels, spans, z, y, x); the mean of each span of frames, less the merged frame
    noise : (z, y, x); the standard deviation of one frame's noise, before merging
    """

    differences: Array
    noise: Array


class Piece(NamedTuple):
    """A part of an image on its way to a model.

    Attributes
    ----------
    image, guide : (channels, z, y, x) floats; a model builds its graph from the guide, if any
    level : the noise's standard deviation
    conditioning : what a blind network is told of the noise
    spectrum : the same, for the networks of model formats 2 and 3
    valid : the (z, y, x) pixels that are data, or None for all
    origin : the first pixel's place in the whole image, for models that vary by position
    differentiate : whether the pullback will be called
    separate : whether the slices are unrelated pictures, none with awkward pixels
    wanted : the frames of the whole film whose results will be used, or None for all
    neighbours : for a network for films, in units of the level; None if the frame is alone
    """

    image: Array
    guide: Array | None = None
    level: float = 1.0
    spectrum: Spectrum | None = None
    valid: Array | None = None
    origin: Shape = (0, 0, 0)
    differentiate: bool = False
    threads: int = 1
    conditioning: Conditioning | None = None
    separate: bool = False
    wanted: range | None = None
    neighbours: Neighbours | None = None

    @property
    def axes(self) -> Shape:
        """The axes along which one channel of one picture or volume lies."""
        return (2, 3) if self.separate else (1, 2, 3)

    def mapped(self, function: Callable[[Array], Array]) -> "Piece":
        """Apply a function to the image and the guide."""
        guide = None if self.guide is None else function(self.guide)
        return self._replace(image=function(self.image), guide=guide)


#: Maps the derivative of a loss by a result to that by the model's parameters.
Pullback: TypeAlias = Callable[[Array], Array]
Denoiser: TypeAlias = Callable[[Piece], tuple[Array, Pullback]]


class Model(Protocol):
    """A denoiser with a vector of parameters."""

    @property
    def halo(self) -> Shape:
        """The overlap that tiles need."""

    @property
    def least_halo(self) -> Shape:
        """The overlap below which memory is refused."""

    @property
    def cell(self) -> int:
        """Tiles start on multiples of this many rows and columns."""

    @property
    def shares_threads(self) -> bool:
        """Whether several threads can work on one piece."""

    @property
    def separable(self) -> bool:
        """Whether it can take a piece whose slices are ``separate`` pictures."""

    @property
    def fixed_bytes(self) -> int:
        """The working memory that a piece takes whatever its size."""

    def tile_pixels(self, pixels: int) -> int | None:
        """Return the fastest size of tile for so many pixels; None for as large as will fit."""

    def bytes_per_pixel(self, channels: int, differentiate: bool) -> int:
        """Bound the working memory of :meth:`run`."""

    def run(self, parameters: Array, piece: Piece) -> tuple[Array, Pullback]:
        """Denoise a piece."""
