"""The cascades of model formats 2 and 3, which receive the spectrum or the level of the noise."""

from dataclasses import dataclass, replace

import numpy as np

from nlmlearn._compat.noise.spectrum import Spectrum
from nlmlearn._types import Array, Window
from nlmlearn.cascade.model import CascadeModel
from nlmlearn.noise.spectrum import Context, context_sizes
from nlmlearn.protocol import Tile


@dataclass(frozen=True)
class SpectralCascade(CascadeModel):
    """A network for white noise gets a higher level where the noise is correlated."""

    def _level(self, tile: Tile) -> float:
        spectrum, level = tile.conditioning, super()._level(tile)
        raised = isinstance(spectrum, Spectrum) and not self.design.correlated
        return level * _white_share(spectrum.shape) if raised else level

    def _describe(self, tile: Tile, image: Array, level: float, view: Window) -> Context:
        spectrum, tripled = tile.conditioning, len(image) < self.design.channels
        if not (
            isinstance(spectrum, Spectrum) and len(spectrum.shape) == context_sizes(len(image))[1]
        ):
            spectrum = Spectrum.white(level, image)
        seen = image.repeat(self.design.channels, axis=0) if tripled else image
        spectrum = spectrum.tripled() if tripled else spectrum
        return replace(spectrum, level=level).context(seen[:, *view])


def _white_share(shape: Array) -> float:
    """Return the factor to the level of white noise that is as strong at the scales denoised."""
    return max(float(np.sqrt(np.mean(np.exp(2 * shape[1:4])))), 1.0)
