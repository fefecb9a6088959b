"""Finding the noise of images: which parts belong together, and what noise each part has."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise import estimates
from nlmlearn.noise.from_references import measured_map
from nlmlearn.noise.models import Noise, PoissonGaussian, level_map, sensor_lines
from nlmlearn.noise.network import NoiseNetwork, shipped_noise_network
from nlmlearn.noise.noise_map import is_map, stacked
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.stages.channel_groups import Apart, grouped, shares_noise
from nlmlearn.stages.enlargement import as_enlarged
from nlmlearn.stages.image_noise import ImageNoise, Whole
from nlmlearn.stages.mosaic import as_mosaic
from nlmlearn.stages.stripes.offsets import Stripes, column_offsets, find_stripes
from nlmlearn.stages.stripes.stage import striped, with_own_stripes


@dataclass(frozen=True)
class NoiseEstimator:
    """Asks each way of splitting an image whether it applies, and estimates each part's noise.

    Attributes
    ----------
    model : "auto", "gaussian" or "poisson-gaussian"
    given : the noise, if it is known; only the grouping of channels is then estimated
    channel_mode : "auto", "apart", or "together" for one graph and one level of white noise
    bayer : whether the images are mosaics; None looks, and warns if they are
    network : the noise estimation network's parameters; None for the shipped ones
    named : whether ``"auto"`` gives white and photon noise as such, in place of a map
    stripes : "auto", "remove" or "keep"
    read_noise : a sensor's read noise and offset per channel, if only its gain is to be found
    bins_dim_pictures : whether :func:`.binned_if_dim` is applied to grey pictures
    offsets_of : finds the offsets of a plane's columns
    finds_alpha : whether a last channel of opacity is set aside, so that the colours stay together
    """

    model: str = "auto"
    given: Noise | None = None
    channel_mode: str = "auto"
    bayer: bool | None = False
    network: NoiseNetwork | None = None
    named: bool = False
    stripes: str = "auto"
    read_noise: tuple[Array, Array] | None = None
    bins_dim_pictures: bool = True
    offsets_of: Callable[[Array], Array | None] = column_offsets
    finds_alpha: bool = True

    @property
    def finds_level(self) -> bool:
        """Whether the noise level must be estimated, because the user has not given it."""
        return self.given is None and self.read_noise is None

    def settled_by(self, noise: ImageNoise) -> "NoiseEstimator":
        """Return the estimator that splits images into planes exactly if this noise does."""
        return replace(self, bayer=noise.period > 1)

    def is_shared(self, noise: ImageNoise, samples: NoiseSamples) -> bool:
        """Return whether the noise that was found in some parts of an image can serve all of it."""
        return noise.level > 0  # Otherwise the data may lie elsewhere.

    def saved_settings(self) -> dict[str, object]:
        """Return any further fitted attributes that a model file needs to rebuild it."""
        return {}

    def estimate(self, samples: NoiseSamples) -> ImageNoise:
        """Measure the noise against the references, or estimate it if there are none."""
        if self.read_noise is not None and self.given is None:
            return self._with_gains_found(samples, *self.read_noise)
        bayer = self.bayer if level_map(self.given) is None else bool(self.bayer)
        enlarged = as_enlarged(samples, self._channels) if self._is_blind(samples) else None
        return enlarged or as_mosaic(samples, bayer, self._channels) or self._channels(samples)

    def _is_blind(self, samples: NoiseSamples) -> bool:
        """Return whether nothing at all is known of the noise."""
        stated = self.given is not None or self.model != "auto" or self.named or self.bayer
        return not stated and samples.references is None

    def with_stripes_of(self, noise: ImageNoise, image: Array) -> ImageNoise:
        """Give noise that was found elsewhere the stripes of an image, where it is a map."""

        def own(whole: Whole, part: Array) -> Whole:
            if not is_map(whole.noise):
                return whole
            return with_own_stripes(whole, part, self.stripes, self._stripes_in)

        return noise.rebuilt(own, image)

    def _stripes_in(self, image: Array, threads: int = 1) -> Stripes | None:
        return find_stripes(image, self.offsets_of, self.stripes == "remove", threads)

    def _with_gains_found(self, samples: NoiseSamples, sigma: Array, offset: Array) -> ImageNoise:
        noise = replace(self, read_noise=None).estimate(samples)
        gains = np.concatenate([np.ravel(part.line()[0]) for part in noise.leaves()])
        given = PoissonGaussian.of_camera(np.resize(gains, samples.channels), sigma, offset)
        return replace(self.settled_by(noise), given=given).estimate(samples)

    def _channels(self, samples: NoiseSamples) -> ImageNoise:
        if self.channel_mode == "auto":
            for_any = self.given is None or self.given.channel(0) is self.given
            return grouped(samples, self._together, self._alone, self.finds_alpha and for_any)
        if self.channel_mode == "apart" and samples.channels > 1:
            return Apart.of(samples, self._alone)
        return self._together(samples)

    def _alone(self, samples: NoiseSamples, index: int) -> ImageNoise:
        given = self.given and self.given.channel(index)
        return replace(self, given=given)._together(samples.channel(index))

    def _together(self, samples: NoiseSamples) -> ImageNoise:
        if self.given is not None:
            sensor = sensor_lines([self.given]) is not None
            return Whole(estimates.for_counts(self.given, samples) if sensor else self.given)
        if self.model == "gaussian":
            return Whole(estimates.white_noise(samples, self.channel_mode == "auto", pooled=True))
        if self.model == "poisson-gaussian" or samples.counting:
            return Whole(estimates.sensor_noise(samples))
        return self._automatic(samples)

    def _automatic(self, samples: NoiseSamples) -> ImageNoise:
        if samples.references is None:
            found = self._blind(samples)
        else:
            count = samples.channels
            parts = [samples] if count in (1, 3) else map(samples.channel, range(count))
            noise = stacked([measured_map(*part.blocks) for part in parts])
            found = None if noise is None else Whole(noise)
        named = self.named or samples.references is not None
        kind = found.noise.kind if named and isinstance(found, Whole) and found.level else None
        if found is None and not named and (tiny := estimates.thumbnail_noise(samples)):
            return Whole(tiny)
        if found is None or kind in ("gaussian", "rician"):
            return Whole(estimates.white_noise(samples, self.channel_mode == "auto"))
        return Whole(estimates.sensor_noise(samples)) if kind == "poisson-gaussian" else found

    def _blind(self, samples: NoiseSamples) -> ImageNoise | None:
        """Return what the noise network finds; None if the images show too little."""
        images, count, volume = samples.images, samples.channels, samples.images[0].shape[1] > 1
        shared = count > 1 and (volume or count != 3) and shares_noise(samples.blocks[0])
        if shared and count != 3:
            return Apart.of(samples, self._alone)
        found = [self._stripes_in(a, samples.threads) if samples.located else None for a in images]
        network = self.network or shipped_noise_network()

        def read(some: NoiseSamples, channels: slice) -> Noise | None:
            offsets = [own and partial(own.at, channels) for own in found]
            return estimates.mapped_noise(some, network, offsets)

        if count == 1 or (count == 3 and (shared or not volume)):
            noise = read(samples, slice(None))
        else:
            related = replace(samples, related=True)
            parts = [read(related.channel(c), slice(c, c + 1)) for c in range(count)]
            if (noise := stacked(parts)) is None and any(parts):
                return Apart.of(samples, self._alone)
        if not is_map(noise):
            return None if noise is None else Whole(noise)
        stripes = found[0] if len(images) == 1 else None
        plain = count == 1 and not (volume or self.named or stripes or noise.background)
        if plain and self.bins_dim_pictures and (bins := estimates.binned_if_dim(noise, samples)):
            return Whole(bins)
        return striped(noise, images[0], self.stripes, stripes)
