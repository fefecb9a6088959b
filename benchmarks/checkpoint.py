"""Remembering finished steps, so that an interrupted run goes on where it stopped."""

import functools
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from nlmlearn.runtime.atomic import atomic_file

P = ParamSpec("P")
R = TypeVar("R")

_files: list[Path] = []


@contextmanager
def resuming(path: Path, keep: bool) -> Iterator[None]:
    """Record steps in ``path``. A finished run deletes it, so that the next one measures afresh."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _files.append(path)
    try:
        yield
    finally:
        _files.pop()
    if not keep:
        path.unlink(missing_ok=True)


def recorded() -> dict[str, Any]:
    """Return each finished step's "result" and "seconds"."""
    steps: dict[str, Any] = json.loads(_files[-1].read_text()) if _files[-1].exists() else {}
    return steps


def step(function: Callable[P, R]) -> Callable[P, R]:
    """Compute a function once per run; its arguments are plain values, and its result is JSON."""

    @functools.wraps(function)
    def remembered(*args: P.args, **kwargs: P.kwargs) -> Any:
        key = f"{function.__name__}({', '.join(map(repr, [*args, *kwargs.items()]))})"
        if key not in recorded():
            began = time.perf_counter()
            entry = {"result": function(*args, **kwargs), "seconds": time.perf_counter() - began}
            text = json.dumps(recorded() | {key: entry})
            with atomic_file(_files[-1], overwrite=True) as file:
                file.write(text.encode())
            print(f"{key}: {time.perf_counter() - began:.0f} s", file=sys.stderr, flush=True)
        return recorded()[key]["result"]

    return remembered
