"""Denoising whole images within a budget of memory and threads."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.execution.batches import are_plain, batches_of, stacked
from nlmlearn.execution.observation import Observation, run_whole
from nlmlearn.noise.models import level_map
from nlmlearn.protocol import Model
from nlmlearn.runtime.arrays import as_data, is_measured, result_dtype
from nlmlearn.runtime.caller import warn
from nlmlearn.runtime.threads import thread_map
from nlmlearn.runtime.tiling import TileBounds, smallest_tile, tiles
from nlmlearn.stages.inpainting import far_from_data, interpolated

# On smaller tiles most of the time is Python's, and threads would only queue for the GIL.
_THREADED_BYTES = 1_500_000
_BATCH = 100_000  # Pixels of small pictures that are denoised at once, and stay in the caches.
_FEWEST_HALVED, _MANY_TILES = 100_000, 9  # Pixels, and tiles.
_MOST_OVERLAP = 1.3  # The factor by which the work may grow, so that two threads can share it.
_AT_ONCE = (4, 2)  # Tiles that should fit in the memory together. Further threads share them.
_OWN_BYTES = 24  # Per value, for the stages' copies and masks.
_RUNS_FOR_A_MAP = 8  # About how often a model runs under a map of σ.
_WIDEST_GAP = 100  # Pixels between the rows of a grid: the largest radius that is allowed.


class Budget(NamedTuple):
    """Working memory in bytes, threads, joblib jobs, and the threads if the user fixed them."""

    memory: int
    threads: int
    jobs: int | None = None
    fixed_threads: int | None = None


def tile_bytes(model: Model, observation: Observation, shape: Shape, differentiate: bool) -> int:
    """Bound the memory that a tile of an image takes, with the gaps of its grid."""
    channels = len(observation.noisy)
    needs = model.footprint(channels, differentiate)
    lengths = [n + min(rim // 2, _WIDEST_GAP) for n, rim in zip(shape, needs.halo, strict=True)]
    if needs.slab_depth:
        lengths[0] = max(shape[0], needs.slab_depth)
    mapped = differentiate and level_map(observation.noise.leaves()[0]) is not None
    runs = _RUNS_FOR_A_MAP if mapped else 1
    return runs * math.prod(lengths) * (needs.bytes_per_pixel + _OWN_BYTES * channels)


def split(
    model: Model, observation: Observation, memory: int, *, halo: Shape, differentiate: bool = False
) -> list[TileBounds]:
    """Cut an image into tiles that each fit in ``memory``."""
    shape, needs = observation.shape, observation.footprint(model)
    if needs.whole_image:
        if (needed := tile_bytes(model, observation, shape, differentiate)) > memory:
            raise ValueError(
                f"A forward operator needs the whole image at once, which takes about "
                f"{math.ceil(needed / 1e6)} MB, but max_memory is {memory / 1e6:.3g} MB. Raise "
                "max_memory, or give a point-spread function, which works in tiles."
            )
        return tiles(shape, halo, math.prod(shape))
    most = min(
        math.prod(shape), (needs.tile_pixels or math.prod(shape)) * observation.noise.stride**2
    )
    least = tile_bytes(model, observation, smallest_tile(shape, needs.least_halo), differentiate)
    if least > memory:
        raise ValueError(
            f"max_memory is {memory / 1e6:.3g} MB, but even the smallest tile needs "
            f"{least / 1e6:.3g} MB. Raise max_memory, or use a smaller search_radius."
        )
    # Near the least memory, tiles of all overlap would be too high a price for the fixed part.
    memory = max(memory - needs.fixed_bytes, (memory + least) // 2)
    while True:
        found = tiles(shape, halo, most, needs.cell, slabs=bool(needs.slab_depth))
        largest = tuple(max(tile.shape[axis] for tile in found) for axis in range(3))
        needed = tile_bytes(model, observation, largest, differentiate)
        if needed <= memory or most <= 1:
            return found
        most = int(most * min(0.95, memory / needed))


def _affordable_halo(model: Model, observation: Observation, memory: int) -> Shape:
    """Return the halo that the model asks for, or warn and narrow it if tiles cannot hold that."""

    def needed(halo: Shape) -> int:
        roomy = tuple(min(n, 3 * rim + 1) for n, rim in zip(observation.shape, halo, strict=True))
        return tile_bytes(model, observation, roomy, False)

    needs = observation.footprint(model)
    halo, least = needs.halo, needs.least_halo
    while needed(halo) > memory and halo != least:
        halo = tuple(max(3 * rim // 4, floor) for rim, floor in zip(halo, least, strict=True))
    if halo != needs.halo and tile_bytes(model, observation, halo, False) <= memory:
        warn(
            f"Smoothing reaches about {max(needs.halo)} pixels here, but tiles within max_memory "
            f"can overlap by only {max(halo)}, so they may differ from the whole image's result. "
            f"Raise max_memory to {math.ceil(needed(needs.halo) / 1e6)} MB.",
        )
    return halo


def _plan(model: Model, observation: Observation, memory: int) -> list[TileBounds]:
    """Choose the tiles. The choice, and so the result, does not depend on the number of threads."""
    halo, needs = _affordable_halo(model, observation, memory), observation.footprint(model)
    plan = _fitting(model, observation, memory, halo)
    pixels, most = _area(plan), max(math.prod(tile.shape) for tile in plan)
    if needs.whole_image or needs.slab_depth or pixels < _FEWEST_HALVED:
        return plan
    least = max(_FEWEST_HALVED / 4, 1.2 * math.prod(smallest_tile(observation.shape, halo)))
    even = plan  # With a few tiles, an odd one would leave the second thread idle.
    while len(even) % 2 and len(even) < _MANY_TILES and most > least:
        even = tiles(observation.shape, halo, most := int(0.9 * most), needs.cell)
    return even if _area(even) < _MOST_OVERLAP * pixels else plan


def _area(plan: list[TileBounds]) -> int:
    return sum(math.prod(tile.shape) for tile in plan)


def _fitting(model: Model, observation: Observation, memory: int, halo: Shape) -> list[TileBounds]:
    large = split(model, observation, memory, halo=halo)
    least = tile_bytes(model, observation, smallest_tile(observation.shape, halo), False)
    # Such tiles run best on one thread each, so several should fit, unless overlap eats the gain.
    for at_once in _AT_ONCE if model.footprint().tile_pixels else ():
        if 2 * at_once * least <= memory:
            small = split(model, observation, memory // at_once, halo=halo)
            # Threads share a volume's slices well, so there the gain is small.
            if _area(small) < (1.15 if halo[0] or at_once > 2 else 1.6) * _area(large):
                return small
    return large


def share_threads(model: Model, count: int, largest: int, budget: Budget) -> tuple[int, int]:
    """Return how many tiles of ``largest`` bytes run at once, and the threads for each."""
    if largest < _THREADED_BYTES:
        return 1, 1
    at_once = max(1, min(count, budget.threads, budget.memory // largest))
    return at_once, budget.threads // at_once if model.footprint().shares_threads else 1


def denoise_observations(
    model: Model,
    parameters: Array,
    observations: Sequence[Observation],
    outputs: Sequence[Array],
    budget: Budget,
) -> None:
    """Write each observation's result to its output: small ones in batches, others tile by tile."""
    alone = (
        _in_batches(model, parameters, observations, outputs, budget)
        if len(observations) > 1
        else [0]
    )
    if alone:
        _in_tiles(
            model, parameters, [observations[i] for i in alone], [outputs[i] for i in alone], budget
        )


def _batch_pixels(model: Model, observation: Observation, budget: Budget) -> int:
    """Return how many pixels of such observations each thread can hold at once."""
    each = tile_bytes(model, observation, observation.shape, False) / math.prod(observation.shape)
    room = max(budget.memory / budget.threads - model.footprint().fixed_bytes, 0)
    return min(int(room / each), _BATCH)


def _in_batches(
    model: Model,
    parameters: Array,
    observations: Sequence[Observation],
    outputs: Sequence[Array],
    budget: Budget,
) -> list[int]:
    """Denoise the observations that can go together; return the indices of the others."""

    def denoise(batch: list[int]) -> list[int]:
        plain = are_plain([observations[index] for index in batch])
        if some := np.compress(plain, batch).tolist():
            results = run_whole(
                model, parameters, stacked([observations[index] for index in some])
            )[0]
            for index, result in zip(some, results.swapaxes(0, 1), strict=True):
                outputs[index][:, 0] = result
        return list(np.compress(~plain, batch).tolist())

    batches = batches_of(
        model, observations, _batch_pixels(model, observations[0], budget), budget.threads
    )
    left = thread_map(denoise, [batch for batch in batches if len(batch) > 1], budget.threads)
    return sorted(itertools.chain(*left, *(batch for batch in batches if len(batch) == 1)))


def _in_tiles(
    model: Model,
    parameters: Array,
    observations: Sequence[Observation],
    outputs: Sequence[Array],
    budget: Budget,
) -> None:
    plans: dict[tuple[Shape, int], list[TileBounds]] = {}
    jobs, largest = [], 0
    for observation, out in zip(observations, outputs, strict=True):
        key = observation.shape, observation.noise.stride
        if key not in plans:
            plans[key] = _plan(model, observation, budget.memory)
            largest = max(
                largest, *(tile_bytes(model, observation, t.shape, False) for t in plans[key])
            )
        jobs += [(observation, out, tile) for tile in plans[key]]
    at_once, threads = share_threads(model, len(jobs), largest, budget)

    def denoise(job: tuple[Observation, Array, TileBounds]) -> None:
        observation, out, tile = job
        part = observation.wanting(tile.core[0]).crop(tile.padded)
        result, _ = run_whole(model, parameters, part, threads=threads)
        core, noisy = out[:, *tile.core], observation.noisy[:, *tile.core]
        # One channel at a time is quicker if the output interleaves them.
        for target, channel in zip(core, result, strict=True):
            target[...] = channel[tile.kept]
        if observation.stages.pixels.missing in ("keep", "raise") and not is_measured(noisy):
            np.copyto(core, np.ma.getdata(noisy), "unsafe", np.isnan(core))

    thread_map(denoise, jobs, at_once)
    for observation, out in zip(observations, outputs, strict=True):
        if observation.stages.pixels.missing == "fill" and not is_measured(observation.noisy):
            _fill_wide_holes(observation, out)


def _fill_wide_holes(observation: Observation, out: Array) -> None:
    """Fill the middle of holes from the whole result, since a tile may see too little of it."""
    holes = np.isnan(as_data(observation.noisy, out.dtype))
    if holes.all():
        out[...] = np.nan
        return
    step = observation.noise.period
    for y, x in np.ndindex(step, step):
        plane, far = out[..., y::step, x::step], far_from_data(holes[..., y::step, x::step])
        if far.any():
            plane[...] = interpolated(plane, far)


def denoise_observation(
    model: Model, parameters: Array, observation: Observation, budget: Budget
) -> Array:
    """Return one observation's result."""
    out: Array = np.empty(observation.noisy.shape, result_dtype(observation.noisy))
    denoise_observations(model, parameters, [observation], [out], budget)
    return out
