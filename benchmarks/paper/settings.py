"""The paper's images and experimental settings."""

import math
import warnings
from typing import Any

import numpy as np
from PIL import Image
from sklearn.exceptions import ConvergenceWarning

from benchmarks import data
from benchmarks.paper.published import FILTERING, VARIANCES
from nlmlearn import BilevelNonlocalRegressor
from nlmlearn._types import Array
from nlmlearn.datasets import add_noise

_FILES = {
    "Lena": "set12/08.png",
    "cameraman": "set12/01.png",
    "monarch": "paper/monarch.bmp",
    "zebra": "paper/zebra.bmp",
}


def pair(name: str, level: int) -> tuple[Array, Array]:
    """Return a grey image, 256 pixels wide, with clipped noise and without."""
    picture = Image.open(data.path(_FILES[name])).convert("L")
    size = 256, round(256 * picture.height / picture.width)
    clean = np.asarray(picture.resize(size, Image.Resampling.LANCZOS), np.float32)
    return add_noise(clean, VARIANCES[level] ** 0.5, clip=(0, 255), random_state=0), clean


def geometry(image: Array) -> dict[str, Any]:
    """Return ρ = 5, and the widest window of at most five times the shorter side's pixels."""
    radius = (math.isqrt(5 * min(image.shape)) - 1) // 2
    windows = {"patch_radius": 5, "search_radius": radius}
    return windows | {"preset": None, "threshold": 1e-9, "max_memory": "2GB"}


def fitted(learn: str, name: str, level: int) -> BilevelNonlocalRegressor:
    """Learn "fidelity", "fidelity_map", "kernel_weight" or "both" from the paper's start."""
    noisy, clean = pair(name, level)
    fixed = {"kernel_weight": FILTERING[level] ** -2.0}
    starts: dict[str, dict[str, Any]] = {
        "fidelity": {**fixed, "fidelity": 100, "fidelity_bounds": (0, 1e5)},
        "fidelity_map": {**fixed, "fidelity": 200, "fidelity_bounds": (0, 255), "max_iter": 100},
        "kernel_weight": {"fidelity": 0.5, "kernel_weight": 1.1e-6, "threshold": 1e-10},
        "both": {"learn": ("fidelity", "kernel_weight")},
    }
    model = BilevelNonlocalRegressor(learn, **geometry(clean)).set_params(**starts[learn])
    with warnings.catch_warnings():
        # A map is stopped at the paper's limit; the tables give the iteration counts.
        warnings.filterwarnings("ignore", "The optimiser reached", ConvergenceWarning)
        return model.fit(noisy, clean)
