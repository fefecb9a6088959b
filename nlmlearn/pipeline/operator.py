"""From one scene to the paper model's matrix, for users who want the operator itself."""

from dataclasses import replace
from typing import Any

import numpy as np

from nlmlearn.graph.export import as_matrix, as_operator
from nlmlearn.models.paper.model import PaperModel
from nlmlearn.noise.models import Piece, PoissonGaussian
from nlmlearn.noise.validity import as_data
from nlmlearn.pipeline.inference import Budget, piece_bytes
from nlmlearn.pipeline.inpainting import interpolated
from nlmlearn.pipeline.scene import Scene

_SPARSE_FACTOR = 12  # Building a CSR array takes this many times the memory of a solve.


def first_operator(model: PaperModel, scene: Scene, budget: Budget, sparse: bool) -> Any:
    """Return the first pass's matrix in float64, as a CSR array or a ``LinearOperator``."""
    model, noise = replace(model, tol=0.0), scene.noise
    needed = piece_bytes(model, scene, scene.shape, False) * (_SPARSE_FACTOR if sparse else 1)
    if needed > budget.memory:
        raise ValueError(f"This operator needs about {needed / 1e6:.0f} MB. Raise max_memory.")
    guide = as_data(scene.noisy, float)
    holes = np.isnan(guide)
    guide = interpolated(guide, holes)
    guide = noise.stabilise(guide) if isinstance(noise, PoissonGaussian) else guide
    valid = np.asarray(~holes.all(axis=0))
    kernel = model.first_kernel(
        Piece(guide, level=model.level, valid=valid, threads=budget.threads)
    )
    return (as_matrix if sparse else as_operator)(kernel.laplacian, kernel.fidelity)
