"""What the upper level learns, and the vector and the box in which an optimiser sees it."""

from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.grid import box_offsets
from nlmlearn.paper.converter import ParameterConverter
from nlmlearn.paper.elements import Elements
from nlmlearn.paper.parameters import (
    PARAMETERS,
    Derivatives,
    Parameter,
    PassParameters,
    moved_by,
    ready_to_learn,
)

_VALLEY_SLOPE = 1.5  # Along the loss's narrow valley, log λ falls this fast as log w rises.
_VALLEY_COST = 0.1  # The metric makes moves along that valley cheaper by this factor.
_LIGHTEST_TAP = 1e-4  # Of the heaviest: a weight that starts at zero could never leave it.
_MOST_PROBED = 150  # Parameters. Measuring a metric costs one solve for each.


class LogParametrisation:
    """One pass's learned values, as ``start · exp(θ)``: so they are positive and alike in scale.

    ``"fidelity"`` and ``"kernel_weight"`` scale all of λ or w by one factor; the combined kernel's
    centre weight has its own. With ``elements`` θ holds a coefficient per node of a fidelity map.

    The metric gives a uniform change the same norm however many entries its block has. For a map
    it is H¹.
    """

    def __init__(
        self,
        start: PassParameters,
        learn: Collection[str] = (),
        elements: Elements | None = None,
        table: Mapping[str, Parameter] = PARAMETERS,
    ) -> None:
        patch = start.patch_radius
        self.elements, self.learns_taps = (
            elements,
            "patch_weights" in learn or "patch_profile" in learn,
        )
        self.learns_kernel = self.learns_taps or "kernel_weight" in learn
        if self.learns_taps:
            taps = np.broadcast_to(start.patch, [2 * radius + 1 for radius in patch])
            start = start._replace(patch=np.maximum(taps, _LIGHTEST_TAP * taps.max()))
        # Each tap's entry in θ. In a profile, taps that mirror or turn into each other share one.
        self._rings = np.arange(start.patch.size)
        if "patch_profile" in learn and "patch_weights" not in learn:
            places = np.abs(box_offsets(patch))
            places[:, 1:].sort(axis=1)
            self._rings = np.unique(places, axis=0, return_inverse=True)[1].ravel()
        if elements:
            pixels = np.broadcast_to(start.fidelity.mean(axis=0), elements.shape)
            start = start._replace(fidelity=np.maximum(elements.sample(pixels), 1e-30))
        fields = {n: getattr(start, n) for n in moved_by(learn, table) if n in start._fields[3:]}
        self.extras = {name: table[name] for name, value in fields.items() if np.size(value)}
        within = {name: np.clip(fields[name], *row.bounds) for name, row in self.extras.items()}
        self.start = start = start._replace(**within)
        sizes = [
            elements.size if elements else int("fidelity" in learn),
            int(self._rings.max()) + 1 if self.learns_taps else int(self.learns_kernel),
            int(self.learns_kernel and start.centre > 0),
            *(row.entries(getattr(start, name)).size for name, row in self.extras.items()),
        ]
        self.size = sum(sizes)
        self._fidelity, self._patch, self._centre, *parts = (
            slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)
        )
        self._extras = list(zip(self.extras, self.extras.values(), parts, strict=True))
        self.acts_on = {row.acts_on for row in self.extras.values()}

    @property
    def extends_kernel(self) -> bool:
        """Whether any parameter of :class:`.ExtendedKernel` is set or learned."""
        start, names = self.start, ("degree_power", "edge_power", "edge_blur")
        used = (start.offset_weights != 1).any() or any(getattr(start, name) for name in names)
        return bool(used or "kernel" in self.acts_on)

    def _scaled(self, theta: Array) -> PassParameters:
        fidelity, patch, centre = self.start[:3]
        by_fidelity, by_patch, by_centre = (
            np.exp(theta[part]) if part.stop > part.start else np.ones(1)
            for part in (self._fidelity, self._patch, self._centre)
        )
        patch = patch * (
            by_patch[self._rings].reshape(patch.shape) if self.learns_taps else by_patch
        )
        return self.start._replace(
            fidelity=fidelity * by_fidelity,
            patch=patch,
            centre=centre * float(by_centre[0]),
            **{n: row.moved(getattr(self.start, n), theta[part]) for n, row, part in self._extras},
        )

    def values(self, theta: Array) -> PassParameters:
        """Return the model's parameters."""
        if not self.size:
            return self.start
        values = self._scaled(theta)
        if self.elements:
            return values._replace(fidelity=self.elements.interpolate(values.fidelity)[None])
        return values

    def gradient(self, theta: Array, by: PassParameters) -> Array:
        """Chain derivatives by λ, by log w (per tap, or in all) and by the log centre weight.

        Those with respect to the other fields are plain.
        """
        gradient, values = np.zeros(self.size), self._scaled(theta)
        fidelity = values.fidelity
        for name, row, part in self._extras:
            gradient[part] = row.chained(getattr(values, name), getattr(by, name))
        if self.elements:
            gradient[self._fidelity] = fidelity * self.elements.interpolate_adjoint(by.fidelity[0])
        else:
            gradient[self._fidelity] = np.vdot(fidelity, by.fidelity)
        by_patch = (
            np.bincount(self._rings, by.patch.ravel()) if self.learns_taps else by.patch.ravel()
        )
        gradient[self._patch], gradient[self._centre] = by_patch, by.centre
        return gradient

    def penalty(self, theta: Array, weight: float) -> tuple[float, Array]:
        """The second term of equation 5.1: return β‖λ‖² in H¹ per unit area, and its gradient."""
        gradient = np.zeros(self.size)
        if self.elements and weight:
            coefficients = self._scaled(theta).fidelity
            gradient[self._fidelity] = 2 * weight * coefficients * self.elements.apply(coefficients)
        return float(gradient.sum()) / 2, gradient

    def toward(self, other: PassParameters) -> Array:
        """Return the θ that gives each learned block the mean that it has in ``other``."""
        theta = np.zeros(self.size)
        for field, part in enumerate((self._fidelity, self._patch, self._centre)):
            mine, theirs = (np.asarray(values[field]).mean() for values in (self.start, other))
            if mine > 0 and theirs > 0:
                theta[part] = np.log(theirs / mine)
        return theta

    def bounds(
        self, fidelity: tuple[float, float], automatic: PassParameters
    ) -> tuple[Array, Array]:
        """Return the box for θ that keeps λ within ``fidelity``."""
        far, (below, above) = self.toward(automatic), np.log(PARAMETERS["kernel_weight"].bounds)
        lower, upper = np.minimum(far, 0) + below, np.maximum(far, 0) + above
        start = self.start.fidelity if self.elements else self.start.fidelity.max()
        lower[self._fidelity], upper[self._fidelity] = (
            np.log(max(b, 1e-30) / start) for b in fidelity
        )
        for name, row, part in self._extras:
            lower[part], upper[part] = row.box(getattr(self.start, name))
        return lower, upper

    def _blockwise(self, vector: Array, inverse: bool) -> Array:
        out = vector.copy()
        out[self._patch] *= (_VALLEY_COST / max(len(out[self._patch]), 1)) ** (-1 if inverse else 1)
        if self.elements:
            operator = self.elements.solve if inverse else self.elements.apply
            out[self._fidelity] = operator(vector[self._fidelity])
        return out

    def _sheared(self, vector: Array, source: slice, target: slice, sign: int) -> Array:
        out = vector.copy()
        out[target] += sign * _VALLEY_SLOPE * vector[source].sum() / max(len(out[self._patch]), 1)
        return out

    def apply(self, vector: Array) -> Array:
        """Multiply by the metric's matrix."""
        straight = self._sheared(vector, self._patch, self._fidelity, 1)
        return self._sheared(
            self._blockwise(straight, inverse=False), self._fidelity, self._patch, 1
        )

    def solve(self, vector: Array) -> Array:
        """Turn a derivative into the gradient for the metric."""
        straight = self._sheared(vector, self._fidelity, self._patch, -1)
        return self._sheared(
            self._blockwise(straight, inverse=True), self._patch, self._fidelity, -1
        )


class JointParametrisation:
    """The parametrisations of all passes, one after another in θ."""

    def __init__(self, passes: Sequence[LogParametrisation]) -> None:
        self.passes, self.size = passes, sum(space.size for space in passes)
        self.learns_kernel = any(space.learns_kernel for space in passes)

    @property
    def needs_measured_metric(self) -> bool:
        """Whether more than the paper's parameters are learned, and few enough to probe each."""
        more = len(self.passes) > 1 or bool(self.passes[0].extras)
        return more and self.size <= _MOST_PROBED and not self.passes[0].elements

    def parts(self, vector: Array) -> list[tuple[LogParametrisation, Array]]:
        """Pair each pass's space with its part of a vector."""
        ends = zip(self.passes, accumulate(space.size for space in self.passes), strict=True)
        return [(space, vector[end - space.size : end]) for space, end in ends]

    def values(self, theta: Array) -> list[PassParameters]:
        """Return each pass's parameters."""
        return [space.values(part) for space, part in self.parts(theta)]

    def derivatives(self, index: int) -> Derivatives:
        """Mark which costly derivatives a pass needs."""
        space = self.passes[index]
        return Derivatives(
            kernel=space.learns_kernel or bool(space.acts_on - {"result"}),
            taps=space.learns_taps,
            guides=index > 0 or "guides" in space.acts_on,
        )

    def gradient(self, theta: Array, derivatives: Sequence[PassParameters]) -> Array:
        """Chain each pass's derivatives to the gradient with respect to θ."""
        pairs = zip(self.parts(theta), derivatives, strict=True)
        return np.concatenate([space.gradient(part, by) for (space, part), by in pairs])

    def penalty(self, theta: Array, weight: float) -> tuple[float, Array]:
        """Return the penalty on fidelity maps, and its gradient."""
        values, gradients = zip(*(s.penalty(t, weight) for s, t in self.parts(theta)), strict=True)
        return sum(values), np.concatenate(gradients)

    def toward(self, others: Sequence[PassParameters]) -> Array:
        """Return the θ that brings each pass's λ and w to those of ``others``."""
        return np.concatenate([s.toward(v) for s, v in zip(self.passes, others, strict=True)])

    def bounds(
        self, fidelity: tuple[float, float], automatic: Sequence[PassParameters]
    ) -> tuple[Array, Array]:
        """Return the box for θ."""
        boxes = [s.bounds(fidelity, v) for s, v in zip(self.passes, automatic, strict=True)]
        lower, upper = np.concatenate(boxes, axis=1)
        return lower, upper

    def apply(self, vector: Array) -> Array:
        """Multiply by the metric's matrix."""
        return np.concatenate([space.apply(part) for space, part in self.parts(vector)])

    def solve(self, vector: Array) -> Array:
        """Turn a derivative into the gradient for the metric."""
        return np.concatenate([space.solve(part) for space, part in self.parts(vector)])


class SearchSpace(NamedTuple):
    """The parametrisation θ, its box, and the θ that the noise level suggests."""

    space: JointParametrisation
    bounds: tuple[Array, Array]
    automatic: Array

    @property
    def start(self) -> Array:
        """The θ of the starting values, within the box."""
        return np.clip(np.zeros(self.space.size), *self.bounds)


def starting_values(
    converter: ParameterConverter,
    given: Sequence[Mapping[str, Any]],
    learn: Collection[str],
    previous: Sequence[Mapping[str, Any]] = (),
) -> list[PassParameters]:
    """Resolve each pass. What is learned starts from the ``previous`` fit, if there is one."""
    moving, passes = moved_by(learn), list(map(dict, given))
    for own, fitted in zip(passes, previous, strict=False):
        own.update({name: value for name, value in fitted.items() if name in moving})
    # If all is learned, what is not given starts from a good value.
    start = converter.read(passes, suggest="all" in learn and not previous)
    if "kernel_weight" in moving and not all(values.patch.any() for values in start):
        raise ValueError(
            "A learned kernel_weight cannot start from 0. Use 'auto' or a positive number."
        )
    return start


def search_space(
    converter: ParameterConverter,
    start: list[PassParameters],
    learn: set[str],
    kernel_weight: Any,
    fidelity_bounds: tuple[float, float],
    elements: Elements | None,
) -> SearchSpace:
    """Return the space around the ``start``; ``kernel_weight`` is the first pass's, as given."""
    moving, automatic = moved_by(learn), start
    if "all" not in learn and converter.pretrained is None:
        ceiling = fidelity_bounds[1] if "fidelity" in moving else float(start[0].fidelity.mean())
        weight = "auto" if "kernel_weight" in moving else kernel_weight
        automatic = [converter.read([{"kernel_weight": weight}], ceiling)[0], *start[1:]]
    passes = [LogParametrisation(ready_to_learn(v, learn), learn, elements) for v in start]
    space = JointParametrisation(passes)
    return SearchSpace(space, space.bounds(fidelity_bounds, automatic), space.toward(automatic))
