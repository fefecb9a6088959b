"""Changes along a film that matter to its noise: frames that repeat, and jumps of its level."""

from dataclasses import dataclass, replace
from itertools import accumulate, groupby
from typing import Self

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.noise.models import Noise
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.protocol import Tile
from nlmlearn.runtime.arrays import as_data
from nlmlearn.stages.image_noise import Split, Whole

_SIDE = 48  # Each frame is sampled at up to so many places along each axis.
_MOST_CHANGE = 1.5  # The ratio of the highest level to the lowest within a segment.
_REPEAT = 0.3  # Of the usual difference between frames, and of their grain: less is a repeat.
_NEARBY = 4  # Frames on either side, whose differences count as usual.
_SAME = 0.02  # The mean square, in noise variances, by which a repeat may differ. Others have 2.


def _grains(film: Array) -> tuple[Array, Array]:
    """Return the (frames, places) finest diagonal detail and brightness of the first channel."""
    steps = [max(2, n // _SIDE) for n in film.shape[2:]]
    rows, columns = (n - 1 for n in film.shape[2:])
    a, b, c, d = (
        as_data(film[:1, :, y : y + rows : steps[0], x : x + columns : steps[1]], float)
        for y, x in np.ndindex(2, 2)
    )
    return (a - b - c + d) / 2, (a + b + c + d) / 4


def _sizes(grains: Array) -> Array:
    """Return each frame's median magnitude, or 0 for a frame that has none."""
    rows = np.abs(grains[0]).reshape(grains.shape[1], -1)
    return np.array([np.median(row[row > 0]) if (row > 0).any() else 0.0 for row in rows])


def _new_frames(own: Array, between: Array) -> Array:
    padded = np.pad(between, _NEARBY, "reflect") if len(between) else between
    usual = [np.quantile(padded[t : t + 2 * _NEARBY + 1], 0.9) for t in range(len(between))]
    return np.append(True, between > _REPEAT * np.minimum(own[1:], usual))


def distinct_frames(film: Array) -> Array:
    """Return the indices of the frames that are not duplicates of the previous frame."""
    if min(film.shape[1:]) < 2:
        return np.arange(film.shape[1])
    grains = _grains(film)[0]
    return np.flatnonzero(_new_frames(_sizes(grains), _sizes(np.diff(grains, axis=1)) / np.sqrt(2)))


def relative_levels(film: Array, noise: Noise) -> Array:
    """Return each frame's noise level relative to the level that ``noise`` predicts for it.

    Texture inflates the estimate from a single frame, and motion inflates that from frame
    differences, so the smaller of the two is used.
    """
    if min(film.shape[1:]) < 2:
        return np.ones(film.shape[1])
    grains, brightness = _grains(film)
    variance = np.asarray(noise.channel(0).variance(np.nan_to_num(brightness)))
    deviation = np.sqrt(np.where(variance > 0, variance, np.inf)) * np.ones_like(grains)
    own = _sizes(grains / deviation)
    both = np.hypot(deviation[:, 1:], deviation[:, :-1])
    between = _sizes(np.diff(grains, axis=1) / both)
    between[~_new_frames(own, between)[1:]] = np.inf
    return np.minimum(own, np.minimum(np.append(between, np.inf), np.append(np.inf, between)))


@dataclass(frozen=True)
class Segments(Split):
    """Runs of slices that each have their own noise, and are denoised alone."""

    lengths: tuple[int, ...] = ()

    @property
    def _firsts(self) -> list[int]:
        return list(accumulate(self.lengths[:-1], initial=0))

    def sampled(self, samples: NoiseSamples) -> list[tuple[Whole, NoiseSamples]]:
        return self.parts[int(np.argmax(self.lengths))].sampled(samples)

    def tiles(self, tile: Tile) -> list[Tile]:
        pairs, (z, *across) = zip(super().tiles(tile), self._firsts, strict=True), tile.origin
        return [own._replace(origin=(z + first, *across)) for own, first in pairs]

    @property
    def batch_key(self) -> None:
        return None

    def crop(self, window: Window) -> Self:
        slices, owners = (
            np.arange(sum(self.lengths)),
            np.repeat(range(len(self.parts)), self.lengths),
        )
        parts, lengths = [], []
        for owner, group in groupby(slices[window[0]].tolist(), lambda z: int(owners[z])):
            own = np.subtract(list(group), self._firsts[owner]).tolist()
            step = window[0].step or 1
            stop = own[-1] + step if own[-1] + step >= 0 else None
            parts.append(self.parts[owner].crop((slice(own[0], stop, step), *window[1:])))
            lengths.append(len(own))
        return replace(self, parts=tuple(parts), lengths=tuple(lengths))

    def split(self, image: Array) -> list[Array]:
        pairs = zip(self._firsts, self.lengths, strict=True)
        return [image[:, first : first + length] for first, length in pairs]

    def join(self, parts: list[Array], like: Array) -> Array:
        return np.concatenate(parts, axis=1)


def segment_lengths(levels: Array) -> list[int]:
    """Cut a film wherever its level has changed too much. Blank frames join any segment."""
    lengths, low, high = [0], np.inf, 0.0
    for level in levels.tolist():
        if level > 0:
            low, high = min(low, level), max(high, level)
        if high > _MOST_CHANGE * low:
            lengths.append(0)
            low = high = level
        lengths[-1] += 1
    return lengths


def first_of_runs(unit: Array) -> Array:
    """For (channels, frames, y, x) with unit noise, return the frame that each frame duplicates."""
    some, firsts = unit[:, :, ::4, ::4], [0]
    for t in range(1, unit.shape[1]):
        same = np.mean(np.square(some[:, t] - some[:, firsts[-1]])) < _SAME
        firsts.append(firsts[-1] if same else t)
    return np.array(firsts)
