"""Denoising Dask arrays chunk by chunk. Only this module imports Dask."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.estimators.images import check_finite
from nlmlearn.graph.tiling import Tile, tiles
from nlmlearn.models.inference import Budget, denoise_scene, result_dtype
from nlmlearn.models.scene import Model, Scene
from nlmlearn.noise.models import Noise
from nlmlearn.noise.profile import NoiseProfile, spread_over

_SAMPLES, _SAMPLE_PIXELS = 7, 1 << 20  # The parts of an image from which its noise is estimated.


@dataclass(frozen=True)
class _Denoiser:
    model: Model
    parameters: Array
    profile: NoiseProfile
    budget: Budget

    def noise(self, parts: Sequence[Array]) -> Noise:
        for part in parts:
            check_finite(part, "A (channel, z, y, x) part of the Dask array")
        return self.profile.of(*parts) if parts else self.profile.fitted

    def chunk(self, noisy: Array, guide: Array | None, noise: Noise, tile: Tile) -> Array:
        origin: Shape = tuple(part.start for part in tile.padded)
        check_finite(
            noisy, f"The (channel, z, y, x) chunk of the Dask array that starts at {(0, *origin)}"
        )
        scene = Scene(noisy, noise.crop(tile.padded), guide, origin=origin)
        return denoise_scene(self.model, self.parameters, scene, self.budget)[:, *tile.kept]


def denoise_lazily(
    model: Model, parameters: Array, profile: NoiseProfile, image: Any, guide: Any, budget: Budget
) -> Any:
    """Return a lazy result in the image's spatial chunks, which share one estimate of the noise."""
    image, guide = da.asarray(image), None if guide is None else da.asarray(guide)
    shape, dtype = image.shape[1:], result_dtype(image)
    if math.isnan(image.size):
        raise ValueError(
            "The Dask array's chunk sizes are unknown. Call its compute_chunk_sizes() first."
        )
    denoiser = dask.delayed(_Denoiser(model, parameters, profile, budget), traverse=False)
    samples = (
        []
        if profile.calibration is None
        else spread_over(tiles(shape, (0, 0, 0), _SAMPLE_PIXELS), _SAMPLES)
    )
    noise = denoiser.noise([image[:, *tile.core] for tile in samples])
    cuts = [
        [slice(int(a), int(b)) for a, b in itertools.pairwise(np.cumsum((0, *sizes))) if b > a]
        for sizes in image.chunks[1:]
    ]

    def chunk(*core: slice) -> Any:
        tile = Tile.around(core, model.halo, shape)
        parts = (None if a is None else a[:, *tile.padded] for a in (image, guide))
        lengths = (len(image), *(part.stop - part.start for part in core))
        return da.from_delayed(denoiser.chunk(*parts, noise, tile), lengths, dtype)

    return da.block([[[chunk(z, y, x) for x in cuts[2]] for y in cuts[1]] for z in cuts[0]])
