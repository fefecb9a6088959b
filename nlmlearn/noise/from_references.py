"""Noise parameters from blocks of noisy images and the same blocks of their references."""

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.block_features import own_channel, place_weights, powers, spread_knots
from nlmlearn.noise.conditioning import ROWS
from nlmlearn.noise.noise_map import GRID, NoiseMap, hats
from nlmlearn.noise.spectrum import FAINTEST_BAND, SIDE, cosines, is_flat
from nlmlearn.noise.white_and_sensor import clipping_levels, fit_variance_line

_BINS = 24  # Of brightness, in the fit of variance against it.
_FEWEST_BLOCKS = 100  # For a noise map to be fitted.
_ROUNDS = 4  # Of the fit of a map, which alternates between its curve, field and channels.
_NOISIEST_REFERENCE = 0.95  # Its share of the two images' noise. A blur looks like even more.
_EVEN = 1.25  # The most by which even noise differs between dark and bright.


def reference_share(values: Array, truth: Array) -> float:
    """Return how much of the fine difference between blocks is the reference's own noise.

    It is 0 for a clean reference, and a half for a second noisy shot.
    """
    fine_error, fine_truth = (np.diff(a.reshape(len(a), -1)[::2]) for a in (values - truth, truth))
    energy = float(np.sum(fine_error**2))
    return (
        -float(np.sum(fine_error * fine_truth)) / energy if fine_error.size > 100 and energy else 0
    )


def _errors(values: Array, truth: Array) -> tuple[Array, Array]:
    """Return the expected values and the noise, allowing for a reference that is noisy too."""
    share = min(reference_share(values, truth), _NOISIEST_REFERENCE)
    if share > 0.3:
        return truth + share * (values - truth), (values - truth) * np.sqrt(1 - share)
    return truth, values - truth


def measured_level(values: Array, truth: Array) -> float:
    """Return the noise's root mean square."""
    return float(np.sqrt(np.mean(_errors(values, truth)[1] ** 2))) if len(values) else 0.0


def measured_line(values: Array, truth: Array) -> tuple[float, float] | None:
    """Fit one channel's noise variance against its brightness, away from clipping."""
    if not len(values):
        return None
    expected, noise = map(np.ravel, _errors(values, truth))
    bins = np.array_split(np.argsort(expected), np.clip(len(expected) // 200, 1, _BINS))
    clipped = np.isin(values.ravel(), clipping_levels(values))
    means, variances, lost = (
        np.array([field[part].mean() for part in bins]) for field in (expected, noise**2, clipped)
    )
    kept = lost <= max(0.02, np.quantile(lost, 0.3))
    return fit_variance_line(means[kept], variances[kept])


def _traits(noise: Array, variances: Array) -> Array:
    """Measure the traits of normalised noise blocks, whose original variances are given.

    Blocks are weighted by their variance for the tails and the skewness. Otherwise the rare photons
    of a dark corner would dominate them.
    """
    spectra = cosines(noise)
    light, pairs, colour = (part.mean(axis=0) for part in powers(spectra))
    each = np.square(spectra).mean(axis=(0, 2)) * SIDE**2 / (SIDE**2 - 1)
    total = each.mean() + 1e-12
    light, pairs, colour, each = (
        0.5 * np.log(part / total + FAINTEST_BAND**2) for part in (light, pairs, colour, each)
    )
    fine, rows, columns = pairs[::2] - pairs[1::2]
    unit = (noise - noise.mean()) / (noise.std(axis=(0, 2, 3), keepdims=True) + 1e-9)
    squares = np.minimum(unit * unit, 50)
    second, third, fourth = (
        np.average(power.mean(axis=(2, 3)), weights=variances)
        for power in (squares, squares * unit, squares**2)
    )
    second = max(second, 0.1)
    tails, skew = 0.5 * np.log(fourth / second**2 / 3 + 0.01), 0.5 * third / second**1.5
    extra = [rows, columns, *np.clip([tails, skew], -1, 1), 0, 0]
    return np.array(
        [*light[1:], fine, *colour, *each[: len(colour)][: 3 * (len(each) > 1)], *extra]
    )


def fit_map(
    values: Array,
    noise: Array,
    knots: Array,
    faintest: float,
    places: Array | None = None,
    counted: Array | bool = True,
) -> tuple[NoiseMap, Array]:
    """Fit a map to the known ``noise`` in blocks; also return its (blocks, channels) deviations.

    It has a field only if the blocks' ``places`` are given. No deviation is below ``faintest``.
    Only blocks that are ``counted``, and not constant, enter the fit.
    """
    count, channels = values.shape[:2]
    flat = values.reshape(count, channels, -1)
    counted = counted & (flat != flat[..., :1]).any(axis=(1, 2))
    energy = noise.reshape(flat.shape).var(axis=2, ddof=1) + faintest**2
    by_brightness = hats(flat.mean(axis=2).ravel(), knots).reshape(count, channels, -1)
    by_place = np.zeros((count, GRID**2)) if places is None else place_weights(places)
    weights = (by_brightness + 1e-5) * counted[:, None, None]
    variances = np.exp(np.einsum("bc,bck->k", np.log(energy), weights) / weights.sum(axis=(0, 1)))
    field, gains = np.zeros(GRID**2), np.ones(channels)

    def implied() -> Array:
        return np.asarray(by_brightness @ variances * np.exp(2 * by_place @ field)[:, None] * gains)

    for _ in range(_ROUNDS):
        ratios = np.log((energy / implied()).mean(axis=1)) * counted
        field += 0.5 * (ratios @ by_place) / (counted @ by_place + 0.5)
        field -= field.mean()
        parts = weights * variances / (by_brightness @ variances)[..., None]
        variances *= np.einsum("bc,bck->k", energy / implied(), parts) / parts.sum(axis=(0, 1))
        gains *= (energy / implied())[counted].mean(axis=0)
        variances, gains = variances * gains.mean(), gains / gains.mean()
    deviations = np.sqrt(implied())
    unit = noise[counted] / (deviations / np.sqrt(gains))[counted, :, None, None]
    traits = _traits(unit, deviations[counted] ** 2)
    rises = variances[-3:].mean() > _EVEN**2 * variances[:3].mean()
    kind = (
        "correlated" if not is_flat(traits[:ROWS]) else "poisson-gaussian" if rises else "gaussian"
    )
    limits = np.array([[values.min(), values.max()]], float)
    square = None if places is None else field.reshape(GRID, GRID)
    return NoiseMap(knots[None], np.sqrt(variances)[None], traits, limits, kind, square), deviations


def measured_map(values: Array, truth: Array) -> NoiseMap | None:
    """Return the noise of grey or RGB blocks; None if they are too few, or hold none."""
    if values.shape[2:] != (SIDE, SIDE) or len(values) < _FEWEST_BLOCKS:
        return None
    noise, low, span = _errors(values, truth)[1], values.min(), np.ptp(values)
    if not (level := float(noise.std())):
        return None
    knots = low + span * spread_knots((own_channel(values).mean(axis=(1, 2)) - low) / span)
    return fit_map(values, noise, knots, 1e-3 * level)[0]
