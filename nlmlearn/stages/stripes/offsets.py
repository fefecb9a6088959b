"""Estimating a sensor's offsets of whole rows and columns.

The differences between neighbouring columns are averaged in horizontal bands, where the scene is
smooth. The offsets are the part of these differences that is common to all bands, and that is white
and Gaussian. An offset between even and odd columns is included. The vertical structure of a scene
is sparse, smooth or periodic, or does not span the whole frame, and is therefore kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from nlmlearn._types import Array, Window
from nlmlearn.noise.sampling import without_fill_values
from nlmlearn.noise.validity import fill_values
from nlmlearn.runtime.arrays import as_floats, float_type, is_measured, quantile
from nlmlearn.runtime.threads import thread_map

_SHORTEST = 48  # Pixels. In a smaller picture, offsets cannot be told from the scene.
_BANDS = 32  # A column is averaged in so many stretches,
_PARTS = 4  # which are compared in so many groups.
_AT_ONCE = 1 << 19  # Pixels.
_MOST_THREADS = 6  # Each takes a few megabytes. Smaller pictures than ``_AT_ONCE`` use one.
_MOST_ROWS = 2048  # Of a taller picture, only some are read.
_CALM = 0.3  # A quantile of the steps' sizes that edges leave alone.
_CALM_GAUSSIAN = 0.385  # Its value for unit Gaussian numbers.
_STANDARD_ERRORS = 3.0  # By which the evidence of stripes must exceed chance.
# Bars and gratings have an excess kurtosis of −1.5 or less, and a sensor's offsets 0 or more.
_LEAST_KURTOSIS = -0.8
_SCENE_SHARES = np.geomspace(1e-3, 30, 10)  # Tried for the scene's part in each step's variance.
_EDGE = 4  # Standard deviations, beyond which a step is taken for an edge at first.
_FREEDOM = 6  # Degrees of freedom of the Student distribution of the scene's steps.
_ROWS_TESTED = 4  # At a time, for whether they hold the offsets.
_ABSENT = 4.0  # Standard errors by which such rows must hold less than half of them.
_ROUNDS = 3  # Of reweighting under that distribution.


class Stripes(NamedTuple):
    """The offsets of rows and columns, in each half of a sensor.

    Attributes
    ----------
    rows, columns : (channels, z, y, 2) and (channels, z, 2, x)
    lower, right : the half, 0 or 1, in which each row and each column lies
    """

    rows: Array
    columns: Array
    lower: Array
    right: Array

    def crop(self, window: Window) -> "Stripes":
        """Return those of a part of the image."""
        z, y, x = window
        return Stripes(self.rows[:, z, y], self.columns[:, z, :, x], self.lower[y], self.right[x])

    def offsets(self) -> Array:
        """Return their sum at each pixel."""
        return np.asarray(self.rows.take(self.right, 3) + self.columns.take(self.lower, 2))

    def at(self, channels: slice, z: Array, y: Array, x: Array) -> Array:
        """Return their sum at some pixels."""
        rows, columns = self.rows[channels], self.columns[channels]
        return np.asarray(rows[:, z, y, self.right[x]] + columns[:, z, self.lower[y], x])

    @property
    def level(self) -> float:
        """Their root mean square."""
        return float(np.sqrt(np.mean(self.rows**2) + np.mean(self.columns**2)))


def _data_of(plane: Array) -> Array:
    """Return a plane with NaN where there is no data; it is copied only if that is necessary."""
    if min(map(abs, plane.strides)) > plane.itemsize:  # Passes over interleaved channels are slow.
        plane = plane.copy("K")
    stored = plane if plane.strides[0] > plane.strides[1] else plane.T
    if is_measured(stored) and not fill_values(np.ma.getdata(stored)):
        return np.asarray(plane)
    return without_fill_values(as_floats(plane)[None])[0]


def _band_steps(plane: Array) -> Array:
    """Return the (bands, x − 1) steps between columns; NaN where there is no data."""
    height = len(plane) // _BANDS
    rows, sums = height * max(_AT_ONCE // (height * plane.shape[1]), 1), []
    for first in range(0, height * _BANDS, rows):
        part = plane[first : min(first + rows, height * _BANDS)]
        part = _data_of(part)
        bands = part.reshape(-1, height, plane.shape[1])
        sums.append(np.einsum("byx->bx", bands, dtype=float_type(bands)))
    return np.diff(np.concatenate(sums, dtype=float)) / height


def _medians(steps: Array) -> Array:
    """Return the medians along the second-to-last axis, ignoring NaN."""
    ordered, count = np.sort(steps, axis=-2), steps.shape[-2]
    if not np.isnan(ordered[..., -1, :]).any():
        return np.asarray((ordered[..., (count - 1) // 2, :] + ordered[..., count // 2, :]) / 2)
    counts = (steps == steps).sum(axis=-2, keepdims=True)
    pair = (
        np.take_along_axis(ordered, np.maximum(i, 0), -2) for i in ((counts - 1) // 2, counts // 2)
    )
    return np.asarray(sum(pair) / 2)[..., 0, :]


def _calm_variance(rows: Array) -> Array:
    """Estimate each row's variance from its smaller values, ignoring NaN."""
    ranks = (_CALM * (rows == rows).sum(axis=1)).astype(int)
    sizes = np.sort(np.abs(rows))[np.arange(len(rows)), ranks]
    return np.where(ranks > 0, sizes / _CALM_GAUSSIAN, 0) ** 2


def _shared_variance(steps: Array) -> float:
    """Return a lower bound on the variance of offsets that all parts of the picture share."""
    has_data = ~np.isnan(steps)
    if not has_data.all():
        steps = steps[has_data.any(axis=1)][:, has_data.any(axis=0)]
    if len(steps) < _PARTS:
        return 0.0
    parts = np.array([_medians(part) for part in np.array_split(steps, _PARTS)])
    parts = parts[(parts == parts).mean(axis=1) > 0.25]
    if len(parts) < 2:
        return 0.0
    others = parts[np.arange(len(parts)) - len(parts) // 2]
    both, apart = _calm_variance(np.concatenate([parts + others, parts - others])).reshape(2, -1)
    known = ((parts == parts) & (others == others)).sum(axis=1)
    log_error = 4 / np.sqrt(np.maximum(known, 1))  # The standard error of the ratio's logarithm.
    return quantile((both - apart * np.exp(_STANDARD_ERRORS * log_error)) / 8, 0.5)


def _mean_steps(steps: Array, expected: Array, variance: float) -> tuple[Array, Array]:
    """Average each step where the scene is calm; also return the variance of that mean.

    The offsets' ``variance`` is positive, and bounds the weights where steps repeat exactly.
    """
    rest = steps - expected
    known = rest == rest
    floor = max(_calm_variance(rest.reshape(1, -1))[0], 1e-6 * variance)
    squares = np.where(known, rest, 0) ** 2
    activity = np.maximum(ndimage.uniform_filter1d(squares, 5), squares / 4)
    # In calm parts all weights are equal, so that the pixels' own noise cancels along a row.
    weights = known / np.maximum(activity, floor)
    total = weights.sum(axis=0) + 1e-6 / floor
    return np.sum(weights * np.nan_to_num(steps), axis=0) / total, 1 / total


def _solved(steps: Array, variance: float, scene: Array) -> tuple[Array, float]:
    """Return the inverse covariance times the steps, and a robust cost of that model."""
    bands = np.array([np.full(len(steps), -variance), 2 * variance + scene])
    factor = linalg.cholesky_banded(bands, check_finite=False)
    dual = linalg.cho_solve_banded((factor, False), steps, check_finite=False)
    return dual, float(dual @ steps + 2 * np.log(factor[1]).sum())


def _offsets(steps: Array, errors: Array, variance: float) -> Array:
    """Split steps into the offsets' part and the scene's, whose size is found from the steps."""
    edges = np.where(steps**2 > 2 * variance * _EDGE**2, steps**2, 0)
    usual = min(
        (share * errors for share in _SCENE_SHARES),
        key=lambda scene: _solved(steps, variance, scene + edges)[1],
    )
    scene = usual + edges
    for _ in range(_ROUNDS):
        dual = _solved(steps, variance, scene)[0]
        scene = usual + (scene * dual) ** 2 / _FREEDOM
    return np.asarray(-variance * np.diff(dual, prepend=0, append=0))


def _white_level(steps: Array) -> float:
    """Estimate the variance of the offsets from the high frequencies of the column differences."""
    power = np.abs(np.fft.rfft(steps)) ** 2 / len(steps)
    frequencies = np.fft.rfftfreq(len(steps))
    upper = frequencies > 0.2
    return float(
        np.median(power[upper] / (2 * np.sin(np.pi * frequencies[upper])) ** 2) / np.log(2)
    )


def _runs_through(plane: Array, offsets: Array) -> bool:
    """Return whether the offsets are present in every group of rows, including dark margins."""
    pattern, sums = np.diff(offsets), []
    pixels = _AT_ONCE // 4  # Each is held several times, in float64.
    rows = _ROWS_TESTED * max(pixels // (_ROWS_TESTED * plane.shape[1]), 1)
    for first in range(0, len(plane), rows):
        steps = np.diff(np.asarray(_data_of(plane[first : first + rows]), float))
        noisy = np.abs(steps) > 0  # Masks and saturated parts have no stripes either.
        np.copyto(steps, 0, where=~noisy)
        terms = [np.einsum("yx,x->y", a, b) for a, b in ((steps, pattern), (noisy, pattern**2))]
        terms += [np.einsum("yx,yx->y", steps, steps), np.count_nonzero(noisy, axis=1)]
        sums.append(np.add.reduceat(terms, np.arange(0, len(steps), _ROWS_TESTED), axis=1))
    product, energy, squares, count = np.concatenate(sums, axis=1)
    slope = product / np.maximum(energy, 1e-300)
    variance = np.maximum(squares - slope * product, 0) / np.maximum(count - 1, 1)
    lacking = (0.5 - slope) * np.sqrt(energy) > _ABSENT * np.sqrt(variance)
    return not (lacking & (count > _SHORTEST)).any()


def shared_offsets(plane: Array) -> Array | None:
    """Return the column offsets that most of a picture has; it may have holes."""
    bands = _band_steps(plane)
    # Two amplifiers may read every other column. No lens passes so fine a pattern.
    signs = 1.0 - 2 * (np.arange(plane.shape[1]) % 2)
    middles = np.nan_to_num(_medians(bands))
    swings = (middles[1:] - middles[:-1]) * signs[:-2] / 4
    swing = quantile(swings, 0.5)
    bands -= swing * np.diff(signs)
    bound = _shared_variance(bands)
    if not bound > 0:
        return None
    steps, errors = _mean_steps(bands, _medians(bands), bound)
    variance = min(_white_level(steps), 2 * bound)
    if not variance > 0:
        return None
    offsets = _offsets(steps, errors, variance)
    offsets = _offsets(*_mean_steps(bands, np.diff(offsets), bound), variance)
    profile = np.cumsum(np.append(0, steps))
    profile -= ndimage.uniform_filter1d(profile, 15)
    profile /= np.sqrt(variance)
    if np.mean(profile**4) < (3 + _LEAST_KURTOSIS) * np.mean(profile**2) ** 2:
        return None
    return np.asarray(offsets + swing * signs)


def column_offsets(plane: Array) -> Array | None:
    """Return the offset of each column of a picture, if they run through all of it."""
    offsets = shared_offsets(plane)
    return offsets if offsets is not None and _runs_through(plane, offsets) else None


def find_stripes(
    image: Array, offsets_of: Callable[[Array], Array | None], halves: bool, threads: int = 1
) -> Stripes | None:
    """Return the offsets in each slice of a (channels, z, y, x) image; None if there are none.

    With ``halves``, each half of the frame may have its own, as when it is read separately.
    """
    channels, depth, height, width = image.shape
    if min(height, width) < _SHORTEST:
        return None

    def fill(job: tuple[Array, Array]) -> None:
        plane, out = job[0][:: -(-len(job[0]) // _MOST_ROWS)], job[1]
        found = [offsets_of(plane)] * 2
        if halves and found[0] is None and len(plane) >= 2 * _SHORTEST:
            found = list(map(offsets_of, np.split(plane, [len(plane) // 2])))
        if all(own is not None for own in found):
            out[...] = found

    rows = np.zeros((channels, depth, height, 2), np.float32)
    columns, jobs = np.zeros((channels, depth, 2, width), np.float32), []
    for place in np.ndindex(channels, depth):
        jobs += [(image[place], columns[place]), (image[place].T, rows[place].T)]
    thread_map(fill, jobs, min(threads, _MOST_THREADS) if height * width >= _AT_ONCE else 1)
    lower, right = ((np.arange(n) >= n // 2).astype(np.intp) for n in (height, width))
    return Stripes(rows, columns, lower, right) if rows.any() or columns.any() else None
