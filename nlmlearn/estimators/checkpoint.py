"""The checkpoint file from which an interrupted ``fit`` resumes."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.learning.windows import read
from nlmlearn.model_file import MAX_BYTES, ModelRecord, read_model, write_model
from nlmlearn.paper.forward import is_operator
from nlmlearn.runtime.arrays import as_data
from nlmlearn.runtime.atomic import check_writable
from nlmlearn.runtime.tiling import tiles

#: What a checkpoint's header has in place of an estimator's class.
KIND = "checkpoint"
_FREE_TO_CHANGE = ("verbose", "n_threads", "n_jobs", "random_state")
_HASHED_AT_ONCE = 1 << 20  # Pixels.


def _probed(given: Any) -> list[Array]:
    """Return a kernel's or a data term's values at fixed points."""
    points = np.geomspace(1e-3, 1e5, 64)
    with np.errstate(all="ignore"):
        if hasattr(given, "curvature"):
            return [np.asarray(given.value(points, np.ones(64)))]
        return [np.asarray(given.value(points))]


def _parts(value: Any) -> Any:
    """Return the values that identify a container or a callable, or None for any other value.

    A callable object is identified by its class and a function by its code, because their state may
    change from call to call.
    """
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, FunctionType):
        return value.__qualname__, value.__code__, value.__defaults__, value.__kwdefaults__
    if isinstance(value, MethodType):
        return (value.__func__,)
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, Mapping):
        return sorted(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(_described, value))
    if is_operator(value):  # It is known by what it does.
        return (np.asarray(value @ np.cos(np.arange(value.shape[1]) ** 2.0)),)
    if hasattr(value, "curvature") or hasattr(value, "derivative"):
        return _probed(value)
    if callable(value):
        return (getattr(value, "__qualname__", type(value).__qualname__),)
    return value if isinstance(value, list | tuple) else None


def _described(value: Any) -> str:
    """Describe a parameter's value in a way that is the same in another process."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.shape} {sha256(value.tobytes()).hexdigest()}"
    if (parts := _parts(value)) is not None:
        return sha256(repr(list(map(_described, parts))).encode()).hexdigest()
    return type(value).__qualname__ if type(value).__repr__ is object.__repr__ else repr(value)


def _hash_of_images(images: Sequence[Any] | None) -> str:
    """Hash every pixel, a part at a time."""
    total = sha256()
    for image in images or ():
        total.update(repr(image.shape).encode())
        for tile in tiles(image.shape[1:], (0, 0, 0), _HASHED_AT_ONCE):
            total.update(as_data(read(image, tile.core), float).data)
    return total.hexdigest()


class Checkpoint:
    """Holds the state of one run, which is identified by all its settings and all its data."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        settings: Mapping[str, Any],
        images: Mapping[str, Sequence[Any] | None],
    ) -> None:
        self._path = Path(path)
        check_writable(self._path, overwrite=True)
        self._run = {name: _hash_of_images(some) for name, some in images.items()}
        self._run |= {n: _described(v) for n, v in settings.items() if n not in _FREE_TO_CHANGE}

    def read(self) -> dict[str, Any] | None:
        """Return the saved state, if there is one; refuse that of another run."""
        if not self._path.exists():
            return None
        record = read_model(self._path, lambda found: found, MAX_BYTES)
        if record.kind != KIND:
            raise ValueError(f"{self._path} is a model, not a checkpoint. Give another name.")
        saved = record.parameters
        if changed := [
            name for name in self._run | saved if saved.get(name) != self._run.get(name)
        ]:
            raise ValueError(
                f"The checkpoint {self._path} is from a run that differs in: {', '.join(changed)}. "
                "Restore those, or delete it to start again."
            )
        return record.fitted

    def write(self, state: dict[str, Any]) -> None:
        """Replace the saved state."""
        write_model(self._path, ModelRecord(KIND, self._run, state))

    def remove(self) -> None:
        """Delete the file, once the run is over."""
        self._path.unlink(missing_ok=True)
