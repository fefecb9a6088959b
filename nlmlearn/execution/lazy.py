"""Denoising Dask arrays chunk by chunk. Only this module imports Dask."""

import itertools
import math
import operator
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.core import flatten
from dask.delayed import Delayed
from dask.graph_manipulation import clone
from dask.highlevelgraph import HighLevelGraph

from nlmlearn._types import Array, Shape, Window
from nlmlearn.execution.method import Method, noise_windows
from nlmlearn.execution.overview import bin_sides, fill_from, overview_of, surfaces
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.runtime.arrays import result_dtype
from nlmlearn.runtime.properties import cached_property
from nlmlearn.runtime.tiling import TileBounds
from nlmlearn.stages.image_noise import ImageNoise

#: Refuses a (channels, z, y, x) part that starts at some (z, y, x), if it must.
Check = Callable[[Array, Shape], None]


def _joined(shape: Shape, places: list[Window], *parts: Array) -> Array:
    if len(parts) == 1:
        return parts[0]
    masked = any(map(np.ma.isMaskedArray, parts))
    out = (np.ma.zeros if masked else np.empty)(shape, parts[0].dtype)
    for place, part in zip(places, parts, strict=True):
        out[place] = part
        np.ma.getdata(out)[place] = np.ma.getdata(part)
    return np.asanyarray(out)


def _same(chunk: Array, name: str = "") -> Array:
    return chunk


def _with_final_keys(array: Any) -> Any:
    """Return an array whose chunk keys use its name. An expression gets keys only when planned."""
    return array.optimize() if hasattr(array, "expr") else array


class _Graph:
    """Tasks that refer to their sources' chunks by key, so that each is computed once."""

    def __init__(self, earlier: "_Graph | None" = None) -> None:
        self.name, self._earlier = f"denoise-{uuid.uuid4().hex}", earlier
        self.tasks: dict[Any, Any] = {}
        self._sources: dict[str, Any] = {}

    @property
    def last(self) -> Any:
        return next(reversed(self.tasks))

    @cached_property
    def _layers(self) -> Any:
        needed = list(self._sources.values())
        if self._earlier is not None:
            needed.append(
                Delayed(self._earlier.last, self._earlier._layers, layer=self._earlier.name)
            )
        return HighLevelGraph.from_collections(self.name, self.tasks, dependencies=needed)

    def array(self, results: dict[Any, Any], chunks: Any, dtype: Any) -> Any:
        """Return the array whose chunk at each index comes from a task of ``results``."""
        self.tasks |= {(self.name, *place): task for place, task in results.items()}
        if not dask.config.get("array.query-planning", None):
            return da.Array(self._layers, self.name, chunks, dtype)
        # Such arrays are made of expressions, and take a graph only as after ``persist``.
        blank = da.empty(tuple(map(sum, chunks)), chunks=chunks, dtype=dtype)
        blank = blank.map_blocks(partial(_same, name=self.name), dtype=dtype)  # For its own keys.
        rebuild, arguments = blank.__dask_postpersist__()
        aliases = {key: (_same, (self.name, *key[1:])) for key in flatten(blank.__dask_keys__())}
        return rebuild(dict(self._layers) | aliases, *arguments)

    def add(self, job: str, function: Callable[..., Any], *arguments: Any) -> Any:
        key = (f"{job}-{self.name}", len(self.tasks))
        self.tasks[key] = (function, *arguments)
        return key

    def window(self, array: Any, window: Window) -> Any:
        """Add the tasks that gather a (z, y, x) window of all channels."""
        spans, lengths = [], []
        for part, sizes in zip((slice(0, len(array)), *window), array.chunks, strict=True):
            edges = np.cumsum((0, *sizes)).tolist()
            touched = range(
                int(np.searchsorted(edges, part.start, "right")) - 1,
                int(np.searchsorted(edges, part.stop)),
            )
            ends = [(i, max(edges[i], part.start), min(edges[i + 1], part.stop)) for i in touched]
            spans.append(
                [
                    (i, slice(a - edges[i], b - edges[i]), slice(a - part.start, b - part.start))
                    for i, a, b in ends
                ]
            )
            lengths.append(part.stop - part.start)
        keys, places = [], []
        if array.name not in self._sources:
            self._sources[array.name] = _with_final_keys(array)
        array = self._sources[array.name]
        for pieces in itertools.product(*spans):
            index, inside, place = zip(*pieces, strict=True)
            keys.append(self.add("cut", operator.itemgetter(inside), (array.name, *index)))
            places.append(place)
        return self.add("join", partial(_joined, tuple(lengths), places), *keys)


def _sharing(method: Method, *small: Array) -> Method:
    return method.sharing_small(small)


def _noise_estimator(index: int, method: Method, *parts: Array) -> ImageNoise | None:
    """Return the image's noise, or None if each chunk must estimate its own."""
    samples = NoiseSamples(parts, located=len(parts) == 1)
    noise = method.policy.noise_in(samples)
    if len(parts) > 1 and not method.policy.is_shared(noise, samples):
        return None
    method.policy.warn(noise, samples, index)
    return noise


def _chunk(
    check: Check | None,
    tile: TileBounds,
    estimated_whole: bool,
    method: Method,
    found: ImageNoise | None,
    overview: tuple[Shape, Array] | None,
    *images: Array,
) -> Array:
    if check is not None:
        check(images[0], tuple(part.start for part in tile.padded))
    observation = method.block(images[0], tile, found, estimated_whole)
    needs = method.footprint(observation.shape, observation.noise)
    inner = TileBounds.around(tile.kept, needs.halo, observation.shape, needs.cell)
    first = not any(observation.origin)
    observation = replace(observation, guide=images[1] if images[1:] else None).crop(inner.padded)
    result = method.result(observation)
    if first:
        method.warn_of_results([observation], [result])
    if overview is not None:
        fill_from(overview, result, observation.noisy, observation.origin, observation.noise.period)
    return result[:, *inner.kept]


def _overview(graph: _Graph, image: Any, cores: list[Window], held: bool) -> Any:
    """Add the tasks that make the surfaces from which wide holes are filled.

    An image that is not ``held`` in memory anyway is read a second time for them.
    """
    samples, sides = (
        image if held or hasattr(image, "expr") else clone(image),
        bin_sides(image.shape[1:]),
    )
    parts = [
        graph.add(
            "bin",
            partial(overview_of, sides, tuple(part.start for part in core)),
            graph.window(samples, core),
        )
        for core in cores
    ]
    return graph.add("overview", surfaces, *parts)


def _shared(method: Method, images: Sequence[Any]) -> _Graph | None:
    """Return any tasks that are needed to let small images share one noise estimate."""
    graph = _Graph()
    small = map(da.asanyarray, method.policy.too_small(images))
    parts = [graph.window(image, noise_windows(image.shape[1:])[0]) for image in small]
    graph.add("share", partial(_sharing, method), *parts)
    return graph if parts else None


def denoise_lazily(
    method: Method, images: Sequence[Any], guides: Sequence[Any] | None, check: Check | None
) -> list[Any]:
    """Return lazy results in the images' spatial chunks, with one noise estimate per image."""
    if any(math.isnan(image.size) for image in images):
        raise ValueError(
            "The Dask array's chunk sizes are unknown. Call its compute_chunk_sizes() first."
        )
    # Dask runs chunks side by side.
    budget = method.budget._replace(threads=method.budget.fixed_threads or 1)
    method = replace(method, budget=budget)
    shared = _shared(method, images)
    return [
        _denoised(method, [image, *([guides[index]] if guides else [])], index, check, shared)
        for index, image in enumerate(images)
    ]


def _denoised(
    method: Method, arrays: list[Any], index: int, check: Check | None, shared: _Graph | None
) -> Any:
    sources = list(map(da.asanyarray, arrays))
    image, graph = sources[0], _Graph(shared)
    shape = image.shape[1:]
    ready = graph.add("method", lambda: method) if shared is None else shared.last
    parts = [graph.window(image, window) for window in noise_windows(shape)]
    found = graph.add("noise", partial(_noise_estimator, index), ready, *parts)
    # The noise is not known yet, so a chunk is given all that any noise could need.
    needs = method.footprint(shape, None)
    cuts = [
        [slice(int(a), int(b)) for a, b in itertools.pairwise(np.cumsum((0, *sizes))) if b > a]
        for sizes in (zip(shape) if needs.whole_image else image.chunks[1:])
    ]
    results, cores, whole = {}, list(itertools.product(*cuts)), len(parts) == 1
    overview = (
        _overview(graph, image, cores, whole) if method.stages.pixels.missing == "fill" else None
    )
    for place, core in zip(np.ndindex(*map(len, cuts)), cores, strict=True):
        tile = TileBounds.around(core, needs.halo, shape, needs.cell)
        windows = [graph.window(samples, tile.padded) for samples in sources]
        task = partial(_chunk, check, tile, whole)
        results[0, *place] = (task, ready, found, overview, *windows)
    chunks = ((len(image),), *(tuple(part.stop - part.start for part in axis) for axis in cuts))
    return graph.array(results, chunks, result_dtype(image))
