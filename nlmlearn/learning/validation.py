"""Scoring a model on held-out images, by the path that ``transform`` takes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.analysis.policy import NoisePolicy
from nlmlearn.execution.method import Method
from nlmlearn.execution.observation import Observation
from nlmlearn.learning.blind_spots import PHASES
from nlmlearn.learning.content import Content
from nlmlearn.learning.estimated_score import EstimatedScore
from nlmlearn.learning.losses import Loss, UserLoss, assess
from nlmlearn.learning.pairs.comparison import noise_shares
from nlmlearn.learning.quality import decibels, infer_data_range, peak_snr, without_missing
from nlmlearn.learning.selection import ValidationResult
from nlmlearn.learning.windows import Crop, Mapped, read, read_middle, whole
from nlmlearn.noise.sampling import without_fill_values
from nlmlearn.protocol import no_pullback
from nlmlearn.runtime.arrays import as_data, as_floats, result_dtype
from nlmlearn.runtime.properties import cached_property
from nlmlearn.stages.image_noise import ImageNoise

_AT_ONCE = 1 << 19  # Pixels of the images that are denoised side by side.
_LEAST_SHARE = 0.05  # The estimate of a share is no finer than this.
# With a smaller share, as between two noisy shots, the model's error cannot be measured.
_RELIABLE_SHARE = 0.25
_RESOLUTION = 0.015  # Rounding to 8 bits moves the PSNR of a small specimen by about so many dB.


class Sides(NamedTuple):
    """Noisy images, with their targets and their guides if there are any."""

    noisy: Sequence[Array]
    targets: Sequence[Array] | None = None
    guides: Sequence[Array] | None = None


def _fill_values(noisy: Array) -> Array:
    data = as_floats(noisy)
    missing = np.isnan(data)
    return np.asarray(np.isnan(without_fill_values(data)) & ~missing)


def _own_share(noisy: Array, result: Array, target: Array) -> float:
    """Estimate the share of a result's squared error that is not its target's own noise."""
    noisy, result, target = (as_data(read_middle(a), float) for a in (noisy, result, target))
    errors = (result - target) ** 2
    if not np.nansum(errors + 0 * noisy):
        return 1.0
    in_target = 1 - np.mean(list(map(noise_shares, noisy, target)), axis=0)[0]
    share = 1 - in_target * np.nanmean((noisy - target) ** 2) / np.nanmean(errors)
    return float(np.clip(share, _LEAST_SHARE, 1))


class Validation:
    """Scores methods on held-out regions of images, each of which counts as an image.

    Parameters
    ----------
    regions, scenes, folds : the regions, and the number of each one's scene and fold
    loss : gives the reported score; None is the PSNR, as ``score`` measures or estimates it
    by_scene : whether candidates are compared by each scene's PSNR, and must not lose on the
        foreground, where gains on an empty background could hide harm to the specimen
    reference, may_slice : as in :class:`EstimatedScore`
    """

    def __init__(
        self,
        sides: Sides,
        regions: Sequence[Crop],
        scenes: Sequence[int],
        folds: Sequence[int],
        loss: Loss | None,
        data_range: float | None,
        reference: Method,
        *,
        by_scene: bool,
        may_slice: bool,
    ) -> None:
        self._sides, self._regions, self._loss = sides, regions, loss
        self._scenes, self._folds = np.asarray(scenes), folds
        self._by_scene, self._given_range = by_scene, data_range
        self._weights = np.array([region.weight for region in regions])
        self._may_slice = may_slice and sides.guides is None
        self._noisy, self._reference = self._parts(sides.noisy), reference
        self._contents: dict[int, Content] = {}
        self._noises: dict[int, tuple[NoisePolicy, ImageNoise]] = {}

    @property
    def pixels(self) -> int:
        """About how many pixels a validation denoises."""
        runs = 1 if self._sides.targets is not None else PHASES
        return runs * sum(math.prod(region.shape) for region in self._regions)

    def _parts(self, images: Sequence[Array]) -> Sequence[Array]:
        regions = self._regions
        return Mapped(lambda i: read(images[regions[i].image], regions[i].window), len(regions))

    @cached_property
    def _range(self) -> float:
        return self._given_range or infer_data_range(
            self._parts(self._sides.targets or self._sides.noisy)
        )

    @cached_property
    def _informative(self) -> set[int]:
        """The regions whose references show anything, or all if none does.

        The PSNR of a blank has no bound, so one such region would outweigh all the others.
        """
        found = set()
        for index, target in enumerate(self._parts(self._sides.targets or [])):
            values = as_floats(target)[~np.isnan(as_floats(self._noisy[index]))]
            if np.nanmin(values, initial=np.inf) < np.nanmax(values, initial=-np.inf):
                found.add(index)
        return found or set(range(len(self._regions)))

    @cached_property
    def _estimate(self) -> EstimatedScore:
        return EstimatedScore(
            self._noisy, self._weights, self._range, self._reference, self._may_slice
        )

    def _observation(
        self, method: Method, index: int, noisy: Array, noise: ImageNoise
    ) -> Observation:
        window, guides = self._regions[index].window, self._sides.guides
        guide = None if guides is None else self._parts(guides)[index]
        origin = tuple(part.start for part in window)
        return Observation(noisy, noise, guide, origin=origin, stages=method.stages)

    def _noise(self, method: Method, index: int) -> ImageNoise:
        """Return a region's noise, which is found in its whole image, once for each policy."""
        image, window, *_ = self._regions[index]
        if image not in self._noises or self._noises[image][0] is not method.policy:
            noise = method.noise_and_samples(self._sides.noisy[image])[0]
            self._noises[image] = method.policy, noise
        return self._noises[image][1].crop(window)

    def _denoised(self, methods: Sequence[Method], index: int, noisy: Array) -> Array:
        """Denoise an altered copy of a region, with the noise that is found in that copy."""
        method = methods[self._folds[index]]
        noise = method.noise_and_samples(noisy)[0]
        if method.policy.calibration is None:  # The fitted noise describes the whole image.
            noise = noise.crop(self._regions[index].window)
        return method.result(self._observation(method, index, noisy, noise))

    def _results(self, methods: Sequence[Method]) -> Iterator[tuple[Observation, Array]]:
        observations: list[Observation] = []
        for index, (noisy, fold) in enumerate(zip(self._noisy, self._folds, strict=True)):
            method, ends = methods[fold], fold not in self._folds[index + 1 : index + 2]
            observations.append(self._observation(method, index, noisy, self._noise(method, index)))
            if ends or len(observations) * noisy[0].size >= _AT_ONCE:
                results: list[Array] = [
                    np.empty(s.noisy.shape, result_dtype(s.noisy)) for s in observations
                ]
                method.run(observations, results)
                yield from zip(observations, results, strict=True)
                observations = []

    def _foreground_psnr(self, index: int, noisy: Array, errors: Array) -> float:
        if index not in self._contents:
            self._contents[index] = Content.of(noisy)
        weights = (self._contents[index].within(whole(noisy)) + 1e-6) * ~np.isnan(errors)
        return decibels(float(np.nansum(weights * errors**2) / (weights.sum() or 1)), self._range)

    def _scores(
        self, index: int, observation: Observation, result: Array, target: Array
    ) -> list[float]:
        """Return a region's score, its PSNR, and the PSNR of its foreground."""
        if observation.stages.pixels.missing != "fill":
            result = without_missing(result, observation.noisy)
        scores = [peak_snr(target, result, self._range)] * 3
        if self._loss is not None:
            pair = replace(observation, target=target)
            scores[0] = assess(self._loss, lambda _: (result, no_pullback), pair, 0).score
        if self._by_scene:
            # Fill values are returned unchanged, and their error would hide every difference.
            result = np.where(_fill_values(observation.noisy), np.nan, result)
            errors = as_data(result, float) - as_data(target, float)
            scores[1] = peak_snr(target, result, self._range)
            scores[2] = self._foreground_psnr(index, observation.noisy, errors)
        return scores

    def _table(self, methods: Sequence[Method]) -> dict[int, list[float]]:
        """Return the :meth:`_scores` of each region that is scored, by its index."""
        if self._sides.targets is None:
            estimates = self._estimate.scores(partial(self._denoised, methods))
            return {index: [score] * 3 for index, score in estimates.items()}
        targets = self._parts(self._sides.targets)
        return {
            index: self._scores(index, observation, result, targets[index])
            for index, (observation, result) in enumerate(self._results(methods))
            if index in self._informative
        }

    def __call__(self, methods: Sequence[Method]) -> ValidationResult:
        """Score one method for each fold."""
        table = self._table(methods)
        scores, weights = np.array(list(table.values())), self._weights[list(table)]
        score, _, foreground = np.average(scores, axis=0, weights=weights).tolist()
        if not self._by_scene:
            return ValidationResult.of_score(score)
        scenes = np.unique(self._scenes[list(table)], return_inverse=True)[1]
        totals = np.bincount(scenes, weights)
        own, psnr = ((np.bincount(scenes, weights * s) / totals).tolist() for s in scores.T[:2])
        if isinstance(self._loss, UserLoss):  # The user's aim may well cost PSNR.
            return ValidationResult(score, own, totals.tolist(), psnr)
        return ValidationResult(score, psnr, totals.tolist(), psnr, [foreground], _RESOLUTION)

    def error_calibration(self, methods: Sequence[Method]) -> float:
        """Return the ratio of the true to the predicted RMS error, allowing for noisy targets.

        It is a median over the regions, so that a wrong reference does not decide it.
        """
        targets, ratios = self._parts(self._sides.targets or []), []
        maps = self._results([method.of_errors() for method in methods])
        pairs = zip(self._results(methods), maps, targets, strict=True)
        for (observation, result), (_, std), target in pairs:
            errors = without_missing(result, observation.noisy) - as_data(target, float)
            known = ~np.isnan(errors)
            if expected := np.sum(np.square(std[known], dtype=float)):
                exact = observation.stages.pixels.exact  # Such targets count as they are.
                share = 1.0 if exact else _own_share(observation.noisy, result, target)
                own = share * np.sum(errors[known] ** 2)
                removed = np.sum((as_data(observation.noisy, float) - result)[known] ** 2)
                # An error far beyond all that was removed shows a reference of something else.
                if share > _RELIABLE_SHARE and (exact or own < 4 * removed):
                    ratios.append(own / expected)
        return float(np.sqrt(np.median(ratios))) if ratios else 1.0
