"""Reporting to scikit-learn's callbacks, which releases before 1.9 do not have."""

from collections.abc import Callable
from typing import Any, NamedTuple

from nlmlearn._types import Array
from nlmlearn.execution.method import Method
from nlmlearn.learning.folds import averaged

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Stands in for scikit-learn's mixin."""

        def set_callbacks(self, *callbacks: Any) -> Any:
            """Refuse callbacks."""
            raise ImportError("Callbacks need scikit-learn 1.9 or later. Upgrade scikit-learn.")

    def with_callbacks(method: Any) -> Any:
        """Leave a method as it is."""
        return method


__all__ = ["CallbackSupportMixin", "Iterations", "Reporter", "with_callbacks"]


class Reporter:
    """Tells the callbacks of an estimator that its ``fit`` has begun, and of each iteration."""

    def __init__(self, estimator: Any, X: Any, y: Any, iterations: int | None) -> None:
        self._arguments = {"estimator": estimator, "X": X, "y": y}
        self._fit = self._iteration = None
        if hasattr(estimator, "_init_callback_context"):
            self._fit = estimator._init_callback_context(max_subtasks=iterations)
            self._fit.call_on_fit_task_begin(**self._arguments)

    def begin(self) -> None:
        """Report that an iteration begins."""
        if self._fit is not None and self._iteration is None:
            self._iteration = self._fit.subcontext(task_name="iteration")
            self._iteration.call_on_fit_task_begin(**self._arguments)

    def end(self, attributes: Callable[[], dict[str, Any]]) -> bool:
        """Report that it has ended with these fitted attributes; return whether to stop."""
        self.begin()
        task, self._iteration = self._iteration, None
        return task is not None and bool(
            task.call_on_fit_task_end(**self._arguments, reconstruction_attributes=attributes)
        )

    def finish(self) -> None:
        """Report the end of the fit, and of an iteration that found no better step."""
        if self._iteration is not None:
            self.end(dict)
        if self._fit is not None:
            self._fit.call_on_fit_task_end(**self._arguments, reconstruction_attributes={})


class Iterations(NamedTuple):
    """The trainer's observer, which offers callbacks the method at each iteration's parameters."""

    reporter: Reporter
    method: Method

    def begin(self) -> None:
        """Report that an iteration begins."""
        self.reporter.begin()

    def end(self, parameters: Array) -> bool:
        """Report that it has ended; return whether to stop."""
        return self.reporter.end(
            lambda: {"_method": self.method.with_parameters(averaged(parameters))}
        )
