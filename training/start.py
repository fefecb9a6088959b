"""Starting parameters: random ones for a grey cascade, a trained grey one's for the others."""

import numpy as np

from nlmlearn._types import Array
from nlmlearn.models.design import Design
from nlmlearn.models.stage import MAPS


def random_start(design: Design, rng: np.random.Generator) -> Array:
    """Return a cascade that starts as plain nonlocal smoothing, with its filters switched off."""
    vector = np.zeros(design.size, np.float32)
    for stage, p in enumerate(design.unpack(vector)):
        for name, gain, inputs in (
            ("analysis", 0.5, p["analysis"][..., 0].size),
            ("expand", 1.0, 9 * design.width),
            ("reduce", 0.3, 9 * design.hidden),
        ):
            p[name][...] = rng.normal(0, gain / np.sqrt(inputs), p[name].shape)
        mix = (1.0, 0.1, 0.3, 0.0, 0.5, 0.0) if stage else (0.5, 0.1, 0.0, -1.0, 0.5, 0.0)
        p["mix"][...] = np.array(mix)[:, None]
        profile = -0.12 * np.arange(design.patch_radius + 1) ** 2
        p["profile"][...] = profile - np.log(2 * np.exp(profile).sum() - 1)
        p["centre"][...] = -3
        p["bias"][1] = -1
        p["scale"][0] = 1
    return vector


def widened(grey: Design, trained: Array, design: Design, rng: np.random.Generator) -> Array:
    """Put a grey cascade in the luminance channel, or the middle slice, of ``design``."""
    vector = random_start(design, rng)
    for old, new in zip(grey.unpack(trained), design.unpack(vector), strict=True):
        for name in old.keys() - {"analysis", "head", "head_bias"}:
            new[name][...] = old[name]
        new["analysis"] *= 0.1
        new["analysis"][:: design.channels, design.slices // 2] = old["analysis"][:, 0]
        for name in "head", "head_bias":
            by_map = new[name].reshape(-1, MAPS, design.channels, 4)
            by_map[:, :, 0] = old[name].reshape(-1, MAPS, 4)
    return vector
