"""The cascade that restores the ridges of a fingerprint.

Its network reads the print with brightness and contrast levelled, and sets up the nonlocal problem
for the ridges themselves. It is trained for the mean of all ridge patterns that could have made the
print, so its result fades to mid-grey where those disagree.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array, Shape
from nlmlearn.models.cascade.design import Design
from nlmlearn.models.cascade.model import CascadeModel, run_cascade
from nlmlearn.models.cascade.network import whole_cells
from nlmlearn.noise.models import Piece, Pullback
from nlmlearn.noise.spectrum import Context

#: The result where nothing is known. A ridge is 0, and a valley twice this.
MID_GREY = 127.5
#: The resolution that the network was trained for, in dots per inch.
RESOLUTION = 500.0

_NEIGHBOURHOOD = 3.5  # In 2×2 cells: a Gaussian of this width averages over about two ridges.
_CONTRAST_QUANTILE = 0.9  # A print's contrast is that of its clearest tenth.
_CONTRAST_FLOOR = 0.08  # As a share of the print's contrast. Fainter parts are not amplified fully.
_HALO = 96  # Pixels. The network sees further, but too faintly to matter.


def _cell_means(image: Array) -> Array:
    rows = image[..., ::2, :] + image[..., 1::2, :]
    return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)


def _smooth(cells: Array, width: float = _NEIGHBOURHOOD) -> Array:
    return np.asarray(ndimage.gaussian_filter(cells, width, truncate=3, axes=(-2, -1)))


def _enlarged(cells: Array) -> Array:
    """Interpolate linearly from 2×2 cells to their pixels."""
    for axis in -2, -1:
        cells = ndimage.correlate1d(cells.repeat(2, axis), [0.25, 0.5, 0.25], axis)
    return cells


def _detail(image: Array) -> tuple[Array, Array, Array]:
    """Return an image less its local mean; and per 2×2 cell, that mean and the local variance."""
    mean = _smooth(_cell_means(image))
    detail = image - _enlarged(mean)
    return detail, mean, _smooth(_cell_means(detail**2))


def ridge_contrast(image: Array) -> float:
    """Return the local standard deviation in the clearest parts of a (channels, z, y, x) print."""
    grey = whole_cells(image.mean(axis=0, keepdims=True, dtype=float), cell=2)
    deviation = np.sqrt(_detail(grey - grey.min())[2])
    return float(max(np.quantile(deviation, _CONTRAST_QUANTILE), deviation.max() / 4))


def levelled(image: Array) -> tuple[Array, Context]:
    """Level a (1, z, y, x) print of unit contrast, and describe what that took out of it."""
    detail, mean, variance = _detail(image)
    variance += _CONTRAST_FLOOR**2
    deviation = np.sqrt(variance)
    brightness = np.tanh((mean - _smooth(mean, 3 * _NEIGHBOURHOOD)) / 2)
    maps = np.concatenate([np.log(deviation), np.minimum(deviation, 2), brightness])
    context = Context(np.ones_like(deviation[0]), maps, np.ones(1))
    return detail / _enlarged(deviation), context


@dataclass(frozen=True)
class RidgeModel:
    """A cascade from a print in any units to its ridges; ``Piece.level`` is the print's contrast.

    Channels are averaged, and each gets the same result.
    """

    design: Design
    shares_threads = True

    @property
    def cell(self) -> int:
        """Tiles start on multiples of this many rows and columns."""
        return self.design.cell

    @property
    def halo(self) -> Shape:
        """The overlap that tiles need."""
        return (0, _HALO, _HALO)

    @property
    def least_halo(self) -> Shape:
        """The overlap that tiles keep when memory is short."""
        return (0, _HALO // 2, _HALO // 2)

    @property
    def fixed_bytes(self) -> int:
        """The memory that a run takes whatever its size."""
        return CascadeModel(self.design).fixed_bytes

    def tile_pixels(self, pixels: int) -> None:
        """Ask for tiles as large as will fit, since their overlap is wide."""

    def bytes_per_pixel(self, channels: int, differentiate: bool) -> int:
        """Bound the working memory of :meth:`run`."""
        return CascadeModel(self.design).bytes_per_pixel(1, differentiate) + 50 * channels

    def run(self, parameters: Array, piece: Piece) -> tuple[Array, Pullback]:
        """Restore the ridges of a piece."""
        image = piece.image
        if piece.level == 0:
            return np.full_like(image, MID_GREY), lambda _: np.zeros_like(parameters)
        grey = image.mean(axis=0, keepdims=True)
        unit = ((grey - grey.mean()) / piece.level).astype(parameters.dtype)
        level, context = levelled(whole_cells(unit, cell=self.cell))
        level = np.ascontiguousarray(level[..., : image.shape[2], : image.shape[3]])
        solution, back = run_cascade(self.design, parameters, piece._replace(image=level), context)
        valleys = np.tanh(solution)

        def pullback(by_result: Array) -> Array:
            return back(by_result.sum(axis=0, keepdims=True) * MID_GREY * (1 - valleys**2))

        return (MID_GREY * (1 + valleys)).astype(image.dtype).repeat(len(image), 0), pullback
