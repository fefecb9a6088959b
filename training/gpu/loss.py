"""Batches as tensors, and the errors of :mod:`training.loss` in PyTorch."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from nlmlearn._types import Array
from nlmlearn.cascade.model import with_neighbours
from nlmlearn.noise.noise_map import segments
from nlmlearn.noise.spectrum import OPPONENT
from nlmlearn.protocol import Tile
from training import loss
from training.batches import Batch
from training.gpu.cascade import Inputs

#: The fields of :func:`fields_of` that are pictures, and so can be mirrored.
PICTURES = (*Inputs._fields[:3], *Inputs._fields[4:], "clean", "share", "marks", "events")


def fields_of(batch: Batch) -> dict[str, Array]:
    """Return all that the network and its loss need, with one row for each crop."""
    context, noises, shape = batch.context, batch.noises, batch.noisy.shape[2:]
    assert context is not None and noises is not None and batch.forgiven is not None
    planes = {"image": batch.noisy, "clean": batch.clean}
    if batch.neighbours is not None:
        whole = (slice(None),) * 3
        near, context = with_neighbours(Tile(batch.noisy), batch.neighbours, context, whole)
        planes |= {"differences": near.differences, "noise": near.noise[None]}
    single = {"local": context.local, "marks": batch.marks, "events": batch.events}
    planes |= {name: a[None] for name, a in single.items() if a is not None}
    planes["maps"], shares = context.maps, [noise.share(*shape) for noise in noises]
    found = {name: np.moveaxis(a, -3, 0) for name, a in planes.items()} | {
        "numbers": context.numbers,
        "share": np.array([[np.ones(shape) if share is None else share] for share in shares]),
        "table": np.array([segments(n.knots[0], n.deviations[0]) for n in noises]),
        "factor": np.ones(len(noises)) if batch.factors is None else batch.factors,
        "forgiven": batch.forgiven,
        "weight": loss.crop_weights(batch.noisy, (0, 2, 3)).ravel(),
    }
    return {name: np.ascontiguousarray(a, np.float32) for name, a in found.items()}


def _inverse(stable: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """Return the plain inverse of each crop's stabilising transform, and its slope."""
    flat = stable.flatten(1)
    index = torch.searchsorted(table[:, 1, 1:].contiguous(), flat.detach(), right=True)
    start, first, deviation, slope = (row.gather(1, index) for row in table.unbind(1))
    bend = 0.25 * slope * (flat - first)
    value = start + (flat - first) * (deviation + bend)
    return value.view(stable.shape), (deviation + 2 * bend).view(stable.shape)


class Errors:
    """Computes each crop's error, for square crops of one ``side``."""

    def __init__(self, side: int, device: torch.device) -> None:
        self._opponent = torch.tensor(OPPONENT, device=device).float()
        line = loss.local_means(np.eye(side)[:, None])[:, 0]  # A blur is separable.
        self._blur = torch.tensor(line, device=device).float()

    def _local_means(self, error: Tensor) -> Tensor:
        return self._blur.T @ error @ self._blur

    def __call__(self, result: Tensor, batch: Mapping[str, Tensor]) -> Tensor:
        """Return the errors of the ``result`` for a batch of :func:`fields_of`."""
        if result.shape[1] == 3:
            result = torch.einsum("ji,bjyx->biyx", self._opponent, result).contiguous()
        share, factor = batch["share"], batch["factor"][:, None, None, None]
        ends = [_inverse(result * factor + way * share, batch["table"]) for way in (-1, 1)]
        restored, slope = ((low + high) / 2 for low, high in zip(*ends, strict=True))
        level = (slope * factor * share).detach()
        unit = (level * level.square().mean((1, 2, 3), keepdim=True).sqrt()).sqrt()
        difference = (restored - batch["clean"]) / unit
        discount = float(loss.MEAN_DISCOUNT) * batch["forgiven"][:, None, None, None]
        steady = difference - discount * difference.mean((2, 3), keepdim=True)
        if (events := batch.get("events")) is not None:
            steady = steady + loss.TRACE_WEIGHT * self._local_means(steady)
            within = events * difference
            steady = steady + float(loss.EVENT_WEIGHT) * within
            steady = steady + float(loss.EVENT_TRACE_WEIGHT) * events * self._local_means(within)
        steady = steady + float(loss.MARK_WEIGHT) * batch["marks"] * difference
        return (difference * steady).mean((1, 2, 3))
