"""The sizes of a cascade, and where each of its parameters sits in one flat vector."""

import json
import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from nlmlearn._compat.staged.stage import MAPS, MIX
from nlmlearn._types import Array, Shape
from nlmlearn.cascade.filters import ANALYSIS_SIZE
from nlmlearn.cascade.problem import OFFSET_FEATURES
from nlmlearn.runtime.properties import cached_property
from nlmlearn.runtime.simd import NARROW_LANES, round_up


@dataclass(frozen=True)
class StagedDesign:
    """A cascade's architecture.

    Attributes
    ----------
    search : one (z, y, x) radius per stage
    blocks : residual filter blocks per stage
    width, hidden : features between and inside the blocks, in multiples of 16
    channels : 3 for decorrelated RGB; a design for 1 serves any number, with a shared graph
    slices : how many slices of a volume the first filters of a stage see
    solver_tol : of each solve; the parameters are trained with it, so a tighter one gains nothing
    """

    search: tuple[Shape, ...]
    blocks: tuple[int, ...]
    width: int
    hidden: int
    patch_radius: int = 2
    channels: int = 1
    slices: int = 1
    solver_tol: float = 0.03
    correlated = False

    def to_json(self) -> str:
        """Write the design as text."""
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "StagedDesign":
        """Read what :meth:`to_json` wrote."""
        fields = json.loads(text)
        fields.update(search=tuple(map(tuple, fields["search"])), blocks=tuple(fields["blocks"]))
        design = cls(**fields)
        # The kernels check no bounds, so a design from a file must be one that they can run.
        sizes = [
            design.patch_radius,
            *design.blocks,
            *(radius for radii in design.search for radius in radii),
        ]
        if (
            any(count <= 0 or count % NARROW_LANES for count in (design.width, design.hidden))
            or not all(isinstance(size, int) and 0 <= size <= 100 for size in sizes)
            or [len(radii) for radii in design.search] != [3] * len(design.blocks)
            or design.channels not in (1, 3)
            or design.slices % 2 == 0
        ):
            raise ValueError(f"This is not a valid design: {text}")
        return design

    def with_search(self, radii: Shape) -> "StagedDesign":
        """Return the design with this window in its last stage, and at most this in the others."""
        earlier = (tuple(map(min, radii, stage)) for stage in self.search[:-1])
        return replace(self, search=(*earlier, radii))

    def _shapes(self, stage: int) -> dict[str, Shape]:
        blocks, outputs = self.blocks[stage], 4 * MAPS * self.channels
        inputs = self.channels * (2 if stage else 1)
        basis = (OFFSET_FEATURES,)
        return {
            "analysis": (inputs, self.slices, ANALYSIS_SIZE, ANALYSIS_SIZE, self.width),
            "expand": (blocks, 3, 3, self.width, self.hidden),
            "expand_bias": (blocks, self.hidden),
            "reduce": (blocks, 3, 3, self.hidden, self.width),
            "reduce_bias": (blocks, self.width),
            "head": (3, 3, self.width, outputs),
            "head_bias": (outputs,),
            "mix": (len(MIX), self.channels),
            "profile": (self.patch_radius + 1,),
            "centre": (1,),
            "bias": basis,
            "scale": basis,
        }

    @cached_property
    def _layout(self) -> tuple[list[dict[str, tuple[slice, Shape]]], int]:
        stages: list[dict[str, tuple[slice, Shape]]] = [{} for _ in self.blocks]
        first = 0
        for stage, places in enumerate(stages):
            for name, shape in self._shapes(stage).items():
                places[name] = slice(first, first + math.prod(shape)), shape
                first += round_up(math.prod(shape), NARROW_LANES)
        return stages, first

    @property
    def size(self) -> int:
        """The length of the parameter vector."""
        return self._layout[1]

    def unpack(self, vector: Array) -> list[dict[str, Array]]:
        """View a parameter vector as named arrays, stage by stage."""
        return [
            {name: vector[place].reshape(shape) for name, (place, shape) in places.items()}
            for places in self._layout[0]
        ]

    def filter_matrices(self) -> list[Array]:
        """Index each filter bank of the vector as an (inputs, outputs) matrix."""
        return [
            bank.reshape(-1, bank.shape[-1])
            for stage in self.unpack(np.arange(self.size))
            for bank in (stage["analysis"], *stage["expand"], *stage["reduce"], stage["head"])
        ]
