"""Raw 2 × 2 colour mosaics: recognising one, and denoising it as four planes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.noise.samples import ENOUGH_PIXELS, NoiseSamples
from nlmlearn.noise.spectrum import SIDE
from nlmlearn.runtime.caller import warn
from nlmlearn.runtime.matmul import product
from nlmlearn.runtime.pointwise import standardised
from nlmlearn.stages.image_noise import ImageNoise, Split

_FEWEST_BLOCKS = 30
_ENERGY_RATIO = 8.0  # Of a 2 × 2 pattern's frequencies over those beside them.
_LEAST_SHARE = 0.01  # Of a typical block's variance. Resampling can leave a fainter pattern.


class MosaicWarning(UserWarning):
    """An image looks like a raw colour mosaic, but ``bayer`` is not set."""


def mosaic_planes(image: Array, mode: str = "reflect") -> Array:
    """Turn each channel of a 2×2 mosaic into four; an odd side is first padded by ``mode``."""
    widths = [(0, 0), (0, 0), *((0, n % 2) for n in image.shape[2:])]
    if any(map(any, widths)):
        image = np.pad(image, widths, mode)  # type: ignore[call-overload]
    join = np.ma.concatenate if np.ma.isMaskedArray(image) else np.concatenate
    return np.asanyarray(join([image[..., y::2, x::2] for y, x in np.ndindex(2, 2)]))


class Mosaic(Split):
    """A 2×2 colour mosaic. Its one part has the four colour planes as channels."""

    arrangement, period = "mosaic", 2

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


@cache
def _patterns() -> Array:
    """Return the (64, 9) products of a constant, a steady and a turned alternation along each axis.

    Their squared sums over a block are variances per pixel. The alternations ignore ramps.
    """
    steady, turned = (np.convolve([1, -1, 1, s, -s, s], [1, -2, 1]) for s in (-1, 1))
    lines = np.array([np.ones(SIDE), steady, turned])
    lines /= np.sqrt(SIDE * np.sum(lines**2, axis=1, keepdims=True))
    return np.kron(lines, lines).T


def _alternates(blocks: Array) -> bool:
    """Return whether (blocks, 1, 8, 8) alternate from pixel to pixel, as a mosaic does.

    A mosaic's alternation keeps its sign across a block. Noise and texture are as strong with the
    sign turned in half of the block.
    """
    if blocks.shape[1:] != (1, SIDE, SIDE) or len(blocks) < _FEWEST_BLOCKS:
        return False
    flat = blocks.reshape(len(blocks), -1)
    span = float(np.ptp(flat)) or 1.0
    centred = standardised(flat, flat[:, :1], span, out=np.empty(flat.shape, np.float32))
    sums = product(centred, _patterns()).T.astype(float)
    variances = np.einsum("bk,bk->b", centred, centred) / SIDE**2 - sums[0] ** 2
    energy = np.median(sums**2, axis=1).reshape(3, 3)
    least = _LEAST_SHARE * np.median(variances) + 1e-12
    rows, columns, both = (
        energy[mine] > max(_ENERGY_RATIO * energy[other], least)
        for mine, other in (((0, 1), (0, 2)), ((1, 0), (2, 0)), ((1, 1), (2, 2)))
    )
    return bool(both or (rows and columns))


def warn_of_mosaic(samples: NoiseSamples, treated: bool = False) -> bool:
    """Suggest the option for raw mosaics if the images look like one; return whether they do."""
    if samples.channels > 1 or samples.pixels < ENOUGH_PIXELS:
        return False
    blocks = samples.preview_blocks
    if found := _alternates(blocks[~np.isnan(blocks.sum(axis=(1, 2, 3)))]):
        warn(
            "The image looks like a raw colour mosaic"
            f"{', so its four planes were denoised as such' * treated}. "
            "If it is one, pass bayer=True (--bayer); if not, bayer=False (--no-bayer).",
            MosaicWarning,
        )
    return found


def as_mosaic(
    samples: NoiseSamples, bayer: bool | None, noise_of: Callable[[NoiseSamples], ImageNoise]
) -> Mosaic | None:
    """Return the noise of images that are declared to be mosaics, or else look like them."""
    if not (warn_of_mosaic(samples, treated=True) if bayer is None else bayer):
        return None
    return Mosaic((noise_of(replace(samples.mapped(mosaic_planes), related=True)),))
