"""A Gauss–Newton metric, which preconditions the optimiser when there are many parameters."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from nlmlearn._types import Array
from nlmlearn.execution.observation import run_whole
from nlmlearn.learning.objective import Objective
from nlmlearn.learning.windows import Crop, random_crop, read_observation
from nlmlearn.protocol import Model
from nlmlearn.runtime.arrays import spread_over
from nlmlearn.runtime.threads import thread_map

#: How many crops the metric is measured on in a fit.
WINDOWS = 3
_WINDOW = (1, 56, 56)  # Their (z, y, x) size in pixels.
_VOLUME_WINDOW = (6, 24, 24)  # The same in volumes.
_STEP = 0.05  # Of the finite differences, in θ: well above the solver's error.
_DAMPING = 3e-3  # Of the mean sensitivity; it keeps steps short along directions that do little.


class Sensitivity:
    """The Gauss–Newton matrix JᵀJ of the results on a few small windows, by finite differences.

    With a dozen or more parameters the loss is ill-conditioned, and this matrix captures its narrow
    valleys. It only preconditions the optimiser; the gradients still come from the adjoint.
    """

    def __init__(
        self, objective: Objective, model: Model, theta: Array, crops: Sequence[Crop], count: int
    ) -> None:
        rng, some = np.random.default_rng(0), spread_over(crops, count)
        whole = model.footprint().whole_image
        windows = [
            crop
            if whole
            else random_crop(crop, _VOLUME_WINDOW if crop.shape[0] > 1 else _WINDOW, rng)
            for crop in (some * math.ceil(count / len(some)))[:count]
        ]
        observations = [
            read_observation(objective.observations[crop.image], crop.window) for crop in windows
        ]

        def results(point: Array) -> Array:
            return np.concatenate(
                [run_whole(model, point, s)[0].ravel() for s in observations], dtype=float
            )

        here, *moved = thread_map(
            results, [theta, *(theta + _STEP * np.eye(len(theta)))], objective.budget.threads
        )
        jacobian = np.nan_to_num(np.array(moved) - here)
        matrix = jacobian @ jacobian.T
        self._matrix = matrix / (np.trace(matrix) / len(theta) or 1) + _DAMPING * np.eye(len(theta))
        self._factor = linalg.cho_factor(self._matrix)

    def apply(self, vector: Array) -> Array:
        """Multiply by the matrix."""
        return np.asarray(self._matrix @ vector)

    def solve(self, vector: Array) -> Array:
        """Turn a derivative into the gradient for this metric."""
        return np.asarray(linalg.cho_solve(self._factor, vector))
