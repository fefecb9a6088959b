"""The expected error of each pixel, by a wild bootstrap (Wu, 1986).

The residual gets random signs in small squares, and the image is denoised again. The spread of
those results is combined with the local noise level, by two constants that ``python -m
training.error_map`` fits on validation photographs.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array, Shape
from nlmlearn.protocol import Pullback, Tile, no_pullback
from nlmlearn.stages.base import Denoiser, NoisyTile, Stage

_DRAWS = 3  # With the run that they start from, the map takes four runs.
_BLOCK = 4  # Pixels. Squares of this side share a sign, which keeps the noise's correlation.
_PERIOD = 251  # Squares, after which the signs repeat.
_SPREAD_WIDTH, _NOISE_WIDTH = 1.5, 3.0  # Pixels: the Gaussians under which both are averaged.
#: The error is factor · spread^power · noise^(1 − power). ``training/error_map.py`` fits the two.
FACTOR, POWER = 1.21, 0.62


def _signs(tile: Tile, draw: int) -> Array:
    """Return random signs that depend on a pixel's place in the whole image, not on its tile."""
    table = np.random.default_rng(draw).choice(np.array([-1, 1], np.int8), (_PERIOD, _PERIOD))
    pairs = zip(tile.origin, tile.image.shape[1:], strict=True)
    z, y, x = np.ix_(*(first + np.arange(n) for first, n in pairs))
    rows, columns = (y + draw) // _BLOCK + 97 * z, (x + draw) // _BLOCK + 57 * z
    return np.asarray(table[rows % _PERIOD, columns % _PERIOD])


def _local_mean(values: Array, known: Array, width: float) -> Array:
    def smoothed(image: Array) -> Array:
        return np.asarray(ndimage.gaussian_filter(image, width, truncate=3, axes=(2, 3)))

    if known.all():
        return smoothed(values)
    weights = smoothed(known.astype(values.dtype))
    return smoothed(np.where(known, values, 0)) / np.where(weights > 0, weights, np.inf)


def spread_and_noise(inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Array, Array]:
    """Return how much the result changes under resampled noise, that noise's level, and the result.

    The resampled noise is the residual with random signs. Its low frequencies and any stripes are
    not random noise, so they keep their signs.
    """
    tile, image = noisy.tile, noisy.tile.image

    def denoised(other: Array) -> Array:
        return inner(noisy._replace(tile=tile._replace(image=other, wanted=None)))[0]

    result = denoised(image)
    residual = image - result
    known = np.isfinite(residual) & (residual != 0)
    if noisy.offsets is not None:
        residual -= noisy.offsets.found - noisy.offsets.kept
    residual = np.where(known, residual - _local_mean(residual, known, 2 * _NOISE_WIDTH), 0)
    unit = float(np.abs(residual).max()) or 1.0  # Squares must stay within the range of float32.
    draws = (denoised(image + (_signs(tile, draw) - 1) * residual) for draw in range(_DRAWS))
    squares = sum(((other - result) / unit) ** 2 for other in draws) / _DRAWS
    filled = np.isnan(image) & ~np.isnan(result)
    spread = np.sqrt(_local_mean(np.asarray(squares), known | filled, _SPREAD_WIDTH))
    level = np.sqrt(_local_mean((residual / unit) ** 2, known, _NOISE_WIDTH))
    # A filled pixel was never measured, so it may be off by the contrast around it too.
    if filled.any():
        contrast = ndimage.morphological_gradient(result / unit, (1, 1, 5, 5)) / 4
        spread = np.where(filled, np.hypot(spread, contrast), spread)
        level = np.where(filled, np.maximum(level, spread), level)
    spread = np.where(known | filled, unit * spread, 0)  # Other pixels come back as they came.
    return np.where(np.isnan(result), np.nan, spread), unit * level, result


@dataclass(frozen=True)
class ErrorMap(Stage):
    """Returns each pixel's expected error in place of the result.

    Attributes
    ----------
    calibration : a further factor, which a fit measures on held-out pairs
    lenient : stages that leave noise in, from the outermost. They are applied to the result here.
    """

    calibration: float = 1.0
    lenient: tuple[Stage, ...] = ()
    separable = False

    @property
    def halo(self) -> Shape:
        return 0, 2 * _BLOCK, 2 * _BLOCK

    @property
    def reach(self) -> Shape:
        return max((stage.reach for stage in self.lenient), default=super().reach)

    def _left_in(self, noisy: NoisyTile, result: Array) -> Array:
        """Return the local level of what the lenient stages give back."""
        known = np.isfinite(noisy.tile.image - result)
        full = np.where(known, result, 0)
        noisy = noisy.with_image(np.where(known, noisy.tile.image, 0))._replace(kept=~known)
        given = full
        for stage in (stage for stage in reversed(self.lenient) if stage.acts_on(noisy)):
            given = stage.run(partial(lambda image, _: (image, no_pullback), given), noisy)[0]
        unit = float(np.abs(given - full).max()) or 1.0
        squares = _local_mean(((given - full) / unit) ** 2, known, _NOISE_WIDTH)
        return np.where(known & (noisy.tile.image != full), unit * np.sqrt(squares), 0)

    def run(self, inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Pullback]:
        spread, level, result = spread_and_noise(inner, noisy)
        error = self.calibration * FACTOR * spread**POWER * level ** (1 - POWER)
        # A good denoiser's error is uncorrelated with what it removes, so their squares add up.
        return np.hypot(error, self._left_in(noisy, result)) if self.lenient else error, no_pullback
