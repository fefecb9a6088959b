"""Bilinear finite elements for the fidelity map λ(x): the paper's space Yʰ, equation 5.4."""

import math
from functools import reduce

import numpy as np
from scipy import fft, sparse

from nlmlearn._types import Array, Shape


def _interpolation(nodes: int, points: int) -> sparse.csr_array:
    """The matrix that takes values at even nodes to even points over the same interval."""
    if nodes == 1:
        return sparse.csr_array(np.ones((points, 1)))
    place = np.linspace(0, nodes - 1, points)
    left = np.minimum(place.astype(int), nodes - 2)
    entries = np.concatenate([left + 1 - place, place - left])
    rows, columns = np.tile(np.arange(points), 2), np.concatenate([left, left + 1])
    return sparse.csr_array((entries, (rows, columns)), shape=(points, nodes))


def _along_axes(matrices: list[sparse.csr_array], values: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        lines = np.moveaxis(values, axis, 0)
        lines = (matrix @ lines.reshape(len(lines), -1)).reshape(-1, *lines.shape[1:])
        values = np.moveaxis(lines, 0, axis)
    return values


class Elements:
    """Multilinear elements on ``nodes`` spread evenly from corner to corner of a (z, y, x) image.

    The H¹ matrix G is the mass plus the stiffness matrix, divided by the image's area so that a
    constant 1 has norm 1. The type-1 cosine transform diagonalises it, which makes the Riesz map
    G⁻¹ as cheap as a product.
    """

    def __init__(self, shape: Shape, nodes: Shape) -> None:
        self.shape, self.nodes = shape, nodes
        self._matrices = [_interpolation(n, points) for n, points in zip(nodes, shape, strict=True)]
        self._axes = [axis for axis, n in enumerate(nodes) if n > 1]
        masses, ratios, quadratures = [], [], []
        for n, points in zip(nodes, shape, strict=True):
            cosine = np.cos(np.linspace(0, np.pi, n))
            spacing = max(points - 1, 1) / max(n - 1, 1)
            masses.append((2 + cosine) / 3)
            ratios.append(2 * (1 - cosine) / spacing**2 / masses[-1])
            trapezium = np.ones(n)
            trapezium[[0, -1]] = 0.5
            quadratures.append(trapezium / trapezium.sum())
        self._spectrum = reduce(np.multiply.outer, masses) * (1 + reduce(np.add.outer, ratios))
        self._quadrature = reduce(np.multiply.outer, quadratures)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self.nodes)

    def interpolate(self, coefficients: Array) -> Array:
        """Return the map at every pixel."""
        return _along_axes(self._matrices, coefficients.reshape(self.nodes))

    def interpolate_adjoint(self, by_pixels: Array) -> Array:
        """Turn derivatives with respect to pixels into derivatives with respect to coefficients."""
        return _along_axes([matrix.T for matrix in self._matrices], by_pixels).ravel()

    def sample(self, pixels: Array) -> Array:
        """Return a map's values at the nodes."""
        matrices = [
            _interpolation(points, n) for n, points in zip(self.nodes, self.shape, strict=True)
        ]
        return _along_axes(matrices, pixels).ravel()

    def _filter(self, values: Array, spectrum: Array) -> Array:
        modes = fft.dctn(values, type=1, axes=self._axes)
        return np.asarray(fft.idctn(modes * spectrum, type=1, axes=self._axes))

    def apply(self, vector: Array) -> Array:
        """Return G v."""
        return np.ravel(self._quadrature * self._filter(vector.reshape(self.nodes), self._spectrum))

    def solve(self, vector: Array) -> Array:
        """The paper's equation 5.2: return G⁻¹ v, the H¹ Riesz representative of a derivative."""
        return self._filter(
            vector.reshape(self.nodes) / self._quadrature, 1 / self._spectrum
        ).ravel()
