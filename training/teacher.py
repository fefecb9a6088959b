"""Batches whose targets come mostly from the `best` preset.

Nearly all of a small network's error against the clean picture is noise that nothing can predict.
A teacher's result lacks that part, so the same batch gives a much steadier gradient.
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from nlmlearn._types import Array
from nlmlearn.models.cascade.presets import load_preset
from training.batches import Batch
from training.loss import forward

_USES, _POOL = 4, 600  # Each result serves in several turned views, far apart in time.
_REPEATS = 2  # Noise of any kind has directions, so its crops serve as they are.


def _turned(crop: Array, view: int) -> Array:
    return np.rot90(crop[..., ::-1] if view >= 4 else crop, view % 4, (-2, -1))


def _repeated(rng: Generator, source: Iterator[Batch]) -> Iterator[Batch]:
    pool: list[Batch] = []
    for batch in source:
        pool += [batch] * _REPEATS
        while len(pool) > _POOL // len(batch.noisy[0]):
            yield pool.pop(rng.integers(len(pool)))


def _in_turned_views(rng: Generator, source: Iterator[Batch]) -> Iterator[Batch]:
    pool: list[Array] = []
    for batch in source:
        assert batch.target is not None
        crops = np.moveaxis(np.stack([batch.noisy, batch.clean, batch.target]), 2, 0)
        pool += [_turned(crop, view) for crop in crops for view in rng.permutation(8)[:_USES]]
        while len(pool) > _POOL:
            noisy, clean, target = np.stack([pool.pop(rng.integers(len(pool))) for _ in crops], 2)
            yield Batch(noisy, clean, target=target)


def taught(
    rng: Generator, source: Iterator[Batch], kind: str, blind: bool = False
) -> Iterator[Batch]:
    """Give batches of pictures the teacher's result as a ``target``."""
    design, parameters = load_preset("best", kind, blind)
    solved = (batch._replace(target=forward(design, parameters, batch)[0]) for batch in source)
    return (_repeated if blind else _in_turned_views)(rng, solved)
