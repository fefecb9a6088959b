"""The cascade as a model: its network sets up one nonlocal problem, which is then solved."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd

import numpy as np
from scipy import fft

from nlmlearn._types import Array, Shape, Window
from nlmlearn.graph.grid import half_window
from nlmlearn.models.cascade.design import CELL, Design
from nlmlearn.models.cascade.network import Network, whole_cells
from nlmlearn.models.cascade.presets import load_preset
from nlmlearn.models.cascade.problem import Setting, solve_problem
from nlmlearn.models.cascade.units import in_noise_units
from nlmlearn.motion.merging import SPANS
from nlmlearn.noise.conditioning import DEPTH, Conditioning, trait_count
from nlmlearn.noise.legacy.spectrum import Spectrum
from nlmlearn.noise.spectrum import OPPONENT, Context, context_sizes, white_share
from nlmlearn.protocol import Neighbours, Piece, Pullback
from nlmlearn.runtime.winograd import working_bytes

# Two threads can share a small picture; larger tiles save little.
_TILE_PIXELS = (160_000, 420_000)
_TILE_VOXELS = 2_000_000  # The same for volumes.
# Noise levels. A neighbour that differs by more shows something else, and is cut off here.
_FARTHEST = 4
_VIEWS = [
    (slice(None), slice(None, None, y), slice(None, None, x))
    for y, x in ((1, 1), (-1, -1), (1, -1), (-1, 1))
]


def _for_film(piece: Piece, context: Context, view: Window) -> tuple[Neighbours, Context]:
    """Return a piece's neighbours, and its context with a map of the noise that merging left."""
    channels, *shape = piece.image.shape
    local = 1.0 if context.local is None else context.local
    if piece.neighbours is None:
        zeros, ones = np.zeros((channels, SPANS, *shape)), np.ones(shape)
        differences, noise, left = zeros, ones, np.zeros_like(context.maps[0])
    else:
        differences, noise = piece.neighbours
        differences = np.clip(differences, -_FARTHEST * noise, _FARTHEST * noise)
        left = np.log(local / whole_cells(noise[None])[0, :, ::2, ::2][view])
    neighbours = Neighbours(*(np.asarray(a, piece.image.dtype) for a in (differences, noise)))
    return neighbours, context._replace(maps=np.concatenate([context.maps, left[None]]))


def run_cascade(
    design: Design,
    parameters: Array,
    piece: Piece,
    context: Context | None = None,
    view: Window = _VIEWS[0],
) -> tuple[Array, Pullback]:
    """Denoise a piece whose noise has unit variance; its channels are the design's, decorrelated.

    The network sees it through ``view``, which may mirror it. The pullback costs one more solve.
    """
    p = design.unpack(parameters)
    neighbours = None
    if design.film and context is not None:
        neighbours, context = _for_film(piece, context, view)
    network = Network(design, p, piece.differentiate, piece.threads, view, neighbours)
    problem, local, back_network = network.set_up(piece.image, context)
    if not piece.differentiate:
        del back_network
    sharpness = None if local is None else 1 / local
    setting = Setting(
        design.search, design.solver_tol, sharpness, piece.valid, piece.threads, piece.separate
    )
    result, back_solve = solve_problem(p, problem, setting)

    def pullback(by_result: Array) -> Array:
        gradient = np.zeros_like(parameters)
        g = design.unpack(gradient)
        back_network(back_solve(by_result.astype(parameters.dtype), g), g)
        return gradient

    return result, pullback


def mix_channels(matrix: Array, image: Array) -> Array:
    """Multiply an image's channels by a matrix."""
    if matrix.shape == (1, 1):
        return image
    return np.asarray(np.einsum("ij,j...->i...", matrix.astype(image.dtype), image))


@dataclass(frozen=True)
class CascadeModel:
    """A cascade for images in any units; it treats noise as ``strength`` times its level.

    A design for one channel takes several related ones apart by a cosine transform. A design for
    RGB takes a single channel as the luminance of a grey picture. Tiles overlap by ``margin`` more,
    for a filter that follows.
    """

    design: Design
    strength: float = 1.0
    margin: Shape = (0, 0, 0)
    cell, shares_threads = CELL, True

    @property
    def separable(self) -> bool:
        """Whether it can take a piece whose slices are ``separate`` pictures."""
        return not self.halo[0] and (self.design.blind or not self.design.correlated)

    @property
    def least_halo(self) -> Shape:
        """The overlap for white noise. The network sees further, but too faintly to matter."""
        design = self.design
        cells = 1 + max(design.blocks[0], 1) + min(design.blocks[2], 2)
        rim = CELL * cells + max(*design.search[1:], 7) - 7
        own = (design.search[0] + design.slices // 2, rim, rim)
        return tuple(a + b for a, b in zip(own, self.margin, strict=True))

    @property
    def halo(self) -> Shape:
        """The overlap that tiles need; correlated noise is judged from further away."""
        depth, *across = self.least_halo
        return (depth, *(rim + CELL * self.design.correlated for rim in across))

    @property
    def fixed_bytes(self) -> int:
        """The memory that a run takes whatever its size."""
        return working_bytes(max(self.design.widths))

    def tile_pixels(self, pixels: int) -> int:
        """Return the size of tile that runs fastest."""
        return _TILE_VOXELS if self.halo[0] else int(np.clip(pixels // 6, *_TILE_PIXELS))

    def bytes_per_pixel(self, channels: int, differentiate: bool) -> int:
        """Bound the working memory of :meth:`run`."""
        design = self.design
        layers = [3 + (4 * n + 5) * differentiate for n in design.blocks]
        features = sum(
            w * n // 4**i for i, (w, n) in enumerate(zip(design.widths, layers, strict=True))
        )
        edges = len(half_window(design.search, design.search, disc=True))
        if not differentiate:  # The features are gone before the graph is built.
            solve = 2 * edges + (95 + 20 * design.correlated) * design.channels
            return 50 * channels + max(
                solve, (2 * features // 3 if design.slices > 1 else features) + 40
            )
        one = 2 * edges + features + (150 + 40 * design.correlated) * design.channels
        return 50 * channels + one * max(channels // design.channels, 1) * design.views

    def _context(self, piece: Piece, level: float, view: Window) -> Context:
        image, channels = whole_cells(piece.image), self.design.channels
        if len(image) > channels:
            image = image.mean(axis=0, keepdims=True)
        tripled = len(image) < channels
        seen = image.repeat(channels, axis=0) if tripled else image
        if not self.design.blind:
            spectrum = piece.spectrum
            if spectrum is None or len(spectrum.shape) != context_sizes(len(image))[1]:
                spectrum = Spectrum.white(level, image)
            spectrum = spectrum.tripled() if tripled else spectrum
            return replace(spectrum, level=level).context(seen[:, *view])
        conditioning = piece.conditioning or Conditioning.white(level, image, piece.axes)
        traits = (
            conditioning.traits if len(conditioning.traits) == trait_count(len(image)) else None
        )
        traits = np.zeros(trait_count(len(image))) if traits is None else traits.copy()
        traits[DEPTH] *= self.design.slices > 1
        conditioning = conditioning._replace(traits=traits)
        return (conditioning.tripled() if tripled else conditioning).context(seen, level, view)

    def run(self, parameters: Array, piece: Piece) -> tuple[Array, Pullback]:
        """Denoise a piece."""
        design, channels, spectrum = self.design, len(piece.image), piece.spectrum
        level, tripled = piece.level * self.strength, design.channels > channels
        if design.channels == 3:
            basis = np.array([[np.sqrt(3)], [0], [0]]) if tripled else OPPONENT
        else:
            basis = fft.dct(np.eye(channels), axis=0, norm="ortho")
        inverse = basis.T / (3 if tripled else 1)
        if spectrum is not None and not design.correlated:
            level *= white_share(spectrum.shape)
        if tripled and not design.correlated:
            level *= np.sqrt(3)

        def denoise(unit: Array) -> tuple[Array, Pullback]:
            mixed = mix_channels(basis, unit)
            change, tape, near = np.zeros_like(mixed), [], piece.neighbours
            if near is not None:
                differences = mix_channels(basis, near.differences * (piece.level / level))
                near = near._replace(differences=differences)
            for view in _VIEWS[: design.views]:
                context = self._context(piece, level, view) if design.correlated else None
                for first in range(0, len(mixed), design.channels):
                    part = slice(first, first + design.channels)
                    own = near and near._replace(differences=near.differences[part])
                    some = piece._replace(image=mixed[part], neighbours=own)
                    result, back = run_cascade(design, parameters, some, context, view)
                    change[part] += result - mixed[part]
                    tape += [(part, back)] * piece.differentiate
                    del back

            def pullback(by_change: Array) -> Array:
                by_mixed = mix_channels(inverse.T, by_change) / design.views
                return np.asarray(reduce(iadd, (back(by_mixed[part]) for part, back in tape)))

            return mix_channels(
                inverse, change if design.views == 1 else change / design.views
            ), pullback

        return in_noise_units(denoise, piece.image, float(level), parameters, piece.axes)


def shipped(
    preset: str, search: Shape | None, channels: int, volume: bool, blind: bool, film: bool = False
) -> tuple[CascadeModel, Array]:
    """Return the preset's network for a kind of image, and for any noise or for white noise."""
    kind = "volume" if volume else "colour" if channels == 3 else "grey"
    design, parameters = load_preset(preset, kind, blind, film)
    return CascadeModel(design if search is None else design.with_search(search)), parameters


@dataclass(frozen=True)
class PresetModel:
    """A preset that gives each piece to the network for its kind; it has no parameters."""

    preset: str
    search: Shape | None
    volume: bool
    blind: bool
    film: bool = False
    cell, shares_threads = CELL, True

    @property
    def separable(self) -> bool:
        """Whether it can take a piece whose slices are ``separate`` pictures."""
        return not self.volume

    def _widest(self, channels: int) -> CascadeModel:
        return shipped(self.preset, self.search, channels, self.volume, self.blind, self.film)[0]

    @property
    def halo(self) -> Shape:
        """The overlap that tiles need."""
        return self._widest(1).halo

    @property
    def least_halo(self) -> Shape:
        """The overlap that tiles keep when memory is short."""
        return self._widest(1).least_halo

    @property
    def fixed_bytes(self) -> int:
        """The memory that a run takes whatever its size."""
        return self._widest(1).fixed_bytes

    def tile_pixels(self, pixels: int) -> int:
        """Return the size of tile that runs fastest."""
        return self._widest(1).tile_pixels(pixels)

    def bytes_per_pixel(self, channels: int, differentiate: bool) -> int:
        """Bound the working memory of :meth:`run`."""
        return self._widest(channels).bytes_per_pixel(channels, differentiate)

    def run(self, parameters: Array, piece: Piece) -> tuple[Array, Pullback]:
        """Denoise a piece."""
        blind = piece.conditioning is not None
        # Only the network for colour knows noise that colours share. It takes slices one by one.
        rgb = piece.conditioning is not None and len(piece.conditioning.traits) == trait_count(3)
        volume = self.volume and not rgb
        model, parameters = shipped(
            self.preset, self.search, len(piece.image), volume, blind, self.film
        )
        return model.run(parameters, piece)
