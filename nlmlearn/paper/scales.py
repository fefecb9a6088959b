"""The paper's model on several scales, each at its own noise level, in luminance and colour.

Correlated noise is coarser than a search window, but it is fine and nearly white in a halved image.
So the image is halved a few times, and the same passes denoise each size, from coarse to fine.

``scales`` adapts them. For each scale, effect and group of channels (luminance, and the rest), it
holds a coefficient for each trait of the noise; the effect is the sum of their products.

level, fidelity, gain, guide_blur : logarithms of factors on the noise level that the spectrum
    implies, on λ, on the change that the passes make, and on the guide's blur
lead : the share of the coarser scale's change that is made before the passes, if it is positive
trail : the share of the remaining difference from the coarser result that is made up after them
trail_blur : the logarithm of the width of a blur on that difference, in the coarser pixels

constant : 1
coarse, coarser : the logarithm of the noise's amplitude below 1/4 and 1/8 of a cycle per pixel,
    over that in twice those frequencies. Both are 0 for white noise.
tails : half the logarithm of its kurtosis over a Gaussian's
colour : the logarithm of its amplitude in colour over that in luminance
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.conditioning import TAILS, trait_count
from nlmlearn.noise.spectrum import BAND_OF, BANDS
from nlmlearn.paper.blur import blur_slope, blurred
from nlmlearn.paper.kernel import Kernel
from nlmlearn.paper.model import PaperModel
from nlmlearn.paper.parameters import EFFECTS, PassParameters
from nlmlearn.paper.passes import SolvePullback, guides_of, run_passes
from nlmlearn.protocol import Footprint, Pullback, Tile
from nlmlearn.runtime.channels import channel_cosines, mix_channels
from nlmlearn.runtime.pyramid import doubled, doubled_adjoint, halved, halved_adjoint
from nlmlearn.stages.window import LARGEST_BIN

_BANDS_HELD = (BANDS, 3, 1)  # Of the spectrum, by the image and by its halvings.
_COEFFICIENTS = np.bincount(BAND_OF[1:])  # In each band.
_LEVEL, _FIDELITY, _GAIN, _LEAD, _TRAIL, _GUIDE_BLUR, _TRAIL_BLUR = range(len(EFFECTS))
# Gaussian noise that is clipped near its mean exceeds the limit by 0.7 of its level on average, and
# clipping leaves about 0.7 of that level. So the excess is about one level of what is left.
_LOST_ABOVE = 1.0
_ROUNDING = 1e-3  # In noise levels, of a stabilised value.
_BYTES_PER_VALUE = 48  # For the copies in luminance and colour, and at other sizes.


def _noise_traits(tile: Tile) -> tuple[Array, Array]:
    """Return each channel's traits, and its log amplitude in each of ``_BANDS_HELD``."""
    channels = len(tile.image)
    told = np.zeros(trait_count(1)) if tile.conditioning is None else tile.conditioning.traits
    rgb = channels == 3 and len(told) == trait_count(3)
    bands = np.array([told[(BANDS + 1) * (rgb and c > 0) :][:BANDS] for c in range(channels)])
    powers = np.cumsum(np.exp(2 * bands) * _COEFFICIENTS, axis=1) / np.cumsum(_COEFFICIENTS)
    amplitudes = np.log(powers[:, np.subtract(_BANDS_HELD, 1)]) / 2
    each = 1, *np.diff(amplitudes).T, told[TAILS], amplitudes[-1, 0] - amplitudes[0, 0]
    return np.column_stack(np.broadcast_arrays(*each)), amplitudes


def _halved_tile(tile: Tile) -> Tile:
    """Return a tile at half its size; its level is that which white noise would have."""
    valid, noise = tile.valid, tile.conditioning
    if valid is not None:
        valid = halved(valid.astype(np.float32)) >= 0.5
    if noise is not None and noise.share is not None:
        noise = noise._replace(share=halved(noise.share))
    level = tile.level / np.sqrt(2) ** sum(n > 1 for n in tile.image.shape[2:])
    return tile.mapped(halved)._replace(level=level, valid=valid, conditioning=noise)


def _dots(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("czyx,czyx->cz", first, second).sum(axis=1, dtype=float))


class _Scale(NamedTuple):
    """A tile at one size, centred and decorrelated, and what is fixed on it.

    Attributes
    ----------
    effects : (effects, channels)
    spread : takes each channel to the units of the tile's level
    """

    tile: Tile
    effects: Array
    spread: Array

    def factors(self, effect: int) -> Array:
        """Return an effect in the shape and the type that multiply an image."""
        return self.effects[effect].astype(self.tile.image.dtype).reshape(-1, 1, 1, 1)

    def adapted(self, values: PassParameters) -> PassParameters:
        """Return a pass as it runs here."""
        return values._replace(
            fidelity=values.fidelity * np.exp(self.effects[_FIDELITY]).reshape(-1, 1, 1, 1),
            guide_blur=values.guide_blur * float(np.exp(self.effects[_GUIDE_BLUR, 0])),
        )


#: Takes the derivative by a scale's change. It returns those by each pass's parameters and by the
#: effects, for this scale and then for each coarser one.
_Back = Callable[[Array], list[tuple[list[PassParameters], Array]]]


@dataclass(frozen=True)
class MultiscaleModel(PaperModel):
    """The lower-level problem on all of ``scales``. Its parameters are meant for a level of 1."""

    def run(self, parameters: Array, tile: Tile) -> tuple[Array, Pullback]:
        """Denoise a tile. A saturated pixel enters with its expected true value."""
        if (noise := tile.conditioning) is None:
            return super().run(parameters, tile)
        saturated = np.abs(tile.image - np.float32(noise.ceiling)) < _ROUNDING
        if not saturated.any():
            return super().run(parameters, tile)
        lost = np.float32(_LOST_ABOVE) * saturated * (1 if noise.share is None else noise.share)
        result, pullback = super().run(parameters, tile._replace(image=tile.image + lost))
        above = saturated & (result > tile.image)
        return np.where(above, tile.image, result), lambda by: pullback(np.where(above, 0, by))

    def _scales(self, table: Array, noisy: Array, spread: Array, tile: Tile) -> list[_Scale]:
        """Return the image at each size, from the finest."""
        basis, (traits, amplitudes) = channel_cosines(len(noisy)), _noise_traits(tile)
        guide = None if tile.guide is None else self._guide(noisy, spread, tile)
        tile = tile._replace(image=noisy, guide=guide).mapped(lambda a: mix_channels(basis, a))
        # However many channels a tile has, they add up to the patch distance that w is meant for.
        count, coloured = len(noisy), table.shape[2] > 1
        shares = np.full(count, self.channels / count)
        if coloured:
            shares = np.array([2.0] if count == 1 else [1, *[2 / (count - 1)] * (count - 1)])
        found = []
        for index, rows in enumerate(table[:, :, self._groups(table, count)]):
            effects = np.einsum("ect,ct->ec", rows, traits)
            level = np.exp(amplitudes[:, min(index, len(_BANDS_HELD) - 1)] + effects[_LEVEL])
            found.append(_Scale(tile, effects, spread * (shares**0.5 / level).reshape(-1, 1, 1, 1)))
            tile = _halved_tile(tile) if index < len(table) - 1 else tile
        return found

    @staticmethod
    def _groups(table: Array, channels: int) -> Array:
        return np.minimum(np.arange(channels), table.shape[2] - 1)

    def _change(
        self, theta: Array, noisy: Array, spread: Array, tile: Tile
    ) -> tuple[Array, Pullback]:
        if not tile.level:
            return np.zeros_like(noisy), lambda _: np.zeros_like(theta)
        passes, basis = self.space.values(theta), channel_cosines(len(noisy))
        table = passes[0].scales
        change, back = self._from_coarse(passes, self._scales(table, noisy, spread, tile))

        def pullback(by_change: Array) -> Array:
            gradient, traits = np.zeros_like(theta), _noise_traits(tile)[0]
            members = np.eye(table.shape[2])[self._groups(table, len(noisy))]
            for index, (by, by_effects) in enumerate(back(mix_channels(basis, by_change))):
                by_table = np.zeros_like(table)
                by_table[index] = np.einsum("ec,cg,ct->egt", by_effects, members, traits)
                gradient += self.space.gradient(theta, [by[0]._replace(scales=by_table), *by[1:]])
            return gradient

        return mix_channels(basis.T, change), pullback

    def _from_coarse(
        self, passes: list[PassParameters], scales: list[_Scale]
    ) -> tuple[Array, _Back]:
        """Return the change of the first of some scales, with the help of the coarser ones."""
        (scale, *coarser), image = scales, scales[0].tile.image
        if not coarser:
            change, back_only = self._on_scale(passes, scale, image, False)
            return change, lambda by: [back_only(by)[:2]]
        coarse, back_coarse = self._from_coarse(passes, coarser)
        known = coarser[0].tile.valid
        lead, trail = np.maximum(scale.factors(_LEAD), 0), scale.factors(_TRAIL)
        hint = doubled(coarse, image) if (leads := bool(lead.any())) else None
        change, back = self._on_scale(
            passes, scale, image if hint is None else image + lead * hint, leads
        )
        if hint is not None:
            change += lead * hint
        gap, width = coarse - halved(change), float(np.exp(scale.effects[_TRAIL_BLUR, 0]))
        gap *= True if known is None else known
        rest = doubled(blurred(gap, width), image)

        def pullback(by_result: Array) -> list[tuple[list[PassParameters], Array]]:
            by_blurred = doubled_adjoint(trail * by_result)
            by_coarse = blurred(by_blurred, width) * (True if known is None else known)
            by_change = by_result - halved_adjoint(by_coarse, image)
            by_passes, by_effects, by_image = back(by_change)
            by_effects[_TRAIL] = _dots(by_result, rest)
            by_effects[_TRAIL_BLUR, 0] = width * _dots(by_blurred, blur_slope(gap, width)).sum()
            if hint is not None:
                by_led = by_change + by_image
                by_effects[_LEAD] = _dots(by_led, hint) * (lead.ravel() > 0)
                by_coarse += doubled_adjoint(lead * by_led)
            return [(by_passes, by_effects), *back_coarse(by_coarse)]

        change += trail * rest
        return change, pullback

    def _on_scale(
        self, passes: list[PassParameters], scale: _Scale, image: Array, by_image: bool
    ) -> tuple[Array, Callable[[Array], tuple[list[PassParameters], Array, Array]]]:
        """Run the passes. If ``by_image``, the pullback's last result is the derivative by it."""
        tile, adapted = scale.tile, list(map(scale.adapted, passes))
        by_effects, gain = np.zeros_like(scale.effects), np.exp(scale.factors(_GAIN))

        def solve(index: int, guides: Array, data: Array) -> tuple[Array, SolvePullback]:
            kernel = self._scale_kernel(index, adapted[index], guides, scale)
            wanted = self.space.derivatives(index)
            wanted = wanted._replace(guides=wanted.guides or by_image)
            change, back = self._solve(index, adapted[index], kernel, data, tile, wanted)

            def noting(by_change: Array) -> tuple[PassParameters, Array | None, Array]:
                by, by_guides, by_data = back(by_change)
                if by_guides is not None:  # The level only divides the guides.
                    by_effects[_LEVEL] -= _dots(by_guides, guides).reshape(-1, len(image)).sum(0)
                return by, by_guides, by_data

            return change, noting

        guide = image if tile.guide is None else tile.guide
        change, back = run_passes(solve, adapted, image, guide, tile.differentiate)

        def pullback(by_change: Array) -> tuple[list[PassParameters], Array, Array]:
            by_effects[...] = 0
            found, by_guide, by_data = back(gain * by_change)
            by_effects[_GAIN], plain = gain.ravel() * _dots(by_change, change), []
            for by, own, given in zip(found, adapted, passes, strict=True):
                by_log_fidelity, by_log_blur = (
                    by.fidelity * own.fidelity,
                    by.guide_blur * own.guide_blur,
                )
                by_effects[_FIDELITY] += by_log_fidelity.ravel()
                by_effects[_GUIDE_BLUR, 0] += by_log_blur
                by_fidelity = by_log_fidelity.sum(keepdims=True) / given.fidelity
                by_blur = by_log_blur / (given.guide_blur or 1)
                plain.append(by._replace(fidelity=by_fidelity, guide_blur=by_blur))
            return plain, by_effects, by_data + by_guide * (tile.guide is None)

        return gain * change, pullback

    def _scale_kernel(
        self, index: int, values: PassParameters, guides: Array, scale: _Scale
    ) -> Kernel:
        spread = np.concatenate([scale.spread] * (len(guides) // len(scale.spread)))
        return self._kernel(index, values, guides, spread, scale.tile)

    def first_kernel(self, tile: Tile) -> Kernel:
        """Build the finest scale's first graph, with the λ of luminance."""
        (noisy, spread), passes = self._centred(tile.image, tile.axes), self.starts
        tile = tile._replace(level=tile.level or float(np.finfo(np.float32).eps * spread.max()))
        scale, *coarser = self._scales(passes[0].scales, noisy, spread, tile)
        image, values = scale.tile.image, scale.adapted(passes[0])
        if coarser:
            hint = doubled(self._from_coarse(passes, coarser)[0], image)
            image = image + np.maximum(scale.factors(_LEAD), 0) * hint
        values = values._replace(fidelity=values.fidelity[:1])
        return self._scale_kernel(0, values, guides_of(values, image, image), scale)

    def footprint(self, channels: int = 1, differentiate: bool = False) -> Footprint:
        own, cell = (
            super().footprint(channels, differentiate),
            2 ** (len(self.starts[0].scales) - 1),
        )
        # The coarsest scale changes the result least, so its far reach may be cut.
        depth, *across = own.halo
        halo = (depth, *(rim * max(cell // 2, 1) for rim in across))
        size = own.bytes_per_pixel * (4 if differentiate else 3) // 3 + _BYTES_PER_VALUE * channels
        return own._replace(halo=halo, bytes_per_pixel=size, cell=max(cell, LARGEST_BIN))
