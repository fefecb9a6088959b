"""Denoising whole images within a budget of memory and threads."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.graph.threads import thread_map
from nlmlearn.graph.tiling import Tile, smallest_tile, tiles
from nlmlearn.models.scene import Model, Scene, run_scene
from nlmlearn.noise.models import GaussianMap

# On smaller pieces most of the time is Python's, and threads would only queue for the GIL.
_THREADED_BYTES = 1_500_000
_LEVELS_OF_A_MAP = 8  # A gradient keeps one run per level of a σ map.


class Budget(NamedTuple):
    """Working memory in bytes, threads, and joblib jobs."""

    memory: int
    threads: int
    jobs: int | None = None


def piece_bytes(model: Model, scene: Scene, shape: Shape, differentiate: bool) -> int:
    """Bound the memory that a piece of a scene takes, with the gaps of its grid."""
    pixels = math.prod(n + rim // 2 for n, rim in zip(shape, model.halo, strict=True))
    runs = _LEVELS_OF_A_MAP if differentiate and isinstance(scene.noise, GaussianMap) else 1
    return runs * pixels * model.bytes_per_pixel(len(scene.noisy), differentiate)


def split(
    model: Model, scene: Scene, memory: int, *, halo: Shape, differentiate: bool = False
) -> list[Tile]:
    """Cut a scene into tiles that each fit in ``memory``."""
    most = min(math.prod(scene.shape), model.tile_pixels or math.prod(scene.shape))
    least = piece_bytes(model, scene, smallest_tile(scene.shape, model.halo), differentiate)
    if least > memory:
        raise ValueError(
            f"max_memory is {memory / 1e6:.3g} MB, but even the smallest tile needs "
            f"{least / 1e6:.3g} MB. Raise max_memory, or use a smaller search_radius."
        )
    while True:
        pieces = tiles(scene.shape, halo, most)
        shape = tuple(max(tile.shape[axis] for tile in pieces) for axis in range(3))
        needed = piece_bytes(model, scene, shape, differentiate)
        if needed <= memory or most <= 1:
            return pieces
        most = int(most * min(0.95, memory / needed))


def _plan(model: Model, scene: Scene, memory: int) -> list[Tile]:
    """Choose tiles for a result. The choice ignores the number of threads, so results do too."""
    large = split(model, scene, memory, halo=model.halo)
    least = piece_bytes(model, scene, smallest_tile(scene.shape, model.halo), False)
    if not model.tile_pixels or 4 * least > memory:
        return large
    # Such tiles get one thread each, so two should fit, unless their overlap eats the gain.
    small = split(model, scene, memory // 2, halo=model.halo)
    before, after = (sum(math.prod(tile.shape) for tile in plan) for plan in (large, small))
    return small if after < 1.6 * before else large


def share_threads(model: Model, count: int, largest: int, budget: Budget) -> tuple[int, int]:
    """For ``count`` pieces of up to ``largest`` bytes: how many at once, and threads in each."""
    if largest < _THREADED_BYTES:
        return 1, 1
    at_once = max(1, min(count, budget.threads, budget.memory // largest))
    return at_once, 1 if model.tile_pixels else budget.threads // at_once


def denoise_scenes(
    model: Model,
    parameters: Array,
    scenes: Sequence[Scene],
    outputs: Sequence[Array],
    budget: Budget,
) -> None:
    """Write each scene's result to its output, tile by tile."""
    plans: dict[Shape, list[Tile]] = {}
    largest = 0
    for scene in scenes:
        if scene.shape not in plans:
            plans[scene.shape] = _plan(model, scene, budget.memory)
            for tile in plans[scene.shape]:
                largest = max(largest, piece_bytes(model, scene, tile.shape, False))
    jobs = [
        (s, out, tile) for s, out in zip(scenes, outputs, strict=True) for tile in plans[s.shape]
    ]
    at_once, threads = share_threads(model, len(jobs), largest, budget)

    def denoise(job: tuple[Scene, Array, Tile]) -> None:
        scene, out, tile = job
        result, _ = run_scene(model, parameters, scene.crop(tile.padded), threads=threads)
        out[:, *tile.core] = result[:, *tile.kept]

    thread_map(denoise, jobs, at_once)


def result_dtype(image: Array) -> type:
    """Return float64 for float64 input, and float32 for any other."""
    return np.float64 if image.dtype.kind == "f" and image.dtype.itemsize >= 8 else np.float32


def denoise_scene(model: Model, parameters: Array, scene: Scene, budget: Budget) -> Array:
    """Return one scene's result."""
    out: Array = np.empty(scene.noisy.shape, result_dtype(scene.noisy))
    denoise_scenes(model, parameters, [scene], [out], budget)
    return out
