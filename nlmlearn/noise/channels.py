"""Whether an image's channels belong together, and whether it is a colour mosaic."""

from functools import cache

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.spectrum import BAND_OF, SIDE, cosines
from nlmlearn.runtime.matmul import product
from nlmlearn.runtime.pointwise import standardised
from nlmlearn.runtime.quantiles import quantile

_FEWEST_BLOCKS = 30  # With fewer, channels are not compared.
_MOST_BLOCKS = 800  # More would only take time.
_STRUCTURE = 5.0  # A block with this many times the energy of flat ones shows the scene.
_SHARED_NOISE_CORRELATION = 0.25  # Between channels; above it they share their noise.
_MOSAIC_ENERGY_RATIO = 8.0  # Of a 2 × 2 pattern's frequencies over those beside them.
_MOSAIC_SHARE = 0.01  # Of a typical block's variance. Resampling can leave a fainter pattern.


def is_repeated(blocks: Array) -> bool:
    """Return whether (blocks, channels, y, x) have equal channels, as grey stored as RGB has."""
    return blocks.shape[1] > 1 and all(
        np.array_equal(some, np.broadcast_to(some[:, :1], some.shape), equal_nan=True)
        for some in (blocks[:8], blocks)
    )


def _cosines(first: Array, second: Array) -> Array:
    """Return the cosine between the rows of two arrays."""
    squares = np.einsum("bk,bk->b", first, first) * np.einsum("bk,bk->b", second, second)
    return np.asarray(np.einsum("bk,bk->b", first, second) / np.sqrt(squares + 1e-300))


def _agreement(first: Array, second: Array, busy: Array, signed: bool) -> float:
    """Return how much more similar two channels' block spectra are than by chance."""
    both, least = busy.all(axis=0), max(0.01 * len(first), 10)
    if np.count_nonzero(both) < least:
        return np.nan
    if signed:
        either = busy.any(axis=0)
        return float(_cosines(first[either], second[either]).mean())
    first, second = (
        part[both] / np.sqrt(np.mean(part[both] ** 2, axis=0) + 1e-300) for part in (first, second)
    )
    found, chance = (
        np.mean(_cosines(first, np.roll(second, n, 0)) ** 2) for n in (0, len(first) // 3)
    )
    return float((found - chance) / max(1 - chance, 0.1))


def _spectra(blocks: Array) -> tuple[Array, Array, Array] | None:
    """Return each channel's coarse and fine coefficients, and energy relative to flat blocks."""
    blocks = blocks[:: -(-len(blocks) // _MOST_BLOCKS) or 1]
    if blocks.shape[2:] != (SIDE, SIDE) or len(blocks) < _FEWEST_BLOCKS:
        return None
    spans = np.ptp(blocks, axis=(2, 3)).mean(axis=0)
    spectra = cosines(blocks / (spans + (spans == 0))[:, None, None]).swapaxes(0, 1).astype(float)
    coarse, fine = spectra[..., (BAND_OF == 0) | (BAND_OF == 1)], spectra[..., BAND_OF >= 2]
    energy = np.einsum("cbk,cbk->cb", coarse, coarse)
    flat = np.array([quantile(row, 0.2) for row in energy]) + 1e-4 * energy.mean(axis=1) + 1e-300
    return coarse, fine, energy / flat[:, None]


def _pairs(channels: int) -> list[list[int]]:
    return [[first, (first + 1) % channels] for first in range(channels - (channels != 3))]


def _calm_parts_agree(fine: Array, relative: Array) -> bool:
    calm = relative.mean(axis=0) <= quantile(relative.mean(axis=0), 0.25)
    cosine = np.median([_cosines(*fine[pair][:, calm]).mean() for pair in _pairs(len(fine))])
    return bool(cosine > _SHARED_NOISE_CORRELATION)


def shares_noise(blocks: Array) -> bool:
    """Return whether the noise of neighbouring channels is correlated."""
    spectra = _spectra(blocks)
    return spectra is not None and _calm_parts_agree(*spectra[1:])


def likeness(blocks: Array) -> float:
    """Return how well the channels' edges agree, from about 0 to 1, or NaN if this is unknown.

    With three channels the sign of an edge is ignored, because one colour may rise where another
    falls. Three channels with correlated noise come from one camera, and get 1. Any other number of
    channels must agree in sign.
    """
    if (spectra := _spectra(blocks)) is None:
        return np.nan
    (coarse, fine, relative), channels = spectra, blocks.shape[1]
    if not fine.any(axis=(1, 2)).all():
        return 0.0
    if channels == 3 and _calm_parts_agree(fine, relative):
        return 1.0
    pairs = _pairs(channels)
    found = np.array(
        [
            _agreement(coarse[p[0]], coarse[p[1]], relative[p] > _STRUCTURE, channels != 3)
            for p in pairs
        ]
    )
    known = found[~np.isnan(found)]
    if channels != 3 or not len(known):
        return float(found.min())
    return float(np.sort(known)[(len(known) - 1) // 2])


@cache
def _patterns() -> Array:
    """Return the (64, 9) products of a constant, a steady and a turned alternation along each axis.

    Their squared sums over a block are variances per pixel. The alternations ignore ramps.
    """
    steady, turned = (np.convolve([1, -1, 1, s, -s, s], [1, -2, 1]) for s in (-1, 1))
    lines = np.array([np.ones(SIDE), steady, turned])
    lines /= np.sqrt(SIDE * np.sum(lines**2, axis=1, keepdims=True))
    return np.kron(lines, lines).T


def is_mosaic(blocks: Array) -> bool:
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
    least = _MOSAIC_SHARE * np.median(variances) + 1e-12
    rows, columns, both = (
        energy[mine] > max(_MOSAIC_ENERGY_RATIO * energy[other], least)
        for mine, other in (((0, 1), (0, 2)), ((1, 0), (2, 0)), ((1, 1), (2, 2)))
    )
    return bool(both or (rows and columns))


def ends_in_alpha(blocks: Array) -> bool:
    """Return whether the last of two or four channels is opacity: flat wherever it is not clear.

    A sparse channel of photon counts is flat only at its lowest value, and is therefore not alpha.
    """
    if blocks.shape[1] not in (2, 4) or min(blocks.shape[2:]) < 4:
        return False
    last = blocks[~np.isnan(blocks[:, -1]).any(axis=(1, 2)), -1]
    flat = ~np.diff(np.diff(last, axis=1), axis=2).any(axis=(1, 2))
    shown = last.max(axis=(1, 2)) > last.min(initial=np.inf)
    return bool(len(last) and 2 * np.count_nonzero(flat & shown) >= np.count_nonzero(shown))
