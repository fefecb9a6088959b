"""Losses. Each scores a denoiser on one observation, and gives the gradient by the parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from nlmlearn._types import Array, Shape
from nlmlearn.analysis.policy import correlation_against_sure
from nlmlearn.execution.layout import Layout
from nlmlearn.execution.observation import Observation, run_whole
from nlmlearn.learning.blind_spots import PHASES, hide
from nlmlearn.learning.quality import decibels, similarity
from nlmlearn.noise.normality import departure_from_gaussian
from nlmlearn.noise.sampling import without_fill_values
from nlmlearn.noise.white_and_sensor import variance_after_clipping
from nlmlearn.protocol import Model, Pullback, no_pullback
from nlmlearn.runtime.arrays import as_data, as_floats, is_measured
from nlmlearn.stages.inpainting import interpolated
from nlmlearn.stages.missing import unchanged

Denoiser: TypeAlias = Callable[[Observation], tuple[Array, Pullback]]

_PROBE = 0.1  # SURE's finite difference, in noise levels: well above the solver's own error.
_ERROR_FLOOR = 0.005  # Of the noise variance.


class Assessment(NamedTuple):
    """A loss, the matching score (higher is better), and a way to compute the loss's gradient."""

    value: float
    score: float
    gradient: Callable[[], Array]


class Loss(Protocol):
    """Assesses a denoiser on an observation; ``seed`` fixes any randomness."""

    def __call__(self, denoise: Denoiser, observation: Observation, seed: int) -> Assessment: ...


def _exact_where(
    loss: Loss, denoise: Denoiser, observation: Observation, seed: int, where: Array
) -> Assessment:
    """Apply a loss as if the result were exact at some pixels."""
    assert observation.target is not None
    target = as_data(observation.target, float)
    where = where | np.isnan(target)
    target = interpolated(target, np.isnan(target))

    def denoise_others(part: Observation) -> tuple[Array, Pullback]:
        result, pullback = denoise(part)
        return np.where(where, target, result), lambda by: pullback(np.where(where, 0, by))

    return loss(denoise_others, replace(observation, target=target), seed)


def assess(loss: Loss, denoise: Denoiser, observation: Observation, seed: int) -> Assessment:
    """Apply a loss. Pixels that are missing, in the image or in its target, count as exact."""
    observation = replace(observation, stages=observation.stages.configured(missing="keep"))
    if observation.target is None or (
        is_measured(observation.target) and is_measured(observation.noisy)
    ):
        return loss(denoise, observation, seed)
    return _exact_where(loss, denoise, observation, seed, np.isnan(as_floats(observation.noisy)))


def _kept(observation: Observation) -> Array:
    """Mark the pixels that have a value and are returned as they are, such as a constant border."""
    noisy = as_floats(observation.noisy)
    if observation.stages.pixels.fills_hot_pixels:
        return np.asarray(np.isnan(without_fill_values(noisy.copy())) & ~np.isnan(noisy))
    stage = replace(observation.stages.pixels, missing="keep")
    return np.asarray(unchanged(noisy, observation.noise, stage) & ~np.isnan(noisy))


@dataclass(frozen=True)
class Avoidable:
    """A loss minus its :func:`unavoidable_loss`, which could otherwise swamp the rest."""

    loss: Loss

    def __call__(self, denoise: Denoiser, observation: Observation, seed: int) -> Assessment:
        return _exact_where(self.loss, denoise, observation, seed, _kept(observation))


def unavoidable_loss(loss: Loss, observation: Observation) -> float:
    """Return the part of a loss that comes from pixels which are kept as they are."""
    if observation.target is None or not (kept := _kept(observation)).any():
        return 0.0
    noisy = as_floats(observation.noisy)
    some, none = (
        _exact_where(loss, lambda _: (noisy, no_pullback), observation, 0, exact).value
        for exact in (~kept, np.ones_like(kept))
    )
    return some - none


def estimated_decibels(error: float, variance: float, data_range: float) -> float:
    """Turn an estimate of the mean squared error, under noise of some variance, into a PSNR.

    An estimate can be negative, so below a floor the score continues as a straight line.
    """
    floor = _ERROR_FLOOR * max(variance, 1e-20 * data_range**2)
    return decibels(max(error, floor), data_range) + 4.34 * max(1 - error / floor, 0)


@dataclass(frozen=True)
class SquaredError:
    """The mean squared error; its score is the PSNR."""

    data_range: float

    def __call__(self, denoise: Denoiser, observation: Observation, seed: int) -> Assessment:
        result, pullback = denoise(observation)
        error = np.subtract(result, np.asarray(observation.target), dtype=float)
        value = float(np.einsum("czyx,czyx", error, error)) / error.size
        return Assessment(
            value, decibels(value, self.data_range), lambda: pullback(error * (2 / error.size))
        )


class BalancedError(SquaredError):
    """The same, but channels that are denoised apart count in units of their own noise.

    Otherwise the channel with the largest values would decide the parameters of all.
    """

    def __call__(self, denoise: Denoiser, observation: Observation, seed: int) -> Assessment:
        if observation.noise.channel_mode != "apart" or len(observation.noisy) == 1:
            return super().__call__(denoise, observation, seed)
        result, pullback = denoise(observation)
        error = np.subtract(result, np.asarray(observation.target), dtype=float)
        variance = observation.noise.variance(np.nan_to_num(as_data(observation.noisy, float)))
        each = np.broadcast_to(variance, error.shape).mean(axis=(1, 2, 3), keepdims=True)
        weighted = error * np.divide(each.mean(), each, out=np.ones_like(each), where=each > 0)
        score = decibels(float(np.mean(error**2)), self.data_range)
        value = float(np.mean(weighted * error))
        return Assessment(value, score, lambda: pullback(weighted * (2 / error.size)))


@dataclass(frozen=True)
class Dissimilarity:
    """One minus the SSIM; its score is the SSIM."""

    data_range: float

    def __call__(self, denoise: Denoiser, observation: Observation, seed: int) -> Assessment:
        result, pullback = denoise(observation)
        index, by_result = similarity(
            np.asarray(observation.target), result, self.data_range, gradient=True
        )
        return Assessment(1 - index, index, lambda: pullback(-by_result))


@dataclass(frozen=True)
class UserLoss:
    """A user's ``function(denoised, clean) -> (value, gradient)``; its score is minus the value."""

    function: Callable[[Array, Array], tuple[float, Array]]
    layout: Layout

    def __call__(self, denoise: Denoiser, observation: Observation, seed: int) -> Assessment:
        result, pullback = denoise(observation)
        denoised, clean = (
            self.layout.outward(np.asarray(a, float)) for a in (result, observation.target)
        )
        answer = self.function(denoised, clean)
        if (
            not isinstance(answer, tuple | list)
            or len(answer) != 2
            or np.shape(answer[1]) != denoised.shape
        ):
            raise ValueError(
                "A loss function must return (value, gradient), where the gradient is with respect "
                f"to the denoised image and has its shape, {denoised.shape}."
            )
        value, by_result = float(answer[0]), self.layout.inward(np.asarray(answer[1], float))
        if not (math.isfinite(value) and np.isfinite(by_result).all()):
            raise ValueError("The loss function returned NaN or infinity; it must stay finite.")
        return Assessment(value, -value, lambda: pullback(by_result))


@dataclass(frozen=True)
class SelfSupervised:
    """The squared error at pixels that the model does not see.

    If the observation has a target, that is a neighbouring frame. Otherwise the pixels are blind
    spots of the given ``reach``, and the teacher is a model with its parameters.
    """

    data_range: float
    teacher: tuple[Model, Array]
    reach: Shape

    def __call__(self, denoise: Denoiser, observation: Observation, seed: int) -> Assessment:
        if observation.target is None:
            image = as_floats(observation.noisy)

            def teach(noisy: Array) -> Array:
                return run_whole(*self.teacher, replace(observation, noisy=noisy))[0]

            spots = hide(image, teach, self.reach, seed % PHASES, teach(image))
            observation = replace(observation, noisy=spots.image, target=spots.target)
        return assess(SquaredError(self.data_range), denoise, observation, seed)


def sure_objection(images: Sequence[Array]) -> str | None:
    """Explain why SURE cannot judge a denoiser on these images, if it cannot."""
    correlation = correlation_against_sure(images)
    if correlation is not None:
        return (
            "SURE needs noise that is independent between pixels, but these images' noise has a "
            f"correlation of {correlation:.0%} between neighbours, which it would take for detail."
        )
    if shape := departure_from_gaussian(images):
        return f"SURE needs Gaussian noise, but these images' noise has {shape}."
    return None


@dataclass(frozen=True)
class Sure:
    """Stein's unbiased estimate of the mean squared error, which needs no clean image.

    With noise variance v, MSE ≈ mean((u − f)² − v + 2 v ∂u/∂f). The last term comes from one
    random probe (Ramani, Blu and Unser, 2008). The score is the PSNR that the estimate implies.
    """

    data_range: float

    def __call__(self, denoise: Denoiser, observation: Observation, seed: int) -> Assessment:
        noisy = as_data(observation.noisy, float)
        still = unchanged(noisy, observation.noise, observation.stages.pixels)
        data = interpolated(noisy, still) if still.any() else noisy
        variance = observation.noise.variance(data)
        if all(n.kind == "gaussian" and n.traits is None for n in observation.noise.leaves()):
            # A map includes clipping, and a sensor's many zeros are none.
            variance = variance_after_clipping(data, variance)
        typical = max(float(variance.mean()), 1e-20 * self.data_range**2)
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], noisy.shape) * ~still
        step = _PROBE * np.sqrt(np.maximum(variance, 0.01 * typical))
        result, pullback = denoise(replace(observation, noisy=noisy))
        moved, pull_back_moved = denoise(replace(observation, noisy=noisy + step * signs))
        result, moved = (np.where(still, data, image) for image in (result, moved))
        by_moved, count = 2 * variance * signs / step, max(int(np.count_nonzero(~still)), 1)
        terms = (result - data) ** 2 - variance * ~still + by_moved * (moved - result)
        value = float(terms.sum()) / count

        def gradient() -> Array:
            by_result = 2 * (result - data) - by_moved
            return np.asarray(pullback(by_result / count) + pull_back_moved(by_moved / count))

        return Assessment(value, estimated_decibels(value, typical, self.data_range), gradient)
