"""From one image to the paper model's matrix, for users who want the operator itself."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.execution.method import Method
from nlmlearn.execution.tiles import tile_bytes
from nlmlearn.graph.export import as_matrix, as_operator
from nlmlearn.noise.models import level_map
from nlmlearn.paper.model import model_of
from nlmlearn.protocol import Pullback, Tile
from nlmlearn.runtime.arrays import as_data
from nlmlearn.stages.base import NoisyTile
from nlmlearn.stages.image_noise import Whole

_SPARSE_FACTOR = 12  # Building a CSR array takes this many times the memory of a solve.


def first_operator(method: Method, image: Array, sparse: bool) -> Any:
    """Return the first pass's matrix in float64, as a CSR array or a ``LinearOperator``."""
    model, observation, budget = model_of(method), method.observation(image), method.budget
    noise = observation.noise
    if (
        len(model.starts[0].fidelity) > 1
        or not isinstance(noise, Whole)
        or level_map(noise.noise) is not None
    ):
        raise ValueError(
            "One operator needs one fidelity for all the image's channels, no sigma map, no "
            "mosaic, and channel_mode='together'."
        )
    needed = tile_bytes(replace(model, tol=0.0), observation, observation.shape, False) * (
        _SPARSE_FACTOR if sparse else 1
    )
    if needed > budget.memory:
        raise ValueError(f"This operator needs about {needed / 1e6:.0f} MB. Raise max_memory.")
    tiles: list[Tile] = []

    def note(noisy: NoisyTile) -> tuple[Array, Pullback]:
        tiles.append(noisy.tile)
        return model.run(np.empty(0), noisy.tile)

    # The stages decide which pixels have edges, and what the patches see in place of the others.
    whole = Tile(as_data(observation.noisy, float), threads=budget.threads)
    noise.run(partial(observation.stages.run, note), whole)
    kernel = replace(model, tol=0.0).first_kernel(tiles[-1])
    return (as_matrix if sparse else as_operator)(kernel.laplacian, kernel.fidelity)
