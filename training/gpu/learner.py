"""The steps of :class:`nlmlearn.optimize.momentum.Momentum` on a device, and a run of them."""

import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from nlmlearn._types import Array
from nlmlearn.optimize import momentum
from training.gpu.pool import Pool

_AVERAGE_SHARE = 0.004  # Of each step's parameters, in the average that ships.
_FIRST_EXAMPLES = 1000
_REPORT_SECONDS, _STEPS_AT_ONCE = 60, 4


def _orthogonalised(matrices: Tensor) -> Tensor:
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    a, b, c = momentum.NEWTON_SCHULZ
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-30)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Learner:
    """Minimises a random ``loss`` of a parameter vector. ``average`` follows the parameters.

    ``matrices`` index the runs that take orthogonalised steps. Each parameter moves by its share of
    the rate in ``rates``, and decays by that in ``decays``. No step waits for a value from the
    device, so a GPU can record one step and replay it.
    """

    def __init__(
        self,
        loss: Callable[[Tensor], Tensor],
        start: Array,
        matrices: Sequence[Array],
        rates: Array,
        decays: Array,
        device: torch.device,
    ) -> None:
        self._loss = loss
        self.vector, self.average, self._rates, self._decays = (
            torch.tensor(a, device=device).float() for a in (start, start, rates, decays)
        )
        self._groups = [
            torch.tensor(np.stack([m for m in matrices if m.shape == shape]), device=device)
            for shape in {m.shape for m in matrices}
        ]
        self._mean, self._squares = torch.zeros(2, len(start), device=device)
        self.steps, self._norm, self.rate = (torch.zeros((), device=device) for _ in range(3))

    def _direction(self, gradient: Tensor) -> Tensor:
        norm = gradient.norm()
        sound = norm.isfinite() & (norm > 0)
        gradient, norm = gradient.where(sound, 0), norm.where(sound, self._norm + 1e-20)
        kept = norm.where(self.steps == 0, norm.minimum(momentum.CLIP * self._norm))
        self.steps += 1
        self._norm += (kept - self._norm) * (1 / self.steps).clamp(min=0.05)
        scaled = gradient * (kept / norm / self._norm)
        first, second = momentum.MOMENTUM, momentum.SQUARES_MOMENTUM
        self._mean.lerp_(scaled, 1 - first)
        self._squares.lerp_(scaled**2, 1 - second)
        spread = (self._squares / (1 - second**self.steps)).sqrt()
        step = self._mean / (1 - first**self.steps) / (spread + 1e-12)
        ahead = scaled.lerp(self._mean, first)
        for group in self._groups:
            step[group] = _orthogonalised(ahead[group])
        return step

    def step(self) -> None:
        """Take one step at the present ``rate``."""
        vector = self.vector.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(self._loss(vector), vector)
        step = self._direction(gradient) * self._rates + self._decays * self.vector
        self.vector -= self.rate * step
        self.average.lerp_(self.vector, _AVERAGE_SHARE)

    def recorded(self) -> Callable[[], None]:
        """Return a function that takes a step. On a GPU it replays a graph of the kernels."""
        if not self.vector.is_cuda:
            return self.step
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        torch.cuda.synchronize()
        with torch.cuda.stream(stream):
            for _ in range(3):  # These compile, at a rate of 0.
                self.step()
        with torch.cuda.graph(graph, stream=stream):
            self.step()
        return graph.replay


def run(
    learners: Sequence[Learner],
    pool: Pool,
    examples_per_step: float,
    rate: float,
    minutes: float,
    report: Callable[[float], None],
) -> None:
    """Train for so many ``minutes`` in all, and ``report`` the progress from time to time.

    Steps wait for the pool, so that at least ``examples_per_step`` new examples arrive for each.
    """
    end = time.monotonic() + 60 * minutes
    steps, taken = [learner.recorded() for learner in learners], 0
    pool.refill(_FIRST_EXAMPLES)
    began = reported = time.monotonic()
    finished = torch.cuda.Event(blocking=True) if learners[0].vector.is_cuda else None
    while (progress := (time.monotonic() - began) / (end - began)) < 1:
        for learner, step in zip(learners, steps, strict=True):
            learner.rate.fill_(rate * momentum.trapezoid(progress))
            for _ in range(_STEPS_AT_ONCE):
                step()
        if finished is not None:  # Any other way to wait would keep a core from the workers.
            finished.record()
            finished.synchronize()
        taken += _STEPS_AT_ONCE
        pool.refill(taken * examples_per_step)
        if time.monotonic() - reported > _REPORT_SECONDS:
            report(progress)
            reported = time.monotonic()
    report(1)
