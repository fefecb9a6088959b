"""Running a denoiser that expects noise of unit variance on an image in any units."""

from collections.abc import Callable

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.models import Pullback

# Beyond this many noise levels from the middle, float32 cannot resolve the noise.
_HIGHEST_CONTRAST = 5e5


def in_noise_units(
    denoise: Callable[[Array], tuple[Array, Pullback]],
    image: Array,
    level: float,
    parameters: Array,
) -> tuple[Array, Pullback]:
    """Apply the change that ``denoise`` returns for the image divided by its noise level."""
    lowest, highest = image.min(axis=(1, 2, 3)), image.max(axis=(1, 2, 3))
    if level == 0 or (lowest == highest).all():
        return image, lambda _: np.zeros_like(parameters)
    middle, reach = lowest / 2 + highest / 2, _HIGHEST_CONTRAST * level
    extreme = float((highest / 2 - lowest / 2).max()) > reach / 100
    if extreme:  # Precision goes to where most pixels are.
        middle = np.median(image.reshape(len(image), -1), axis=1)
    centred = np.subtract(
        image, middle.reshape(-1, 1, 1, 1), dtype=np.result_type(image, parameters)
    )
    if extreme:
        np.clip(centred, -reach, reach, out=centred)
    change, pullback = denoise((centred / level).astype(parameters.dtype, order="C", copy=False))
    scale = level * (np.abs(centred) < reach) if extreme else level
    result = image + np.multiply(change, scale, dtype=centred.dtype)
    return result, lambda by_result: pullback(by_result * (scale / level)) * np.float64(level)
