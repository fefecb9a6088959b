"""Nonlocal means along time: each patch is averaged with its matches in other frames.

As in the burst photography of Hasinoff and others (2016), each spatial frequency of a match has its
own weight, which falls where it differs from the patch by more than noise can. So a flash keeps its
brightness while the texture under it is still averaged, and a bad match adds little.

A distance is a mean squared difference in units of what noise alone gives. The constants did best
on the simulated films of ``training/``.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from nlmlearn._types import Array
from nlmlearn.film.patches import (
    AREA,
    FIRST,
    RIM,
    SIDE,
    STEP,
    multiply_patches,
    patch_counts,
    read_patch,
    scratch,
)
from nlmlearn.runtime.jit import helper, kernel
from nlmlearn.runtime.simd import exp, keep_above, load_narrow, store, total, zeros_like

# A weight is exp(-rate · (distance - allowed)), for each of three distances: that of the whole
# patch, that of the frequencies near the one in hand, and for coarse ones that of all coarse ones.
_WHOLE_ALLOWED, _WHOLE_RATE = 0.95, 3.5
_NEAR_ALLOWED, _NEAR_RATE = 1.3, 0.3
_COARSE_ALLOWED, _COARSE_RATE = 1.7, 4.0
_NEAR, _COARSE = 1.8, 2.2  # The widths of Gaussians over the cosines' indices.
_NEGLIGIBLE = 1e-3  # A match with less weight is left out.
_LIGHT = 8  # Steps of the lattice. A fade or a flicker is a change over at least so many.
#: The spans of time end so many frames away.
SPAN_ENDS = (1, 3, 7)
#: With the frame itself, they are the spans that a network sees.
SPANS = 1 + len(SPAN_ENDS)
_RADIUS = np.hypot(*np.indices((SIDE, SIDE)))
_COSINES, _INVERSE, _MEANS, _MEANS_TRANSPOSED, _WINDOW, _COARSE_MEAN, _COARSE_REACH = range(7)


class Merged(NamedTuple):
    """A (y, x) frame after merging.

    Attributes
    ----------
    share : the share of the noise's level that is left in each patch
    departure : the frame as it came, less the mean of its matches with one weight for each
    spans : the plain means of the matches in each span of time, less the frame as it came
    """

    frame: Array
    share: Array
    departure: Array
    spans: Array


@cache
def _tables() -> Array:
    cosines, index = fft.dct(np.eye(SIDE), axis=0, norm="ortho"), np.arange(SIDE)
    means = np.exp(-0.5 * (np.subtract.outer(index, index) / (_NEAR + index[:, None] / STEP)) ** 2)
    means = np.where(means > _NEGLIGIBLE, means / means.sum(axis=1, keepdims=True), 0)
    window = np.sin(np.pi * (index + 0.5) / SIDE) ** 2
    coarse, reach = (
        np.exp(-0.5 * np.minimum(_RADIUS / w, 6) ** 2) for w in (_COARSE, 1.5 * _COARSE)
    )
    parts = cosines, cosines.T, means, means.T, np.outer(window, window), coarse / coarse.sum()
    return np.array([*parts, reach], np.float32).reshape(-1, AREA)


@helper
def _add_patch(out: Array, top: int, left: int, patch: Array, window: Array, gain: float) -> None:
    for row in range(SIDE):
        at = (top + row) * out.shape[1] + left
        change = load_narrow(patch, row * SIDE) * load_narrow(window, row * SIDE)
        store(out, at, load_narrow(out, at) + gain * change)


@helper
def _subtract(match: Array, patch: Array, fade: float) -> None:
    """Subtract the patch from its match, and also any change of lighting that reduces the rest."""
    sums = zeros_like(load_narrow(patch, 0))
    for at in range(0, AREA, SIDE):
        difference = load_narrow(match, at) - load_narrow(patch, at)
        store(match, at, difference)
        sums += difference
    mean = total(sums) / AREA
    if abs(mean - fade) < abs(mean):
        for at in range(0, AREA, SIDE):
            store(match, at, load_narrow(match, at) - fade)


@kernel
def _weigh(precision: Array, scale: float, tables: Array, room: Array) -> float:
    """Add a difference from the patch to the sums; return the weight of the match as a whole."""
    difference, spectrum, between, distances = room[1], room[2], room[3], room[4]
    sums, weights, plain = room[5], room[6], room[7]
    multiply_patches(tables[_COSINES], difference, between)
    multiply_patches(between, tables[_INVERSE], spectrum)
    whole = coarse = zero = zeros_like(load_narrow(spectrum, 0))
    for at in range(0, AREA, SIDE):
        part = load_narrow(spectrum, at)
        squares = part * part * load_narrow(precision, at) * scale
        store(distances, at, squares)
        whole += squares
        coarse += squares * load_narrow(tables[_COARSE_MEAN], at)
    # A change of brightness alone says nothing against a match.
    overall = _WHOLE_RATE * max((total(whole) - distances[0]) / (AREA - 1) - _WHOLE_ALLOWED, 0)
    weight, broad = np.exp(-overall), _COARSE_RATE * max(total(coarse) - _COARSE_ALLOWED, 0)
    if not weight > _NEGLIGIBLE:
        return 0.0
    multiply_patches(tables[_MEANS], distances, between)
    multiply_patches(between, tables[_MEANS_TRANSPOSED], distances)
    for at in range(0, AREA, SIDE):
        beyond = load_narrow(distances, at) - _NEAR_ALLOWED
        logarithm = zero - overall - _NEAR_RATE * keep_above(beyond, beyond, 0)
        each = exp(logarithm - broad * load_narrow(tables[_COARSE_REACH], at))
        each = keep_above(each, each, _NEGLIGIBLE)
        store(sums, at, load_narrow(sums, at) + each * load_narrow(spectrum, at))
        store(weights, at, load_narrow(weights, at) + each)
        store(plain, at, load_narrow(plain, at) + weight * load_narrow(difference, at))
    return float(weight)


@kernel
def _merge(
    frames: Array,
    order: Array,
    paths: Array,
    fades: Array,
    spans: Array,
    sizes: Array,
    precision: Array,
    variances: Array,
    tables: Array,
    room: Array,
    out: Array,
    left_over: Array,
) -> None:
    patch, difference, between = room[0], room[1], room[3]
    sums, weights, plain, means = room[5], room[6], room[7], room[8:]
    for i in range(left_over.shape[0]):
        for j in range(left_over.shape[1]):
            top, left, count = FIRST + STEP * i, FIRST + STEP * j, 1.0
            read_patch(frames[order[0]], top + 0.0, left + 0.0, patch)
            zero = zeros_like(load_narrow(patch, 0))
            for at in range(0, AREA, SIDE):
                store(sums, at, zero)
                store(plain, at, zero)
                store(weights, at, zero + 1)
                for span in range(len(means)):
                    store(means, span * means.shape[1] + at, zero)
            for k in range(len(paths)):
                y, x = top + np.float64(paths[k, i, j, 0]), left + np.float64(paths[k, i, j, 1])
                read_patch(frames[order[k + 1]], y, x, difference)
                _subtract(difference, patch, fades[k, i, j])
                count += _weigh(precision, 0.5 / variances[i, j], tables, room)
                for at in range(0, AREA, SIDE):
                    to = spans[k] * means.shape[1] + at
                    store(means, to, load_narrow(means, to) + load_narrow(difference, at))
            for at in range(AREA):
                weights[at] = np.float32(1) / weights[at]
            for at in range(0, AREA, SIDE):
                store(sums, at, load_narrow(sums, at) * load_narrow(weights, at))
                zero += load_narrow(weights, at) * load_narrow(precision, AREA + at)
            left_over[i, j] = total(zero)
            multiply_patches(tables[_INVERSE], sums, between)
            multiply_patches(between, tables[_COSINES], sums)
            _add_patch(out[0], top, left, sums, tables[_WINDOW], 1.0)
            _add_patch(out[1], top, left, plain, tables[_WINDOW], -1 / count)
            for span in range(len(means)):
                gain = 1 / max(sizes[span], 1)
                _add_patch(out[2 + span], top, left, means[span], tables[_WINDOW], gain)


def lighting(frames: Array) -> Array:
    """Return the mean brightness of the wide surroundings of each patch of mirrored frames."""
    rows, columns = (
        STEP * (count + 1) for count in patch_counts(frames[0, RIM:-RIM, RIM:-RIM].shape)
    )
    inner = frames[:, FIRST : FIRST + rows, FIRST : FIRST + columns]
    cells = inner.reshape(len(frames), -1, STEP, columns).mean(axis=2)
    cells = cells.reshape(*cells.shape[:2], -1, STEP).mean(axis=3)
    return np.asarray(ndimage.uniform_filter(cells, (1, _LIGHT, _LIGHT))[:, 1:, 1:])


def merge(
    frames: Array, lights: Array, order: list[int], paths: Array, powers: Array, variances: Array
) -> Merged:
    """Average one of some mirrored ``frames`` with others, along the ``paths`` to those.

    ``lights`` is their :func:`lighting`, and ``order`` holds the one's index and then the others'.
    The noise of a patch's cosines has the (16, 16) ``powers`` times that patch's variance.
    """
    out = np.zeros((2 + len(SPAN_ENDS), *frames.shape[1:]), np.float32)
    out[0], left_over = frames[order[0]], np.empty(variances.shape, np.float32)
    telling = powers / (1 + (_RADIUS / SIDE) ** 2)  # A denoiser minds coarse noise more.
    precision = np.array([1 / powers, telling / telling.sum()], np.float32).ravel()
    indices, fades = np.array(order, np.intp), lights[order[1:]] - lights[order[0]]
    spans = np.searchsorted(SPAN_ENDS[:-1], np.abs(indices[1:] - indices[0]))
    matches = indices, paths, fades, spans, np.bincount(spans, minlength=len(SPAN_ENDS))
    room = scratch(8 + len(SPAN_ENDS))
    _merge(frames, *matches, precision, variances, _tables(), room, out, left_over)
    inside = out[:, RIM:-RIM, RIM:-RIM]
    return Merged(inside[0], np.sqrt(left_over), inside[1], inside[2:])
