"""Tuning a cascade by stochastic gradient steps on random crops.

The first 30 iterations, or 30% of a shorter run, learn one scale and one bias for each feature, and
the constants of the nonlocal problem. The rest learn all parameters. Half of the crops lie on the
foreground, so that a small specimen is learned too. Every validated set of parameters is a
candidate, and so are one and two thirds of the change at the end of each phase. The fitted model is
the mean of the folds' parameters for the chosen candidate.
"""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.analysis.policy import typical_deviation
from nlmlearn.cascade.descent import Descent
from nlmlearn.cascade.model import Cascade
from nlmlearn.execution.method import Method
from nlmlearn.execution.observation import Observation
from nlmlearn.learning.content import Content
from nlmlearn.learning.estimated_score import Teacher
from nlmlearn.learning.losses import SelfSupervised
from nlmlearn.learning.objective import Objective
from nlmlearn.learning.problem import UNSUPERVISED, TrainingProblem
from nlmlearn.learning.self_supervision import both_ways, with_neighbours
from nlmlearn.learning.trainer import Progress, Steps
from nlmlearn.learning.training_set import in_planes
from nlmlearn.learning.windows import Crop, centred, random_crop, read_middle
from nlmlearn.noise.sampling import roughness

#: The steps of a run with no stated length.
USUAL_STEPS = 300
#: The steps that the folds of a cross-validation share. A step without references costs double.
STEPS_OF_FOLDS, UNSUPERVISED_STEPS_OF_FOLDS = 360, 240
#: The peak learning rate of such a run.
USUAL_RATE = 5e-3
# The gradients of blind spots and of SURE are several times noisier, and call for shorter steps.
_RATE_WITHOUT_TARGETS = 0.5 * USUAL_RATE
_RATE_SHARE_OF_FOLDS = 0.5  # The few scenes of a cross-validation are overfitted sooner.
_SHARES = (1 / 3, 2 / 3)  # Of the trained change; the validation tries these beside all of it.
_TRIAL_WINDOWS = 12  # How many crops the possible starts are compared on.
_TRIAL_SHAPE = (12, 192, 192)  # Their largest (z, y, x) size.
_CANDIDATES = 4  # Images among which a crop of the foreground is looked for.


def _mirrored(crop: Crop, rng: np.random.Generator) -> Crop:
    """Mirror a crop at random. It is never transposed: a sensor's rows and columns may differ."""
    window = (
        slice(part.stop - 1, part.start - 1 if part.start else None, -1)
        if rng.random() < 0.5
        else part
        for part in crop.window
    )
    return crop._replace(window=tuple(window))


def fitted_to(
    regions: Sequence[Crop], observations: Sequence[Observation], images: Sequence[Array]
) -> list[Crop]:
    """Rescale regions for observations that hold the planes of a mosaic, or a subset of slices."""

    def scaled(region: Crop) -> Crop:
        lengths = zip(observations[region.image].shape, images[region.image].shape[1:], strict=True)
        window = (
            slice(part.start * new // old, -(-part.stop * new // old))
            for part, (new, old) in zip(region.window, lengths, strict=True)
        )
        return region._replace(window=tuple(window))

    return list(map(scaled, regions))


def trial_windows(regions: Sequence[Crop], rng: np.random.Generator) -> list[Crop]:
    """Return a bounded sample of windows from the regions."""
    regions = [regions[i] for i in rng.permutation(len(regions))]
    pixels = [math.prod(map(min, region.shape, _TRIAL_SHAPE)) for region in regions]
    left, windows = _TRIAL_WINDOWS * math.prod(_TRIAL_SHAPE[1:]), []
    for turn in range(_TRIAL_WINDOWS):
        for region, size in zip(regions, pixels, strict=True):
            if left > 0 and turn * size < math.prod(region.shape):
                windows.append(random_crop(region, _TRIAL_SHAPE, rng))
                left -= size
    return windows


class CropSampler:
    """Draws crops from regions, in proportion to their weights.

    Half of the crops fall anywhere. The others go where the images have foreground, so that a small
    specimen on a wide background is learned too.
    """

    def __init__(
        self,
        observations: Sequence[Observation],
        regions: Sequence[Crop],
        images: Sequence[Array],
        shape: Shape,
    ) -> None:
        self._region = cache(lambda place: fitted_to([regions[place]], observations, images)[0])
        self._shape = shape
        weights = np.array([region.weight for region in regions])
        self._chances = weights / weights.sum()
        self._content = cache(lambda index: Content.of(observations[index].noisy))

    def _of_foreground(self, rng: np.random.Generator) -> Crop:
        regions = list(
            map(self._region, rng.choice(len(self._chances), _CANDIDATES, p=self._chances))
        )
        cells = [
            self._content(region.image).cells_within(region.window) + 1e-9 for region in regions
        ]
        means = np.array([some.mean() for some in cells])
        chosen = int(rng.choice(_CANDIDATES, p=means / means.sum()))
        region, chances = regions[chosen], cells[chosen].ravel()
        middle = self._content(region.image).middle(
            rng.choice(len(chances), p=chances / chances.sum())
        )
        middle += rng.uniform(-0.35, 0.35, 3) * self._shape
        window = centred(self._shape, middle.tolist(), region.window)
        return region._replace(window=window, seed=int(rng.integers(2**31)))

    def draw(self, rng: np.random.Generator) -> Crop:
        """Return a crop, perhaps mirrored."""
        if rng.random() < 0.5:
            return _mirrored(self._of_foreground(rng), rng)
        region = self._region(rng.choice(len(self._chances), p=self._chances))
        return _mirrored(random_crop(region, self._shape, rng), rng)


class Schedule(NamedTuple):
    """The user's choices for the steps.

    Attributes
    ----------
    crops, side : how many crops a step takes, and their side, for pictures
    rate : the peak learning rate; None chooses it from the loss and the length of the run
    in_noise_units : whether each image's squared error is divided by its noise variance
    """

    crops: int
    side: int
    rate: float | None
    in_noise_units: bool = True

    def peak_rate(self, steps: float, has_targets: bool, folds: int) -> float:
        """Return the peak rate. A long run takes smaller steps, or it would forget the preset."""
        usual = USUAL_RATE if has_targets else _RATE_WITHOUT_TARGETS
        usual *= _RATE_SHARE_OF_FOLDS if folds > 1 else 1
        return self.rate or usual * min(max(USUAL_STEPS / steps, 0.25), 1.0)


def _emphasis(observation: Observation) -> float:
    """Return an image's loss weight, so that noisy or high-bit-depth images do not dominate."""
    part = read_middle(observation.noisy)
    return (
        float(max(typical_deviation(observation.noise, [part]), roughness(part) / 2) or 1.0) ** -2
    )


def tuning_steps(
    problem: TrainingProblem,
    method: Method,
    network: Cascade,
    batch: tuple[int, Shape],
    schedule: Schedule,
    teacher: Teacher,
) -> Steps:
    """Return gradient steps on a method that runs a ``network``.

    A ``batch`` is a number of random crops, and their shape.
    """

    def take(progress: Progress) -> None:
        data, loss = problem.data, problem.loss_function()
        folds = [(data.trusted(fold.train), data.noisy) for fold in problem.folds]
        observations = data.observations(method)
        if problem.loss == "self":
            folds = [both_ways(*fold) for fold in folds]
            observations = with_neighbours(observations, data, problem.any_shape)
            loss = SelfSupervised(problem.peak, (method.model, method.parameters), teacher.reach)
        observations, (count, shape), first = in_planes(observations), batch, problem.regions[0]
        has_targets = problem.loss != "sure" and observations[first.image].target is not None
        scaled = schedule.in_noise_units and problem.loss in ("mse", *UNSUPERVISED)
        emphasis = cache(lambda index: _emphasis(observations[index]) if scaled else 1.0)
        samplers = [CropSampler(observations, *fold, shape) for fold in folds]
        objective = Objective(loss, observations, method.budget, problem.runs)

        def evaluate(fold: int, parameters: Array, rng: np.random.Generator) -> tuple[float, Array]:
            crops = [samplers[fold].draw(rng) for _ in range(count)]
            crops = [crop._replace(weight=emphasis(crop.image)) for crop in crops]
            frozen = parameters.copy()
            frozen.flags.writeable = False  # The crops can then share the transformed filters.
            value, gradient = objective.loss_and_gradient(method.model, frozen, crops)
            gradient *= sum(crop.weight for crop in crops)
            return value, gradient

        pixels = len(folds) * count * math.prod(map(min, first.shape, shape))
        rate = partial(schedule.peak_rate, has_targets=has_targets, folds=len(folds))
        with objective:
            descent = Descent(network.design.filter_matrices(), progress, method.budget.threads)
            descent.run(evaluate, rate, pixels)

    return Steps(take, np.tile(method.parameters, (len(problem.folds), 1)), shares=_SHARES)
