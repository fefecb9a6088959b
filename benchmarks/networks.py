"""What needs PyTorch: its convolution beside ours, and the network without its solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch.nn import functional as F

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.page import OUTPUT, table
from benchmarks.targets import at_least
from benchmarks.timing import in_new_process, medians
from nlmlearn.cascade.filters import convolve
from nlmlearn.cascade.presets import read_network
from nlmlearn.metrics import psnr
from training.batches import Batch
from training.cycle import Cycle, run_cycle
from training.loss import forward

_TRIAL_STEPS = 4000
# Features, and cells along a side: the presets' layers on a 512 × 512 image.
_LAYERS = ((16, 256), (32, 256), (48, 256), (64, 128), (96, 128), (128, 64))


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with torch.inference_mode():
            yield
    finally:
        torch.set_num_threads(before)


@step
def filter_seconds(depth: int, side: int) -> dict[str, float]:
    """Time one 3 × 3 layer on one thread; PyTorch runs in both of its layouts."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((1, side + 2, side + 2, depth), np.float32)
    weights = rng.standard_normal((3, 3, depth, depth), np.float32)
    bias = np.zeros(depth, np.float32)
    jobs: dict[str, Callable[[], object]] = {"ours": partial(convolve, features, weights, bias)}
    for layout in torch.channels_last, torch.contiguous_format:
        tensors = (
            torch.tensor(array).permute(*order).contiguous(memory_format=layout)
            for array, order in ((features, (0, 3, 1, 2)), (weights, (3, 2, 0, 1)))
        )
        jobs[str(layout)] = partial(F.conv2d, *tensors, torch.tensor(bias))
    with _threads(1):
        ours, *theirs = medians(jobs, 15).values()
    return {"ours": ours, "PyTorch": min(theirs)}


def filters() -> str:
    """Tabulate the filter kernel beside PyTorch's.

    One 3 × 3 convolution in float32 on one thread is compared with the faster of PyTorch's layouts.
    For both, the operations of a direct convolution are counted.
    """
    rows = []
    for depth, side in _LAYERS:
        ours, theirs = (
            18e-9 * (depth * side) ** 2 / t for t in filter_seconds(depth, side).values()
        )
        at_least(f"filters of {depth} features beside PyTorch", ours / theirs, 1)
        rows.append([depth, side, f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.1f}×"])
    return table(["Features", "Side", "nlmlearn, GFLOPS", "PyTorch, GFLOPS", "Speed-up"], rows)


@step
def trial_scores(solve: bool) -> list[float]:
    """Train the `fast` design from random parameters; return the PSNR on each image of Set12."""
    folder = OUTPUT / ("with-solve" if solve else "without-solve")
    cycle = Cycle(steps=_TRIAL_STEPS, afresh=True, solve=solve)
    trained = in_new_process(run_cycle, "fast-grey", data.path(""), folder, cycle)
    design, named = read_network(trained)[0]["grey"]
    parameters = design.pack(named)
    scores = []
    for noisy, clean in zip(*data.noisy_set("set12", 25), strict=True):
        unit = (noisy[None, None] - 128) / np.float32(25)
        result = forward(design, parameters, Batch(unit, unit), solve=solve)[0]
        scores.append(psnr(clean, 25 * result[0, 0] + 128))
    return scores


def solve() -> str:
    """Tabulate what the nonlocal solve adds.

    The architecture of ``fast`` is trained twice from one random start, for 4,000 steps: with the
    solve, and as a plain network. The last two columns are the images that gain least and most.
    """
    without, within = (np.array(trial_scores(choice)) for choice in (False, True))
    rows = {"The network alone": without, "With the solve": within, "Gain": within - without}
    ends = np.argsort(rows["Gain"])[[0, -1]]
    header = ["Set12, σ = 25, dB", "Mean", *(f"Image {index + 1}" for index in ends)]
    return table(
        header, ([name, float(row.mean()), *row[ends].tolist()] for name, row in rows.items())
    )
