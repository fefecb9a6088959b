"""Stochastic gradient steps: Adam for single numbers, Muon for matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.runtime.threads import thread_map

MOMENTUM = 0.9  # Adam's β₁, and Muon's momentum.
SQUARES_MOMENTUM = 0.99  # Adam's β₂.
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # From Keller Jordan's Muon optimiser (2024).
CLIP = 2.0  # Gradients are cut to this multiple of their recent norm.


def _orthogonalise(matrix: Array) -> Array:
    """Bring all singular values near 1, by five Newton–Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    (a, b, c), identity = NEWTON_SCHULZ, np.eye(len(matrix), dtype=matrix.dtype)
    x = matrix / (np.linalg.norm(matrix) + np.float32(1e-30))
    # Each step multiplies x by a polynomial in its Gram matrix, so only that small one is updated.
    gram, product = x @ x.T, identity
    for step in range(5):
        factor = a * identity + b * gram + c * (gram @ gram)
        product = factor @ product if step else factor
        gram = factor @ gram @ factor if step < 4 else gram
    return np.asarray(product @ x)


def trapezoid(progress: float) -> float:
    """Return the share of the peak rate: a short rise, a plateau, and a long fall to zero."""
    return max(0.0, min(0.02 + progress / 0.02, 1.0, (1 - progress) / 0.8))


class Momentum:
    """Turns noisy gradients into steps whose size does not depend on the scale of the loss.

    Parameters
    ----------
    matrices : index arrays
        Runs of the vector that are (inputs, outputs) matrices. Their steps are orthogonalised,
        so that they learn in weak directions as fast as in strong ones.
    """

    def __init__(self, size: int, matrices: Sequence[Array] = ()) -> None:
        self._matrices = [(slice(m.flat[0], m.flat[-1] + 1), m.shape) for m in matrices]
        single = np.ones(size, bool)
        for run, _ in self._matrices:
            single[run] = False
        self._singles = np.flatnonzero(single)
        self._mean, self._squares = np.zeros((2, size), np.float32)
        self._steps, self._norm = 0, 0.0

    def state(self) -> dict[str, Any]:
        """Return the optimiser's state, for a checkpoint."""
        return {name: vars(self)[name] for name in ("_mean", "_squares", "_steps", "_norm")}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from a :meth:`state`."""
        vars(self).update(state)

    def step(self, gradient: Array, threads: int = 1) -> Array:
        """Return the step for a learning rate of 1, to be subtracted from the parameters."""
        norm = float(np.linalg.norm(gradient))
        if not 0 < norm < np.inf:
            return np.zeros_like(self._mean)
        kept = min(norm, CLIP * self._norm) if self._steps else norm
        self._steps += 1
        self._norm += (kept - self._norm) * max(0.05, 1 / self._steps)
        scale, step = kept / norm / self._norm, np.empty_like(self._mean)

        def averaged(part: slice | Array) -> Array:
            scaled = (gradient[part] * scale).astype(np.float32)
            self._mean[part] += (1 - MOMENTUM) * (scaled - self._mean[part])
            return scaled

        def muon(matrix: tuple[slice, Shape]) -> None:
            run, shape = matrix
            ahead = (1 - MOMENTUM) * averaged(run) + MOMENTUM * self._mean[run]
            step[run].reshape(shape)[...] = _orthogonalise(ahead.reshape(shape))

        thread_map(muon, self._matrices, threads)
        rest = self._singles
        self._squares[rest] += (1 - SQUARES_MOMENTUM) * (averaged(rest) ** 2 - self._squares[rest])
        spread = np.sqrt(self._squares[rest] / (1 - SQUARES_MOMENTUM**self._steps))
        step[rest] = self._mean[rest] / (1 - MOMENTUM**self._steps) / (spread + 1e-12)
        return step
