"""A linear filter and a tone curve after the denoiser, for pairs that differ beyond noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # It imports ``signal``, which is slow to load, at the first use.

from nlmlearn._types import Array, Shape
from nlmlearn.protocol import Pullback, no_pullback
from nlmlearn.runtime.padding import mirror_adjoint
from nlmlearn.stages.base import Denoiser, NoisyTile, Stage
from nlmlearn.stages.inpainting import interpolated


@dataclass(frozen=True)
class Restoration(Stage):
    """A filter with (z, y, x) ``taps``, then a curve through ``knots`` and ``values``.

    There is one for each channel, or one for all. The knots are evenly spaced. The curve is linear
    between them, and is extrapolated linearly beyond them.
    """

    taps: Array
    knots: Array
    values: Array
    separable = False

    def __post_init__(self) -> None:
        if (
            self.taps.ndim != 4
            or not all(n % 2 for n in self.taps.shape[1:])
            or not self.knots.shape == self.values.shape == (len(self.taps), self.knots.shape[-1])
            or not (np.diff(self.knots) > 0).all()
        ):
            raise ValueError("restoration_ does not hold a filter and a curve for each channel.")

    @property
    def halo(self) -> Shape:
        """How far the filter reaches along (z, y, x)."""
        return tuple(n // 2 for n in self.taps.shape[1:])

    def apply(self, image: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Restore a (channels, z, y, x) image. NaN stays, and the pullback takes it as constant."""
        holes, widths, axes = np.isnan(image), [(r, r) for r in self.halo], (1, 2, 3)
        data = interpolated(image, holes) if holes.any() else image
        padded = np.pad(data.astype(float), [(0, 0), *widths], "reflect")
        filtered = scipy.signal.fftconvolve(padded, np.flip(self.taps, axes), "valid", axes)
        channel = np.arange(len(image)).reshape(-1, 1, 1, 1) % len(self.taps)
        first, step = self.knots[channel, 0], np.diff(self.knots)[channel, 0]
        place = (filtered - first) / step
        segment = place.clip(0, self.knots.shape[1] - 2).astype(int)
        rise = np.diff(self.values)[channel, segment]
        result = np.where(holes, np.nan, self.values[channel, segment] + rise * (place - segment))

        def pullback(by_result: Array) -> Array:
            by_filtered = np.where(holes, 0, by_result) * rise / step
            by_padded = scipy.signal.fftconvolve(by_filtered, self.taps, "full", axes)
            return mirror_adjoint(by_padded, widths)

        return result.astype(image.dtype), pullback

    def run(self, inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Pullback]:
        denoised, pullback = inner(noisy)
        result, back = self.apply(denoised)
        return result, (lambda by: pullback(back(by))) if noisy.tile.differentiate else no_pullback
