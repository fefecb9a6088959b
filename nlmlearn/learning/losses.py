"""Losses. Each scores a denoiser on one scene, and can give its gradient by the parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from nlmlearn._types import Array
from nlmlearn.learning.quality import decibels, similarity
from nlmlearn.noise.arrangement import kinds
from nlmlearn.noise.estimation import variance_after_clipping
from nlmlearn.noise.models import Correlated, PoissonGaussian, Pullback
from nlmlearn.noise.profile import correlation_against_sure
from nlmlearn.noise.validity import as_data, as_floats, is_measured
from nlmlearn.pipeline.gaps import unchanged
from nlmlearn.pipeline.inpainting import interpolated
from nlmlearn.pipeline.layout import Layout
from nlmlearn.pipeline.scene import Scene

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


def assess(loss: Loss, denoise: Denoiser, scene: Scene, seed: int) -> Assessment:
    """Apply a loss. Pixels that are not denoised, or whose target is missing, count as exact."""
    scene = replace(scene, handling=scene.handling._replace(missing="keep"))
    if scene.target is None:
        return loss(denoise, scene, seed)
    unknown = unchanged(as_floats(scene.noisy), scene.noise, scene.handling)
    if is_measured(scene.target) and not unknown.any():
        return loss(denoise, scene, seed)
    target = as_data(scene.target, float)
    unknown = unknown | np.isnan(target)
    target = interpolated(target, unknown)

    def denoise_known(part: Scene) -> tuple[Array, Pullback]:
        result, pullback = denoise(part)
        return np.where(unknown, target, result), lambda by: pullback(np.where(unknown, 0, by))

    return loss(denoise_known, replace(scene, target=target), seed)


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


def sure_objection(images: Sequence[Array]) -> str | None:
    """Say why SURE cannot judge a denoiser on these images, if it cannot."""
    correlation = correlation_against_sure(images)
    if correlation is None:
        return None
    return (
        "SURE needs noise that is independent between pixels, but these images' noise has a "
        f"correlation of {correlation:.0%} between neighbours, which it would take for detail."
    )


@dataclass(frozen=True)
class Sure:
    """Stein's unbiased estimate of the mean squared error, which needs no clean image.

    With noise variance v, MSE ≈ mean((u − f)² − v + 2 v ∂u/∂f). The last term comes from one
    random probe (Ramani, Blu and Unser, 2008). The score is the PSNR that the estimate implies.
    """

    data_range: float

    def __call__(self, denoise: Denoiser, scene: Scene, seed: int) -> Assessment:
        noisy = as_data(scene.noisy, float)
        still = unchanged(noisy, scene.noise, scene.handling)
        data = interpolated(noisy, still) if still.any() else noisy
        variance = np.broadcast_to(scene.noise.variance(data), noisy.shape)
        # The many zeros of photon noise are not clipping, and a spectrum is measured after it.
        if not any(isinstance(noise, PoissonGaussian | Correlated) for noise in kinds(scene.noise)):
            variance = variance_after_clipping(data, variance)
        typical = max(float(variance.mean()), 1e-20 * self.data_range**2)
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], noisy.shape) * ~still
        step = _PROBE * np.sqrt(np.maximum(variance, 0.01 * typical))
        result, pullback = denoise(replace(scene, noisy=noisy))
        moved, pull_back_moved = denoise(replace(scene, noisy=noisy + step * signs))
        result, moved = (np.where(still, data, image) for image in (result, moved))
        by_moved, count = 2 * variance * signs / step, max(int(np.count_nonzero(~still)), 1)
        terms = (result - data) ** 2 - variance * ~still + by_moved * (moved - result)
        value = float(terms.sum()) / count

        def gradient() -> Array:
            return (pullback(2 * (result - data) - by_moved) + pull_back_moved(by_moved)) / count

        # An estimate can be negative, so below a floor the score continues as a straight line.
        floor = _SURE_FLOOR * typical
        score = decibels(max(value, floor), self.data_range) + 4.34 * max(1 - value / floor, 0)
        return Assessment(value, score, gradient)
