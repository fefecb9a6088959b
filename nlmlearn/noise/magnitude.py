"""The background of a magnitude image, whose power must be taken from every pixel."""

import numpy as np

from nlmlearn._types import Array

#: The variance of a Rayleigh distribution over its mean square.
_RAYLEIGH_SHARE = 1 - np.pi / 4
_TOLERANCE = 1.25  # The factor by which the darkest blocks may miss that share.
_START = 0.05  # The quantile of the blocks' mean squares at which the search for their mode starts.
_WIDTH = 0.35  # Of that mode, relative. It is nearly three standard errors of 64 pixels.
_ROUNDS = 10


def background_power(blocks: Array, shares: Array) -> float | None:
    """Return the mean square of the darkest blocks, if they contain only noise.

    It is measured above the lowest value. Such blocks have a Rayleigh distribution; clipped noise
    varies more, and tissue less. ``shares`` is each block's relative noise level.
    """
    values = (blocks.reshape(len(blocks), -1) - blocks.min()) / shares[:, None]
    values = values[np.ptp(values, axis=1) > 0]
    if not len(values):
        return None
    squares = np.mean(values**2, axis=1)
    mode = float(np.quantile(squares, _START, method="nearest"))
    for _ in range(_ROUNDS):
        near = np.abs(squares - mode) <= max(_WIDTH * mode, np.abs(squares - mode).min())
        mode = float(squares[near].mean())
    share = values[near].var(axis=1, ddof=1).mean() / mode / _RAYLEIGH_SHARE
    return mode if 1 / _TOLERANCE < share < _TOLERANCE else None
