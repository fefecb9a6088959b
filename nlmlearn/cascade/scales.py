"""The few parameters that a fit learns first: a scale and a bias for each feature.

They include the constants of the nonlocal problem. The scales of the first and the last filters
change the strength of the denoiser, and how much of the input it blends into the result.
"""

from collections.abc import Sequence

import numpy as np

from nlmlearn._types import Array


class FeatureScales:
    """A short vector: all parameters outside the filter banks, then one scale for each filter.

    Parameters
    ----------
    length : the length of the full parameter vector
    matrices : the indices of each filter bank in that vector, as an (inputs, outputs) matrix
    """

    def __init__(self, length: int, matrices: Sequence[Array]) -> None:
        self._banks = [(slice(m.flat[0], m.flat[-1] + 1), m.shape) for m in matrices]
        outside = np.ones(length, bool)
        for run, _ in self._banks:
            outside[run] = False
        self._others = np.flatnonzero(outside)
        self._ends = np.cumsum([len(self._others), *(shape[1] for _, shape in self._banks)])
        self.size = int(self._ends[-1])

    def gradient(self, parameters: Array, gradient: Array) -> Array:
        """Convert the gradient of all parameters into the gradient of the short vector."""
        by_scales = (
            np.einsum("io,io->o", parameters[run].reshape(shape), gradient[run].reshape(shape))
            for run, shape in self._banks
        )
        return np.concatenate([gradient[self._others], *by_scales])

    def move(self, parameters: Array, step: Array) -> None:
        """Add a step of the short vector to the full parameters, in place."""
        others, *scales = np.split(step, self._ends[:-1])
        parameters[self._others] += others
        for (run, shape), scale in zip(self._banks, scales, strict=True):
            bank = parameters[run].reshape(shape)
            bank *= 1 + scale
