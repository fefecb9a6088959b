"""Beyond the paper: several solves in a row, each on a mixture of the last result and the image."""

from collections.abc import Callable, Sequence

import numpy as np

from nlmlearn._types import Array
from nlmlearn.paper.blur import blur_slope, blurred
from nlmlearn.paper.parameters import PassParameters

#: Maps the derivative by u − f to those by the parameters, by the guides and by the data.
SolvePullback = Callable[[Array], tuple[PassParameters, Array | None, Array]]
#: Maps the derivative by the last result to those by each pass's parameters, by the guide and by
#: the noisy image. The last two hold only if every solve gives that by its guides.
PassesPullback = Callable[[Array], tuple[list[PassParameters], Array, Array]]
#: Takes a pass's index, the guides and the data f; returns u − f and its pullback.
Solve = Callable[[int, Array, Array], tuple[Array, SolvePullback]]


def _dot(first: Array, second: Array) -> float:
    return float(np.add.reduce(first * second, None, float))


def guides_of(values: PassParameters, main: Array, noisy: Array) -> Array:
    """Return the channels that a pass's kernel compares; by default, ``main`` itself."""
    guides = blurred(main, values.guide_blur)
    if values.noisy_guide:
        return np.concatenate([guides, float(values.noisy_guide) * noisy])
    return guides


def run_passes(
    solve: Solve, passes: Sequence[PassParameters], noisy: Array, guide: Array, differentiate: bool
) -> tuple[Array, PassesPullback]:
    """Return the last result minus the noisy image, and its pullback."""
    tape, moved = [], np.zeros(1, noisy.dtype)
    for index, values in enumerate(passes):
        main = noisy + moved if index else guide
        mixes = bool(index or values.guide_blur)
        if mixes and not index:
            moved = blurred(noisy, values.guide_blur) - noisy
        data = noisy + float(1 - values.noisy_data) * moved if mixes else noisy
        change, back = solve(index, guides_of(values, main, guide), data)
        tape += [(back, main, moved, change)] * differentiate
        kept, stepped = (
            float(1 - values.noisy_data - values.noisy_result),
            float(values.step) * change,
        )
        moved = stepped + kept * moved if mixes else stepped
        del back, change, stepped

    def pullback(by_moved: Array) -> tuple[list[PassParameters], Array, Array]:
        derivatives, (by_first_guide, by_noisy) = [], np.zeros((2, 1), guide.dtype)
        for (back, main, before, change), values in zip(tape[::-1], passes[::-1], strict=True):
            by, by_guides, by_data = back(values.step * by_moved)
            by = by._replace(step=_dot(by_moved, change))
            if by_guides is not None:
                by_main, by_guide = np.split(by_guides, [len(main)])
                by_start, width = by_moved + by_data, values.guide_blur
                by_before = (1 - values.noisy_data) * by_start - values.noisy_result * by_moved
                by_width = _dot(by_main, blur_slope(main, width))
                if values is passes[0]:
                    by_width += _dot(by_before, blur_slope(noisy, width))
                by = by._replace(
                    guide_blur=by_width,
                    noisy_guide=_dot(by_guide, guide[: len(by_guide)]),
                    noisy_data=-_dot(by_start, before),
                    noisy_result=-_dot(by_moved, before),
                )
                by_main = blurred(by_main, width)
                by_moved = by_before + by_main
                if len(by_guide):
                    by_first_guide = by_first_guide + float(values.noisy_guide) * by_guide
                if values is passes[0]:
                    by_first_guide = by_first_guide + by_main
                    by_noisy = by_noisy + by_data + (blurred(by_before, width) - by_before)
                else:
                    by_noisy = by_noisy + by_data + by_main
            derivatives.append(by)
        return derivatives[::-1], by_first_guide, by_noisy

    return moved, pullback
