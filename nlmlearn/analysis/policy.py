"""Whether a model estimates each new image's noise or reuses the fitted one, and its warnings."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.analysis.grouping import finest_level, groups_of, narrow_groups
from nlmlearn.analysis.summary import channel_levels, warn_if_faint
from nlmlearn.noise.counts import FewCounts
from nlmlearn.noise.description import correlation_of
from nlmlearn.noise.models import Noise, level_map, sensor_lines
from nlmlearn.noise.network import NoiseNetwork
from nlmlearn.noise.noise_map import is_map
from nlmlearn.noise.samples import ENOUGH_PIXELS, NoiseSamples
from nlmlearn.noise.sampling import roughness
from nlmlearn.noise.spectrum import BANDS
from nlmlearn.runtime.arrays import spread_over
from nlmlearn.runtime.caller import warn
from nlmlearn.stages.image_noise import ImageNoise, Whole
from nlmlearn.stages.mosaic import warn_of_mosaic
from nlmlearn.stages.stripes.stage import warn_of_kept

_WHITE = 1.4  # Noise that a blind estimate misses by more than this factor is not as assumed.
_SHIFT_RATIO = 2.0  # Roughness that is off the fitted range by this factor is warned of.
_MIXED = 8.0  # Three bits. Scenes with one level of noise rarely differ so in roughness.
_MANY, _THUMBNAIL = 64, 48 * 48  # So many pictures of at most so many pixels are read in groups.
_COLOURED = 0.5  # With bands that differ by this much in logarithms, SURE learns to keep noise.


class DataShiftWarning(UserWarning):
    """An image's scale or noise is far from what the model was fitted on."""


def _is_white(noise: ImageNoise) -> bool:
    return (
        isinstance(noise, Whole) and noise.noise.kind == "gaussian" and noise.noise.traits is None
    )


def typical_deviation(noise: ImageNoise, images: Sequence[Array]) -> float:
    """Return the noise's root mean square over the images, in their units."""
    if _is_white(noise):
        return noise.level
    return float(np.sqrt(np.mean(np.square(channel_levels(noise, NoiseSamples(images))))))


def calibrate(
    estimator: NoiseEstimator, noisy: Sequence[Array], references: Sequence[Array] | None
) -> float | None:
    """Return the factor from blind estimates to the true noise; None if they cannot be trusted."""
    if references is None:
        return 1.0
    ratios, plain = [], NoiseEstimator("gaussian", channel_mode="together")
    for image, reference in zip(spread_over(noisy, 8), spread_over(references, 8), strict=True):
        estimated = typical_deviation(estimator.estimate(NoiseSamples([image])), [image])
        measured = plain.estimate(NoiseSamples([image], [reference])).level
        ratios.append(measured / estimated if estimated else np.inf)
    factor = float(np.median(ratios))
    return factor if 1 / _WHITE < factor < _WHITE else None


def correlation_against_sure(images: Sequence[Array]) -> float | None:
    """Return the correlation of neighbouring pixels' noise, if it is too high for SURE."""
    samples, found = NoiseSamples(spread_over(images, 8)), []
    for part in (
        [samples] if samples.channels == 3 else map(samples.channel, range(samples.channels))
    ):
        for noise in NoiseEstimator(channel_mode="together").estimate(part).leaves():
            if is_map(noise) and noise.name == "correlated":
                visible = noise.deviations.mean() > np.ptp(noise.limits) / 200
                if visible and np.ptp(noise.traits[1:BANDS]) > _COLOURED:
                    found.append(correlation_of(noise))
    return max(found, default=None)


def warn_of_mixed_scales(images: Iterable[tuple[int, Array]]) -> None:
    """Warn if numbered images, which are to share one noise level, are on very different scales."""
    found = sorted((value, index) for index, image in images if (value := roughness(image)))
    if found and found[-1][0] > _MIXED * found[0][0]:
        (least, smoothest), (most, roughest) = found[0], found[-1]
        warn(
            "The images differ in scale or noise: neighbouring pixels typically differ by "
            f"{least:.3g} in image {smoothest} and by {most:.3g} in image {roughest}. This model "
            "has one noise level, which cannot suit both. Bring them to one bit depth, or fit a "
            "model for each.",
            DataShiftWarning,
        )


def warn_of_units(noise: ImageNoise, samples: NoiseSamples) -> bool:
    """Warn if a stated noise level is more than images could hold; return whether it is."""
    if not _is_white(noise) or level_map(noise.leaves()[0]) is not None:
        return False
    sigma, values = noise.level, samples.preview_blocks[np.isfinite(samples.preview_blocks)]
    spread = float(np.ptp(values)) if values.size else 0.0
    if too_high := 0 < 2 * spread < sigma:
        warn(
            f"sigma is {sigma:.3g}, but the image's values span only {spread:.3g}, so the picture "
            "will be smoothed away. Give sigma in the image's own units, or leave it out.",
            DataShiftWarning,
        )
    return too_high


def roughness_range(images: Sequence[Array]) -> Array:
    """Return the least and the greatest roughness among the images."""
    values = [roughness(image) for image in spread_over(images)]
    return np.array([min(values), max(values)])


@dataclass(frozen=True)
class NoisePolicy:
    """Estimates the noise of each image, or reuses the fitted noise.

    Attributes
    ----------
    estimator : arranges each image and estimates its noise; None takes ``fitted`` as it is
    fitted : the noise of images that are not estimated, or too small to be
    calibration : multiplies each estimate; None takes ``fitted`` in its place
    roughness : the range of the training images, outside which a warning is due
    sigma, channels : the training images' typical noise level or its map, and their channels
    white : whether the model knows white noise only, and should warn of any other
    mosaic : what the user says of mosaics, if there is no estimator to hold that
    shared : for each group of small images, its highest :func:`.finest_level` and its noise
    """

    estimator: NoiseEstimator | None
    fitted: ImageNoise | None = None
    calibration: float | None = None
    roughness: Array | None = None
    sigma: Array | float | None = None
    channels: int | None = None
    white: bool = False
    mosaic: bool | None = None
    shared: tuple[tuple[float, ImageNoise], ...] = ()

    @classmethod
    def fitted_on(
        cls, images: Sequence[Array], noise: ImageNoise, samples: NoiseSamples, given: Noise | None
    ) -> "NoisePolicy":
        """Return the policy that reuses the ``noise`` found in some ``samples`` of the images."""
        levels = level_map(given)
        sigma = typical_deviation(noise, samples.images) if levels is None else np.array(levels)
        return cls(None, noise, None, roughness_range(images), sigma, len(images[0]))

    def estimating(
        self, channel_mode: str, mosaic: bool | None, network: NoiseNetwork | None
    ) -> "NoisePolicy":
        """Give a fitted policy an estimator: a noise ``network``, or one of the fitted kind."""
        assert self.fitted is not None
        sensor = sensor_lines(self.fitted.leaves()) is not None
        model = "auto" if network else "poisson-gaussian" if sensor else "gaussian"
        mosaic = self.takes_mosaics or mosaic
        estimator = NoiseEstimator(model, None, channel_mode, mosaic, network)
        # A model that was fitted on separate channels knows no others.
        estimator = replace(estimator, finds_alpha=self.fitted.channel_mode != "apart")
        return replace(self, estimator=estimator)

    @property
    def widest_stride(self) -> int:
        """The stride to allow for before an image's noise is known."""
        stride = self.fitted.stride if self.fitted else 1
        if self.estimator is not None:
            planes = 1 if self.estimator.bayer is False else 2
            stride = max(
                stride, planes * (1 if self.estimator.model == "gaussian" else FewCounts.stride)
            )
        return stride

    @property
    def takes_mosaics(self) -> bool:
        """Whether it was fitted on mosaics."""
        return self.fitted is not None and self.fitted.period > 1

    def with_estimator(self, **changes: Any) -> "NoisePolicy":
        """Change some fields of the estimator, if there is one."""
        return replace(self, estimator=self.estimator and replace(self.estimator, **changes))

    def for_mosaics(self, mosaic: bool) -> "NoisePolicy":
        """Return the policy for images that are declared to be mosaics, or not to be."""
        if mosaic and self.estimator is None and not self.takes_mosaics:
            raise ValueError(
                "It declares a colour mosaic, but the model was not fitted on mosaics. Fit a model "
                "with --bayer; or if it is not a mosaic, pass --no-bayer."
            )
        return replace(self.with_estimator(bayer=mosaic), mosaic=mosaic)

    def too_small(self, images: Sequence[Array]) -> list[Array]:
        """Return the images that would share estimates."""
        if self.fitted or self.shared or self.estimator is None:
            return []
        return [image for image in images if image.size < ENOUGH_PIXELS]

    def sharing_small(self, images: Sequence[Array]) -> "NoisePolicy":
        """Let images that are too small for their own estimate share one with similar images."""
        small = list(map(np.asanyarray, self.too_small(images)))
        if not small or self.estimator is None:
            return self
        estimate = self.estimator.estimate
        shared = ((level, estimate(NoiseSamples(some))) for level, some in groups_of(small))
        return replace(self, shared=tuple(shared))

    def of_thumbnails(self, images: Sequence[Array]) -> dict[int, ImageNoise]:
        """Estimate the noise of many small pictures in groups; return it by their indices.

        That is far quicker than one by one, and lets them be denoised in batches.
        """
        if len(images) < _MANY or self.estimator is None or self.calibration is None:
            return {}
        alike, found = defaultdict[tuple[int, ...], list[int]](list), dict[int, ImageNoise]()
        for index, image in enumerate(images):
            if image.size >= ENOUGH_PIXELS and image[0].size <= _THUMBNAIL:
                alike[image.shape].append(index)
        for indices in (some for some in alike.values() if len(some) >= _MANY):
            for group, some in narrow_groups([images[i] for i in indices]):
                noise = self.estimator.estimate(NoiseSamples(some)).scaled(self.calibration)
                found |= dict.fromkeys(np.take(indices, group).tolist(), noise)
        return found

    def _shared_noise(self, image: Array) -> ImageNoise:
        level = finest_level(image) if len(self.shared) > 1 else 0.0
        return next((noise for most, noise in self.shared if level <= most), self.shared[-1][1])

    def is_shared(self, noise: ImageNoise, samples: NoiseSamples) -> bool:
        """Return whether the noise that was found in some parts of an image can serve all of it."""
        if self.estimator is None or self.calibration is None:
            return noise.level > 0
        return self.estimator.is_shared(noise, samples)

    def noise_of(self, *parts: Array) -> ImageNoise:
        """Return the noise of one image, given whole or as some of its parts."""
        return self.noise_in(NoiseSamples(parts, located=len(parts) == 1))

    def noise_in(self, samples: NoiseSamples) -> ImageNoise:
        """Like :meth:`noise_of`; ``samples`` keep their blocks for later use."""
        fitted, small = self.fitted, samples.images[0].size < ENOUGH_PIXELS
        if small and self.shared:
            fitted = self._shared_noise(samples.images[0])
        if self.estimator is not None and self.calibration is not None and not (small and fitted):
            return self.estimator.estimate(samples).scaled(self.calibration)
        assert fitted is not None
        own = fitted.leaves()[0]
        spectral = is_map(own) or own.kind == "correlated"
        if self.estimator is None or spectral or not isinstance(fitted, Whole):
            return fitted
        if small and samples.channels == 1 and not self.estimator.bayer and fitted.stride == 1:
            return fitted  # There is nothing to arrange.
        return replace(self.estimator, given=own).estimate(samples)

    def with_stripes_of(self, noise: ImageNoise, image: Array) -> ImageNoise:
        """Give noise that was found elsewhere the stripes of an image."""
        return self.estimator.with_stripes_of(noise, image) if self.estimator else noise

    def warn(
        self, noise: ImageNoise, samples: NoiseSamples, index: int, of_faint: bool = True
    ) -> bool:
        """Issue any warning about an image's noise, and return whether there was one."""
        parts = samples.images
        if parts[0].size < ENOUGH_PIXELS / 2:
            return False
        if self.estimator and self.estimator.stripes == "auto" and warn_of_kept(noise, samples):
            return True
        stated = self.estimator is None or self.estimator.given or self.calibration is None
        if self.roughness is None:
            if stated and warn_of_units(noise, samples):
                return True
            automatic = (
                self.estimator and self.estimator.model == "auto" and self.calibration is not None
            )
            return bool(automatic and of_faint) and warn_if_faint(noise, samples)
        unsaid = self.estimator is None and self.mosaic is None and noise.period == 1
        if unsaid and warn_of_mosaic(samples):
            return True
        value, (least, most) = roughness(parts[len(parts) // 2]), self.roughness
        if value and not least / _SHIFT_RATIO <= value <= most * _SHIFT_RATIO:
            cause = (
                "a scale or noise level far from the fitted one: its neighbouring pixels typically "
                f"differ by {value:.3g}, against {least:.3g} to {most:.3g} in fit. Rescale it, or"
            )
        elif self.white and any(correlation_of(part) > 0.25 for part in noise.leaves()):
            cause = "correlated noise, but the model was fitted on white noise. Use denoise(), or"
        else:
            return bool(stated) and warn_of_units(noise, samples)
        warn(f"Image {index} has {cause} fit on images like it.", DataShiftWarning)
        return True
