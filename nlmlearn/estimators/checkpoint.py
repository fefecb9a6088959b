"""The file from which an interrupted ``fit`` goes on."""

import os
from collections.abc import Mapping, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.io.model_file import MAX_BYTES, ModelRecord, read_model, write_model
from nlmlearn.learning.holdout import digest
from nlmlearn.noise.sampling import spread_over
from nlmlearn.runtime.atomic import check_writable

#: What a checkpoint's header has in place of an estimator's class.
KIND = "checkpoint"
_FREE_TO_CHANGE = ("verbose", "n_threads", "n_jobs", "random_state")


def _described(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return sha256(value.tobytes()).hexdigest()
    return getattr(value, "__qualname__", None) or repr(value)


class Checkpoint:
    """Holds the state of one run: one estimator's parameters, on some images."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        parameters: Mapping[str, Any],
        sets: Sequence[Sequence[Array]],
    ) -> None:
        self._path = Path(path)
        check_writable(self._path, overwrite=True)
        self._run = {n: _described(v) for n, v in parameters.items() if n not in _FREE_TO_CHANGE}
        self._run["images"] = repr(
            [(len(side), *(digest(image).hex() for image in spread_over(side, 4))) for side in sets]
        )

    def read(self) -> dict[str, Any] | None:
        """Return the saved state, if there is one; refuse that of another run."""
        if not self._path.exists():
            return None
        record = read_model(self._path, lambda found: found, MAX_BYTES)
        if record.kind != KIND:
            raise ValueError(f"{self._path} is a model, not a checkpoint. Give another name.")
        if changed := [
            name for name in self._run if record.parameters.get(name) != self._run[name]
        ]:
            raise ValueError(
                f"The checkpoint {self._path} is of a run that differs in: {', '.join(changed)}. "
                "Go on with the same ones, or delete it to start again."
            )
        return record.fitted

    def write(self, state: dict[str, Any]) -> None:
        """Replace the saved state."""
        write_model(self._path, ModelRecord(KIND, self._run, state))

    def remove(self) -> None:
        """Delete the file, once the run is over."""
        self._path.unlink(missing_ok=True)
