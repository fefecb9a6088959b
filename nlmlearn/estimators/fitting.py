"""``fit`` for both regressors: read, check the pairs, hold out, train, and report."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from nlmlearn.analysis.policy import warn_of_mixed_scales
from nlmlearn.cascade.family import reference_method
from nlmlearn.estimators.callbacks import Iterations, Reporter
from nlmlearn.estimators.checkpoint import Checkpoint
from nlmlearn.estimators.chunk_cache import with_chunks_cached
from nlmlearn.estimators.images import (
    Images,
    check_all_finite,
    is_labels,
    read_images,
    read_matching,
)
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
from nlmlearn.learning.pairs.review import PairDiagnosis, tell
from nlmlearn.learning.problem import UNSUPERVISED, TrainingProblem
from nlmlearn.learning.trainer import INTERRUPTED, Context, Limits, Result, Steps, Validator, train
from nlmlearn.learning.training_set import TrainingSet
from nlmlearn.learning.windows import Mapped, read_middle
from nlmlearn.runtime.arrays import spread_over
from nlmlearn.runtime.caller import warn

_SCALES_COMPARED = 256  # Images.


class Plan(NamedTuple):
    """What differs between the regressors' fits.

    Attributes
    ----------
    limits : says when training ends, if each iteration trains so many folds
    review : compares the pairs, and returns its findings and the references as they are learned
    can_overfit : whether the model can memorise its images. It is then always validated, on strips
        of them if necessary, and must not get worse on their foreground.
    trains_nothing : whether it only measures the noise, and so needs no references
    """

    limits: Callable[[int], Limits]
    review: Callable[..., tuple[list[PairDiagnosis], Sequence[Any]]] | None
    can_overfit: bool = False
    trains_nothing: bool = False

    def is_idle(self, data: TrainingSet) -> bool:
        """Return whether there are neither steps to take nor references to validate on."""
        return self.trains_nothing and data.targets is None


class Fit(NamedTuple):
    """An estimator's ``fit`` that has read its data.

    Attributes
    ----------
    images : the noisy images for training, and then any for validation
    previous : the estimator as it was, if this fit is a warm start
    """

    estimator: Any
    plan: Plan
    problem: TrainingProblem
    images: list[Images]
    previous: Any
    context: Context
    reporter: Reporter

    def train(self, start: Method, steps: Steps) -> Result:
        """Train a method's parameters, and keep the method with the best ones."""
        estimator, problem, data = self.estimator, self.problem, self.problem.data
        spec, idle = estimator._spec, self.plan.is_idle(problem.given)
        for images in self.images:
            spec.check_suits(start.with_parameters(start.parameters), images)
        if start.policy.calibration is None:
            used = {*np.flatnonzero(data.weights).tolist(), *estimator.validation_indices_.tolist()}
            compared = spread_over(sorted(used), _SCALES_COMPARED)
            warn_of_mixed_scales((index, read_middle(data.noisy[index])) for index in compared)
        validator = Validator() if idle else problem.validator(spec.applied(start))
        context = self.context._replace(observer=Iterations(self.reporter, start))
        result = train(steps, validator, self.plan.limits(len(problem.folds)), context)
        estimator._method = start.with_parameters(averaged(result.choice.parameters))
        estimator.history_, estimator.start_ = result.history, result.start
        estimator.n_iter_, estimator.stop_reason_ = len(result.history), str(result.reason)
        estimator.validation_score_ = result.best["validation_score"]
        return result


def _without_references(estimator: Any, plan: Plan, images: Images, y: Any, name: str) -> None:
    """Refuse labels in place of references, unless none are needed."""
    if plan.trains_nothing:
        return
    if estimator.loss not in UNSUPERVISED:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target {name} is "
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
    estimator: Any,
    plan: Plan,
    images: Images,
    y: Any,
    guide: Any,
    sample_weight: Any,
    suffix: str = "",
) -> TrainingSet:
    """Read the references and guides of ``X``, or with a ``suffix`` those of ``X_val``."""
    form, weights = estimator._options.form, check_weights(sample_weight, len(images))

    def matching(data: Any, name: str) -> Images:
        found = read_matching(data, lazy_images, form, name + suffix, True, f"X{suffix}")
        return checked(found, name)

    def checked(found: Images, name: str) -> Images:
        cached = with_chunks_cached(found, estimator._options.budget.memory)
        return check_all_finite(cached, form, name + suffix)

    lazy_images, images = images, checked(images, "X")
    guides = None if guide is None else matching(guide, "guide")
    if is_labels(y, images):
        _without_references(estimator, plan, images, y, f"y{suffix}")
        return TrainingSet(images, weights, guides=guides)
    given, used = matching(y, "y"), np.flatnonzero(weights).tolist()
    findings = [PairDiagnosis()] * len(images)
    if not (estimator.align and plan.review):
        return TrainingSet(images, weights, given, findings, guides, given)
    found, targets = plan.review(
        Mapped(lambda i: images[used[i]], len(used)),
        Mapped(lambda i: given[used[i]], len(used)),
        estimator._options.budget,
    )
    names = [
        images.names[i] if images.names else f"Pair {i} of X{suffix} and y{suffix}" for i in used
    ]
    tell(found, names, images.layout.spatial_ndim)
    places = {index: place for place, index in enumerate(used)}
    findings = [found[places[i]] if i in places else other for i, other in enumerate(findings)]
    learned = Mapped(lambda i: targets[places[i]] if i in places else given[i], len(images))
    return TrainingSet(
        images, weights * [not f.fault for f in findings], learned, findings, guides, given
    )


def _seed(state: Any) -> int:
    if isinstance(state, np.random.Generator):
        return int(state.integers(2**31))
    if state is None or isinstance(state, np.random.RandomState):
        return int(check_random_state(state).randint(2**31))
    return int(state)


def _usable_loss(loss: Any, data: TrainingSet) -> Any:
    """Return the loss; if it is SURE and its assumptions fail, warn and return "self"."""
    if loss != "sure" or not (objection := sure_objection(data.sample[0])):
        return loss
    warn(
        f"{objection} So loss='self' is used in its place. Clean images or second noisy shots "
        "would give a better model.",
    )
    return "self"


def _folds(
    fraction: Any, plan: Plan, data: TrainingSet, held: TrainingSet | None, groups: Any, seed: int
) -> list[Fold]:
    groups, rng = check_groups(groups, len(data.noisy)), np.random.default_rng(seed)
    if held is not None:
        return [Fold(data.regions(), held.regions(), scenes_of(held).tolist())]
    if not fraction:
        return [Fold(data.regions(), [])]
    if fraction == "auto":
        return automatic_folds(data, groups, rng)
    return [hold_out(data, groups, fraction, rng, strips=plan.can_overfit)]


def _problem(
    estimator: Any, plan: Plan, data: TrainingSet, held: TrainingSet | None, groups: Any, seed: int
) -> TrainingProblem:
    """Split the images into training and validation, and settle the loss."""
    idle, folds = plan.is_idle(data), [Fold(data.regions(), [])]
    folds = folds if idle else _folds(estimator.validation_fraction, plan, data, held, groups, seed)
    indices = [] if held else [region.image for fold in folds for region in fold.held]
    estimator.validation_indices_ = np.unique(np.array(indices, int))
    problem = TrainingProblem(
        given=data,
        folds=folds,
        validation_set=held or data,
        can_overfit=plan.can_overfit,
        loss=estimator.loss,
        layout=estimator._options.layout,
        data_range=estimator.data_range,
        reference=reference_method(estimator._options.budget),
        any_shape=estimator._spec.takes_any_shape,
        seed=seed,
    )
    loss = estimator.loss if idle else _usable_loss(estimator.loss, problem.data)
    return problem if loss is estimator.loss else replace(problem, loss=loss)


def _checkpoint(
    estimator: Any, path: Any, data: TrainingSet, held: TrainingSet | None, groups: Any
) -> Checkpoint:
    extras = {"groups": check_groups(groups, len(data.noisy)), "weights": data.weights}
    sets = data.as_given("") | (held.as_given("validation ") if held else {})
    return Checkpoint(path, estimator.get_params(deep=False) | extras, sets)


@contextmanager
def fitting(
    estimator: Any,
    plan: Plan,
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
    with estimator._all_or_nothing() as previous:
        if X_val is None and y_val is not None:
            raise ValueError("y_val was given without X_val. Pass both or neither.")
        images = [estimator._read(X, fitting=True, lazy=True)]
        data, held = _training_set(estimator, plan, images[0], y, guide, sample_weight), None
        if X_val is not None:
            images.append(read_images(X_val, estimator._options.form, "X_val", lazy=True))
            held = _training_set(estimator, plan, images[1], y_val, guide_val, None, "_val")
        estimator.pairs_ = [pair.record(images[0].layout.spatial_ndim) for pair in data.findings]
        context, file = Context(_seed(estimator.random_state), began, estimator.verbose), None
        if checkpoint is not None:
            file = _checkpoint(estimator, checkpoint, data, held, groups)
            context = context.resuming(file.read(), file.write)
        problem = _problem(estimator, plan, data, held, groups, context.seed)
        estimator._learn_stripes(*problem.data.sample)
        reporter = Reporter(estimator, X, y, plan.limits(len(problem.folds)).max_iter)
        previous = previous if estimator.warm_start else None
        yield Fit(estimator, plan, problem, images, previous, context, reporter)
        if file is not None and estimator.stop_reason_ != INTERRUPTED:
            file.remove()
    reporter.finish()
