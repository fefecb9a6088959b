"""Giving back whatever was removed that does not look like noise.

The residual is tested in single pixels, in spots of several widths, along rows and columns, and
along time. Where it is significant, the result takes the input's values on that scale.
This follows the multiresolution support of Starck, Murtagh and Bijaoui (1995). Each test compares
with the local spread of the residual under the same filter, so it holds for any spectrum.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.noise.conditioning import TAILS
from nlmlearn.noise.models import Noise
from nlmlearn.noise.noise_map import magnitude_of
from nlmlearn.protocol import Pullback
from nlmlearn.runtime.pointwise import Pointwise, moved
from nlmlearn.runtime.pyramid import doubled, halved
from nlmlearn.runtime.separable import filtered, gaussian, gaussian_taps
from nlmlearn.stages import onsets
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
# Standard deviations from which an onset is significant in the input, if the frame's residual
# agrees by so many.
_RISE, _AGREEMENT = 3.0, 2.0
_LOST = 0.3  # The least share of a rise that the residual must hold.
_SMOOTHING = (0.5, 0.8, 1.0)  # For each width: that of the residual which is given back, in pixels.
_RAYLEIGH = 0.7  # About the share of the noise's power in the squared mean of a magnitude.
_MEAN_SIZE = (2 / np.pi) ** 0.5  # Of unit Gaussian noise.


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


@Pointwise
def _blended(start: Any, end: Any, share: Any) -> Any:
    return start + share * (end - start)


@Pointwise
def _total(result: Any, whole: Any, residual: Any, found: Any, variance: Any) -> Any:
    return result + (whole - residual + np.where(variance <= 0, 0, found))


def _weights(counted: Array, width: int) -> tuple[Array, Array]:
    """Return the count of each bin, and the weight of all that lie under the window there."""
    window = GaussianWindow(width)
    counts = window.binned(counted)
    return counts, window.smoothed(counts) + np.float32(1e-6)


@lru_cache(maxsize=32)
def _plain_weights(shape: Shape, width: int) -> tuple[Array, Array]:
    return _weights(np.ones(shape, np.float32), width)


def _spread(values: Array, counted: Array | None, width: int) -> Array:
    """Estimate the local standard deviation of values, unmoved by a few large ones."""
    window = GaussianWindow(width)
    sizes = window.binned(np.abs(values) if counted is None else np.abs(values) * counted)
    counts, weights = (
        _plain_weights(values.shape[2:], width) if counted is None else _weights(counted, width)
    )
    most = window.smoothed(sizes) * (_OUTLIER * counts / weights)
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
        if sizes:
            scores, counted = halved(scores), None if counted is None else halved(counted)
            # Skewed noise biases the scores, which would hide wide spots.
            scores -= GaussianWindow(_SURROUNDINGS[len(sizes) - 1]).mean(scores)
        response = _response(scores)
        spread = _spread(response, counted, width)
        excess = _beyond(response, spread, _SPOT)
        if rises is not None:
            rise, rises = _response(rises), halved(rises)
            starts = _beyond(rise, _spread(rise, counted, width), _RISE)
            starts *= _beyond(response, spread, _AGREEMENT) * (rise * response > _LOST * rise**2)
            excess = np.maximum(excess, starts)
            excess[:, :-1] = np.maximum(excess[:, :-1], starts[:, 1:])  # It must not start early.
        mask = _support(excess, 1.5)
        masks.append(None if mask is None else reduce(doubled, reversed(sizes), mask))
        sizes.append(scores)
    return masks


def _line_bins(image: Array, axis: int) -> Array:
    """Return the means of bins along an axis, which becomes the last."""
    count = image.shape[axis] // _BIN
    whole = image[(slice(None),) * axis + (slice(count * _BIN),)]
    bins = whole.reshape(*image.shape[:axis], count, _BIN, *image.shape[axis + 1 :])
    return np.asarray(np.einsum("cznkx->czxn" if axis == 2 else "czynk->czyn", bins) / _BIN)


def _add_lines(scores: Array, residual: Array, axis: int, out: Array) -> None:
    """Add the part of the residual that lies in significant stretches of lines along an axis."""
    if scores.shape[axis] < 6 * _BIN or min(scores.shape[2:]) < _BIN:
        return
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
    hit = excess.any(axis=(0, 1, 3))
    lines = np.flatnonzero(hit | np.append(hit[1:], False) | np.append(False, hit[:-1]))
    if not len(lines):
        return
    mask = np.minimum(3 * filtered(excess[:, :, lines], along, np.ones(3)), 1)
    found = mask * filtered(_line_bins(residual.take(lines, 5 - axis), axis), along, one)
    nearest = np.minimum(np.arange(scores.shape[axis]) // _BIN, bins.shape[3] - 1)
    out.swapaxes(3, axis)[:, :, lines] += found.take(nearest, 3)


def _expected(noise: Noise, result: Array) -> Array:
    """Return the mean of the input if the result is true."""
    if (found := magnitude_of(noise, result)) is None:
        return result
    zero, power = found
    return np.asarray(zero + np.hypot(result - zero, np.sqrt(_RAYLEIGH * power)), result.dtype)


def with_significant_part(
    image: Array, result: Array, noise: Noise, counted: Array | None, film: bool, in_lines: bool
) -> Array:
    """Add to a result the part of its residual that the noise cannot explain.

    Only the pixels that are ``counted`` hold noise. The slices of a ``film`` show one scene.
    """
    unit, tails = noise.usual_variance, 0 if noise.traits is None else max(noise.traits[TAILS], 0)
    whole = image - _expected(noise, result)
    if counted is not None:
        counted = np.broadcast_to(counted, image.shape).astype(np.float32)
        whole *= counted
    # Halfway between the two, the level allows for the long tail of a few photons or of speckle.
    variance = np.asarray(noise.variance(moved(image, whole, -0.5), unit), result.dtype)
    if noise.traits is None:  # A sensor's line falls to zero, where one photon is still no outlier.
        gains = np.reshape(noise.line()[0], (-1, 1, 1, 1))
        variance = np.maximum(variance, 0) + (0.375 * gains**2 / unit).astype(variance.dtype)
    scores, squares = np.empty((2, *image.shape), np.float32)
    _scores(whole, variance, unit**0.5, out=(scores, squares))
    power = GaussianWindow(_SURROUNDINGS[0]).mean(squares)
    residual = _plausible(whole, variance, power, unit**0.5, _PIXEL * np.exp(tails))
    rises = onsets.rises(image, unit**0.5 * np.sqrt(np.maximum(variance, 1e-12))) if film else None
    del squares, power
    found = np.zeros_like(residual)
    for axis in (2, 3) if in_lines else ():
        _add_lines(scores, residual, axis, found)
    for scale, mask in reversed(list(enumerate(_spots(scores, rises, counted)))):
        if mask is not None:
            found = _blended(found, gaussian(residual, _SMOOTHING[scale], 3), mask)
    return np.asarray(_total(result, whole, residual, found, variance))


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

    @property
    def reach(self) -> Shape:
        return 0, *[GaussianWindow(_SURROUNDINGS[0]).reach] * 2

    def acts_on(self, noisy: NoisyTile) -> bool:
        plain = noisy.noise.level and noisy.noise.stride == 1  # Bins of photons keep their counts.
        return bool(plain and self.keep_flux is not None and not noisy.tile.differentiate)

    def run(self, inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Pullback]:
        tile, wanted = noisy.tile, noisy.tile.wanted
        if self.film and wanted is not None:  # A frame's test reads the result of the next.
            noisy = noisy._replace(tile=tile._replace(wanted=range(wanted.start, wanted.stop + 1)))
        (result, pullback), image, noise = inner(noisy), tile.image, noisy.noise
        counted, tests = noisy.counted, (self.film, self.stripes != "remove")
        if not self.film:
            return with_significant_part(image, result, noise, counted, *tests), pullback
        unit, parts = noise.usual_variance, []
        level = (unit * float(np.mean(np.maximum(noise.variance(image, unit), 1e-12)))) ** 0.5
        for scene in onsets.scenes(image, level):
            own = noise.crop((scene, *(slice(0, n) for n in image.shape[2:])))
            some = None if counted is None else np.broadcast_to(counted, image.shape)[:, scene]
            parts.append(
                with_significant_part(image[:, scene], result[:, scene], own, some, *tests)
            )
        return np.concatenate(parts, axis=1), pullback
