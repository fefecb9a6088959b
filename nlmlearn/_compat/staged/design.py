"""One stage of the first cascade, and where its parameters sit in one flat vector.

All images are in units of the noise level, shaped (groups, channels, z, y, x).
"""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.cascade.filters import ANALYSIS_SIZE, analyse, convolve, unfold
from nlmlearn.cascade.problem import (
    LARGEST_CORRECTION,
    OFFSET_FEATURES,
    Named,
    Problem,
    Setting,
    solve_problem,
)
from nlmlearn.runtime.properties import cached_property
from nlmlearn.runtime.simd import NARROW_LANES, round_up

#: Predicted per pixel and channel: a data correction, log λ, and two guide corrections.
MAPS = 4
#: Rows of the parameter ``mix``, which has one column per channel.
MIX = ("guide_gain", "noisy_guide", "noisy_data", "log_fidelity", "degree_power", "overshoot")


def predict_maps(
    p: Named, images: Array, features: Array | None
) -> tuple[Array, Array, Callable[..., tuple[Array | None, Array]]]:
    """Update the features from ``images``, and read the stage's per-pixel maps off them.

    The pullback takes the derivatives with respect to maps and features and a dictionary to fill,
    and returns those with respect to images and earlier features (the former only if there were
    earlier features).
    """
    first = features is None
    features, back_analyse = analyse(images, p["analysis"], features)
    blocks = []
    for expand, bias, reduce, shift in zip(
        p["expand"], p["expand_bias"], p["reduce"], p["reduce_bias"], strict=True
    ):
        hidden, back_expand = convolve(features, expand, bias, rectify=True)
        features, back_reduce = convolve(hidden, reduce, shift, base=features)
        blocks.append((back_expand, back_reduce))
    cells, back_head = convolve(features, p["head"], p["head_bias"])
    maps, back_unfold = unfold(cells, images.shape[2:])

    def pullback(by_maps: Array, by_features: Array | None, g: Named) -> tuple[Array | None, Array]:
        by_trunk, g["head"][...], g["head_bias"][...] = back_head(back_unfold(by_maps), by_features)
        for i, (back_expand, back_reduce) in reversed(list(enumerate(blocks))):
            by_hidden, g["reduce"][i], g["reduce_bias"][i] = back_reduce(by_trunk)
            by_trunk, g["expand"][i], g["expand_bias"][i] = back_expand(by_hidden, by_trunk)
        by_images, g["analysis"][...] = back_analyse(by_trunk, not first)
        return by_images, by_trunk

    return maps, features, pullback


def _planes(images: Array) -> Array:
    return images.reshape(-1, *images.shape[2:])


def solve_stage(
    p: Named, noisy: Array, previous: Array, maps: Array, setting: Setting
) -> tuple[Array, Callable[[Array, Named], tuple[Array, Array]]]:
    """Solve the nonlocal problem that ``maps`` describe.

    The pullback fills a dictionary and returns the derivatives with respect to ``previous`` and
    ``maps``.
    """
    gain, noisy_guide, noisy_data = p["mix"][:3, :, None, None, None]
    raw_correction, raw_log, first_guide, second_guide = np.split(maps, MAPS, axis=1)
    residual = noisy - previous
    corrected = previous + np.clip(raw_correction, -LARGEST_CORRECTION, LARGEST_CORRECTION)
    guides = np.concatenate(
        [gain * corrected + first_guide, noisy_guide * noisy + second_guide], axis=1
    )
    problem = Problem(*map(_planes, (corrected + noisy_data * residual, guides, raw_log)))
    result, back_solve = solve_problem({**p, "fidelity": p["mix"][3:]}, problem, setting)

    def pullback(by_out: Array, g: Named) -> tuple[Array, Array]:
        by_data, by_guides, by_log = (
            part.reshape(len(noisy), -1, *noisy.shape[2:])
            for part in back_solve(_planes(by_out), {**g, "fidelity": g["mix"][3:]})
        )
        by_first, by_second = np.split(by_guides, 2, axis=1)
        by_corrected = by_data + gain * by_first
        terms = by_first * corrected, by_second * noisy, by_data * residual
        g["mix"][:3] = [term.sum(axis=(0, 2, 3, 4)) for term in terms]
        by_correction = by_corrected * (np.abs(raw_correction) < LARGEST_CORRECTION)
        by_maps = np.concatenate([by_correction, by_log, by_guides], axis=1)
        return by_corrected - noisy_data * by_data, by_maps

    return result.reshape(noisy.shape), pullback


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
