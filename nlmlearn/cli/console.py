"""Messages and progress bars, on standard error."""

import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
R = TypeVar("R")

#: Errors that a user can cause, and that get a message rather than a traceback.
EXPECTED_ERRORS = (ValueError, OSError, MemoryError)


def printable(text: object) -> str:
    """Return text, such as a file name, without bytes or control codes that would garble output."""
    return "".join(
        c if c.isprintable() or (c.isspace() and c not in "\r\n\t") else ascii(c)[1:-1]
        for c in str(text)
    )


def say(message: str) -> None:
    """Print a line without breaking a progress bar."""
    tqdm.write(printable(message), file=sys.stderr)


def explain(error: BaseException) -> str:
    """Put an error in words."""
    if isinstance(error, MemoryError):
        return "There is not enough memory. Lower --max-memory, or use smaller images."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error)


def for_each(
    function: Callable[[T], R],
    items: Sequence[T],
    label: str,
    quiet: bool,
    name: Callable[[T], str],
) -> tuple[list[R], int]:
    """Apply a function under a progress bar. Report the items that fail, and count them."""
    results = []
    for item in tqdm(items, desc=label, unit="file", disable=quiet):
        try:
            results.append(function(item))
        except EXPECTED_ERRORS as error:
            message = explain(error)
            say(f"error: {message}" if name(item) in message else f"error: {name(item)}: {message}")
    return results, len(items) - len(results)
