"""Least-squares fits of the filter and the tone curve that map a result to its reference.

The filter has 13 × 13 pixels. Both are kept if they reduce the squared error by at least 5%.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nlmlearn._types import Array, Shape
from nlmlearn.stages.inpainting import interpolated
from nlmlearn.stages.restoration import Restoration

_FILTER_RADII = (0, 6, 6)  # Pixels along (z, y, x).
_VOLUME_RADII = (1, 3, 3)  # The same in volumes.
_SAMPLES = 60_000  # Pixels in the least-squares problem.
_SAMPLES_PER_TAP = 50  # With fewer, the filter is made smaller.
_KNOTS = 12  # Of the tone curve.
_DAMPING = 1e-7  # Of the mean energy of a tap; it keeps the filter finite on a smooth image.
_WORTHWHILE = 0.05  # Of the squared error. A stage that removes less is left out.


def _samples(
    results: Sequence[Array], targets: Sequence[Array], radii: Shape
) -> tuple[Array, Array]:
    """Return patches of one channel's (z, y, x) results, and the targets at their middles."""
    rng, patches, values = np.random.default_rng(0), [], []
    for result, target in zip(results, targets, strict=True):
        holes = np.isnan(result)
        padded = np.pad(
            interpolated(result[None], holes[None])[0], [(r, r) for r in radii], "reflect"
        )
        known = np.flatnonzero(~holes & ~np.isnan(target))
        where = np.unravel_index(rng.permutation(known)[: _SAMPLES // len(results)], result.shape)
        windows = sliding_window_view(padded, tuple(2 * r + 1 for r in radii))
        patches.append(windows[where].reshape(len(where[0]), windows[0, 0, 0].size))
        values.append(target[where])
    return np.concatenate(patches, dtype=float), np.concatenate(values, dtype=float)


def _solved(features: Array, values: Array) -> Array:
    gram = features.T @ features
    damping = _DAMPING * (np.trace(gram) / len(gram) or 1)
    return np.asarray(np.linalg.solve(gram + damping * np.eye(len(gram)), features.T @ values))


def _channel(patches: Array, values: Array) -> tuple[Array, Array, Array, float]:
    """Return the taps, the curve's knots and its values there, and the squared error left."""
    taps = _solved(patches - patches.mean(), values - values.mean())
    filtered = patches @ taps
    low, high = np.quantile(filtered, [0.002, 0.998]).tolist()
    knots = np.linspace(low, max(high, low + 1e-9 * (1 + abs(low))), _KNOTS)
    line = knots + np.mean(values - filtered)
    error = values - filtered - np.mean(values - filtered)
    hats = np.stack([np.interp(filtered, knots, unit) for unit in np.eye(_KNOTS)], axis=1)
    # Knots that few pixels are near follow their neighbours.
    bends = np.diff(np.eye(_KNOTS), 2, axis=0) * np.sqrt(1e-3 * len(values))
    bend = _solved(np.vstack([hats, bends]), np.concatenate([error, np.zeros(len(bends))]))
    straight, curved = np.mean(error**2), np.mean((error - hats @ bend) ** 2)
    if curved < (1 - _WORTHWHILE) * straight:
        return taps, knots, line + bend, float(curved)
    return taps, knots, line, float(straight)


def fit_restoration(
    results: Sequence[Array],
    targets: Sequence[Array],
    filters: bool = True,
    through_slices: bool = True,
) -> Restoration | None:
    """Fit the stage to (channels, z, y, x) results and targets; None if it would gain too little.

    Without ``filters`` it works on each pixel alone, and without ``through_slices`` on each slice.
    """
    sides = np.min([result.shape[1:] for result in results], axis=0)
    radii = (
        np.minimum(
            _VOLUME_RADII if sides[0] > 1 and through_slices else _FILTER_RADII, (sides - 1) // 2
        )
        * filters
    )
    while radii.any() and _SAMPLES_PER_TAP * np.prod(2 * radii + 1) > sum(
        r[0].size for r in results
    ):
        radii = np.maximum(radii - 1, 0)
    fits, before = [], 0.0
    for channel in range(len(results[0])):
        seen, wanted = ([image[channel] for image in side] for side in (results, targets))
        patches, values = _samples(seen, wanted, tuple(radii.tolist()))
        if not len(values):
            return None
        before += np.mean((patches[:, patches.shape[1] // 2] - values) ** 2)
        fits.append(_channel(patches, values))
    taps, knots, curves, errors = map(np.array, zip(*fits, strict=True))
    if errors.sum() >= (1 - _WORTHWHILE) * before:
        return None
    return Restoration(taps.reshape(-1, *(2 * radii + 1)), knots, curves)
