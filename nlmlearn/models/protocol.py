"""What a model must offer to the pipeline."""

from typing import Protocol

from nlmlearn._types import Array, Shape
from nlmlearn.noise.models import Piece, Pullback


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
