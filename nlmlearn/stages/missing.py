"""Denoising around pixels that are not data: missing ones, constant regions and hot pixels.

They get no edges in the graph, and filters see a patch in their place.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.noise import validity
from nlmlearn.noise.models import Noise, lines
from nlmlearn.protocol import Pullback, Tile
from nlmlearn.stages.base import Denoiser, Holes, NoisyTile, Stage
from nlmlearn.stages.image_noise import ImageNoise
from nlmlearn.stages.inpainting import interpolated

_WILD = 1e5  # Values this many spreads from the median would exhaust float32.
_ORDINARY = 2e3  # A picture that spans fewer noise levels needs no care for its precision.


class Gaps(NamedTuple):
    """Masks that broadcast to the image, or None where nothing is marked.

    ``hidden`` pixels influence no others; ``kept`` ones return unchanged; ``filled`` ones are
    estimated.
    """

    hidden: Array | None
    kept: Array | None
    filled: Array | None


def _either(*masks: Array | None) -> Array | None:
    found = [mask for mask in masks if mask is not None and mask.any()]
    return reduce(np.logical_or, found) if found else None


def _strays(image: Array, deviations: Array) -> tuple[Array | None, Array | None]:
    """Mark the pixels with a fill value, and those too extreme for float32 arithmetic."""
    fills, wilds = [], []
    for plane, deviation in zip(image, deviations, strict=True):
        values = validity.fill_values(plane, validity.HOT_IF_KEPT * deviation)
        fills.append(np.isin(plane, values) if values else np.False_)
        span = float(np.fmax.reduce(plane, None)) - float(np.fmin.reduce(plane, None))
        wilds.append(np.False_)
        if span > _WILD * deviation:
            rest = plane[~(np.isnan(plane) | fills[-1])].astype(float)
            low, middle, high = np.quantile(rest, [0.25, 0.5, 0.75])
            if spread := max(deviation, high - low):
                wilds[-1] = np.abs(plane - middle) > _WILD * spread
    fill, wild = (
        np.stack([np.broadcast_to(m, image.shape[1:]) for m in masks])
        if any(map(np.any, masks))
        else None
        for masks in (fills, wilds)
    )
    return fill, wild


def find_gaps(image: Array, noise: Noise, stage: "MissingPixels") -> Gaps:
    """Mark the pixels of an image that need care; missing ones are NaN in it."""
    missing = np.isnan(image) if np.isnan(image.min()) else None
    filled = missing if stage.missing == "fill" else None
    gains, intercepts = lines(noise, len(image))
    if stage.exact:
        hot = None
        if stage.fills_hot_pixels and noise.level:
            marks = validity.hot_pixels(image, gains, intercepts, validity.HOT_IF_FILLED)
            hot = None if marks is None else marks > 0
        return Gaps(_either(missing, hot), None, _either(filled, hot))
    fill, wild = _strays(image, np.sqrt(np.maximum(intercepts, 0) + gains**2))
    if noise.level == 0:
        return Gaps(_either(missing, fill, wild), _either(fill, wild), filled)
    constant, foreign = noise.constant_regions(image)
    fills_hot = stage.fills_hot_pixels
    rest = image if foreign is None else np.where(foreign, np.nan, image)
    marks = validity.hot_pixels(
        rest, gains, intercepts, validity.HOT_IF_FILLED if fills_hot else validity.HOT_IF_KEPT
    )
    extreme = _either(fill, wild, None if marks is None else marks > 0)
    kept = _either(constant, extreme)
    if fills_hot and kept is not None:
        hot = _either(None if marks is None else marks == validity.ISOLATED, fill)
        if marks is not None:
            deviations = np.sqrt(np.maximum(intercepts, 0) + gains**2).reshape(-1, 1, 1, 1)
            hot = _either(hot, validity.impulses(rest, marks, deviations))
            extreme = _either(extreme, hot)
        if hot is not None:
            hot = hot if constant is None else hot & ~constant
            kept, filled = kept & ~hot, _either(filled, hot)
    return Gaps(_either(missing, foreign, extreme), kept, filled)


def unchanged(image: Array, noise: ImageNoise, stage: "MissingPixels") -> Array:
    """Mark the pixels that are not denoised, and so have no noise to account for."""

    def marks(own: Noise, part: Array) -> Array | bool:
        return False if (found := _either(*find_gaps(part, own, stage))) is None else found

    return noise.marked(marks, image) > 0


def plain_slices(image: Array, noise: ImageNoise, stage: "MissingPixels") -> Array:
    """Mark the slices in which, each taken alone, :func:`find_gaps` would surely find nothing."""
    marks = noise.marked(lambda own, part: _plain(part, own, stage)[:, None, None], image)
    return np.asarray(marks[..., : noise.period, : noise.period].all(axis=(0, 2, 3)))


def _plain(image: Array, noise: Noise, stage: "MissingPixels") -> Array:
    gains, intercepts = lines(noise, len(image))
    deviations = np.sqrt(np.maximum(intercepts, 0) + gains**2)[:, None]
    low, high = image.min(axis=(2, 3), keepdims=True), image.max(axis=(2, 3), keepdims=True)
    spans = (high.astype(float) - low)[..., 0, 0]
    plain = (spans > 0) & (spans < _ORDINARY * deviations)
    wide = (plain & (spans > validity.HOT_IF_KEPT * deviations)).any(axis=0)
    if wide.any():  # A fill value lies further from all others than those span.
        some = image[:, wide]
        inner = np.where((some > low[:, wide]) & (some < high[:, wide]), some, np.nan)
        first, last = (end.reduce(inner, axis=(2, 3)) for end in (np.fmin, np.fmax))
        plain[:, wide] &= last - first > spans[:, wide] / 2
    plain = plain.all(axis=0)
    levels = validity.HOT_IF_FILLED if stage.fills_hot_pixels else validity.HOT_IF_KEPT
    rest = image if plain.all() else image[:, plain]
    if plain.any():
        marks = [validity.constant_regions(rest)]
        marks.append(validity.hot_pixels(rest, gains, intercepts, levels))
        found = (mark.reshape(-1, *rest.shape[1:]) for mark in marks if mark is not None)
        plain[plain] = ~np.any([mark.any(axis=(0, 2, 3)) for mark in found], axis=0)
    return np.asarray(plain)


def _eroded(mask: Array) -> Array:
    """Keep the marks whose eight neighbours, as far as the image has them, are marked too."""
    mask = np.pad(mask, [(0, 0), (0, 0), (1, 1), (1, 1)], constant_values=True)
    mask = mask[:, :, :-2] & mask[:, :, 1:-1] & mask[:, :, 2:]
    return np.asarray(mask[..., :-2] & mask[..., 1:-1] & mask[..., 2:])


def _grain(tile: Tile, noise: Noise, hidden: Array) -> Array | float:
    """Return what turns the smooth patches of wide holes into mirror images of the data nearby.

    A denoiser then finds noise and texture there, as it does beyond the border of an image.
    """
    wide = ~_eroded(~_eroded(hidden))
    if not (noise.stride == 1 and wide.any()):
        return 0.0
    grain, last = np.zeros_like(tile.image), np.subtract(hidden.shape[1:], 1)[:, None]
    for image, holes, own, out in zip(tile.image, hidden, wide, grain, strict=True):
        places = np.array(np.nonzero(own))
        nearest = ndimage.distance_transform_edt(holes, None, False, True)[:, own]
        way = nearest - places
        beyond = np.rint(way * (1 - 1 / np.maximum(np.linalg.norm(way, axis=0), 1))).astype(int)
        out[own] = image[tuple(np.clip(nearest + beyond, 0, last))] - image[own]
    return grain


def _patched(tile: Tile, hidden: Array) -> Tile:
    guide = tile.guide
    if guide is not None:
        guide = interpolated(guide, hidden | np.isnan(guide))
    image = interpolated(tile.image, hidden)
    return tile._replace(image=image, guide=guide, valid=np.asarray(~hidden.all(axis=0)))


@dataclass(frozen=True)
class MissingPixels(Stage):
    """Hides the pixels that are not data, and puts back those that are not filled.

    Missing pixels are NaN in the tile.

    Attributes
    ----------
    missing : the user's choice; or "mark", which is "keep" with NaN in place of each missing value
    hot_pixels : the user's choice
    fixed_hot_pixels : the model's own choice, which overrides that
    exact : whether the model gets constant regions like any others, and hot pixels too unless they
        are filled
    """

    missing: str = "keep"
    hot_pixels: str = "keep"
    fixed_hot_pixels: str | None = None
    exact: bool = False

    @property
    def fills_hot_pixels(self) -> bool:
        """Whether hot pixels are replaced by estimates."""
        return (self.fixed_hot_pixels or self.hot_pixels) == "fill"

    @property
    def keeps_hot_pixels(self) -> bool:
        """Whether hot pixels come back unchanged."""
        return not (self.exact or self.fills_hot_pixels)

    def acts_on(self, noisy: NoisyTile) -> bool:
        return not noisy.tile.separate

    def run(self, inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Pullback]:
        tile, noise, image = noisy.tile, noisy.noise, noisy.tile.image
        hidden, kept, filled = find_gaps(image, noise, self)
        if hidden is None and tile.guide is not None and np.isnan(tile.guide.min()):
            hidden = np.zeros(image.shape, bool)
        if hidden is not None:
            hidden = np.broadcast_to(hidden, image.shape)
            tile = _patched(tile, hidden)
            holes = Holes(hidden, filled, _grain(tile, noise, hidden))
            noisy = noisy._replace(tile=tile, holes=holes).with_image(tile.image + holes.grain)
        result, pullback = inner(noisy._replace(kept=kept))
        still = _either(kept, hidden if hidden is None or filled is None else hidden & ~filled)
        if still is None:
            return result, pullback
        return np.where(still, image, result), lambda by: pullback(np.where(still, 0, by))
