"""Denoising small pictures in batches, as the slices of one tile.

Each picture gets exactly the result that it would get alone. A picture with missing pixels, hot
pixels or constant regions is denoised alone.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from nlmlearn._types import Array
from nlmlearn.execution.observation import Observation
from nlmlearn.protocol import Model
from nlmlearn.runtime.arrays import as_floats
from nlmlearn.stages.missing import plain_slices

#: Pixels. On a larger picture, the kernels take longer than Python does.
SMALL = 128 * 128


def can_be_separate(observation: Observation, pixels: int) -> bool:
    """Return whether an observation is a picture in memory, within a size, that suits a batch."""
    noisy = observation.noisy
    small = type(noisy) is np.ndarray and noisy.shape[1] == 1 and noisy[0].size <= pixels
    return small and observation.guide is None and observation.noise.batch_key is not None


def batches_of(
    model: Model, observations: Sequence[Observation], most: int, threads: int, largest: int = SMALL
) -> list[list[int]]:
    """Return the indices of compatible observations, in batches of at most ``most`` pixels.

    A picture with more than ``largest`` pixels goes alone.
    """
    alike: dict[Hashable, list[int]] = {}
    for index, observation in enumerate(observations):
        noisy, key = observation.noisy, None
        if can_be_separate(observation, largest):
            key = noisy.shape, noisy.dtype, observation.origin, observation.noise.batch_key
        alike.setdefault(key, []).append(index)
    batches = []
    for shared, group in alike.items():
        first = observations[group[0]]
        fits = shared and first.footprint(model).separable
        size = max(most // math.prod(first.shape), 1) if fits else 1
        count = max(-(-len(group) // size), min(threads, len(group) // 8))
        batches += [some.tolist() for some in np.array_split(group, count)]
    return batches


def are_plain(observations: Sequence[Observation]) -> Array:
    """Mark the observations that have no missing pixels, hot pixels or constant regions."""
    noisy = np.concatenate([observation.noisy for observation in observations], axis=1)
    return plain_slices(as_floats(noisy), observations[0].noise, observations[0].stages.pixels)


def stacked(observations: Sequence[Observation]) -> Observation:
    """Make one observation of plain ones of a batch."""
    noisy = np.concatenate([observation.noisy for observation in observations], axis=1)
    targets = [
        as_floats(observation.target)
        for observation in observations
        if observation.target is not None
    ]
    target = np.concatenate(targets, axis=1) if targets else None
    return replace(observations[0], noisy=noisy, target=target, separate=True)
