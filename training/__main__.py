"""Train presets on one core, from fixed seeds; an interrupted run resumes from its checkpoint."""

import argparse
import os
import pickle
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from nlmlearn._types import Array
from nlmlearn.models.cascade import run_cascade
from nlmlearn.models.design import Design
from nlmlearn.models.presets import KINDS, PRESETS, load_preset, save_preset
from nlmlearn.optimize.momentum import Momentum
from training import data
from training.recipes import Recipe, recipe
from training.start import random_start, widened

_CHECKPOINT_EVERY = 1000
_WEIGHT_DECAY = 0.03
# Scaling all of a graph's weights changes almost nothing, so without decay the small error of a
# truncated solve would push their logarithms along that direction for ever.
_BIAS_DECAY = 0.1


def _validate(design: Design, parameters: Array, images: list[Array], sigma: float = 25) -> float:
    rng, scores = np.random.default_rng(0), []
    for image in images:
        clean = (image - image.mean()) / np.float32(sigma)
        noisy = clean + rng.standard_normal(clean.shape, np.float32)
        result, _ = run_cascade(design, parameters, noisy, differentiate=False)
        scores.append(10 * np.log10((255 / sigma) ** 2 / np.mean((result - clean) ** 2)))
    return float(np.mean(scores))


def _gradient(
    plan: Recipe, parameters: Array, images: list[Array], rng: np.random.Generator
) -> Array:
    """Differentiate log(MSE + a typical MSE at this σ), which weighs crops much as PSNR does."""
    wide = rng.random() < 0.3
    sigma = np.exp(rng.uniform(np.log(2.5), np.log(85)) if wide else rng.normal(np.log(26), 0.45))
    clean = data.sample(images, plan.crop_shape, rng) / np.float32(sigma)
    noisy = clean + rng.standard_normal(clean.shape, np.float32)
    result, pullback = run_cascade(plan.design, parameters, noisy)
    error = result - clean
    return pullback(error / (np.mean(error**2) + 2 / sigma))


def train(preset: str, kind: str, root: Path, checkpoint: Path) -> None:
    """Train one preset and write it into the package."""
    plan, rng = recipe(preset, kind), np.random.default_rng(0)
    design, matrices = plan.design, plan.design.filter_matrices()
    images, validation = data.load(root, kind, rng)
    if checkpoint.exists():
        done, seconds, parameters, momentum, rng = pickle.loads(checkpoint.read_bytes())
    else:
        done, seconds, momentum = 0, 0.0, Momentum(design.size, matrices)
        if kind == "grey":
            parameters = random_start(design, rng)
        else:
            parameters = widened(*load_preset(preset, "grey"), design, rng)
    decay = np.zeros_like(parameters)
    for index in matrices:
        decay[index] = _WEIGHT_DECAY
    for stage in design.unpack(decay):
        stage["bias"][...] = _BIAS_DECAY
    began = time.process_time() - seconds
    rates = plan.rates()
    for step, rate in enumerate(rates[done:], done + 1):
        gradient = np.sum([_gradient(plan, parameters, images, rng) for _ in range(plan.crops)], 0)
        parameters -= rate * (momentum.step(gradient) + decay * parameters)
        if step % _CHECKPOINT_EVERY == 0 or step == len(rates):
            seconds, draft = time.process_time() - began, checkpoint.with_suffix(".part")
            draft.write_bytes(pickle.dumps((step, seconds, parameters, momentum, rng)))
            draft.replace(checkpoint)
            score = _validate(design, parameters, validation)
            print(
                f"{preset} {kind}: step {step}, {seconds / 60:.1f} min, {score:.3f} dB", flush=True
            )
    save_preset(preset, kind, design, parameters)


def main() -> None:
    """Train the presets named on the command line, or all of them."""
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("--preset", nargs="+", choices=PRESETS, default=PRESETS)
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--checkpoints", type=Path, default=Path("output/checkpoints"))
    args = parser.parse_args()
    if "NLMLEARN_DATA" not in os.environ:
        parser.error("set NLMLEARN_DATA to the folder that holds train400 and mcmaster")
    args.checkpoints.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):
        for preset in args.preset:
            for kind in args.kind:
                checkpoint = args.checkpoints / f"{preset}-{kind}.pickle"
                train(preset, kind, Path(os.environ["NLMLEARN_DATA"]), checkpoint)


if __name__ == "__main__":
    main()
