"""Finding the noise of images: which parts belong together, and what noise each part has."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.arrangement import Apart, Mosaic, Repeated, WithAlpha, mosaic_planes
from nlmlearn.noise.channels import ends_in_alpha, is_mosaic, is_repeated, likeness, shares_noise
from nlmlearn.noise.counts import BINS_ALONE, FEW_COUNTS, FewCounts, scale_of
from nlmlearn.noise.from_references import measured_level, measured_line, measured_map
from nlmlearn.noise.lattice import Sample, sample_blocks
from nlmlearn.noise.models import Gaussian, GaussianMap, Noise, PoissonGaussian
from nlmlearn.noise.network import NoiseNetwork, read_noise, shipped_noise_network
from nlmlearn.noise.noise_map import NoiseMap, stacked
from nlmlearn.noise.samples import ENOUGH_PIXELS, NoiseSamples
from nlmlearn.noise.sampling import ENOUGH, is_usable, without_fill_values
from nlmlearn.noise.validity import HOT_IF_KEPT, ISOLATED, hot_pixels
from nlmlearn.noise.white_and_sensor import fit_variance_line, gaussian_level, sensor_line
from nlmlearn.runtime.arrays import as_data
from nlmlearn.runtime.caller import warn

_RGB_LIKENESS = 0.14  # Three channels with a lower ``likeness`` are denoised apart.
_OTHER_LIKENESS = 0.7  # The same for other counts, which are seldom colours.
_SAME_LEVEL_RATIO = 1.15  # Channels whose noise differs by less share one level.
_MOST_LEVEL_RATIO = 1.9  # Colours whose noise differs by more are denoised apart.
_MOST_SPAN_RATIO = 6.0  # And so are channels whose local ranges differ by more.
_RARELY_HOT = 0.02  # Of the blocks.
_FAR_CONTRASTS = 2.3  # A mixture of channels is denoised as little as the clearest of them.


class MosaicWarning(UserWarning):
    """An image looks like a raw colour mosaic, but ``bayer`` is not set."""


def looks_like_mosaic(samples: NoiseSamples) -> bool:
    """Return whether single-channel images are a 2×2 colour mosaic."""
    if samples.channels > 1 or samples.pixels < ENOUGH_PIXELS:
        return False
    return is_mosaic(samples.preview_blocks[~np.isnan(samples.preview_blocks.sum(axis=(1, 2, 3)))])


def warn_of_mosaic(treated: bool) -> None:
    """Suggest the option for raw mosaics."""
    warn(
        "The image looks like a raw colour mosaic"
        f"{', so its four planes were denoised as such' * treated}. "
        "If it is one, pass bayer=True (--bayer); if not, bayer=False (--no-bayer).",
        MosaicWarning,
    )


def for_counts(noise: PoissonGaussian, samples: NoiseSamples) -> PoissonGaussian:
    """Return sensor noise in the form that suits the number of counts in the images."""
    counts = noise.counts(samples.preview_blocks.swapaxes(0, 1))
    known = ~np.isnan(counts)
    few = samples.pixels >= ENOUGH_PIXELS and known.any() and counts[known].mean() < FEW_COUNTS
    if not few:
        return PoissonGaussian(noise.gain, noise.intercept)
    image = samples.images[len(samples.images) // 2]
    middle = (
        slice(max(n - most, 0) // 2, (n + most) // 2)
        for n, most in zip(image.shape[1:], (2, 512, 512), strict=True)
    )
    view = noise.counts(without_fill_values(as_data(image[:, *middle], float)))
    return FewCounts(noise.gain, noise.intercept, *scale_of(np.nan_to_num(view)))


def binned_if_dim(noise: NoiseMap, samples: NoiseSamples) -> Noise:
    """Treat a map's noise as that of a few photons, if the pictures have no detail finer than bins.

    A photomultiplier's pulses vary in height, so its photons cannot be counted. The variance of
    their sum is still proportional to the brightness, and the lowest frequencies show the gain. The
    network alone does not average over enough pixels for so faint a signal.
    """
    variances = noise.deviations[0] ** 2 * noise.mean_square_share * np.exp(2 * noise.traits[0])
    gain, intercept = fit_variance_line(noise.knots[0], variances)
    found = for_counts(PoissonGaussian(np.array([gain]), np.array([intercept])), samples)
    return found if isinstance(found, FewCounts) and found.width > BINS_ALONE else noise


@dataclass(frozen=True)
class NoiseEstimator:
    """Estimates the noise of images, and groups their channels.

    Attributes
    ----------
    model : "auto", "gaussian" or "poisson-gaussian"
    given : the noise, if it is known; only the grouping of channels is then estimated
    channel_mode : "auto", "apart", or "together" for one graph and one level of white noise
    bayer : whether the images are mosaics; None looks, and warns if they are
    network : the noise estimation network's parameters; None for the shipped ones
    named : whether ``"auto"`` gives white and photon noise as such, in place of a map
    stripes : whether offsets of rows and columns are removed with the rest of a map's noise
    read_noise : a sensor's read noise and offset per channel, if only its gain is to be found
    bins_dim_pictures : whether :func:`binned_if_dim` is applied to grey pictures
    map_type : the class of its maps, which decides what counts as stripes
    finds_alpha : whether a last channel of opacity is set aside, so that the colours stay together
    """

    model: str = "auto"
    given: Noise | None = None
    channel_mode: str = "auto"
    bayer: bool | None = False
    network: NoiseNetwork | None = None
    named: bool = False
    stripes: bool = True
    read_noise: tuple[Array, Array] | None = None
    bins_dim_pictures: bool = True
    map_type: type[NoiseMap] = NoiseMap
    finds_alpha: bool = True

    @property
    def finds_level(self) -> bool:
        """Whether the noise level must be estimated, because the user has not given it."""
        return self.given is None and self.read_noise is None

    def is_shared(self, noise: Noise, samples: NoiseSamples) -> bool:
        """Return whether the noise that was found in some parts of an image can serve all of it."""
        return noise.level > 0  # Otherwise the data may lie elsewhere.

    def saved_settings(self) -> dict[str, object]:
        """Return any further fitted attributes that a model file needs to rebuild it."""
        return {}

    def estimate(self, samples: NoiseSamples) -> Noise:
        """Measure the noise against the references, or estimate it if there are none."""
        if self.read_noise is not None and self.given is None:
            return self._with_gains_found(samples, *self.read_noise)
        mosaic = self.bayer
        if (
            mosaic is None
            and not isinstance(self.given, GaussianMap)
            and looks_like_mosaic(samples)
        ):
            mosaic = True
            warn_of_mosaic(treated=True)
        if mosaic:
            return Mosaic((self._channels(replace(samples.mapped(mosaic_planes), related=True)),))
        return self._channels(samples)

    def _with_gains_found(self, samples: NoiseSamples, sigma: Array, offset: Array) -> Noise:
        noise = replace(self, read_noise=None).estimate(samples)
        gains = np.concatenate([np.ravel(part.line()[0]) for part in noise.leaves()])
        given = PoissonGaussian.of_camera(np.resize(gains, samples.channels), sigma, offset)
        return replace(self, given=given, bayer=noise.is_mosaic).estimate(samples)

    def _apart(self, samples: NoiseSamples) -> Apart:
        return Apart(tuple(self._one(samples, index) for index in range(samples.channels)))

    def _one(self, samples: NoiseSamples, index: int) -> Noise:
        given = self.given and self.given.channel(index)
        return replace(self, given=given)._noise(samples.channel(index))

    def _channels(self, samples: NoiseSamples) -> Noise:
        rgb = samples.channels == 3
        if samples.channels == 1 or self.channel_mode == "together":
            return self._noise(samples)
        if self.channel_mode == "apart":
            return self._apart(samples)
        for_any = self.finds_alpha and (self.given is None or self.given.channel(0) is self.given)
        if for_any and not samples.related and ends_in_alpha(samples.preview_blocks):
            colours = self._channels(samples.mapped(lambda image: image[:-1]))
            return WithAlpha((colours, Gaussian(0.0)))
        if is_repeated(samples.preview_blocks) and samples.pixels > 1:
            return Repeated((self._one(samples, 0),))
        if samples.pixels < ENOUGH_PIXELS:
            return self._noise(samples) if rgb else self._apart(samples)
        blocks = samples.blocks[0]
        if not len(blocks):
            return self._apart(samples)
        spans = np.ptp(blocks[:: -(-len(blocks) // 500)], axis=(2, 3)).mean(axis=0)
        alike = likeness(blocks)
        related = not alike < _RGB_LIKENESS if rgb else alike > _OTHER_LIKENESS
        if not related or spans.max() > _MOST_SPAN_RATIO * spans.min():
            return self._apart(samples)
        noise = self._noise(samples)
        if (rgb or noise.parts) and not isinstance(noise, Gaussian | PoissonGaussian):
            return noise
        means = blocks.mean(axis=(0, 2, 3)).reshape(-1, 1, 1, 1)
        if isinstance(noise, NoiseMap | PoissonGaussian):
            variance = np.ravel(noise.variance(means))
        else:
            variance = np.broadcast_to(noise.line()[1], samples.channels)
        levels = np.sqrt(np.maximum(variance, 1e-300))
        contrasts, far = (levels, _MOST_LEVEL_RATIO) if rgb else (spans / levels, _FAR_CONTRASTS)
        return self._apart(samples) if contrasts.max() > far * contrasts.min() else noise

    def _noise(self, samples: NoiseSamples) -> Noise:
        """Return the noise of channels that are denoised together."""
        if isinstance(self.given, PoissonGaussian):
            return for_counts(self.given, samples)
        if self.given is not None:
            return self.given
        if self.model == "gaussian":
            return self._gaussian(samples, lambda: samples.pooled)
        if self.model == "poisson-gaussian" or samples.counting:
            return sensor_noise(samples)
        return self._automatic(samples)

    def _gaussian(self, samples: NoiseSamples, pooled: Callable[[], list[Array]]) -> Gaussian:
        level = gaussian_level if samples.references is None else measured_level
        if samples.channels > 1 and self.channel_mode == "auto" and samples.pixels >= ENOUGH_PIXELS:
            levels = np.array(
                [level(*(part[:, [c]] for part in samples.blocks)) for c in range(samples.channels)]
            )
            if levels.min() > 0 and levels.max() > _SAME_LEVEL_RATIO * levels.min():
                return Gaussian.of_channels(levels)
        return Gaussian(level(*pooled()))

    def _read(self, samples: NoiseSamples) -> NoiseMap | Gaussian | None:
        """Estimate the noise of one or three channels, or return None if too little is visible."""
        images = samples.images
        stripes = [
            self.map_type.stripes_in(image, samples.threads) if samples.located else None
            for image in images
        ]
        sample = sample_blocks(images, samples.others, stripes, samples.located)
        if sample is None:
            return None
        usable = sample.blocks[is_usable(sample.blocks)]
        if len(usable) < ENOUGH * len(sample.blocks):  # They may be a drawing's soft edges.
            usable = samples.blocks[0]
        if not len(usable) or is_two_tone(usable):
            return Gaussian(0.0)
        network = self.network or shipped_noise_network()
        noise = read_noise(network, sample, samples.threads)
        if (rest := _without_hot_pixels(sample, noise)) is not None:
            noise = read_noise(network, rest, samples.threads)
        return replace(
            self.map_type(**{field.name: getattr(noise, field.name) for field in fields(noise)}),
            limits=np.array([[usable.min(), usable.max()]]),
            stripes=stripes[0] if len(images) == 1 else None,
            keeps_stripes=not self.stripes,
        )

    def _mapped(self, samples: NoiseSamples) -> Noise | None:
        """Return the map of the noise; None if the images show too little of it."""
        volume = samples.images[0].shape[1] > 1
        shared = samples.channels > 1 and (volume or samples.channels != 3)
        shared = shared and shares_noise(samples.blocks[0])
        if samples.channels == 1 or (samples.channels == 3 and (shared or not volume)):
            noise = self._read(samples)
            plain = self.bins_dim_pictures and samples.channels == 1 and not (volume or self.named)
            if plain and isinstance(noise, NoiseMap) and not (noise.stripes or noise.background):
                return binned_if_dim(noise, samples)
            return noise
        each = map(replace(samples, related=True).channel, range(samples.channels))
        parts = [] if shared else list(map(self._read, each))
        maps = [part for part in parts if isinstance(part, NoiseMap)]
        if len(maps) == samples.channels:
            return stacked(maps)
        return self._apart(samples) if shared or any(parts) else None

    def _automatic(self, samples: NoiseSamples) -> Noise:
        if samples.references is None:
            noise = self._mapped(samples)
        elif samples.channels in (1, 3):
            noise = measured_map(*samples.blocks)
        else:
            noise = stacked(
                [measured_map(*samples.channel(c).blocks) for c in range(samples.channels)]
            )
        named = self.named or samples.references is not None
        kind = noise.name if named and isinstance(noise, NoiseMap) else None
        if noise is None or kind in ("gaussian", "rician"):
            return self._gaussian(samples, lambda: samples.blocks)
        return sensor_noise(samples) if kind == "poisson-gaussian" else noise


def _without_hot_pixels(sample: Sample, noise: NoiseMap) -> Sample | None:
    """Drop the blocks with hot pixels, if enough of them have any to mislead the noise network.

    Models never see those pixels, so they must not count as heavy tails of the noise.
    """
    blocks = sample.blocks.swapaxes(0, 1)
    gains, intercepts = noise.lines(len(blocks))
    marks = hot_pixels(blocks, gains, intercepts, HOT_IF_KEPT)
    if marks is None:
        return None
    hot = (marks == ISOLATED).any(axis=0)
    plain = ~hot.any(axis=(1, 2))
    # At the rim of a block, the end of an edge can look like a hot pixel.
    if hot[:, 1:-1, 1:-1].any(axis=(1, 2)).mean() < _RARELY_HOT or plain.mean() < 0.5:
        return None
    names = ["blocks", "places"] + ["companions"] * (sample.companions is not None)
    return sample._replace(**{name: getattr(sample, name)[plain] for name in names})


def is_two_tone(blocks: Array) -> bool:
    """Recognise masks and halftones, however fine."""
    some = blocks[:: len(blocks) // 32 + 1]
    return len(some) > 1 and bool(((some == some.min()) | (some == some.max())).all())


def sensor_noise(samples: NoiseSamples) -> PoissonGaussian:
    """Fit each channel's line of variance against brightness."""
    lines, fit = [], sensor_line if samples.references is None else measured_line
    for index in range(samples.channels):
        line = samples.channel(index).counting or fit(*samples.channel(index).pooled)
        if line is None:
            values = np.nan_to_num(samples.preview_blocks[:, index])
            line = fit_variance_line(np.array([values.min(), values.max()]), np.zeros(2))
        lines.append(line)
    return for_counts(PoissonGaussian(*np.transpose(lines)), samples)
