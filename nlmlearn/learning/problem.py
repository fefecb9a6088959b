"""A training problem: the images to learn from, the loss, and the images to validate on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlmlearn.execution.layout import Layout
from nlmlearn.execution.method import Method
from nlmlearn.learning.folds import Fold
from nlmlearn.learning.losses import Dissimilarity, Loss, SquaredError, Sure, UserLoss
from nlmlearn.learning.quality import infer_data_range
from nlmlearn.learning.selection import ValidationResult, mean_difference
from nlmlearn.learning.trainer import Validator
from nlmlearn.learning.training_set import TrainingSet
from nlmlearn.learning.validation import Validation
from nlmlearn.learning.windows import Crop, random_crop
from nlmlearn.runtime.arrays import spread_over
from nlmlearn.runtime.properties import cached_property

#: The losses that need no references.
UNSUPERVISED = ("sure", "self")
_STAND_INS = 8  # Training images that are scored or checked when none is held out.
_CALIBRATED_PIXELS, _SLICES = 1 << 17, 16  # The most of the hold-out that calibrates the error map.


@dataclass(frozen=True)
class TrainingProblem:
    """Everything about a ``fit`` that does not depend on the model.

    Attributes
    ----------
    given : the training set, with the images that are held out
    folds : the regions that train and those that validate, once or for each fold
    validation_set : the set that holds the latter
    can_overfit : whether the model can memorise its images. It is then always validated, and the
        candidates are compared by scene.
    loss : the name of the loss, or the user's function
    data_range : the peak value for scores, or None to infer it
    reference : the shipped denoiser, against which scores without references are estimated
    any_shape : whether the model takes images of any shape, and so also some of a volume's slices
    """

    given: TrainingSet
    folds: list[Fold]
    validation_set: TrainingSet
    can_overfit: bool
    loss: Any
    layout: Layout
    data_range: float | None
    reference: Method
    any_shape: bool
    seed: int

    @cached_property
    def regions(self) -> list[Crop]:
        """The weighted parts of the images that any fold learns from."""
        regions = self.folds[0].train if len(self.folds) == 1 else self.given.regions()
        return self.given.trusted(regions)

    @cached_property
    def data(self) -> TrainingSet:
        """The training set, in which the images that never train have no weight."""
        learning = np.isin(np.arange(len(self.given.noisy)), [r.image for r in self.regions])
        return replace(self.given, weights=self.given.weights * learning)

    def of_fold(self, fold: Fold) -> "TrainingProblem":
        """Return the problem of one fold alone."""
        return replace(self, folds=[fold])

    @property
    def peak(self) -> float:
        """The peak value for the loss."""
        noisy, targets = self.data.sample
        return self.data_range or infer_data_range(targets or noisy)

    @property
    def runs(self) -> int:
        """How many times the loss runs the model before it pulls back."""
        return 1 + (self.loss == "sure")

    def loss_function(self) -> Loss:
        """Return the loss. For "self" it is the squared error, at targets that are made later."""
        if callable(self.loss):
            return UserLoss(self.loss, self.layout)
        kinds: dict[str, Callable[[float], Loss]] = {"ssim": Dissimilarity, "sure": Sure}
        return kinds.get(self.loss, SquaredError)(self.peak)

    def _validation(self, folds: Sequence[Fold]) -> Validation:
        return Validation(
            self.validation_set.sides,
            [region for fold in folds for region in fold.held],
            [scene for fold in folds for scene in fold.scenes],
            [number for number, fold in enumerate(folds) for _ in fold.held],
            None if self.loss in ("mse", *UNSUPERVISED) else self.loss_function(),
            self.data_range,
            self.reference,
            by_scene=self.can_overfit,
            may_slice=self.any_shape,
        )

    @property
    def holds_out(self) -> bool:
        """Whether any images are held out."""
        return bool(self.folds[0].held)

    @cached_property
    def validation(self) -> Validation:
        """Scores a method for each fold. If no images are held out, some training images serve."""
        if self.holds_out:
            return self._validation(self.folds)
        some = spread_over(self.regions, _STAND_INS)
        return self._validation([Fold([], some, range(len(some)))])

    def validator(self, method: Method) -> Validator:
        """Return the validation of a method's parameters, which may have a row for each fold."""
        if not (self.holds_out or self.can_overfit):
            return Validator()
        return Validator(
            lambda rows: self.validation(list(map(method.with_parameters, np.atleast_2d(rows)))),
            self.validation.pixels,
        )

    def expected_gain(self, result: ValidationResult, baseline: Method) -> tuple[float, float]:
        """Return the mean gain in dB over a baseline on held-out scenes, and its standard error."""
        if not self.holds_out:
            return math.nan, math.nan
        count = len(self.folds)
        before = self.validation([baseline] * count)
        gain, error = mean_difference(result.psnr, before.psnr, result.weights)
        # Folds share training images, so their results vary less than independent ones would. The
        # correction is that of Nadeau and Bengio, "Inference for the generalization error" (2003).
        return gain, error * math.sqrt(1 + count / (count - 1) if count > 1 else 1)

    def error_calibration(self, methods: Sequence[Method]) -> float:
        """Return the factor that fits the error map to the held-out pairs; 1 without any."""
        if not (self.holds_out and self.validation_set.targets and methods[0].has_errors):
            return 1.0
        rng, most = np.random.default_rng(self.seed), _STAND_INS // len(self.folds)
        held = [spread_over(fold.held, most) for fold in self.folds]
        slices = sum(min(region.shape[0], _SLICES) for some in held for region in some)
        shape = (_SLICES, *[math.isqrt(_CALIBRATED_PIXELS // slices)] * 2)
        crops = ([random_crop(region, shape, rng) for region in some] for some in held)
        folds = [Fold([], some, range(len(some))) for some in crops]
        return self._validation(folds).error_calibration(methods)
