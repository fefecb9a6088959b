"""Tuning a cascade by stochastic gradient steps on random crops."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.learning.content import Content
from nlmlearn.learning.losses import Dissimilarity, UserLoss
from nlmlearn.learning.objective import Objective, Task
from nlmlearn.learning.trainer import Trainer
from nlmlearn.learning.windows import centred, read_middle
from nlmlearn.models.cascade.design import Design
from nlmlearn.models.cascade.legacy.design import StagedDesign
from nlmlearn.models.cascade.ridges import RidgeModel
from nlmlearn.models.film import Film
from nlmlearn.motion.footage import REACH
from nlmlearn.noise.blocks import roughness
from nlmlearn.noise.policy import typical_deviation
from nlmlearn.optimize.momentum import Momentum, trapezoid
from nlmlearn.pipeline.scene import Scene
from nlmlearn.protocol import Model

#: The steps of a run with no stated length.
USUAL_STEPS = 300
#: The peak learning rate of such a run.
USUAL_RATE = 5e-3
_CROP_SLICES = 6  # The depth of a crop of a volume.
_PICTURES_PER_CLIP = 4  # A crop of a film counts as so many; its frames are much alike.
_VALIDATIONS = 12  # In a run, unless they would take over a fifth of its time.
_TRIAL_WINDOWS = 12  # How many crops the possible starts are compared on.
_TRIAL_SHAPE = (12, 192, 192)  # Their largest (z, y, x) size.
_CANDIDATES = 4  # Images among which a crop that shows something is looked for.


def crop(region: Task, shape: Shape, rng: np.random.Generator) -> Task:
    """Draw a window of at most ``shape`` from a region."""
    window = []
    for part, most in zip(region.window, shape, strict=True):
        length = min(most, part.stop - part.start)
        first = int(rng.integers(part.start, part.stop - length + 1))
        window.append(slice(first, first + length))
    return region._replace(window=tuple(window), seed=int(rng.integers(2**31)))


def _mirrored(task: Task, rng: np.random.Generator) -> Task:
    """Mirror a crop at random. It is never transposed: a sensor's rows and columns may differ."""
    window = (
        slice(part.stop - 1, part.start - 1 if part.start else None, -1)
        if rng.random() < 0.5
        else part
        for part in task.window
    )
    return task._replace(window=tuple(window))


def fitted_to(
    regions: Sequence[Task], scenes: Sequence[Scene], images: Sequence[Array]
) -> list[Task]:
    """Scale regions of images to their scenes, which may hold a mosaic's planes or some slices."""

    def scaled(region: Task) -> Task:
        lengths = zip(scenes[region.scene].shape, images[region.scene].shape[1:], strict=True)
        window = (
            slice(part.start * new // old, -(-part.stop * new // old))
            for part, (new, old) in zip(region.window, lengths, strict=True)
        )
        return region._replace(window=tuple(window))

    return list(map(scaled, regions))


def trial_windows(regions: Sequence[Task], rng: np.random.Generator) -> list[Task]:
    """Return windows that stand for the regions, at a bounded cost."""
    regions = [regions[i] for i in rng.permutation(len(regions))]
    pixels = [math.prod(map(min, region.shape, _TRIAL_SHAPE)) for region in regions]
    left, windows = _TRIAL_WINDOWS * math.prod(_TRIAL_SHAPE[1:]), []
    for turn in range(_TRIAL_WINDOWS):
        for region, size in zip(regions, pixels, strict=True):
            if left > 0 and turn * size < math.prod(region.shape):
                windows.append(crop(region, _TRIAL_SHAPE, rng))
                left -= size
    return windows


class Crops:
    """Draws crops from regions, in proportion to their weights.

    Half of the crops fall anywhere. The others go where the images show something, so that a small
    specimen on a wide background is learned too.
    """

    def __init__(
        self,
        scenes: Sequence[Scene],
        regions: Sequence[Task],
        images: Sequence[Array],
        shape: Shape,
    ) -> None:
        self._region = cache(lambda place: fitted_to([regions[place]], scenes, images)[0])
        self._shape = shape
        weights = np.array([region.weight for region in regions])
        self._chances = weights / weights.sum()
        self._content = cache(lambda index: Content.of(scenes[index].noisy))

    def _showing(self, rng: np.random.Generator) -> Task:
        regions = list(
            map(self._region, rng.choice(len(self._chances), _CANDIDATES, p=self._chances))
        )
        cells = [
            self._content(region.scene).cells_within(region.window) + 1e-9 for region in regions
        ]
        means = np.array([some.mean() for some in cells])
        chosen = int(rng.choice(_CANDIDATES, p=means / means.sum()))
        region, chances = regions[chosen], cells[chosen].ravel()
        middle = self._content(region.scene).middle(
            rng.choice(len(chances), p=chances / chances.sum())
        )
        middle += rng.uniform(-0.35, 0.35, 3) * self._shape
        window = centred(self._shape, middle.tolist(), region.window)
        return region._replace(window=window, seed=int(rng.integers(2**31)))

    def draw(self, rng: np.random.Generator) -> Task:
        """Return a crop, perhaps mirrored."""
        if rng.random() < 0.5:
            return _mirrored(self._showing(rng), rng)
        region = self._region(rng.choice(len(self._chances), p=self._chances))
        return _mirrored(crop(region, self._shape, rng), rng)


class Schedule(NamedTuple):
    """Each step takes ``crops`` of this ``side``, at a peak ``rate``.

    If the rate is ``adaptive``, a long run takes smaller steps, or it would forget what the preset
    knows.
    """

    crops: int
    side: int
    rate: float
    adaptive: bool

    def crop_shape(self, model: Model, design: Design | StagedDesign) -> Shape:
        """Return the (z, y, x) of a crop."""
        if isinstance(model, RidgeModel):  # It sees twice as far.
            return 1, 2 * self.side, 2 * self.side
        if isinstance(model, Film):
            return REACH + 1, self.side, self.side
        if design.slices == 1:
            return 1, self.side, self.side
        return _CROP_SLICES, self.side * 2 // 3, self.side * 2 // 3

    def crop_count(self, model: Model) -> int:
        """Return how many crops a step takes."""
        return math.ceil(self.crops / _PICTURES_PER_CLIP) if isinstance(model, Film) else self.crops

    def peak_rate(self, steps: float) -> float:
        """Return the peak rate of a run of so many steps."""
        return self.rate * (min(max(USUAL_STEPS / steps, 0.25), 1.0) if self.adaptive else 1.0)


def _emphasis(scene: Scene) -> float:
    """Weigh squared errors as the PSNR does, or noisy images and deep ones drown the others."""
    part = read_middle(scene.noisy)
    return float(max(typical_deviation(scene.noise, [part]), roughness(part) / 2) or 1.0) ** -2


def tune(
    objective: Objective,
    model: Model,
    design: Design | StagedDesign,
    regions: Sequence[Task],
    images: Sequence[Array],
    schedule: Schedule,
    trainer: Trainer,
) -> None:
    """Take steps on regions of the images until the trainer stops the run."""
    shape, parameters = schedule.crop_shape(model, design), trainer.latest.copy()
    crops = Crops(objective.scenes, regions, images, shape)
    momentum = Momentum(len(parameters), design.filter_matrices())
    momentum.restore(trainer.saved_optimiser)
    trainer.optimiser_state = momentum.state
    scaled = not (
        isinstance(objective.loss, Dissimilarity | UserLoss) or isinstance(model, RidgeModel)
    )
    emphasis = cache(lambda index: _emphasis(objective.scenes[index]) if scaled else 1.0)
    count = schedule.crop_count(model)
    # A validation pixel costs about a third of a training pixel.
    step_pixels = count * math.prod(map(min, regions[0].shape, shape))
    fewest_steps = 4 * trainer.validation_pixels / (3 * step_pixels)
    last_step, last_progress = trainer.last_validation()
    while trainer.reason is None:
        rng, step = trainer.generator(len(trainer.history)), len(trainer.history) + 1
        tasks = [crops.draw(rng) for _ in range(count)]
        tasks = [task._replace(weight=emphasis(task.scene)) for task in tasks]
        loss, gradient = objective.loss_and_gradient(model, parameters, tasks)
        progress, ahead = trainer.progress(), max(trainer.progress(1), 1e-9)
        rate = schedule.peak_rate(step / ahead) * trapezoid((progress + ahead) / 2)
        norm = float(np.linalg.norm(gradient))
        gradient *= sum(task.weight for task in tasks)
        parameters -= rate * momentum.step(gradient, objective.budget.threads)
        due = progress - last_progress >= 1 / _VALIDATIONS and step - last_step >= fewest_steps
        if due:
            last_step, last_progress = step, progress
        trainer.record(parameters, loss, norm, validate=due)
