"""The parameters of one pass of the paper's model, and those that a noise level suggests."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape

#: Maps patch distances to the weights of their edges.
EdgeWeight = Callable[[Array], Array]

_NO_OFFSETS = np.ones((2, 1))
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


class PassParameters(NamedTuple):
    """One pass. The defaults give the paper's equation; the same fields carry derivatives.

    Attributes
    ----------
    fidelity, patch, centre : λ as (channels, z, y, x), w(τ) as (z, y, x), and the centre pixel's
        extra weight. The arrays have length 1 throughout where they are uniform.
    offset_weights : factors on an edge's weight, and on its patch distance, at offsets of length
        1, 2, 4 and so on
    degree_power : a, in λ · η^a
    edge_power : b, in γ_xy / (η_x η_y)^b
    edge_blur : the width of the blur on each plane of weights
    step : s, in the result d + s · (u − d) for data d
    guide_blur : the width of a blur on the image, or last result, that the kernel compares
    noisy_guide : the factor with which the kernel also compares the noisy image itself
    noisy_data : the noisy image's share in the data, beside the last result; in the first pass,
        the blurred image stands for that
    noisy_result : how much of the noisy image's difference from the last result is added back
    patch_radius, search_radius : ρ and ε along (z, y, x)
    """

    fidelity: Array
    patch: Array
    centre: float = 0.0
    offset_weights: Array = _NO_OFFSETS
    degree_power: float = 0.0
    edge_power: float = 0.0
    edge_blur: float = 0.0
    step: float = 1.0
    guide_blur: float = 0.0
    noisy_guide: float = 0.0
    noisy_data: float = 1.0
    noisy_result: float = 0.0
    patch_radius: Shape = (0, 0, 0)
    search_radius: Shape = (0, 0, 0)


class Derivatives(NamedTuple):
    """Which costly derivatives a pass needs: by the kernel, by each tap, and by its guides."""

    kernel: bool
    taps: bool
    guides: bool


#: The fields that go beyond the paper; and those of them that mix the noisy image back in.
MIXING = ("noisy_guide", "noisy_data", "noisy_result")
EXTRAS = (
    "offset_weights",
    "degree_power",
    "edge_power",
    "edge_blur",
    "guide_blur",
    *MIXING,
    "step",
)


def offset_knots(search: Shape) -> int:
    """Count the lengths 1, 2, 4, … that span a search window."""
    return max(math.ceil(math.log2(max(*search, 1))) + 1, 2)


def offset_shares(offsets: Array, knots: int) -> Array:
    """Return each offset's share in each knot, interpolating in the logarithm of its length."""
    place = np.log2((offsets**2).sum(axis=1)) / 2
    return np.stack([np.interp(place, np.arange(knots), hat) for hat in np.eye(knots)], axis=1)


def ready_to_learn(values: PassParameters, learn: Collection[str]) -> PassParameters:
    """Give nonzero starts to the fields to be learned, because default fields are skipped."""
    firsts: dict[str, Any] = {
        "edge_blur": 0.6,
        "edge_power": 0.1,
        "guide_blur": 0.7,
        "noisy_guide": 0.3,
    }
    values = values._replace(
        **{n: v for n, v in firsts.items() if n in learn and not getattr(values, n)}
    )
    lacking = offset_knots(values.search_radius) - values.offset_weights.shape[1]
    if "offset_weights" in learn and lacking > 0:
        return values._replace(
            offset_weights=np.pad(values.offset_weights, [(0, 0), (0, lacking)], "edge")
        )
    return values


def neighbours(search: Shape) -> int:
    """Count a pixel's neighbours in a search window; at least 1."""
    return max(math.prod(2 * radius + 1 for radius in search) - 1, 1)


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
