"""The cascade: nonlocal problems in sequence, each built from the result of the one before."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from nlmlearn._compat.staged.design import StagedDesign, predict_maps, solve_stage
from nlmlearn._types import Array
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.cascade.model import Cascade
from nlmlearn.cascade.problem import Setting
from nlmlearn.cascade.units import in_noise_units
from nlmlearn.graph.grid import half_window
from nlmlearn.noise.spectrum import OPPONENT
from nlmlearn.protocol import Footprint, Pullback, Tile

# The filters' error grows with local contrast. Between these many noise levels it overtakes the
# noise that they remove.
_TRUSTED_CONTRAST, _UNTRUSTED_CONTRAST = 100.0, 230.0
# Windows in which contrast counts, and by how much: a far step leaks in more weakly.
_CONTRAST_WINDOWS = {(3, 11, 11): 1.0, (5, 23, 23): 0.3, (9, 45, 45): 0.04}


def run_stages(
    design: StagedDesign, parameters: Array, image: Array, *, differentiate: bool = True
) -> tuple[Array, Callable[[Array], Array]]:
    """Denoise a (channels, z, y, x) image whose noise has unit variance.

    ``parameters`` has the image's dtype. The pullback takes the derivative of a loss with respect
    to the result and returns that with respect to the parameters; it costs one more solve per
    stage. Without ``differentiate`` it is not to be called, and each stage's memory is freed as it
    ends.
    """
    colours = (OPPONENT if design.channels == 3 else np.eye(1)).astype(image.dtype)

    def grouped(array: Array) -> Array:
        groups = array.reshape(-1, design.channels, *image.shape[1:])
        return groups if design.channels == 1 else np.einsum("ij,gj...->gi...", colours, groups)

    estimate = noisy = grouped(image)
    features = None
    tape = []
    for p, search in zip(design.unpack(parameters), design.search, strict=True):
        seen = noisy if features is None else np.concatenate([estimate, noisy - estimate], axis=1)
        maps, features, back_maps = predict_maps(p, seen, features)
        estimate, back_solve = solve_stage(
            p, noisy, estimate, maps, Setting(search, design.solver_tol)
        )
        if differentiate:
            tape.append((back_maps, back_solve))
        del maps, back_maps, back_solve

    def pullback(by_result: Array) -> Array:
        gradient = np.zeros_like(parameters)
        by_estimate, by_features = grouped(by_result.astype(image.dtype)), None
        stages = list(zip(tape, design.unpack(gradient), strict=True))
        for (back_maps, back_solve), g in reversed(stages):
            by_estimate, by_maps = back_solve(by_estimate, g)
            by_seen, by_features = back_maps(by_maps, by_features, g)
            if by_seen is not None:
                direct, through_residual = np.split(by_seen, 2, axis=1)
                by_estimate += direct - through_residual
        return gradient

    if design.channels > 1:
        estimate = np.einsum("ji,gj...->gi...", colours, estimate)
    return estimate.reshape(image.shape), pullback


def _trust(image: Array) -> Array:
    """Return a weight per pixel that fades from 1 to 0 near edges far stronger than in training."""
    contrast = np.zeros_like(image[0])
    for window, share in _CONTRAST_WINDOWS.items():
        for plane in image if share * np.ptp(image) > _TRUSTED_CONTRAST else ():
            local = ndimage.morphological_gradient(plane, window)
            np.maximum(contrast, share * local, out=contrast)
    spare = _UNTRUSTED_CONTRAST - contrast
    return np.asarray(np.clip(spare / (_UNTRUSTED_CONTRAST - _TRUSTED_CONTRAST), 0, 1))


@dataclass(frozen=True)
class StagedCascade(Cascade):
    """The stages of model format 1, for images in any units."""

    design: StagedDesign

    def noise_estimator(self, estimator: NoiseEstimator) -> NoiseEstimator:
        """Keep all channels together, because this model groups them itself."""
        return replace(estimator, channel_mode="together", bayer=bool(estimator.bayer))

    def footprint(self, channels: int = 1, differentiate: bool = False) -> Footprint:
        design = self.design
        rim = 6 + 2 * sum(design.blocks) + max(max(radii[1:]) for radii in design.search)
        halo = (sum(radii[0] + design.slices // 2 for radii in design.search), rim, rim)
        pixels, size = (
            600_000 if halo[0] else 90_000,
            self._bytes_per_pixel(channels, differentiate),
        )
        return Footprint(halo, halo, size, cell=2, tile_pixels=pixels, shares_threads=False)

    def _bytes_per_pixel(self, channels: int, differentiate: bool) -> int:
        design, groups = self.design, channels // self.design.channels
        stages = [
            2 * len(half_window(radii, radii, "disc"))
            + 130 * channels
            + groups * (design.width + design.hidden) * (blocks + 1 + differentiate)
            for radii, blocks in zip(design.search, design.blocks, strict=True)
        ]
        return 60 * channels + max(stages) + (sum(stages) if differentiate else 0)

    def run(self, parameters: Array, tile: Tile) -> tuple[Array, Pullback]:
        """Denoise a tile with white noise."""

        def denoise(unit: Array) -> tuple[Array, Pullback]:
            copies = self.design.channels if len(unit) == 1 else 1  # Grey that was stored as RGB.
            root = copies**0.5
            seen = unit if copies == 1 else np.repeat(unit / root, copies, axis=0)
            result, pullback = run_stages(
                self.design, parameters, seen, differentiate=tile.differentiate
            )
            trust = _trust(seen) if np.ptp(seen) > _TRUSTED_CONTRAST else 1.0
            change = ((result - seen) * trust).reshape(copies, *unit.shape).sum(axis=0) / root
            return change, lambda by: pullback(np.broadcast_to(by * trust / root, seen.shape))

        return in_noise_units(denoise, tile.image, tile.level * self.strength, parameters)
