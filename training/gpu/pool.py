"""Simulated examples, which worker processes keep making while a device learns from them."""

import itertools
import queue
import threading
from collections.abc import Callable, Collection, Iterator

import cv2
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from nlmlearn._types import Array

#: Yields named arrays with one row for each example, for ever.
Source = Callable[[np.random.Generator], Iterator[dict[str, Array]]]
Rows = dict[str, Tensor]
_PATIENCE = 60  # Seconds. If no example arrives for so long, a worker has failed.
_MIRRORS = ((-1,), (-2,), (-2, -1))


class _Stream(IterableDataset[dict[str, Array]]):
    def __init__(self, source: Source) -> None:
        self._source = source

    def __iter__(self) -> Iterator[dict[str, Array]]:
        cv2.setNumThreads(0)
        threadpool_limits(1)
        return self._source(np.random.default_rng())


class Pool:
    """The latest examples of a ``source``, as many as fit in ``memory`` bytes of a device."""

    def __init__(self, source: Source, workers: int, memory: float, device: torch.device) -> None:
        stream = iter(DataLoader(_Stream(source), None, num_workers=workers, in_order=False))
        self._arrived: queue.Queue[Rows] = queue.Queue(8 * workers)
        threading.Thread(target=self._receive, args=[stream], daemon=True).start()
        first = self._arrived.get(timeout=_PATIENCE)
        count = len(next(iter(first.values())))
        self._capacity = count * max(int(memory / sum(a.nbytes for a in first.values())), 1)
        self._rows = {
            name: torch.empty((self._capacity, *a.shape[1:]), dtype=a.dtype, device=device)
            for name, a in first.items()
        }
        self._filled, self.made = torch.zeros((), device=device), 0
        self._add(first)

    def _receive(self, stream: Iterator[Rows]) -> None:
        for rows in stream:
            self._arrived.put(rows)

    def _add(self, rows: Rows) -> None:
        first = self.made % self._capacity
        for name, some in rows.items():
            self._rows[name][first : first + len(some)] = some
        self.made += len(some)
        self._filled.fill_(min(self.made, self._capacity))

    def refill(self, least: float) -> None:
        """Take in what has arrived, and wait until so many examples have been made in all."""
        for waiting in itertools.count(self._arrived.qsize(), -1):
            if waiting <= 0 and self.made >= least:
                return
            self._add(self._arrived.get(timeout=_PATIENCE))

    def draw(self, count: int, pictures: Collection[str] = ()) -> Rows:
        """Draw examples at random. A quarter of the ``pictures`` is mirrored in each way."""
        places = torch.rand(count, device=self._filled.device) * self._filled
        index = places.long().clamp(max=self._capacity - 1)
        batch = {name: rows[index] for name, rows in self._rows.items()}
        for name in batch.keys() & set(pictures):
            for part, axes in zip(batch[name].chunk(4), _MIRRORS, strict=False):
                part.copy_(part.flip(axes))
        return batch
