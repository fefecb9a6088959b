"""Sorting noise into kinds, as the networks in model files of formats 2 and 3 expect."""

from dataclasses import dataclass

from nlmlearn._types import Array
from nlmlearn.noise.arrangement import Apart
from nlmlearn.noise.estimation import gaussian_level
from nlmlearn.noise.legacy.models import Correlated, Rician
from nlmlearn.noise.legacy.reader import Reader, Reading, read_noise
from nlmlearn.noise.models import Gaussian, Noise, PoissonGaussian
from nlmlearn.noise.quantiles import quantile
from nlmlearn.noise.sampling import is_usable
from nlmlearn.noise.source import Source
from nlmlearn.noise.spectrum import SIDE, is_flat
from nlmlearn.noise.survey import Survey, is_two_tone, sensor_noise

_READABLE_PIXELS, _READABLE_BLOCKS, _FEWEST_BLOCKS = 40 * 40, 90, 40
_LIKELY_ENOUGH = 0.2
_RAYLEIGH_DEVIATION, _RAYLEIGH_MEAN = 0.655, 1.253  # Of a magnitude of unit noise.


def is_legacy(reader: Reader | None) -> bool:
    """Say whether a model's reader is that of formats 2 and 3."""
    return reader is not None and "grey/summary" in reader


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
class LegacySurvey(Survey):
    """A survey with an older reader. If ``spectral``, it takes all noise for correlated."""

    spectral: bool = False

    def _reading(self, source: Source) -> Reading | None:
        blocks = source.blocks[0]
        if blocks.shape[2:] != (SIDE, SIDE) or len(blocks) < _READABLE_BLOCKS:
            return None
        pixels = round(max(source.pixels * is_usable(source.glance).mean(), 4 * len(blocks)))
        if self.reader is None or min(pixels, source.pixels) < _READABLE_PIXELS:
            return None
        return read_noise(self.reader, blocks, pixels)

    def _automatic(self, source: Source) -> Noise:
        if source.references is not None:
            return super()._automatic(source)
        if source.channels not in (1, 3):
            parts = self._apart(source).parts
            if all(type(part) is Gaussian for part in parts):
                return self._gaussian(source, lambda: source.blocks)
            if all(type(part) in (Gaussian, PoissonGaussian) for part in parts):
                return sensor_noise(source, lambda index: source.channel(index).blocks)
            return Apart(parts)
        if is_two_tone(source.blocks[0]):
            return Gaussian(0.0)
        if (reading := self._reading(source)) is None:
            return self._gaussian(source, lambda: source.blocks)
        chances, spectrum = reading.chances, reading.spectrum
        kind = max(chances, key=chances.__getitem__)
        if self.spectral:
            return Correlated(spectrum)
        if kind == "rician" or chances["rician"] > 0.05:
            if rician := rician_noise(source.blocks[0]):
                return rician
            kind = "correlated" if kind == "rician" else kind
        if kind == "correlated" and is_flat(spectrum.shape):
            white = max("gaussian", "poisson-gaussian", key=chances.__getitem__)
            if chances[white] > _LIKELY_ENOUGH:
                kind = white
            elif source.images[0].shape[1] > 1:
                kind = "poisson-gaussian"
        if kind == "correlated":
            return Correlated(spectrum)
        if kind == "poisson-gaussian":
            return sensor_noise(source, source.plenty)
        return self._gaussian(source, lambda: source.blocks)
