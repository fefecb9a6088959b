"""The values of omitted parameters: from the noise level, from a pass's role, or shipped.

Two files hold the shipped ones as users would write them for a noise level of 1.
``training/paper_model.py`` learns them.
"""

import json
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.paper.parameters import EXTRAS, PassParameters, neighbours

#: The parameters for any noise on several scales, and those for white noise on one.
FILE = Path(__file__).with_name("pretrained.json")
ONE_SCALE_FILE = FILE.with_stem("pretrained-one-scale")
#: Maps patch distances to the weights of their edges.
EdgeWeight = Callable[[Array], Array]
# Rounded from what is learned on Berkeley crops at σ = 25. The fidelity is for 48 neighbours, and
# the selectivity multiplies the automatic w.
_ROLES = ("only", "first", "middle", "last")
_BY_ROLE: dict[str, tuple[Any, ...]] = {
    "fidelity": (1.6, 1.16, 2.3, 0.47),
    "selectivity": (3.6, 7, 19, 28),
    "offset_weights": (
        [[1, 2.6, 2.1, 1.3], [1, 1.43, 1.5, 2.1]],
        [[1, 0.8, 2], [1, 0.8, 1.2]],
        [[1, 3.5, 3.2, 2], [1, 1.1, 1.2, 1.5]],
        [[1, 0.8, 0.9, 1.4], [1, 0.9, 1.2, 0.9]],
    ),
    "degree_power": (0.3, 0.06, 0.47, 0.3),
    "edge_power": (0.27, 0.5, 0.12, 0.16),
    "edge_blur": (0.62, 0.7, 0.55, 3),
    "guide_blur": (0.58, 0.6, 0.32, 0.57),
    "noisy_guide": (0.05, 0.05, 0.18, 0.24),
    "noisy_data": (1, 1.7, 0.14, 0.2),
    "noisy_result": (0, -0.7, 0, 0),
    "step": (2.3, 1.56, 0.8, 1.3),
}
_SUGGESTED = {
    role: {name: row[i] for name, row in _BY_ROLE.items()} for i, role in enumerate(_ROLES)
}


def scaled_to_window(values: PassParameters, meant_for: int) -> PassParameters:
    """Adapt a λ that is meant for some number of neighbours to the pass's own search window."""
    power = max(1 - values.degree_power - 2 * values.edge_power, 0.3)
    factor = (neighbours(values.search_radius) / meant_for) ** power
    return values._replace(fidelity=values.fidelity * factor)


def suggested_pass(plain: PassParameters, index: int, count: int) -> PassParameters:
    """Suggest all fields of one of ``count`` passes, given the paper's automatic values."""
    role = (
        "only"
        if count == 1
        else "first"
        if index == 0
        else "last"
        if index == count - 1
        else "middle"
    )
    fields = dict(_SUGGESTED[role])
    fidelity, selectivity = fields.pop("fidelity"), fields.pop("selectivity")
    values = plain._replace(
        fidelity=np.full((1, 1, 1, 1), fidelity),
        patch=plain.patch * selectivity,
        centre=plain.centre * selectivity,
        offset_weights=np.array(fields.pop("offset_weights")),
        **fields,
    )
    return scaled_to_window(values, 48)


def automatic_parameters(
    level: float,
    channels: int,
    patch: Shape,
    search: Shape,
    kernel: tuple[Array, float] | None,
    combined: bool,
    edge_weight: EdgeWeight,
    ceiling: float = math.inf,
) -> PassParameters:
    """Choose λ for a noise level, and w too unless ``kernel`` gives w(τ) and the centre's weight.

    The factors follow the parameters learned on the Berkeley crops, for σ from 10 to 50
    and a range of windows. λ is in proportion to a pixel's degree in a flat region. Where that
    is above ``ceiling``, a chosen w rises until the two agree.
    """
    taps = math.prod(2 * radius + 1 for radius in patch)
    weight = 0.75 / (level**2 * (taps * channels + 2.5) * (1 + combined / taps))
    weights, centre = kernel or (np.full((1, 1, 1), weight), weight * combined)
    exponent = 2 * level**2 * channels * (float(weights.mean()) * taps + centre)
    greatest = 0.15 * neighbours(search)
    fidelity = greatest * max(float(edge_weight(np.array([exponent]))[0]), math.exp(-15))
    if kernel is None and fidelity > ceiling:
        stretch = max(math.log(greatest / ceiling) / exponent, 1)
        fidelity, weights, centre = ceiling, weights * stretch, centre * stretch
    return PassParameters(
        np.full((1, 1, 1, 1), fidelity), weights, centre, patch_radius=patch, search_radius=search
    )


@cache
def _shipped(file: Path) -> dict[str, dict[str, list[dict[str, Any]]]]:
    found: dict[str, Any] = json.loads(file.read_text("utf-8"))
    return found


def _radii(radii: list[int]) -> Shape:
    return (0,) * (3 - len(radii)) + tuple(radii)


class Pretrained(NamedTuple):
    """The shipped passes for one kind of image, and the number of channels that they are for."""

    passes: list[dict[str, Any]]
    channels: int

    @classmethod
    def find(cls, spatial_ndim: int, channels: int, n_passes: int, on_scales: bool) -> "Pretrained":
        """Return the set for some images. Signals take that of pictures."""
        kind = "volume" if spatial_ndim == 3 else "grey" if channels == 1 else "colour"
        sets = _shipped(FILE if on_scales else ONE_SCALE_FILE)[kind]
        if str(n_passes) not in sets:
            raise ValueError(
                f"The pretrained model has 1 to {len(sets)} passes, but n_passes is {n_passes}. "
                "Use fewer, or learn more with BilevelNonlocalRegressor(learn='all', preset=None)."
            )
        return cls(sets[str(n_passes)], 3 if kind == "colour" else 1)

    @property
    def radii(self) -> tuple[int, int]:
        """The first pass's radii of patch and search, which are the same along all axes."""
        return self.passes[0]["patch_radius"][0], self.passes[0]["search_radius"][0]

    def values(
        self, plain: PassParameters, index: int, level: float, channels: int
    ) -> PassParameters:
        """Return a pass's parameters for a noise level, in the windows that ``plain`` has.

        In another patch than the shipped one, w is uniform and keeps its sum.
        """
        given = self.passes[index]
        extras: dict[str, Any] = {name: given[name] for name in EXTRAS}
        extras["offset_weights"] = np.array(extras["offset_weights"])
        patch = np.array(given["kernel_weight"], ndmin=3) * self.channels / channels / level**2
        centre = 0.0
        if plain.centre or plain.patch_radius != _radii(given["patch_radius"]):
            taps = math.prod(2 * radius + 1 for radius in plain.patch_radius)
            factor = patch.sum() / (float(plain.patch.mean()) * taps + plain.centre)
            patch, centre = plain.patch * factor, plain.centre * factor
        values = plain._replace(
            fidelity=np.full((1, 1, 1, 1), given["fidelity"]), patch=patch, centre=centre, **extras
        )
        return scaled_to_window(values, neighbours(_radii(given["search_radius"])))
