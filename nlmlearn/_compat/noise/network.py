"""The network that reads noise in model files of formats 2 and 3, which hold its parameters."""

from collections.abc import Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from nlmlearn._compat.noise.spectrum import Spectrum
from nlmlearn._types import Array
from nlmlearn.noise.sampling import marks_per_block
from nlmlearn.noise.spectrum import BAND_OF, BANDS, SIDE, cosines
from nlmlearn.runtime.arrays import quantile, quantiles
from nlmlearn.runtime.matmul import product

#: White noise of one level; white, with a variance in line with brightness; that of a magnitude
#: image; and any other.
KINDS = ("gaussian", "poisson-gaussian", "rician", "correlated")
QUANTILES = (0.02, 0.08, 0.2, 0.5, 0.85)
HEADS, KNOTS = 2, 5
_FEW_ROWS = 16  # So few are multiplied sooner than the kernel is set up.

#: Parameters by name, for ``grey/`` and ``colour/`` pictures.
NoiseNetwork = Mapping[str, Array]


class BlockFeatures(NamedTuple):
    """The ``features`` of each block and its ``shares`` in the knots, in units of ``unit``."""

    features: Array
    shares: Array
    overall: Array
    unit: float
    knots: Array
    floor: float
    ceiling: float


class Reading(NamedTuple):
    """The noise, and the probability of each of ``KINDS``."""

    spectrum: Spectrum
    chances: dict[str, float]


@cache
def _groups() -> Array:
    """Return the means over a block's bands, and over its fine stripes."""
    down, across = np.indices((SIDE, SIDE)).reshape(2, -1)
    stripes = [(across >= 4) & (down < 2), (down >= 4) & (across < 2)]
    groups = np.vstack([np.equal.outer(np.arange(BANDS), BAND_OF), stripes])
    return np.asarray(groups.T / groups.sum(axis=1), np.float32)


def energies(spectra: Array) -> Array:
    """Turn :func:`cosines` into mean squares, in the order of ``Spectrum.shape``.

    The ratio of rows to columns takes two entries here.
    """
    groups = _groups()
    if spectra.shape[1] == 1:
        return product(np.square(spectra[:, 0]), groups)
    each = np.einsum("bck,bck->bc", spectra, spectra) / (SIDE * SIDE - 1)
    light = np.square(spectra[:, 0] + spectra[:, 1] + spectra[:, 2]) / 3
    colour = np.maximum(np.einsum("bck,bck->bk", spectra, spectra) - light, 0) / 2
    return np.hstack([product(light, groups), product(colour, groups[:, :BANDS]), each])


def total_energy(energy: Array) -> Array:
    """Return the mean square over all channels and frequencies, of what :func:`energies` gave."""
    if energy.shape[-1] == BANDS + 2:
        return np.asarray(
            np.einsum("...k,k", energy[..., :BANDS], np.bincount(BAND_OF[1:]) / (SIDE**2 - 1))
        )
    return np.asarray(energy[..., -3:].mean(axis=-1))


def place_knots(brightness: Array) -> tuple[Array, Array]:
    """Place knots over the blocks' brightnesses, and return each block's weight in each knot.

    The knots lie midway between even spacing and equal counts, so that rare bright regions get
    some.
    """
    counted = quantiles(brightness, np.linspace(0.02, 0.98, KNOTS))
    knots = (counted + np.linspace(counted[0], counted[-1], KNOTS)) / 2
    if not (np.diff(knots) > 0).all():
        return knots, np.ones((len(brightness), KNOTS))
    return knots, np.stack([np.interp(brightness, knots, hat) for hat in np.eye(KNOTS)], 1) + 1e-4


def block_features(blocks: Array, pixels: int) -> BlockFeatures:
    """Describe (blocks, 1 or 3, 8, 8) of a picture of so many pixels, whatever its scale."""
    floor, ceiling = float(blocks.min()), float(blocks.max())
    span, flat = ceiling - floor, blocks.reshape(*blocks.shape[:2], -1)
    scaled = np.multiply(flat - floor, 1 / span, out=np.empty(flat.shape, np.float32))
    spectra, means = cosines(scaled), np.einsum("bck->b", scaled) / scaled[0].size
    energy = energies(spectra)
    typical = max(quantile(total_energy(energy), 0.25), 1e-14)
    knots, shares = place_knots(means)
    # Noise spreads evenly over a block's pixels and frequencies, where edges and texture do not.
    light = np.einsum("bck->bk", scaled)
    peakedness = []
    for part in light[:, 8:] - light[:, :-8], np.einsum("bck->bk", spectra)[:, 1:]:
        size, square = np.einsum("bk->b", np.abs(part)), np.einsum("bk,bk->b", part, part)
        peakedness.append(3 * np.log((square * part.shape[1] + 1e-20) / (size**2 + 1e-20)) - 1.5)
    deviation = np.sqrt(typical)
    features = np.column_stack(
        [
            np.clip(0.5 * np.log(energy / typical + 1e-4), None, 4),
            *peakedness,
            2 * means - 1,
            3 * deviation / (deviation + means),
            *(3 * marks_per_block(scaled == end) / scaled[0].size for end in (0, scaled.max())),
        ]
    ).astype(np.float32)
    overall = [np.log(np.clip(deviation, 2e-3, 1)) + 3, np.log(min(pixels, 256**2)) - 10]
    return BlockFeatures(
        features,
        shares.astype(np.float32),
        np.array(overall, np.float32),
        float(span * deviation),
        floor + span * knots.astype(float),
        floor,
        ceiling,
    )


def outputs(p: NoiseNetwork, seen: BlockFeatures) -> tuple[Array, Array]:
    """Return the log noise at each knot; and the log level, the shape and the kinds' logits."""

    def layer(name: str, x: Array) -> Array:
        multiply = product if len(x) > _FEW_ROWS else partial(np.einsum, "ij,jk")
        return np.asarray(multiply(x, p[name][:-1]) + p[name][-1])

    def rectified(name: str, x: Array) -> Array:
        return np.maximum(layer(name, x), 0)

    features = seen.features
    ranks = (np.array(QUANTILES) * (len(features) - 1)).astype(int)
    ordered = np.sort(features.T, axis=1)[:, ranks].T.ravel()
    summary = rectified("summary", np.concatenate([ordered, seen.overall])[None])
    hidden = np.maximum(layer("first", features) + layer("hint", summary), 0)
    second = layer("second", hidden)
    values = np.hstack([np.maximum(second[:, HEADS:], 0), features])
    attention = np.exp(second[:, :HEADS] - second[:, :HEADS].max(axis=0)) + 1e-12
    groups = np.hstack([np.ones_like(features[:, :1]), seen.shares])
    weights = (groups[:, :, None] * attention[:, None]).reshape(len(groups), -1)
    pooled = product((weights / weights.sum(axis=0)).T, values).reshape(groups.shape[1], -1)
    local = rectified("knot", np.hstack([pooled[1:], np.log(seen.shares.mean(axis=0))[:, None]]))
    whole = rectified("whole", np.hstack([pooled[:1], summary, local.reshape(1, -1)]))
    both = rectified("both", np.hstack([local, np.repeat(whole, len(local), axis=0)]))
    return layer("curve", both)[:, 0], layer("out", rectified("last", whole))[0]


def read_noise(network: NoiseNetwork, blocks: Array, pixels: int) -> Reading:
    """Read the noise of (blocks, 1 or 3, 8, 8), from a picture of a given number of pixels."""
    seen, kind = block_features(blocks, pixels), "grey/" if blocks.shape[1] == 1 else "colour/"
    p = {name.removeprefix(kind): value for name, value in network.items()}
    curve, whole = (part.astype(float) for part in outputs(p, seen))
    level, shape, logits = whole[0], whole[1 : -len(KINDS)], whole[-len(KINDS) :]
    spectrum = Spectrum(
        seen.unit * float(np.exp(level)),
        seen.knots,
        np.exp(curve - level),
        shape,
        seen.floor,
        seen.ceiling,
    )
    return Reading(spectrum, dict(zip(KINDS, special.softmax(logits).tolist(), strict=True)))
