"""Sorting noise into kinds, as the networks in model files of formats 2 and 3 expect."""

from dataclasses import dataclass

from nlmlearn._compat.noise.models import Correlated, Rician
from nlmlearn._compat.noise.network import NoiseNetwork, Reading, read_noise
from nlmlearn._types import Array
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.noise.estimates import is_two_tone, sensor_noise, white_noise
from nlmlearn.noise.models import Gaussian, Noise
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.noise.sampling import is_usable
from nlmlearn.noise.spectrum import SIDE, is_flat
from nlmlearn.noise.white_and_sensor import gaussian_level
from nlmlearn.runtime.arrays import quantile
from nlmlearn.stages.channel_groups import Apart
from nlmlearn.stages.image_noise import ImageNoise, Whole

_READABLE_PIXELS, _READABLE_BLOCKS, _FEWEST_BLOCKS = 40 * 40, 90, 40
_LIKELY_ENOUGH = 0.2
_RAYLEIGH_DEVIATION, _RAYLEIGH_MEAN = 0.655, 1.253  # Of a magnitude of unit noise.


def is_legacy(network: NoiseNetwork | None) -> bool:
    """Return whether a model's noise network is that of formats 2 and 3."""
    return network is not None and "grey/summary" in network


def rician_noise(pixels: Array) -> Rician | None:
    """Return Rician noise if the darkest of these blocks are magnitudes of noise alone."""
    means, lowest = pixels.mean(axis=(1, 2, 3)), float(pixels.min())
    darkest = quantile(means, 0.03)
    ground = pixels[means < lowest + 1.3 * (darkest - lowest)]
    if len(ground) < _FEWEST_BLOCKS // 2:
        return None
    level = float(ground.std()) / _RAYLEIGH_DEVIATION
    zero = float(ground.mean()) - _RAYLEIGH_MEAN * level
    body = pixels[means > zero + 3.5 * level]
    if abs(zero - lowest) > 0.15 * level or len(body) < _FEWEST_BLOCKS:
        return None
    return Rician(level, zero) if 0.85 < gaussian_level(body) / level < 1.3 else None


@dataclass(frozen=True)
class LegacyNoiseEstimator(NoiseEstimator):
    """The noise estimator of older models. With ``spectral``, all noise counts as correlated."""

    spectral: bool = False

    def saved_settings(self) -> dict[str, object]:
        return {"spectral_": self.spectral}

    def _reading(self, samples: NoiseSamples) -> Reading | None:
        blocks = samples.blocks[0]
        if blocks.shape[2:] != (SIDE, SIDE) or len(blocks) < _READABLE_BLOCKS:
            return None
        pixels = round(
            max(samples.pixels * is_usable(samples.preview_blocks).mean(), 4 * len(blocks))
        )
        if self.network is None or min(pixels, samples.pixels) < _READABLE_PIXELS:
            return None
        return read_noise(self.network, blocks, pixels)

    def _automatic(self, samples: NoiseSamples) -> ImageNoise:
        if samples.references is not None:
            return super()._automatic(samples)
        if samples.channels in (1, 3):
            return Whole(self._sorted(samples))
        apart = Apart.of(samples, self._alone)
        if any(part.kind in ("rician", "correlated") or part.stride > 1 for part in apart.leaves()):
            return apart
        white = all(part.kind == "gaussian" for part in apart.leaves())
        return Whole(self._white(samples) if white else sensor_noise(samples))

    def _white(self, samples: NoiseSamples) -> Noise:
        return white_noise(samples, self.channel_mode == "auto")

    def _sorted(self, samples: NoiseSamples) -> Noise:
        if is_two_tone(samples.blocks[0]):
            return Gaussian(0.0)
        if (reading := self._reading(samples)) is None:
            return self._white(samples)
        chances, spectrum = reading.chances, reading.spectrum
        kind = max(chances, key=chances.__getitem__)
        if self.spectral:
            return Correlated(spectrum)
        if kind == "rician" or chances["rician"] > 0.05:
            if rician := rician_noise(samples.blocks[0]):
                return rician
            kind = "correlated" if kind == "rician" else kind
        if kind == "correlated" and is_flat(spectrum.shape):
            white = max("gaussian", "poisson-gaussian", key=chances.__getitem__)
            if chances[white] > _LIKELY_ENOUGH:
                kind = white
            elif samples.images[0].shape[1] > 1:
                kind = "poisson-gaussian"
        if kind == "correlated":
            return Correlated(spectrum)
        if kind == "poisson-gaussian":
            return sensor_noise(samples)
        return self._white(samples)
