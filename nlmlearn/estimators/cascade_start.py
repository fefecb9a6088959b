"""Choosing where a cascade's training starts: its network, and what that is told of the noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.learning.losses import Loss, assess
from nlmlearn.learning.objective import Task
from nlmlearn.learning.restoration import fit_restoration
from nlmlearn.learning.windows import read_scene
from nlmlearn.noise.validity import as_data
from nlmlearn.pipeline.method import Method
from nlmlearn.pipeline.scene import Scene, no_pullback
from nlmlearn.runtime.caller import warn

#: Fitted attributes that replace those of an estimator.
Start = dict[str, Any]

# Correlated noise is as strong at low frequencies as far stronger white noise would be.
_STRENGTHS = (1.0, 1.5, 2.2, 3.3, 5.0)
_WORTH_SAYING = 0.5  # dB.


@dataclass(frozen=True)
class Trial:
    """Scores starts on some windows of the training pairs.

    Attributes
    ----------
    setup : gives the method and the scenes for a start
    restores : whether each start gets the filter and tone curve that suit it
    mosaic : whether the scenes' channels are the planes of one image, and so share those
    """

    setup: Callable[[Start], tuple[Method, Sequence[Scene]]]
    windows: Sequence[Task]
    loss: Loss
    restores: bool
    mosaic: bool

    def _restored(self, results: list[Array], parts: list[Scene]) -> tuple[list[Array], Start]:
        sides = [results, [as_data(np.asanyarray(part.target), float) for part in parts]]
        if self.mosaic:
            sides = [[image.reshape(1, -1, *image.shape[2:]) for image in side] for side in sides]
        stage = fit_restoration(sides[0], sides[1], filters=not self.mosaic)
        if stage is None:
            return results, {"restoration_": None}
        return [stage.apply(result)[0] for result in results], {"restoration_": dict(vars(stage))}

    def __call__(self, start: Start) -> tuple[float, Start]:
        """Return a start's score, and the start."""
        method, scenes = self.setup(start | {"restoration_": None})
        parts = [read_scene(scenes[task.scene], task.window) for task in self.windows]
        results = list(map(method.result, parts))
        if self.restores:
            results, stage = self._restored(results, parts)
            start = start | stage

        def score(part: Scene, result: Array) -> float:
            return assess(self.loss, lambda _: (result, no_pullback), part, 0).score

        return float(np.mean(np.minimum(list(map(score, parts, results)), 1e3))), start

    def at_best_strength(self, start: Start) -> tuple[float, Start]:
        """Find the multiple of the noise level at which a start does best."""
        best = (-math.inf, start)
        for strength in _STRENGTHS:
            candidate = self(start | {"strength_": strength})
            if candidate[0] <= best[0]:
                break
            best = candidate
        return best


def with_specks_filled(trial: Trial, score: float, start: Start, allowed: bool) -> Start:
    """Fill isolated extreme pixels if the references lack them; if not ``allowed``, warn."""
    better, filling = trial(start | {"hot_pixels_": "fill"})
    if better > score and allowed:
        return filling
    if better > score + _WORTH_SAYING:
        warn(
            "The noisy images have isolated extreme pixels that the references lack. They are kept "
            f"as they are, which costs {better - score:.1f} dB. To remove them, set "
            "hot_pixels='fill' (--hot-pixels fill) or align=False (--no-align).",
        )
    return start


def in_noisy_units(noisy: Sequence[Array], references: Sequence[Array]) -> list[Array]:
    """Map each reference's channels by their least-squares lines to the noisy image."""

    def mapped(image: Array, reference: Array) -> Array:
        seen, given = as_data(image, float), as_data(reference, float)
        for mine, theirs in zip(seen, given, strict=True):
            known = ~np.isnan(mine + theirs)
            if known.any():
                theirs -= theirs[known].mean()
                theirs *= (mine[known] @ theirs[known]) / (theirs[known] @ theirs[known] or 1)
                theirs += mine[known].mean()
        return given

    return list(map(mapped, noisy, references))
