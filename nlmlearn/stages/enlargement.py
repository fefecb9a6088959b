"""Pictures that were enlarged by repeating pixels, and so are denoised at their original size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.stages.image_noise import ImageNoise, Split

_LINES = 16  # That are read first, which settles nearly every picture.
_FEWEST_RUNS = 16  # Of equal rows, and of equal columns.
_LEAST_ZOOM = 1.2


def _runs(image: Array, axis: int) -> Array | None:
    """Number the runs of equal lines along y or x, if they are as even as an enlargement's."""
    lines = np.moveaxis(np.ma.getdata(image), axis, 0)
    for some in lines[:, :1, :1, :: -(-lines.shape[3] // _LINES)], lines:
        starts = np.append(True, (some[1:] != some[:-1]).any(axis=(1, 2, 3)))
        if len(lines) < _LEAST_ZOOM * np.count_nonzero(starts):
            return None
    lengths = np.diff(np.flatnonzero(starts))[1:]
    # Margins may be constant, so a few runs may be long.
    even = len(lengths) >= _FEWEST_RUNS and np.ptp(np.quantile(lengths, [0.05, 0.95])) <= 1
    return np.cumsum(starts) - 1 if even and np.mean(lengths > 1) > _LEAST_ZOOM - 1 else None


@dataclass(frozen=True)
class Enlarged(Split):
    """Its one part is the original. ``rows`` and ``columns`` index that for each pixel."""

    rows: Array
    columns: Array
    channel_mode = "auto"

    @property
    def stride(self) -> int:
        return self.parts[0].stride * math.ceil(np.median(np.bincount(self.rows)))

    @property
    def batch_key(self) -> None:
        return None

    def crop(self, window: Window) -> Self:
        indices = self.rows[window[1]], self.columns[window[2]]
        own = (  # A crop may be mirrored.
            slice(first, last + 1)
            if first <= last
            else slice(first, last - 1 if last else None, -1)
            for first, last in (some[[0, -1]].tolist() for some in indices)
        )
        rows, columns = (np.abs(some - some[0]) for some in indices)
        return replace(super().crop((window[0], *own)), rows=rows, columns=columns)

    def _firsts(self) -> list[Array]:
        return [np.flatnonzero(np.diff(some, prepend=-1)) for some in (self.rows, self.columns)]

    def split(self, image: Array) -> list[Array]:
        rows, columns = self._firsts()
        return [image[:, :, rows][..., columns]]

    def join(self, parts: list[Array], like: Array) -> Array:
        return parts[0].take(self.rows, 2).take(self.columns, 3)

    def join_adjoint(self, by_image: Array) -> list[Array]:
        rows, columns = self._firsts()
        return [np.add.reduceat(np.add.reduceat(by_image, rows, 2), columns, 3)]


def as_enlarged(
    samples: NoiseSamples, noise_of: Callable[[NoiseSamples], ImageNoise]
) -> Enlarged | None:
    """Return the noise of one whole image whose rows and columns repeat."""
    if not samples.located or len(samples.images) > 1 or np.ma.is_masked(samples.images[0]):
        return None
    rows = _runs(samples.images[0], 2)
    if rows is None or (columns := _runs(samples.images[0], 3)) is None:
        return None
    found = Enlarged((), rows, columns)
    return replace(found, parts=(noise_of(samples.mapped(lambda image: found.split(image)[0])),))
