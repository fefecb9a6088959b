"""How far the paper's model smooths, which sets the overlap of tiles; and the memory it takes."""

import math
from collections.abc import Sequence

import numpy as np

from nlmlearn._types import Shape
from nlmlearn.graph.grid import half_window
from nlmlearn.paper.blur import BLUR_RADIUS, blur_taps
from nlmlearn.paper.defaults import EdgeWeight
from nlmlearn.paper.extended_kernel import DEGREE_FLOOR
from nlmlearn.paper.parameters import PassParameters, offset_shares

_DECAY_LENGTHS = 3.0  # Tiles overlap by so many; e⁻³, or 5%, of a border's effect is then left.


def stiffness(values: PassParameters, variance: float, later: bool, weight: EdgeWeight) -> float:
    """Return η / λ in a flat region whose channels' noise has this ``variance`` in all.

    A ``later`` pass compares an image that has no noise left.
    """
    patch, search = values.patch_radius, values.search_radius
    offsets = half_window(search, search, disc=False)
    shares = offset_shares(offsets, values.offset_weights.shape[1])
    factors, scales = np.exp(np.log(values.offset_weights) @ shares.T)
    taps = math.prod(2 * radius + 1 for radius in patch)
    distance = 2 * variance * (values.patch.mean() * taps + values.centre)
    left = 0 if later else np.sum(blur_taps(values.guide_blur)[0] ** 2) ** 2
    degree = 2 * np.sum(factors * weight(scales * distance * (left + values.noisy_guide**2)))
    powers = (degree + DEGREE_FLOOR) ** (values.degree_power + 2 * values.edge_power)
    return float(degree / max(values.fidelity.mean() * powers, 1e-30))


def tile_overlap(
    passes: Sequence[PassParameters], variance: float, most_hops: float, weight: EdgeWeight
) -> Shape:
    """Return the (z, y, x) overlap, for at most a given number of search radii in each pass."""
    halo = np.zeros(3, int)
    for index, values in enumerate(passes):
        # Each hop of a random walk on the window moves about ε/√3; λ stops it.
        hops = _DECAY_LENGTHS * math.sqrt(stiffness(values, variance, index > 0, weight) / 6)
        hops = np.clip(hops, 3 if len(passes) == 1 else 2, most_hops)
        halo += np.ceil(hops * np.array(values.search_radius)).astype(int) + values.patch_radius
        halo[1:] += BLUR_RADIUS * (bool(values.edge_blur) + bool(values.guide_blur))
    return tuple(halo.tolist())


def bytes_per_pixel(
    passes: Sequence[PassParameters], weight_bytes: int, channels: int, differentiate: bool
) -> int:
    """Bound the working memory of a run."""
    edges = max(math.prod(2 * r + 1 for r in values.search_radius) // 2 for values in passes)
    wide = max(weight_bytes, 4)
    smooths = any(values.edge_blur or values.edge_power for values in passes)
    mixes = bool(len(passes) > 1 or passes[0].guide_blur or passes[0].noisy_guide)
    planes = 20 + ((24 if differentiate else 14) + 8 * mixes) * channels
    each = edges * weight_bytes * (1 + smooths) + wide * (planes + 8 * smooths)
    return int(each * len(passes) + edges * wide * smooths if differentiate else each)
