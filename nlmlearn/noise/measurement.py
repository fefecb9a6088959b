"""Noise parameters from pairs of a noisy image and its reference."""

from collections.abc import Sequence

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.blocks import clipping_levels, sample
from nlmlearn.noise.estimation import fit_variance_line
from nlmlearn.noise.exposure import exposure
from nlmlearn.noise.models import Gaussian, PoissonGaussian

_BINS = 24


def _errors(noisy: Sequence[Array], references: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Sample the pairs: noisy values, their expected values, and their squared errors.

    A reference may be a second noisy shot. Its fine detail then explains half of the difference
    between the two, where a clean reference's explains none.
    """
    exposures = list(map(exposure, noisy, references))
    values, truth = sample(noisy), sample(references, exposures=exposures)
    error = values - truth
    fine_error, fine_truth = (np.diff(a.reshape(len(a), -1)[::2]) for a in (error, truth))
    squares = np.square(error, out=error).ravel()
    if fine_error.size > 100 and -np.sum(fine_error * fine_truth) > 0.3 * np.sum(fine_error**2):
        return values.ravel(), (values + truth).ravel() / 2, squares / 2
    return values.ravel(), truth.ravel(), squares


def measure_gaussian(noisy: Sequence[Array], references: Sequence[Array]) -> Gaussian:
    """Return the root mean square of the noise in (channels, z, y, x) images."""
    return Gaussian(float(np.sqrt(_errors(noisy, references)[2].mean())))


def measure_sensor(noisy: Sequence[Array], references: Sequence[Array]) -> PoissonGaussian:
    """Fit each channel's noise variance against its brightness, away from clipping."""
    lines = []
    for channel in range(len(noisy[0])):
        values, truth, squares = _errors(
            *([image[channel : channel + 1] for image in images] for images in (noisy, references))
        )
        bins = np.array_split(np.argsort(truth), np.clip(len(truth) // 200, 1, _BINS))
        clipped = np.isin(values, clipping_levels(values))
        means, variances, lost = (
            np.array([field[part].mean() for part in bins]) for field in (truth, squares, clipped)
        )
        kept = lost <= max(0.02, np.quantile(lost, 0.3))
        lines.append(fit_variance_line(means[kept], variances[kept]))
    return PoissonGaussian(*np.transpose(lines))
