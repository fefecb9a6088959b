"""Warnings that point at the user's own line, however deep they arise."""

import sys
import warnings
from types import FrameType

_LIBRARIES = ("nlmlearn.", "sklearn.", "joblib.", "contextlib")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package and the libraries that wrap its methods."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
