"""Train the fingerprint preset on simulated prints, on the package's own kernels.

``python -m training.fingerprints DATA --minutes 120`` runs one cycle. It starts from the shipped
parameters, if there are any, and resumes from its checkpoint after an interruption. ``DATA`` holds
the photographs that serve as backgrounds, and as pictures in which no ridge may be found.

- The target is mid-grey wherever the ridges left no trace, so that none are invented there.
- Three pictures in ten hold no finger. Otherwise any texture passes for a poor print.
- Where there is no ridge the absolute error is added, since the squared one hardly penalises faint
  invented ridges.
- The model's fading of isolated ridges is left out, so that invented ones are still penalised.
"""

import argparse
import itertools
import pickle
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from threadpoolctl import threadpool_limits

from nlmlearn._types import Array
from nlmlearn.cascade.design import Design
from nlmlearn.cascade.presets import FOLDER, read_network, write_network
from nlmlearn.fingerprint.model import MID_GREY, RidgeModel, ridge_contrast
from nlmlearn.fingerprint.simulation import degraded_print
from nlmlearn.fingerprint.simulation.canvas import Canvas, blur
from nlmlearn.fingerprint.simulation.pattern import grow_pattern
from nlmlearn.fingerprint.simulation.sensors import clutter, residue, scan
from nlmlearn.optimize.momentum import Momentum, trapezoid
from nlmlearn.protocol import Tile
from nlmlearn.runtime.atomic import atomic_file
from training.scenes import Scenes, graphics, grey
from training.start import random_start
from training.textures import specimen

DESIGN = Design((32, 48, 64, 96), (1, 2, 2, 1), (0, 3, 3), ridges=True)
_MODEL = RidgeModel(DESIGN, fades=False)
_SHIPPED = FOLDER / "fingerprint-ridges.npz"
# The sides of a batch's pictures. In small ones alone, the network would never be far from a
# border.
_SIDES = (112, 112, 112, 112, 256)
_WITHOUT_FINGER = 0.3  # Of the pictures.
# The squared error alone makes faint guesses cheap. So where no ridge is within so many pixels, any
# departure from mid-grey also costs its absolute value, which is least at no ridges at all.
_EMPTY_SIDE, _GUESSING = 13, 0.6
_PATTERNS = 120  # In the pool from which prints are drawn.
_STEPS_PER_PATTERN = 40  # So often, one of them is replaced.
_VALIDATION_BATCHES = 16
_RATE, _RATE_OF_NUMBERS = 0.005, 0.25  # Of the filter banks; and the others' share of that.
_WEIGHT_DECAY = 0.02
_AVERAGE = 0.005  # The weight of each step in the running average that is shipped.
_SECONDS_PER_REPORT = 240


def _photograph(canvas: Canvas, scenes: Scenes) -> Array:
    """Draw a scene; often one with many lines, such as hair, grass, fibres or lettering."""
    kind, side = canvas.rng.random(), canvas.shape[0]
    if kind < 0.2:
        return specimen(canvas.rng, side) if kind < 0.1 else grey(graphics(canvas.rng, side))
    picture = scenes.photograph(canvas.rng, side, 1, canvas.log_uniform(0.35, 2))
    if kind < 0.45:
        hairs = canvas.strokes(
            density=canvas.log_uniform(3, 60),
            length=canvas.log_uniform(25, 150),
            width=canvas.log_uniform(1, 3),
            spread=canvas.uniform(0.12, 0.6),
            bend=canvas.log_uniform(0.02, 0.15),
        )
        hairs *= canvas.patches(40, canvas.uniform(-1.5, 0.5)) * canvas.uniform(0.3, 1)
        picture = picture + hairs * (canvas.uniform(0, 255) - picture)
    return picture


def _without_finger(canvas: Canvas, pattern: Array, scenes: Scenes) -> tuple[Array, float]:
    """Draw a photograph, part of a scan, a bare surface or noise; and its print's contrast."""
    kind, empty = canvas.rng.random(), np.zeros(canvas.shape, np.float32)
    if kind < 0.22:  # The finger lies elsewhere, and is far clearer than anything here.
        picture = scan(canvas, residue(canvas, pattern))[0]
        return picture, ridge_contrast(picture[None, None]) * canvas.log_uniform(4, 30)
    if kind < 0.64:
        picture = _photograph(canvas, scenes)
    elif kind < 0.69:
        picture = scan(canvas, empty)[0]
    else:
        picture = clutter(canvas) if kind < 0.77 else canvas.field(canvas.log_uniform(0.3, 5))
    return picture, ridge_contrast(picture[None, None]) * np.exp(canvas.rng.exponential(0.8) - 0.15)


def example(
    rng: Generator, side: int, patterns: list[Array], scenes: Scenes
) -> tuple[Array, Array]:
    """Draw a picture in units of its print's contrast, and its true ridges."""
    kind, canvas = rng.random(), Canvas(rng, (side, side))
    pattern = patterns[rng.integers(len(patterns))]
    if kind < _WITHOUT_FINGER:
        picture, contrast = _without_finger(canvas, pattern, scenes)
        ridges = np.full(canvas.shape, MID_GREY, np.float32)
    else:
        picture, ridges = degraded_print(rng, pattern, canvas.shape)
        if kind > 0.98:  # A ridge picture must come through as it is.
            picture = blur(ridges, rng.uniform(0.1, 1))
        elif kind > 0.92:
            behind = scenes.photograph(rng, side, 1, rng.uniform(0.7, 2))
            picture = picture + behind * float(
                rng.uniform(0.3, 1.5) * picture.std() / (behind.std() + 5)
            )
        # A whole print is often clearer somewhere else than in this part of it.
        contrast = ridge_contrast(picture[None, None]) * np.exp(rng.exponential(0.25) - 0.15)
    return np.asarray((picture - picture.mean()) / (contrast or 1), np.float32), ridges


def _error(
    parameters: Array, examples: list[tuple[Array, Array]], learn: bool
) -> tuple[float, Array]:
    """Return the mean loss on a scale of −1 to 1; and if asked, its gradient."""
    total, gradient = 0.0, np.zeros_like(parameters)
    for _, alike in itertools.groupby(examples, lambda pair: pair[0].shape):
        pictures, ridges = (np.stack(side)[None] for side in zip(*alike, strict=True))
        result, pullback = _MODEL.run(parameters, Tile(pictures, differentiate=learn))
        error = (result - ridges) / MID_GREY
        near = ndimage.maximum_filter(np.abs(ridges / MID_GREY - 1), _EMPTY_SIDE, axes=(2, 3))
        price, size = _GUESSING * (1 - 10 * near).clip(0), np.hypot(error, 0.01)
        total += float(np.sum(error**2 + price * (size - 0.01)))
        gradient += pullback(error * (1 + price / size / 2) / MID_GREY) if learn else 0
    return total / sum(picture.size for picture, _ in examples), gradient


@dataclass
class _State:
    """What a cycle needs to go on after an interruption."""

    parameters: Array
    average: Array
    momentum: Momentum
    earlier: dict[str, float]
    seconds: float = 0.0
    steps: int = 0


def _start(rng: Generator) -> _State:
    named, earlier = random_start(DESIGN, rng), {"minutes": 0.0, "steps": 0.0}
    # The problem starts close to its data, and the head large enough to pass gradients on.
    named["fidelity"][0], named["head"][...] = 1.0, 10 * named["head"]
    if _SHIPPED.exists():
        kinds, earlier = read_network(_SHIPPED)
        named = kinds["ridges"][1]
    parameters = DESIGN.pack(named)
    momentum = Momentum(DESIGN.size, DESIGN.filter_matrices())
    return _State(parameters, parameters.copy(), momentum, earlier)


def _write(state: _State, path: Path) -> None:
    effort = {
        "minutes": state.earlier["minutes"] + state.seconds / 60,
        "steps": state.earlier["steps"] + state.steps,
    }
    write_network(path, {"ridges": DESIGN}, DESIGN.unpack(state.average), effort)


def train(data: Path, minutes: float, rate: float, folder: Path) -> None:
    """Run a cycle of so many minutes of processor time, and replace the shipped parameters."""
    rng, checkpoint = np.random.default_rng(), folder / "fingerprint.pickle"
    scenes, held_out = Scenes.load(data)
    seeded = np.random.default_rng(0)
    unseen = [grow_pattern(seeded) for _ in range(16)]
    validation = [example(seeded, side, unseen, held_out) for side in _VALIDATION_BATCHES * _SIDES]
    patterns = [grow_pattern(rng) for _ in range(_PATTERNS)]
    state = _State(**pickle.loads(checkpoint.read_bytes())) if checkpoint.exists() else _start(rng)
    rates = np.full(DESIGN.size, _RATE_OF_NUMBERS, np.float32)
    decay = np.zeros_like(rates)
    for bank in DESIGN.filter_matrices():
        rates[bank], decay[bank] = 1, _WEIGHT_DECAY
    began, reported, errors = time.process_time() - state.seconds, state.seconds, []
    while state.seconds < 60 * minutes:
        if state.steps % _STEPS_PER_PATTERN == 0:
            patterns[rng.integers(_PATTERNS)] = grow_pattern(rng)
        batch = [example(rng, side, patterns, scenes) for side in _SIDES]
        error, gradient = _error(state.parameters, batch, True)
        step = rates * state.momentum.step(gradient) + decay * state.parameters
        state.parameters -= rate * trapezoid(state.seconds / 60 / minutes) * step
        state.steps, state.seconds = state.steps + 1, time.process_time() - began
        state.average += max(_AVERAGE, 10 / (state.steps + 9)) * (state.parameters - state.average)
        errors.append(error)
        if state.seconds - reported > _SECONDS_PER_REPORT:
            print(
                f"{state.seconds / 60:.0f} min, {state.steps} steps: training "
                f"{np.mean(errors):.4f}, validation "
                f"{_error(state.average, validation, False)[0]:.4f}",
                flush=True,
            )
            with atomic_file(checkpoint, overwrite=True) as file:
                pickle.dump(vars(state), file)
            _write(state, folder / _SHIPPED.name)
            reported, errors = state.seconds, []
    print(f"validation {_error(state.average, validation, False)[0]:.4f}")
    _write(state, _SHIPPED)
    checkpoint.unlink(missing_ok=True)


def main() -> None:
    """Read the command line, and train on one core."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--minutes", type=float, required=True)
    parser.add_argument("--rate", type=float, default=_RATE)
    parser.add_argument("--checkpoints", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    arguments.checkpoints.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        train(arguments.data, arguments.minutes, arguments.rate, arguments.checkpoints)


if __name__ == "__main__":
    main()
