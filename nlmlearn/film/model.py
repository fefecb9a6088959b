"""A model for films: each frame is merged with its matches in others, and then denoised.

Slabs overlap by the frames within reach, and a tile says which frames are ``wanted``, so that the
overlap is read but not denoised.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.cascade.network import Neighbours
from nlmlearn.cascade.units import in_noise_units
from nlmlearn.film.changes import first_of_runs
from nlmlearn.film.footage import REACH, Footage
from nlmlearn.film.patches import SIDE
from nlmlearn.noise.conditioning import DEPTH, SKEW, TAILS, Conditioning, trait_count
from nlmlearn.noise.spectrum import cosine_powers
from nlmlearn.protocol import Footprint, Model, Pullback, Tile
from nlmlearn.runtime.channels import channel_cosines, mix_channels
from nlmlearn.runtime.threads import thread_map

#: A tile has room to work on one frame at a time for each so many that it holds.
FRAMES_PER_THREAD = 8
_MOTION = 16  # Pixels. Tiles overlap by so much more, for what moves in from outside.
# Noise levels. Rounding can tip the choice between two motions, so slabs should share their middle.
_STEP = 64.0
_BYTES = 8  # For each pixel of each frame.
_BYTES_PER_CHANNEL = 20  # And for each of its channels.


class Frame(NamedTuple):
    """A frame after merging, its neighbours in units of its level, and its sharp events."""

    tile: Tile
    neighbours: Neighbours
    sharp: Array


def merged_frames(tile: Tile, unit: Array, plain: bool = False) -> Callable[[int], Frame]:
    """Return a function from an index to that frame after merging.

    ``unit`` is the tile's image in units of its noise, about any middle.
    """
    channels, given = len(unit), tile.conditioning
    basis = channel_cosines(channels)
    traits = np.zeros(trait_count(3 if channels == 3 else 1)) if given is None else given.traits
    share, mixed = None if given is None else given.share, mix_channels(basis, unit)
    footage = Footage(mixed, cosine_powers(traits, channels, SIDE), share, plain, tile.threads)

    def frame(t: int) -> Frame:
        merged, left, differences, sharp = footage.merged(t)
        moved = mix_channels(basis.T, merged - mixed[:, t])[:, None]
        image = tile.image[:, t, None] + tile.level * moved.astype(tile.image.dtype)
        known = given or Conditioning(
            traits, None, float(image.min()) - tile.level, float(image.max()) + tile.level
        )
        factor, rest = float(left.mean()), traits.copy()
        rest[[TAILS, SKEW, DEPTH]] *= factor**2, factor, 0
        before = np.ones_like(left) if share is None else share
        one = tile._replace(
            image=image,
            level=tile.level * factor,
            conditioning=known._replace(traits=rest, share=left / factor * before),
            valid=None if tile.valid is None else tile.valid[t, None],
        )
        near = mix_channels(basis.T, differences)[:, :, None] / np.float32(factor)
        return Frame(one, Neighbours(near, before[None] / np.float32(factor)), sharp)

    return frame


def _with_frames(tile: Tile, frames: Array) -> Tile:
    if len(frames) == tile.image.shape[1]:
        return tile
    valid = None if tile.valid is None else tile.valid[frames]
    return tile._replace(image=tile.image[:, frames], valid=valid)


@dataclass(frozen=True)
class Film(Model):
    """Adapts a blind ``model`` for single frames to films, whose frames lie along z.

    If the network was not ``trained_on_films``, frames are merged along all motion.
    """

    model: Any
    trained_on_films: bool = True

    def footprint(self, channels: int = 1, differentiate: bool = False) -> Footprint:
        frame: Footprint = self.model.footprint(channels, differentiate)
        own = _BYTES + _BYTES_PER_CHANNEL * channels
        return Footprint(
            (REACH, *(rim + _MOTION for rim in frame.halo[1:])),
            (REACH, *frame.least_halo[1:]),
            own + frame.bytes_per_pixel // (1 if differentiate else FRAMES_PER_THREAD),
            frame.fixed_bytes,
            frame.cell,  # So tiles also share the lattice of patches.
            slab_depth=FRAMES_PER_THREAD,
        )

    def run(self, parameters: Array, tile: Tile) -> tuple[Array, Pullback]:
        """Denoise the frames of a tile that are ``wanted``; others come back as they are."""
        depth, first = tile.image.shape[1], tile.origin[0]
        wanted = [t for t in range(depth) if tile.wanted is None or first + t in tile.wanted]
        threads = min(tile.threads, max(depth // FRAMES_PER_THREAD, 1))

        def denoise(unit: Array) -> tuple[Array, Pullback]:
            # A repeated frame is no second look at the scene. It gets the change of its first.
            distinct, runs = np.unique(first_of_runs(unit), return_inverse=True)
            own = _with_frames(tile, distinct)._replace(threads=threads)
            unit = unit if len(distinct) == depth else unit[:, distinct]
            merged = merged_frames(own, unit, not self.trained_on_films)
            change, due = np.zeros_like(tile.image), np.unique(runs[wanted]).tolist()

            def frame(t: int) -> Pullback | None:
                one = merged(t)
                alone = one.tile._replace(threads=tile.threads // threads)
                result, back = self.model.run(parameters, alone, one.neighbours)
                # A network widens a blinking molecule, and leaves no residual that a test can see.
                share = 1 - one.sharp if self.trained_on_films and not tile.differentiate else 1
                change[:, runs == t] = share * (result - own.image[:, t, None]) / tile.level
                return back if tile.differentiate else None

            backs = thread_map(frame, due, threads)

            def pullback(by_change: Array) -> Array:
                by_frames = (by_change[:, runs == t].sum(axis=1, keepdims=True) for t in due)
                terms = (back(by) for by, back in zip(by_frames, backs, strict=True) if back)
                return np.asarray(sum(terms)) / tile.level

            return change, pullback

        return in_noise_units(
            denoise, tile.image, float(tile.level), parameters, dtype=np.float32, step=_STEP
        )
