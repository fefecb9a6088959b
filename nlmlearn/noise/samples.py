"""Images whose noise is to be found, with the samples that have been cut from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.counts import counted
from nlmlearn.noise.sampling import MOST_BLOCKS, sample, usable_blocks, without_fill_values
from nlmlearn.runtime.properties import cached_property

#: Smaller images say too little about their own noise.
ENOUGH_PIXELS = 1024
_BLOCKS = 1500  # With all their channels, from images that have no references.


@dataclass(frozen=True)
class NoiseSamples:
    """(channels, z, y, x) images with the same noise, and their references if there are any.

    They are ``located`` if each shows the whole frame, so that the noise may depend on the place.
    Their channels are ``related`` if they show one scene; each one's ``others`` are then the next.
    The estimate may use so many ``threads``.
    """

    images: Sequence[Array]
    references: Sequence[Array] | None = None
    located: bool = False
    related: bool = False
    others: Sequence[Array] | None = None
    threads: int = 1

    def mapped(self, function: Callable[[Array], Array]) -> "NoiseSamples":
        """Apply a function to every image and reference."""
        references = self.references and list(map(function, self.references))
        images = list(map(function, self.images))
        return NoiseSamples(images, references, self.located, threads=self.threads)

    def channel(self, index: int) -> "NoiseSamples":
        """Return one channel of everything."""
        if self.channels == 1:
            return self
        one, other = self.mapped(lambda image: image[index, None]), index - 1 if index else 1
        return replace(one, others=[a[other, None] for a in self.images]) if self.related else one

    @property
    def channels(self) -> int:
        """How many channels each image has."""
        return len(self.images[0])

    @cached_property
    def pixels(self) -> int:
        """How many pixels there are in all."""
        return sum(math.prod(image.shape[1:]) for image in self.images)

    def _usable(self, most: int, together: bool) -> list[Array]:
        blocks = usable_blocks(self.images, most, together, self.references)
        return np.split(blocks, 1 if self.references is None else 2, axis=1)

    @cached_property
    def blocks(self) -> list[Array]:
        """Usable blocks with all their channels; and the references', if there are any."""
        return self._usable(_BLOCKS if self.references is None else MOST_BLOCKS, together=True)

    @cached_property
    def pooled(self) -> list[Array]:
        """More usable blocks, of one channel each."""
        return self._usable(MOST_BLOCKS, together=False)

    @cached_property
    def preview_blocks(self) -> Array:
        """A few blocks of any kind, with NaN where there is no data."""
        blocks = sample(self.images, 400, together=True)
        without_fill_values(blocks.swapaxes(0, 1))
        return blocks

    @cached_property
    def values(self) -> list[Array]:
        """Some measured values of each channel."""
        return [channel[~np.isnan(channel)] for channel in self.preview_blocks.swapaxes(0, 1)]

    @cached_property
    def counting(self) -> tuple[float, float] | None:
        """The gain and intercept, if the one channel holds scattered whole counts."""
        lowest = np.fmin.reduce(self.preview_blocks, None)
        if (
            self.channels > 1
            or self.pixels < ENOUGH_PIXELS
            or np.mean(self.preview_blocks > lowest) > 0.75
        ):
            return None
        return counted(without_fill_values(sample(self.images).swapaxes(0, 1)).swapaxes(0, 1))
