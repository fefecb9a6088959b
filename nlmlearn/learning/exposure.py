"""The difference in brightness between a noisy image and its reference.

A reference may have a longer exposure or another bit depth, or be the mean of many frames over
which a dye bleaches. That difference is not noise. A model that is left to learn it blurs new
images, or shifts their brightness.
"""

from collections.abc import Sequence

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.blocks import clipping_levels
from nlmlearn.noise.sampling import sample, usable_blocks

#: Smaller images say too little about their own exposure.
FEWEST_PIXELS = 4096
_BLOCKS = 1500
_NEGLIGIBLE = 0.005  # Of the squared error.
_GROSS = 1.3


def paired_blocks(noisy: Sequence[Array], references: Sequence[Array]) -> tuple[Array, Array]:
    """Return the same (blocks, 1, y, x) of one channel of both, where both have data."""
    blocks = usable_blocks(noisy, _BLOCKS, references=references)
    if len(blocks) < _BLOCKS // 10:  # Sparse counts look flat, and are data all the same.
        blocks = np.concatenate([sample(side, _BLOCKS) for side in (noisy, references)], axis=1)
        blocks = blocks[~np.isnan(blocks.sum(axis=(1, 2, 3)))]
    return blocks[:, :1], blocks[:, 1:]


def exposure(values: Array, truth: Array) -> tuple[float, float]:
    """Return the factor and shift from a reference's blocks to the noisy ones; (1, 0) if alike."""
    if len(values) < 4:
        return 1.0, 0.0
    whole = ~np.isin(values, clipping_levels(values)).any(axis=(1, 2, 3))
    whole &= ~np.isin(truth, clipping_levels(truth)[-1:]).any(axis=(1, 2, 3)) | (np.ptp(truth) == 0)
    # Clipped blocks are biased. If most are, only a difference far beyond that bias counts.
    biased = whole.mean() < 0.5
    seen, expected = (part[whole | biased].mean(axis=(1, 2, 3)) for part in (values, truth))
    (seen_variance, shared), (_, expected_variance) = np.cov(seen, expected)
    factor = 1.0
    if shared > 0.2 * np.sqrt(seen_variance * expected_variance) > 0:
        # Either side may be noisy, so the factor lies between the slopes of the two regressions.
        low, high = shared / expected_variance, seen_variance / shared
        factor = float(np.clip(1, low, high))
        if not 1 / _GROSS < factor < _GROSS:  # Then the less noisy side's slope is the nearer.
            fine = [np.var(np.diff(part, axis=3)) for part in (values, truth)]
            theirs = (
                fine[1]
                / expected_variance
                / (fine[1] / expected_variance + fine[0] / seen_variance + 1e-300)
            )
            factor = float(low * (high / low) ** (theirs if theirs > 0.3 else 0))
    shift = float(seen.mean() - factor * expected.mean())
    change, error = np.mean(((factor - 1) * expected + shift) ** 2), np.mean((values - truth) ** 2)
    enough = 0.5 if biased or (factor == 1 and not shared > 0) else _NEGLIGIBLE
    return (factor, shift) if change > enough * error else (1.0, 0.0)
