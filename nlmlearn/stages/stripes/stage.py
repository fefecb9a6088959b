"""Taking stripes and ripple out of an image, and putting back those that may be signal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.noise.conditioning import COLUMNS, ROWS
from nlmlearn.noise.description import deviations
from nlmlearn.noise.models import Noise
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.protocol import Pullback, Tile
from nlmlearn.runtime.arrays import as_floats, spread_over
from nlmlearn.runtime.caller import warn
from nlmlearn.stages.base import Denoiser, NoisyTile, Offsets, Stage
from nlmlearn.stages.image_noise import ImageNoise, Whole
from nlmlearn.stages.stripes.offsets import Stripes, column_offsets, find_stripes
from nlmlearn.stages.stripes.ripple import Ripple

# Standard errors of a line's mean. Offsets below the first are removed, and above the second kept.
_SIGNIFICANT = (4.5, 6.5)
_PAIRS_SEARCHED = 3


@dataclass(frozen=True)
class Striped(Whole):
    """An image with ``stripes`` and a ``ripple``, and the parts of them that its result keeps."""

    stripes: Stripes | None = None
    kept: Stripes | None = None
    ripple: Ripple | None = None
    keeps_ripple: bool = False

    @property
    def batch_key(self) -> None:
        return None

    def crop(self, window: Window) -> Self:
        stripes, kept = (each and each.crop(window) for each in (self.stripes, self.kept))
        ripple = self.ripple and self.ripple.crop(window)
        return replace(super().crop(window), stripes=stripes, kept=kept, ripple=ripple)

    def run(self, inner: Denoiser, tile: Tile) -> tuple[Array, Pullback]:
        found, kept = (each.offsets() if each else 0.0 for each in (self.stripes, self.kept))
        if self.ripple is not None:
            waves = self.ripple.offsets(*tile.image.shape[2:])
            found, kept = found + waves, kept + waves if self.keeps_ripple else kept
        return inner(NoisyTile(tile, self.noise, Offsets(found, kept)))


def _significant(stripes: Stripes, noise: Noise, image: Array) -> Stripes:
    """Return the offsets of the lines that stand out of the noise by themselves."""
    coarse = deviations(noise, NoiseSamples([image])) * np.exp(noise.traits[0])
    rows, columns = (
        own * np.interp(np.abs(own) * n**0.5 / coarse[:, None, None, None], _SIGNIFICANT, (0, 1))
        for own, n in ((stripes.rows, image.shape[3]), (stripes.columns, image.shape[2]))
    )
    return stripes._replace(rows=rows.astype(np.float32), columns=columns.astype(np.float32))


def striped(
    noise: Noise, image: Array, mode: str, stripes: Stripes | None, ripple: Ripple | None = None
) -> Whole:
    """Return an image's noise with its stripes, of which the user's ``mode`` keeps some."""
    if mode == "keep":  # The network would remove those that it is told of.
        traits = noise.traits.copy()
        traits[[ROWS, COLUMNS]] = np.minimum(traits[[ROWS, COLUMNS]], 0)
        noise = replace(noise, traits=traits)  # type: ignore[type-var]
    if stripes is None and ripple is None:
        return Whole(noise)
    kept = None if mode == "remove" else stripes
    if mode == "auto" and stripes is not None:
        kept = _significant(stripes, noise, image)
    return Striped(noise, stripes, kept, ripple, mode != "remove")


def with_own_stripes(
    whole: Whole, image: Array, mode: str, find: Callable[[Array], Stripes | None]
) -> Whole:
    """Return noise that was found elsewhere, with the stripes of this image."""
    ripple = whole.ripple if isinstance(whole, Striped) else None
    calm = image if ripple is None else image - ripple.offsets(*image.shape[2:])
    return striped(whole.noise, image, mode, find(calm), ripple)


def are_noise(images: Sequence[Array], references: Sequence[Array]) -> bool:
    """Return whether most images have stripes that their references lack."""
    pairs = spread_over(list(zip(images, references, strict=True)), _PAIRS_SEARCHED)
    errors = (as_floats(image[:, :1]) - as_floats(clean[:, :1]) for image, clean in pairs)
    found = [find_stripes(error, column_offsets, halves=True) is not None for error in errors]
    return 2 * sum(found) > len(found)


def striped_parts(noise: ImageNoise, samples: NoiseSamples) -> list[Striped]:
    """List the parts of an image that have stripes or a ripple."""
    return [part for part, _ in noise.sampled(samples) if isinstance(part, Striped)]


def warn_of_kept(noise: ImageNoise, samples: NoiseSamples) -> bool:
    """Tell of the option that removes stripes, if most of them are kept; return whether so."""
    for part in striped_parts(noise, samples):
        strong = part.stripes and part.kept and 2 * part.kept.level**2 > part.stripes.level**2
        if strong or part.ripple:
            warn(
                f"Found {'stripes' if strong else 'a ripple'} strong enough to be signal, which "
                "the result keeps. If the instrument made them, pass stripes='remove' (--stripes "
                "remove); if not, stripes='keep'."
            )
            return True
    return False


@dataclass(frozen=True)
class Destriping(Stage):
    """Subtracts a tile's offsets, and adds those that are kept to the result."""

    def acts_on(self, noisy: NoisyTile) -> bool:
        return noisy.offsets is not None

    def run(self, inner: Denoiser, noisy: NoisyTile) -> tuple[Array, Pullback]:
        assert noisy.offsets is not None
        result, pullback = inner(noisy.with_image(noisy.tile.image - noisy.offsets.found))
        return result + noisy.offsets.kept, pullback
