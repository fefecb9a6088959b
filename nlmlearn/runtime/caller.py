"""Warnings that point at the user's own line of code, from any depth and any thread."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_LIBRARIES = (
    "nlmlearn.",
    "sklearn.",
    "joblib.",
    "dask.",
    "contextlib",
    "functools",
    "_collections",
)
_deferred: ContextVar[list[Warning] | None] = ContextVar("deferred warnings", default=None)


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package and the libraries that wrap its methods."""
    warning = category(message) if isinstance(message, str) else message
    if (waiting := _deferred.get()) is not None:
        waiting.append(warning)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def deferring_warnings(waiting: list[Warning]) -> Iterator[None]:
    """Collect the warnings of a helper thread, whose stack does not reach the user's line."""
    token = _deferred.set(waiting)
    try:
        yield
    finally:
        _deferred.reset(token)
