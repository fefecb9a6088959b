"""Gradient descent on a cascade: first on its feature scales, and then on all its parameters.

They include the constants of the nonlocal problem. The scales of the first and the last filters
change the strength of the denoiser, and how much of the input it blends into the result.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.learning.trainer import Progress
from nlmlearn.optimize.momentum import Momentum, trapezoid

#: Returns the loss and the gradient of some parameters, on random crops of one fold.
Evaluate = Callable[[int, Array, np.random.Generator], tuple[float, Array]]

_FIRST_STEPS, _FIRST_SHARE = 30, 0.3  # The first phase ends at so many steps, or this share of all.
_VALIDATIONS = 12  # In a run, unless they would take over a tenth of its time.
_STEPS_PER_VALIDATION = 3  # For equal numbers of pixels. A step costs three times as much.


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


class Descent:
    """Trains one copy of the parameters for each fold. An iteration takes one step in each.

    Each phase has its own cycle of the learning rate. ``matrices`` index the filter banks.
    """

    def __init__(self, matrices: Sequence[Array], progress: Progress, threads: int) -> None:
        self._progress, self._threads, self._matrices = progress, threads, matrices
        self._parameters, saved = progress.latest.copy(), progress.saved_optimiser
        self._scales = FeatureScales(self._parameters.shape[1], matrices)
        # The fraction of the run at which the second phase began; None during the first.
        self._switched: float | None = saved.get("switched")
        self._momenta = self._new_momenta()
        for momentum, state in zip(self._momenta, saved.get("momenta", ()), strict=False):
            momentum.restore(state)

    def _new_momenta(self) -> list[Momentum]:
        if self._switched is None:
            return [Momentum(self._scales.size) for _ in self._parameters]
        return [Momentum(len(row), self._matrices) for row in self._parameters]

    def _state(self) -> dict[str, Any]:
        return {"switched": self._switched, "momenta": [m.state() for m in self._momenta]}

    def _phase_fraction(self, ahead: int) -> float:
        """Return how much of the current phase is done, ``ahead`` iterations from now."""
        done, steps = self._progress.fraction(ahead), len(self._progress.history) + ahead
        if self._switched is None:
            return min(max(done / _FIRST_SHARE, steps / _FIRST_STEPS), 1.0)
        return (done - self._switched) / max(1 - self._switched, 1e-9)

    def _move(self, fold: int, gradient: Array, rate: float) -> None:
        parameters, momentum = self._parameters[fold], self._momenta[fold]
        if self._switched is None:
            step = momentum.step(self._scales.gradient(parameters, gradient))
            self._scales.move(parameters, -rate * step)
        else:
            parameters -= rate * momentum.step(gradient, self._threads)

    def run(self, evaluate: Evaluate, peak_rate: Callable[[float], float], pixels: int) -> None:
        """Take steps until the run is over.

        ``peak_rate`` takes the expected number of iterations, and each denoises so many ``pixels``.
        """
        progress = self._progress
        fewest_steps = _STEPS_PER_VALIDATION * progress.validator.pixels / pixels
        last_step, last_done = progress.last_validation()
        while progress.reason is None:
            step, done = len(progress.history) + 1, progress.fraction()
            before, after = self._phase_fraction(0), self._phase_fraction(1)
            rate = peak_rate(step / max(progress.fraction(1), 1e-9)) * trapezoid(
                (before + after) / 2
            )
            rng, losses, norms = progress.generator(step - 1), [], []
            for fold, parameters in enumerate(self._parameters):
                loss, gradient = evaluate(fold, parameters, rng)
                self._move(fold, gradient, rate)
                losses.append(loss)
                norms.append(np.linalg.norm(gradient))
            if switches := self._switched is None and after >= 1:
                self._switched = progress.fraction(1)
                self._momenta = self._new_momenta()
            due = done - last_done >= 1 / _VALIDATIONS and step - last_step >= fewest_steps
            if due or switches:
                last_step, last_done = step, done
            progress.record(
                self._parameters,
                float(np.mean(losses)),
                float(np.mean(norms)),
                validate=due,
                milestone=switches,
                optimiser_state=self._state,
            )
