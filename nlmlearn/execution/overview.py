"""A downsampled copy of a whole image, for filling holes that are wider than a chunk."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array, Shape, Window
from nlmlearn.runtime.arrays import as_data
from nlmlearn.stages.inpainting import far_from_data, interpolated

_MOST_BINS = 1 << 18  # In an overview.
_SMALLEST_SIDE = 4  # Of a bin, in pixels.


class Overview(NamedTuple):
    """The sums and counts of data in a ``window`` of bins, which have some (z, y, x) ``sides``.

    Both are (4, channels, z, y, x): the pixels of each 2 × 2 cell are kept apart, for mosaics.
    """

    sides: Shape
    window: Window
    sums: Array
    counts: Array


def bin_sides(shape: Shape) -> Shape:
    """Return the sides of bins that keep an image's overview small."""
    side = _SMALLEST_SIDE
    while (
        math.prod(-(-n // s) for n, s in zip(shape, (side // 4, side, side), strict=True))
        > _MOST_BINS
    ):
        side += 2
    return side // 4, side, side


def overview_of(sides: Shape, origin: Shape, chunk: Array) -> Overview:
    """Bin a (channels, z, y, x) chunk whose first pixel is at ``origin``."""
    places = [first + np.arange(n) for first, n in zip(origin, chunk.shape[1:], strict=True)]
    bins = [place // side for place, side in zip(places, sides, strict=True)]
    window = tuple(slice(some[0], some[-1] + 1) for some in bins)
    shape = (4, len(chunk), *(part.stop - part.start for part in window))
    channel, *local = np.ix_(np.arange(len(chunk)), *(some - some[0] for some in bins))
    phase = 2 * (places[1][:, None] % 2) + places[2] % 2
    data = as_data(chunk, float)
    known = ~np.isnan(data)
    index = np.ravel_multi_index((phase, channel, *local), shape)[known]
    sums, counts = (np.bincount(index, w, math.prod(shape)) for w in (data[known], None))
    return Overview(sides, window, sums.reshape(shape), counts.reshape(shape))


def surfaces(*parts: Overview) -> tuple[Shape, Array]:
    """Join the chunks' overviews, and fill their holes: for each pixel of a cell, then for all."""
    lengths = np.max([[piece.stop for piece in part.window] for part in parts], axis=0)
    sums, counts = np.zeros((2, 5, parts[0].sums.shape[1], *lengths))
    for part in parts:
        sums[:4, :, *part.window] += part.sums
        counts[:4, :, *part.window] += part.counts
    sums[4], counts[4] = sums.sum(axis=0), counts.sum(axis=0)
    means = map(interpolated, sums / np.maximum(counts, 1), counts == 0)
    return parts[0].sides, np.where(counts.any(), np.stack(list(means)), np.nan)


def fill_from(
    found: tuple[Shape, Array], result: Array, noisy: Array, origin: Shape, step: int
) -> None:
    """Fill the middle of a chunk's wide holes from the :func:`surfaces` of the whole image.

    ``step`` is 2 for a mosaic, whose planes are filled apart.
    """
    sides, means = found
    holes = np.isnan(as_data(noisy, result.dtype))
    for y, x in np.ndindex(step, step):
        plane, far = result[..., y::step, x::step], far_from_data(holes[..., y::step, x::step])
        if not far.any():
            continue
        deep = far_from_data(far)
        channel, *places = np.nonzero(deep)
        firsts, steps = np.add(origin, (0, y, x)), (1, step, step)
        where = [
            (first + every * place + 0.5) / side - 0.5
            for first, every, place, side in zip(firsts, steps, places, sides, strict=True)
        ]
        surface = means[2 * (firsts[1] % 2) + firsts[2] % 2 if step > 1 else 4]
        plane[deep] = ndimage.map_coordinates(surface, [channel, *where], order=1, mode="nearest")
        plane[...] = interpolated(plane, far & ~deep)
