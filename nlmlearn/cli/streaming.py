"""Denoising a series block by block, so that it need not fit in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from nlmlearn._types import Array, Shape, Window
from nlmlearn.analysis.grouping import shared_samples
from nlmlearn.analysis.summary import summarise
from nlmlearn.cli.frames import Frames
from nlmlearn.estimators.images import check_finite
from nlmlearn.execution.method import Method, noise_windows
from nlmlearn.io.picture import check_size
from nlmlearn.io.series import Sink, blocks, grown
from nlmlearn.noise.description import NoiseEstimate
from nlmlearn.noise.samples import ENOUGH_PIXELS, NoiseSamples
from nlmlearn.noise.sampling import sample
from nlmlearn.runtime.arrays import as_data, float_type, spread_over
from nlmlearn.runtime.caller import warn
from nlmlearn.runtime.tiling import TileBounds
from nlmlearn.stages.image_noise import ImageNoise
from nlmlearn.stages.restoration import Restoration

_BLOCK = 1 << 24  # Values that are denoised at once.
_SAMPLED_IMAGES, _SAMPLED_PIXELS = 8, 1 << 24
_ONE_SCENE = 0.5
# Rounding matters once it is this large beside both the picture's contrast and its noise.
_ROUNDING = 0.15


def _show_one_scene(frames: Frames) -> bool:
    """Return whether two neighbouring images are frames of a film, rather than unrelated pages."""
    window = noise_windows(frames.shape[1:])[0]
    first, second = (
        sample([frames.part(number, window)], 400).mean(axis=(1, 2, 3))
        for number in (frames.count // 2 - 1, frames.count // 2)
    )
    known = ~np.isnan(first + second)
    first, second = (
        means[known] - means[known].sum() / max(known.sum(), 1) for means in (first, second)
    )
    return bool(first @ second > _ONE_SCENE * np.sqrt((first @ first) * (second @ second)))


def _noise_samples(frames: Frames) -> list[Array]:
    windows = noise_windows(frames.shape[1:])
    each = sum(math.prod(part.stop - part.start for part in window) for window in windows)
    most = int(
        np.clip(_SAMPLED_PIXELS // each, 1, max(_SAMPLED_IMAGES, 32 * ENOUGH_PIXELS // each))
    )
    return [frames.part(n, w) for n in spread_over(range(frames.count), most) for w in windows]


@dataclass
class Stream:
    """Carries a group of frames from a file, through the denoiser, to a sink.

    Attributes
    ----------
    watch : gets the number of values that are done, and the middle image with its result
    sums : whether :attr:`means` are wanted
    noise, estimate : the noise and its description; of unrelated images, the middle one's
    """

    frames: Frames
    method: Method
    sink: Sink
    max_pixels: int
    watch: Callable[[int, tuple[Array, Array] | None], None]
    sums: bool = False
    noise: ImageNoise | None = None
    estimate: NoiseEstimate | None = None
    _squares: Array = field(default_factory=lambda: np.zeros(3))
    _sums: Array = field(default_factory=lambda: np.zeros(3))
    _clipped: bool = False
    _striped: bool = False  # Whether the noise that was found holds the one image's stripes.

    def _block_shape(self, halo: Shape, lengths: Shape) -> Shape:
        frames, roles = self.frames, self.frames.roles
        unit = [lengths[a] if a == roles[0] else n for a, n in enumerate(frames.series.unit)]
        for axis, rim in zip(roles[1:], halo, strict=True):
            if axis is not None:  # Thinner blocks would be mostly overlap.
                unit[axis] *= max(math.ceil(min(4 * rim, lengths[axis]) / unit[axis]), 1)
        check_size(math.prod(map(min, unit, lengths)) // frames.shape[0], self.max_pixels)
        order = [axis for axis in roles[:0:-1] if axis is not None] + frames.listing[::-1]
        return grown(tuple(unit), lengths, min(_BLOCK, self.max_pixels), order)

    def run(self) -> None:
        """Denoise every block."""
        frames, method, noise = self.frames, self.method, None
        lengths, pixels = tuple(w.stop - w.start for w in frames.window), math.prod(frames.shape)
        odd = not ENOUGH_PIXELS <= pixels <= min(_BLOCK, self.max_pixels)
        if frames.count == 1 or frames.declared or odd or _show_one_scene(frames):
            parts = _noise_samples(frames)
            whole = len(noise_windows(frames.shape[1:])) == 1
            if pixels < ENOUGH_PIXELS:
                parts = list(shared_samples(parts, None).images)
            samples = NoiseSamples(parts, located=whole, threads=method.budget.threads)
            noise = method.policy.noise_in(samples)
            self._striped = whole and frames.count == 1
            self._found(noise, parts)
            # If the sample holds no data, or its noise changes, each block looks for itself.
            partial = sum(part.size for part in parts) < frames.count * pixels
            if (partial or (noise.level and len(parts) > 1)) and not method.policy.is_shared(
                noise, samples
            ):
                noise = None
            del parts, samples
        halo: Shape = (0, 0, 0)
        cell = 1
        if noise is not None or odd:
            known = noise or method.policy.noise_of(
                frames.part(0, noise_windows(frames.shape[1:])[0])
            )
            footprint = method.footprint(frames.shape[1:], known)
            halo, cell = footprint.halo, footprint.cell
        for block in blocks(lengths, self._block_shape(halo, lengths)):
            core = [
                slice(w.start + b.start, w.start + b.stop)
                for w, b in zip(frames.window, block, strict=True)
            ]
            space = tuple(slice(0, 1) if axis is None else core[axis] for axis in frames.roles[1:])
            self._denoise(
                tuple(core), TileBounds.around(space, halo, frames.shape[1:], cell), noise
            )
        self._warn_of_rounding()

    def _found(self, noise: ImageNoise, parts: list[Array]) -> None:
        self.noise, self.estimate = noise, summarise(noise, samples := NoiseSamples(parts))
        self.method.policy.warn(noise, samples, 0, of_faint=False)  # The estimate is printed.

    def _denoise(self, core: Window, tile: TileBounds, noise: ImageNoise | None) -> None:
        frames, method = self.frames, self.method
        padded, kept = list(core), [slice(None)] * len(core)
        for axis, wide, inner in zip(frames.roles[1:], tile.padded, tile.kept, strict=True):
            if axis is not None:
                padded[axis], kept[axis] = wide, inner
        stored = frames.series.read(tuple(padded))
        images = frames.images(stored)
        for image in images if method.stages.pixels.missing == "raise" else ():
            check_finite(image, "An image, as (channel, z, y, x),")
        if method.stages.pixels.missing != "fill":  # The file's format writes them in its own way.
            method = method.configured(missing="mark")
        alike = method.policy.of_thumbnails(images) if noise is None else {}
        observations = [
            method.block(image, tile, alike.get(i, noise), self._striped or i in alike)
            for i, image in enumerate(images)
        ]
        exact = float_type(images[0])
        results = np.empty(stored.shape, exact)
        view = frames.inward(results)
        outputs = [view[index] for index in np.ndindex(view.shape[:-4])]
        method.run(observations, outputs)
        results = results[tuple(kept)]
        self.sink.store[core] = self.sink.encoded(results, stored[tuple(kept)], frames.nodata, core)
        for image, output in zip(images, outputs, strict=True):
            self._note_sums(image[:, *tile.kept], output[:, *tile.kept])
        middle, shown = len(images) // 2, None
        centres = [(w.start + w.stop - 1) // 2 for w in frames.window]
        if all(
            part.start <= centre < part.stop for part, centre in zip(core, centres, strict=True)
        ):
            shown = images[middle][:, *tile.kept], outputs[middle][:, *tile.kept]
            method.warn_of_results([observations[middle].crop(tile.kept)], [shown[1]])
            if noise is None:
                self._found(observations[middle].noise, [images[middle]])
        self._note_rounding(images[middle], outputs[middle])
        self.watch(results.size, shown)

    @property
    def means(self) -> tuple[float, float] | None:
        """The means of the input and of the result, over the pixels that both have."""
        before, after, count = self._sums
        return (before / count, after / count) if count and self.sums else None

    def _note_sums(self, image: Array, result: Array) -> None:
        for before, after in zip(image, result, strict=True) if self.sums else ():
            values = as_data(before, after.dtype)
            known = ~np.isnan(values + after)
            self._sums += *(a.sum(where=known, dtype=float) for a in (values, after)), known.sum()

    def _note_rounding(self, image: Array, result: Array) -> None:
        before, after = (sample([a], 500).ravel() / self.sink.scale[0] for a in (image, result))
        known = ~np.isnan(before + after)
        if known.any() and np.dtype(self.sink.dtype).kind in "iub":
            shift = self.sink.scale[1] / self.sink.scale[0]
            before, after = before[known] - shift, after[known] - shift
            if self.method.stages.find(Restoration):
                self._clipped |= np.abs(after).max() > 2 * np.iinfo(self.sink.dtype).max
            self._squares += (
                np.mean((np.rint(after) - after) ** 2),
                after.var(),
                np.mean((before - after) ** 2),
            )

    def _warn_of_rounding(self) -> None:
        rounding, contrast, noise = np.sqrt(self._squares)
        if self._clipped:
            warn(
                "The model's results are in its references' units, which this file's type cannot "
                "hold. Pass --dtype float32, and write a TIFF, NIfTI, OME-Zarr or NPY file."
            )
        elif rounding > _ROUNDING * max(contrast, noise):
            warn(
                "The result is too faint for the file's whole numbers, and rounding loses much of "
                "it. Pass --dtype float32, and write a TIFF, NIfTI, OME-Zarr or NPY file."
            )
