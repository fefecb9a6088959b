"""Losses. Each scores a denoiser on one scene, and can give its gradient by the parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from nlmlearn._types import Array
from nlmlearn.layout import Layout
from nlmlearn.models.scene import Scene
from nlmlearn.noise.estimation import variance_after_clipping
from nlmlearn.noise.models import PoissonGaussian, Pullback
from nlmlearn.quality import decibels, similarity

Denoiser: TypeAlias = Callable[[Scene], tuple[Array, Pullback]]

_PROBE = 0.1  # SURE's finite difference, in noise levels: well above the solver's own error.
_SURE_FLOOR = 0.005  # Of the noise variance.


class Assessment(NamedTuple):
    """A loss, the matching score (higher is better), and a way to compute the loss's gradient."""

    value: float
    score: float
    gradient: Callable[[], Array]


class Loss(Protocol):
    """Assesses a denoiser on a scene; ``seed`` fixes any randomness."""

    def __call__(self, denoise: Denoiser, scene: Scene, seed: int) -> Assessment: ...


@dataclass(frozen=True)
class SquaredError:
    """The mean squared error; its score is the PSNR."""

    data_range: float

    def __call__(self, denoise: Denoiser, scene: Scene, seed: int) -> Assessment:
        result, pullback = denoise(scene)
        error = np.subtract(result, np.asarray(scene.target), dtype=float)
        value = float(np.mean(error**2))
        return Assessment(
            value, decibels(value, self.data_range), lambda: pullback(error) * (2 / error.size)
        )


@dataclass(frozen=True)
class Dissimilarity:
    """One minus the SSIM; its score is the SSIM."""

    data_range: float

    def __call__(self, denoise: Denoiser, scene: Scene, seed: int) -> Assessment:
        result, pullback = denoise(scene)
        index, by_result = similarity(
            np.asarray(scene.target), result, self.data_range, gradient=True
        )
        return Assessment(1 - index, index, lambda: pullback(-by_result))


@dataclass(frozen=True)
class UserLoss:
    """A user's ``function(denoised, clean) -> (value, gradient)``; its score is minus the value."""

    function: Callable[[Array, Array], tuple[float, Array]]
    layout: Layout

    def __call__(self, denoise: Denoiser, scene: Scene, seed: int) -> Assessment:
        result, pullback = denoise(scene)
        denoised, clean = (
            self.layout.outward(np.asarray(a, float)) for a in (result, scene.target)
        )
        answer = self.function(denoised, clean)
        if (
            not isinstance(answer, tuple | list)
            or len(answer) != 2
            or np.shape(answer[1]) != denoised.shape
        ):
            raise ValueError(
                "A loss function must return (value, gradient), with the gradient by the denoised "
                f"image in that image's shape, {denoised.shape}."
            )
        value, by_result = float(answer[0]), self.layout.inward(np.asarray(answer[1], float))
        if not (math.isfinite(value) and np.isfinite(by_result).all()):
            raise ValueError("The loss function returned NaN or infinity; it must stay finite.")
        return Assessment(value, -value, lambda: pullback(by_result))


@dataclass(frozen=True)
class Sure:
    """Stein's unbiased estimate of the mean squared error, which needs no clean image.

    With noise variance v, MSE ≈ mean((u − f)² − v + 2 v ∂u/∂f). The last term comes from one
    random probe (Ramani, Blu and Unser, 2008). The score is the PSNR that the estimate implies.
    """

    data_range: float

    def __call__(self, denoise: Denoiser, scene: Scene, seed: int) -> Assessment:
        noisy = scene.noisy.astype(float)
        variance = np.broadcast_to(scene.noise.variance(noisy), noisy.shape)
        if not isinstance(scene.noise, PoissonGaussian):  # Its many zeros are not clipping.
            variance = variance_after_clipping(noisy, variance)
        typical = max(float(variance.mean()), 1e-20 * self.data_range**2)
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], noisy.shape)
        step = _PROBE * np.sqrt(np.maximum(variance, 0.01 * typical))
        result, pullback = denoise(replace(scene, noisy=noisy))
        moved, pull_back_moved = denoise(replace(scene, noisy=noisy + step * signs))
        by_moved = 2 * variance * signs / step
        value = float(np.mean((result - noisy) ** 2 - variance + by_moved * (moved - result)))

        def gradient() -> Array:
            return (
                pullback(2 * (result - noisy) - by_moved) + pull_back_moved(by_moved)
            ) / noisy.size

        # An estimate can be negative, so below a floor the score continues as a straight line.
        floor = _SURE_FLOOR * typical
        score = decibels(max(value, floor), self.data_range) + 4.34 * max(1 - value / floor, 0)
        return Assessment(value, score, gradient)
