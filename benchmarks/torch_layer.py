"""``nonlocal_solve`` beside the same solve, unrolled in PyTorch."""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.targets import at_least
from benchmarks.timing import in_new_process, medians, peak_megabytes
from nlmlearn.paper.layer import TOLERANCES
from nlmlearn.torch import nonlocal_solve

_SEARCH = 3
Solver = Callable[[Tensor, Tensor, Tensor], Tensor]


def unrolled_solve(noisy: Tensor, fidelity: Tensor, weight: Tensor) -> Tensor:
    """Run the same preconditioned conjugate gradients, to the same tolerance, under autograd."""
    height, width = noisy.shape[2:]
    padded, edges = F.pad(noisy, [1] * 4, "reflect"), []
    for dy, dx in itertools.product(range(_SEARCH + 1), range(-_SEARCH, _SEARCH + 1)):
        if (dy, dx) > (0, 0):  # Each edge is held once.
            # The margins that cut an image down to the edges' first ends, and to their second.
            ends = [max(-dx, 0), max(dx, 0), 0, dy], [max(dx, 0), max(-dx, 0), dy, 0]
            squares = (_cut(padded, ends[0]) - _cut(padded, ends[1])).square()
            edges.append((torch.exp(-9 * weight * F.avg_pool2d(squares, 3, 1)), *ends))
    degree = sum(F.pad(gamma, first) + F.pad(gamma, second) for gamma, first, second in edges)

    def laplacian(image: Tensor) -> Tensor:
        total = torch.zeros(1, 1, height, width)
        for gamma, first, second in edges:
            flow = gamma * (_cut(image, first) - _cut(image, second))
            total = total + F.pad(flow, first) - F.pad(flow, second)
        return total

    change, residual, inverse = torch.zeros_like(noisy), -laplacian(noisy), 1 / (fidelity + degree)
    direction = scaled = inverse * residual
    energy, goal = (residual * scaled).sum(), TOLERANCES[4] * scaled.norm()
    while scaled.norm() > goal:
        product = fidelity * direction + laplacian(direction)
        length = energy / (direction * product).sum()
        change, residual = change + length * direction, residual - length * product
        scaled, previous = inverse * residual, energy
        energy = (residual * scaled).sum()
        direction = scaled + energy / previous * direction
    return noisy + change


def _cut(image: Tensor, margins: list[int]) -> Tensor:
    left, right, top, bottom = margins
    return image[..., top : image.shape[2] - bottom, left : image.shape[3] - right]


_SOLVERS: dict[str, Solver] = {"`nonlocal_solve`": nonlocal_solve, "Unrolled": unrolled_solve}


def _job(name: str, side: int = 256) -> Callable[[], list[Tensor]]:
    """Return one forward and backward pass, at the automatic λ and w for σ = 25."""
    noisy, clean = (torch.tensor(a[None, None, :side, :side]).float() for a in data.timing_pair())
    inputs = [t.requires_grad_() for t in (noisy, torch.tensor(2.2), torch.tensor(1.04e-4))]
    return lambda: list(torch.autograd.grad(F.mse_loss(_SOLVERS[name](*inputs), clean), inputs))


def _megabytes(name: str) -> float:
    _job(name, 16)()
    job = _job(name)
    Path("/proc/self/clear_refs").write_text("5")  # The peak starts again from the present use.
    before = peak_megabytes()
    job()
    return peak_megabytes() - before


@step
def layer_costs() -> dict[str, list[float]]:
    """Return each solver's seconds and megabytes, once they are seen to give the same gradients."""
    jobs = {name: _job(name) for name in _SOLVERS}
    for ours, theirs in zip(*(job() for job in jobs.values()), strict=True):
        assert (ours - theirs).norm() < 0.01 * theirs.norm()
    times = medians(jobs, 7)
    return {name: [times[name], in_new_process(partial(_megabytes, name))] for name in jobs}


def layer() -> str:
    """Tabulate the time and the memory of a forward and a backward pass.

    The input is one grey image in float32, with ρ = 1 and ε = 3. Gradients are taken with respect
    to the image, λ and w. The unrolled solve runs the same conjugate gradients to the same
    tolerance. Memory is the increase in the peak of the process.
    """
    costs = layer_costs()
    ours, theirs = costs.values()
    at_least("speed beside the unrolled solve", theirs[0] / ours[0], 10)
    at_least("memory of the unrolled solve beside ours", theirs[1] / ours[1], 5)
    rows = [[name, round(1000 * seconds), round(size)] for name, (seconds, size) in costs.items()]
    return table(["256 × 256, forward and backward", "ms", "MB"], rows)
