"""Tuning a cascade by stochastic gradient steps on random crops."""

import math
from collections.abc import Sequence
from dataclasses import replace
from hashlib import sha256
from itertools import chain
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.learning.losses import SquaredError, Sure
from nlmlearn.learning.monitor import Monitor
from nlmlearn.learning.objective import Objective, Task
from nlmlearn.models.cascade.saved import Cascade
from nlmlearn.noise.profile import typical_deviation
from nlmlearn.noise.sampling import sample
from nlmlearn.optimize.momentum import Momentum, trapezoid
from nlmlearn.pipeline.scene import Scene

#: The steps of a run with no stated length.
USUAL_STEPS = 300
_RATE, _CROP_SLICES = 5e-3, 6
_VALIDATIONS = 12  # In a run, unless they would take over a fifth of its time.
_HELD_OUT_WINDOWS, _HELD_OUT_SIDE = 12, (12, 192, 192)
_FEWEST_TO_SPLIT_BY_IMAGE = 4
_STRENGTHS = (1.0, 1.5, 2.2, 3.3, 5.0)


def whole(scenes: Sequence[Scene], index: int, weight: float) -> Task:
    """Return all of a scene as a region."""
    return Task(index, tuple(slice(0, n) for n in scenes[index].shape), weight)


def crop(region: Task, shape: Shape, rng: np.random.Generator, mirror: bool = False) -> Task:
    """Draw a window of at most ``shape`` from a region.

    It is never transposed, because a sensor's noise may differ between rows and columns.
    """
    window = []
    for part, most in zip(region.window, shape, strict=True):
        length = min(most, part.stop - part.start)
        first = int(rng.integers(part.start, part.stop - length + 1))
        backward = slice(first + length - 1, first - 1 if first else None, -1)
        window.append(backward if mirror and rng.random() < 0.5 else slice(first, first + length))
    return region._replace(window=tuple(window), seed=int(rng.integers(2**31)))


def _by_target(scenes: Sequence[Scene], regions: Sequence[Task]) -> list[list[Task]]:
    """Group the regions whose scenes share a target, as the frames of one view do."""
    groups: dict[object, list[Task]] = {}
    for region in regions:
        target = scenes[region.scene].target
        key = region.scene if target is None else sha256(sample([target], 200).data).digest()
        groups.setdefault(key, []).append(region)
    return list(groups.values())


def hold_out(
    scenes: Sequence[Scene],
    regions: Sequence[Task],
    fraction: float | None,
    rng: np.random.Generator,
) -> tuple[list[Task], list[Task]]:
    """Split regions into training regions and a bounded number of validation windows.

    Whole views are held out; of a very few, a strip of each. With no ``fraction`` the validation
    windows come from the training images.
    """
    train, held = list(regions), list(regions)
    if not fraction:
        return train, sample_windows(held, rng)
    views = _by_target(scenes, regions)
    if len(views) >= _FEWEST_TO_SPLIT_BY_IMAGE:
        count = min(math.ceil(fraction * len(views)), len(views) - 1)
        shuffled = [views[i] for i in rng.permutation(len(views))]
        train, held = (list(chain(*part)) for part in (shuffled[count:], shuffled[:count]))
    else:
        for i, region in enumerate(regions):
            axis = int(np.argmax(region.shape))
            length = region.shape[axis]
            cut = length - min(math.ceil(fraction * length), length - 1)
            if cut < length:
                train[i], held[i] = (
                    region._replace(
                        window=(*region.window[:axis], part, *region.window[axis + 1 :])
                    )
                    for part in (slice(0, cut), slice(cut, length))
                )
    return train, sample_windows(held, rng)


def sample_windows(regions: Sequence[Task], rng: np.random.Generator) -> list[Task]:
    """Return windows that stand for the regions, at a bounded cost."""
    pixels = [math.prod(map(min, region.shape, _HELD_OUT_SIDE)) for region in regions]
    left, windows = _HELD_OUT_WINDOWS * math.prod(_HELD_OUT_SIDE[1:]), []
    for turn in range(_HELD_OUT_WINDOWS):
        for region, size in zip(regions, pixels, strict=True):
            if left > 0 and turn * size < math.prod(region.shape):
                windows.append(crop(region, _HELD_OUT_SIDE, rng))
                left -= size
    return windows


def choose_strength(
    objective: Objective, model: Cascade, parameters: Array, tasks: Sequence[Task]
) -> Cascade:
    """Find the multiple of the noise level at which the model does best on correlated noise.

    Such noise is as strong at low frequencies as far stronger white noise would be.
    """
    best, best_score = model, -math.inf
    for strength in _STRENGTHS:
        candidate = replace(model, strength=strength)
        score = objective.score(candidate, parameters, tasks)
        if score <= best_score:
            break
        best, best_score = candidate, score
    return best


class Schedule(NamedTuple):
    """Each step takes ``crops`` of this ``side``. A ``rate`` of None follows the run's length."""

    crops: int
    side: int
    rate: float | None

    def crop_shape(self, model: Cascade) -> Shape:
        """Return the (z, y, x) of a crop."""
        if model.design.slices == 1:
            return 1, self.side, self.side
        return _CROP_SLICES, self.side * 2 // 3, self.side * 2 // 3

    def peak_rate(self, steps: float) -> float:
        """A long run takes smaller steps, or it would forget what the preset knows."""
        return _RATE * min(max(USUAL_STEPS / steps, 0.25), 1.0) if self.rate is None else self.rate


def _emphasis(objective: Objective) -> Array:
    """Weigh squared errors by the noise, as PSNR would, or noisy images drown the others."""
    deviations = np.array([typical_deviation(s.noise, [s.noisy]) for s in objective.scenes])
    relative = np.maximum(deviations / (deviations.max() or 1.0), 0.05)
    return np.asarray(
        relative ** (-2.0 if isinstance(objective.loss, SquaredError | Sure) else 0.0)
    )


def tune(
    objective: Objective,
    model: Cascade,
    start: Array,
    split: tuple[Sequence[Task], Sequence[Task]],
    schedule: Schedule,
    monitor: Monitor,
    rng: np.random.Generator,
) -> None:
    """Train until ``monitor`` stops the run; it holds the result.

    ``split`` has the training regions, which are drawn in proportion to their weights, and the
    windows that validate.
    """
    (regions, windows), crops, crop_shape = split, schedule.crops, schedule.crop_shape(model)
    monitor.validate = lambda vector: objective.score(model, vector, windows)
    momentum, parameters = Momentum(len(start), model.design.filter_matrices()), start.copy()
    chances, emphasis = np.array([region.weight for region in regions]), _emphasis(objective)
    validation_pixels = sum(math.prod(task.shape) for task in windows)
    # A validation pixel costs about a third of a training pixel.
    fewest_steps = (
        4 * validation_pixels / (3 * crops * math.prod(map(min, regions[0].shape, crop_shape)))
    )
    last_step, last_progress = 0, 0.0
    with monitor.watching(start):
        while monitor.reason is None:
            drawn = rng.choice(len(regions), crops, p=chances / chances.sum())
            tasks = [crop(regions[i], crop_shape, rng, mirror=True) for i in drawn]
            tasks = [task._replace(weight=emphasis[task.scene]) for task in tasks]
            loss, gradient = objective.loss_and_gradient(model, parameters, tasks)
            norm = float(np.linalg.norm(gradient))
            progress, step = monitor.progress(), len(monitor.history) + 1
            ahead = max(monitor.progress(1), 1e-9)
            rate = schedule.peak_rate(step / ahead) * trapezoid((progress + ahead) / 2)
            parameters -= rate * momentum.step(gradient)
            due = progress - last_progress >= 1 / _VALIDATIONS and step - last_step >= fewest_steps
            if due:
                last_step, last_progress = step, progress
            monitor.record(parameters, loss, norm, validate=due)
