"""One cycle of training: the rate rises, holds and falls to zero."""

import pickle
import signal
import time
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from nlmlearn._types import Array
from nlmlearn.cascade.design import PER_KIND, Design, is_bank
from nlmlearn.cascade.presets import FOLDER, read_network, write_network
from nlmlearn.noise.network import shipped_noise_network
from nlmlearn.optimize.momentum import Momentum, trapezoid
from nlmlearn.runtime.atomic import atomic_file
from training.batches import SIDE, batches
from training.film_batches import film_batches
from training.loss import assess
from training.recipes import RECIPES
from training.scenes import Scenes, log_uniform
from training.start import inherit, random_start
from training.teacher import taught

_CHECKPOINT_SECONDS, _VALIDATION_BATCHES = 300, 48
_AVERAGE_EVERY, _AVERAGE_SHARE = 8, 0.04
_ADAM_SHARE, _WEIGHT_DECAY = 0.4, 0.02
# Scaling all of a graph's weights changes almost nothing, so without decay the small error of a
# truncated solve would push their logarithms along that direction for ever.
_BIAS_DECAY = 0.1
# Each step's solve stops at a random tolerance down to this share of the design's. With a fixed
# one the network learns to lean on stopping early, and tiles then differ from the whole.
TIGHTEST = 0.25
_OF_GRAPH = ("guide_gain", "fidelity", "profile", "centre", "bias", "scale")


class Cycle(NamedTuple):
    """A cycle's length, in ``minutes`` of one core or else in ``steps``, and its peak ``rate``.

    It may start ``afresh`` from random parameters, leave out the nonlocal ``solve``, learn from
    `best` as a ``teacher``, or do without the ``noise_network``. With ``graph_only`` the filters
    stay as they are, which is enough after a change of the search window.
    """

    minutes: float | None = None
    steps: int = 20_000
    rate: float = 0.008
    afresh: bool = False
    solve: bool = True
    teacher: bool = False
    noise_network: bool = True
    graph_only: bool = False


@dataclass
class _State:
    """All that a checkpoint holds: a vector per kind of image, all with the same trunk.

    ``average`` follows the parameters, and is what ships.
    """

    parameters: dict[str, Array]
    average: dict[str, Array]
    momenta: dict[str, Momentum]
    effort: dict[str, float]
    rng: np.random.Generator = field(default_factory=np.random.default_rng)
    progress: float = 0.0


def _share_trunk(vectors: dict[str, Array], designs: dict[str, Design], source: str) -> None:
    trunk = {n: a for n, a in designs[source].unpack(vectors[source]).items() if n not in PER_KIND}
    for kind in vectors.keys() - {source}:
        named = designs[kind].unpack(vectors[kind])
        for name, value in trunk.items():
            named[name][...] = value


def _start(name: str, afresh: bool) -> _State:
    """Continue from the shipped network, or else from its parent, or else from chance."""
    recipe, rng = RECIPES[name], np.random.default_rng(0)
    paths = [FOLDER / f"{source}.npz" for source in (name, recipe.parent) if source and not afresh]
    path = next((path for path in paths if path.exists()), None)
    trained, effort = read_network(path) if path else ({}, {})
    vectors = {}
    for kind, design in recipe.designs.items():
        source = trained.get(kind) or trained.get("grey")
        named = inherit(design, source[1], rng) if source else random_start(design, rng)
        vectors[kind] = design.pack(named)
    _share_trunk(vectors, recipe.designs, next(iter(vectors)))
    effort = {"steps": 0.0, "minutes": 0.0} | effort
    return _State(
        vectors,
        {kind: vector.copy() for kind, vector in vectors.items()},
        {kind: Momentum(d.size, d.filter_matrices()) for kind, d in recipe.designs.items()},
        effort,
        np.random.default_rng(int(effort["steps"])),
    )


def rates_and_decays(design: Design) -> tuple[Array, Array]:
    """Return each parameter's share of the rate, and the share of it that a step keeps."""
    rates, decays = np.full(design.size, _ADAM_SHARE, np.float32), np.zeros(design.size, np.float32)
    for (name, rate), decay in zip(
        design.unpack(rates).items(), design.unpack(decays).values(), strict=True
    ):
        if is_bank(name, rate.shape):
            rate[...], decay[...] = 1, _WEIGHT_DECAY
        elif name == "bias":
            decay[...] = _BIAS_DECAY
    return rates, decays


def run_cycle(name: str, root: Path, folder: Path, cycle: Cycle) -> Path:
    """Train a network on one core, or resume its checkpoint in ``folder``; return its file."""
    folder.mkdir(parents=True, exist_ok=True)
    cv2.setNumThreads(0)
    with threadpool_limits(1):
        return _train(name, root, folder, cycle)


def _train(name: str, root: Path, folder: Path, cycle: Cycle) -> Path:
    recipe, checkpoint = RECIPES[name], folder / f"{name}.pickle"
    result, resumed = checkpoint.with_suffix(".npz"), checkpoint.exists()
    state = pickle.loads(checkpoint.read_bytes()) if resumed else _start(name, cycle.afresh)
    scenes, held_out = Scenes.load(root)
    designs, kinds, rng = recipe.designs, list(recipe.designs), state.rng
    noise_network = shipped_noise_network() if cycle.noise_network else None
    draw = film_batches if designs[kinds[0]].film else batches
    streams = {
        k: draw(rng, scenes, designs[k], recipe.crops, recipe.side, noise_network) for k in kinds
    }
    for kind in kinds:
        if cycle.teacher and kind != "volume":
            streams[kind] = taught(rng, streams[kind], kind)
    fresh = partial(film_batches, uses=1) if draw is film_batches else batches
    validation = {
        kind: list(
            islice(
                fresh(np.random.default_rng(0), held_out, design, 8, SIDE, None),
                _VALIDATION_BATCHES,
            )
        )
        for kind, design in designs.items()
    }
    rates = {kind: rates_and_decays(design) for kind, design in designs.items()}
    for kind, design in designs.items() if cycle.graph_only else ():
        for vector in rates[kind]:
            for key, values in design.unpack(vector).items():
                values *= key in _OF_GRAPH

    def gain(kind: str) -> float:
        found = (
            assess(designs[kind], state.average[kind], batch, False, cycle.solve).errors
            for batch in validation[kind]
        )
        return float(-10 * np.log10(np.concatenate(list(found)) + 0.01).mean())

    def save() -> None:
        with atomic_file(checkpoint, overwrite=True) as file:
            pickle.dump(state, file)
        arrays = {
            f"{kind}/{key}" if key in PER_KIND else key: value
            for kind, design in designs.items()
            for key, value in design.unpack(state.average[kind]).items()
        }
        write_network(result, designs, arrays, state.effort)
        print(
            f"{name}: {state.progress:.0%}, {state.effort['steps']:.0f} steps,",
            f"{state.effort['minutes']:.1f} CPU minutes; validation gains in dB:",
            *(f"{kind} {gain(kind):.3f}" for kind in kinds),
            flush=True,
        )

    def learn(kind: str) -> None:
        tol = designs[kind].solver_tol * log_uniform(rng, TIGHTEST, 1)
        design, parameters = replace(designs[kind], solver_tol=tol), state.parameters[kind]
        gradient = assess(design, parameters, next(streams[kind]), True, cycle.solve).gradient
        assert gradient is not None
        step = state.momenta[kind].step(gradient) * rates[kind][0] + rates[kind][1] * parameters
        parameters -= cycle.rate * trapezoid(state.progress) * step
        _share_trunk(state.parameters, designs, kind)

    stopped: list[int] = []
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda number, _: stopped.append(number))
    work = saved = time.process_time()
    while state.progress < 1:
        learn(str(rng.choice(kinds, p=[recipe.shares[k] for k in kinds])))
        state.effort["steps"] += 1
        if state.effort["steps"] % _AVERAGE_EVERY == 0:
            share = max(_AVERAGE_SHARE, 40 / (40 + state.effort["steps"]))
            for kind, average in state.average.items():
                average += share * (state.parameters[kind] - average)
        used, work = (time.process_time() - work) / 60, time.process_time()
        state.progress += used / cycle.minutes if cycle.minutes else 1 / cycle.steps
        state.effort["minutes"] += used
        if work - saved > _CHECKPOINT_SECONDS or state.progress >= 1 or stopped:
            save()
            saved = work
        if stopped:
            raise SystemExit("Stopped. The same command resumes this cycle.")
    checkpoint.unlink(missing_ok=True)
    return result
