"""The roles of a file's axes: spatial axes, channels, and axes that enumerate images."""

import argparse
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nlmlearn._types import Array, Shape, Window
from nlmlearn.estimators.images import with_nodata_masked
from nlmlearn.io.series import Series, whole
from nlmlearn.runtime.caller import warn


def _given_axes(series: Series, given: str) -> str:
    """Fit ``--axes`` to a series; axes of length 1, and a pixel's samples, may be left out."""
    shape = series.shape
    for letters in given, f"{given}S" * (series.axes[-1] == "S" and "S" not in given):
        if len(letters) == len(shape):
            return letters
        for full in series.declared, tuple(n for n in shape if n > 1):
            if len(letters) == len(full):
                long = [letter for letter, n in zip(letters, full, strict=True) if n > 1]
                axes = "".join(long.pop(0) if n > 1 and long else "Q" for n in shape)
                if "Y" in axes and "X" in axes:
                    return axes
    raise ValueError(
        f"--axes {given} names {len(given)} axes, but the file's array has the shape {shape}. "
        "Give a letter for each."
    )


def _array_axes(series: Series, options: argparse.Namespace) -> str:
    """Name the axes of an NPY file, whose last ones are one image."""
    letters, channel = list("ZYX"[not options.volume :]), options.channel_axis
    if channel is None and len(series.shape) > len(letters) and series.shape[-1] in (3, 4):
        raise ValueError(f"Its shape {series.shape} looks like colour. Pass --channel-axis -1.")
    if channel is not None and -len(letters) - 1 <= channel <= len(letters):
        letters.insert(channel % (len(letters) + 1), "S")
    if len(letters) > len(series.shape) or (channel is not None and "S" not in letters):
        raise ValueError(
            f"Its shape {series.shape} does not fit --volume and --channel-axis as they are given. "
            "Correct those, or name its axes with --axes."
        )
    return "Q" * (len(series.shape) - len(letters)) + "".join(letters)


def _time_axis(axes: str, shape: Shape) -> int:
    for letter in "TQ":
        if long := [i for i, n in enumerate(shape) if axes[i] == letter and n > 1]:
            return long[-1]
    if "Z" in axes:
        raise ValueError(
            f"It declares depths but no times. If those are frames, add --axes "
            f"{axes.replace('T', 'Q').replace('Z', 'T')}; if not, leave out --film."
        )
    raise ValueError(
        "It holds one picture, but --film needs several frames: in one file, or for `denoise` in "
        "files whose names differ by a number. Leave out --film for single pictures."
    )


def _depth_axis(axes: str, options: argparse.Namespace) -> int | None:
    for letter in ("Z", "Q", *("T" * bool(options.axes))) if options.volume else ():
        if letter in axes:
            return axes.rindex(letter)
    if options.volume and "T" in axes:
        warn(
            "It declares times but no Z, so --volume denoises each time on its own. Use --film in "
            f"its place; or to use time as the third axis, add --axes {axes}."
        )
    return None


@dataclass(frozen=True)
class Frames:
    """A part of a series, seen as a list of (channels, z, y, x) images.

    Attributes
    ----------
    window : the part; it selects channels, and is otherwise whole
    roles : the axes of channels, z, y and x; None for one that there is not
    declared : whether the file says that the images belong together, as a film or a stack
    """

    series: Series
    window: Window
    roles: tuple[int | None, ...]
    declared: bool
    nodata: float | None

    @property
    def listing(self) -> list[int]:
        """The axes that list images."""
        return [axis for axis in range(len(self.window)) if axis not in self.roles]

    @property
    def shape(self) -> Shape:
        """One image's (channels, z, y, x)."""
        return tuple(
            1 if a is None else self.window[a].stop - self.window[a].start for a in self.roles
        )

    @property
    def count(self) -> int:
        """How many images there are."""
        return math.prod(self.window[axis].stop - self.window[axis].start for axis in self.listing)

    def inward(self, block: Array) -> Array:
        """View a block as (..., channels, z, y, x)."""
        absent = [len(self.listing) + i for i, axis in enumerate(self.roles) if axis is None]
        moved = block.transpose([*self.listing, *(axis for axis in self.roles if axis is not None)])
        return np.expand_dims(moved, absent)

    def images(self, stored: Array) -> list[Array]:
        """Return a block's images in real values, with nodata masked."""
        real = self.series.real(stored)
        view = self.inward(real if self.nodata is None else with_nodata_masked(real, self.nodata))
        return [view[index] for index in np.ndindex(view.shape[:-4])]

    def part(self, number: int, space: Window | None = None) -> Array:
        """Read one image, or a (z, y, x) window of it."""
        window, listing = list(self.window), self.listing
        places = np.unravel_index(number, [window[a].stop - window[a].start for a in listing])
        for axis, place in zip(listing, places, strict=True):
            window[axis] = slice(
                window[axis].start + int(place), window[axis].start + int(place) + 1
            )
        for role, cut in zip(self.roles[1:], space or (), strict=False):
            if role is not None:
                window[role] = cut
        return self.images(self.series.read(tuple(window)))[0]

    def channel_by_channel(self) -> list["Frames"]:
        """Return each channel on its own."""
        axis = self.roles[0]
        if axis is None:
            return [self]
        return [
            self.channels(c, c + 1) for c in range(self.window[axis].start, self.window[axis].stop)
        ]

    def channels(self, first: int, last: int) -> "Frames":
        """Return some of the channels."""
        cuts = (slice(first, last) if a == self.roles[0] else w for a, w in enumerate(self.window))
        return replace(self, window=tuple(cuts))


def frames_of(series: Series, options: argparse.Namespace, joint: int = 1) -> Iterator[Frames]:
    """Split a series into parts that each have their own noise.

    Channels that a file declares are denoised separately, unless the model takes ``joint`` channels
    at once.
    """
    axes = series.axes
    if options.axes:
        axes = _given_axes(series, options.axes)
    elif series.plain:
        axes = _array_axes(series, options)
    channel = next((axes.index(letter) for letter in "SC" if letter in axes), None)
    depth = _time_axis(axes, series.shape) if options.film else _depth_axis(axes, options)
    roles = channel, depth, axes.index("Y"), axes.index("X")
    declared = any(a in "TZ" and i not in roles and series.shape[i] > 1 for i, a in enumerate(axes))
    nodata = series.nodata if options.nodata is None else options.nodata
    parts = [Frames(series, whole(series.shape), roles, declared, nodata)]
    if "S" in axes and "C" in axes:
        each = replace(parts[0], roles=(axes.index("C"), *roles[1:])).channel_by_channel()
        parts = [replace(part, roles=roles) for part in each]
    for frames in parts:
        count = frames.shape[0]
        if channel is None or 1 < joint == count:
            yield frames
        elif series.axes[channel] == "C":
            yield from frames.channel_by_channel()
        elif series.axes[channel] == "S" and series.colours and count > series.colours:
            yield frames.channels(0, series.colours)
            yield from frames.channels(series.colours, count).channel_by_channel()
        else:
            yield frames
