"""A noisy image with its noise model, and denoising it as a single tile."""

from dataclasses import dataclass, replace
from functools import partial

from nlmlearn._types import Array, Shape, Window
from nlmlearn.protocol import Footprint, Model, Pullback, Tile, no_pullback
from nlmlearn.runtime.arrays import as_floats
from nlmlearn.stages.base import NoisyTile
from nlmlearn.stages.image_noise import ImageNoise
from nlmlearn.stages.sequence import Stages

_USUAL_STAGES = Stages()


@dataclass(frozen=True)
class Observation:
    """A noisy image with its noise model, and the stages that it passes through.

    Attributes
    ----------
    noisy, guide, target : (channels, z, y, x) views of the user's arrays, which may be masked
    origin, separate, wanted : as in :class:`.Tile`
    """

    noisy: Array
    noise: ImageNoise
    guide: Array | None = None
    target: Array | None = None
    origin: Shape = (0, 0, 0)
    stages: Stages = _USUAL_STAGES
    separate: bool = False
    wanted: range | None = None

    @property
    def shape(self) -> Shape:
        """The lengths along (z, y, x)."""
        return self.noisy.shape[1:]

    def crop(self, window: Window) -> "Observation":
        """Return a part of the image; a slice with a negative step mirrors it."""
        guide, target = (None if a is None else a[:, *window] for a in (self.guide, self.target))
        origin = tuple(first + part.start for first, part in zip(self.origin, window, strict=True))
        noisy, noise = self.noisy[:, *window], self.noise.crop(window)
        return replace(self, noisy=noisy, noise=noise, guide=guide, target=target, origin=origin)

    def wanting(self, slices: slice) -> "Observation":
        """Return the observation with only some of its slices still wanted."""
        first, last = self.origin[0] + slices.start, self.origin[0] + slices.stop
        before = range(first, last) if self.wanted is None else self.wanted
        return replace(self, wanted=range(max(first, before.start), min(last, before.stop)))

    def footprint(self, model: Model, differentiate: bool = False) -> Footprint:
        """Return what a model needs for this image, within its stages and under its noise."""
        own = model.footprint(len(self.noisy), differentiate)
        return widened(own, self.stages, self.noise.stride)


def widened(footprint: Footprint, stages: Stages, stride: int) -> Footprint:
    """Add the stages' overlap to a model's, and scale it by a noise model's ``stride``."""
    (depth, *across), least = (
        tuple(a + b for a, b in zip(halo, stages.halo, strict=True))
        for halo in (map(max, footprint.halo, stages.reach), footprint.least_halo)
    )
    return footprint._replace(
        halo=(depth, *(rim * stride for rim in across)),
        least_halo=least,
        cell=footprint.cell * stride,
        separable=footprint.separable and stages.separable,
    )


def run_whole(
    model: Model,
    parameters: Array,
    observation: Observation,
    differentiate: bool = False,
    threads: int = 1,
) -> tuple[Array, Pullback]:
    """Denoise an observation as one tile. Missing pixels that are not filled come back as NaN."""

    def denoise(noisy: NoisyTile) -> tuple[Array, Pullback]:
        result, pullback = model.run(parameters, noisy.tile)
        return result, pullback if differentiate else no_pullback

    tile = Tile(
        observation.noisy,
        observation.guide,
        origin=observation.origin,
        differentiate=differentiate,
        threads=threads,
        separate=observation.separate,
        wanted=observation.wanted,
    )
    return observation.noise.run(partial(observation.stages.run, denoise), tile.mapped(as_floats))
