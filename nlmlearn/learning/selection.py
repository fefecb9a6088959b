"""Choosing among validated parameters by the one-standard-error rule.

The best of several validation scores is partly luck. The rule therefore takes the simplest
candidate whose score is within one standard error of the best (Hastie, Tibshirani and Friedman,
*The Elements of Statistical Learning*). Here "simplest" means nearest to the starting parameters.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array


class ValidationResult(NamedTuple):
    """The scores of one set of parameters on held-out images. Higher is better.

    Attributes
    ----------
    score : the mean score, which the history reports
    scenes : the score of each scene, by which candidates are compared
    weights : the weight of each scene
    psnr : the PSNR of each scene
    floors : further mean scores. A candidate is rejected unless each exceeds the start's.
    resolution : the least standard error of a difference between two such results
    """

    score: float
    scenes: Sequence[float]
    weights: Sequence[float] = (1.0,)
    psnr: Sequence[float] = (math.nan,)
    floors: Sequence[float] = ()
    resolution: float = 0.0

    @classmethod
    def of_score(cls, score: float) -> "ValidationResult":
        """Return a result without a standard error, among which the rule takes the best."""
        return cls(score, [score])

    @property
    def mean(self) -> float:
        """The weighted mean over the scenes."""
        return float(np.average(self.scenes, weights=self.weights))

    def leads(self, other: "ValidationResult") -> bool:
        """Return whether this result exceeds another by more than one standard error."""
        gain, error = mean_difference(self.scenes, other.scenes, self.weights)
        return gain > (0 if math.isnan(error) else max(error, self.resolution))

    def reaches_floors_of(self, start: "ValidationResult") -> bool:
        """Return whether the score is not below the start's, and each floor is clearly above."""
        pairs = zip(self.floors, start.floors, strict=True)
        return self.score >= start.score and all(a >= b + self.resolution for a, b in pairs)


def mean_difference(
    scores: Sequence[float], others: Sequence[float], weights: Sequence[float]
) -> tuple[float, float]:
    """Return the weighted mean of paired differences, and its standard error (NaN for one pair)."""
    # An exact result has an infinite PSNR, and two of those do not differ.
    differences = np.array([a - b if a != b else 0.0 for a, b in zip(scores, others, strict=True)])
    shares, count = np.divide(weights, np.sum(weights)), len(differences)
    with np.errstate(invalid="ignore"):
        mean = float(shares @ differences)
        spread = float(np.linalg.norm(shares * (differences - mean)))
    return mean, spread * math.sqrt(count / (count - 1)) if count > 1 else math.nan


class Candidate(NamedTuple):
    """Validated parameters, their distance from the start, and their iteration, if any."""

    parameters: Array
    result: ValidationResult
    distance: float = 0.0
    iteration: int | None = None


def with_candidate(candidates: Sequence[Candidate], new: Candidate) -> list[Candidate]:
    """Add a candidate, and keep those that beat every simpler one. The first is the start."""
    if not new.result.reaches_floors_of(candidates[0].result):
        return list(candidates)
    kept: list[Candidate] = []
    for candidate in sorted([*candidates, new], key=lambda candidate: candidate.distance):
        if not kept or candidate.result.mean > kept[-1].result.mean:
            kept.append(candidate)
    # Without a standard error only the best can be chosen.
    return kept if len(new.result.scenes) > 1 else kept[:1] + kept[1:][-1:]


def chosen(candidates: Sequence[Candidate]) -> Candidate:
    """Apply the rule to the result of :func:`with_candidate`, whose last entry is the best."""
    return next(c for c in candidates if not candidates[-1].result.leads(c.result))
