"""The difference in brightness between a noisy image and its reference.

A reference is often the mean of many frames, over which a dye bleaches or a lamp drifts. That
difference is not noise. A model that is left to learn it shifts the brightness of new images.
"""

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.blocks import clipping_levels, sample

_FEWEST_PIXELS, _BLOCKS = 4096, 1500
_FACTORS = (0.5, 2.0)  # Beyond these, the two are not exposures of one scene.
_NEGLIGIBLE = 0.005  # Of the squared error.


def _line(values: Array, truth: Array) -> tuple[float, float]:
    """Fit the means of noisy blocks to their references'; clipped blocks are biased, and unused."""
    whole = ~np.isin(values, clipping_levels(values)).any(axis=(1, 2))
    if whole.mean() < 0.5:
        return 1.0, 0.0
    seen, expected = (blocks[whole].mean(axis=(1, 2)) for blocks in (values, truth))
    (seen_variance, shared), (_, expected_variance) = np.cov(seen, expected)
    if not shared > 0:
        return 1.0, 0.0
    # Either side may be noisy, so the factor lies between the slopes of the two regressions.
    factor = float(np.clip(1, shared / expected_variance, seen_variance / shared))
    shift = float(seen.mean() - factor * expected.mean())
    change = np.mean(((factor - 1) * expected + shift) ** 2)
    if _FACTORS[0] < factor < _FACTORS[1] and change > _NEGLIGIBLE * np.mean((values - truth) ** 2):
        return factor, shift
    return 1.0, 0.0


def exposure(noisy: Array, reference: Array) -> Array | None:
    """Return each channel's (factor, shift) from a reference to its noisy image; None if alike."""
    if noisy[0].size < _FEWEST_PIXELS:
        return None
    lines = np.array(
        [
            _line(*(sample([image[None]], _BLOCKS) for image in pair))
            for pair in zip(noisy, reference, strict=True)
        ]
    )
    return None if (lines == (1, 0)).all() else lines
