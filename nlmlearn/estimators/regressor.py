"""What the two regressors share: reading training data, losses, and scikit-learn's callbacks."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import RegressorTags, check_random_state

from nlmlearn._types import Array
from nlmlearn.estimators.callbacks import CallbackSupportMixin
from nlmlearn.estimators.images import Images, is_labels, read_images
from nlmlearn.estimators.nonlocal_base import NonlocalEstimator
from nlmlearn.estimators.rules import check_weights
from nlmlearn.learning.losses import (
    Dissimilarity,
    Loss,
    SquaredError,
    Sure,
    UserLoss,
    sure_objection,
)
from nlmlearn.learning.monitor import Monitor
from nlmlearn.learning.objective import Objective
from nlmlearn.learning.pairs import match_pairs
from nlmlearn.noise.arrangement import Mosaic, mosaic_planes
from nlmlearn.noise.models import Noise
from nlmlearn.pipeline.scene import Scene

SURE_FAILS = "SURE does not apply to this noise, so nothing was trained"


class Pairs(NamedTuple):
    """Noisy images with their targets, if the loss needs any, their weights and their guides."""

    noisy: Images
    targets: Sequence[Array] | None
    weights: Array
    guides: Images | None = None

    def used(self) -> tuple[list[Array], list[Array] | None]:
        """Return the noisy images and the targets that have any weight."""
        indices, targets = np.flatnonzero(self.weights).tolist(), self.targets
        return [self.noisy[i] for i in indices], None if targets is None else [
            targets[i] for i in indices
        ]


class Regressor(CallbackSupportMixin, NonlocalEstimator):
    """A nonlocal estimator whose ``fit`` minimises a loss."""

    loss: Any
    random_state: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        tags.target_tags.required = self.loss != "sure"
        tags.target_tags.multi_output = True
        return tags

    def _read_pairs(
        self, images: Images, y: Any, sample_weight: Any = None, name: str = "y"
    ) -> Pairs:
        weights = check_weights(sample_weight, len(images))
        if not is_labels(y, images):
            given, other = (
                self._read_like(y, images, name, name.replace("y", "X")),
                name.replace("y", "X"),
            )
            used, targets = np.flatnonzero(weights).tolist(), list(given)
            labels = [f"Pair {i} of {other} and {name}" for i in used]
            matched = match_pairs([images[i] for i in used], [given[i] for i in used], labels)
            weights = weights.copy()
            for index, target, usable in zip(used, *matched, strict=True):
                targets[index], weights[index] = target, weights[index] * usable
            return Pairs(images, targets, weights)
        if self.loss != "sure":
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target {name} is "
                f"{'None' if y is None else 'one label per sample'}. Pass clean images or second "
                "noisy shots, or set loss='sure' to learn without them. Before a classifier, "
                "sklearn.frozen.FrozenEstimator keeps a fitted denoiser as it is."
            )
        count = None if y is None else (y if hasattr(y, "shape") else np.asarray(y)).shape[0]
        if count not in (None, len(images)):
            raise ValueError(
                f"{name} has {count} labels for {len(images)} images. "
                f"Give one per image, or leave {name} out."
            )
        return Pairs(images, None, weights)

    def _read_validation(self, X_val: Any, y_val: Any) -> Pairs | None:
        if X_val is None:
            if y_val is not None:
                raise ValueError("y_val was given without X_val. Pass both or neither.")
            return None
        images = read_images(X_val, self._options.form, "X_val")
        return self._read_pairs(images, y_val, name="y_val")

    def _sure_fails(self, train: Pairs) -> bool:
        """Warn and say so if the loss is SURE, and its assumptions do not hold."""
        objection = sure_objection(train.used()[0]) if self.loss == "sure" else None
        if objection:
            warnings.warn(
                f"{objection} Nothing is trained, and the model stays at its start. To improve on "
                "that, fit on clean images or on second noisy shots.",
                stacklevel=4,
            )
        return objection is not None

    def _scene(self, pairs: Pairs, index: int, noise: Noise) -> Scene:
        """Return a pair to learn from. A mosaic comes as its planes, which any crop keeps apart."""
        guide, target = (None if a is None else a[index] for a in (pairs.guides, pairs.targets))
        handling = self._handling._replace(strength=1.0)
        scene = Scene(pairs.noisy[index], noise, guide, target, handling=handling)
        if not isinstance(noise, Mosaic):
            return scene
        guide, target = (None if a is None else mosaic_planes(a) for a in (guide, target))
        noisy = mosaic_planes(scene.noisy)
        return replace(scene, noisy=noisy, noise=noise.parts[0], guide=guide, target=target)

    def _objective(self, train: Pairs, scenes: list[Scene]) -> Objective:
        data_range = self._range(train.used()[1] or train.noisy)
        named: dict[str, Callable[[float], Loss]] = {
            "mse": SquaredError,
            "ssim": Dissimilarity,
            "sure": Sure,
        }
        loss = (
            UserLoss(self.loss, self._options.layout)
            if callable(self.loss)
            else named[self.loss](data_range)
        )
        return Objective(loss, scenes, self._options.budget, runs=2 if self.loss == "sure" else 1)

    def _generator(self) -> np.random.Generator:
        state = self.random_state
        if state is None or isinstance(state, np.random.RandomState):
            state = check_random_state(state).randint(2**31)
        return np.random.default_rng(state)

    def _report(self, monitor: Monitor) -> None:
        self.history_, self.start_, self.n_iter_ = (
            monitor.history,
            monitor.start,
            len(monitor.history),
        )
        self.validation_score_ = monitor.best_record["validation_score"]
        self.stop_reason_ = str(monitor.reason)
