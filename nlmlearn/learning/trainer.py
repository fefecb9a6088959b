"""The trainer, which runs an optimiser's steps, validates them, and chooses the parameters."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from nlmlearn._types import Array
from nlmlearn.learning.selection import Candidate, ValidationResult, chosen, with_candidate
from nlmlearn.optimize import Stop
from nlmlearn.runtime.caller import warn
from nlmlearn.runtime.progress import progress_bar

NO_IMPROVEMENT = "the validation score stopped improving"
OUT_OF_TIME = "max_time was reached"
INTERRUPTED = "it was interrupted"
_CHECKPOINT_SECONDS = 2.0  # The least time between checkpoints.
_CHECKPOINT_SHARE = 0.05  # The most of a run's time that writing them may take.
_SAVED = ("seed", "history", "start", "latest", "_failures")

Row = dict[str, float]


class Validator(NamedTuple):
    """Scores parameters on held-out images.

    Attributes
    ----------
    score : validates parameters; with None, the latest parameters count as the best
    pixels : how many pixels one validation denoises
    """

    score: Callable[[Array], ValidationResult] | None = None
    pixels: int = 0


class Limits(NamedTuple):
    """Limits on a run's iterations, seconds, and validations without improvement."""

    max_iter: int | None
    max_time: float | None = None
    patience: int | None = None


class Observer(Protocol):
    """Is told of each iteration."""

    def begin(self) -> None:
        """Note that an iteration begins."""

    def end(self, parameters: Array) -> bool:
        """Note that it has ended with these parameters; return whether to stop."""


class Context(NamedTuple):
    """The circumstances of a run.

    Attributes
    ----------
    seed : of the batches; each depends on its iteration alone, so a resumed run draws the same
    began : the ``perf_counter`` time from which ``max_time`` counts; None for now
    saved, save : the checkpoint to resume from, and the function that writes a new one
    """

    seed: int = 0
    began: float | None = None
    verbose: int = 0
    observer: Observer | None = None
    saved: dict[str, Any] | None = None
    save: Callable[[dict[str, Any]], None] | None = None

    def resuming(
        self, saved: dict[str, Any] | None, save: Callable[[dict[str, Any]], None]
    ) -> "Context":
        """Return the context of a run with checkpoints; a saved one keeps its seed."""
        return self._replace(seed=saved["seed"] if saved else self.seed, saved=saved, save=save)


class Steps(NamedTuple):
    """An optimiser.

    Attributes
    ----------
    take : continues from :attr:`Progress.latest`, and calls :meth:`Progress.record` after each step
    start : the first parameters; under cross-validation they have a row for each fold
    describe : gives more columns of the history for some parameters
    shares : at each milestone and at the end, these shares of the change from the start are
        candidates too
    """

    take: Callable[["Progress"], None]
    start: Array
    describe: Callable[[Array], Row] = lambda _: {}
    shares: tuple[float, ...] = ()


class Result(NamedTuple):
    """The chosen candidate, the history, its rows for the start and the choice, and the reason."""

    choice: Candidate
    history: list[Row]
    start: Row
    best: Row
    reason: str | None


_NO_CONTEXT = Context()
_UNSCORED = ValidationResult.of_score(math.nan)


def train(
    steps: Steps, validator: Validator, limits: Limits, context: Context = _NO_CONTEXT
) -> Result:
    """Take steps until a limit is reached. Ctrl-C ends the run, and keeps the best so far."""
    progress = Progress(steps, validator, limits, context)
    with threadpool_limits(1), progress.bar:  # Idle BLAS threads spin, and would starve ours.
        try:
            progress.begin()
            steps.take(progress)
        except KeyboardInterrupt:
            progress.reason = INTERRUPTED
            warn("Training was interrupted; the best model so far is kept.")
    if progress.history and progress.choice.iteration is None and progress.reason != INTERRUPTED:
        warn(
            "Training did no better than its start on held-out images, so the model stays at its "
            "start.",
        )
    return Result(
        progress.choice, progress.history, progress.start, progress.best_row, progress.reason
    )


class Progress:
    """The state of a run, through which an optimiser reports its steps.

    Attributes
    ----------
    latest : the current parameters
    reason : why the run is over, or None while it goes on
    """

    def __init__(
        self, steps: Steps, validator: Validator, limits: Limits, context: Context
    ) -> None:
        self.validator, self.limits, self.seed = validator, limits, context.seed
        self._steps, self._context = steps, context
        self._began = time.perf_counter() if context.began is None else context.began
        self.history: list[Row] = []
        self.reason: str | None = None
        self.latest = steps.start.copy()
        self.start = self._row(steps.start, math.nan, math.nan)
        self._candidates = [Candidate(steps.start, _UNSCORED)]
        self._failures, self._validation_time, self._next_save = 0, 0.0, 0.0
        if context.saved:
            vars(self).update({name: context.saved[name] for name in _SAVED})
            self._candidates = [
                Candidate(parameters, ValidationResult(*result), *rest)
                for parameters, result, *rest in context.saved["candidates"]
            ]
            self._began = time.perf_counter() - self.history[-1]["time"]
        done, shown = len(self.history), bool(context.verbose)
        self.bar = progress_bar(
            total=limits.max_iter, initial=done, desc="fit", unit="step", shown=shown
        )

    @property
    def choice(self) -> Candidate:
        """The candidate that the run would return now."""
        return chosen(self._candidates)

    @property
    def best_row(self) -> Row:
        """The history's row for that candidate, with the candidate's own score."""
        _, result, _, iteration = self.choice
        row = self.start if iteration is None else self.history[iteration]
        return row | {"validation_score": result.score}

    @property
    def saved_optimiser(self) -> dict[str, Any]:
        """The optimiser's state in the checkpoint that this run resumes."""
        return self._context.saved["optimiser"] if self._context.saved else {}

    def generator(self, turn: int) -> np.random.Generator:
        """Return the random numbers of an iteration, or of a pass through the images."""
        return np.random.default_rng([self.seed, turn])

    def batch(self, count: int, size: int) -> list[int]:
        """Choose the next iteration's images; each pass through them has a new order."""
        turn, place = divmod(len(self.history), count // size)
        return self.generator(turn).permutation(count)[place * size :][:size].tolist()

    def begin(self) -> None:
        """Validate the start, and begin the first iteration if the limits allow one."""
        if not self._context.saved:
            self._candidates = [
                Candidate(self._steps.start, self._validated(self.start, self.latest))
            ]
        self._stop_at_limits()
        self._begin_iteration()

    def _begin_iteration(self) -> None:
        if self.reason is None and self._context.observer:
            self._context.observer.begin()

    def _row(self, parameters: Array, loss: float, gradient_norm: float) -> Row:
        return {
            "loss": loss,
            "validation_score": math.nan,
            "gradient_norm": gradient_norm,
            "time": time.perf_counter() - self._began,
            **self._steps.describe(parameters),
        }

    def _validated(self, row: Row, parameters: Array) -> ValidationResult:
        """Validate, and enter the score in a row."""
        if self.validator.score is None:
            return _UNSCORED
        before = time.perf_counter()
        result = self.validator.score(parameters)
        row["validation_score"] = result.score
        self._validation_time = time.perf_counter() - before
        row["time"] += self._validation_time
        return result

    def _time_used(self) -> float:
        """Return the share of ``max_time`` that is used or reserved for the last validations."""
        if self.limits.max_time is None:
            return 0.0
        checks = (1.3 + len(self._steps.shares)) * self._validation_time
        return (time.perf_counter() - self._began + checks) / self.limits.max_time

    def fraction(self, ahead: int = 0) -> float:
        """Return how far the run is toward its nearer limit, ``ahead`` iterations from now."""
        most = self.limits.max_iter
        steps = 0.0 if most is None else (len(self.history) + ahead) / max(most, 1)
        return max(steps, self._time_used())

    def last_validation(self) -> tuple[int, float]:
        """Return the last iteration that was validated, and the :meth:`fraction` before it."""
        scores = [row["validation_score"] for row in self.history]
        step = max((i + 1 for i, score in enumerate(scores) if not math.isnan(score)), default=0)
        return step, self.fraction() * max(step - 1, 0) / max(len(scores), 1)

    def _stop_at_limits(self) -> None:
        if self.limits.max_iter is not None and len(self.history) >= self.limits.max_iter:
            self.reason = Stop.MAX_ITER
        elif self._time_used() >= 1:
            self.reason = OUT_OF_TIME

    def _judge(self, row: Row, shares: tuple[float, ...]) -> None:
        """Validate the latest parameters, and some shares of their change from the start."""
        start, iteration = self._steps.start, len(self.history) - 1
        if self.validator.score is None:
            self._candidates = [Candidate(self.latest, _UNSCORED, iteration=iteration)]
            return
        change, best = self.latest - start, self._candidates[-1]
        distance = float(np.linalg.norm(change))
        for share in (*shares, 1.0):
            parameters = self.latest if share == 1 else start + share * change
            new = Candidate(
                parameters, self._validated(row, parameters), share * distance, iteration
            )
            self._candidates = with_candidate(self._candidates, new)
        self._failures = self._failures + 1 if self._candidates[-1] is best else 0
        if self._failures == self.limits.patience:
            self.reason = NO_IMPROVEMENT

    def _checkpoint(self, optimiser_state: Callable[[], dict[str, Any]]) -> None:
        now, save = time.perf_counter(), self._context.save
        if save is not None and self.reason is None and now >= self._next_save:
            state = {"optimiser": optimiser_state(), "candidates": self._candidates}
            save({name: vars(self)[name] for name in _SAVED} | state)
            taken = time.perf_counter() - now
            self._next_save = now + max(_CHECKPOINT_SECONDS, taken / _CHECKPOINT_SHARE)

    def record(
        self,
        parameters: Array,
        loss: float,
        gradient_norm: float,
        *,
        validate: bool = True,
        milestone: bool = False,
        last: bool = False,
        optimiser_state: Callable[[], dict[str, Any]] = dict,
    ) -> bool:
        """Note an iteration, and return whether to stop. The last iteration is always validated.

        A ``milestone`` ends one phase of the run. ``last`` says that the optimiser will stop by
        itself. ``optimiser_state`` returns what it needs to resume from a checkpoint.
        """
        row, self.latest = self._row(parameters, loss, gradient_norm), parameters.copy()
        self.history.append(row)
        self._stop_at_limits()
        if self._context.observer and self._context.observer.end(self.latest):
            self.reason = Stop.CALLBACK
        milestone = milestone or self.reason is not None
        if validate := validate or milestone:
            self._judge(row, self._steps.shares if milestone else ())
        self._checkpoint(optimiser_state)
        shown = {"loss": f"{loss:.4g}"}
        if self.validator.score:
            shown["best validation"] = f"{self.best_row['validation_score']:.4g}"
        self.bar.set_postfix(shown, refresh=False)
        self.bar.update()
        if self._context.verbose and self.bar.disable and validate:
            figures = ", ".join(f"{name}={value}" for name, value in shown.items())
            print(f"fit: step {len(self.history)}, {figures}", file=sys.stderr)
        if not last:
            self._begin_iteration()
        return self.reason is not None
