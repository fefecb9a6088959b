"""The trained networks that ship with the package; ``training/`` in the repository makes them.

A file holds one trunk, and for each kind of image the parameters named ``kind/name``.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.cascade.design import Design
from nlmlearn.runtime.atomic import atomic_file

FOLDER = Path(__file__).parent
# `best` has networks only for pictures with white noise. Otherwise it averages so many mirrored
# views of `balanced`.
_VIEWS = 4


def read_network(path: Path) -> tuple[dict[str, tuple[Design, dict[str, Array]]], dict[str, float]]:
    """Return each kind's design and named parameters, and the training that went into them."""
    with np.load(path) as file:
        arrays = dict(file)
    header, kinds = json.loads(str(arrays["header"])), {}
    for kind, text in header["designs"].items():
        design = Design.from_json(text)
        keys = {n: f"{kind}/{n}" if f"{kind}/{n}" in arrays else n for n in design.shapes}
        kinds[kind] = design, {name: arrays[key] for name, key in keys.items()}
    return kinds, header["effort"]


def write_network(
    path: Path, designs: Mapping[str, Design], arrays: Mapping[str, Array], effort: dict[str, float]
) -> None:
    """Write what :func:`read_network` reads; float16 halves the file."""
    header = {"designs": {kind: d.to_json() for kind, d in designs.items()}, "effort": effort}
    halves: dict[str, Any] = {key: value.astype(np.float16) for key, value in arrays.items()}
    with atomic_file(path, overwrite=True) as file:
        np.savez_compressed(file, header=json.dumps(header), **halves)


@cache
def load_preset(
    preset: str, kind: str, blind: bool = False, film: bool = False
) -> tuple[Design, Array]:
    """Return a preset's design and its parameters, which are shared and so read-only."""
    if preset == "best" and (blind or film or kind == "volume"):
        design, parameters = load_preset("balanced", kind, blind, film)
        return replace(design, views=_VIEWS), parameters
    names = [f"film-{kind}"] if film else [f"blind-{kind}"] if blind else [kind, "white"]
    path = next(path for name in names if (path := FOLDER / f"{preset}-{name}.npz").exists())
    design, named = read_network(path)[0][kind]
    parameters = design.pack(named)
    parameters.flags.writeable = False
    return design, parameters
