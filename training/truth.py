"""The true noise of a simulated picture, in the form that the noise network gives."""

from dataclasses import replace

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.conditioning import DEPTH, MAGNITUDE
from nlmlearn.noise.from_references import fit_map
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.noise.sampling import Sample, lattice
from nlmlearn.noise.spectrum import cosines
from training.instruments import Shot

_CUT = 0.05


def sampled(shot: Shot, count: int) -> tuple[Sample, Sample]:
    """Cut the same blocks from a shot, and from its noise."""
    deep = shot.noisy.shape[1] > 1 and len(shot.noisy) == 1
    return lattice(shot.noisy, count, deep), lattice(shot.noisy - shot.clean, count, deep)


def true_noise(shot: Shot, seen: Sample, noise: Sample, knots: Array) -> tuple[NoiseMap, Array]:
    """Fit a map to the known noise; also return its (blocks, channels) deviations."""
    places = seen.places if shot.uneven else None
    # A block that a mask cuts has less noise, but what is left of it has as much as any other.
    uncut = np.mean(noise.blocks == 0, axis=(1, 2, 3)) <= (_CUT if shot.masked else 1)
    uncut &= np.ptp(seen.blocks, axis=(2, 3)).max(axis=1) > 0
    counted = uncut | (uncut.mean() < _CUT)
    found, deviations = fit_map(seen.blocks, noise.blocks, knots, shot.faintest, places, counted)
    found.traits[MAGNITUDE] = shot.kind == "rician"
    if noise.companions is not None:
        first, second = (cosines(a)[:, 0] / deviations for a in (noise.blocks, noise.companions))
        scale = np.sqrt(np.sum(first**2) * np.sum(second**2)) + 1e-20
        found.traits[DEPTH] = np.sum(first * second) / scale
    return replace(found, frame=seen.frame), deviations
