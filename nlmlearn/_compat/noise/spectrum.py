"""Noise with any spectrum and a brightness-dependent level, and its encoding for a network."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.noise.spectrum import Context, context_sizes, tripled_shape

_FAINTEST_PLACE = 0.1  # Of the level.


@dataclass(frozen=True)
class Spectrum:
    """The noise of a grey or an RGB picture.

    Attributes
    ----------
    level : its root mean square within 8×8 blocks
    knots, curve : some brightnesses, and the noise at each as a share of ``level``
    shape : see :mod:`nlmlearn.noise.spectrum`
    floor, ceiling : the extreme values, at which the picture may be clipped
    """

    level: float
    knots: Array
    curve: Array
    shape: Array
    floor: float
    ceiling: float

    @classmethod
    def white(cls, level: float, image: Array) -> "Spectrum":
        """Describe white noise in a grey or RGB image that is nowhere clipped."""
        floor, ceiling = float(image.min()) - level, float(image.max()) + level
        shape = np.zeros(context_sizes(len(image))[1])
        return cls(level, np.array([floor, ceiling]), np.ones(2), shape, floor, ceiling)

    def tripled(self) -> "Spectrum":
        """Describe a grey picture's noise as that of three equal channels."""
        return replace(self, shape=tripled_shape(self.shape))

    def context(self, image: Array) -> Context:
        """Describe the noise of a (channels, z, y, x) image with even sides."""
        unit = (np.subtract(image, self.floor, dtype=float) / (4 * self.level)).astype(np.float32)
        unit = unit[:, :, ::2] + unit[:, :, 1::2]
        above = ndimage.uniform_filter(unit[..., ::2] + unit[..., 1::2], (1, 1, 3, 3))
        local = np.interp(above.mean(axis=0), (self.knots - self.floor) / self.level, self.curve)
        local = np.maximum(local, _FAINTEST_PLACE).astype(np.float32)
        span = np.float32(max((self.ceiling - self.floor) / self.level, 1))
        above = np.clip(above, 0, span)
        # Clipping and tone curves shift the mean, by more the nearer a value is to either end.
        maps = [
            np.log(local)[None],
            4 * local / (2 * local + above),
            2 * local / (local + (span - above)),
            2 * above / span - 1,
        ]
        return Context(local, np.concatenate(maps), self.shape.astype(np.float32))
