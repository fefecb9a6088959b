"""Learn the pretrained parameters of the paper's model: ``python -m training.paper_model``.

The upper level is the one that ``fit`` runs. Each round gives it new crops of simulated pictures,
whose noise is estimated as in ``transform``, and goes on from the last round's parameters.
"""

import argparse
import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.random import Generator

from nlmlearn import NonlocalDenoiser
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.execution.method import Method
from nlmlearn.execution.observation import Observation
from nlmlearn.learning.losses import Assessment, Denoiser
from nlmlearn.learning.objective import Objective
from nlmlearn.learning.trainer import Limits, Steps, Validator, train
from nlmlearn.learning.windows import Crop, whole
from nlmlearn.noise.models import Gaussian
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.paper.converter import FILE, ONE_SCALE_FILE, passes_among
from nlmlearn.paper.model import fixed_space, model_of
from nlmlearn.paper.parameters import PARAMETERS, RADII, effective_entries, learned_names
from nlmlearn.paper.parametrisation import JointParametrisation, LogParametrisation
from nlmlearn.paper.upper_level import UpperLevel
from nlmlearn.stages.image_noise import Whole
from training import shots
from training.scenes import Scenes

_SEEN, _SIDE = 160, 72  # The noise is estimated on a picture, and learned on a crop of it.
_SLICES, _VOLUME_SIDE = 8, 48
_FLOOR = 0.02  # Of the noise's variance. It bounds the weight of a nearly flat picture.
_STEPS, _WINDOWS = 8, 32  # Of a round's optimiser, and of its metric.
_VALIDATION = 150
# Unlike a user's fit, this one sees enough kinds of noise to learn how the scales follow them.
_TABLE = PARAMETERS | {"scales": PARAMETERS["scales"]._replace(free=effective_entries)}
# Few numbers cannot serve the extremes of the networks' mixture without harm to usual noise.
_RARE = dict.fromkeys(("faint", "radar", "crowded", "rendered", "doubled"), 0.0)


class Kind(NamedTuple):
    """A kind of image: the shape of one, the estimator's arguments, and the sources of noise."""

    shape: tuple[int, ...]
    axes: dict[str, Any]
    sources: dict[str, float]


KINDS = {
    "grey": Kind((8, 8), {}, shots.GREY | _RARE | {"white": 1.0}),
    "colour": Kind(
        (8, 8, 3), {"channel_axis": -1, "channel_mode": "together"}, shots.COLOUR | _RARE
    ),
    "volume": Kind((8, 8, 8), {"spatial_ndim": 3}, shots.VOLUME | _RARE),
}


def log_error(denoise: Denoiser, observation: Observation, seed: int) -> Assessment:
    """The loss: like the PSNR, the logarithm of the squared error. It is 0 for no error."""
    result, pullback = denoise(observation)
    clean = np.asarray(observation.target, float)
    error, floor = result - clean, _FLOOR * np.mean((observation.noisy - clean) ** 2)
    total = np.mean(error**2) + floor
    value, score = float(np.log(total / floor)), float(10 * np.log10(floor / _FLOOR / total))
    return Assessment(value, score, lambda: pullback(error * (2 / error.size / total)))


def observations_of(
    kind: str, scenes: Scenes, white: bool, rng: Generator
) -> Iterator[Observation]:
    """Yield crops whose noise was found; or else crops with ``white`` noise of a known level."""
    while True:
        source = "white" if white else shots.draw_source(rng, KINDS[kind].sources)
        if kind == "volume":
            shot = shots.volume_shot(rng, scenes, _SLICES, _VOLUME_SIDE, source)
        else:
            shot = shots.picture_shot(rng, scenes, _SEEN, 3 if kind == "colour" else 1, source)
        given = Whole(Gaussian(float(np.std(shot.noisy - shot.clean)))) if white else None
        noise = given or NoiseEstimator().estimate(NoiseSamples([shot.noisy], located=True))
        first = int(rng.integers(max(shot.noisy.shape[2] - _SIDE, 0) + 1))
        window = (whole(shot.noisy)[0], *[slice(first, first + _SIDE)] * 2)
        crop = Observation(shot.noisy, noise, target=shot.clean).crop(window)
        if noise.level and np.std(crop.noisy - crop.target) > 0.02 * np.std(shot.noisy):
            yield crop


def _objective(method: Method, observations: list[Observation]) -> tuple[Objective, list[Crop]]:
    crops = [Crop(i, whole(each.noisy)) for i, each in enumerate(observations)]
    return Objective(log_error, observations, method.budget), crops


def improved(method: Method, observations: list[Observation], steps: int = _STEPS) -> Method:
    """Take some steps of the upper level on all parameters."""
    model, learn = model_of(method), learned_names("all", "nlm")
    space = JointParametrisation([LogParametrisation(v, learn, None, _TABLE) for v in model.starts])
    model, start = replace(model, space=space), np.zeros(space.size)
    objective, crops = _objective(method, observations)
    bounds = space.bounds(PARAMETERS["fidelity"].bounds, model.starts)
    images = [[crop] for crop in crops]
    upper = UpperLevel(objective, model, images, bounds, start, 0, "trust-region", 0, _WINDOWS)
    (theta,) = np.atleast_2d(
        train(Steps(upper.run, start), Validator(), Limits(steps)).choice.parameters
    )
    return replace(method, model=replace(model, space=fixed_space(space.values(theta))))


def written(kind: str, passes: list[dict[str, Any]]) -> NonlocalDenoiser:
    """Return the estimator with the parameters of each pass, as a file holds them."""
    first, *later = passes
    model = NonlocalDenoiser(**first, n_passes=len(passes), later_passes=later, **KINDS[kind].axes)
    model.set_params(preset="pretrained" if "scales" in first else None, sigma=1, n_threads=1)
    return model.fit(np.zeros(KINDS[kind].shape))


def passes_of(model: NonlocalDenoiser, method: Method) -> list[dict[str, Any]]:
    """Return the parameters of each pass of a method as plain numbers, to four digits."""
    first, *later = passes_among(model._spec.family.attributes(method))
    first = {
        name: np.resize(getattr(model, f"{name}_"), model.spatial_ndim) for name in RADII
    } | first
    passes = [{n: own[n] for n in (*RADII, *own) if own[n] is not None} for own in (first, *later)]
    text = json.dumps(passes, default=lambda array: array.tolist())
    return list(json.loads(text, parse_float=lambda number: float(f"{float(number):.4g}")))


def as_text(sets: dict[str, Any]) -> str:
    """Return JSON in which each row of numbers is one line."""
    text = json.dumps(sets, indent=2)
    return re.sub(r"\[[^][{]*\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def main() -> None:
    """Train one shipped set further, and write it into the package whenever it validates best."""
    parser = argparse.ArgumentParser(prog="python -m training.paper_model", description=__doc__)
    add = parser.add_argument
    add("kind", choices=KINDS)
    add("passes", choices="123")
    add("--crops", type=int, nargs="+", default=(100, 200, 400, 600), help="in each round")
    add("--one-scale", action="store_true", help="train the set for white noise on one scale")
    options = parser.parse_args()
    cv2.setNumThreads(0)
    scenes, held_out = Scenes.load(Path(os.environ["NLMLEARN_DATA"]))
    kind, white, file = (
        options.kind,
        options.one_scale,
        ONE_SCALE_FILE if options.one_scale else FILE,
    )
    model = written(kind, json.loads(file.read_text("utf-8"))[kind][options.passes])
    method, stream = (
        model._applied_method(),
        observations_of(kind, scenes, white, np.random.default_rng()),
    )
    unseen = observations_of(kind, held_out, white, np.random.default_rng(0))
    validation, crops = _objective(method, list(islice(unseen, _VALIDATION)))
    best = validation.score(method.model, np.empty(0), crops)
    print(f"{kind}, {options.passes} passes: gains {best:.3f} dB in validation", flush=True)
    for count in options.crops:
        method = improved(method, list(islice(stream, count)))
        gain = validation.score(method.model, np.empty(0), crops)
        print(f"After a round on {count} crops: {gain:.3f} dB", flush=True)
        if gain > best:
            best, sets = gain, json.loads(file.read_text("utf-8"))
            sets[kind][options.passes] = passes_of(model, method)
            file.write_text(as_text(sets), "utf-8")


if __name__ == "__main__":
    main()
