"""The frames of a film with the motion between them, from which each is merged on demand."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.film.events import events, region, support
from nlmlearn.film.flow import LEAST_EVIDENCE, continued, flow, is_cut, pyramid
from nlmlearn.film.merging import SPAN_ENDS, SPANS, lighting, merge
from nlmlearn.film.patches import SIDE, at_patches, at_pixels, mirrored, patch_counts
from nlmlearn.runtime.threads import thread_map

#: How many frames before and after it can help a frame.
REACH = SPAN_ENDS[-1]


class MergedFrame(NamedTuple):
    """A frame after merging.

    Attributes
    ----------
    image : (channels, y, x)
    left : the share of the noise's level that is left at each (y, x) pixel
    differences : (channels, spans, y, x); the frame as it came and each span's mean, less the image
    sharp : from 0 to 1, where the frame has an event of a few pixels
    """

    image: Array
    left: Array
    differences: Array
    sharp: Array


class Footage:
    """A film as (channels, frames, y, x) with unit noise. The first channel is the luminance.

    With ``plain``, all motion is followed, however faint, and cuts are ignored.
    """

    def __init__(
        self, unit: Array, powers: Array, share: Array | None, plain: bool, threads: int
    ) -> None:
        self._unit, self._powers, self._frames = unit, powers, mirrored(unit)
        self._share = 1.0 if share is None else share
        self._lights = list(map(lighting, self._frames))
        counts = patch_counts(unit.shape)
        self._variances = np.ones(counts, np.float32) if share is None else at_patches(share) ** 2
        coarse = float(np.sqrt(powers[0, : SIDE // 2, : SIDE // 2].mean()))
        pyramids = thread_map(lambda frame: pyramid(frame / coarse), list(unit[0]), threads)
        evidence = 0.0 if plain else LEAST_EVIDENCE
        self._pyramids, self._evidence = pyramids, evidence
        # The caches must not refer to ``self``, or its arrays would wait for the garbage collector.
        motion = self._flow = cache(lambda t, to: flow(pyramids[t], pyramids[to], evidence))
        self._cut_after = cache(
            lambda t: not plain and is_cut(pyramids[t][0], pyramids[t + 1][0], motion(t, t + 1))
        )

    def _paths(self, t: int) -> Iterator[tuple[int, Array]]:
        """Yield the frames of the scene within reach, each with the motion to it."""
        for way in 1, -1:
            for count, to in enumerate(range(t + way, t + way * (REACH + 1), way)):
                if not 0 <= to < len(self._pyramids) or self._cut_after(min(to, to - way)):
                    break
                if count == 0:
                    path = self._flow(t, to)
                else:
                    ends = self._pyramids[t][0], self._pyramids[to][0]
                    path = continued(*ends, path, count, self._flow(to - way, to), self._evidence)
                yield to, path

    def merged(self, t: int) -> MergedFrame:
        """Merge a frame with its matches in other frames, and restore its events."""
        found = dict(self._paths(t))
        paths = np.array(list(found.values()), np.float32).reshape(-1, *self._variances.shape, 2)
        image, shares = np.empty_like(self._unit[:, t]), []
        differences = np.empty((len(image), SPANS, *image.shape[1:]), np.float32)
        sharp = np.zeros(image.shape[1:], np.float32)
        for channel, powers in enumerate(self._powers):
            frames, lights = self._frames[channel], self._lights[channel]
            plane, share, departure, spans = merge(
                frames, lights, [t, *found], paths, powers, self._variances
            )
            own, marks = self._unit[channel, t], support(departure / self._share, powers)
            image[channel] = plane + events(own - plane, region(marks), marks[0])
            np.maximum(sharp, marks[0], out=sharp)
            differences[channel, 0] = own - image[channel]
            np.add(spans, differences[channel, 0], out=differences[channel, 1:])
            shares.append(share**2)
        left = np.sqrt(np.average(shares, axis=0, weights=self._powers.mean(axis=(1, 2))))
        return MergedFrame(image, at_pixels(left, image.shape[1:]), differences, sharp)
