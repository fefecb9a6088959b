"""Extensions of the paper's kernel: weights per offset, powers of the degree, and a blur."""

from dataclasses import replace
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.graph.assembly import Affinity, AffinityGradient
from nlmlearn.graph.smoothing import Smoothing
from nlmlearn.paper.blur import BLUR_RADIUS, blur_taps
from nlmlearn.paper.kernel import FIDELITY_RANGE, Kernel
from nlmlearn.paper.parameters import Derivatives, offset_shares
from nlmlearn.runtime.properties import cached_property

#: Added to the degree η before any power is taken of it, so that a pixel may have no edges.
DEGREE_FLOOR = 0.01


class ExtendedKernel(Kernel):
    """A kernel with ``offset_weights``, ``degree_power``, ``edge_power`` and ``edge_blur``."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        values, self._smoothing = self._values, None
        if values.degree_power:
            power = np.exp(float(values.degree_power) * self.grid.image(self._log_degree[None]))
            self.fidelity = np.clip(self.fidelity * power, *FIDELITY_RANGE)
        if self._smooths:
            ends = np.exp(-float(values.edge_power) * self._log_degree)
            self._smoothing = Smoothing(self._assembly, ends, blur_taps(values.edge_blur)[0])
            self.laplacian = self._smoothing.laplacian

    @property
    def _smooths(self) -> bool:
        return bool(self._values.edge_power or self._values.edge_blur)

    @property
    def _rim(self) -> Shape:
        depth, *across = self._values.patch_radius
        return depth, *(max(radius, BLUR_RADIUS * self._smooths) for radius in across)

    @cached_property
    def _shares(self) -> Array:
        return offset_shares(self.grid.offsets, self._values.offset_weights.shape[1])

    @cached_property
    def _log_degree(self) -> Array:
        raw = self._assembly.laplacian
        return np.asarray(np.log(raw.degree + DEGREE_FLOOR) * raw.inside)

    def _adjusted(self, affinity: Affinity) -> Affinity:
        bias, log_scale = np.einsum("ij,kj->ik", np.log(self._values.offset_weights), self._shares)
        return replace(affinity, bias=bias, scale=np.exp(log_scale))

    def _by_edges(
        self, state: Array, adjoint: Array, by_log_fidelity: Array, wanted: Derivatives
    ) -> tuple[AffinityGradient, dict[str, Any]]:
        values, raw, log_degree = self._values, self._assembly.laplacian, self._log_degree
        by_log = self.grid.flatten(by_log_fidelity.sum(axis=0, keepdims=True), raw.dtype)[0]
        by: dict[str, Any] = {"degree_power": float(np.sum(by_log * log_degree, dtype=float))}
        by_log_degree, by_weights = float(values.degree_power) * by_log, None
        if self._smoothing is not None:
            by_weights, by_log_ends, by_taps = self._smoothing.gradient(state, adjoint)
            by_log_degree -= float(values.edge_power) * by_log_ends * raw.inside
            by["edge_power"] = -float(np.sum(by_log_ends * log_degree, dtype=float))
            by["edge_blur"] = float(by_taps @ blur_taps(values.edge_blur)[1])
        found = self._assembly.gradient(
            state,
            adjoint,
            by_log_degree / (raw.degree + DEGREE_FLOOR),
            factors=wanted.taps,
            guides=wanted.guides,
            by_weights=by_weights,
        )
        by_logs = np.stack([found.bias, found.scale * self._affinity.scale])
        return found, by | {"offset_weights": by_logs @ self._shares / values.offset_weights}
