"""Fit the two constants of the error map: ``python -m training.error_map``."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import optimize

from nlmlearn._types import Array
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.cascade.family import CascadeFamily
from nlmlearn.estimators.options import Options
from nlmlearn.execution.observation import Observation, run_whole
from nlmlearn.protocol import Tile
from nlmlearn.stages.base import NoisyTile
from nlmlearn.stages.error_map import spread_and_noise
from training.scenes import Scenes

_EACH, _SIDE = 8, 128
# The true error over the map's. It is below 1, since real noise has heavier tails than these.
_AIM = 0.9


@dataclass
class Evidence:
    """The logarithms of the bootstrap's spread and of the noise level, and the true errors."""

    spread: Array
    level: Array
    errors: Array

    def std(self, factor: float, power: float) -> Array:
        """Return the error map for some constants."""
        return np.asarray(factor * np.exp(power * self.spread + (1 - power) * self.level))

    def ratios(self, factor: float, power: float) -> Array:
        """Return the true error over the map's, in each fifth of the map's range."""
        std = self.std(factor, power)
        fifths = np.array_split(np.argsort(std), 5)
        return np.sqrt([np.mean(self.errors[i] ** 2) / np.mean(std[i] ** 2) for i in fifths])


def evidence(noisy: Array, clean: Array) -> Array:
    """Return the rows of :class:`Evidence` for one (channels, 1, y, x) picture."""
    method = CascadeFamily("balanced").pretrained(NoiseEstimator(), Options(n_threads=1).budget)
    noise = method.observation(noisy).noise
    model = method.model.for_image(noisy.shape[1:], noise.leaves())

    def inner(given: NoisyTile) -> tuple[Array, object]:
        observation = Observation(given.tile.image, noise, stages=method.stages)
        return run_whole(model, method.parameters, observation)

    whole = NoisyTile(Tile(noisy), noise.leaves()[0])
    spread, level = (a.ravel() for a in spread_and_noise(inner, whole)[:2])  # type: ignore[arg-type]
    known = (spread > 0) & (level > 0)
    errors = (inner(whole)[0] - clean).ravel()
    return np.array([np.log(spread[known]), np.log(level[known]), errors[known]])


def main() -> None:
    """Print the constants that calibrate the map best on the validation scenes, and how well."""
    rng, scenes = np.random.default_rng(0), Scenes.load(Path(os.environ["NLMLEARN_DATA"]))[1]
    kinds: dict[str, tuple[int, Callable[[Array], Array]]] = {
        "σ = 15": (1, lambda clean: rng.normal(clean, 15)),
        "σ = 40": (1, lambda clean: rng.normal(clean, 40)),
        "photons": (1, lambda clean: 4.0 * rng.poisson(clean / 4)),
        "colour, σ = 25": (3, lambda clean: rng.normal(clean, 25)),
    }
    found = {}
    for name, (channels, noisy) in kinds.items():
        crops = (np.atleast_3d(scenes.photograph(rng, _SIDE, channels)) for _ in range(_EACH))
        cleans = [np.moveaxis(crop, -1, 0)[:, None] for crop in crops]
        found[name] = Evidence(*np.hstack([evidence(noisy(a), a) for a in cleans])[:, ::3])

    def cost(constants: Array) -> float:
        ratios = np.array([own.ratios(*constants) for own in found.values()])
        return float(np.mean(np.log(ratios / _AIM) ** 2))

    factor, power = optimize.minimize(cost, [1.2, 0.75], method="Nelder-Mead", tol=1e-3).x
    print(f"FACTOR, POWER = {factor:.2f}, {power:.2f}")
    for name, own in found.items():
        print(f"{name}: true error over the map's, by fifths: {own.ratios(factor, power).round(2)}")


if __name__ == "__main__":
    main()
