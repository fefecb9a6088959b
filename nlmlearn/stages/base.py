"""The interface of a stage."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.noise.models import Noise
from nlmlearn.protocol import Pullback, Tile


class Holes(NamedTuple):
    """The pixels that an outer stage has hidden, and replaced by patches.

    Attributes
    ----------
    hidden : the mask of those pixels
    filled : the mask of those that get an estimate, or None
    grain : what the patches of wide holes have beyond a smooth surface
    """

    hidden: Array
    filled: Array | None
    grain: Array | float


class Offsets(NamedTuple):
    """What a sensor seems to have added to a tile, and the part of that which the result keeps."""

    found: Array | float
    kept: Array | float


class NoisyTile(NamedTuple):
    """A tile on its way through the stages, with its noise model.

    An outer stage may have found ``offsets`` and ``holes`` in it, and pixels that are ``kept``
    unchanged.
    """

    tile: Tile
    noise: Noise
    offsets: Offsets | None = None
    holes: Holes | None = None
    kept: Array | None = None

    @property
    def counted(self) -> Array | None:
        """The pixels that are neither hidden nor kept; None if all are."""
        masks = [mask for mask in (self.holes and self.holes.hidden, self.kept) if mask is not None]
        return ~reduce(np.logical_or, masks) if masks else None

    def with_image(self, image: Array) -> "NoisyTile":
        """Return the tile with other pixels."""
        return self._replace(tile=self.tile._replace(image=image))


Denoiser: TypeAlias = Callable[[NoisyTile], tuple[Array, Pullback]]


class Stage:
    """The base class of stages, which are frozen dataclasses.

    A field that has the name of an estimator's parameter, such as ``strength``, follows that
    parameter.
    """

    #: Whether it treats ``separate`` slices as it would treat each alone.
    separable = True

    @property
    def halo(self) -> Shape:
        """The (z, y, x) overlap that it adds to the model's."""
        return 0, 0, 0

    @property
    def reach(self) -> Shape:
        """The smallest total overlap that it needs, which it may share with the model."""
        return 0, 0, 0

    def acts_on(self, noisy: NoisyTile) -> bool:
        """Return whether it has anything to do. If not, the tile passes it by."""
        return True

    def run(self, inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Pullback]:
        """Denoise a tile with ``inner``, which is the later stages and the model."""
        raise NotImplementedError
