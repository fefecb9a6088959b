"""Restoring the flux that a network removes from stars and other bright point sources."""

import math
from dataclasses import dataclass

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.models import lines
from nlmlearn.protocol import Pullback
from nlmlearn.runtime.jit import kernel
from nlmlearn.stages.base import Denoiser, NoisyTile, Stage

_PROMINENCE = 30.0  # Noise levels by which a point must stand above all its surroundings.
_APERTURE = 5  # The radius in pixels within which a point's flux is kept.


@kernel
def _restore(noisy: Array, result: Array, gain: float, intercept: float) -> None:
    depth, rows, columns = result.shape
    r = _APERTURE
    for z in range(depth):
        plane = result[z]
        for y in range(rows):
            top, bottom = max(y - r, 0), min(y + r, rows - 1)
            other = plane[top if y - top > bottom - y else bottom]
            for x in range(columns):
                rise = plane[y, x] - other[x]
                if rise <= 0 or rise * rise <= _PROMINENCE**2 * (gain * other[x] + intercept):
                    continue
                left, right = max(x - r, 0), min(x + r, columns - 1)
                peak, sky, highest = plane[y, x], -np.inf, True
                for v in range(top, bottom + 1):
                    for u in range(left, right + 1):
                        highest &= plane[v, u] <= peak
                        if abs(v - y) == r or abs(u - x) == r:
                            sky = max(sky, plane[v, u])
                    if not highest:
                        break
                least = _PROMINENCE**2 * max(gain * sky + intercept, gain * gain)
                if not (highest and np.isfinite(sky) and (peak - sky) ** 2 > least):
                    continue
                lost = flux = 0.0
                for v in range(top, bottom + 1):
                    for u in range(left, right + 1):
                        lost += noisy[z, v, u] - plane[v, u]
                        flux += max(plane[v, u] - sky, 0.0)
                for v in range(top, bottom + 1):
                    for u in range(left, right + 1):
                        plane[v, u] += lost / flux * max(plane[v, u] - sky, 0.0)


def with_flux_kept(noisy: Array, result: Array, gains: Array, intercepts: Array) -> Array:
    """Scale each bright point of a (channels, z, y, x) result, so that its aperture keeps its sum.

    A channel's noise variance is gain · value + intercept.
    """
    result = np.array(result, noisy.dtype, order="C")
    for data, plane, gain, intercept in zip(
        noisy, result, gains.tolist(), intercepts.tolist(), strict=True
    ):
        lowest = float(plane.min())
        reach = _PROMINENCE * math.sqrt(max(gain * lowest + intercept, 0))
        if not float(plane.max()) - lowest <= reach:
            _restore(np.ascontiguousarray(data), plane, gain, intercept)
    return result


@dataclass(frozen=True)
class PointFlux(Stage):
    """Restores the sum of each bright point. Training does not use it."""

    def run(self, inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Pullback]:
        (tile, noise, *_), (result, pullback) = noisy, inner(noisy)
        if noise.level and not tile.differentiate:
            result = with_flux_kept(tile.image, result, *lines(noise, len(result)))
        return result, pullback
