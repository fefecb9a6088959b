"""One cycle of training: the rate rises, holds and falls to zero."""

import pickle
import signal
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from nlmlearn._types import Array
from nlmlearn.models.cascade.design import PORT, Design
from nlmlearn.models.cascade.presets import FOLDER, read_network, write_network
from nlmlearn.optimize.momentum import trapezoid
from nlmlearn.runtime.atomic import atomic_file
from training import twin
from training.batches import Batch, batches
from training.optimiser import Optimiser
from training.recipes import RECIPES
from training.scenes import Scenes, log_uniform
from training.start import inherit, random_start
from training.teacher import taught

_CHECKPOINT_SECONDS, _VALIDATION_BATCHES = 240, 8
_AVERAGE_EVERY, _AVERAGE_SHARE = 8, 0.04
# Of the noise's variance. With no floor, flat crops would outweigh all others, and the network
# would take faint texture for flat. A colour camera's pictures often are that flat.
_LOSS_FLOOR, _CAMERA_LOSS_FLOOR = 0.05, 0.015
# Crops that span more noise levels than this count less, down to a share. Their gradients are ten
# times the others', and would drown them.
_USUAL_SPAN, _LEAST_WEIGHT = 100, 0.15
# Without this penalty most rectifiers of a newly added block stop firing, and never learn.
_DORMANCY_COST = 1e-3
# A camera's unknown tone curve shifts a crop's mean, and that error would drown all finer ones.
_MEAN_DISCOUNT = 0.6
# Each step's solve stops at a random tolerance down to this share of the design's. With a fixed
# one the network learns to lean on stopping early, and tiles then differ from the whole.
_TIGHTEST = 0.25


def _key(kind: str, name: str) -> str:
    return f"{kind}/{name}" if name in PORT else name


def _view(parameters: Mapping[str, Tensor], kind: str, design: Design) -> dict[str, Tensor]:
    return {name: parameters[_key(kind, name)] for name in design.shapes}


class Cycle(NamedTuple):
    """A cycle's length, in ``minutes`` or else in ``steps``, and its peak ``rate``.

    It may start ``afresh`` from random parameters, leave out the nonlocal ``solve``, or learn from
    `best` as a ``teacher``.
    """

    minutes: float | None = None
    steps: int = 20_000
    rate: float = 0.008
    afresh: bool = False
    solve: bool = True
    teacher: bool = False


@dataclass
class _State:
    """All that a checkpoint holds. ``average`` follows the parameters, and is what ships."""

    parameters: dict[str, Tensor]
    average: dict[str, Tensor]
    optimiser: Optimiser
    effort: dict[str, float]
    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    progress: float = 0.0


def _start(name: str, precision: torch.dtype, afresh: bool) -> _State:
    """Continue from the shipped network, or else from its parent, or else from chance."""
    recipe, rng = RECIPES[name], np.random.default_rng(0)
    paths = [FOLDER / f"{source}.npz" for source in (name, recipe.parent) if source and not afresh]
    path = next((path for path in paths if path.exists()), None)
    trained, effort = read_network(path) if path else ({}, {})
    arrays: dict[str, Array] = {}
    for kind, design in recipe.designs.items():
        source = trained.get(kind) or trained.get("grey")
        named = inherit(design, source[1], rng) if source else random_start(design, rng)
        arrays = {_key(kind, key): value for key, value in named.items()} | arrays
    parameters = {key: torch.tensor(value, requires_grad=True) for key, value in arrays.items()}
    average = {key: torch.tensor(value) for key, value in arrays.items()}
    effort = {"steps": 0.0, "minutes": 0.0} | effort
    return _State(
        parameters,
        average,
        Optimiser(precision),
        effort,
        np.random.default_rng(int(effort["steps"])),
    )


def _errors(result: Tensor, batch: Batch, design: Design) -> Tensor:
    """Return the mean squared error of each picture, or of the one volume."""
    difference = result - torch.from_numpy(batch.clean)
    errors = difference.square().mean((0, 2, 3))
    if batch.target is not None:
        steady = (result - torch.from_numpy(batch.target)).square().mean((0, 2, 3))
        errors = steady + (errors - steady).detach()
    if design.correlated:
        errors = errors - _MEAN_DISCOUNT * difference.mean((2, 3)).square().mean(0)
    return errors if design.slices == 1 else errors.mean()[None]


def _loss(result: Tensor, batch: Batch, design: Design) -> Tensor:
    spans = np.ptp(batch.noisy, axis=(0, 2, 3) if design.slices == 1 else None)
    weights = torch.tensor(np.maximum(_USUAL_SPAN / np.maximum(spans, _USUAL_SPAN), _LEAST_WEIGHT))
    floor = _CAMERA_LOSS_FLOOR if design.correlated and design.channels == 3 else _LOSS_FLOOR
    return (weights * (_errors(result, batch, design) + floor).log()).mean()


def run_cycle(name: str, root: Path, folder: Path, cycle: Cycle) -> Path:
    """Train a network on one core, or resume its checkpoint in ``folder``; return its file."""
    folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(0)
    with threadpool_limits(1):
        return _train(name, root, folder, cycle)


def _train(name: str, root: Path, folder: Path, cycle: Cycle) -> Path:
    minutes, steps, rate, afresh, solve, teacher = cycle
    recipe, checkpoint = RECIPES[name], folder / f"{name}.pickle"
    result = checkpoint.with_suffix(".npz")
    precision = torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32
    resumed = checkpoint.exists()
    state = pickle.loads(checkpoint.read_bytes()) if resumed else _start(name, precision, afresh)
    scenes, held_out = Scenes.load(root)
    designs, kinds = recipe.designs, list(recipe.designs)
    streams = {k: batches(state.rng, scenes, designs[k], recipe.crops, recipe.side) for k in kinds}
    for kind in kinds:
        if teacher and kind != "volume":
            streams[kind] = taught(state.rng, streams[kind], kind, precision)
    validation = {
        k: list(islice(batches(np.random.default_rng(0), held_out, d, 6), _VALIDATION_BATCHES))
        for k, d in designs.items()
    }

    def score(kind: str, batch: Batch) -> Tensor:
        named = _view(state.average, kind, designs[kind])
        result = twin.forward(designs[kind], named, batch, precision, solve)
        return -10 * _errors(result, batch, designs[kind]).log10().mean()

    def loss(kind: str, batch: Batch) -> Tensor:
        tol = designs[kind].solver_tol * log_uniform(state.rng, _TIGHTEST, 1)
        design, dormancy = replace(designs[kind], solver_tol=tol), list[Tensor]()
        named = _view(state.parameters, kind, design)
        result = twin.forward(design, named, batch, precision, solve, dormancy)
        return _loss(result, batch, design) + _DORMANCY_COST * torch.stack(dormancy).sum()

    def save() -> None:
        with atomic_file(checkpoint, overwrite=True) as file:
            pickle.dump(state, file)
        arrays = {key: value.numpy() for key, value in state.average.items()}
        write_network(result, designs, arrays, state.effort)
        gains = {k: np.mean([float(score(k, b)) for b in some]) for k, some in validation.items()}
        print(
            f"{name}: {state.progress:.0%}, {state.effort['steps']:.0f} steps,",
            f"{state.effort['minutes']:.1f} CPU minutes; validation gains in dB:",
            *(f"{kind} {gain:.3f}" for kind, gain in gains.items()),
            flush=True,
        )

    stopped: list[int] = []
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda number, _: stopped.append(number))
    clock = saved = time.monotonic()
    work = time.process_time()
    while state.progress < 1:
        kind = str(state.rng.choice(kinds, p=[recipe.shares[k] for k in kinds]))
        loss(kind, next(streams[kind])).backward()
        state.optimiser.step(state.parameters, kind, rate * trapezoid(state.progress))
        state.effort["steps"] += 1
        if state.effort["steps"] % _AVERAGE_EVERY == 0:
            share = max(_AVERAGE_SHARE, 40 / (40 + state.effort["steps"]))
            for key, value in state.average.items():
                value.lerp_(state.parameters[key].detach(), share)
        now, used = time.monotonic(), time.process_time()
        state.progress += (now - clock) / (60 * minutes) if minutes else 1 / steps
        state.effort["minutes"] += (used - work) / 60
        clock, work = now, used
        if now - saved > _CHECKPOINT_SECONDS or state.progress >= 1 or stopped:
            save()
            saved = now
        if stopped:
            raise SystemExit("Stopped. The same command resumes this cycle.")
    checkpoint.unlink(missing_ok=True)
    return result
