"""Stochastic gradient steps: Adam for single numbers, Muon for matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nlmlearn._types import Array

_MOMENTUM, _SQUARES_MOMENTUM = 0.9, 0.99
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # From Keller Jordan's Muon optimiser (2024).
_CLIP = 2.0  # Gradients are cut to this multiple of their recent norm.


def _orthogonalise(matrix: Array) -> Array:
    """Bring all singular values near 1, by five Newton–Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    a, b, c = NEWTON_SCHULZ
    x = matrix / (np.linalg.norm(matrix) + np.float32(1e-30))
    for _ in range(5):
        gram = x @ x.T
        x = a * x + (b * gram + c * (gram @ gram)) @ x
    return np.asarray(x)


def trapezoid(progress: float) -> float:
    """Return the share of the peak rate: a short rise, a plateau, and a long fall to zero."""
    return max(0.0, min(0.02 + progress / 0.02, 1.0, (1 - progress) / 0.8))


class Momentum:
    """Turns noisy gradients into steps whose size does not depend on the scale of the loss.

    Parameters
    ----------
    matrices : index arrays
        Parts of the vector that are (inputs, outputs) matrices. Their steps are orthogonalised,
        so that they learn in weak directions as fast as in strong ones.
    """

    def __init__(self, size: int, matrices: Sequence[Array] = ()) -> None:
        self._matrices = matrices
        self._mean, self._squares = np.zeros((2, size), np.float32)
        self._steps, self._norm = 0, 0.0

    def state(self) -> dict[str, Any]:
        """Return all that the steps so far have left behind."""
        return {name: value for name, value in vars(self).items() if name != "_matrices"}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from a :meth:`state`."""
        vars(self).update(state)

    def step(self, gradient: Array) -> Array:
        """Return the step for a learning rate of 1, to be subtracted from the parameters."""
        norm = float(np.linalg.norm(gradient))
        if not 0 < norm < np.inf:
            return np.zeros_like(self._mean)
        kept = min(norm, _CLIP * self._norm) if self._steps else norm
        self._steps += 1
        self._norm += (kept - self._norm) * max(0.05, 1 / self._steps)
        gradient = (gradient * (kept / norm / self._norm)).astype(np.float32)
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._squares += (1 - _SQUARES_MOMENTUM) * (gradient**2 - self._squares)
        spread = np.sqrt(self._squares / (1 - _SQUARES_MOMENTUM**self._steps))
        step = self._mean / (1 - _MOMENTUM**self._steps) / (spread + 1e-12)
        ahead = _MOMENTUM * self._mean + (1 - _MOMENTUM) * gradient
        for index in self._matrices:
            step[index] = _orthogonalise(ahead[index])
        return np.asarray(step)
