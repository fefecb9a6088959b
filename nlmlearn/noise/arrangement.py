"""Images that are denoised in parts: unrelated channels, grey as colour, mosaics and segments."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Self

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.noise.models import Noise


@dataclass(frozen=True)
class Arrangement(Noise):
    """The noise of each part of an image."""

    parts: tuple[Noise, ...]
    channel_mode = "apart"

    @property
    def level(self) -> float:  # type: ignore[override]
        """The root mean square of the parts' levels."""
        return float(np.sqrt(np.mean([part.level**2 for part in self.parts])))

    @property
    def stride(self) -> int:  # type: ignore[override]
        """The greatest of the parts' strides."""
        return max(part.stride for part in self.parts)

    @property
    def batch_key(self) -> Hashable | None:
        keys = [part.batch_key for part in self.parts]
        return None if None in keys else (type(self), *keys)

    def crop(self, window: Window) -> Self:
        return replace(self, parts=tuple(part.crop(window) for part in self.parts))

    def with_stripes_of(self, image: Array) -> Self:
        pairs = zip(self.parts, self.split(image), strict=True)
        return replace(self, parts=tuple(noise.with_stripes_of(part) for noise, part in pairs))

    def scaled(self, factor: float) -> Self:
        return replace(self, parts=tuple(part.scaled(factor) for part in self.parts))

    def variance(self, image: Array) -> Array | float:
        pairs = zip(self.parts, self.split(image), strict=True)
        return self.join([np.broadcast_to(noise.variance(a), a.shape) for noise, a in pairs], image)


class Apart(Arrangement):
    """Channels that each have their own noise, and are denoised alone."""

    record_name = "apart"

    def split(self, image: Array) -> list[Array]:
        return [image[channel : channel + 1] for channel in range(len(image))]

    def join(self, parts: list[Array], like: Array) -> Array:
        return np.concatenate(parts)


class WithAlpha(Apart):
    """Colours, and a last channel whose noise is 0, so that it passes through."""

    record_name, channel_mode = "with alpha", "auto"

    @property
    def level(self) -> float:  # type: ignore[override]
        """The colours' level."""
        return self.parts[0].level

    def part_channels(self, channels: int) -> int:
        return channels - 1

    def leaves(self) -> list[Noise]:
        return self.parts[0].leaves()

    def split(self, image: Array) -> list[Array]:
        return [image[:-1], image[-1:]]


class Repeated(Arrangement):
    """One channel stored several times. Denoised jointly, its noise would look like detail."""

    record_name = "repeated"

    def split(self, image: Array) -> list[Array]:
        return [image[:1]]

    def join(self, parts: list[Array], like: Array) -> Array:
        # The channels were equal where they were sampled; any difference elsewhere is kept.
        difference = np.nan_to_num(like - like[:1])
        return np.asarray(parts[0] + difference)

    def join_adjoint(self, by_image: Array) -> list[Array]:
        return [by_image.sum(axis=0, keepdims=True)]


@dataclass(frozen=True)
class Segments(Arrangement):
    """Runs of slices that each have their own noise, and are denoised alone."""

    lengths: tuple[int, ...] = ()
    record_name = "segments"

    @property
    def first_slices(self) -> Sequence[int]:
        return np.cumsum((0, *self.lengths[:-1])).tolist()

    @property
    def typical(self) -> Noise:
        return self.parts[int(np.argmax(self.lengths))]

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
            own = np.subtract(list(group), self.first_slices[owner]).tolist()
            step = window[0].step or 1
            stop = own[-1] + step if own[-1] + step >= 0 else None
            parts.append(self.parts[owner].crop((slice(own[0], stop, step), *window[1:])))
            lengths.append(len(own))
        return replace(self, parts=tuple(parts), lengths=tuple(lengths))

    def split(self, image: Array) -> list[Array]:
        pairs = zip(self.first_slices, self.lengths, strict=True)
        return [image[:, first : first + length] for first, length in pairs]

    def join(self, parts: list[Array], like: Array) -> Array:
        return np.concatenate(parts, axis=1)


def mosaic_planes(image: Array, mode: str = "reflect") -> Array:
    """Turn each channel of a 2×2 mosaic into four; an odd side is first padded by ``mode``."""
    widths = [(0, 0), (0, 0), *((0, n % 2) for n in image.shape[2:])]
    if any(map(any, widths)):
        image = np.pad(image, widths, mode)  # type: ignore[call-overload]
    join = np.ma.concatenate if np.ma.isMaskedArray(image) else np.concatenate
    return np.asanyarray(join([image[..., y::2, x::2] for y, x in np.ndindex(2, 2)]))


class Mosaic(Arrangement):
    """A 2×2 colour mosaic. Its one part has the four colour planes as channels."""

    record_name, is_mosaic = "mosaic", True

    @property
    def stride(self) -> int:  # type: ignore[override]
        """Twice the planes' stride."""
        return 2 * self.parts[0].stride

    def crop(self, window: Window) -> Self:
        halves = (slice(part.start // 2, (part.stop + 1) // 2) for part in window[1:])
        return super().crop((window[0], *halves))

    def split(self, image: Array) -> list[Array]:
        return [mosaic_planes(image)]

    def join(self, parts: list[Array], like: Array) -> Array:
        out = np.empty(like.shape, parts[0].dtype)
        for (y, x), plane in zip(np.ndindex(2, 2), np.split(parts[0], 4), strict=True):
            view = out[..., y::2, x::2]
            view[...] = plane[..., : view.shape[2], : view.shape[3]]
        return out

    def join_adjoint(self, by_image: Array) -> list[Array]:
        return [mosaic_planes(by_image, "constant")]


def _channel_counts(noise: Noise, channels: int) -> Iterator[tuple[int, bool, bool]]:
    if not (noise := noise.typical).parts:
        yield channels, noise.needs_blind_network, noise.is_rgb
    for part in noise.parts[: 1 if isinstance(noise, WithAlpha) else None]:
        yield from _channel_counts(part, noise.part_channels(channels))


def commonest_part(found: Sequence[tuple[Noise, Array]]) -> tuple[int, bool, bool]:
    """Return the commonest kind of part: its channels, whether it is blind, and whether RGB.

    A blind network also handles white noise, so it is preferred in a tie.
    """
    parts = np.array(
        [part for noise, image in found for part in _channel_counts(noise, len(image))]
    )
    mapped, rgb = parts[:, 1:].mean(axis=0) >= 0.4
    return int(np.bincount(parts[:, 0]).argmax()), bool(mapped), bool(rgb)
