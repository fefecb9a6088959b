"""The paper's upper level (equations 3.3 and 5.11): a box-constrained optimiser on j(θ).

- At large w every weight vanishes and the loss is flat. If the optimiser stops at a higher loss
  than that of the automatic parameters, it restarts from those.
- While the kernel is learned no weight is dropped, since the threshold would make the loss jump.
- Each solve starts from the previous iteration's solution. The calling process keeps these, so the
  result does not depend on the number of workers.
- When at most three numbers are learned, the solves stop early far from the optimum. The product of
  the adjoint and the residual corrects the loss to first order.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.execution.method import Method
from nlmlearn.learning.estimated_score import Teacher
from nlmlearn.learning.losses import BalancedError
from nlmlearn.learning.objective import Objective
from nlmlearn.learning.problem import TrainingProblem
from nlmlearn.learning.self_supervision import with_blind_spots, with_neighbours
from nlmlearn.learning.trainer import Progress, Steps
from nlmlearn.learning.training_set import in_planes
from nlmlearn.learning.windows import Crop
from nlmlearn.optimize import Result, Stop, lbfgsb, projected_gradient_norm, trust_region
from nlmlearn.optimize.problem import Bounds, Callback, Function
from nlmlearn.paper.model import LEARNING_TOL, PaperModel, model_of
from nlmlearn.paper.parametrisation import SearchSpace
from nlmlearn.paper.scales import MultiscaleModel
from nlmlearn.paper.sensitivity import WINDOWS, Sensitivity
from nlmlearn.paper.stacking import in_stacks

# In logarithms. Below the first, steps drown in the solver's error; beyond the last, one step could
# jump from a good kernel to the flat region where every weight has vanished.
_RADII = (2e-3, 0.5, 3.0)
_TOL_PER_SLOPE, _LOOSEST_TOL = 0.008, 2e-3  # Of the solves, by the least projected gradient so far.
# Only so few parameters get loose solves. With more, progress lies along directions of small slope,
# which an inexact gradient hides: `learn="all"` then stops up to 0.2 dB short.
_FEW_PARAMETERS = 3
_STEPS_PER_BATCH = 4  # Of the optimiser, with ``batch_size``.
_RECENT_STEPS = 6  # With many parameters the gradient falls slowly, so a run ends when these
_LEAST_GAIN = 0.5  # gain less than this share of ``tol``: at the default, 0.01 dB.
_ROUNDS = (8, 16, 32)  # Steps between measurements of the metric.


@dataclass
class UpperLevel:
    """Minimises the mean loss plus the map's H¹ penalty, over θ within ``bounds``.

    ``images`` holds the crops of each training image, and ``automatic`` is the θ that the noise
    level suggests. With ``windows``, the metric is measured on so many, however long that takes.
    """

    objective: Objective
    model: PaperModel
    images: Sequence[Sequence[Crop]]
    bounds: tuple[Array, Array]
    automatic: Array
    penalty: float
    optimizer: str
    tol: float
    windows: int | None = None

    def __post_init__(self) -> None:
        if self.model.space.learns_kernel:
            # Edges that cross a threshold would make the loss jump, so all of them are kept.
            self.model = replace(self.model, options=self.model.options._replace(threshold=0.0))
        self.start, self.automatic = (
            np.clip(x, *self.bounds) for x in (0 * self.automatic, self.automatic)
        )

    def _problem(
        self, images: Sequence[Sequence[Crop]], start: Array
    ) -> tuple[Function, Callable[[float], float]]:
        """Return the objective relative to a typical loss, and the inverse of that scaling."""
        crops = [crop for image in images for crop in image]
        fixed = self.objective.unavoidable_loss(crops)
        objective = self.objective.avoidable() if fixed else self.objective
        slope, loosest = np.inf, _LOOSEST_TOL if len(start) <= _FEW_PARAMETERS else LEARNING_TOL
        objective = objective.with_warm_starts(crops)
        model = replace(self.model, learning_tol=loosest)
        known: dict[bytes, tuple[float, Array]] = {}

        def evaluate(theta: Array) -> tuple[float, Array]:
            value, gradient = objective.loss_and_gradient(model, theta, crops)
            penalty, by_penalty = model.space.penalty(theta, self.penalty)
            return value + penalty, gradient + by_penalty

        for theta in start, self.automatic:
            known[theta.tobytes()] = known.get(theta.tobytes()) or evaluate(theta)
        unit = min(abs(value) for value, _ in known.values()) or 1.0

        def function(theta: Array) -> tuple[float, Array]:
            nonlocal model, slope
            value, gradient = known.get(theta.tobytes()) or evaluate(theta)
            # Far from the optimum a step gains much, and a loose solve is enough to judge it.
            slope = min(slope, projected_gradient_norm(theta, gradient / unit, *self.bounds))
            tol = min(max(_TOL_PER_SLOPE * slope, LEARNING_TOL), loosest)
            model = replace(model, learning_tol=tol)
            return value / unit, gradient / unit

        return function, lambda value: value * unit + fixed

    def _in_rounds(
        self,
        function: Function,
        start: Array,
        bounds: Bounds,
        *,
        max_iter: int,
        tol: float,
        callback: Callback | None,
    ) -> Result:
        """Run the trust-region method, and measure its metric anew as the parameters move."""
        model, crops = self.model, [image[0] for image in self.images]
        values: list[float] = []

        def watch(theta: Array, value: float, residual: float) -> bool:
            values.append(value)
            return bool(callback and callback(theta, value, residual)) or is_flat()

        def is_flat() -> bool:
            return (
                len(values) > _RECENT_STEPS
                and values[-1 - _RECENT_STEPS] - values[-1] < _LEAST_GAIN * tol
            )

        for steps in itertools.chain(_ROUNDS, itertools.repeat(_ROUNDS[-1])):
            metric, steps = (
                Sensitivity(self.objective, model, start, crops, self.windows or WINDOWS),
                min(steps, max_iter),
            )
            result = trust_region(
                function,
                start,
                bounds,
                max_iter=steps,
                tol=tol,
                callback=watch,
                metric=metric,
                radii=_RADII,
                memory=steps,
            )
            start, max_iter = result.x, max_iter - steps
            if result.reason != Stop.MAX_ITER or not max_iter:
                break
        if result.reason == Stop.CALLBACK and is_flat():
            return result._replace(reason=Stop.STALLED)
        return result

    def _minimise(
        self, function: Function, start: Array, max_iter: int, callback: Callback | None
    ) -> Result:
        """Optimise, and restart from the automatic values if they beat the point found."""
        method: Callable[..., Result] = partial(trust_region, metric=self.model.space, radii=_RADII)
        if (self.windows or self.model.space.needs_measured_metric) and max_iter > _STEPS_PER_BATCH:
            method = self._in_rounds
        run = partial(
            method if self.optimizer == "trust-region" else lbfgsb, tol=self.tol, callback=callback
        )
        result = run(function, start, self.bounds, max_iter=max_iter)
        if result.reason in (Stop.CONVERGED, Stop.STALLED):
            value, gradient = function(self.automatic)
            if value < result.value:
                residual = projected_gradient_norm(self.automatic, gradient, *self.bounds)
                if not (callback and callback(self.automatic, value, residual)):
                    result = run(function, self.automatic, self.bounds, max_iter=max_iter)
        return result

    def _note_start(
        self, progress: Progress, function: Function, as_loss: Callable[[float], float]
    ) -> None:
        if not progress.history:
            value, gradient = function(self.start)
            residual = projected_gradient_norm(self.start, gradient, *self.bounds)
            progress.start.update(loss=as_loss(value), gradient_norm=residual)

    def run(self, progress: Progress) -> None:
        """Optimise over all images at once."""
        function, as_loss = self._problem(self.images, progress.latest)
        self._note_start(progress, function, as_loss)
        if progress.reason is None:

            def record(theta: Array, value: float, residual: float) -> bool:
                return progress.record(theta, as_loss(value), residual, last=residual <= self.tol)

            left = (progress.limits.max_iter or 0) - len(progress.history)
            result = self._minimise(function, progress.latest, left, record)
            if progress.reason is None or result.reason == Stop.CONVERGED:
                progress.reason = result.reason

    def run_batches(self, progress: Progress, size: int) -> None:
        """Take a few steps on one batch per iteration, and average with decaying weights."""
        while progress.reason is None:
            theta, batch = progress.latest, progress.batch(len(self.images), size)
            function, as_loss = self._problem([self.images[i] for i in batch], theta)
            self._note_start(progress, function, as_loss)
            result = self._minimise(function, theta, _STEPS_PER_BATCH, None)
            change = (result.x - theta) * 2 / (len(progress.history) + 2)
            if not progress.record(theta + change, as_loss(result.value), result.residual) and (
                len(progress.history) * size >= len(self.images)
                and np.abs(change).max() < _RADII[0]
            ):
                progress.reason = "the batches no longer move the parameters"


class Optimiser(NamedTuple):
    """The optimiser's name and tolerance, the images per iteration, and the map's penalty β."""

    name: str
    tol: float
    batch_size: int | None
    penalty: float

    def takes_batches(self, images: int) -> bool:
        """Return whether an iteration sees only some of a given number of images."""
        return bool(self.batch_size and self.batch_size < images)


def bilevel_steps(
    problem: TrainingProblem,
    method: Method,
    search: SearchSpace,
    optimiser: Optimiser,
    teacher: Teacher,
) -> Steps:
    """Return the steps that minimise a problem's loss over the θ of a method's model."""
    model, batched = model_of(method), optimiser.takes_batches(len(problem.regions))

    def take(progress: Progress) -> None:
        observations = problem.data.observations(method.configured(strength=1.0, keep_flux=None))
        if problem.loss == "self":
            observations = with_neighbours(observations, problem.data, problem.any_shape)
            observations = with_blind_spots(observations, teacher)
        observations, regions = in_planes(observations), problem.regions
        if problem.loss in ("mse", "self") and not batched:
            observations, regions = in_stacks(
                model, observations, regions, method.budget.memory // problem.runs
            )
        balanced = problem.loss == "mse" and isinstance(model, MultiscaleModel)
        loss = BalancedError(problem.peak) if balanced else problem.loss_function()
        with Objective(loss, observations, method.budget, problem.runs) as objective:
            images = [objective.cover(model, region.image, region.weight) for region in regions]
            upper = UpperLevel(
                objective,
                model,
                images,
                search.bounds,
                search.automatic,
                optimiser.penalty,
                optimiser.name,
                optimiser.tol,
            )
            if batched and optimiser.batch_size:
                upper.run_batches(progress, optimiser.batch_size)
            else:
                upper.run(progress)

    def describe(theta: Array) -> dict[str, float]:
        first = model.space.values(theta)[0]
        return {
            "fidelity": float(first.fidelity.mean()),
            "kernel_weight": float(first.patch.mean()),
        }

    return Steps(take, search.start, describe)
