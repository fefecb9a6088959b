"""The paper's numerics, a CSR matrix and preconditioned LGMRES, under our own optimiser.

As in the paper, each image's patch distances are computed once and kept, and a new kernel weight
costs one exponential per edge. The solver gets our preconditioner and right-hand side. It
starts from zero, and stops at the tolerance that our solves reach near the optimum.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import lgmres

from nlmlearn import BilevelNonlocalRegressor
from nlmlearn._types import Array
from nlmlearn.estimators.fitting import Fit
from nlmlearn.execution.method import Method
from nlmlearn.paper.model import LEARNING_TOL, PaperModel, model_of
from nlmlearn.paper.parameters import PassParameters
from nlmlearn.paper.parametrisation import SearchSpace
from nlmlearn.protocol import Footprint, Pullback, Tile


def patch_distances(image: Array, patch: int, search: int) -> sparse.csr_array:
    """Return the squared patch distance between each pixel and its neighbours."""
    side, (height, width) = 2 * patch + 1, image.shape
    padded = np.pad(image, patch, mode="reflect")
    wide = np.pad(padded, search)
    numbers = np.pad(np.arange(image.size).reshape(image.shape), search, constant_values=-1)
    distances, columns = [], []
    for y, x in np.ndindex(2 * search + 1, 2 * search + 1):
        if (y, x) != (search, search):
            squares = (padded - wide[y:, x:][: len(padded), : padded.shape[1]]) ** 2
            sums = side**2 * ndimage.uniform_filter(squares, side)
            distances.append(sums[patch:, patch:][:height, :width].ravel())
            columns.append(numbers[y:, x:][:height, :width].ravel().astype(np.int32))
    neighbours = np.transpose(columns)
    inside = neighbours >= 0
    starts = np.cumsum([0, *inside.sum(axis=1)], dtype=np.int32)
    return sparse.csr_array((np.transpose(distances)[inside], neighbours[inside], starts))


@dataclass(frozen=True)
class SparseModel(PaperModel):
    """The model for whole grey images, scalar λ and w, and the free boundary."""

    distances: dict[bytes, sparse.csr_array] = field(default_factory=dict)

    def footprint(self, channels: int = 1, differentiate: bool = False) -> Footprint:
        """Return the needs of a model that takes one picture at a time."""
        return super().footprint(channels, differentiate)._replace(separable=False)

    def run(self, parameters: Array, tile: Tile) -> tuple[Array, Pullback]:
        """Solve for u; the pullback solves for the adjoint."""
        (values,), image = self.space.values(parameters), tile.image
        key, data = image.tobytes(), image.ravel().astype(float)
        if key not in self.distances:
            plane = data.reshape(image.shape[2:])
            self.distances[key] = patch_distances(
                plane, values.patch_radius[2], values.search_radius[2]
            )
        distance, fidelity, weight = (
            self.distances[key],
            values.fidelity.item(),
            values.patch.item(),
        )

        def like_distance(entries: Array) -> sparse.csr_array:
            return sparse.csr_array((entries, distance.indices, distance.indptr))

        kernel = like_distance(np.exp(-weight * distance.data))
        diagonal = fidelity + kernel.sum(axis=1)
        matrix = sparse.diags_array(diagonal, format="csr") - kernel

        def solve(right: Array) -> Array:
            solution, _ = lgmres(
                matrix, right, rtol=LEARNING_TOL, M=sparse.diags_array(1 / diagonal)
            )
            return np.asarray(solution)

        change = solve(fidelity * data - matrix @ data)
        state = data + change

        def pullback(by_result: Array) -> Array:
            adjoint, slope = solve(by_result.ravel()), like_distance(kernel.data * distance.data)
            by_weight = weight * adjoint @ (slope.sum(axis=1) * state - slope @ state)
            by_fidelity = np.full((1, 1, 1, 1), -adjoint @ change)
            return self.space.passes[0].gradient(
                parameters, PassParameters(by_fidelity, np.asarray(by_weight))
            )

        return state.reshape(image.shape), pullback


class SparseRegressor(BilevelNonlocalRegressor):
    """Learns λ and w as its parent does, on a :class:`SparseModel`."""

    def _start(self, fit: Fit) -> tuple[Method, SearchSpace]:
        method, search = super()._start(fit)
        model = model_of(method)
        settings: dict[str, Any] = {f.name: getattr(model, f.name) for f in fields(model)}
        return replace(method, model=SparseModel(**settings)), search
