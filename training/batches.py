"""Batches of noisy crops, in the units and the form that the network takes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from nlmlearn._types import Array
from nlmlearn.models.cascade.design import Design
from nlmlearn.noise.spectrum import OPPONENT, Context, Spectrum, spectrum_of, tile_blocks
from training.noise import simulate
from training.scenes import Scenes, blur, graphics, grey, log_uniform, smooth_field
from training.textures import woven

SIDE, _VOLUME = 96, (10, 56)
_POOL = 16  # Simulated pictures whose crops are shuffled together.


class Batch(NamedTuple):
    """(channels, z, y, x) in units of the noise level; pictures are stacked along z.

    ``context`` has a row of numbers per picture. A ``target`` stands in for ``clean`` in gradients.
    """

    noisy: Array
    clean: Array
    context: Context | None = None
    target: Array | None = None


def planes(picture: Array) -> Array:
    """View a picture as (channels, y, x)."""
    return np.atleast_3d(picture).transpose(2, 0, 1)


def _stack(crops: list[Array]) -> Array:
    stack = np.stack(crops, axis=1).astype(np.float32)
    return np.tensordot(np.float32(OPPONENT), stack, 1) if len(stack) == 3 else stack


def extreme(rng: Generator, side: int) -> Array:
    """Draw stars, or steps and slopes, of up to 30,000 noise levels."""
    if rng.random() < 0.5:
        points = np.zeros((side, side), np.float32)
        count = int(log_uniform(rng, 1, 30))
        points[tuple(rng.integers(side, size=(2, count)))] = 10 ** rng.uniform(1, 5, count)
        return blur(points, log_uniform(rng, 0.25, 2.5))
    steps = (smooth_field(rng, side, int(rng.integers(2, 7))) > rng.normal(0, 0.5)).astype(
        np.float32
    )
    steps = blur(steps, log_uniform(rng, 0.1, 2)) * log_uniform(rng, 50, 3e4) * rng.choice([-1, 1])
    return steps + smooth_field(rng, side, 3) * log_uniform(rng, 0.1, 100)


def _sigma(rng: Generator) -> float:
    return log_uniform(rng, 2, 85) if rng.random() < 0.3 else float(rng.lognormal(np.log(26), 0.45))


def _clean_crop(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    choice = rng.random()
    if choice < 0.02:
        picture = graphics(rng, side)
        picture = grey(picture) if channels == 1 else picture
    else:
        # The photographs' colour was stored at half size, which reducing them makes up for.
        reduced = choice < (0.3 if channels == 1 else 0.5)
        zoom = (
            rng.uniform(0.55, 0.9)
            if reduced
            else 1
            if choice < 0.86
            else log_uniform(rng, 1.1, 2.5)
        )
        picture = scenes.photograph(rng, side, channels, zoom)
    crop = planes(woven(rng, picture) if rng.random() < 0.07 else picture) / _sigma(rng)
    if rng.random() < 0.05:
        tint = np.exp(rng.normal(0, 0.3, (channels, 1, 1)))
        crop = crop * rng.uniform(0, 1) ** 2 + extreme(rng, side) * tint
    return np.asarray(crop - np.median(crop[:, ::8, ::8]))


def _white(
    rng: Generator, scenes: Scenes, design: Design, crops: int, side: int
) -> Iterator[Batch]:
    while True:
        if design.slices == 1:
            clean = _stack([_clean_crop(rng, scenes, side, design.channels) for _ in range(crops)])
        else:
            clean = scenes.volume(rng, *_VOLUME)[None] / np.float32(_sigma(rng))
            if rng.random() < 0.05:
                depth = blur(rng.random((_VOLUME[0], 1), np.float32) ** 4, 0.5)[..., None]
                clean += np.float32(extreme(rng, _VOLUME[1]) * depth)
            clean -= np.median(clean)
        yield Batch(clean + rng.standard_normal(clean.shape, np.float32), clean)


def true_spectrum(noisy: Array, clean: Array) -> Spectrum:
    """Measure the noise of a (channels, y, x) picture."""
    blocks = tile_blocks(noisy), tile_blocks(noisy - clean)
    return spectrum_of(*blocks, float(noisy.min()), float(noisy.max()))


def _misjudged(rng: Generator, spectrum: Spectrum) -> Spectrum:
    """Err as an estimate from one image does, so that the network also trusts its own eyes."""
    error = rng.uniform(0.3, 1.5)
    shape = spectrum.shape + error * rng.normal(0, 0.08, len(spectrum.shape))
    shape[:3] += error * rng.normal(0, 0.12) * np.array([1, 0.7, 0.4])
    if rng.random() < 0.3:  # Dense, faint texture passes for coarse noise.
        shape[:3] += rng.exponential(0.2) * np.array([1, 0.5, 0.2])
    curve = spectrum.curve * np.exp(error * rng.normal(0, 0.1, len(spectrum.curve)))
    level = max(spectrum.level * float(rng.lognormal(0, 0.1 * error)), 0.3)
    return replace(spectrum, level=level, curve=curve, shape=shape)


def _correlated(
    rng: Generator, scenes: Scenes, design: Design, crops: int, side: int
) -> Iterator[Batch]:
    pool: list[tuple[Array, Array, Context]] = []
    while True:
        while len(pool) < 4 * _POOL:
            noisy, clean = map(planes, simulate(rng, scenes, 2 * side, design.channels))
            truth = true_spectrum(noisy, clean)
            for y, x in np.ndindex(2, 2):
                window = np.s_[:, y * side : (y + 1) * side, x * side : (x + 1) * side]
                spectrum, centre = _misjudged(rng, truth), noisy[window].mean()
                units = [(a[window] - centre) / spectrum.level for a in (noisy, clean)]
                pool.append((units[0], units[1], spectrum.context(noisy[window][:, None])))
        noisies, cleans, contexts = zip(
            *(pool.pop(rng.integers(len(pool))) for _ in range(crops)), strict=True
        )
        local, maps, numbers = zip(*contexts, strict=True)
        context = Context(np.concatenate(local), np.concatenate(maps, axis=1), np.stack(numbers))
        yield Batch(_stack(list(noisies)), _stack(list(cleans)), context)


def batches(
    rng: Generator, scenes: Scenes, design: Design, crops: int, side: int = SIDE
) -> Iterator[Batch]:
    """Yield batches for ever: ``crops`` pictures, or one volume."""
    return (_correlated if design.correlated else _white)(rng, scenes, design, crops, side)
