"""A system's matrix in SciPy's forms, with pixels numbered in C order."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from nlmlearn._types import Array
from nlmlearn.graph.laplacian import Laplacian


def as_operator(laplacian: Laplacian, fidelity: Array) -> LinearOperator:
    """Wrap diag(λ) + diag(η) − Γ, for a (1, z, y, x) λ, without building it."""
    grid, size = laplacian.grid, math.prod(laplacian.grid.shape)
    diagonal = grid.flatten(fidelity, laplacian.dtype)

    def multiply(vector: Array) -> Array:
        flat = grid.flatten(vector.reshape(1, *grid.shape), laplacian.dtype)
        return grid.image(laplacian.times(flat, diagonal)).ravel()

    return LinearOperator((size, size), multiply, multiply, dtype=laplacian.dtype)


def as_matrix(laplacian: Laplacian, fidelity: Array) -> sparse.csr_array:
    """Build diag(λ) + diag(η) − Γ from floating-point weights."""
    grid, size = laplacian.grid, math.prod(laplacian.grid.shape)
    pixels = np.flatnonzero(laplacian.inside)
    number = np.full(grid.size, -1)
    number[pixels] = np.arange(size)
    weights, others = laplacian.weights[:, pixels], number[pixels + grid.shifts[:, None]]
    edges = np.nonzero((weights > 0) & (others >= 0))
    upper = sparse.csr_array((weights[edges], (edges[1], others[edges])), shape=(size, size))
    diagonal = grid.image(laplacian.degree[None]) + fidelity
    return sparse.csr_array(sparse.diags_array(diagonal.ravel()) - upper - upper.T)
