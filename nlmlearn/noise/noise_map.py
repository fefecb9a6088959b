"""General noise, with a level that depends on brightness and position, and any spectrum."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.noise.conditioning import COLUMNS, ROWS, TAILS, Conditioning, trait_count
from nlmlearn.noise.models import Noise
from nlmlearn.noise.ripple import Ripple
from nlmlearn.noise.spectrum import BANDS
from nlmlearn.noise.stabiliser import relative_variance, restore, segments, stabilise
from nlmlearn.noise.stripes import Stripes, find_stripes
from nlmlearn.noise.validity import constant_regions_outside
from nlmlearn.protocol import Pullback, Tile, TileDenoiser
from nlmlearn.runtime.matmul import product
from nlmlearn.runtime.properties import cached_property

KNOTS = 8  # The brightnesses at which the level is given.
_HEAVY_TAILS = 0.2  # Clipped Gaussian noise reads under 0.1, and a photomultiplier's over 0.4.
GRID = 7  # The places along each side at which it is given.
_STRIP = 3  # A constant border of so many pixels is recognised within any tile's overlap.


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
    stripes : offsets of rows and columns. They are taken out first, and put back if it
        ``keeps_stripes``.
    ripple : a film's interference, which is treated as stripes are
    background : in a magnitude image, the mean square of the noise alone, above the least value
    """

    knots: Array
    deviations: Array
    traits: Array
    limits: Array
    name: str
    field: Array | None = None
    frame: Array | None = None
    stripes: Stripes | None = None
    keeps_stripes: bool = False
    ripple: Ripple | None = None
    background: float | None = None
    level, record_name = 1.0, "noise map"
    needs_blind_network = includes_clipping = True

    @property
    def kind(self) -> str:
        return self.name

    @property
    def is_gaussian(self) -> bool:
        return self.kind == "gaussian" and bool(self.traits[TAILS] < _HEAVY_TAILS)

    @property
    def spectrum_shape(self) -> Array:
        return self.traits

    @property
    def has_biased_mean(self) -> bool:
        """Whether this is a camera's picture, whose clipping and tone curve bias the mean."""
        return self.is_rgb and self.name == "correlated"

    def offsets(self, image: Array) -> Array | None:
        stripes = self.stripes and np.add(*self.stripes, dtype=image.dtype)
        if self.ripple is None:
            return stripes
        return np.add(self.ripple.offsets(*image.shape[2:]), 0 if stripes is None else stripes)

    def magnitude(self, image: Array) -> tuple[float, Array] | None:
        if self.background is None:
            return None
        share = self.share(*image.shape[2:])
        return float(self.limits.min()), self.background * (
            np.ones(1) if share is None else share**2
        )

    @property
    def batch_key(self) -> Hashable | None:
        return id(self) if self.field is None and self.stripes is None else None

    def deviation(self, channel: int, values: Array) -> float:
        own = self.channel(channel)
        brightness = values[::7] if len(values) else own.knots
        variances = np.interp(brightness, own.knots[0], own.deviations[0] ** 2)
        return float(np.sqrt(variances.mean() * own.mean_square_share))

    def constant_regions(self, image: Array) -> tuple[Array | None, Array | None]:
        return constant_regions_outside(image, self.limits, _STRIP)

    def crop(self, window: Window) -> Self:
        stripes = self.stripes and self.stripes.crop(window)
        ripple = self.ripple and self.ripple.crop(window)
        if self.frame is None:
            return replace(self, stripes=stripes, ripple=ripple) if stripes or ripple else self
        pairs = zip(self.frame, window[1:], strict=True)
        frame = [
            (first + step * part.start, step * (part.step or 1)) for (first, step), part in pairs
        ]
        return replace(self, frame=np.array(frame), stripes=stripes, ripple=ripple)

    def channel(self, index: int) -> Self:
        one, rgb = slice(index % len(self.knots), index % len(self.knots) + 1), self.is_rgb
        return replace(
            self,
            knots=self.knots[one],
            deviations=self.deviations[one] * (np.exp(self.traits[ROWS - 3 + index]) if rgb else 1),
            traits=np.delete(self.traits, np.s_[BANDS + 1 : ROWS]),
            limits=self.limits[one],
            stripes=self.stripes and Stripes(*(part[index, None] for part in self.stripes)),
            ripple=self.ripple
            and self.ripple._replace(amplitudes=self.ripple.amplitudes[:, [index]]),
        )

    @staticmethod
    def stripes_in(image: Array, threads: int = 1) -> Stripes | None:
        """Find the offsets of rows and columns that count as this noise."""
        return find_stripes(image, threads)

    def with_stripes_of(self, image: Array) -> Self:
        stripes = self.stripes_in(
            image if self.ripple is None else image - self.ripple.offsets(*image.shape[2:])
        )
        return replace(self, stripes=stripes) if stripes or self.stripes else self

    def with_ripple(self, ripple: Ripple | None) -> Self:
        return replace(self, ripple=ripple)

    def with_limits_of(self, blocks: Array) -> Self:
        parts = np.split(blocks, len(self.limits), axis=1) if len(blocks) else []
        return (
            replace(self, limits=np.array([[a.min(), a.max()] for a in parts])) if parts else self
        )

    @property
    def mean_square_share(self) -> float:
        """The mean of the field's squared factors."""
        if self.field is None:
            return 1.0
        middles = self.field[1:] + self.field[:-1]
        return float(np.exp((middles[:, 1:] + middles[:, :-1]) / 2).mean())

    @property
    def is_rgb(self) -> bool:
        """Whether the traits are those of luminance and colour."""
        return len(self.traits) == trait_count(3)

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

    def variance(self, image: Array) -> Array | float:
        parts = map(np.interp, self._parts(image), self.knots, self.deviations**2)
        share = self.share(*image.shape[2:])
        return np.concatenate(list(parts)) * (1 if share is None else share**2)

    def line(self) -> tuple[Array | float, Array | float]:
        variances = self.deviations**2 * np.exp(0 if self.field is None else 2 * self.field.max())
        widths = np.ptp(self.knots, axis=1) + self.deviations.max(axis=1)
        gains = np.maximum(variances[:, -1] - variances[:, 0], 0) / widths
        return gains, (variances - gains[:, None] * self.knots).max(axis=1)

    @cached_property
    def usual_variance(self) -> float:
        return float(np.median(self.deviations) ** 2)

    def relative_variance(self, image: Array) -> Array:
        pairs, usual = zip(self._parts(image), self._tables, strict=True), self.usual_variance
        share = self.share(*image.shape[2:])
        factor = 1.0 if share is None else share
        return _joined([relative_variance(part, table, usual, factor) for part, table in pairs])

    def stabilise(self, image: Array, threads: int = 1) -> Array:
        """Transform an image so that the level of its noise is 1 at every brightness."""
        pairs = zip(self._parts(image), self._tables, strict=True)
        return _joined([stabilise(part, table, threads) for part, table in pairs])

    def restore(self, stable: Array, share: Array | None, threads: int = 1) -> tuple[Array, Array]:
        """Return the unbiased inverse of a denoised transform, and its slope."""
        pairs = zip(self._parts(stable), self._tables, strict=True)
        spread = 1.0 if share is None else share
        parts = [restore(part, table, spread, threads) for part, table in pairs]
        values, slopes = map(_joined, zip(*parts, strict=True))
        return values, slopes

    def conditioning(self, rows: int, columns: int) -> Conditioning:
        """Describe the stabilised noise of a tile with the given size."""
        floor, ceiling = self.stabilise(self.limits.astype(float)).mean(axis=0).tolist()
        traits = self.traits.copy()
        if self.keeps_stripes:
            traits[[ROWS, COLUMNS]] = np.minimum(traits[[ROWS, COLUMNS]], 0)
        return Conditioning(traits, self.share(rows, columns), floor, ceiling)

    def remove(self, denoise: TileDenoiser, tile: Tile) -> tuple[Array, Pullback]:
        conditioning = self.conditioning(*tile.image.shape[2:])
        stable = tile.mapped(lambda image: self.stabilise(image, tile.threads))
        denoised, pullback = super().remove(denoise, stable._replace(conditioning=conditioning))
        result, slope = self.restore(denoised, conditioning.share, tile.threads)
        return result, lambda by_result: pullback(by_result * slope)


def stacked(parts: Sequence[NoiseMap | None]) -> NoiseMap | None:
    """Join the maps of single channels whose noise is independent; None if one has no map."""
    maps = [part for part in parts if part is not None]
    if len(maps) < len(parts):
        return None
    rows: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in maps])
        for name in ("knots", "deviations", "limits")
    }
    fields = [part.field for part in maps if part.field is not None]
    stripes = next((part.stripes for part in maps if part.stripes), None)
    if stripes:
        each = (part.stripes or map(np.zeros_like, stripes) for part in maps)
        stripes = Stripes(*map(np.concatenate, zip(*each, strict=True)))
    return replace(
        maps[0],
        traits=np.mean([part.traits for part in maps], axis=0),
        name=Counter(part.name for part in maps).most_common(1)[0][0],
        field=np.mean(fields, axis=0) if fields else None,
        stripes=stripes,
        background=None,
        **rows,
    )
