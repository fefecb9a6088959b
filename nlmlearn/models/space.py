"""The paper model's parameters, and the vector in which an optimiser sees the learned ones."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.models.elements import Elements

_WEIGHT_RANGE = 1e6  # A kernel weight may move this factor beyond its start and the automatic one.
# The loss has a narrow valley along which log λ falls this fast as log w rises, keeping λ in
# proportion to the degree. The metric makes moves along the valley this much cheaper.
_VALLEY_SLOPE, _VALLEY_COST = 1.5, 0.1
_LIGHTEST_TAP = 1e-4  # Of the heaviest: a weight that starts at zero could never leave it.


class Values(NamedTuple):
    """λ as (channels, z, y, x), w(τ) as (z, y, x), and the centre pixel's extra weight.

    The arrays have length 1 throughout where they are uniform. The same fields carry derivatives.
    """

    fidelity: Array
    patch: Array
    centre: float = 0.0


def automatic_values(
    level: float,
    channels: int,
    patch: Shape,
    search: Shape,
    kernel: tuple[Array, float] | None,
    combined: bool,
    ceiling: float = math.inf,
) -> Values:
    """Choose λ for a noise level, and w too unless ``kernel`` gives w(τ) and the centre's weight.

    The factors follow the parameters learned on the Berkeley crops, for σ from 10 to 50
    and a range of windows. λ is in proportion to a pixel's degree in a flat region. Where that
    is above ``ceiling``, a chosen w rises until the two agree.
    """
    taps = math.prod(2 * radius + 1 for radius in patch)
    neighbours = math.prod(2 * radius + 1 for radius in search) - 1
    weight = 0.75 / (level**2 * (taps * channels + 2.5) * (1 + combined / taps))
    weights, centre = kernel or (np.full((1, 1, 1), weight), weight * combined)
    exponent = 2 * level**2 * channels * (float(weights.mean()) * taps + centre)
    greatest = 0.15 * max(neighbours, 1)
    fidelity = greatest * math.exp(-min(exponent, 15))
    if kernel is None and fidelity > ceiling:
        stretch = math.log(greatest / ceiling) / exponent
        fidelity, weights, centre = ceiling, weights * stretch, centre * stretch
    return Values(np.full((1, 1, 1, 1), fidelity), weights, centre)


class Space:
    """Learned values are ``start · exp(θ)``: logarithms keep them positive and alike in scale.

    ``"fidelity"`` and ``"kernel_weight"`` scale all of λ or w by one factor; the combined kernel's
    centre weight has its own. With ``elements`` θ holds a coefficient per node of a fidelity map.

    The metric gives a uniform change the same norm however many entries its block has. For a map
    it is H¹.
    """

    def __init__(
        self, start: Values, learn: Collection[str] = (), patch: Shape = (0, 0, 0),
        elements: Elements | None = None,
    ) -> None:  # fmt: skip
        self.elements, self.learns_taps = elements, "patch_weights" in learn
        self.learns_kernel = self.learns_taps or "kernel_weight" in learn
        if self.learns_taps:
            taps = np.broadcast_to(start.patch, [2 * radius + 1 for radius in patch])
            start = start._replace(patch=np.maximum(taps, _LIGHTEST_TAP * taps.max()))
        if elements:
            pixels = np.broadcast_to(start.fidelity.mean(axis=0), elements.shape)
            start = start._replace(fidelity=np.maximum(elements.sample(pixels), 1e-30))
        self.start = start
        sizes = [
            elements.size if elements else int("fidelity" in learn),
            start.patch.size if self.learns_taps else int(self.learns_kernel),
            int(self.learns_kernel and start.centre > 0),
        ]
        self.size = sum(sizes)
        self._fidelity, self._patch, self._centre = (
            slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)
        )

    def _scaled(self, theta: Array) -> Values:
        fidelity, patch, centre = self.start
        by_fidelity, by_patch, by_centre = (
            np.exp(theta[part]) if part.stop > part.start else np.ones(1)
            for part in (self._fidelity, self._patch, self._centre)
        )
        patch = patch * (by_patch.reshape(patch.shape) if self.learns_taps else by_patch)
        return Values(fidelity * by_fidelity, patch, centre * float(by_centre[0]))

    def values(self, theta: Array) -> Values:
        """Return the model's parameters."""
        if not self.size:
            return self.start
        values = self._scaled(theta)
        if self.elements:
            return values._replace(fidelity=self.elements.interpolate(values.fidelity)[None])
        return values

    def gradient(self, theta: Array, by: Values) -> Array:
        """Chain derivatives by λ, by log w (per tap, or in all) and by the log centre weight."""
        gradient, fidelity = np.zeros(self.size), self._scaled(theta).fidelity
        if self.elements:
            gradient[self._fidelity] = fidelity * self.elements.interpolate_adjoint(by.fidelity[0])
        else:
            gradient[self._fidelity] = np.vdot(fidelity, by.fidelity)
        gradient[self._patch], gradient[self._centre] = by.patch.ravel(), by.centre
        return gradient

    def penalty(self, theta: Array, weight: float) -> tuple[float, Array]:
        """Return ``weight`` times the map's squared H¹ norm per unit area, and its gradient."""
        gradient = np.zeros(self.size)
        if self.elements and weight:
            coefficients = self._scaled(theta).fidelity
            gradient[self._fidelity] = 2 * weight * coefficients * self.elements.apply(coefficients)
        return float(gradient.sum()) / 2, gradient

    def toward(self, other: Values) -> Array:
        """Return the θ that gives each learned block the mean that it has in ``other``."""
        theta = np.zeros(self.size)
        for field, part in enumerate((self._fidelity, self._patch, self._centre)):
            mine, theirs = (np.asarray(values[field]).mean() for values in (self.start, other))
            if mine > 0 and theirs > 0:
                theta[part] = np.log(theirs / mine)
        return theta

    def bounds(self, fidelity: tuple[float, float], automatic: Values) -> tuple[Array, Array]:
        """Return the box for θ that keeps λ within ``fidelity``."""
        far, reach = self.toward(automatic), math.log(_WEIGHT_RANGE)
        lower, upper = np.minimum(far, 0) - reach, np.maximum(far, 0) + reach
        start = self.start.fidelity if self.elements else self.start.fidelity.max()
        lower[self._fidelity], upper[self._fidelity] = (
            np.log(max(b, 1e-30) / start) for b in fidelity
        )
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
