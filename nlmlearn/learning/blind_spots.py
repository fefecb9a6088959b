"""Blind-spot training, as in Noise2Void: the targets are pixels that the model does not see.

A hidden pixel is an unbiased target, because its noise is independent of the model's input (Krull,
Buchholz and Jug, 2019). But a model that learns to predict hidden pixels also learns to ignore each
pixel's own value, which costs 1.5 dB on fingerprints. Therefore a *teacher*, the best available
denoiser, measures how much hiding the pixel changes its result, and that change is subtracted from
the target.

The residual of an optimal teacher cannot be predicted from the other pixels, whatever the
distribution of the noise, so an optimal teacher is a fixed point of training. Otherwise the loss is
minimised by adding the predictable part of the residual to the teacher's result.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array, Shape
from nlmlearn.stages.inpainting import interpolated

#: Denoises a (channels, z, y, x) image of floats.
Denoise = Callable[[Array], Array]
#: How many lattices of hidden pixels there are, which do not overlap.
PHASES = 4

_INDEPENDENT = 0.05  # A correlation of the noise below this is ignored.
_LONGEST_REACH = 4  # Pixels.
_BRIGHTNESS = 8.0  # Pixels. What a residual holds on larger scales is the teacher's own choice.


class BlindSpots(NamedTuple):
    """An image with hidden pixels, and what is known at the middle of each hidden patch.

    Attributes
    ----------
    image : the hidden pixels hold substitutes
    where : the (z, y, x) mask of the middles; the other fields are (channels, middles)
    taught : the teacher's result there, for ``image``
    residual : the teacher's residual there, for the original
    substitution, effect : the original less ``image``, and the same of the teacher's results
    """

    image: Array
    where: Array
    taught: Array
    residual: Array
    substitution: Array
    effect: Array

    @property
    def target(self) -> Array:
        """An image of the targets, with NaN at all other pixels."""
        target = np.full(self.image.shape, np.nan, self.image.dtype)
        target[:, self.where] = self.taught + self.residual
        return target

    @property
    def leverage(self) -> float:
        """The share of a pixel's own value in the teacher's result."""
        return float(np.sum(self.effect * self.substitution) / (np.sum(self.substitution**2) or 1))

    def gains(self, result: Array) -> Array:
        """Return the teacher's squared error minus that of a result, at each patch centre."""
        change = result[:, self.where].astype(float) - self.taught
        return np.asarray(np.mean(change * (2 * self.residual - change), axis=0))


def noise_reach(residuals: Sequence[Array]) -> Shape:
    """Return how many pixels along (z, y, x) the noise is correlated over, from some residuals."""
    reach = []
    for axis in 1, 2, 3:
        lines = [np.nan_to_num(np.moveaxis(r, axis, 0)) / (np.nanstd(r) or 1) for r in residuals]
        lag = 1
        while lag <= _LONGEST_REACH:
            products = [(a[lag:] * a[:-lag]).ravel() for a in lines]
            count = sum(map(len, products))
            if not count or sum(map(np.sum, products)) / count < _INDEPENDENT + 2 / np.sqrt(count):
                break
            lag += 1
        reach.append(lag - 1)
    return tuple(reach)


def _patches(shape: Shape, reach: Shape, phase: int) -> tuple[Array, Array]:
    """Return the flat indices of (patches, pixels) on a lattice, and of the patches' middles."""
    corners, sides = [], []
    for length, radius, odd in zip(shape, reach, (None, *divmod(phase, 2)), strict=True):
        side = min(2 * radius + 1, length)
        step = side if odd is None and not radius else 2 * side
        first = side * (phase % 2 if odd is None and radius else odd or 0)
        corners.append(np.arange(min(first, length - side), length - side + 1, step))
        sides.append(side)
    index = np.arange(np.prod(shape)).reshape(shape)
    patch = index[: sides[0], : sides[1], : sides[2]]
    firsts = index[np.ix_(*corners)].reshape(-1, 1)
    return firsts + patch.ravel(), firsts[:, 0] + patch[*(side // 2 for side in sides)]


def hide(image: Array, teacher: Denoise, reach: Shape, phase: int, result: Array) -> BlindSpots:
    """Hide a quarter of an image's pixels, in patches. ``result`` is the teacher's for the image.

    Each patch is replaced by the teacher's prediction of it, plus the prediction error of the next
    brighter patch. The image therefore keeps realistic noise, and no noise model is needed.
    """
    patches, middles = _patches(image.shape[1:], reach, phase)
    hidden, where = np.zeros((2, *image.shape[1:]), bool)
    hidden.flat[patches], where.flat[middles] = True, True
    missing = np.isnan(image)
    shown = np.where(missing, np.nan, interpolated(image, hidden | missing))
    predicted = teacher(shown).reshape(len(image), -1)[:, patches]
    errors = np.nan_to_num(image.reshape(len(image), -1)[:, patches] - predicted)
    order = np.argsort(predicted.mean(axis=(0, 2)))
    errors[:, order] = errors[:, np.roll(order, -1)]
    shown.reshape(len(image), -1)[:, patches] = predicted + errors
    taught, residual = teacher(shown), np.nan_to_num(image - result)
    residual -= ndimage.gaussian_filter(residual, _BRIGHTNESS, truncate=2, axes=(2, 3))
    where &= ~missing.any(axis=0)
    fields = taught, residual, image - shown, result - taught
    return BlindSpots(shown, where, *(field[:, where].astype(float) for field in fields))
