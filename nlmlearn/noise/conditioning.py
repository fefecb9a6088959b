"""The description of stabilised noise that a blind network receives."""

from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape, Window
from nlmlearn.noise.spectrum import Context, context_sizes, tripled_shape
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
        unit = np.subtract(image[:, *view], self.floor).astype(np.float32, copy=False)
        unit = unit[:, :, ::2] + unit[:, :, 1::2]
        above = filtered(unit[..., ::2] + unit[..., 1::2], np.full(3, 1 / 3))
        span = np.maximum((self.ceiling - self.floor) / level, 1).astype(np.float32)
        above = np.clip(above * np.float32(0.25 / level), 0, span)
        local = np.ones(above.shape[1:], np.float32)
        if self.share is not None:
            rims = [(0, n - m) for n, m in zip(image.shape[2:], self.share.shape, strict=True)]
            local[...] = np.pad(self.share, rims, "edge")[::2, ::2][view[1:]]
        # Clipping and tone curves shift the mean, by more the nearer a value is to either end.
        maps = [
            np.log(local)[None],
            4 * local / (2 * local + above),
            2 * local / (local + (span - above)),
            above * (2 / span) - 1,
        ]
        return Context(
            None if self.share is None else local,
            np.concatenate(maps),
            self.traits.astype(np.float32),
        )
