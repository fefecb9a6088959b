"""Batches whose targets come mostly from the `best` preset.

Nearly all of a small network's error against the clean picture is noise that nothing can predict.
A teacher's result lacks that part, so the same batch gives a much steadier gradient.
"""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.random import Generator

from nlmlearn._types import Array
from nlmlearn.models.cascade.presets import load_preset
from training import twin
from training.batches import Batch

_CLEAN_SHARE = 0.2  # Of the target, so that a pupil does not inherit all of its teacher's faults.
_USES, _POOL = 4, 600  # Each result serves in several turned views, far apart in time.


def _turned(crop: Array, view: int) -> Array:
    return np.rot90(crop[..., ::-1] if view >= 4 else crop, view % 4, (-2, -1))


def taught(
    rng: Generator, source: Iterator[Batch], kind: str, precision: torch.dtype
) -> Iterator[Batch]:
    """Give batches of pictures a ``target``."""
    design, parameters = load_preset("best", kind)
    named = {name: torch.tensor(value) for name, value in design.unpack(parameters).items()}
    pool: list[Array] = []
    for batch in source:
        with torch.no_grad():
            result = twin.forward(design, named, batch, precision).numpy()
        target = result + _CLEAN_SHARE * (batch.clean - result)
        crops = np.moveaxis(np.stack([batch.noisy, batch.clean, target]), 2, 0)
        pool += [_turned(crop, view) for crop in crops for view in rng.permutation(8)[:_USES]]
        while len(pool) > _POOL:
            noisy, clean, target = np.stack([pool.pop(rng.integers(len(pool))) for _ in crops], 2)
            yield Batch(noisy, clean, target=target)
