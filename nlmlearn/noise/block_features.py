"""The statistics of small blocks from which the noise network finds an image's noise."""

from functools import cache
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.noise_map import GRID, KNOTS, hats
from nlmlearn.noise.sampling import Sample, marks_per_block
from nlmlearn.noise.spectrum import BAND_OF, BANDS, SIDE, cosines
from nlmlearn.runtime.matmul import product
from nlmlearn.runtime.pointwise import standardised

_FLAT_RANK = 0.2  # The first guess at the noise is this quantile of the blocks of one brightness.
_RARE = 0.002  # No knot is spent on this share of darkest or of brightest blocks.
_FAINTEST = 1e-14  # Of the squared span; float32 resolves no less.
_MOST_PIXELS = 256**2  # More than this tell the noise network nothing new.


class BlockFeatures(NamedTuple):
    """What the noise network sees of each block, in one of its channels; values span 0 to 1.

    Attributes
    ----------
    amplitudes : logarithms of root mean squares: of all frequencies, and then of bands
    features : what does not depend on the level of the noise
    channel : which channel it is, as a row of zeros with a one
    by_brightness, by_place : its weights in the knots of the curve, and of the field
    guess : for each knot of the curve, the logarithm of a first guess at the noise
    """

    amplitudes: Array
    features: Array
    channel: Array
    by_brightness: Array
    by_place: Array
    guess: Array


@cache
def _groups() -> Array:
    """Return the matrix that averages a block's coefficients by band and by direction."""
    down, across = np.indices((SIDE, SIDE)).reshape(2, -1)
    pairs = [(across >= 4) & (down < 2), (down >= 4) & (across < 2)]
    pairs += [(a == n) & (b > 0) for a, b in ((across, down), (down, across)) for n in (0, 1)]
    groups = np.vstack([BAND_OF >= 0, np.equal.outer(np.arange(BANDS), BAND_OF), pairs])
    return np.asarray(groups.T / groups.sum(axis=1), np.float32)


def powers(spectra: Array) -> tuple[Array, Array, Array]:
    """Return mean squares of (blocks, 1 or 3, 64) DCT coefficients.

    They are those of the luminance, overall and by band; three pairs whose ratios measure
    anisotropy; and those of the colour by band, if there is colour.
    """
    light = np.square(np.einsum("bck->bk", spectra)) / spectra.shape[1]
    bands, pairs = np.split(product(light, _groups()), [1 + BANDS], axis=1)
    if spectra.shape[1] == 1:
        return bands, pairs, bands[:, :0]
    colour = np.maximum(np.einsum("bck,bck->bk", spectra, spectra) - light, 0) / 2
    return bands, pairs, product(colour, _groups()[:, 1 : 1 + BANDS])


def own_channel(blocks: Array) -> Array:
    """Take one channel of each block, in turn."""
    index = np.arange(len(blocks))
    return blocks[:, 0] if blocks.shape[1] == 1 else blocks[index, index % blocks.shape[1]]


def spread_knots(brightness: Array) -> Array:
    """Place knots evenly in the mean of rank and value, to cover both shadows and highlights."""
    ordered = np.sort(brightness).astype(float)
    ordered = ordered[int(_RARE * len(ordered)) : len(ordered) - int(_RARE * len(ordered))]
    scale = np.linspace(0, 1, len(ordered)) + (ordered - ordered[0]) / (np.ptp(ordered) or 1)
    knots = np.interp(np.linspace(0, scale[-1], KNOTS), scale, ordered)
    return np.asarray(knots + 1e-9 * np.arange(KNOTS))


def place_weights(places: Array) -> Array:
    """Return the (blocks, GRID²) bilinear weights of (blocks, 2) places from 0 to 1."""
    down, across = (hats(axis, np.linspace(0, 1, GRID)) for axis in places.T)
    return np.asarray((down.T[:, None] * across.T).reshape(-1, len(places)).T)


def _ranks(energy: Array, weights: Array, blank: Array) -> tuple[Array, Array]:
    """Return each block's rank among equally bright blocks, and a low quantile at each knot."""
    order = np.argsort(energy)
    ordered = weights.T.take(order, axis=1)
    counted = np.cumsum((ordered + 1e-4) * ~blank[order], axis=1)
    counted /= counted[:, -1:]
    ranks = np.empty(len(order), np.float32)
    ranks[order] = np.einsum("kb,kb->b", counted, ordered)
    return ranks, energy[order[(counted < _FLAT_RANK).sum(axis=1)]]


def _distribution(pixels: Array, spectra: Array, energy: Array) -> list[Array]:
    """Return measures of the kurtosis and the skewness of each block."""
    # Noise spreads evenly over a block's pixels and frequencies, where edges and texture do not.
    found = []
    for part in pixels[:, SIDE:] - pixels[:, :-SIDE], spectra[:, 1:]:
        size, square = np.einsum("bk->b", np.abs(part)), np.einsum("bk,bk->b", part, part)
        found.append(3 * np.log((square * part.shape[1] + 1e-20) / (size**2 + 1e-20)) - 1.35)
    unit = pixels / np.sqrt(energy)[:, None]
    squares = unit * unit
    third, fourth = (np.einsum("bk,bk->b", squares, a) / SIDE**2 for a in (unit, squares))
    return [*found, third.clip(-3, 3), 2 * np.log(fourth / 3 + 0.1)]


def _beside(spectra: Array, companions: Array | None, span: float) -> Array:
    """Return the mean squares by band of what a block does not share with its companion."""
    if companions is None:
        return np.zeros((len(spectra), BANDS), np.float32)
    others = cosines(companions / span)[:, 0]
    # Another channel may have another gain.
    gain = np.abs(spectra[:, BAND_OF < 2]).sum() / (np.abs(others[:, BAND_OF < 2]).sum() + 1e-20)
    return product(np.square(spectra - gain * others), _groups()[:, 1 : 1 + BANDS]) / 2


def block_features(sample: Sample) -> tuple[BlockFeatures, Array, Array]:
    """Describe grey or RGB blocks, not all constant; also return the knots, and the extremes."""
    blocks, count = sample.blocks, len(sample.blocks)
    floor = float(blocks.min())
    span = float(blocks.max()) - floor
    flat = blocks.reshape(count, -1, SIDE * SIDE)
    centred = standardised(flat, flat[..., :1], span, out=np.empty(flat.shape, np.float32))
    spectra, pixels, values = cosines(centred), own_channel(centred), own_channel(flat)
    own, offsets = own_channel(spectra), np.einsum("bk->b", pixels) / SIDE**2
    brightness = (values[:, 0] - floor) / span + offsets
    blank = ~centred.any(axis=(1, 2))
    energy = np.einsum("bk,bk->b", own, own) / (SIDE**2 - 1) + _FAINTEST
    knots = spread_knots(brightness[~blank])
    by_brightness = hats(brightness, knots)
    ranks, guess = _ranks(energy, by_brightness, blank)
    light, pairs, colour = powers(spectra)
    last = colour if colour.size else _beside(own, sample.companions, span)
    least = _FAINTEST + 1e-4 * energy[:, None]
    amplitudes = 0.5 * np.log(np.vstack([energy, light.T[1:], last.T]).T + least)
    typical, one = np.sqrt(np.einsum("bk,k->b", by_brightness, guess)), np.ones(count)
    marks = [values == floor, values == values.max(), pixels[:, 1:] == pixels[:, :-1]]
    features = [
        *0.5 * np.log((pairs.T[::2] + least.T) / (pairs.T[1::2] + least.T)),
        *_distribution(pixels - offsets[:, None], own, energy),
        *(3 * marks_per_block(mark) / SIDE**2 for mark in marks),
        blank,
        4 * ranks - 2,
        2 * brightness - 1,
        3 * typical / (typical + np.abs(brightness)),
        np.log(typical.clip(1e-4, 1)) / 2 + 2,
        one * (np.log(min(sample.pixels, _MOST_PIXELS)) - 10),
        one * (sample.companions is not None),
    ]
    seen = BlockFeatures(
        amplitudes.astype(np.float32),
        np.array(features, np.float32).T,
        np.eye(blocks.shape[1], dtype=np.float32).take(np.arange(count) % blocks.shape[1], 1).T,
        by_brightness,
        place_weights(sample.places),
        0.5 * np.log(guess, dtype=np.float32),
    )
    return seen, floor + span * knots, np.array([floor, floor + span])
