"""One stage of the cascade: predict a nonlocal problem from the images so far, and solve it.

All images are in units of the noise level, shaped (groups, channels, z, y, x).
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.graph.assembly import Affinity, Assembly
from nlmlearn.graph.grid import grid_for
from nlmlearn.graph.solver import System
from nlmlearn.models.filters import analyse, convolve, unfold

#: A stage's parameters, or the derivatives by them, by name.
Named = Mapping[str, Array]
#: Predicted per pixel and channel: a data correction, log λ, and two guide corrections.
MAPS = 4
#: Rows of the parameter ``mix``, which has one column per channel.
MIX = ("guide_gain", "noisy_guide", "noisy_data", "log_fidelity", "degree_power", "overshoot")

_LARGEST_CORRECTION = 8.0  # No noise is larger; this keeps extreme contrast from ringing.
_LARGEST_LOG_FIDELITY = 12.0
# λ ≥ 0.02·η bounds the condition number, and so both the iterations and the reach of a solve.
_FIDELITY_FLOOR = 0.02
_DEGREE_FLOOR = 0.01
_SOLVER_ITERATIONS = 300


def offset_basis(offsets: Array) -> Array:
    """Describe offsets by a few smooth functions, so that parameters fit any search window."""
    across = np.abs(offsets[:, 0])
    length = np.sqrt((offsets**2).sum(axis=1))
    stacked = (offsets[:, 1:] == 0).all(axis=1)
    return np.stack([length**0, np.log(length), length**-2, length**-4, across, stacked], axis=1)


def predict_maps(
    p: Named, images: Array, features: Array | None
) -> tuple[Array, Array, Callable[..., tuple[Array | None, Array]]]:
    """Update the features from ``images``, and read the stage's per-pixel maps off them.

    The pullback takes the derivatives by maps and features and a dictionary to fill, and returns
    those by images and earlier features (the former only if there were earlier features).
    """
    first = features is None
    features, back_analyse = analyse(images, p["analysis"], features)
    blocks = []
    for expand, bias, reduce, shift in zip(
        p["expand"], p["expand_bias"], p["reduce"], p["reduce_bias"], strict=True
    ):
        hidden, back_expand = convolve(features, expand, bias, rectify=True)
        features, back_reduce = convolve(hidden, reduce, shift, base=features)
        blocks.append((back_expand, back_reduce))
    cells, back_head = convolve(features, p["head"], p["head_bias"])
    maps, back_unfold = unfold(cells, images.shape[2:])

    def pullback(by_maps: Array, by_features: Array | None, g: Named) -> tuple[Array | None, Array]:
        by_trunk, g["head"][...], g["head_bias"][...] = back_head(back_unfold(by_maps), by_features)
        for i, (back_expand, back_reduce) in reversed(list(enumerate(blocks))):
            by_hidden, g["reduce"][i], g["reduce_bias"][i] = back_reduce(by_trunk)
            by_trunk, g["expand"][i], g["expand_bias"][i] = back_expand(by_hidden, by_trunk)
        by_images, g["analysis"][...] = back_analyse(by_trunk, not first)
        return by_images, by_trunk

    return maps, features, pullback


def _per_channel(values: Array) -> Array:
    return np.asarray(values.sum(axis=(0, 2, 3, 4)))


def _planes(images: Array) -> Array:
    return images.reshape(-1, *images.shape[2:])


def build_graph(
    p: Named, guides: Array, search: Shape, storage: Any
) -> tuple[Assembly, Callable[[Array, Array, Array, Named], Array]]:
    """Build the graph that all channels share; the pullback returns the derivative by guides."""
    radius = len(p["profile"]) - 1
    grid = grid_for(guides.shape[2:], search, (0, radius, radius), disc=True)
    ring = np.abs(np.arange(-radius, radius + 1))
    profile = np.exp(p["profile"])[ring]
    basis = offset_basis(grid.offsets)
    centre, scale = float(np.exp(p["centre"][0])), np.exp(basis @ p["scale"]) / len(guides)
    affinity = Affinity(
        [profile[None, :, None], profile[None, None]], centre, basis @ p["bias"], scale
    )
    assembly = Assembly(grid, _planes(guides), affinity, storage)

    def pullback(state: Array, adjoint: Array, by_degree: Array, g: Named) -> Array:
        by = assembly.gradient(state, adjoint, by_degree, factors=True, guides=True)
        g["profile"][...] = np.bincount(
            ring, (by.factors[0].ravel() + by.factors[1].ravel()) * profile
        )
        g["centre"][...] = by.centre * centre
        g["bias"][...] = by.bias @ basis
        g["scale"][...] = (by.scale * scale) @ basis
        return np.reshape(np.asarray(by.guides), guides.shape)

    return assembly, pullback


def solve_stage(
    p: Named, noisy: Array, previous: Array, maps: Array, search: Shape, tol: float
) -> tuple[Array, Callable[[Array, Named], tuple[Array, Array]]]:
    """Solve the nonlocal problem that ``maps`` describe.

    The pullback fills a dictionary and returns the derivatives by ``previous`` and ``maps``.
    """
    dtype = noisy.dtype
    gain, noisy_guide, noisy_data, offset, power, overshoot = p["mix"][..., None, None, None]
    raw_correction, raw_log, first_guide, second_guide = np.split(maps, MAPS, axis=1)
    residual = noisy - previous
    corrected = previous + np.clip(raw_correction, -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
    data = corrected + noisy_data * residual
    guides = np.concatenate(
        [gain * corrected + first_guide, noisy_guide * noisy + second_guide], axis=1
    )
    assembly, back_graph = build_graph(
        p, guides, search, dtype if dtype == np.float64 else np.uint16
    )
    grid = assembly.laplacian.grid

    degree = grid.image(assembly.laplacian.degree[None]) + _DEGREE_FLOOR
    log_degree = np.log(degree)
    exponent = raw_log + offset + power * log_degree
    learned = np.exp(np.clip(exponent, -_LARGEST_LOG_FIDELITY, _LARGEST_LOG_FIDELITY))
    fidelity = learned + _FIDELITY_FLOOR * degree
    system = System(assembly.laplacian, _planes(fidelity), tol, _SOLVER_ITERATIONS)
    flat_data = grid.flatten(_planes(data), dtype)
    flat_change = system.correction(flat_data).values
    change = grid.image(flat_change).reshape(noisy.shape)

    def pullback(by_out: Array, g: Named) -> tuple[Array, Array]:
        flat_adjoint = system.solve(grid.flatten(_planes((1 + overshoot) * by_out), dtype)).values
        adjoint = grid.image(flat_adjoint).reshape(noisy.shape)
        by_data = fidelity * adjoint - overshoot * by_out
        by_fidelity = -adjoint * change
        by_exponent = by_fidelity * learned * (np.abs(exponent) < _LARGEST_LOG_FIDELITY)
        by_degree = (power * by_exponent / degree + _FIDELITY_FLOOR * by_fidelity).sum(axis=(0, 1))
        flat_degree = grid.flatten(by_degree[None], dtype)[0]
        by_guides = back_graph(flat_data + flat_change, flat_adjoint, flat_degree, g)
        by_first, by_second = np.split(by_guides, 2, axis=1)
        by_corrected = by_data + gain * by_first
        g["mix"][...] = [
            _per_channel(term)
            for term in (
                by_first * corrected, by_second * noisy, by_data * residual,
                by_exponent, by_exponent * log_degree, by_out * change,
            )
        ]  # fmt: skip
        by_correction = by_corrected * (np.abs(raw_correction) < _LARGEST_CORRECTION)
        by_maps = np.concatenate([by_correction, by_exponent, by_guides], axis=1)
        return by_corrected - noisy_data * by_data, by_maps

    return data + (1 + overshoot) * change, pullback
