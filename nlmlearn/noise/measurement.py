"""Noise parameters from blocks of noisy images and the same blocks of their references."""

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.blocks import clipping_levels
from nlmlearn.noise.estimation import fit_variance_line
from nlmlearn.noise.spectrum import SIDE, Spectrum, spectrum_of

_BINS = 24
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


def measured_kind(values: Array, truth: Array) -> tuple[str, Spectrum | None]:
    """Name the noise of grey or RGB blocks as :mod:`.reader` does, and give its spectrum."""
    if values.shape[2:] != (SIDE, SIDE) or len(values) < 100:
        return "gaussian", None
    noise = _errors(values, truth)[1]
    spectrum = spectrum_of(values, noise, float(values.min()), float(values.max()))
    if not spectrum.is_flat:
        return "correlated", spectrum
    rises = spectrum.curve[3] > _EVEN * spectrum.curve[1]
    return "poisson-gaussian" if rises else "gaussian", spectrum
