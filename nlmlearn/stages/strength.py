"""The two halves of ``strength``: a blend with the input below 1, and a higher level above."""

from dataclasses import dataclass

import numpy as np

from nlmlearn._types import Array
from nlmlearn.protocol import Pullback
from nlmlearn.stages.base import Denoiser, NoisyTile, Stage


@dataclass(frozen=True)
class Blend(Stage):
    """Blends the result with the input, except at filled pixels. Training does not use it."""

    strength: float = 1.0

    def acts_on(self, noisy: NoisyTile) -> bool:
        return self.strength < 1

    def run(self, inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Pullback]:
        result, pullback = inner(noisy)
        image, filled = noisy.tile.image, noisy.holes and noisy.holes.filled
        blend = image + self.strength * (result - image)
        return blend if filled is None else np.where(filled, result, blend), pullback


@dataclass(frozen=True)
class RaisedLevel(Stage):
    """Tells the model that the noise is stronger than it is."""

    strength: float = 1.0

    def acts_on(self, noisy: NoisyTile) -> bool:
        return self.strength > 1

    def run(self, inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Pullback]:
        tile = noisy.tile
        return inner(noisy._replace(tile=tile._replace(level=tile.level * self.strength)))
