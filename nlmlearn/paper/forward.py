"""Forward operators K, on (channels, z, y, x) arrays: the data term compares K u with f."""

import math
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator

from nlmlearn._types import Array, Shape
from nlmlearn.execution.layout import Layout
from nlmlearn.runtime.arrays import as_data
from nlmlearn.runtime.properties import cached_property

_MOST_DIRECT_TAPS = 60  # A larger point-spread function is applied faster through the FFT.
_RANK_ONE = 1e-12  # Of the largest tap: within this, a function is a product of its profiles.
_ADJOINT_ERROR = 1e-3  # Relative. It allows for an operator that computes in float32.
_AS_MATRIX = "For a matrix, pass scipy.sparse.linalg.aslinearoperator(matrix)."
_AS_MASK = "For a mask, pass scipy.sparse.diags_array(mask.ravel() * 1.0)."


class Forward:
    """The base class of forward operators.

    Attributes
    ----------
    radii : how far along (z, y, x) a pixel reaches; None if the operator needs the whole image
    gain : about the factor by which it scales an image
    """

    radii: Shape | None
    gain: float

    def apply(self, image: Array) -> Array:
        """Return K u."""
        raise NotImplementedError

    def adjoint(self, image: Array) -> Array:
        """Return Kᵀ v."""
        raise NotImplementedError

    @property
    def column_energy(self) -> float:
        """The mean of the diagonal of KᵀK."""
        raise NotImplementedError

    def check_fits(self, shape: Shape) -> None:
        """Refuse a (channels, z, y, x) shape that the operator cannot take."""

    def diagonal(self, like: Array) -> Array | float:
        """Approximate the diagonal of KᵀK, for images ``like`` one."""
        return self.column_energy

    def measured(self, image: Array) -> Array:
        """Return an observed image with NaN at the pixels that depend on no pixel of the scene."""
        return image


class Convolution(Forward):
    """Convolution with a point-spread function, as ``scipy.ndimage.convolve`` computes it.

    Beyond its border the image is reflected, or with ``boundary="zero"`` it is black.
    """

    def __init__(self, psf: Array, boundary: str) -> None:
        # An even side gets one more tap, so that the centre, at side // 2, is the middle.
        self._shape = psf.shape
        self._psf = psf = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape])
        self._mode: Any = "symmetric" if boundary == "free" else "constant"
        self.radii = tuple(n // 2 for n in psf.shape)
        self._widths = [(0, 0), *((radius, radius) for radius in self.radii)]
        self.gain = max(abs(float(psf.sum())), math.sqrt(self.column_energy))

    @property
    def column_energy(self) -> float:
        return float(np.sum(self._psf**2))

    def check_fits(self, shape: Shape) -> None:
        """Refuse an array that could as well be a matrix or a mask for this image."""
        sizes = {math.prod(shape), math.prod(shape[1:])} - {1, max(shape[1:])}
        if any(self._shape == (1, size, size) for size in sizes):
            raise ValueError(
                "forward has a row and a column for each pixel, but an array is taken for a "
                f"point-spread function. {_AS_MATRIX}"
            )
        if self._shape == shape[1:] and not math.isclose(self._psf.sum(), 1, rel_tol=0.01):
            raise ValueError(
                "forward has the shape of the image, but an array is taken for a point-spread "
                f"function. {_AS_MASK} If it is a point-spread function, divide it by its sum."
            )

    @cached_property
    def _factors(self) -> list[Array]:
        """The point-spread function as one profile per axis, if it is separable."""
        psf = self._psf
        z, y, x = map(int, np.unravel_index(np.abs(psf).argmax(), psf.shape))
        peak = psf[z, y, x]
        lines = (
            psf[:, y, x, None, None] / peak,
            psf[None, z, :, x, None] / peak,
            psf[None, None, z, y],
        )
        if np.abs(math.prod(lines) - psf).max() > _RANK_ONE * abs(peak):
            return [psf]
        return [line for line in lines if line.size > 1 or line.item() != 1]

    def _filtered(self, padded: Array, flip: bool) -> Array:
        """Convolve with the function or its mirror image; beyond the array there are zeros."""
        for factor in self._factors:
            taps = (np.flip(factor) if flip else factor)[None]
            if taps.size == max(taps.shape):
                axis = int(np.argmax(taps.shape))
                padded = ndimage.convolve1d(padded, taps.ravel(), axis, mode="constant")
            elif np.count_nonzero(taps) <= _MOST_DIRECT_TAPS:
                padded = ndimage.convolve(padded, taps, mode="constant")
            else:
                from scipy.signal import fftconvolve  # Slow to import.

                padded = fftconvolve(padded, taps.astype(padded.dtype), "same")
        return padded

    def apply(self, image: Array) -> Array:
        padded = self._filtered(np.pad(image, self._widths, self._mode), flip=False)
        pairs = zip(self._widths, image.shape, strict=True)
        return padded[tuple(slice(rim, rim + n) for (rim, _), n in pairs)]

    def adjoint(self, image: Array) -> Array:
        padded = self._filtered(np.pad(image, self._widths), flip=True)
        for axis, ((rim, _), n) in enumerate(zip(self._widths, image.shape, strict=True)):
            lines = np.moveaxis(padded, axis, 0)
            inner = lines[rim : rim + n]
            if self._mode == "symmetric":  # Each reflected line goes back to its source.
                sources = np.pad(np.arange(n), rim, "symmetric")
                for place in *range(rim), *range(rim + n, n + 2 * rim):
                    inner[sources[place]] += lines[place]
            padded = np.moveaxis(inner, 0, axis)
        return padded


def _copied(multiply: Any, image: Array) -> Array:
    """Apply a user's product, which may overwrite its input, or return one array every time."""
    return np.array(multiply(image.astype(float).ravel()))


class MatrixOperator(Forward):
    """A SciPy ``LinearOperator`` on a flattened image, or on each of its flattened channels."""

    radii = None

    def __init__(self, operator: Any, layout: Layout) -> None:
        self._operator, self._layout = operator, layout
        rows, self._size = operator.shape
        if rows != self._size or np.dtype(operator.dtype or float).kind == "c":
            raise ValueError(
                f"forward has shape {operator.shape} and dtype {operator.dtype}, but it must be "
                "real and square: it maps a flattened image to one of the same shape."
            )

    @cached_property
    def _norms(self) -> tuple[float, float]:
        """The mean squares of K applied to white noise and to a constant. It also checks Kᵀ."""
        first, second = np.random.default_rng(0).choice([-1.0, 1.0], (2, self._size))
        image, flat = (_copied(self._operator.matvec, v) for v in (first, np.ones(self._size)))
        try:
            back = _copied(self._operator.rmatvec, second)
        except NotImplementedError:
            raise ValueError(
                "forward has no adjoint, which the solver needs. Give the operator an rmatvec."
            ) from None
        if not (np.isfinite(image).all() and image.any()):
            raise ValueError(
                "forward returns zeros or values that are not finite. Check its matvec."
            )
        if not abs(image @ second - first @ back) <= _ADJOINT_ERROR * np.linalg.norm(image):
            raise ValueError(
                "forward's rmatvec is not the adjoint of its matvec: for random x and y, (K x)·y "
                f"is {image @ second:.6g}, but x·(Kᵀ y) is {first @ back:.6g}. Check the borders."
            )
        return float(np.mean(image**2)), float(np.mean(flat**2))

    @property
    def gain(self) -> float:  # type: ignore[override]
        return math.sqrt(max(self._norms))

    @property
    def column_energy(self) -> float:
        return self._norms[0]

    def check_fits(self, shape: Shape) -> None:
        if self._size not in (math.prod(shape), math.prod(shape[1:])):
            raise ValueError(
                f"forward has shape {self._operator.shape}, but the image has "
                f"{math.prod(shape[1:])} pixels in {shape[0]} channel(s). An operator serves one "
                "shape of image, with its channels together; a point-spread function serves any."
            )

    def _product(self, multiply: Any, image: Array) -> Array:
        self.check_fits(image.shape)
        if image[0].size == self._size:
            return np.reshape([_copied(multiply, plane) for plane in image], image.shape)
        given = self._layout.outward(image)
        return self._layout.inward(_copied(multiply, given).reshape(given.shape))

    def diagonal(self, like: Array) -> Array:
        seen = self.adjoint(np.random.default_rng(0).normal(size=like.shape)) != 0
        return np.asarray(seen * (self.column_energy / seen.mean()))

    def measured(self, image: Array) -> Array:
        probe = np.random.default_rng(0).normal(size=image.shape)
        return np.where(self.apply(probe) == 0, np.nan, as_data(image, float))

    def apply(self, image: Array) -> Array:
        return self._product(self._operator.matvec, image)

    def adjoint(self, image: Array) -> Array:
        return self._product(self._operator.rmatvec, image)


def is_operator(given: Any) -> bool:
    """Distinguish a ``LinearOperator`` or a sparse matrix from a point-spread function."""
    return hasattr(given, "matvec") or sparse.issparse(given)


def forward_of(given: Any, layout: Layout, boundary: str) -> Forward | None:
    """Return the operator that the argument ``forward`` stands for."""
    if given is None:
        return None
    if is_operator(given):
        return MatrixOperator(aslinearoperator(given), layout)
    psf = np.asarray(given)
    if psf.dtype.kind not in "biuf" or not (np.isfinite(psf).all() and psf.any()):
        raise ValueError(
            "forward must be a scipy.sparse.linalg.LinearOperator, or a point-spread function: an "
            "array of finite real numbers that are not all 0."
        )
    if psf.ndim != layout.spatial_ndim:
        raise ValueError(
            f"forward has shape {psf.shape}, but a point-spread function needs one axis for each "
            f"of the {layout.spatial_ndim} spatial axes. {_AS_MATRIX} {_AS_MASK}"
        )
    return Convolution(np.array(psf, float, ndmin=3), boundary)
