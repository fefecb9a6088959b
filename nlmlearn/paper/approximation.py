"""Any noise as Gaussian or Poisson–Gaussian, which is all that the paper's equation knows."""

from dataclasses import replace

import numpy as np

from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.noise.models import Gaussian, Noise, PoissonGaussian, sensor_lines
from nlmlearn.noise.noise_map import is_map
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.stages.channel_groups import Apart, WithAlpha
from nlmlearn.stages.image_noise import ImageNoise, Whole
from nlmlearn.stages.mosaic import Mosaic


def _white(noise: Noise, binned: bool) -> Noise:
    if is_map(noise):
        return Gaussian(float(np.sqrt(np.mean(noise.deviations**2))))
    line = sensor_lines([noise])
    return noise if binned or line is None else PoissonGaussian(*line)


def approximated(
    noise: ImageNoise, estimator: NoiseEstimator, samples: NoiseSamples, binned: bool
) -> ImageNoise:
    """Return white or sensor noise, for all channels together or for each separately.

    All planes of a mosaic get the same noise. Sparse photon counts are binned only if ``binned`` is
    true.
    """
    if isinstance(noise, WithAlpha):
        colours = samples.mapped(lambda image: image[:-1])
        return WithAlpha((approximated(noise.parts[0], estimator, colours, binned), noise.parts[1]))
    parts = [_white(part, binned) for part in noise.leaves()]
    sensors = [part for part in parts if part.kind == "poisson-gaussian"]
    if isinstance(noise, Mosaic):
        lines = [np.broadcast_arrays(*map(np.atleast_1d, p.line())) for p in sensors or parts]
        gain, intercept = np.concatenate(lines, 1).mean(axis=1, keepdims=True)
        plane = (
            PoissonGaussian(gain, intercept) if sensors else Gaussian(float(intercept[0] ** 0.5))
        )
        return Mosaic((Apart((Whole(estimator.given or plane),) * 4),))
    if 0 < len(sensors) < len(parts):
        estimator = replace(estimator, model="poisson-gaussian", channel_mode="apart")
        return approximated(estimator.estimate(samples), estimator, samples, binned)
    if not isinstance(noise, Whole):
        return Apart(tuple(map(Whole, parts * (samples.channels // len(parts)))))
    return Whole(parts[0] if sensors or estimator.given else Gaussian(parts[0].level))
