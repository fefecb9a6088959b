"""Messages and progress bars, on standard error."""

import argparse
import errno
import logging
import re
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO, TypeVar

from numba.core import event
from tqdm import tqdm

from nlmlearn.runtime.progress import progress_bar

T = TypeVar("T")
R = TypeVar("R")

#: Errors that a user can cause, and that get a message rather than a traceback.
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
# NumPy and astropy report a full disk in these words, with no error number.
_CUT_SHORT = re.compile(r"\d+ requested and \d+ written|Not enough space on disk")
EXPECTED_ERRORS = (ValueError, OSError, MemoryError)


def printable(text: object) -> str:
    """Return text, such as a file name, without bytes or control codes that would garble output."""
    return "".join(
        c if c.isprintable() or (c.isspace() and c not in "\r\n\t") else ascii(c)[1:-1]
        for c in str(text)
    )


def _write(message: str, stream: TextIO) -> None:
    """Print a line, with escapes for what the console's code page lacks."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    tqdm.write(printable(message).encode(encoding, "backslashreplace").decode(encoding), stream)


def say(message: str) -> None:
    """Print a line without breaking a progress bar."""
    _write(message, sys.stderr)


def tell(message: str) -> None:
    """Print a line of the results, on standard output."""
    _write(message, sys.stdout)


@contextmanager
def warnings_about(name: str | None) -> Iterator[None]:
    """Show each distinct warning once, as a line that names the file if there is one."""
    said: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := str(message)) not in said:
            said.add(text)
            say(f"warning: {text}" if name is None or name in text else f"warning: {name}: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning, append=True)
        warnings.showwarning = show
        yield


def explain(error: BaseException) -> str:
    """Put an error in words."""
    if isinstance(error, MemoryError):
        return "There is not enough memory. Lower --max-memory, or use smaller images."
    if isinstance(error, OSError) and (error.errno in _NO_ROOM or _CUT_SHORT.search(str(error))):
        cause = error.strerror or "The disk is full, or the file is too large for it"
        return f"{cause}, so nothing was written. Free some space, or write elsewhere."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, EXPECTED_ERRORS):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"Unexpected {type(error).__name__} in {Path(place.filename).name}, line {place.lineno}: "
        f"{error}. This is a fault in nlmlearn; please report it with the file."
    )


def for_each(
    function: Callable[[T], R],
    items: Sequence[T],
    label: str,
    quiet: bool,
    name: Callable[[T], str],
) -> tuple[list[R], int]:
    """Apply a function under a progress bar. Report the items that fail, and count them."""
    results = []
    for item in progress_bar(iterable=items, desc=label, unit="file", shown=not quiet):
        try:
            with warnings_about(name(item)):
                results.append(function(item))
        except Exception as error:  # No fault in one file may cost the rest of the batch.
            message = explain(error)
            say(f"error: {message}" if name(item) in message else f"error: {name(item)}: {message}")
    return results, len(items) - len(results)


class _CompileNotice(event.Listener):
    """Explains the wait, once, if kernels are not in the disk cache."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            say("Compiling the kernels for this machine. This takes a few seconds, once.")

    def on_end(self, _: Any) -> None:
        pass


def run_command(run: Callable[[argparse.Namespace], int], options: argparse.Namespace) -> int:
    """Run a command, turning its errors and warnings into lines, and return the exit code."""
    with ExitStack() as stack:
        stack.enter_context(warnings_about(None))
        stack.enter_context(event.install_listener("numba:compile", _CompileNotice()))
        logger = logging.getLogger("tifffile")  # What matters of its log is said in other words.
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        if threading.current_thread() is threading.main_thread():
            # A scheduler's request to stop cleans up as Ctrl-C does.
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before or signal.SIG_DFL)
        try:
            return run(options)
        except EXPECTED_ERRORS as error:
            say(f"error: {explain(error)}")
            return 1
        except KeyboardInterrupt:
            say("Interrupted.")
            return 130
