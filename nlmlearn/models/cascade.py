"""The cascade: nonlocal problems in sequence, each built from the result of the one before."""

from collections.abc import Callable

import numpy as np

from nlmlearn._types import Array
from nlmlearn.models.design import Design
from nlmlearn.models.stage import predict_maps, solve_stage

# Luminance and two colour differences. The rows are orthonormal, so white noise stays white.
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def run_cascade(
    design: Design, parameters: Array, image: Array, *, differentiate: bool = True
) -> tuple[Array, Callable[[Array], Array]]:
    """Denoise a (channels, z, y, x) image whose noise has unit variance.

    ``parameters`` has the image's dtype. The pullback takes the derivative of a loss by the
    result and returns that by the parameters; it costs one more solve per stage. Without
    ``differentiate`` it is not to be called, and each stage's memory is freed as it ends.
    """
    colours = (_OPPONENT if design.channels == 3 else np.eye(1)).astype(image.dtype)

    def grouped(array: Array) -> Array:
        groups = array.reshape(-1, design.channels, *image.shape[1:])
        return groups if design.channels == 1 else np.einsum("ij,gj...->gi...", colours, groups)

    estimate = noisy = grouped(image)
    features = None
    tape = []
    for p, search in zip(design.unpack(parameters), design.search, strict=True):
        seen = noisy if features is None else np.concatenate([estimate, noisy - estimate], axis=1)
        maps, features, back_maps = predict_maps(p, seen, features)
        estimate, back_solve = solve_stage(p, noisy, estimate, maps, search, design.solver_tol)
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
