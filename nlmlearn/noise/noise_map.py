"""General noise, with a level that depends on brightness and position, and any spectrum.

It is T(v) = ∫ dv / σ(v). For one straight line that is the generalised Anscombe transform.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self, TypeGuard

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.noise.conditioning import ROWS, Conditioning, trait_count
from nlmlearn.noise.models import Noise
from nlmlearn.noise.spectrum import BANDS
from nlmlearn.noise.validity import constant_regions_outside
from nlmlearn.protocol import Pullback, Tile, TileDenoiser
from nlmlearn.runtime.matmul import product
from nlmlearn.runtime.pointwise import Pointwise
from nlmlearn.runtime.properties import cached_property

_VALUE, _STABLE, _DEVIATION, _SLOPE = range(4)
KNOTS = 8  # The brightnesses at which the level is given.
GRID = 7  # The places along each side at which it is given.
_STRIP = 3  # A constant border of so many pixels is recognised within any tile's overlap.


def segments(knots: Array, deviations: Array) -> Array:
    """Tabulate where each segment starts, T and σ there, and the slope of its variance.

    σ is constant beyond the outer knots. T is 0 at the middle one.
    """
    widths, sums = np.diff(knots), deviations[1:] + deviations[:-1]
    stable = np.concatenate([[0], np.cumsum(2 * widths / sums)])
    slopes = np.diff(deviations) * sums / np.where(widths > 0, widths, np.inf)
    rows = np.stack([knots, stable - stable[len(knots) // 2], deviations, np.append(slopes, 0)])
    return np.hstack([rows[:, :1] * [[1], [1], [1], [0]], rows])


def _segment(values: Any, table: Any, key: int) -> list[Any]:
    """Look up the table's four entries for each value, by the row ``key``."""
    entries = [row[0] for row in table]
    for k in range(1, len(table[key])):
        reached = values >= table[key][k]
        entries = [np.where(reached, row[k], e) for row, e in zip(table, entries, strict=True)]
    return entries


@Pointwise
def _forward(image: Any, table: Any, per_unit: float) -> Any:
    value = image * per_unit
    start, stable, first, slope = _segment(value, table, _VALUE)
    last = np.sqrt(np.maximum(first * first + slope * (value - start), 0))
    return stable + 2 * (value - start) / (first + last)


@Pointwise
def _variance(image: Any, table: Any, per_unit: float, factor: float, share: Any) -> Any:
    value = image * per_unit
    start, _, first, slope = _segment(value, table, _VALUE)
    return (first * first + slope * (value - start)) * factor * share * share


@Pointwise
def _inverse(denoised: Any, table: Any, unit: float, spread: Any) -> tuple[Any, Any]:
    values, slopes = [], []
    for place in denoised - spread, denoised + spread:
        start, stable, deviation, slope = _segment(place, table, _STABLE)
        bend = 0.25 * slope * (place - stable)
        values.append(start + (place - stable) * (deviation + bend))
        slopes.append(deviation + 2 * bend)
    return (values[0] + values[1]) * (0.5 * unit), (slopes[0] + slopes[1]) * (0.5 * unit)


def _in_units(table: Array) -> tuple[list[list[float]], float]:
    """Rescale a table by a power of two near the noise level, so that squares cannot overflow."""
    unit = 2.0 ** math.frexp(table[_DEVIATION].max())[1]
    return (table / [[unit], [1], [unit], [unit]]).tolist(), unit


def stabilise(image: Array, table: Array) -> Array:
    """Apply the transform of :func:`segments` to floats."""
    scaled, unit = _in_units(table)
    return np.asarray(_forward(image, scaled, 1 / unit))


def relative_variance(
    image: Array, table: Array, reference: float, share: Array | float = 1.0
) -> Array:
    """Return the variance at each value of a float image, divided by a ``reference`` variance.

    ``share`` multiplies the standard deviation.
    """
    scaled, unit = _in_units(table)
    return np.asarray(_variance(image, scaled, 1 / unit, unit**2 / reference, share))


def restore(stable: Array, table: Array, spread: Array | float) -> tuple[Array, Array]:
    """Return the unbiased inverse of a denoised transform, and its slope.

    It is the mean of the plain inverse one ``spread`` of the noise above and below, which is the
    expected value wherever the variance is a straight line.
    """
    out = np.empty(stable.shape, stable.dtype), np.empty(stable.shape, stable.dtype)
    _inverse(stable, *_in_units(table), spread, out=out)
    return out


def hats(values: Array, knots: Array) -> Array:
    """Return the (values, knots) weights that interpolate linearly, and hold the ends."""
    place = np.interp(values, knots, np.arange(len(knots))).astype(np.float32)
    return np.maximum(1 - np.abs(place - np.arange(len(knots), dtype=np.float32)[:, None]), 0).T


def _joined(channels: Sequence[Array]) -> Array:
    return channels[0] if len(channels) == 1 else np.concatenate(channels)


@lru_cache(maxsize=32)  # A training set has a map for each image, and need not keep their tables.
def _table(curve: bytes) -> Array:
    return segments(*np.frombuffer(curve).reshape(2, -1))


@lru_cache(maxsize=4)  # Several stages need the factors of one tile.
def _factors(field: bytes, frame: tuple[float, ...], rows: int, columns: int) -> Array:
    logarithms = np.frombuffer(field, np.float32).reshape(GRID, GRID)
    down, across = (
        hats(first + step * np.arange(n), np.arange(GRID))
        for first, step, n in zip(frame[::2], frame[1::2], (rows, columns), strict=True)
    )
    factors = np.exp(product(np.einsum("yi,ij->yj", down, logarithms), across.T))
    factors.flags.writeable = False
    return np.asarray(factors)


@dataclass(frozen=True)
class NoiseMap(Noise):
    """Noise whose standard deviation is a function of brightness times a function of position.

    A variance-stabilising transform removes the dependence on brightness, and a blind network
    receives the rest of the description.

    Attributes
    ----------
    knots, deviations : some brightnesses, and the noise at each. Between them the variance is
        linear. Each is one row for all channels, or a row for each.
    traits : its spectrum and distribution, as :mod:`.conditioning` defines them
    limits : each row's extreme values, at which the picture may be clipped
    name : the kind that describes it best; the way in which it is removed does not depend on that
    field : logarithms of factors on a square grid, or None if the place does not matter
    frame : along y and along x, the first pixel's place on that grid, and the step per pixel
    background : in a magnitude image, the mean square of the noise alone, above the least value
    """

    knots: Array
    deviations: Array
    traits: Array
    limits: Array
    name: str
    field: Array | None = None
    frame: Array | None = None
    background: float | None = None
    level = 1.0

    @property
    def kind(self) -> str:
        return self.name

    def constant_regions(self, image: Array) -> tuple[Array | None, Array | None]:
        return constant_regions_outside(image, self.limits, _STRIP)

    def crop(self, window: Window) -> Self:
        if self.frame is None:
            return self
        pairs = zip(self.frame, window[1:], strict=True)
        frame = [
            (first + step * part.start, step * (part.step or 1)) for (first, step), part in pairs
        ]
        return replace(self, frame=np.array(frame))

    def channel(self, index: int) -> Self:
        one, rgb = slice(index % len(self.knots), index % len(self.knots) + 1), is_rgb(self)
        return replace(
            self,
            knots=self.knots[one],
            deviations=self.deviations[one] * (np.exp(self.traits[ROWS - 3 + index]) if rgb else 1),
            traits=np.delete(self.traits, np.s_[BANDS + 1 : ROWS]),
            limits=self.limits[one],
        )

    @property
    def mean_square_share(self) -> float:
        """The mean of the field's squared factors."""
        if self.field is None:
            return 1.0
        middles = self.field[1:] + self.field[:-1]
        return float(np.exp((middles[:, 1:] + middles[:, :-1]) / 2).mean())

    def scaled(self, factor: float) -> Self:
        return replace(self, deviations=self.deviations * factor)

    def share(self, rows: int, columns: int) -> Array | None:
        """Return the field's factor at each pixel."""
        if self.field is None or self.frame is None:
            return None
        field = self.field.astype(np.float32).tobytes()
        return _factors(field, tuple(self.frame.ravel().tolist()), rows, columns)

    @property
    def _tables(self) -> list[Array]:
        curves = np.stack([self.knots, self.deviations], axis=1, dtype=float)
        return [_table(curve.tobytes()) for curve in curves]

    def _parts(self, image: Array) -> list[Array]:
        return [image] if len(self.knots) == 1 else np.split(image, len(self.knots))

    def variance(self, image: Array, unit: float = 1.0) -> Array | float:
        pairs, share = (
            zip(self._parts(image), self._tables, strict=True),
            self.share(*image.shape[2:]),
        )
        factor = 1.0 if share is None else share
        return _joined([relative_variance(part, table, unit, factor) for part, table in pairs])

    def line(self) -> tuple[Array | float, Array | float]:
        variances = self.deviations**2 * np.exp(0 if self.field is None else 2 * self.field.max())
        widths = np.ptp(self.knots, axis=1) + self.deviations.max(axis=1)
        gains = np.maximum(variances[:, -1] - variances[:, 0], 0) / widths
        return gains, (variances - gains[:, None] * self.knots).max(axis=1)

    @cached_property
    def usual_variance(self) -> float:
        return float(np.median(self.deviations) ** 2)

    def stabilise(self, image: Array) -> Array:
        """Transform an image so that the level of its noise is 1 at every brightness."""
        pairs = zip(self._parts(image), self._tables, strict=True)
        return _joined([stabilise(part, table) for part, table in pairs])

    def restore(self, stable: Array, share: Array | None) -> tuple[Array, Array]:
        """Return the unbiased inverse of a denoised transform, and its slope."""
        pairs = zip(self._parts(stable), self._tables, strict=True)
        spread = 1.0 if share is None else share
        parts = [restore(part, table, spread) for part, table in pairs]
        values, slopes = map(_joined, zip(*parts, strict=True))
        return values, slopes

    def conditioning(self, rows: int, columns: int) -> Conditioning:
        """Describe the stabilised noise of a tile with the given size."""
        floor, ceiling = self.stabilise(self.limits.astype(float)).mean(axis=0).tolist()
        return Conditioning(self.traits, self.share(rows, columns), floor, ceiling)

    def remove(self, denoise: TileDenoiser, tile: Tile) -> tuple[Array, Pullback]:
        conditioning = self.conditioning(*tile.image.shape[2:])
        stable = tile.mapped(lambda image: self.stabilise(image))
        denoised, pullback = super().remove(denoise, stable._replace(conditioning=conditioning))
        result, slope = self.restore(denoised, conditioning.share)
        return result, lambda by_result: pullback(by_result * slope)


def is_map(noise: Noise | None) -> TypeGuard[NoiseMap]:
    """Return whether noise is described by a map."""
    return isinstance(noise, NoiseMap)


def is_rgb(noise: Noise) -> bool:
    """Return whether a noise's traits are those of luminance and colour."""
    return noise.traits is not None and len(noise.traits) == trait_count(3)


def magnitude_of(noise: Noise, image: Array) -> tuple[float, Array] | None:
    """For a magnitude image, return its zero and the mean square that noise adds to a pixel."""
    if not isinstance(noise, NoiseMap) or noise.background is None:
        return None
    share = noise.share(*image.shape[2:])
    return float(noise.limits.min()), noise.background * (np.ones(1) if share is None else share**2)


def with_limits_of(noise: Noise, blocks: Array) -> Noise:
    """Return the noise of an image whose extremes are those of (blocks, channels, y, x)."""
    if not isinstance(noise, NoiseMap) or not len(blocks):
        return noise
    parts = np.split(blocks, len(noise.limits), axis=1)
    return replace(noise, limits=np.array([[part.min(), part.max()] for part in parts]))


def stacked(parts: Sequence[Noise | None]) -> NoiseMap | None:
    """Join the maps of single channels whose noise is independent; None if one has no map."""
    maps = list(filter(is_map, parts))
    if len(maps) < len(parts):
        return None
    rows: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in maps])
        for name in ("knots", "deviations", "limits")
    }
    fields = [part.field for part in maps if part.field is not None]
    return replace(
        maps[0],
        traits=np.mean([part.traits for part in maps], axis=0),
        name=Counter(part.name for part in maps).most_common(1)[0][0],
        field=np.mean(fields, axis=0) if fields else None,
        background=None,
        **rows,
    )
