"""Running a denoiser that expects noise of unit variance on an image in any units."""

from collections.abc import Callable

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.protocol import Pullback
from nlmlearn.runtime.pointwise import moved, standardised

# Beyond this many noise levels from the middle, float32 cannot resolve the noise.
_HIGHEST_CONTRAST = 5e5


def in_noise_units(
    denoise: Callable[[Array], tuple[Array, Pullback]],
    image: Array,
    level: float,
    parameters: Array,
    axes: Shape = (1, 2, 3),
    dtype: type | None = None,
    step: float = 0.0,
) -> tuple[Array, Pullback]:
    """Run ``denoise`` on the image divided by its noise level, and add the change that it returns.

    Each channel of a picture lies along ``axes``. ``denoise`` receives it in ``dtype``, or in the
    dtype of the parameters. If ``step`` is given, in noise levels, the image is centred on a
    multiple of it, so that most tiles of one image have the same rounding errors.
    """
    precision = dtype or parameters.dtype
    lowest, highest = image.min(axes, keepdims=True), image.max(axes, keepdims=True)
    if level == 0 or (lowest == highest).all():
        return image, lambda _: np.zeros_like(parameters)
    middle, reach = lowest / 2 + highest / 2, _HIGHEST_CONTRAST * level
    extreme = float((highest / 2 - lowest / 2).max()) > reach / 100
    if extreme:  # Precision goes to where most pixels are.
        middle = np.median(image, axes, keepdims=True)
    if step:
        middle = np.rint(middle / (step * level)) * (step * level)
    unit, scale = np.empty(image.shape, precision), level
    if extreme:
        centred = np.subtract(image, middle, dtype=np.result_type(image, precision))
        scale = (level * (np.abs(centred) < reach)).astype(centred.dtype)
        np.divide(np.clip(centred, -reach, reach, out=centred), level, out=unit)
        del centred
    else:
        standardised(image, middle, level, out=unit)
    change, pullback = denoise(unit)
    result = np.empty(image.shape, np.result_type(image, precision))
    moved(image, change, scale, out=result)

    def pull_back(by_result: Array) -> Array:
        by_change = by_result * (scale / level)
        size = float(np.abs(by_change).max()) or 1.0  # The adjoint is solved at unit scale.
        return np.asarray(pullback(by_change / size) * np.float64(size * level))

    return result, pull_back
