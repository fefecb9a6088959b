"""The cascade as a model: its network sets up one nonlocal problem, which is then solved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import iadd
from typing import Any, Self

import numpy as np

from nlmlearn._types import Array, Shape, Window
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.cascade.design import CELL, SPANS, Design
from nlmlearn.cascade.network import Neighbours, Network, whole_cells
from nlmlearn.cascade.presets import load_preset
from nlmlearn.cascade.problem import Setting, solve_problem
from nlmlearn.cascade.units import in_noise_units
from nlmlearn.graph.grid import half_window
from nlmlearn.noise.conditioning import DEPTH, Conditioning, trait_count
from nlmlearn.noise.models import Noise
from nlmlearn.noise.spectrum import OPPONENT, Context
from nlmlearn.protocol import Footprint, Model, Pullback, Tile
from nlmlearn.runtime.channels import channel_cosines, mix_channels
from nlmlearn.runtime.winograd import working_bytes

# Larger tiles save little overlap, and leave the caches. Threads share the work within a tile.
_TILE_PIXELS, _TILE_VOXELS = 420_000, 2_000_000
# Noise levels. A neighbour that differs by more shows something else, and is cut off here.
_FARTHEST = 4
_VIEWS = [
    (slice(None), slice(None, None, y), slice(None, None, x))
    for y, x in ((1, 1), (-1, -1), (1, -1), (-1, 1))
]


def with_neighbours(
    tile: Tile, given: Neighbours | None, context: Context, view: Window
) -> tuple[Neighbours, Context]:
    """Return a tile's neighbours, and its context with a map of the noise that merging left."""
    channels, *shape = tile.image.shape
    local = 1.0 if context.local is None else context.local
    if given is None:
        zeros, ones = np.zeros((channels, SPANS, *shape)), np.ones(shape)
        differences, noise, left = zeros, ones, np.zeros_like(context.maps[0])
    else:
        differences, noise = given
        differences = np.clip(differences, -_FARTHEST * noise, _FARTHEST * noise)
        left = np.log(local / whole_cells(noise[None])[0, :, ::2, ::2][view])
    neighbours = Neighbours(*(np.asarray(a, tile.image.dtype) for a in (differences, noise)))
    return neighbours, context._replace(maps=np.concatenate([context.maps, left[None]]))


def run_cascade(
    design: Design,
    parameters: Array,
    tile: Tile,
    context: Context | None = None,
    view: Window = _VIEWS[0],
    neighbours: Neighbours | None = None,
) -> tuple[Array, Pullback]:
    """Denoise a tile whose noise has unit variance; its channels are the design's, decorrelated.

    The network sees it through ``view``, which may mirror it. The pullback costs one more solve.
    """
    p = design.unpack(parameters)
    if design.film and context is not None:
        neighbours, context = with_neighbours(tile, neighbours, context, view)
    else:
        neighbours = None
    sides = zip(tile.origin[1:], tile.image.shape[2:], view[1:], strict=True)
    origin = tuple(-first - n if way.step == -1 else first for first, n, way in sides)
    network = Network(design, p, tile.differentiate, tile.threads, view, neighbours, origin)
    problem, local, back_network = network.set_up(tile.image, context)
    if not tile.differentiate:
        del back_network
    sharpness = None if local is None else 1 / local
    setting = Setting(
        design.search,
        design.solver_tol,
        sharpness,
        tile.valid,
        tile.threads,
        tile.separate,
        design.window,
    )
    result, back_solve = solve_problem(p, problem, setting)

    def pullback(by_result: Array) -> Array:
        gradient = np.zeros_like(parameters)
        g = design.unpack(gradient)
        back_network(back_solve(by_result.astype(parameters.dtype), g), g)
        return gradient

    return result, pullback


@dataclass(frozen=True)
class Cascade(Model):
    """The base class of models that are one network, which ``fit`` can tune.

    Attributes
    ----------
    design : the network's architecture
    preset : the name of the preset that it comes from
    strength : it treats noise as this many times its level
    """

    design: Any
    preset: str = ""
    strength: float = 1.0

    @property
    def takes_merged_frames(self) -> bool:
        """Whether it can denoise one frame whose noise varies from pixel to pixel."""
        return False

    def suits(self, shape: Shape) -> bool:
        """Return whether it can be trained further on (channels, z, y, x) images of a shape."""
        design = self.design
        depth_suits = shape[1] > 1 if design.slices > 1 else shape[1] == 1 or design.correlated
        return bool(depth_suits and (design.channels != 3 or shape[0] == 3))

    def with_search(self, search: Shape | None) -> Self:
        """Return the model with another search window, if one is given."""
        return replace(self, design=self.design.with_search(search)) if search else self

    @property
    def fitted_zoom(self) -> float | None:
        """The scale of the training images, if the model resamples."""
        return None

    def fixed_at(self, parameters: Array) -> tuple[Self, Array]:
        """Return a read-only copy of the parameters, whose prepared filters can be kept."""
        parameters = parameters.copy()
        parameters.flags.writeable = False
        return self, parameters

    def in_training(self) -> Self:
        """Return the model as it is differentiated."""
        return self

    def noise_estimator(self, estimator: NoiseEstimator) -> NoiseEstimator:
        """Return an estimator as it suits this model."""
        return estimator


@dataclass(frozen=True)
class CascadeModel(Cascade):
    """A cascade for images in any units.

    A one-channel design decorrelates several related channels with a cosine transform, and denoises
    each. An RGB design treats a single channel as the luminance of a grey picture.
    """

    design: Design

    @property
    def takes_merged_frames(self) -> bool:
        return self.design.blind and not self.footprint().halo[0]

    def footprint(self, channels: int = 1, differentiate: bool = False) -> Footprint:
        # The network sees further than the least halo, but too faintly to matter for white noise.
        design = self.design
        cells = 1 + max(design.blocks[0], 1) + min(design.blocks[2], 2)
        depth, rim = (
            design.search[0] + design.slices // 2,
            CELL * cells + max(*design.search[1:], 7) - 7,
        )
        return Footprint(
            (depth, *[rim + CELL * design.correlated] * 2),
            (depth, rim, rim),
            self._bytes_per_pixel(channels, differentiate),
            working_bytes(max(design.widths)),
            CELL,
            _TILE_VOXELS if depth else _TILE_PIXELS,
            separable=not depth and (design.blind or not design.correlated),
        )

    def _bytes_per_pixel(self, channels: int, differentiate: bool) -> int:
        design = self.design
        layers = [3 + (4 * n + 5) * differentiate for n in design.blocks]
        features = sum(
            w * n // 4**i for i, (w, n) in enumerate(zip(design.widths, layers, strict=True))
        )
        edges = len(half_window(design.search, design.search, design.window))
        if not differentiate:  # The features are gone before the graph is built.
            solve = 2 * edges + (55 + 10 * design.correlated) * design.channels
            return 50 * channels + max(
                solve, (2 * features // 3 if design.slices > 1 else features) + 40
            )
        one = 2 * edges + features + (150 + 40 * design.correlated) * design.channels
        return 50 * channels + one * max(channels // design.channels, 1) * design.views

    def _level(self, tile: Tile) -> float:
        return tile.level * self.strength

    def _context(self, tile: Tile, level: float, view: Window) -> Context:
        image = whole_cells(tile.image)
        if len(image) > self.design.channels:
            image = image.mean(axis=0, keepdims=True)
        return self._describe(tile, image, level, view)

    def _describe(self, tile: Tile, image: Array, level: float, view: Window) -> Context:
        """Describe a tile's noise; its ``image`` has whole cells and one or three channels."""
        tripled = len(image) < self.design.channels
        seen = image.repeat(self.design.channels, axis=0) if tripled else image
        conditioning = tile.conditioning or Conditioning.white(level, image, tile.axes)
        traits = (
            conditioning.traits if len(conditioning.traits) == trait_count(len(image)) else None
        )
        traits = np.zeros(trait_count(len(image))) if traits is None else traits.copy()
        traits[DEPTH] *= self.design.slices > 1
        conditioning = conditioning._replace(traits=traits)
        return (conditioning.tripled() if tripled else conditioning).context(seen, level, view)

    def run(
        self, parameters: Array, tile: Tile, neighbours: Neighbours | None = None
    ) -> tuple[Array, Pullback]:
        """Denoise a tile. A design that reads ``neighbours`` takes them in units of its level."""
        design, channels = self.design, len(tile.image)
        level, tripled = self._level(tile), design.channels > channels
        if design.channels == 3:
            basis = np.array([[np.sqrt(3)], [0], [0]]) if tripled else OPPONENT
        else:
            basis = channel_cosines(channels)
        inverse = basis.T / (3 if tripled else 1)
        if tripled and not design.correlated:
            level *= np.sqrt(3)

        def denoise(unit: Array) -> tuple[Array, Pullback]:
            mixed = mix_channels(basis, unit)
            change, tape, near = np.empty_like(mixed), [], neighbours
            if near is not None:
                differences = mix_channels(basis, near.differences * (tile.level / level))
                near = near._replace(differences=differences)
            for view in _VIEWS[: design.views]:
                context = self._context(tile, level, view) if design.correlated else None
                for first in range(0, len(mixed), design.channels):
                    part = slice(first, first + design.channels)
                    own = near and near._replace(differences=near.differences[part])
                    some = tile._replace(image=mixed[part])
                    result, back = run_cascade(design, parameters, some, context, view, own)
                    if view is _VIEWS[0]:
                        np.subtract(result, mixed[part], out=change[part])
                    else:
                        change[part] += result - mixed[part]
                    tape += [(part, back)] * tile.differentiate
                    del back

            def pullback(by_change: Array) -> Array:
                by_mixed = mix_channels(inverse.T, by_change) / design.views
                return np.asarray(reduce(iadd, (back(by_mixed[part]) for part, back in tape)))

            return mix_channels(
                inverse, change if design.views == 1 else change / design.views
            ), pullback

        return in_noise_units(denoise, tile.image, float(level), parameters, tile.axes)


def shipped(
    preset: str, search: Shape | None, channels: int, volume: bool, blind: bool, film: bool = False
) -> tuple[CascadeModel, Array]:
    """Return the preset's network for a kind of image, and for any noise or for white noise."""
    kind = "volume" if volume else "colour" if channels == 3 else "grey"
    design, parameters = load_preset(preset, kind, blind, film)
    return CascadeModel(design, preset).with_search(search), parameters


@dataclass(frozen=True)
class PresetModel(Model):
    """A model without parameters that passes each tile to the shipped network that suits it.

    Attributes
    ----------
    volume, blind : whether the image is a volume, and whether its noise needs a blind network
    film : whether the networks for merged frames are used
    """

    preset: str
    search: Shape | None = None
    volume: bool = False
    blind: bool = True
    film: bool = False

    def for_image(self, shape: Shape, noises: Sequence[Noise] | None) -> "PresetModel":
        blind = noises is None or any(noise.traits is not None for noise in noises)
        return PresetModel(self.preset, self.search, shape[0] > 1, blind, self.film)

    def footprint(self, channels: int = 1, differentiate: bool = False) -> Footprint:
        return _preset_footprint(self, channels, differentiate)

    def run(
        self, parameters: Array, tile: Tile, neighbours: Neighbours | None = None
    ) -> tuple[Array, Pullback]:
        blind = tile.conditioning is not None
        # Only the network for colour knows noise that colours share. It takes slices one by one.
        volume = self.volume and not (blind and len(tile.conditioning.traits) == trait_count(3))
        model, parameters = shipped(
            self.preset, self.search, len(tile.image), volume, blind, self.film
        )
        return model.run(parameters, tile, neighbours)


@lru_cache(maxsize=64)  # Planning the tiles asks for it many times.
def _preset_footprint(model: PresetModel, channels: int, differentiate: bool) -> Footprint:
    grey, own = (
        shipped(model.preset, model.search, count, model.volume, model.blind, model.film)[0]
        for count in (1, channels)
    )
    size = own.footprint(channels, differentiate).bytes_per_pixel
    return grey.footprint()._replace(bytes_per_pixel=size, separable=not model.volume)
