"""Finding a print's contrast, which takes the place of a noise level, and its scale."""

from dataclasses import dataclass
from statistics import median_low

import numpy as np

from nlmlearn._types import Array
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.fingerprint.model import (
    Contrast,
    as_grey,
    resampled,
    ridge_contrast,
)
from nlmlearn.fingerprint.scale import found_zoom
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.noise.sampling import without_fill_values
from nlmlearn.runtime.arrays import as_data
from nlmlearn.stages.image_noise import Whole
from nlmlearn.stages.inpainting import interpolated


def _filled(image: Array) -> Array:
    data = without_fill_values(as_data(image, float))
    return interpolated(data, holes) if (holes := np.isnan(data)).any() else data


@dataclass(frozen=True)
class ContrastEstimator(NoiseEstimator):
    """Finds the contrast of prints that are expected at ``zoom`` times the network's resolution.

    If it ``rescales``, prints whose ridges are far clearer at another scale get that one.
    """

    model: str = "gaussian"
    zoom: float = 1.0
    rescales: bool = True

    def estimate(self, samples: NoiseSamples) -> Whole:
        """Return the greatest contrast of the images, and their median zoom."""
        greys, zoom = [as_grey(_filled(image)) for image in samples.images], self.zoom
        if self.rescales:
            zoom = median_low(found_zoom(grey[0, 0], zoom) for grey in greys)
        level = max(ridge_contrast(resampled(grey, 1 / zoom)) for grey in greys)
        return Whole(Contrast(level, zoom=zoom))
