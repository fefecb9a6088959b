"""What ``fit`` learns about noise, and how that is applied to each new image."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.blocks import roughness, sample
from nlmlearn.noise.estimation import estimate_gaussian, estimate_sensor
from nlmlearn.noise.measurement import measure_gaussian, measure_sensor
from nlmlearn.noise.models import Gaussian, GaussianMap, Noise, PoissonGaussian

T = TypeVar("T")

_MOST_IMAGES = 32  # Statistics come from this many images, spread over the set.
_ENOUGH_PIXELS = 1024  # Smaller images say too little about their own noise.
_WHITE = 1.4  # Noise that a blind estimate misses by more than this factor is not white.
_UNFAMILIAR = 2.0


class DataShiftWarning(UserWarning):
    """An image's scale or noise level is far from what the model was fitted on."""


def spread_over(items: Sequence[T], most: int = _MOST_IMAGES) -> list[T]:
    """Return at most ``most`` items, evenly spaced."""
    return list(items[:: -(-len(items) // most)])


def find_noise(
    sensor: bool, noisy: Sequence[Array], references: Sequence[Array] | None = None
) -> Gaussian | PoissonGaussian:
    """Measure the noise of the pairs, or estimate it if there are no references."""
    if references is None:
        return (estimate_sensor if sensor else estimate_gaussian)(spread_over(noisy))
    measure = measure_sensor if sensor else measure_gaussian
    return measure(spread_over(noisy), spread_over(references))


def typical_deviation(noise: Noise, images: Sequence[Array]) -> float:
    """Return the noise's root mean square over the images, in their units."""
    if not isinstance(noise, PoissonGaussian):
        return noise.level
    means = [
        sample([image[c : c + 1] for image in images], 500).mean() for c in range(len(images[0]))
    ]
    return float(np.sqrt(np.maximum(np.mean(noise.variance(np.reshape(means, (-1, 1, 1, 1)))), 0)))


def calibrate(
    sensor: bool, noisy: Sequence[Array], references: Sequence[Array] | None
) -> float | None:
    """Return the factor from blind estimates to the true noise; None if they cannot be trusted."""
    if references is None:
        return 1.0
    ratios = []
    for image, reference in zip(spread_over(noisy, 8), spread_over(references, 8), strict=True):
        estimated = typical_deviation(find_noise(sensor, [image]), [image])
        ratios.append(
            measure_gaussian([image], [reference]).level / estimated if estimated else np.inf
        )
    factor = float(np.median(ratios))
    return factor if 1 / _WHITE < factor < _WHITE else None


def roughness_range(images: Sequence[Array]) -> Array:
    """Return the least and the greatest roughness among the images."""
    values = [roughness(image) for image in spread_over(images)]
    return np.array([min(values), max(values)])


def warn_if_unfamiliar(images: Sequence[Array], known: Array) -> None:
    """Warn if some of the images are far outside the ``known`` range of roughness."""
    for index in spread_over(range(len(images)), 8):
        if images[index].size < _ENOUGH_PIXELS / 2:
            continue
        value = roughness(images[index])
        if value and not known[0] / _UNFAMILIAR <= value <= known[1] * _UNFAMILIAR:
            warnings.warn(
                f"Image {index} has a scale or noise level far from the fitted one: "
                "its neighbouring "
                f"pixels typically differ by {value:.3g}, against {known[0]:.3g} to {known[1]:.3g} "
                "in fit. Rescale it, or fit on images like it.",
                DataShiftWarning,
                stacklevel=4,
            )
            return


@dataclass(frozen=True)
class NoiseProfile:
    """The ``fitted`` noise; or, with a ``calibration``, each image's own estimate times that."""

    fitted: Noise
    calibration: float | None = None

    @classmethod
    def blind(cls, sensor: bool, images: Sequence[Array]) -> "NoiseProfile":
        """Estimate each image's own noise; images too small for that share one estimate."""
        small = [image for image in images if image.size < _ENOUGH_PIXELS]
        unused = PoissonGaussian(np.ones(1), np.zeros(1)) if sensor else Gaussian(0.0)
        return cls(
            find_noise(sensor, [np.asarray(i) for i in spread_over(small)]) if small else unused,
            1.0,
        )

    def of(self, *parts: Array) -> Noise:
        """Return the noise of one image, given whole or as some of its parts."""
        fitted = self.fitted
        if (
            self.calibration is None
            or isinstance(fitted, GaussianMap)
            or parts[0].size < _ENOUGH_PIXELS
        ):
            return fitted
        return find_noise(isinstance(fitted, PoissonGaussian), parts).scaled(self.calibration)
