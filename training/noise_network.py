"""Train the network that reads noise: ``python -m training.noise_network``.

The loss penalises a large overestimate more than an underestimate, because the first destroys
detail and the second only leaves some noise.
"""

import argparse
import os
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from nlmlearn._types import Array
from nlmlearn.noise.block_features import BlockFeatures
from nlmlearn.noise.conditioning import ROWS
from nlmlearn.noise.network import FILE, HEADS, KINDS, Outputs, outputs, shipped_noise_network
from nlmlearn.noise.noise_map import GRID
from training.examples import BLOCKS, Example, example
from training.gpu import learner
from training.gpu.pool import Pool, Rows
from training.scenes import Scenes

_CHUNK, _VALIDATION = 16, 600
_FEWER = 256  # Blocks. Half of the examples of a step show only so many.
_USES = 40  # Of each example, on average, at most.
_PER_BLOCK = ("amplitudes", "features", "channel", "by_brightness", "places", "levels")
_WIDTHS = {
    "first": 32, "second": 32, "hint": 32, "third": HEADS + 12, "curve": 32, "field": 24,
    "whole": 96, "deeper": 64, "step": 1, "own": 32, "told": 32,
}  # fmt: skip
_ADAM_SHARE, _WEIGHT_DECAY = 0.3, 0.03
_JITTER = 0.02  # Real pictures differ from simulated ones, so no feature should be leaned on.
# Beyond this logarithm of the true level, a reading does harm: detail is wiped out.
_HARMFUL = 0.25
_EARLY_ROUNDS = 0.15  # Their weight in the loss.


@cache
def _library(device: torch.device) -> Any:
    """Return PyTorch as the network's array library. A constant goes to the device only once."""
    constants: dict[int, Tensor] = {}

    def asarray(array: Array) -> Tensor:
        if id(array) not in constants:
            constants[id(array)] = torch.tensor(array, device=device)
        return constants[id(array)]

    own = {"asarray": asarray, "arange": partial(torch.arange, device=device)}
    return SimpleNamespace(**vars(torch) | own)


def run(p: dict[str, Tensor], batch: Example) -> list[Outputs]:
    """Run the noise network on a batch of examples. A layer that ``p`` lacks is drawn at random."""
    traits = batch.traits.shape[-1]

    def layer(name: str, inputs: Tensor) -> Tensor:
        if name not in p:
            role, count = name.split("/")[1].split()[-1], inputs.shape[-1]
            width = _WIDTHS.get(role, 3 + len(KINDS) + traits)
            gain = 0.1 if role in ("step", "out") else 1
            p[name] = (gain * torch.randn(count + 1, width) / count**0.5).requires_grad_()
        return F.linear(inputs, p[name][:-1].T, p[name][-1])

    amplitudes, features, channel, by_brightness, places, guess = (
        torch.as_tensor(field).float() for field in batch[:6]
    )
    xp = _library(places.device)
    down, across = (1 - (places[..., None] * (GRID - 1) - xp.arange(GRID)).abs()).relu().unbind(2)
    by_place = (down[..., None] * across[..., None, :]).flatten(2)
    seen: Any = amplitudes, features, channel, by_brightness, by_place, guess
    return outputs(layer, BlockFeatures(*seen), xp, torch.matmul)


def _losses(found: Outputs, batch: Example) -> Tensor:
    """Return the errors of the levels, the harm that they do, and the errors of traits and kind."""
    levels, traits, kinds = (torch.as_tensor(field) for field in batch[6:])
    counted = ~levels.isnan()
    shares = counted / counted.sum(1, keepdim=True).clamp(1) / len(levels)
    errors = found.levels[..., 0] - levels.nan_to_num()
    distances = F.smooth_l1_loss(errors, torch.zeros_like(errors), reduction="none", beta=0.04)
    wanted = traits.nan_to_num()
    apart = F.smooth_l1_loss(found.traits[..., 0], wanted, reduction="none", beta=0.08)
    # A band that is all but empty need not be known well.
    weights = (wanted + 1).exp().clamp(0.3, 1) * ~traits.isnan()
    weights[:, ROWS:] *= 0.6
    return torch.stack(
        [
            2 * (distances * shares).sum(),
            4 * ((errors - _HARMFUL).relu() * shares).sum(),
            2 * (apart * weights).mean(),
            0.15 * F.cross_entropy(found.logits[..., 0], kinds, ignore_index=-1).nan_to_num(),
        ]
    )


def stacked(examples: list[Example]) -> Example:
    """Give examples a leading axis."""
    fields: Any = (np.stack(field) for field in zip(*examples, strict=True))
    return Example(*fields)


def _examples(
    scenes: Scenes, channels: int, count: int, rng: np.random.Generator
) -> Iterator[dict[str, Array]]:
    while True:
        found: list[Example] = []
        while len(found) < count:
            found += filter(None, [example(rng, scenes, channels)])
        yield stacked(found)._asdict()


def _varied(rows: Rows, blocks: int) -> Example:
    """Keep a random run of so many blocks of some examples; mirror them, and add a jitter."""
    count, device = len(rows["kind"]), rows["kind"].device
    some = (torch.randint(BLOCKS, (), device=device) + torch.arange(blocks, device=device)) % BLOCKS
    kept: dict[str, Any] = rows | {name: rows[name][:, some].float() for name in _PER_BLOCK}
    for name, moved in ("amplitudes", slice(1, None)), ("features", slice(-1)):
        part = kept[name][..., moved]
        part += _JITTER * torch.randn(count, 1, part.shape[2], device=device)
    places = (torch.randint(2, (count, 1, 2), device=device) - kept["places"]).abs()
    kept["places"] = places.where(torch.rand(count, 1, 1, device=device) < 0.5, places.flip(2))
    return Example(**kept)


def trained(
    start: dict[str, Tensor], pool: Pool, validation: Example, options: argparse.Namespace
) -> dict[str, Array]:
    """Train the network for grey or for colour, from the layers that ``start`` holds."""
    fields: Any = validation
    run(start, Example(*(field[:1] for field in fields)))
    vector = torch.cat([value.detach().flatten() for value in start.values()])
    held_out: Any = (torch.as_tensor(field, device=options.device) for field in validation)
    validation = Example(*held_out)

    def layers(vector: Tensor) -> dict[str, Tensor]:
        parts = zip(start.items(), vector.split([a.numel() for a in start.values()]), strict=True)
        return {name: part.view(like.shape) for (name, like), part in parts}

    def loss(vector: Tensor) -> Tensor:
        p, total = layers(vector), vector.new_zeros(())
        for blocks in _FEWER, BLOCKS:
            batch = _varied(pool.draw(options.batch // 2), blocks)
            *early, last = (_losses(found, batch).sum() for found in run(p, batch))
            total = total + last + _EARLY_ROUNDS * sum(early)
        return total

    def report(progress: float) -> None:
        errors = _losses(run(layers(pupil.average), validation)[-1], validation).cpu().numpy()
        done = f"{progress:.0%}, {int(pupil.steps)} steps, {pool.made} examples"
        print(f"{done}; errors of level, harm, traits and kind: {errors.round(4)}", flush=True)

    places = layers(torch.arange(len(vector))).items()
    matrices = [index[:-1].numpy() for name, index in places if not name.endswith(("step", "out"))]
    rates = np.full(len(vector), _ADAM_SHARE)
    rates[np.concatenate(matrices, axis=None)] = 1
    decays = _WEIGHT_DECAY * rates
    pupil = learner.Learner(loss, vector.numpy(), matrices, rates, decays, options.device)
    report(0)
    learner.run([pupil], pool, options.batch / _USES, options.rate, options.minutes, report)
    return {name: value.cpu().numpy() for name, value in layers(pupil.average).items()}


def layers_of(network: Mapping[str, Any], kind: str) -> dict[str, Tensor]:
    """Return the layers of the noise network for grey or for colour."""
    mine = (name for name in network if name.startswith(kind))
    return {
        name.partition("/")[2]: torch.tensor(network[name], requires_grad=True) for name in mine
    }


def main() -> None:
    """Train the network for one kind of image, and write it into the package."""
    parser = argparse.ArgumentParser(prog="python -m training.noise_network", description=__doc__)
    add = parser.add_argument
    add("kind", choices=("grey", "colour"))
    add("--minutes", type=float, default=20, help="the run's length (default: %(default)s)")
    add("--rate", type=float, default=0.008, help="the peak rate (default: %(default)s)")
    add("--batch", type=int, default=16, help="examples in a step (default: %(default)s)")
    add("--workers", type=int, default=1, help="that simulate (default: %(default)s)")
    add("--memory", type=float, default=4, help="GB of examples (default: %(default)s)")
    add("--device", type=torch.device, default="cpu")
    add("--afresh", action="store_true", help="start from random parameters")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    kind, channels = options.kind, 1 if options.kind == "grey" else 3
    scenes, held_out = Scenes.load(Path(os.environ["NLMLEARN_DATA"]))
    source = partial(_examples, scenes, channels, _CHUNK)
    pool = Pool(source, options.workers, 1e9 * options.memory, options.device)
    unseen: Any = next(_examples(held_out, channels, _VALIDATION, np.random.default_rng(0)))
    start = {} if options.afresh else layers_of(shipped_noise_network(), kind)
    layers = trained(start, pool, Example(**unseen), options)
    shipped_noise_network.cache_clear()  # Another run may have written the other kind.
    arrays: dict[str, Any] = {f"{kind}/{name}": value for name, value in layers.items()}
    others = {n: a for n, a in shipped_noise_network().items() if not n.startswith(kind)}
    arrays = others | arrays
    np.savez(FILE, **arrays)


if __name__ == "__main__":
    main()
