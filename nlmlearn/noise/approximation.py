"""Approximate any noise as Gaussian or Poisson–Gaussian, which is all the paper's model knows."""

from dataclasses import replace

import numpy as np

from nlmlearn.noise.arrangement import Apart, Arrangement, Mosaic, WithAlpha
from nlmlearn.noise.counts import FewCounts
from nlmlearn.noise.estimator import NoiseEstimator
from nlmlearn.noise.models import Gaussian, Noise, PoissonGaussian
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.noise.samples import NoiseSamples


def _white(noise: Noise, binned: bool) -> Noise:
    if isinstance(noise, NoiseMap):
        return Gaussian(float(np.sqrt(np.mean(noise.deviations**2))))
    if isinstance(noise, FewCounts) and not binned:
        return PoissonGaussian(noise.gain, noise.intercept)
    return noise


def approximated(
    noise: Noise, estimator: NoiseEstimator, samples: NoiseSamples, binned: bool
) -> Noise:
    """Return white or sensor noise, for all channels together or for each separately.

    All planes of a mosaic get the same noise. Sparse photon counts are binned only if ``binned`` is
    true.
    """
    if isinstance(noise, WithAlpha):
        colours = samples.mapped(lambda image: image[:-1])
        return WithAlpha((approximated(noise.parts[0], estimator, colours, binned), noise.parts[1]))
    parts = [_white(part, binned) for part in noise.leaves()]
    if isinstance(noise, Mosaic):
        sensor = any(isinstance(part, PoissonGaussian) for part in parts)
        lines = np.concatenate(
            [
                np.broadcast_arrays(*map(np.atleast_1d, p.line()))
                for p in parts
                if isinstance(p, PoissonGaussian) == sensor
            ],
            1,
        )
        gain, intercept = lines.mean(axis=1, keepdims=True)
        plane = (
            PoissonGaussian(gain, intercept) if sensor else Gaussian(float(np.sqrt(intercept[0])))
        )
        return Mosaic((Apart((estimator.given or plane,) * 4),))
    if len({isinstance(part, PoissonGaussian) for part in parts}) > 1:
        estimator = replace(estimator, model="poisson-gaussian", channel_mode="apart")
        return approximated(estimator.estimate(samples), estimator, samples, binned)
    if isinstance(noise, Arrangement):
        return Apart(tuple(parts * (samples.channels // len(parts))))
    (only,) = parts
    if isinstance(only, Gaussian) and only.ratios is not None and estimator.given is None:
        return Gaussian(only.level)
    return only
