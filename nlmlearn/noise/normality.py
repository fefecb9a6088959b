"""Whether noise has the shape of a Gaussian."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from nlmlearn._types import Array
from nlmlearn.noise.sampling import sample, usable_blocks
from nlmlearn.noise.white_and_sensor import clipping_levels
from nlmlearn.runtime.arrays import spread_over

_FEWEST_BLOCKS = 30  # For the third and fourth moments to be estimated.
_COARSE = 4  # Cosines of a block whose two frequencies add up to less show the scene, if anything.
_MOST_SKEWNESS = 0.35  # That of photon noise of eight counts.
_MOST_KURTOSIS = 0.7  # In excess of a Gaussian's; a Laplace distribution has 3.


def departure_from_gaussian(images: Sequence[Array]) -> str | None:
    """Name the skewness or the heavy tails of the noise in the calmest blocks, if it has any.

    Each block is taken at its own level, and clipped blocks are left out.
    """
    images = spread_over(images, 8)
    blocks = usable_blocks(images)[:, 0]
    if len(blocks) >= _FEWEST_BLOCKS:
        blocks = blocks[~np.isin(blocks, clipping_levels(sample(images))).any(axis=(1, 2))]
    if len(blocks) < _FEWEST_BLOCKS or blocks[0].size < 32:
        return None
    cosines = fft.dctn(blocks, axes=(1, 2), norm="ortho")
    cosines[:, 0, 0] = 0
    coarse = np.add.outer(*map(np.arange, blocks.shape[1:])) < _COARSE
    energy = np.sum(cosines**2, axis=(1, 2))
    calm = np.argsort(np.sum(cosines[:, coarse] ** 2, axis=1) / energy)[: len(blocks) // 3]
    noise = fft.idctn(cosines[calm], axes=(1, 2), norm="ortho")
    noise /= noise.std(axis=(1, 2), keepdims=True)
    for name, moments, most in (
        ("a skewness", np.mean(noise**3, axis=(1, 2)), _MOST_SKEWNESS),
        ("an excess kurtosis", np.mean(noise**4, axis=(1, 2)) - 3, _MOST_KURTOSIS),
    ):
        if abs(moments.mean()) - 3 * moments.std() / np.sqrt(len(moments)) > most:
            return f"{name} of {moments.mean():.1f}"
    return None
