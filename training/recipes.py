"""Each preset's design and training schedule."""

from dataclasses import replace
from typing import NamedTuple

from nlmlearn.models.design import Design
from nlmlearn.optimize.momentum import trapezoid


class Recipe(NamedTuple):
    """A design, and the (steps, peak rate) cycles, crops per step and (slices, side) of a crop."""

    design: Design
    cycles: tuple[tuple[int, float], ...]
    crops: int
    crop_shape: tuple[int, int]

    def rates(self) -> list[float]:
        """List the learning rate of every step."""
        return [peak * trapezoid(i / steps) for steps, peak in self.cycles for i in range(steps)]


def _flat(*radii: int) -> tuple[tuple[int, ...], ...]:
    return tuple((0, radius, radius) for radius in radii)


_DESIGNS = {
    "fast": Design(_flat(3), (2,), 16, 16, patch_radius=1),
    "balanced": Design(_flat(3, 5), (2, 1), 32, 32),
    "best": Design(_flat(2, 4, 7), (2, 2, 1), 32, 48),
}
_STEPS = {
    "fast": {"grey": 20000, "colour": 4000, "volume": 2500},
    "balanced": {"grey": 14000, "colour": 6000, "volume": 2500},
    "best": {"grey": 20000, "colour": 5000, "volume": 1800},
}
_SECOND_GREY_CYCLE = {"fast": 0, "balanced": 18000, "best": 15000}


def recipe(preset: str, kind: str) -> Recipe:
    """Return a recipe; the colour and volume ones continue from the trained grey preset."""
    design, steps = _DESIGNS[preset], _STEPS[preset][kind]
    if kind == "grey":
        return Recipe(design, ((steps, 0.006), (_SECOND_GREY_CYCLE[preset], 0.004)), 3, (1, 80))
    if kind == "colour":
        return Recipe(replace(design, channels=3), ((steps, 0.006),), 3, (1, 64))
    search = tuple((1, min(y, 4), min(x, 4)) for _, y, x in design.search)
    return Recipe(replace(design, search=search, slices=3), ((steps, 0.005),), 2, (6, 40))
