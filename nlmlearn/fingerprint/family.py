"""Fingerprints as a model family: a print has a contrast in place of a noise level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from nlmlearn._types import Array, Shape
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.analysis.grouping import shared_samples
from nlmlearn.analysis.policy import NoisePolicy
from nlmlearn.cascade.family import CascadeFamily, FitSettings
from nlmlearn.cascade.model import Cascade
from nlmlearn.cascade.start import StartScorer
from nlmlearn.cascade.tuning import Schedule
from nlmlearn.execution.method import Method
from nlmlearn.execution.tiles import Budget
from nlmlearn.fingerprint.contrast import ContrastEstimator
from nlmlearn.fingerprint.model import RidgeModel, shipped_ridges, zoom_of
from nlmlearn.fingerprint.references import as_ridge_pictures
from nlmlearn.learning.pairs.review import PairDiagnosis
from nlmlearn.learning.problem import UNSUPERVISED, TrainingProblem
from nlmlearn.learning.trainer import Steps
from nlmlearn.stages.missing import MissingPixels
from nlmlearn.stages.sequence import Stages
from nlmlearn.stages.strength import Blend, RaisedLevel


@dataclass(frozen=True)
class FingerprintFamily(CascadeFamily):
    """Restores ridges. It trains at the median scale of its prints, and then expects that."""

    def stages(self, exact: bool = True) -> Stages:
        pixels = MissingPixels(fixed_hot_pixels="keep", exact=True)
        return Stages().adding(pixels).without(Blend, RaisedLevel)

    def pretrained(self, estimator: NoiseEstimator, budget: Budget) -> Method:
        policy = NoisePolicy(ContrastEstimator(), calibration=1.0)
        return Method(*shipped_ridges(self.search), self.stages(), policy, budget)

    def reviewed(
        self, images: Sequence[Array], references: Sequence[Array], budget: Budget
    ) -> tuple[list[PairDiagnosis], Sequence[Any]]:
        preset = replace(self, search=None).pretrained(NoiseEstimator(), budget)
        return as_ridge_pictures(images, references, preset.configured(missing="mark"))

    def fitted_policy(self, problem: TrainingProblem, settings: FitSettings) -> NoisePolicy:
        noisy, contrasts = problem.data.sample[0], ContrastEstimator()
        samples = shared_samples(noisy, None)
        policy = NoisePolicy.fitted_on(noisy, contrasts.estimate(samples), samples, None)
        return replace(policy, estimator=contrasts, calibration=1.0)

    def applied(self, method: Method) -> Method:
        # Each print has its own contrast, so the training prints' says nothing about it.
        model = method.model
        assert isinstance(model, RidgeModel)
        contrasts = ContrastEstimator(zoom=model.zoom, rescales=model.rescales)
        return replace(method, policy=NoisePolicy(contrasts, calibration=1.0))

    def start(self, problem: TrainingProblem, settings: FitSettings) -> Method:
        stages, policy = (
            self.stages().configured(**settings.stages),
            self.fitted_policy(problem, settings),
        )
        model, parameters = shipped_ridges(self.search)
        model = replace(model, zoom=zoom_of(policy.fitted.leaves() if policy.fitted else None))
        method = Method(model, parameters, stages, policy, settings.budget)
        if not settings.exact:
            return method
        return StartScorer.of(problem, method, self.applied, exact=True)(method)[1]

    def crops(self, model: Cascade, count: int, side: int) -> tuple[int, Shape]:
        assert isinstance(model, RidgeModel)
        side = max(round(2 * side * model.zoom), 1)  # The network sees twice as far.
        return count, (1, side, side)

    def steps(self, problem: TrainingProblem, method: Method, schedule: Schedule) -> Steps:
        if problem.loss in UNSUPERVISED:
            raise ValueError(
                "The fingerprint preset learns from pairs only. Pass ridge pictures or good scans "
                "as y, with loss='mse'."
            )
        return super().steps(problem, method, schedule._replace(in_noise_units=False))
