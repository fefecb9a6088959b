"""Train blind networks for pictures or films in one run. They share one stream of examples."""

import argparse
import math
import os
import time
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from nlmlearn._types import Array
from nlmlearn.cascade.design import PER_KIND, Design
from nlmlearn.cascade.presets import FOLDER, read_network, write_network
from nlmlearn.noise.network import shipped_noise_network
from training.batches import SIDE, batches
from training.cycle import TIGHTEST, rates_and_decays
from training.film_batches import film_batches
from training.gpu.cascade import Cascade, Inputs
from training.gpu.learner import Learner, run
from training.gpu.loss import PICTURES, Errors, fields_of
from training.gpu.pool import Pool, Rows
from training.loss import floor_of
from training.recipes import RECIPES
from training.scenes import Scenes

_SOLVER_STEPS = {1: 16, 3: 28}  # By the number of channels. Few solves need more.
_CHUNK, _VALIDATION_BATCHES = 16, 12
_USES = 16  # Of each crop by one network, on average, at most.


def unpacked(design: Design, vector: Tensor) -> dict[str, Tensor]:
    """Do what ``Design.unpack`` does, in a way whose gradient takes a single pass."""
    firsts = [int(view.flat[0]) for view in design.unpack(np.arange(design.size)).values()]
    parts = vector.split(np.diff([*firsts, design.size]).tolist())
    return {
        name: part[: math.prod(shape)].view(shape)
        for (name, shape), part in zip(design.shapes.items(), parts, strict=True)
    }


def _crops(
    scenes: Scenes, design: Design, count: int, rng: np.random.Generator
) -> Iterator[dict[str, Array]]:
    draw = partial(film_batches, uses=1) if design.film else batches
    return map(fields_of, draw(rng, scenes, design, count, SIDE, shipped_noise_network()))


class Pupil:
    """One shipped network in training, with its ``learner``."""

    def __init__(self, name: str, pool: Pool, crops: int, device: torch.device) -> None:
        trained, self._effort = read_network(FOLDER / f"{name}.npz")
        ((self._kind, (design, named)),) = trained.items()
        self._name, self._design, self._pool, self._crops = name, design, pool, crops
        self._cascade = Cascade(design, _SOLVER_STEPS[design.channels], device)
        self._errors, start = Errors(SIDE, device), design.pack(named)
        matrices, (rates, decays) = design.filter_matrices(), rates_and_decays(design)
        self.learner = Learner(self._loss, start, matrices, rates, decays, device)

    def errors(self, vector: Tensor, batch: Rows, tightest: float = 1.0) -> Tensor:
        """Return each crop's error, after a solve to a random share of the design's tolerance."""
        seen = Inputs(**{name: batch[name] for name in Inputs._fields if name in batch})
        shares = tightest ** torch.rand(len(seen.image), 1, 1, 1, device=vector.device)
        tol = self._design.solver_tol * shares
        return self._errors(self._cascade(unpacked(self._design, vector), seen, tol), batch)

    def _loss(self, vector: Tensor) -> Tensor:
        batch = self._pool.draw(self._crops, PICTURES)
        errors = self.errors(vector, batch, TIGHTEST)
        return (batch["weight"] * (errors + floor_of(self._design)).log()).mean()

    def save(self, folder: Path, minutes: float, validation: list[Rows]) -> None:
        """Write the average of the parameters, and print its gain in validation."""
        average, steps = self.learner.average, int(self.learner.steps)
        arrays = {
            f"{self._kind}/{name}" if name in PER_KIND else name: value
            for name, value in self._design.unpack(average.cpu().numpy()).items()
        }
        more = {"steps": steps, "gpu minutes": minutes}
        effort = self._effort | {key: self._effort.get(key, 0) + more[key] for key in more}
        write_network(folder / f"{self._name}.npz", {self._kind: self._design}, arrays, effort)
        vector = average.detach().requires_grad_()  # Or the parts would be compiled again.
        errors = torch.cat([self.errors(vector, batch).detach() for batch in validation])
        gain = float(-10 * (errors + 0.01).log10().mean())
        print(f"{self._name}: {steps} steps, {self._pool.made} crops, {gain:.3f} dB", flush=True)


def main() -> None:
    """Train the networks that the command line names."""
    parser = argparse.ArgumentParser(prog="python -m training.gpu", description=__doc__)
    add = parser.add_argument
    add("kind", choices=("blind-grey", "blind-colour", "film-grey", "film-colour"))
    add("--presets", nargs="+", choices=("balanced", "fast"), default=("balanced", "fast"))
    add("--minutes", type=float, default=20, help="the run's length (default: %(default)s)")
    add("--rate", type=float, default=0.008, help="the peak rate (default: %(default)s)")
    add("--crops", type=int, default=48, help="in a step (default: %(default)s)")
    add("--workers", type=int, default=4, help="that simulate (default: %(default)s)")
    add("--memory", type=float, default=10, help="GB of examples (default: %(default)s)")
    add("--device", type=torch.device, default="cuda")
    add("--output", type=Path, default=Path("output/checkpoints"))
    options, began = parser.parse_args(), time.monotonic()
    options.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.backends.cudnn.benchmark = True
    names = [f"{preset}-{options.kind}" for preset in options.presets]
    (design,), device = RECIPES[names[0]].designs.values(), options.device
    scenes, held_out = Scenes.load(Path(os.environ["NLMLEARN_DATA"]))
    source = partial(_crops, scenes, design, _CHUNK)
    pool = Pool(source, options.workers, 1e9 * options.memory, device)
    unseen = _crops(held_out, design, options.crops, np.random.default_rng(0))
    validation = [
        {name: torch.tensor(rows, device=device) for name, rows in batch.items()}
        for batch in islice(unseen, _VALIDATION_BATCHES // (1 + 2 * design.film))
    ]
    pupils = [Pupil(name, pool, options.crops, device) for name in names]

    def report(progress: float) -> None:
        print(f"{progress:.0%} after {time.monotonic() - began:.0f} s", flush=True)
        for pupil in pupils:
            pupil.save(options.output, progress * options.minutes, validation)

    report(0)
    left = options.minutes - (time.monotonic() - began) / 60
    run([p.learner for p in pupils], pool, options.crops / _USES, options.rate, left, report)


if __name__ == "__main__":
    main()
