"""The sizes of a cascade, and where each of its parameters sits in one flat vector."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.cascade.filters import ANALYSIS_SIZE
from nlmlearn.cascade.problem import OFFSET_FEATURES
from nlmlearn.noise.conditioning import EXTRA_TRAITS
from nlmlearn.noise.spectrum import context_sizes
from nlmlearn.runtime.properties import cached_property
from nlmlearn.runtime.simd import NARROW_LANES, round_up

#: Predicted per pixel and channel: a data correction, log λ, and two guide corrections.
MAPS = 4
#: How many spans of time a network with neighbours sees; the first is the frame itself.
SPANS = 4
#: The side in pixels of a cell of the third scale. Tiles start on multiples of it.
CELL = 8
#: The first features are cut off here, so that no contrast can drive the network out of range.
LARGEST_FEATURE = 32.0
#: The parameters whose size or meaning depends on the kind of image. Presets share the others.
PER_KIND = (
    "analysis", "context", "spectrum", "head", "head_bias",
    "guide_gain", "fidelity", "profile", "centre", "bias", "scale",
    "temporal", "gates", "gates_bias",
)  # fmt: skip
#: A network for ridges is told three maps: contrast, coarser contrast, and brightness.
RIDGE_MAPS = 3
_LARGEST_SIZE = 100  # Of any radius or count of blocks in a file's design.


@dataclass(frozen=True)
class Design:
    """A cascade's architecture.

    Attributes
    ----------
    widths : features at 1/2, 1/4, 1/8 and perhaps 1/16 of the image's size, in multiples of 16
    blocks : residual blocks on each scale; all but the coarsest have as many again on the way up
    search : the (z, y, x) radii of the nonlocal problem
    channels : 3 for RGB; a design for 1 takes any number of channels, each on its own
    slices : how many slices of a volume the first filters see
    correlated : whether the network is told the noise's spectrum and its level at each pixel
    views : how many mirrored views of the image are solved, and their results averaged
    solver_tol : the relative residual at which the solve stops
    ridges : whether the network draws a fingerprint's ridges, instead of correcting the image
    blind : whether it takes any noise, once that is stabilised, and is told all its traits
    film : whether it also reads a frame's neighbours, and weighs them into the problem's data
    window : the offsets within the radii that are edges, as in :func:`.half_window`
    """

    widths: Shape
    blocks: Shape
    search: Shape
    patch_radius: int = 1
    channels: int = 1
    slices: int = 1
    correlated: bool = False
    views: int = 1
    solver_tol: float = 0.03
    ridges: bool = False
    blind: bool = False
    film: bool = False
    window: str = "disc"

    @property
    def cell(self) -> int:
        """The side in pixels of a cell of the coarsest scale."""
        return 1 << len(self.widths)

    def to_json(self) -> str:
        """Write the design as text."""
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Design":
        """Read what :meth:`to_json` wrote."""
        fields: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in json.loads(text).items()
        }
        design = cls(**fields)
        # The kernels check no bounds, so a design from a file must be one that they can run.
        sizes = [design.patch_radius, design.slices, *design.blocks, *design.search]
        if (
            not len(design.widths) == len(design.blocks) == 3 + design.ridges
            or len(design.search) != 3
            or not all(
                isinstance(n, int) and n > 0 and n % NARROW_LANES == 0 for n in design.widths
            )
            or not all(isinstance(n, int) and 0 <= n <= _LARGEST_SIZE for n in sizes)
            or design.channels not in (1, 3)
            or design.slices % 2 == 0
            or (design.film and not (design.blind and design.correlated and design.slices == 1))
            or design.views not in range(1, 5)
            or design.window not in ("disc", "chequer")
        ):
            raise ValueError(f"This is not a valid design: {text}")
        return design

    def with_search(self, radii: Shape) -> "Design":
        """Return the design with another search window."""
        return replace(
            self, search=(0, *radii[1:]) if self.correlated and self.slices == 1 else radii
        )

    def block_names(self, scale: int, way: str) -> list[str]:
        """Name one scale's blocks on the way ``"down"`` or ``"up"``."""
        present = way == "down" or scale < len(self.widths) - 1
        return [f"{way}{scale}.{i}" for i in range(self.blocks[scale] * present)]

    @cached_property
    def shapes(self) -> dict[str, Shape]:
        """Each parameter's shape. A filter bank's last axes are its outputs."""
        channels, first = self.channels, self.widths[0]
        shapes: dict[str, Shape] = {
            "analysis": (channels, self.slices, ANALYSIS_SIZE, ANALYSIS_SIZE, first),
            "head": (3, 3, first, MAPS * channels * 4),
            "head_bias": (MAPS * channels * 4,),
            "guide_gain": (2, channels),
            "fidelity": (3, channels),
            "profile": (self.patch_radius + 1,),
            "centre": (1,),
            "bias": (OFFSET_FEATURES,),
            "scale": (OFFSET_FEATURES,),
        }
        if self.correlated or self.ridges:
            maps, numbers = (RIDGE_MAPS, 1) if self.ridges else context_sizes(channels)
            numbers += EXTRA_TRAITS * self.blind
            shapes |= {"context": (1, 1, maps + self.film, first), "spectrum": (numbers, first)}
        if self.film:
            shapes["temporal"] = (channels, SPANS, ANALYSIS_SIZE, ANALYSIS_SIZE, first)
            shapes |= {"gates": (3, 3, first, SPANS * 4), "gates_bias": (SPANS * 4,)}
        for scale, width in enumerate(self.widths):
            for block in self.block_names(scale, "down") + self.block_names(scale, "up"):
                for layer in "expand", "reduce":
                    shapes[f"{block}.{layer}"] = (3, 3, width, width)
                    shapes[f"{block}.{layer}_bias"] = (width,)
            for coarser in self.widths[scale + 1 : scale + 2]:
                shapes[f"descend{scale}"] = (2, 2, width, coarser)
                shapes[f"ascend{scale}"] = (coarser, 2, 2, width)
        return shapes

    @cached_property
    def _firsts(self) -> list[int]:
        sizes = [round_up(math.prod(shape), NARROW_LANES) for shape in self.shapes.values()]
        return list(map(int, np.cumsum([0, *sizes])))

    @property
    def size(self) -> int:
        """The length of the parameter vector."""
        return self._firsts[-1]

    def unpack(self, vector: Array) -> dict[str, Array]:
        """View a parameter vector as named arrays."""
        return {
            name: vector[first : first + math.prod(shape)].reshape(shape)
            for (name, shape), first in zip(self.shapes.items(), self._firsts, strict=False)
        }

    def pack(self, named: Mapping[str, Array]) -> Array:
        """Make a float32 parameter vector of named arrays."""
        vector = np.zeros(self.size, np.float32)
        for name, view in self.unpack(vector).items():
            view[...] = named[name]
        return vector

    def filter_matrices(self) -> list[Array]:
        """Index each filter bank of the vector as an (inputs, outputs) matrix."""
        return [
            bank.reshape(matrix_shape(name, bank.shape))
            for name, bank in self.unpack(np.arange(self.size)).items()
            if is_bank(name, bank.shape)
        ]


def is_bank(name: str, shape: Shape) -> bool:
    """Return whether a parameter is a filter bank, and so takes orthogonalised steps."""
    return len(shape) >= 4 and name != "context"


def matrix_shape(name: str, shape: Shape) -> tuple[int, int]:
    """Return the (inputs, outputs) of a filter bank."""
    outputs = math.prod(shape[1:]) if name.startswith("ascend") else shape[-1]
    return math.prod(shape) // outputs, outputs
