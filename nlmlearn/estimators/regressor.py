"""``fit`` for both regressors: read, check the pairs, hold out, train, and report."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.utils import RegressorTags, check_random_state

from nlmlearn._types import Array
from nlmlearn.estimators.callbacks import CallbackSupportMixin, Iterations, Reporter
from nlmlearn.estimators.checkpoint import Checkpoint
from nlmlearn.estimators.chunk_cache import with_chunks_cached
from nlmlearn.estimators.families import reference_method
from nlmlearn.estimators.images import (
    Images,
    check_all_finite,
    is_labels,
    read_images,
    read_matching,
)
from nlmlearn.estimators.nonlocal_estimator import NonlocalEstimator
from nlmlearn.estimators.rules import check_weights
from nlmlearn.execution.method import Method
from nlmlearn.learning.folds import (
    Fold,
    automatic_folds,
    averaged,
    check_groups,
    hold_out,
    scenes_of,
)
from nlmlearn.learning.losses import (
    sure_objection,
)
from nlmlearn.learning.pairs.review import PairDiagnosis, review, tell
from nlmlearn.learning.problem import UNSUPERVISED, TrainingProblem
from nlmlearn.learning.trainer import INTERRUPTED, Context, Limits, Result, Steps, Validator, train
from nlmlearn.learning.training_set import TrainingSet, corrected
from nlmlearn.learning.windows import Mapped, read_middle
from nlmlearn.noise.policy import warn_of_mixed_scales
from nlmlearn.runtime.arrays import spread_over
from nlmlearn.runtime.caller import warn

_SCALES_COMPARED = 256  # Images.


class Fit(NamedTuple):
    """A ``fit`` that has read its data.

    Attributes
    ----------
    images : the noisy images for training, and then any for validation
    previous : the estimator as it was, if this fit is a warm start
    idle : whether it only measures the noise, with no references and no steps
    """

    problem: TrainingProblem
    images: list[Images]
    previous: Any
    idle: bool
    context: Context
    reporter: Reporter


class Regressor(CallbackSupportMixin, NonlocalEstimator):
    """A nonlocal estimator whose ``fit`` minimises a loss."""

    loss: Any
    align: Any
    random_state: Any
    validation_fraction: Any
    verbose: int
    warm_start: bool
    #: Whether the model can memorise its images. It is then always validated, on strips of them if
    #: necessary, and must not get worse on their foreground.
    _can_overfit: ClassVar[bool]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        tags.target_tags.required = self.loss not in UNSUPERVISED
        tags.target_tags.multi_output = True
        return tags

    def _limits(self, folds: int) -> Limits:
        """Return when training ends, if each iteration trains so many folds."""
        raise NotImplementedError

    @property
    def _trains_nothing(self) -> bool:
        """Whether ``fit`` only measures the noise, and so needs no references."""
        return False

    @property
    def _aligns(self) -> bool:
        """Whether the references are reviewed and corrected."""
        return bool(self.align)

    def _reviewed(
        self, images: Sequence[Array], references: Sequence[Array]
    ) -> tuple[list[PairDiagnosis], Sequence[Any]]:
        """Compare the pairs; return the findings, and the references as they will be learned."""
        findings = review(images, references, self._options.budget.threads)
        return findings, corrected(references, findings)

    def _without_references(self, images: Images, y: Any, name: str) -> None:
        """Refuse labels in place of references, unless none are needed."""
        if self._trains_nothing:
            return
        if self.loss not in UNSUPERVISED:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target {name} is "
                f"{'None' if y is None else 'one label per sample'}. Pass clean images or second "
                "noisy shots, or set loss='self' or loss='sure' to learn without them. Before a "
                "classifier, sklearn.frozen.FrozenEstimator keeps a fitted denoiser as it is."
            )
        count = None if y is None else (y if hasattr(y, "shape") else np.asarray(y)).shape[0]
        if count not in (None, len(images)):
            raise ValueError(
                f"{name} has {count} labels for {len(images)} images. "
                f"Give one per image, or leave {name} out."
            )

    def _training_set(
        self, images: Images, y: Any, guide: Any, sample_weight: Any, suffix: str = ""
    ) -> TrainingSet:
        """Read the references and guides of ``X``, or with a ``suffix`` those of ``X_val``."""
        form, weights = self._options.form, check_weights(sample_weight, len(images))

        def matching(data: Any, name: str) -> Images:
            found = read_matching(data, lazy_images, form, name + suffix, True, f"X{suffix}")
            return checked(found, name)

        def checked(found: Images, name: str) -> Images:
            cached = with_chunks_cached(found, self._options.budget.memory)
            return check_all_finite(cached, form, name + suffix)

        lazy_images, images = images, checked(images, "X")
        guides = None if guide is None else matching(guide, "guide")
        if is_labels(y, images):
            self._without_references(images, y, f"y{suffix}")
            return TrainingSet(images, weights, guides=guides)
        given, used = matching(y, "y"), np.flatnonzero(weights).tolist()
        findings = [PairDiagnosis()] * len(images)
        if not self._aligns:
            return TrainingSet(images, weights, given, findings, guides, given)
        found, targets = self._reviewed(
            Mapped(lambda i: images[used[i]], len(used)),
            Mapped(lambda i: given[used[i]], len(used)),
        )
        names = [
            images.names[i] if images.names else f"Pair {i} of X{suffix} and y{suffix}"
            for i in used
        ]
        tell(found, names, images.layout.spatial_ndim)
        places = {index: place for place, index in enumerate(used)}
        findings = [found[places[i]] if i in places else other for i, other in enumerate(findings)]
        learned = Mapped(lambda i: targets[places[i]] if i in places else given[i], len(images))
        return TrainingSet(
            images, weights * [not f.fault for f in findings], learned, findings, guides, given
        )

    def _seed(self) -> int:
        state = self.random_state
        if isinstance(state, np.random.Generator):
            return int(state.integers(2**31))
        if state is None or isinstance(state, np.random.RandomState):
            return int(check_random_state(state).randint(2**31))
        return int(state)

    def _usable_loss(self, data: TrainingSet) -> Any:
        """Return the loss; if it is SURE and its assumptions fail, warn and return "self"."""
        if self.loss != "sure" or not (objection := sure_objection(data.sample[0])):
            return self.loss
        warn(
            f"{objection} So loss='self' is used in its place. Clean images or second noisy shots "
            "would give a better model.",
        )
        return "self"

    def _folds(
        self, data: TrainingSet, held: TrainingSet | None, groups: Any, seed: int
    ) -> list[Fold]:
        groups, rng = check_groups(groups, len(data.noisy)), np.random.default_rng(seed)
        if held is not None:
            return [Fold(data.regions(), held.regions(), scenes_of(held).tolist())]
        if not self.validation_fraction:
            return [Fold(data.regions(), [])]
        if self.validation_fraction == "auto":
            return automatic_folds(data, groups, rng)
        return [hold_out(data, groups, self.validation_fraction, rng, strips=self._can_overfit)]

    def _problem(
        self, data: TrainingSet, held: TrainingSet | None, groups: Any, seed: int, idle: bool
    ) -> TrainingProblem:
        """Split the images into training and validation, and settle the loss."""
        folds = [Fold(data.regions(), [])] if idle else self._folds(data, held, groups, seed)
        indices = [] if held else [region.image for fold in folds for region in fold.held]
        self.validation_indices_ = np.unique(np.array(indices, int))
        problem = TrainingProblem(
            given=data,
            folds=folds,
            validation_set=held or data,
            can_overfit=self._can_overfit,
            loss=self.loss,
            layout=self._options.layout,
            data_range=self.data_range,
            reference=reference_method(self._options.budget),
            any_shape=self._takes_any_shape,
            seed=seed,
        )
        loss = self.loss if idle else self._usable_loss(problem.data)
        return problem if loss is self.loss else replace(problem, loss=loss)

    def _checkpoint(
        self, path: Any, data: TrainingSet, held: TrainingSet | None, groups: Any
    ) -> Checkpoint:
        extras = {"groups": check_groups(groups, len(data.noisy)), "weights": data.weights}
        sets = data.as_given("") | (held.as_given("validation ") if held else {})
        return Checkpoint(path, self.get_params(deep=False) | extras, sets)

    @contextmanager
    def _fitting(
        self,
        training: tuple[Any, Any, Any],
        validation: tuple[Any, Any, Any],
        sample_weight: Any,
        groups: Any,
        checkpoint: Any,
    ) -> Iterator[Fit]:
        """Read the data of a fit, and end the fit after the block has trained.

        ``training`` and ``validation`` each hold images, references and guides.
        """
        began, (X, y, guide), (X_val, y_val, guide_val) = time.perf_counter(), training, validation
        with self._all_or_nothing() as previous:
            if X_val is None and y_val is not None:
                raise ValueError("y_val was given without X_val. Pass both or neither.")
            images = [self._read(X, fitting=True, lazy=True)]
            data, held = self._training_set(images[0], y, guide, sample_weight), None
            if X_val is not None:
                images.append(read_images(X_val, self._options.form, "X_val", lazy=True))
                held = self._training_set(images[1], y_val, guide_val, None, "_val")
            self.pairs_ = [pair.record(images[0].layout.spatial_ndim) for pair in data.findings]
            context, file = Context(self._seed(), began, self.verbose), None
            if checkpoint is not None:
                file = self._checkpoint(checkpoint, data, held, groups)
                context = context.resuming(file.read(), file.write)
            idle = self._trains_nothing and data.targets is None
            problem = self._problem(data, held, groups, context.seed, idle)
            reporter = Reporter(self, X, y, self._limits(len(problem.folds)).max_iter)
            yield Fit(
                problem, images, previous if self.warm_start else None, idle, context, reporter
            )
            if file is not None and self.stop_reason_ != INTERRUPTED:
                file.remove()
        reporter.finish()

    def _as_run(self, method: Method) -> Method:
        """Return a method as ``transform`` would run it."""
        return self._applied(method).configured(**self._options.stage_settings)

    def _train(self, fit: Fit, start: Method, steps: Steps) -> Result:
        """Train a method's parameters, and keep the method with the best ones."""
        problem, data = fit.problem, fit.problem.data
        for images in fit.images:
            self._check_suits(start.with_parameters(start.parameters), images)
        if start.policy.calibration is None:
            used = {*np.flatnonzero(data.weights).tolist(), *self.validation_indices_.tolist()}
            compared = spread_over(sorted(used), _SCALES_COMPARED)
            warn_of_mixed_scales((index, read_middle(data.noisy[index])) for index in compared)
        validator = Validator() if fit.idle else problem.validator(self._as_run(start))
        context = fit.context._replace(observer=Iterations(fit.reporter, start))
        result = train(steps, validator, self._limits(len(problem.folds)), context)
        self._method = start.with_parameters(averaged(result.choice.parameters))
        self.history_, self.start_ = result.history, result.start
        self.n_iter_, self.stop_reason_ = len(result.history), str(result.reason)
        self.validation_score_ = result.best["validation_score"]
        return result
