"""A model for films: each frame is merged with its matches in others, and then denoised."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from nlmlearn._types import Array, Shape
from nlmlearn.models.cascade.model import mix_channels
from nlmlearn.models.cascade.units import in_noise_units
from nlmlearn.motion.events import shrinkage
from nlmlearn.motion.footage import REACH, Footage
from nlmlearn.motion.merging import SPAN_ENDS
from nlmlearn.motion.patches import SIDE
from nlmlearn.noise.conditioning import DEPTH, SKEW, TAILS, Conditioning, trait_count
from nlmlearn.noise.spectrum import OPPONENT, cosine_powers
from nlmlearn.protocol import Model, Neighbours, Piece, Pullback
from nlmlearn.runtime.threads import thread_map

#: A piece has room to work on one frame at a time for each so many that it holds.
FRAMES_PER_THREAD = 8
_MOTION = 16  # Pixels. Tiles overlap by so much more, for what moves in from outside.
_SPAN_SHARES = np.diff([0, *SPAN_ENDS]).astype(np.float32) / REACH  # Of the frames within reach.
# Noise levels. Rounding can tip the choice between two motions, so slabs should share their middle.
_STEP = 64.0
_BYTES = 8  # For each pixel of each frame.
_BYTES_PER_CHANNEL = 20  # And for each of its channels.


def merged_frames(
    piece: Piece, unit: Array, legacy: bool = False
) -> Callable[[int], tuple[Piece, Array]]:
    """Return a function from an index to that frame after merging, and where it has events.

    ``unit`` is the piece's image in units of its noise, about any middle.
    """
    channels, given = len(unit), piece.conditioning
    basis = OPPONENT if channels == 3 else fft.dct(np.eye(channels), axis=0, norm="ortho")
    traits = np.zeros(trait_count(3 if channels == 3 else 1)) if given is None else given.traits
    share, mixed = None if given is None else given.share, mix_channels(basis, unit)
    footage = Footage(mixed, cosine_powers(traits, channels, SIDE), share, legacy, piece.threads)

    def frame(t: int) -> tuple[Piece, Array]:
        merged, left, differences, eventful = footage.merged(t)
        moved = mix_channels(basis.T, merged - mixed[:, t])[:, None]
        image = piece.image[:, t, None] + piece.level * moved.astype(piece.image.dtype)
        known = given or Conditioning(
            traits, None, float(image.min()) - piece.level, float(image.max()) + piece.level
        )
        factor, rest = float(left.mean()), traits.copy()
        rest[[TAILS, SKEW, DEPTH]] *= factor**2, factor, 0
        before = np.ones_like(left) if share is None else share
        one = piece._replace(
            image=image,
            level=piece.level * factor,
            conditioning=known._replace(traits=rest, share=left / factor * before),
            valid=None if piece.valid is None else piece.valid[t, None],
            neighbours=Neighbours(
                mix_channels(basis.T, differences)[:, :, None] / np.float32(factor),
                before[None] / np.float32(factor),
            ),
        )
        return one, eventful

    return frame


def _unshrunk(result: Array, frame: Piece, eventful: Array) -> Array:
    """Give the events in a merged frame's result their full height; sharp ones their own pixels."""
    if frame.neighbours is None or not eventful.any():
        return result
    change = ((result - frame.image)[:, 0] / frame.level).astype(np.float32)
    own, spans = np.split(frame.neighbours.differences[:, :, 0], [1], axis=1)
    others = np.einsum("s,csyx->cyx", _SPAN_SHARES, spans)
    removed, (wide, sharp) = own[:, 0] - change, eventful
    lost = wide * shrinkage(change - others, removed)
    lost += sharp * (removed - lost)
    return np.asarray(result + frame.level * lost[:, None].astype(result.dtype))


@dataclass(frozen=True)
class Film:
    """A blind ``model`` for single frames, made into one for films, whose frames lie along z.

    A ``legacy`` one, as model format 4 ran networks for pictures, follows motion however faint
    and across cuts, and does not refit events. A run that is differentiated does not refit either.
    """

    model: Model
    legacy: bool = False
    shares_threads, separable = True, False

    @property
    def cell(self) -> int:
        """Tiles start on multiples of this, and so share the lattice of patches too."""
        return self.model.cell

    @property
    def least_halo(self) -> Shape:
        """The overlap that tiles keep when memory is short."""
        return (REACH, *self.model.least_halo[1:])

    @property
    def halo(self) -> Shape:
        """The overlap that tiles need."""
        return (REACH, *(rim + _MOTION for rim in self.model.halo[1:]))

    @property
    def fixed_bytes(self) -> int:
        """The memory that a run takes whatever its size."""
        return self.model.fixed_bytes

    def tile_pixels(self, pixels: int) -> None:
        """Ask for tiles as large as will fit."""

    def bytes_per_pixel(self, channels: int, differentiate: bool) -> int:
        """Bound the working memory of a piece of at least ``FRAMES_PER_THREAD`` frames."""
        frame = self.model.bytes_per_pixel(channels, differentiate)
        own = _BYTES + _BYTES_PER_CHANNEL * channels
        return own + frame // (1 if differentiate else FRAMES_PER_THREAD)

    def run(self, parameters: Array, piece: Piece) -> tuple[Array, Pullback]:
        """Denoise the frames of a piece that are ``wanted``; others come back as they are."""
        depth, first = piece.image.shape[1], piece.origin[0]
        wanted = [t for t in range(depth) if piece.wanted is None or first + t in piece.wanted]
        threads = min(piece.threads, max(depth // FRAMES_PER_THREAD, 1))

        def denoise(unit: Array) -> tuple[Array, Pullback]:
            merged = merged_frames(piece._replace(threads=threads), unit, self.legacy)
            change = np.zeros_like(piece.image)

            def frame(t: int) -> Pullback | None:
                one, eventful = merged(t)
                one = one._replace(threads=piece.threads // threads)
                result, back = self.model.run(parameters, one)
                if not (self.legacy or piece.differentiate):
                    result = _unshrunk(result, one, eventful)
                change[:, t] = (result - piece.image[:, t, None])[:, 0] / piece.level
                return back if piece.differentiate else None

            backs = thread_map(frame, wanted, threads)

            def pullback(by_change: Array) -> Array:
                pairs = zip(wanted, backs, strict=True)
                terms = (back(by_change[:, t, None]) for t, back in pairs if back)
                return np.asarray(sum(terms)) / piece.level

            return change, pullback

        return in_noise_units(
            denoise, piece.image, float(piece.level), parameters, dtype=np.float32, step=_STEP
        )
