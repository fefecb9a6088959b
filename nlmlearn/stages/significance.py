"""Giving back whatever was removed that does not look like noise.

The residual is tested in single pixels, in spots of several widths, along rows and columns, and
along time. Where it is significant, the result takes the input's values on that scale.
This follows the multiresolution support of Starck, Murtagh and Bijaoui (1995). Each test compares
with the local spread of the residual under the same filter, so it holds for any spectrum.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array, Shape
from nlmlearn.noise.conditioning import TAILS
from nlmlearn.noise.models import Noise
from nlmlearn.noise.noise_map import magnitude_of
from nlmlearn.protocol import Pullback
from nlmlearn.runtime.pointwise import Pointwise
from nlmlearn.runtime.pyramid import doubled, halved
from nlmlearn.runtime.separable import filtered, gaussian, gaussian_taps
from nlmlearn.stages.base import Denoiser, NoisyTile, Stage
from nlmlearn.stages.window import GaussianWindow

# Standard deviations from which a pixel, a spot and a line are significant. A false line is seen
# more easily than a false spot.
_PIXEL, _SPOT, _LINE = 6.0, 4.2, 4.7
_MOST_POWER = 2.5  # Of the residual, in noise variances. An estimate may be too low by its root.
_MOST_SQUARE = 150.0  # Of one pixel in that power.
_ROBUST = 3.0  # Noise levels at which a pixel is cut off in the wider tests, against heavy tails.
_SURROUNDINGS = (16, 12, 8)  # For spots of widths 1, 2 and 4: the window of the spread, in widths.
_OUTLIER = 2.5  # Times the local mean, at which a magnitude is cut off in the spread.
_GROWTH = 20.0  # Spreads a peak's excess over its spot, which is whole at an excess of about 0.7.
_AT_BORDER = (1 + np.exp(-0.25)) ** -0.5  # Undoes the noise that mirroring adds to a response.
_BIN, _LINE_WIDTH = 8, 4.0  # Lines are tested on bins of so many pixels, under a Gaussian in bins.
# The lines that show a line's noise. After demosaicing, even and odd lines have different levels.
_EVERY_OTHER = np.kron(gaussian_taps(6.0, 2), [1, 0])[:-1]
# A sudden start that decays, against the six frames before; and the standard deviations from which
# it is significant in the input, if the frame's residual agrees by so many.
_ONSET = np.array([*[-1.61 / 6] * 6, 0.72, 0.52, 0.37, 0, 0, 0, 0], np.float32)
_RISE, _AGREEMENT = 3.0, 2.0
_LOST = 0.3  # The least share of a rise that the residual must hold.
_SMOOTHING = (0.5, 0.8, 1.3)  # For each width: that of the residual which is given back, in pixels.
_RAYLEIGH = 0.7  # About the share of the noise's power in the squared mean of a magnitude.
_MEAN_SIZE = np.sqrt(2 / np.pi)  # Of unit Gaussian noise.


@Pointwise
def _scores(residual: Any, variance: Any, unit: float) -> tuple[Any, Any]:
    """Return the residual in noise levels, cut off against heavy tails, and its square."""
    score = residual / (unit * np.sqrt(np.maximum(variance, 1e-12)))
    return np.clip(score, -_ROBUST, _ROBUST), np.minimum(score * score, _MOST_SQUARE)


@Pointwise
def _plausible(residual: Any, variance: Any, power: Any, unit: float, limit: float) -> Any:
    """Cut a residual down to the noise: to a ``limit`` in each pixel, and in its local power."""
    most = limit * unit * np.sqrt(np.maximum(variance, 1e-12))
    return np.clip(residual, -most, most) * (_MOST_POWER / np.maximum(power, _MOST_POWER))


@Pointwise
def _beyond(response: Any, spread: Any, threshold: float) -> Any:
    return np.clip(np.abs(response) / (spread + 1e-6) - threshold, 0, 1)


def _spread(values: Array, counted: Array | None, window: GaussianWindow) -> Array:
    """Estimate the local standard deviation of values, unmoved by a few large ones."""
    sizes = window.binned(np.abs(values) if counted is None else np.abs(values) * counted)
    counts = window.binned(np.ones_like(values[:1, :1]) if counted is None else counted)
    weights = window.smoothed(counts) + np.float32(1e-6)
    most = window.smoothed(sizes) / weights * (_OUTLIER * counts)
    return window.spread(window.smoothed(np.minimum(sizes, most)) / (_MEAN_SIZE * weights), values)


def _support(excess: Array, width: float) -> Array | None:
    """Grow the excess of significant peaks into a soft mask that all channels share."""
    excess = excess.max(axis=0, keepdims=True)
    return np.minimum(_GROWTH * gaussian(excess, width, 3), 1) if excess.any() else None


def _response(values: Array) -> Array:
    """Filter for spots one pixel wide, with the same noise at the border as inside."""
    response = gaussian(values, 1.0, 3)
    response[..., [0, -1], :] *= _AT_BORDER
    response[..., [0, -1]] *= _AT_BORDER
    return response


def _spots(scores: Array, rises: Array | None, counted: Array | None) -> list[Array | None]:
    """Return, for each width, the mask of significant spots; ``rises`` are a film's onsets."""
    masks, sizes = [], list[Array]()
    for width in _SURROUNDINGS:
        response, window = _response(scores), GaussianWindow(width)
        spread = _spread(response, counted, window)
        excess = _beyond(response, spread, _SPOT)
        if rises is not None:
            rise, rises = _response(rises), halved(rises)
            onsets = _beyond(rise, _spread(rise, counted, window), _RISE)
            onsets *= _beyond(response, spread, _AGREEMENT) * (
                rise * response > _LOST * rise * rise
            )
            excess = np.maximum(excess, onsets)
            excess[:, :-1] = np.maximum(excess[:, :-1], onsets[:, 1:])  # It must not start early.
        mask = _support(excess, 1.5)
        masks.append(None if mask is None else reduce(doubled, reversed(sizes), mask))
        sizes.append(scores[:1])
        scores, counted = halved(scores), None if counted is None else halved(counted)
        scores -= window.mean(scores)  # Skewed noise biases them, which would hide wide spots.
    return masks


def _line_bins(image: Array, axis: int) -> Array:
    """Return the means of bins along an axis, which becomes the last."""
    count = image.shape[axis] // _BIN
    whole = image[(slice(None),) * axis + (slice(count * _BIN),)]
    bins = whole.reshape(*image.shape[:axis], count, _BIN, *image.shape[axis + 1 :])
    return np.asarray(np.einsum("cznkx->czxn" if axis == 2 else "czynk->czyn", bins) / _BIN)


def _lines(scores: Array, residual: Array, axis: int) -> Array | float:
    """Return the part of the residual that lies in significant stretches of lines along an axis."""
    if scores.shape[axis] < 6 * _BIN or min(scores.shape[2:]) < _BIN:
        return 0.0
    bins, along, one = _line_bins(scores, axis), gaussian_taps(_LINE_WIDTH, 2.5), np.ones(1)
    # Steps along a line show its noise without its offset, however many lines have one. They
    # skip a bin, because neighbouring bins share some of a camera's noise.
    steps = bins - np.concatenate([bins[..., 2:], bins[..., -4:-2]], axis=3)
    spread = filtered(np.abs(steps), gaussian_taps(2 * _LINE_WIDTH, 2), _EVERY_OTHER)
    places = np.arange(bins.shape[3]) + 0.5
    mirrored = 1 + np.exp(-((np.minimum(places, places[::-1]) / _LINE_WIDTH) ** 2))
    spread *= (np.sqrt(mirrored * np.sum(along**2) / 2) / _MEAN_SIZE).astype(np.float32)
    means = filtered(bins, along, one)
    means -= filtered(means, one, gaussian_taps(2 * _LINE_WIDTH, 2))  # What lines share is no line.
    excess = _beyond(means, spread, _LINE)
    if not excess.any():
        return 0.0
    mask = np.minimum(3 * filtered(excess, along, np.ones(3)), 1)
    found = mask * filtered(_line_bins(residual, axis), along, one)
    nearest = np.minimum(np.arange(scores.shape[axis]) // _BIN, bins.shape[3] - 1)
    return np.asarray(found.swapaxes(3, axis).take(nearest, axis))


def _expected(noise: Noise, result: Array) -> Array:
    """Return the mean of the input if the result is true."""
    if (found := magnitude_of(noise, result)) is None:
        return result
    zero, power = found
    return np.asarray(zero + np.hypot(result - zero, np.sqrt(_RAYLEIGH * power)), result.dtype)


def significant_part(
    image: Array, result: Array, noise: Noise, counted: Array | None, film: bool, in_lines: bool
) -> Array:
    """Return the part of the residual that its noise cannot explain.

    Only the pixels that are ``counted`` hold noise. The slices of a ``film`` are its frames.
    """
    unit, tails = noise.usual_variance, 0 if noise.traits is None else max(noise.traits[TAILS], 0)
    whole = image - _expected(noise, result)
    if counted is not None:
        counted = np.broadcast_to(counted, image.shape).astype(np.float32)
        whole *= counted
    # Halfway between the two, the level allows for the long tail of a few photons or of speckle.
    variance = np.asarray(noise.variance(image - whole / 2, unit), result.dtype)
    if noise.traits is None:  # A sensor's line falls to zero, where one photon is still no outlier.
        gains = np.reshape(noise.line()[0], (-1, 1, 1, 1))
        variance = np.maximum(variance, 0) + (0.375 * gains**2 / unit).astype(variance.dtype)
    (scores, squares), rises = np.empty((2, *image.shape), np.float32), None
    _scores(whole, variance, unit**0.5, out=(scores, squares))
    power = GaussianWindow(_SURROUNDINGS[0]).mean(squares)
    residual = _plausible(whole, variance, power, unit**0.5, _PIXEL * np.exp(tails))
    if film:
        rises = ndimage.correlate1d(image, _ONSET, 1, mode="mirror") / unit**0.5
        rises = (rises / np.sqrt(np.maximum(variance, 1e-12))).astype(np.float32)
    given_back = _lines(scores, residual, 2) + _lines(scores, residual, 3) if in_lines else 0.0
    for scale, mask in reversed(list(enumerate(_spots(scores, rises, counted)))):
        if mask is not None:
            given_back = given_back + mask * (gaussian(residual, _SMOOTHING[scale], 3) - given_back)
    return np.asarray(whole - residual + given_back * (variance > 0), result.dtype)


@dataclass(frozen=True)
class Significance(Stage):
    """Gives back the significant part of the residual. Training does not use it.

    Attributes
    ----------
    keep_flux : None turns it off
    stripes : with "remove", rows and columns are not tested
    film : whether the slices are frames, in which sudden starts are tested too
    """

    keep_flux: float | str | None = "auto"
    stripes: str = "auto"
    film: bool = False

    @property
    def halo(self) -> Shape:
        return int(self.film), 0, 0

    def acts_on(self, noisy: NoisyTile) -> bool:
        plain = noisy.noise.level and noisy.noise.stride == 1  # Bins of photons keep their counts.
        return bool(plain and self.keep_flux is not None and not noisy.tile.differentiate)

    def run(self, inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Pullback]:
        tile, wanted = noisy.tile, noisy.tile.wanted
        if self.film and wanted is not None:  # A frame's test reads the result of the next.
            noisy = noisy._replace(tile=tile._replace(wanted=range(wanted.start, wanted.stop + 1)))
        (result, pullback), tests = inner(noisy), (self.film, self.stripes != "remove")
        found = significant_part(tile.image, result, noisy.noise, noisy.counted, *tests)
        return result + found, pullback
