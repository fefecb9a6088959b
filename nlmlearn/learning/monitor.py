"""What every training run shares: history, validation, early stopping, the clock and progress."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from nlmlearn._types import Array
from nlmlearn.optimize import Stop

NO_IMPROVEMENT = "the validation score stopped improving"
OUT_OF_TIME = "max_time was reached"
INTERRUPTED = "it was interrupted"


@dataclass
class Monitor:
    """Follows a run, decides when it ends, and keeps its best parameters.

    Attributes
    ----------
    validate : callable or None
        Scores parameters, higher being better. Without it the latest parameters count as best.
    begin : callable
        Is called before each iteration's work.
    notify : callable
        Gets the parameters after each iteration; a true result stops the run.
    describe : callable
        Gives more columns for the history.
    patience : int or None
        How many validations in a row may fail to improve.
    """

    max_iter: int | None
    validate: Callable[[Array], float] | None = None
    begin: Callable[[], None] = lambda: None
    notify: Callable[[Array], bool] = lambda _: False
    describe: Callable[[Array], dict[str, float]] = lambda _: {}
    patience: int | None = None
    max_time: float | None = None
    verbose: int = 0
    began: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        self.history: list[dict[str, float]] = []
        self.reason: str | None = None
        self._failures, self._validation_time = 0, 0.0

    @contextmanager
    def watching(self, start: Array) -> Iterator[None]:
        """Run the body with a progress bar; Ctrl-C ends it, and keeps the best so far."""
        self.best = start.copy()
        self.start = self.best_record = self._row(start, math.nan, math.nan, validate=False)
        self._bar = tqdm(total=self.max_iter, desc="fit", unit="step") if self.verbose else None
        try:
            with threadpool_limits(1):  # Idle BLAS threads spin, and would starve ours.
                self.start.update(self._row(start, math.nan, math.nan, validate=True))
                self._stop_at_limits()
                if self.reason is None:
                    self.begin()
                yield
        except KeyboardInterrupt:
            self.reason = INTERRUPTED
            warnings.warn("Training was interrupted; the best model so far is kept.", stacklevel=3)
        finally:
            if self._bar is not None:
                self._bar.close()

    def skip(self, start: Array, reason: str) -> None:
        """End a run before it begins."""
        self.best, self.reason = start.copy(), reason
        self.start = self.best_record = self._row(start, math.nan, math.nan, validate=False)

    def _row(
        self, parameters: Array, loss: float, gradient_norm: float, validate: bool
    ) -> dict[str, float]:
        score = math.nan
        if validate and self.validate:
            before = time.perf_counter()
            score = self.validate(parameters)
            self._validation_time = time.perf_counter() - before
        return {
            "loss": loss,
            "validation_score": score,
            "gradient_norm": gradient_norm,
            "time": time.perf_counter() - self.began,
            **self.describe(parameters),
        }

    def _time_used(self) -> float:
        """The share of ``max_time`` that is gone, with room kept for a last validation."""
        if self.max_time is None:
            return 0.0
        return (time.perf_counter() - self.began + 1.3 * self._validation_time) / self.max_time

    def progress(self, ahead: int = 0) -> float:
        """How far the run is toward its nearer limit, ``ahead`` iterations from now."""
        steps = (
            0.0 if self.max_iter is None else (len(self.history) + ahead) / max(self.max_iter, 1)
        )
        return max(steps, self._time_used())

    def _stop_at_limits(self) -> None:
        if self.max_iter is not None and len(self.history) >= self.max_iter:
            self.reason = Stop.MAX_ITER
        elif self._time_used() >= 1:
            self.reason = OUT_OF_TIME

    def record(
        self,
        parameters: Array,
        loss: float,
        gradient_norm: float,
        validate: bool = True,
        last: bool = False,
    ) -> bool:
        """Note an iteration, and say whether to stop. The last iteration is always validated.

        ``last`` says that the optimiser will stop by itself.
        """
        row = self._row(parameters, loss, gradient_norm, validate=False)
        self.history.append(row)
        self._stop_at_limits()
        if self.notify(parameters):
            self.reason = Stop.CALLBACK
        if validate or self.reason:
            row.update(self._row(parameters, loss, gradient_norm, validate=True))
            if (
                self.validate is None
                or row["validation_score"] > self.best_record["validation_score"]
            ):
                self.best, self.best_record, self._failures = parameters.copy(), row, 0
            else:
                self._failures += 1
                if self._failures == self.patience:
                    self.reason = NO_IMPROVEMENT
        if self._bar is not None:
            best = (
                {"best validation": f"{self.best_record['validation_score']:.4g}"}
                if self.validate
                else {}
            )
            self._bar.set_postfix({"loss": f"{loss:.4g}", **best}, refresh=False)
            self._bar.update()
        if self.reason is None and not last:
            self.begin()
        return self.reason is not None
