"""The description of stabilised noise that a blind network receives."""

from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape, Window
from nlmlearn.noise.spectrum import Context, context_sizes, tripled_shape
from nlmlearn.runtime.pointwise import Pointwise
from nlmlearn.runtime.separable import filtered

#: Traits are the entries of a spectrum's shape, and then these, counted from the end:
#: the logarithmic excess of offsets of rows and of columns; half the logarithm of the
#: kurtosis over a Gaussian's; half the skewness; the chance that the image is a magnitude;
#: and the correlation between neighbouring slices.
ROWS, COLUMNS, TAILS, SKEW, MAGNITUDE, DEPTH = range(-6, 0)
EXTRA_TRAITS = -ROWS


def trait_count(channels: int) -> int:
    """Count the traits of a grey or an RGB picture's noise."""
    return context_sizes(channels)[1] + EXTRA_TRAITS


@Pointwise
def _cell_sums(floor: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return ((a - floor) + (c - floor)) + ((b - floor) + (d - floor))


@Pointwise
def _near_ends(sums: Any, scale: float, span: Any, local: Any) -> tuple[Any, Any, Any]:
    """Clipping and tone curves shift the mean, by more the nearer a value is to either end."""
    above = np.clip(sums * scale, 0, span)
    dark, bright = 4 * local / (2 * local + above), 2 * local / (local + (span - above))
    return dark, bright, above * (2 / span) - 1


class Conditioning(NamedTuple):
    """The description of stabilised noise on which a blind network is conditioned.

    Attributes
    ----------
    traits : its spectrum and its distribution; all are 0 for white Gaussian noise
    share : each (y, x) pixel's share of the level, or None if all have the same
    floor, ceiling : the extreme values, at which the picture may be clipped
    """

    traits: Array
    share: Array | None
    floor: Array | float
    ceiling: Array | float

    @classmethod
    def white(cls, level: float, image: Array, axes: Shape) -> "Conditioning":
        """Describe white noise in grey or RGB pictures, whose channels lie along ``axes``."""
        traits = np.zeros(trait_count(len(image)))
        lowest, highest = (end(image, (0, *axes), keepdims=True) for end in (np.min, np.max))
        return cls(traits, None, lowest - level, highest + level)

    def tripled(self) -> "Conditioning":
        """Describe a grey picture's noise as that of three equal channels."""
        shape, rest = np.split(self.traits, [ROWS])
        return self._replace(traits=np.concatenate([tripled_shape(shape), rest]))

    def context(self, image: Array, level: float, view: Window) -> Context:
        """Describe the noise of a (channels, z, y, x) image of whole cells, seen through a view."""
        seen, channels = image[:, *view], len(image)
        quarters = [seen[..., y::2, x::2] for y in (0, 1) for x in (0, 1)]
        shape = quarters[0].shape
        sums = _cell_sums(
            np.asarray(self.floor, image.dtype), *quarters, out=np.empty(shape, np.float32)
        )
        span = np.maximum((self.ceiling - self.floor) / level, 1).astype(np.float32)
        local = np.ones(shape[1:], np.float32)
        maps = np.zeros((1 + 3 * channels, *shape[1:]), np.float32)
        if self.share is not None:
            rows, columns = (
                np.minimum(np.arange(0, n, 2), m - 1)
                for n, m in zip(image.shape[2:], self.share.shape, strict=True)
            )
            local[...] = self.share[rows[view[1]]].take(columns[view[2]], axis=1)
            np.log(local, out=maps[0])
        outs = tuple(maps[1:].reshape(3, *shape))
        _near_ends(
            filtered(sums, np.full(3, 1 / 3)), 0.25 / level, np.asarray(span), local, out=outs
        )
        return Context(None if self.share is None else local, maps, self.traits.astype(np.float32))
