"""The trained cascades that ship with the package; ``training/`` in the repository makes them."""

from functools import cache
from pathlib import Path

import numpy as np

from nlmlearn._types import Array
from nlmlearn.models.design import Design

PRESETS = ("fast", "balanced", "best")
KINDS = ("grey", "colour", "volume")


def preset_path(preset: str, kind: str) -> Path:
    """Return where a preset's parameters are kept."""
    return Path(__file__).with_name(f"{preset}-{kind}.npz")


@cache
def load_preset(preset: str, kind: str) -> tuple[Design, Array]:
    """Return a preset's design and its parameters, which are shared and so read-only."""
    with np.load(preset_path(preset, kind)) as file:
        design, parameters = Design.from_json(str(file["design"])), file["parameters"]
    parameters = parameters.astype(np.float32)
    parameters.flags.writeable = False
    return design, parameters


def save_preset(preset: str, kind: str, design: Design, parameters: Array) -> None:
    """Replace a preset's parameters; float16 halves the file."""
    path = preset_path(preset, kind)
    np.savez_compressed(path, design=design.to_json(), parameters=parameters.astype(np.float16))
    load_preset.cache_clear()
