"""Scoring the methods that a cascade's training may start from."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlmlearn._types import Array
from nlmlearn.cascade.tuning import fitted_to, trial_windows
from nlmlearn.execution.method import Method
from nlmlearn.execution.observation import Observation
from nlmlearn.learning.losses import SquaredError, assess
from nlmlearn.learning.problem import TrainingProblem
from nlmlearn.learning.restoration import fit_restoration
from nlmlearn.learning.training_set import in_planes
from nlmlearn.learning.windows import Crop, read_observation
from nlmlearn.protocol import no_pullback
from nlmlearn.runtime.arrays import as_data
from nlmlearn.runtime.caller import warn
from nlmlearn.stages.restoration import Restoration

# Correlated noise is as strong at low frequencies as far stronger white noise would be.
_STRENGTHS = (1.0, 1.5, 2.2, 3.3, 5.0)
_WORTH_SAYING = 0.5  # dB.


@dataclass(frozen=True)
class StartScorer:
    """Scores methods on some crops of the training pairs.

    Attributes
    ----------
    applied : gives a method as it runs
    exact : whether the references are learned as given, so that each method gets the filter and
        the tone curve that suit it, and may fill specks
    mosaic : whether the crops' channels are the planes of one image, and so share that curve
    """

    problem: TrainingProblem
    crops: Sequence[Crop]
    applied: Callable[[Method], Method]
    exact: bool
    mosaic: bool

    @classmethod
    def of(
        cls,
        problem: TrainingProblem,
        first: Method,
        applied: Callable[[Method], Method],
        exact: bool,
    ) -> "StartScorer":
        """Choose the crops, for methods with the noise of the ``first``."""
        data, mosaic = problem.data, first.policy.takes_mosaics
        crops = trial_windows(problem.regions, np.random.default_rng(problem.seed))
        if mosaic:
            crops = fitted_to(crops, in_planes(data.observations(applied(first))), data.noisy)
        return cls(problem, crops, applied, exact, mosaic)

    def _restoration(
        self, method: Method, results: list[Array], parts: list[Observation]
    ) -> Restoration | None:
        sides = [results, [as_data(np.asanyarray(part.target), float) for part in parts]]
        if self.mosaic:
            sides = [[image.reshape(1, -1, *image.shape[2:]) for image in side] for side in sides]
        # A model that works in slabs leaves the slices of their overlap noisy.
        through_slices = not method.model.footprint().slab_depth
        return fit_restoration(sides[0], sides[1], not self.mosaic, through_slices)

    def __call__(self, method: Method) -> tuple[float, Method]:
        """Return a method's mean PSNR, and the method with any restoration that it was given."""
        method = replace(method, stages=method.stages.without(Restoration))
        run = self.applied(method).configured(strength=1.0)
        observations = in_planes(self.problem.data.observations(run))
        parts = [read_observation(observations[crop.image], crop.window) for crop in self.crops]
        results, loss = list(map(run.result, parts)), SquaredError(self.problem.peak)
        if self.exact and (stage := self._restoration(run, results, parts)):
            results = [stage.apply(result)[0] for result in results]
            method = replace(method, stages=method.stages.adding(stage))

        def score(part: Observation, result: Array) -> float:
            return assess(loss, lambda _: (result, no_pullback), part, 0).score

        return float(np.mean(np.minimum(list(map(score, parts, results)), 1e3))), method

    def at_best_strength(self, method: Method) -> tuple[float, Method]:
        """Find the multiple of the noise level at which a method's network does best."""
        best = (-math.inf, method)
        for strength in _STRENGTHS:
            candidate = self(replace(method, model=replace(method.model, strength=strength)))  # type: ignore[type-var]
            if candidate[0] <= best[0]:
                break
            best = candidate
        return best

    def with_specks_filled(self, score: float, method: Method) -> Method:
        """Fill isolated extreme pixels if the references lack them; unless ``exact``, only warn."""
        if method.stages.pixels.fills_hot_pixels:
            return method
        better, filling = self(method.configured(fixed_hot_pixels="fill"))
        if better > score and self.exact:
            return filling
        if better > score + _WORTH_SAYING:
            warn(
                "The noisy images have isolated extreme pixels that the references lack. They are "
                f"kept as they are, which costs {better - score:.1f} dB. To remove them, set "
                "hot_pixels='fill' (--hot-pixels fill) or align=False (--no-align).",
            )
        return method


def in_noisy_units(noisy: Sequence[Array], references: Sequence[Array]) -> list[Array]:
    """Map each channel of each reference to its noisy image by a least-squares line."""

    def mapped(image: Array, reference: Array) -> Array:
        seen, given = as_data(image, float), as_data(reference, float)
        for mine, theirs in zip(seen, given, strict=True):
            known = ~np.isnan(mine + theirs)
            if known.any():
                theirs -= theirs[known].mean()
                theirs *= (mine[known] @ theirs[known]) / (theirs[known] @ theirs[known] or 1)
                theirs += mine[known].mean()
        return given

    return list(map(mapped, noisy, references))
