"""The paper's kernel Γ and fidelity λ on one tile of an image, and the derivatives by both."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.graph.assembly import Affinity, AffinityGradient, Assembly
from nlmlearn.graph.grid import grid_for
from nlmlearn.graph.profile import Profile, ProfileAssembly
from nlmlearn.paper.equations import derivative_by_weight, nonlocal_means_kernel
from nlmlearn.paper.parameters import Derivatives, PassParameters
from nlmlearn.protocol import Tile

#: The least and the greatest λ. These and the largest guide value keep float32 finite.
FIDELITY_RANGE = (1e-25, 1e25)
_LARGEST_GUIDE = 1e15


class KernelOptions(NamedTuple):
    """The parts of a kernel that are never learned.

    Attributes
    ----------
    boundary : what lies beyond the image's border
    threshold : ι, up to which edges are dropped
    profile : an edge's weight as a function of its patch distance d; None is exp(−d)
    """

    boundary: str = "free"
    threshold: float = 0.0
    profile: Profile | None = None

    def weight(self, d: Array) -> Array:
        """Return the weights of edges with these patch distances."""
        return np.exp(-d) if self.profile is None else self.profile.value(d)


class Kernel:
    """Holds the ``laplacian`` diag(η) − Γ and the ``fidelity`` λ.

    ``guides`` is the image whose patches are compared, and ``scale`` takes it to the units of w.
    """

    def __init__(
        self,
        values: PassParameters,
        options: KernelOptions,
        guides: Array,
        scale: Array,
        storage: Any,
        tile: Tile,
    ) -> None:
        self._values = values
        self.grid = grid_for(guides.shape[1:], values.search_radius, self._rim, options.boundary)
        # The size of w moves into the guides, so that float32 holds both on any scale.
        self._unit = unit = max(float(values.patch.max()), values.centre) or 1.0
        self._factor = np.minimum(math.sqrt(unit) * scale, _LARGEST_GUIDE).astype(guides.dtype)
        affinity = nonlocal_means_kernel(
            values.patch / unit, values.patch_radius, options.threshold
        )
        # The centre's own weight gives the combined kernel of equation 2.10.
        affinity = replace(affinity, centre=values.centre / unit, valid=tile.valid)
        if tile.conditioning is not None and (share := tile.conditioning.share) is not None:
            affinity = replace(affinity, sharpness=1 / share[None])  # The level varies by place.
        self._affinity = self._adjusted(affinity)
        guides = guides * self._factor
        graph = self.grid, guides, self._affinity, storage, tile.threads
        self._assembly = (
            ProfileAssembly(*graph, options.profile) if options.profile else Assembly(*graph)
        )
        self.laplacian = self._assembly.laplacian

        self._uniform = tuple(axis for axis, n in enumerate(values.fidelity.shape) if n == 1)
        self._window = tuple(
            slice(None) if axis in self._uniform else slice(first, first + n)
            for axis, first, n in zip(range(4), (0, *tile.origin), tile.image.shape, strict=True)
        )
        self.fidelity = np.clip(values.fidelity[self._window], *FIDELITY_RANGE)

    @property
    def _rim(self) -> Shape:
        """How far beyond a pixel its weights read the image."""
        return self._values.patch_radius

    def _adjusted(self, affinity: Affinity) -> Affinity:
        return affinity

    def _by_edges(
        self, state: Array, adjoint: Array, by_log_fidelity: Array, wanted: Derivatives
    ) -> tuple[AffinityGradient, dict[str, Any]]:
        """Return the derivatives by the affinity, and those by any further parameters."""
        per_tap, by_image = wanted.taps, wanted.guides
        return derivative_by_weight(
            self._assembly, state, adjoint, per_tap=per_tap, by_image=by_image
        ), {}

    def gradient(
        self, state: Array, adjoint: Array, by_pixel: Array, wanted: Derivatives
    ) -> tuple[PassParameters, Array | None]:
        """Return the derivatives by λ, by log w and by the log centre weight; and by the guides.

        ``by_pixel`` is the derivative with respect to each pixel's λ.
        """
        values, by_log = self._values, by_pixel * self.fidelity
        by_fidelity = np.zeros(values.fidelity.shape)
        by_fidelity[self._window] = by_log.sum(axis=self._uniform, keepdims=True, dtype=float)
        by_fidelity /= np.maximum(values.fidelity, FIDELITY_RANGE[0])
        if not any(wanted):
            return PassParameters(by_fidelity, np.zeros(1)), None
        found, others = self._by_edges(state, adjoint, by_log, wanted)
        by_centre = found.centre * values.centre / self._unit
        by_patch = np.asarray(np.sum(found.scale * self._affinity.scale) - by_centre)
        if wanted.taps:
            by_patch = found.factors[0] * values.patch / self._unit
        by_guides = None if found.guides is None else found.guides * self._factor
        return PassParameters(by_fidelity, by_patch, by_centre, **others), by_guides
