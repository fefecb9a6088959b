"""The graph and the fidelity of one pass, and the adjoint of that map."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.assembly import Affinity, Assembly
from nlmlearn.graph.grid import grid_for
from nlmlearn.graph.smoothing import Smoothing
from nlmlearn.models.paper.blur import BLUR_RADIUS, blur_taps
from nlmlearn.models.paper.values import Values, offset_shares
from nlmlearn.noise.models import Piece

DEGREE_FLOOR = 0.01
_FIDELITY_RANGE = (1e-25, 1e25)  # These and the largest guide value keep float32 finite.
_LARGEST_GUIDE = 1e15


class Limits(NamedTuple):
    """What lies beyond the image's border, and the weight up to which edges are dropped."""

    boundary: str = "free"
    threshold: float = 0.0


class Kernel:
    """Builds a pass's Laplacian and λ. ``scale`` takes the ``guides`` to the units of w."""

    def __init__(
        self,
        values: Values,
        limits: Limits,
        guides: Array,
        scale: Array,
        storage: Any,
        piece: Piece,
    ) -> None:
        self._values, patch = values, values.patch_radius
        self._unit = unit = max(float(values.patch.max()), values.centre) or 1.0
        taps, sizes = values.patch / unit, [2 * radius + 1 for radius in patch]
        factors = [taps]
        if taps.size == 1 and max(sizes) > 1:  # A uniform patch is one pass per axis.
            lines = np.diag(np.subtract(sizes, 1)) + 1
            factors = [np.ones(line) for line in lines if line.max() > 1]
            factors[0] *= taps
        smooths = bool(values.edge_power or values.edge_blur)
        rim = (patch[0], *(max(radius, BLUR_RADIUS * smooths) for radius in patch[1:]))
        self.grid = grid = grid_for(guides.shape[1:], values.search_radius, rim, limits.boundary)
        self._shares = offset_shares(grid.offsets, values.offset_weights.shape[1])
        bias, log_scale = np.einsum("ij,kj->ik", np.log(values.offset_weights), self._shares)
        self._scale = np.exp(log_scale)
        self._factor = np.minimum(math.sqrt(unit) * scale, _LARGEST_GUIDE).astype(guides.dtype)
        affinity = Affinity(
            factors, values.centre / unit, bias, self._scale, limits.threshold, valid=piece.valid
        )
        self._assembly = Assembly(grid, guides * self._factor, affinity, storage, piece.threads)
        self.laplacian = self._assembly.laplacian

        self._uniform = tuple(axis for axis, n in enumerate(values.fidelity.shape) if n == 1)
        self._window = tuple(
            slice(None) if axis in self._uniform else slice(first, first + n)
            for axis, first, n in zip(range(4), (0, *piece.origin), piece.image.shape, strict=True)
        )
        self.fidelity = values.fidelity[self._window]
        if values.degree_power:
            power = np.exp(float(values.degree_power) * grid.image(self._log_degree[None]))
            self.fidelity = self.fidelity * power
        self.fidelity = np.clip(self.fidelity, *_FIDELITY_RANGE)
        self._smoothing = None
        if smooths:
            ends = np.exp(-float(values.edge_power) * self._log_degree)
            self._smoothing = Smoothing(self._assembly, ends, blur_taps(values.edge_blur)[0])
            self.laplacian = self._smoothing.laplacian

    @cached_property
    def _log_degree(self) -> Array:
        raw = self._assembly.laplacian
        return np.asarray(np.log(raw.degree + DEGREE_FLOOR) * raw.inside)

    def gradient(
        self, state: Array, adjoint: Array, by_pixel: Array, wanted: set[str]
    ) -> tuple[Values, Array | None]:
        """Pull back a solve, given the derivative ``by_pixel`` by each pixel's λ.

        ``wanted`` names the costly results that are needed: "kernel", "taps" and "guides". Return
        the derivatives as :meth:`Space.gradient` takes them, and those by the guides.
        """
        values, grid, raw = self._values, self.grid, self._assembly.laplacian
        by_log = by_pixel * self.fidelity
        by_fidelity = np.zeros(values.fidelity.shape)
        by_fidelity[self._window] = by_log.sum(axis=self._uniform, keepdims=True, dtype=float)
        by_fidelity /= np.maximum(values.fidelity, _FIDELITY_RANGE[0])
        by = Values(by_fidelity, np.zeros(1))
        if not wanted:
            return by, None
        log_degree = self._log_degree
        by_log = grid.flatten(by_log.sum(axis=0, keepdims=True), raw.dtype)[0]
        by = by._replace(degree_power=float(np.sum(by_log * log_degree, dtype=float)))
        by_log_degree, by_weights = float(values.degree_power) * by_log, None
        if self._smoothing is not None:
            by_weights, by_log_ends, by_taps = self._smoothing.gradient(state, adjoint)
            by_log_degree -= float(values.edge_power) * by_log_ends * raw.inside
            by = by._replace(
                edge_power=-float(np.sum(by_log_ends * log_degree, dtype=float)),
                edge_blur=float(by_taps @ blur_taps(values.edge_blur)[1]),
            )
        by_degree = by_log_degree / (raw.degree + DEGREE_FLOOR)
        found = self._assembly.gradient(
            state,
            adjoint,
            by_degree,
            factors="taps" in wanted,
            guides="guides" in wanted,
            by_weights=by_weights,
        )
        by_centre, by_log_scale = (
            found.centre * values.centre / self._unit,
            found.scale * self._scale,
        )
        by_patch = np.asarray(by_log_scale.sum() - by_centre)
        if "taps" in wanted:
            by_patch = found.factors[0] * values.patch / self._unit
        by_offsets = np.stack([found.bias, by_log_scale]) @ self._shares / values.offset_weights
        by = by._replace(patch=by_patch, centre=by_centre, offset_weights=by_offsets)
        return by, None if found.guides is None else found.guides * self._factor
