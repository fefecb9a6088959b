"""Batches of noisy crops, in the units and the form that a network takes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from nlmlearn._types import Array, Window
from nlmlearn.cascade.design import Design
from nlmlearn.cascade.network import Neighbours
from nlmlearn.noise.block_features import own_channel, spread_knots
from nlmlearn.noise.conditioning import MAGNITUDE
from nlmlearn.noise.network import NoiseNetwork, read_noise
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.noise.sampling import lattice
from nlmlearn.noise.spectrum import OPPONENT, Context
from training import shots
from training.instruments import Shot, heavy_tailed
from training.scenes import Scenes, blur
from training.textures import extreme
from training.truth import sampled, true_noise

SIDE, _SLICES, _VOLUME_SIDE = 96, 10, 56
_POOL = 64  # Crops that are shuffled together.
_BLOCKS = 768
_WHOLE: Window = (slice(None),) * 3
# For a given σ: the share of crops whose noise is not quite as told, and how far its level is off.
_MISTOLD, _LEVEL_ERROR = 0.3, 0.25
_READ = 0.85  # The share of a blind network's pictures whose noise comes from the noise network.


class Batch(NamedTuple):
    """(channels, z, y, x) in units of the noise level; pictures are stacked along z.

    ``context`` has a row of numbers per picture. A ``target`` stands in for ``clean`` in gradients.
    Where ``noisy`` is stabilised, ``noises`` lead each picture back to the units of ``clean``.
    Errors of a picture's mean are ``forgiven`` in part. A film's frames are merged with their
    ``neighbours``, and then divided by ``factors``, so that the noise that is left has unit level.
    Errors count more in the (z, y, x) pixels of ``events``, and in the ``marks`` of faint features.
    """

    noisy: Array
    clean: Array
    context: Context | None = None
    target: Array | None = None
    noises: list[NoiseMap] | None = None
    forgiven: Array | None = None
    neighbours: Neighbours | None = None
    factors: Array | None = None
    events: Array | None = None
    marks: Array | None = None


def opponent(image: Array, back: bool = False) -> Array:
    """Turn three colours into luminance and two differences, or ``back``."""
    matrix = np.float32(OPPONENT.T if back else OPPONENT)
    return np.tensordot(matrix, image, 1) if len(image) == 3 else image


def _clean_crop(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    picture = shots.sharp_photograph(rng, scenes, side, channels)
    crop = np.atleast_3d(picture).transpose(2, 0, 1) / shots.usual_sigma(rng)
    if rng.random() < 0.05:
        tint = np.exp(rng.normal(0, 0.3, (channels, 1, 1)))
        crop = crop * rng.uniform(0, 1) ** 2 + extreme(rng, side) * tint
    return np.asarray(crop - np.median(crop[:, ::8, ::8]), np.float32)


def _mistold(rng: Generator, clean: Array) -> tuple[Array, Array]:
    """Add noise of unit variance; at times of another level, or with other tails."""
    if rng.random() > _MISTOLD:
        return clean + rng.standard_normal(clean.shape, np.float32), clean
    if rng.random() < 0.25:  # Invented texture shows most where there is none.
        clean = clean * np.float32(rng.uniform(0, 0.2) ** 2)
    level = np.float32(np.exp(rng.uniform(-0.6, 1) * _LEVEL_ERROR))
    return clean + level * heavy_tailed(rng, clean), clean


def _white(rng: Generator, scenes: Scenes, design: Design, crops: int, side: int) -> Batch:
    if design.slices == 1:
        pairs = [
            _mistold(rng, _clean_crop(rng, scenes, side, design.channels)) for _ in range(crops)
        ]
        noisy, clean = (opponent(np.stack(half, 1)) for half in zip(*pairs, strict=True))
        return Batch(noisy, clean)
    clean, events = shots.clean_volume(rng, scenes, _SLICES, _VOLUME_SIDE)
    clean = clean[None] / np.float32(shots.usual_sigma(rng))
    if rng.random() < 0.05:
        depth = blur(rng.random((_SLICES, 1), np.float32) ** 4, 0.5)[..., None]
        clean += np.float32(extreme(rng, _VOLUME_SIDE) * depth)
    return Batch(*_mistold(rng, clean - np.median(clean)), events=events)


def _misjudged(rng: Generator, noise: NoiseMap, error: float) -> NoiseMap:
    """Err as an estimate from one image does, so that the network also trusts its own eyes."""
    traits = noise.traits + error * rng.normal(0, 0.07, len(noise.traits))
    traits[:3] += error * rng.normal(0, 0.12) * np.array([1, 0.7, 0.4])
    if rng.random() < 0.3:  # Dense, faint texture passes for coarse noise.
        traits[:3] += error * rng.exponential(0.2) * np.array([1, 0.5, 0.2])
    traits[MAGNITUDE] = noise.traits[MAGNITUDE]
    bends = np.convolve(rng.normal(0, 0.05, noise.knots.size + 2), [0.6, 1, 0.6], "valid")
    factors = np.exp(error * (rng.normal(0, 0.11) + bends))
    return replace(noise, deviations=noise.deviations * factors, traits=traits)


def told(
    rng: Generator, shot: Shot, noise_network: NoiseNetwork | None, seen: Array | None = None
) -> NoiseMap | None:
    """Return the estimated noise, or the true one with errors; None if all is blank.

    The estimate is made on what is ``seen``, or else on the noisy picture.
    """
    sample, noise = sampled(shot, _BLOCKS)
    busy = np.ptp(sample.blocks, axis=(2, 3)).max(axis=1) > 0
    if busy.mean() < 0.05:
        return None
    easy = shot.kind.endswith("gaussian")  # Its level is seldom misread.
    if noise_network is not None and rng.random() < _READ:
        found = read_noise(noise_network, sample if seen is None else lattice(seen, _BLOCKS))
        return _misjudged(rng, found, rng.exponential(0.08 if easy else 0.25))
    knots = spread_knots(own_channel(sample.blocks).mean(axis=(1, 2))[busy])
    truth = true_noise(shot, sample, noise, knots)[0]
    return _misjudged(rng, truth, rng.exponential(0.35) if easy else rng.uniform(0.3, 1.5))


def _crop(shot: Shot, noise: NoiseMap, window: Window) -> Batch:
    noise, noisy = noise.crop(window), shot.noisy[:, *window]
    stable = noise.stabilise(noisy)
    context = noise.conditioning(*noisy.shape[2:]).context(stable, 1.0, _WHOLE)
    forgiven = np.array([shot.kind == "correlated"])
    events, marks = (None if a is None else a[window] for a in (shot.events, shot.marks))
    batch = Batch(stable, shot.clean[:, *window], context, None, [noise], forgiven)
    return batch._replace(events=events, marks=marks)


def joined(crops: list[Batch]) -> Batch:
    """Stack the crops of a blind network, each with RGB or one channel."""
    noisy, clean, contexts, _, noises, forgiven, *_ = zip(*crops, strict=True)
    shares, maps, numbers = zip(*contexts, strict=True)
    local = [np.ones_like(maps[0][0]) if share is None else share for share in shares]
    marks = [np.zeros_like(crop.noisy[0]) if crop.marks is None else crop.marks for crop in crops]
    return Batch(
        opponent(np.concatenate(noisy, 1)),
        np.concatenate(clean, 1),
        Context(np.concatenate(local), np.concatenate(maps, 1), np.stack(numbers)),
        None,
        [noise for (noise,) in noises],
        np.concatenate(forgiven),
        marks=np.concatenate(marks),
    )


def _blind(
    rng: Generator,
    scenes: Scenes,
    design: Design,
    crops: int,
    side: int,
    noise_network: NoiseNetwork | None,
) -> Iterator[Batch]:
    pool: list[Batch] = []
    while design.slices > 1:
        source = shots.draw_source(rng, shots.VOLUME)
        shot = shots.volume_shot(rng, scenes, _SLICES, _VOLUME_SIDE, source)
        if noise := told(rng, shot, noise_network):
            yield _crop(shot, noise, (slice(0, _SLICES), *[slice(0, _VOLUME_SIDE)] * 2))
    while True:
        source = shots.draw_source(rng, shots.GREY if design.channels == 1 else shots.COLOUR)
        shot = shots.picture_shot(rng, scenes, 2 * side, design.channels, source, 0.02)
        if noise := told(rng, shot, noise_network):
            halves = slice(0, side), slice(side, 2 * side)
            pool += [_crop(shot, noise, (slice(0, 1), y, x)) for y in halves for x in halves]
        while len(pool) > _POOL:
            yield joined([pool.pop(rng.integers(len(pool))) for _ in range(crops)])


def batches(
    rng: Generator,
    scenes: Scenes,
    design: Design,
    crops: int,
    side: int = SIDE,
    noise_network: NoiseNetwork | None = None,
) -> Iterator[Batch]:
    """Yield batches for ever: ``crops`` pictures, or one volume."""
    if design.blind:
        yield from _blind(rng, scenes, design, crops, side, noise_network)
    while True:
        yield _white(rng, scenes, design, crops, side)
