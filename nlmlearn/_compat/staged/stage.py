"""One stage of the cascade: predict a nonlocal problem from the images so far, and solve it.

All images are in units of the noise level, shaped (groups, channels, z, y, x).
"""

from collections.abc import Callable

import numpy as np

from nlmlearn._types import Array
from nlmlearn.cascade.filters import analyse, convolve, unfold
from nlmlearn.cascade.problem import (
    LARGEST_CORRECTION,
    Named,
    Problem,
    Setting,
    solve_problem,
)

#: Predicted per pixel and channel: a data correction, log λ, and two guide corrections.
MAPS = 4
#: Rows of the parameter ``mix``, which has one column per channel.
MIX = ("guide_gain", "noisy_guide", "noisy_data", "log_fidelity", "degree_power", "overshoot")


def predict_maps(
    p: Named, images: Array, features: Array | None
) -> tuple[Array, Array, Callable[..., tuple[Array | None, Array]]]:
    """Update the features from ``images``, and read the stage's per-pixel maps off them.

    The pullback takes the derivatives with respect to maps and features and a dictionary to fill,
    and returns those with respect to images and earlier features (the former only if there were
    earlier features).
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


def _planes(images: Array) -> Array:
    return images.reshape(-1, *images.shape[2:])


def solve_stage(
    p: Named, noisy: Array, previous: Array, maps: Array, setting: Setting
) -> tuple[Array, Callable[[Array, Named], tuple[Array, Array]]]:
    """Solve the nonlocal problem that ``maps`` describe.

    The pullback fills a dictionary and returns the derivatives with respect to ``previous`` and
    ``maps``.
    """
    gain, noisy_guide, noisy_data = p["mix"][:3, :, None, None, None]
    raw_correction, raw_log, first_guide, second_guide = np.split(maps, MAPS, axis=1)
    residual = noisy - previous
    corrected = previous + np.clip(raw_correction, -LARGEST_CORRECTION, LARGEST_CORRECTION)
    guides = np.concatenate(
        [gain * corrected + first_guide, noisy_guide * noisy + second_guide], axis=1
    )
    problem = Problem(*map(_planes, (corrected + noisy_data * residual, guides, raw_log)))
    result, back_solve = solve_problem({**p, "fidelity": p["mix"][3:]}, problem, setting)

    def pullback(by_out: Array, g: Named) -> tuple[Array, Array]:
        by_data, by_guides, by_log = (
            part.reshape(len(noisy), -1, *noisy.shape[2:])
            for part in back_solve(_planes(by_out), {**g, "fidelity": g["mix"][3:]})
        )
        by_first, by_second = np.split(by_guides, 2, axis=1)
        by_corrected = by_data + gain * by_first
        terms = by_first * corrected, by_second * noisy, by_data * residual
        g["mix"][:3] = [term.sum(axis=(0, 2, 3, 4)) for term in terms]
        by_correction = by_corrected * (np.abs(raw_correction) < LARGEST_CORRECTION)
        by_maps = np.concatenate([by_correction, by_log, by_guides], axis=1)
        return by_corrected - noisy_data * by_data, by_maps

    return result.reshape(noisy.shape), pullback
