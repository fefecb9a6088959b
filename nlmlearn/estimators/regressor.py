"""What the two regressors share: reading training data, losses, and scikit-learn's callbacks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.callback import CallbackSupportMixin
from sklearn.utils import RegressorTags

from nlmlearn._types import Array
from nlmlearn.estimators.images import Images, is_labels, read_images, read_matching
from nlmlearn.estimators.nonlocal_base import NonlocalEstimator
from nlmlearn.learning.losses import Dissimilarity, Loss, SquaredError, Sure, UserLoss
from nlmlearn.learning.monitor import Monitor
from nlmlearn.learning.objective import Objective
from nlmlearn.models.scene import Scene


class Pairs(NamedTuple):
    """Noisy images with their targets, if the loss needs any, and their guides."""

    noisy: Images
    targets: Images | None
    guides: Images | None = None

    def scene(self, index: int, noise: Any) -> Scene:
        """Return one of the pairs."""
        guide, target = (
            None if part is None else part[index] for part in (self.guides, self.targets)
        )
        return Scene(self.noisy[index], noise, guide, target)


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

    def _read_targets(self, y: Any, images: Images, name: str = "y") -> Images | None:
        if not is_labels(y, images):
            return read_matching(y, images, name, other=name.replace("y", "X"))
        if self.loss != "sure":
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target {name} is "
                f"{'None' if y is None else 'one label per sample'}. Pass clean images or second "
                "noisy shots, or set loss='sure' to learn without them. Before a classifier, "
                "sklearn.frozen.FrozenEstimator keeps a fitted denoiser as it is."
            )
        if y is not None and len(np.asarray(y)) != len(images):
            raise ValueError(
                f"{name} has {len(np.asarray(y))} labels for {len(images)} images. "
                f"Give one per image, or leave {name} out."
            )
        return None

    def _read_validation(self, X_val: Any, y_val: Any) -> Pairs | None:
        if X_val is None:
            if y_val is not None:
                raise ValueError("y_val was given without X_val. Pass both or neither.")
            return None
        images = read_images(X_val, self._layout, self.image_shape, "X_val")
        return Pairs(images, self._read_targets(y_val, images, "y_val"))

    def _objective(self, train: Pairs, scenes: list[Scene]) -> Objective:
        data_range = self._range(train.targets or train.noisy)
        named: dict[str, Callable[[float], Loss]] = {
            "mse": SquaredError,
            "ssim": Dissimilarity,
            "sure": Sure,
        }
        loss = (
            UserLoss(self.loss, self._layout)
            if callable(self.loss)
            else named[self.loss](data_range)
        )
        return Objective(loss, scenes, self._budget, runs=2 if self.loss == "sure" else 1)

    def _generator(self) -> np.random.Generator:
        state = self.random_state
        return np.random.default_rng(
            state.randint(2**31) if isinstance(state, np.random.RandomState) else state
        )

    def _notifier(
        self, context: Any, X: Any, y: Any, attributes: Callable[[Array], dict[str, Any]]
    ) -> Callable[[Array], bool]:
        """Return a function that reports one iteration to scikit-learn's callbacks."""

        def notify(parameters: Array) -> bool:
            task = context.subcontext(task_name="iteration")
            task.call_on_fit_task_begin(estimator=self, X=X, y=y)
            return bool(
                task.call_on_fit_task_end(
                    estimator=self,
                    X=X,
                    y=y,
                    reconstruction_attributes=lambda: attributes(parameters),
                )
            )

        return notify

    def _report(self, monitor: Monitor) -> None:
        self.history_, self.start_, self.n_iter_ = (
            monitor.history,
            monitor.start,
            len(monitor.history),
        )
        self.validation_score_ = monitor.best_record["validation_score"]
        self.stop_reason_ = str(monitor.reason)
