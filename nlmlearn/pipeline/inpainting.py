"""Estimating pixels that are not data, in (channels, z, y, x) images."""

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.graph.assembly import Affinity, Assembly
from nlmlearn.graph.grid import grid_for
from nlmlearn.graph.solver import System

#: A missing pixel this far from all data is filled smoothly, from the whole image.
REACH = 8
_SWEEPS = 3
_SEARCH, _PATCH = 4, (0.4, 0.8, 1.0, 0.8, 0.4)
_SHARPNESS, _NEARNESS = 2.0, 2.0


def _halved(image: Array, axes: list[int]) -> Array:
    for axis in axes:
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], 2), axis)
    return image


def _neighbour_mean(image: Array, axes: list[int]) -> Array:
    total = sum(ndimage.correlate1d(image, [1, 0, 1], axis, mode="nearest") for axis in axes)
    return np.asarray(total / (2 * len(axes)))


def _pulled(sums: Array, counts: Array) -> Array:
    """Return sums over counts; where there are none, a smooth surface through the others."""
    known, axes = counts > 0, [axis for axis in (1, 2, 3) if sums.shape[axis] > 1]
    means = sums / np.maximum(counts, 1)
    if known.all() or not axes:
        return np.asarray(means)
    guess = _pulled(_halved(sums, axes), _halved(counts, axes))
    for axis in axes:
        guess = guess.take(np.arange(sums.shape[axis]) // 2, axis)
    for _ in range(_SWEEPS):
        guess = _neighbour_mean(np.where(known, means, guess), axes)
    return np.where(known, means, guess)


def interpolated(image: Array, holes: Array) -> Array:
    """Fill holes smoothly from the other pixels; a channel that has none becomes 0."""
    return _pulled(np.where(holes, 0, image), (~holes).astype(image.dtype))


def far_from_data(holes: Array) -> Array:
    """Return the holes that have no data within ``REACH`` in their slice."""
    return np.asarray(ndimage.minimum_filter(holes, (1, 1, 2 * REACH + 1, 2 * REACH + 1)))


def inpainted(image: Array, holes: Array) -> Array:
    """Fill holes by the nonlocal solve, in which they have edges but no fidelity.

    ``image`` is denoised, and holds a first guess in the holes, from which the graph is built.
    """
    centred = image - image.mean(axis=(1, 2, 3), keepdims=True)
    steps = [np.diff(centred, axis=axis) for axis in (2, 3) if image.shape[axis] > 1]
    unit = np.mean([np.abs(step).mean(axis=(1, 2, 3), keepdims=True) for step in steps] or [0], 0)
    if not np.all(unit > 0):
        return image
    guides = (centred / unit).astype(np.float32)
    # Patches are compared relative to the contrast around them, so that every pixel finds kin.
    local = ndimage.uniform_filter(
        ndimage.morphological_gradient(guides, (1, 1, 3, 3)) ** 2, (1, 1, 5, 5)
    )
    sharpness = 1 / np.sqrt(np.abs(local).sum(axis=0) + 0.1)
    rim, taps = len(_PATCH) // 2, np.divide(_PATCH, sum(_PATCH))
    grid = grid_for(image.shape[1:], (1, _SEARCH, _SEARCH), (0, rim, rim), disc=True)
    affinity = Affinity(
        [taps[None, :, None], taps[None, None]],
        bias=-_NEARNESS * np.log((grid.offsets**2).sum(axis=1)) / 2,
        scale=_SHARPNESS * 10,
        sharpness=sharpness,
    )
    laplacian = Assembly(grid, guides, affinity, np.uint16).laplacian
    fidelity = (grid.image(laplacian.degree[None]) + 1e-4) * np.where(holes, 0.02, 1e3)
    change = System(laplacian, fidelity, 0.01, 60).correction(grid.flatten(guides, np.float32))
    return np.where(holes, image + unit * grid.image(change.values), image)
