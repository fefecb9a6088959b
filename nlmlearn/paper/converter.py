"""The paper model's parameters from the user's arguments, with values for omitted ones, and back.

Two files hold the shipped ones as users would write them for a noise level of 1.
``training/paper_model.py`` learns them.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.execution.layout import Layout
from nlmlearn.paper.inverse_problem import Adaptation
from nlmlearn.paper.parameters import (
    EFFECTS,
    EXTRAS,
    PARAMETERS,
    RADII,
    TRAITS,
    PassParameters,
    neighbours,
)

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
_WIDER = (1, 2)  # A later pass has a cleaner guide, and can look this much further.
_MOST_SCALES = 5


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


def is_auto(value: Any) -> bool:
    """Return whether a parameter is "auto", which stands for one that the user has not given."""
    return isinstance(value, str) and value == "auto"


def passes_among(fitted: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the parameters of each pass, from the attributes that ``write`` gives."""
    return [{name: fitted[f"{name}_"] for name in PARAMETERS}, *fitted["later_passes_"]]


def _read_scales(scales: Sequence[Mapping[str, Any]] | None) -> Array:
    """Return the (scales, effects, groups, traits) array of a list with a dictionary per scale."""
    if scales is None:
        return np.asarray(PassParameters._field_defaults["scales"])
    try:
        table = np.array([[scale[name] for name in EFFECTS] for scale in scales], float)
    except (KeyError, TypeError, ValueError):
        table = np.empty(0)
    low, high = PARAMETERS["scales"].bounds
    shaped = table.shape[2:] in ((1, len(TRAITS)), (2, len(TRAITS)))
    if not (shaped and len(table) <= _MOST_SCALES and ((low <= table) & (table <= high)).all()):
        raise ValueError(
            f"scales must have a dictionary for each of 1 to {_MOST_SCALES} scales. Its entries "
            f"{', '.join(EFFECTS)} each need one or two rows of {len(TRAITS)} numbers from {low:g} "
            f"to {high:g}. Start from the scales_ of a fitted model."
        )
    return table


@dataclass(frozen=True)
class ParameterConverter:
    """Converts between the estimator's arguments and :class:`.PassParameters`.

    Attributes
    ----------
    edge_weight : the kernel's profile, which the automatic λ follows
    pretrained : if given, it supplies the values that are omitted
    adaptation : if given, it is applied to the values that are omitted
    """

    layout: Layout
    kernel: str
    patch: Shape
    search: Shape
    level: float
    channels: int
    edge_weight: EdgeWeight
    pretrained: Pretrained | None = None
    adaptation: Adaptation | None = None

    def _kernel_weight(self, weight: Any) -> tuple[Array, float]:
        """Return w(τ) and the centre's extra weight."""
        weight, combined = np.asarray(weight, float), self.kernel == "combined"
        if weight.ndim == 0 or (combined and weight.shape == (2,)):
            return np.full((1, 1, 1), weight.flat[-1]), float(weight.flat[0]) * combined
        sizes = tuple(2 * radius + 1 for radius in self.patch)
        shape = sizes[-self.layout.spatial_ndim :]
        if combined or weight.shape != shape:
            wanted = "a pair (centre, patch)" if combined else f"an array of shape {shape}"
            raise ValueError(
                f"kernel_weight has shape {weight.shape}; with kernel={self.kernel!r} and this "
                f"patch_radius it must be a number or {wanted}. To rebuild a fitted model, pass "
                "all of its learned_params_."
            )
        return weight.reshape(sizes), 0.0

    def _overridden(self, values: PassParameters, given: Mapping[str, Any]) -> PassParameters:
        stated = {name: value for name, value in given.items() if not is_auto(value)}
        changes: dict[str, Any] = {
            name: float(stated[name]) for name in EXTRAS[1:] if stated.get(name) is not None
        }
        if "offset_weights" in stated:
            offsets = stated["offset_weights"]
            changes["offset_weights"] = np.array([[1], [1]] if offsets is None else offsets, float)
        if "scales" in stated:
            changes["scales"] = _read_scales(stated["scales"])
        if not is_auto(fidelity := given.get("fidelity", "auto")):
            pixels = self.layout.read_map(fidelity, "fidelity") if np.ndim(fidelity) else fidelity
            changes["fidelity"] = np.array(pixels, float, ndmin=4, copy=None)
        if not is_auto(weight := given.get("kernel_weight", "auto")):
            changes["patch"], changes["centre"] = self._kernel_weight(weight)
        return values._replace(**changes)

    def _later(self, given: Mapping[str, Any]) -> "ParameterConverter":
        """Return the converter for a later pass, which has its own radii."""
        flat = self.layout.spatial_ndim < 3
        patch, search = (
            self.layout.per_axis(name, given[name])
            if name in given
            else tuple(radius and radius + more * flat for radius in radii)
            for name, radii, more in zip(RADII, (self.patch, self.search), _WIDER, strict=True)
        )
        return replace(
            self, patch=(0, 0, 0) if self.kernel == "yaroslavsky" else patch, search=search
        )

    def _automatic(self, weight: Any = "auto", ceiling: float = np.inf) -> PassParameters:
        kernel = None if is_auto(weight) else self._kernel_weight(weight)
        combined = self.kernel == "combined"
        return automatic_parameters(
            self.level,
            self.channels,
            self.patch,
            self.search,
            kernel,
            combined,
            self.edge_weight,
            ceiling,
        )

    def _suggested(self, index: int, count: int) -> PassParameters:
        if self.adaptation:  # Suggestions for several passes assume that the data are mixed.
            return self.adaptation.applied(replace(self, adaptation=None)._suggested(0, 1))
        if self.pretrained is None:
            return suggested_pass(self._automatic(), index, count)
        values = self.pretrained.values(self._automatic(), index, self.level, self.channels)
        return values._replace(scales=_read_scales(self.pretrained.passes[index].get("scales")))

    def read(
        self, passes: Sequence[Mapping[str, Any]], ceiling: float = np.inf, suggest: bool = False
    ) -> list[PassParameters]:
        """Resolve the parameters of each pass, with suggested values for those that are omitted.

        The first pass gets the paper's automatic values instead, unless there are pretrained values
        or ``suggest`` is set.
        """
        found = []
        for index, given in enumerate(passes):
            converter = self._later(given) if index else self
            if index or suggest or self.pretrained:
                values = converter._suggested(index, len(passes))
            else:
                values = self._first(given["kernel_weight"], ceiling)
            found.append(converter._overridden(values, given))
        return found

    def _first(self, weight: Any, ceiling: float) -> PassParameters:
        """Return the automatic values that suit a weight and a ceiling."""
        if self.adaptation is None:
            return self._automatic(weight, ceiling)
        own = self.adaptation.for_automatic()
        weight = weight if is_auto(weight) else np.divide(weight, own.weight)
        return own.applied(self._automatic(weight, ceiling / own.fidelity))

    def _written(self, values: PassParameters) -> dict[str, Any]:
        (fidelity, patch, centre), layout = values[:3], self.layout
        weight = patch.item() if patch.size == 1 else layout.spatial(patch).copy()
        offsets = values.offset_weights
        return {
            "fidelity": fidelity.item()
            if fidelity.size == 1
            else layout.write_map(fidelity).copy(),
            "kernel_weight": np.array([centre, weight]) if self.kernel == "combined" else weight,
            "offset_weights": None if (offsets == 1).all() else offsets.copy(),
        } | {name: float(getattr(values, name)) for name in EXTRAS[1:]}

    def write(self, passes: Sequence[PassParameters]) -> dict[str, Any]:
        """Return the fitted attributes for these passes: the inverse of :meth:`read`."""
        later = [
            self._written(values)
            | {n: getattr(values, n)[-self.layout.spatial_ndim :] for n in RADII}
            for values in passes[1:]
        ]
        first = {f"{name}_": value for name, value in self._written(passes[0]).items()}
        scales = [dict(zip(EFFECTS, rows, strict=True)) for rows in passes[0].scales.tolist()]
        return first | {"scales_": scales or None, "later_passes_": later}
