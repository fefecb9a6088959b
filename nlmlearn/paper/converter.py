"""Converting the paper model's parameters between the user's form and the internal one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.execution.layout import Layout
from nlmlearn.paper.defaults import EdgeWeight, Pretrained, automatic_parameters, suggested_pass
from nlmlearn.paper.inverse_problem import Adaptation
from nlmlearn.paper.parameters import EFFECTS, EXTRAS, PARAMETERS, RADII, TRAITS, PassParameters

_WIDER = (1, 2)  # A later pass has a cleaner guide, and can look this much further.
_MOST_SCALES = 5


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
