"""Labelled examples for the network that reads noise: simulated pictures and their true noise."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from nlmlearn._types import Array
from nlmlearn.noise.reader import KINDS, evidence
from nlmlearn.noise.sampling import usable_blocks
from nlmlearn.noise.spectrum import spectrum_of
from training.batches import extreme, planes
from training.noise import Pair, dark_scene, edited, micrograph, scene, simulate, white
from training.scenes import Scenes, blur, log_uniform, smooth_field
from training.textures import ridges, specimen

BLOCKS = 384
_FAINTEST = 0.35  # Grey levels; about what rounding to 8 bits adds.
_FLAT = 0.13  # Noise whose bands differ by less than this, in logarithms, counts as white.


class Example(NamedTuple):
    """What the network sees, and what it should say; ``clean`` if there is no noise to find."""

    features: Array
    shares: Array
    overall: Array
    curve: Array
    whole: Array
    kind: int
    clean: bool


def _sharp_scene(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    choice = rng.random()
    if choice < 0.45:
        return scenes.photograph(rng, side, channels, 1 if choice < 0.3 else rng.uniform(0.6, 1))
    picture = scene(rng, scenes, side, channels)
    if choice < 0.57:
        waves = ridges(rng, side).reshape(picture.shape[:2] + (1,) * (channels == 3))
        return np.asarray(np.clip(0.4 * picture + 80 + waves, 0, 255))
    if choice < 0.67:
        dyes = [dark_scene(rng, scenes, side) for _ in range(channels)]
        return np.dstack(dyes) if channels == 3 else dyes[0]
    return picture


def _gaussian(rng: Generator, clean: Array) -> Pair:
    sigma = log_uniform(rng, 2, 80)
    if rng.random() < 0.05:
        clean = (clean.T + sigma * extreme(rng, len(clean))).T
        return clean + sigma * white(rng, clean), clean
    gains = np.exp(rng.normal(0, 0.3, 3)) if clean.ndim == 3 and rng.random() < 0.15 else 1
    noisy = clean + sigma * gains * white(rng, clean)
    return (np.rint(noisy).clip(0, 255) if rng.random() < 0.4 else noisy), clean


def _photons(rng: Generator, clean: Array) -> Pair:
    clean = np.maximum(clean, 0)
    clean = clean * (clean / 255) ** rng.uniform(0, 1.2) + 0.1
    if rng.random() < 0.5:
        return micrograph(rng, clean, independent=True)
    gain = log_uniform(rng, 2.5, 35) ** 2 / float(clean.mean())
    read = log_uniform(rng, 0.02, 0.6) * np.sqrt(gain * clean.mean()) * (rng.random() < 0.7)
    return gain * rng.poisson(clean / gain) + read * white(rng, clean), clean


def _magnitude(rng: Generator, clean: Array) -> Pair:
    body = smooth_field(rng, len(clean), int(rng.integers(3, 6)))
    inside = blur((body > np.quantile(body, rng.uniform(0.08, 0.75))).astype(np.float32), 0.8)
    clean, sigma = (clean + rng.uniform(0, 60)) * inside, log_uniform(rng, 2.5, 30)
    return np.hypot(clean + sigma * white(rng, clean), sigma * white(rng, clean)), clean


def _uneven(rng: Generator, clean: Array) -> Pair:
    """Add white noise that follows brightness in another way than photons do, as speckle does."""
    rise = (clean / 255 + 0.03) ** rng.choice([-0.5, 1.0])
    noise = rise * white(rng, clean)
    return clean + noise * log_uniform(rng, 4, 40) / noise.std(), clean


def _draw(rng: Generator, scenes: Scenes, side: int, channels: int) -> tuple[Pair, str]:
    shares = (
        [0.59, 0.15, 0.15, 0.03, 0.02, 0.06] if channels == 1 else [0.77, 0.11, 0.04, 0, 0.02, 0.06]
    )
    source = rng.choice(6, p=shares)
    if source == 0 and channels == 1 and rng.random() < 0.3:
        # Specimens can fill the view, and leave no flat block to read the noise from.
        dense = specimen(rng, side) + specimen(rng, side) + specimen(rng, side)
        return micrograph(rng, dense * np.float32(255 / dense.max())), "correlated"
    if source == 0 and channels == 3 and rng.random() < 0.15:
        # Else sharp texture would come only with white noise, and pass for noise of another kind.
        return edited(rng, _sharp_scene(rng, scenes, side, channels)), "correlated"
    if source == 0:
        return simulate(rng, scenes, side, channels), "correlated"
    clean = np.maximum(_sharp_scene(rng, scenes, side, channels), 0)
    if source == 5:
        return (np.rint(clean), clean), "clean"
    if source == 2 and channels == 1 and rng.random() < 0.5:
        clean = dark_scene(rng, scenes, side)
    add = (_gaussian, _photons, _magnitude, _uneven)[source - 1]
    return add(rng, clean), KINDS[source - 1]


def example(rng: Generator, scenes: Scenes, channels: int) -> Example | None:
    """Simulate one picture; None if it has too little that could be noise."""
    side = int(rng.choice([48, 96, 160, 256], p=[0.1, 0.2, 0.45, 0.25]))
    pair, kind = _draw(rng, scenes, side, channels)
    noisy, clean = (planes(picture)[:, None] for picture in pair)
    found = usable_blocks([noisy], BLOCKS + BLOCKS // 8, together=True, references=[clean])
    if len(found) < BLOCKS // 4:
        return None
    blocks, truth = np.split(found[np.resize(rng.permutation(len(found)), BLOCKS)], 2, axis=1)
    seen = evidence(blocks, side * side)
    spectrum = spectrum_of(blocks, blocks - truth, seen.floor, seen.ceiling)
    bands = np.delete(spectrum.shape[:13], 6)
    if kind == "correlated" and bands.std() < _FLAT / 2 and np.ptp(bands) < 1.5 * _FLAT:
        rises = np.diff(np.log(spectrum.curve))
        even, rising = np.abs(rises.sum()) < 0.1, rises.min() > -0.05 and rises.sum() < 1.5
        kind = "gaussian" if even else "unknown" if rising or blocks.max() == 255 else kind
    level = np.log(max(spectrum.level, _FAINTEST) / seen.unit)
    return Example(
        seen.features.astype(np.float16),
        seen.shares.astype(np.float16),
        seen.overall,
        np.array(level + np.log(np.maximum(spectrum.curve, 0.1)), np.float32),
        np.array([level, *spectrum.shape], np.float32),
        KINDS.index(kind) if kind in KINDS else -1,
        kind == "clean",
    )
