"""Edge weights from any function of the patch distance, which NumPy evaluates."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.assembly import Affinity, AffinityGradient, Assembly
from nlmlearn.graph.distance import patch_distances
from nlmlearn.graph.grid import Grid


class Profile(Protocol):
    """An edge's weight as a function of its patch distance d, in place of exp(−d)."""

    def value(self, d: Array) -> Array:
        """Return the weights."""

    def derivative(self, d: Array) -> Array:
        """Return their derivatives with respect to d."""


class ProfileAssembly(Assembly):
    """An assembly whose weights are exp(bias) · profile(scale · distance), stored as floats."""

    def __init__(
        self,
        grid: Grid,
        guides: Array,
        affinity: Affinity,
        storage: Any,
        threads: int,
        profile: Profile,
    ) -> None:
        self._profile = profile
        super().__init__(grid, guides, affinity, storage, threads)

    def _planes(self, function: Callable[[Array], Array], grid: Grid) -> Array:
        """Return exp(bias) · function(scale · distance) on each edge, and 0 where none exists."""
        edges, low, high = self._edges, grid.first_edge, grid.stop
        planes = grid.zeros(len(edges.shifts), self._guides.dtype)
        rows, reach = self._scratch((low, high), margins=2), int(self._passes.reach[0])
        for k, shift in enumerate(edges.shifts):
            patch_distances(self._guides, shift, low, high, self._passes, rows, reach - low)
            squares, *_, patches = rows[:, reach : reach + high - low]
            distance = patches + edges.centre * squares
            if len(sharpness := edges.sharpness):
                distance *= sharpness[low:high] * sharpness[low + shift : high + shift]
            exists = self.ends[low:high] + self.ends[low + shift : high + shift] > edges.ends_inside
            if exists.any():
                found = function(edges.scale[k] * distance[exists])
                planes[k, low:high][exists] = np.exp(edges.bias[k]) * found
        return planes

    def _weights(self, grid: Grid, storage: Any, threads: int) -> Array:
        weights = self._planes(self._profile.value, grid)
        for plane in weights:
            plane[plane <= self._edges.threshold] = 0
        return weights

    def _gradient(
        self, weights: Array, seeds: Any, factors: bool, guides: bool
    ) -> AffinityGradient:
        # The kernel assumes that a weight is minus its own derivative by d, so it is given that
        # derivative in place of the weights. Only the bias needs the weights themselves.
        slopes = self._planes(lambda d: -self._profile.derivative(d), self.laplacian.grid)
        for slope, plane in zip(slopes, weights, strict=True):
            slope[plane == 0] = 0
        by_bias = super()._gradient(weights, seeds, False, False).bias
        return super()._gradient(slopes, seeds, factors, guides)._replace(bias=by_bias)
