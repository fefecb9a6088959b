"""Finding a print's contrast, which takes the place of a noise level, and its scale."""

from dataclasses import dataclass
from statistics import median_low

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.fingerprint.model import (
    MID_GREY,
    Contrast,
    as_grey,
    resampled,
    ridge_contrast,
    shipped_ridges,
)
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.noise.sampling import without_fill_values
from nlmlearn.protocol import Tile
from nlmlearn.runtime.arrays import as_data
from nlmlearn.stages.image_noise import Whole
from nlmlearn.stages.inpainting import interpolated

_ZOOMS = 2 ** (np.arange(-4, 4) / 2)  # 125 to 1,400 dpi. The network copes with about an octave.
_SIDE = 160  # Of the part that is judged, in the network's pixels: about 17 ridges.
_LEAST_SIDE = 48  # Fewer pixels hold too few ridges to judge.
# Mean squares of the ridges, which are 0.7 if perfect. Photographs stay under the first.
_VISIBLE, _CLEAR = 0.15, 0.45
_CLEARER = 1.5  # The factor by which another scale must beat the expected one.


def _busiest_point(grey: Array) -> Array:
    """Return the centre of a (y, x) print's fine detail, which need not be that of its frame."""
    detail = np.abs(np.diff(grey, axis=0))[:, 1:] + np.abs(np.diff(grey, axis=1))[1:]
    return np.array(ndimage.center_of_mass(detail) if detail.any() else (0, 0))


def _clarity(grey: Array, centre: Array, zoom: float) -> float:
    """Return the mean square of the ridges, from −1 to 1, that are found around a point."""
    sides = np.minimum(grey.shape, round(_SIDE * zoom))
    top, left = np.clip(centre - sides / 2, 0, grey.shape - sides).astype(int)
    part = resampled(grey[None, None, top : top + sides[0], left : left + sides[1]], 1 / zoom)
    if min(part.shape[2:]) < _LEAST_SIDE:
        return 0.0
    model, parameters = shipped_ridges()
    ridges = model.in_training().run(parameters, Tile(part, level=ridge_contrast(part)))[0]
    return float(np.mean((ridges / MID_GREY - 1) ** 2))


def found_zoom(grey: Array, expected: float) -> float:
    """Return a (y, x) print's resolution as a multiple of the network's.

    It is the ``expected`` one, unless the ridges are far clearer at another.
    """
    centre = _busiest_point(grey)
    if (there := _clarity(grey, centre, expected)) > _CLEAR:
        return expected
    clarities = np.array([there if z == expected else _clarity(grey, centre, z) for z in _ZOOMS])
    if clarities.max() < max(_VISIBLE, _CLEARER * there):
        return expected
    near = slice(max(clarities.argmax() - 1, 0), clarities.argmax() + 2)
    octaves = np.average(np.log2(_ZOOMS[near]), weights=clarities[near] ** 4)
    return float(2 ** (np.rint(8 * octaves) / 8))  # Prints with equal zooms share a batch.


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
