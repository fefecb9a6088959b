"""Train the network that reads noise: ``python -m training.reader``."""

import argparse
import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from nlmlearn._types import Array
from nlmlearn.noise.reader import FILE, HEADS, KINDS, QUANTILES, shipped_reader
from nlmlearn.noise.spectrum import BANDS, KNOTS
from nlmlearn.optimize.momentum import trapezoid
from training.examples import Example, example
from training.scenes import Scenes

_BATCH, _BLOCKS, _RATE, _VALIDATION = 32, 256, 4e-3, 600
# A camera leaves more noise on texture than flat blocks show, so in colour a level that is too
# low costs more than one too high by as much.
_TOO_LOW_IN_COLOUR, _JITTER = 1.25, 0.02
# In grey it is the other way round for the lowest band: too high a reading wipes out faint texture.
_LOWEST_GREY_BAND_LEAN = -0.15


def random_reader(features: int, numbers: int) -> dict[str, Tensor]:
    """Return random layers; the last row of each is its bias."""
    pooled = HEADS * (32 - HEADS + features)
    sizes = {
        "summary": (len(QUANTILES) * features + 2, 48),
        "first": (features, 32),
        "hint": (48, 32),
        "second": (32, 32),
        "knot": (pooled + 1, 32),
        "whole": (pooled + 48 + 32 * KNOTS, 96),
        "both": (32 + 96, 48),
        "curve": (48, 1),
        "last": (96, 64),
        "out": (64, numbers + len(KINDS)),
    }
    return {
        name: (torch.randn(n + 1, m) / n**0.5).requires_grad_() for name, (n, m) in sizes.items()
    }


def outputs(
    p: Mapping[str, Tensor], features: Tensor, shares: Tensor, overall: Tensor
) -> tuple[Tensor, Tensor]:
    """Compute what :func:`nlmlearn.noise.reader.outputs` does, for a batch."""

    def layer(name: str, x: Tensor) -> Tensor:
        return F.linear(x, p[name][:-1].T, p[name][-1])

    ranks = (np.array(QUANTILES) * (features.shape[1] - 1)).astype(int)
    quantiles = np.sort(np.ascontiguousarray(features.numpy().swapaxes(1, 2)))[..., ranks]
    summary = layer(
        "summary", torch.cat([torch.tensor(quantiles).mT.flatten(1), overall], 1)
    ).relu()
    second = layer("second", (layer("first", features) + layer("hint", summary)[:, None]).relu())
    logits, hidden = second.split([HEADS, second.shape[2] - HEADS], 2)
    attention = (logits - logits.detach().amax(1, keepdim=True)).exp().mT + 1e-12
    groups = F.pad(shares.mT, (0, 0, 1, 0), value=1.0)
    weights = (groups[:, :, None] * attention[:, None].contiguous()).flatten(1, 2)
    pooled = torch.cat([weights @ hidden.relu(), weights @ features], 2) / weights.sum(2, True)
    pooled = pooled.reshape(len(pooled), KNOTS + 1, -1)
    local = layer("knot", torch.cat([pooled[:, 1:], shares.mean(1).log()[..., None]], 2)).relu()
    whole = layer("whole", torch.cat([pooled[:, 0], summary, local.flatten(1)], 1)).relu()
    both = layer("both", torch.cat([local, whole[:, None].expand(-1, KNOTS, -1)], 2)).relu()
    return layer("curve", both)[..., 0], layer("out", layer("last", whole).relu())


def _losses(p: Mapping[str, Tensor], batch: list[Tensor]) -> Tensor:
    """Return the errors of curve, level, shape and kind."""
    features, shares, overall, true_curve, true_whole, kind, clean = batch
    curve, whole = outputs(p, features.float(), shares.float(), overall)

    def distance(found: Tensor, truth: Tensor) -> Tensor:
        return F.smooth_l1_loss(found, truth, reduction="none", beta=0.1)

    def shortfall(found: Tensor, truth: Tensor) -> Tensor:
        cost = 1.0 if whole.shape[1] < 2 * BANDS + len(KINDS) + 2 else _TOO_LOW_IN_COLOUR
        return distance(found, truth) * torch.where(found < truth, cost, 2 - cost)

    shape = distance(whole[:, 1 : -len(KINDS)], true_whole[:, 1:])
    # A band that is all but empty need not be known well.
    shape = shape * (true_whole[:, 1:] + 1).exp().clamp(0.3, 1) * ~clean[:, None]
    logits = whole[:, -len(KINDS) :]
    return torch.stack(
        [
            shortfall(curve, true_curve).mean(),
            shortfall(whole[:, 0], true_whole[:, 0]).mean(),
            2 * shape.mean(),
            0.4 * F.cross_entropy(logits, kind, ignore_index=-1),
        ]
    )


def _examples(scenes: Scenes, channels: int, count: int, store: Path) -> list[Tensor]:
    """Simulate examples, in addition to those that ``store`` holds from earlier runs."""
    found: list[Example] = pickle.loads(store.read_bytes()) if store.exists() else []
    rng = np.random.default_rng([channels, len(found)])
    if len(found) < count:
        while len(found) < count:
            found += filter(None, [example(rng, scenes, channels)])
        store.write_bytes(pickle.dumps(found))
    return [torch.tensor(np.stack(field)) for field in zip(*found, strict=True)]


def train(data: list[Tensor], held_out: list[Tensor], steps: int) -> dict[str, Array]:
    """Train a reader for grey or for colour."""
    torch.manual_seed(0)
    p = random_reader(data[0].shape[2], data[4].shape[1])
    optimiser = torch.optim.AdamW(p.values(), betas=(0.9, 0.99), weight_decay=0.05, fused=True)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = _RATE * trapezoid(step / steps)
        chosen = torch.randint(len(data[0]), (_BATCH,))
        some = torch.randperm(data[0].shape[1])[:_BLOCKS]
        batch = [field[chosen] for field in data]
        batch[:2] = (field.index_select(1, some) for field in batch[:2])
        # Real pictures differ from simulated ones in detail, so no feature should be leaned on.
        batch[0] = batch[0] + _JITTER * torch.randn(_BATCH, 1, batch[0].shape[2])
        optimiser.zero_grad()
        _losses(p, batch).sum().backward()
        torch.nn.utils.clip_grad_norm_(p.values(), 2.0, foreach=True)
        optimiser.step()
    with torch.no_grad():
        for name, some_data in (
            ("training", [f[:_VALIDATION] for f in data]),
            ("validation", held_out),
        ):
            print(f"{name} errors of curve, level, shape and kind:", _losses(p, some_data).numpy())
    return {name: value.detach().numpy() for name, value in p.items()}


def main() -> None:
    """Train the readers, and write them into the package."""
    parser = argparse.ArgumentParser(prog="python -m training.reader", description=__doc__)
    parser.add_argument("--examples", type=int, default=30000)
    parser.add_argument("--kind", nargs="+", choices=("grey", "colour"), default=("grey", "colour"))
    parser.add_argument("--steps", type=int, default=30000)
    parser.add_argument("--checkpoints", type=Path, default=Path("output/checkpoints"))
    options = parser.parse_args()
    options.checkpoints.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(0)
    scenes, validation = Scenes.load(Path(os.environ["NLMLEARN_DATA"]))
    arrays: dict[str, Any] = dict(shipped_reader()) if FILE.exists() else {}
    for kind in options.kind:
        channels = 1 if kind == "grey" else 3
        stem = options.checkpoints / f"reader-{kind}"
        data = _examples(scenes, channels, options.examples, stem.with_suffix(".train"))
        held_out = _examples(validation, channels, _VALIDATION, stem.with_suffix(".validation"))
        arrays |= {f"{kind}/{n}": a for n, a in train(data, held_out, options.steps).items()}
        if kind == "grey":
            arrays["grey/out"][-1, 1] += _LOWEST_GREY_BAND_LEAN
    np.savez(FILE, **arrays)


if __name__ == "__main__":
    main()
