"""Each shipped network's designs, and how it is trained."""

from dataclasses import replace
from typing import NamedTuple

from nlmlearn._types import Shape
from nlmlearn.models.cascade.design import Design


class Recipe(NamedTuple):
    """One trunk that serves several kinds of image.

    ``shares`` are the kinds' chances at each step. A network that has never been trained starts
    from its ``parent``.
    """

    designs: dict[str, Design]
    shares: dict[str, float]
    crops: int
    parent: str | None = None


def _white(widths: Shape, blocks: Shape, radius: int, crops: int) -> Recipe:
    grey = Design(widths, blocks, (0, radius, radius))
    within = max(radius - 2, 2)
    designs = {
        "grey": grey,
        "colour": replace(grey, channels=3),
        "volume": replace(grey, slices=3, search=(1, within, within)),
    }
    return Recipe(designs, {"grey": 0.66, "colour": 0.22, "volume": 0.12}, crops)


def _correlated(
    widths: Shape, blocks: Shape, radius: int, crops: int, parent: str | None = None
) -> Recipe:
    grey = Design(widths, blocks, (0, radius, radius), correlated=True)
    designs = {"grey": grey, "colour": replace(grey, channels=3)}
    return Recipe(designs, {"grey": 0.33, "colour": 0.67}, crops, parent)


_BALANCED = _white((32, 64, 96), (1, 1, 2), 5, 8).designs
RECIPES = {
    "fast-white": _white((16, 32, 48), (1, 1, 1), 3, 6),
    "fast-correlated": _correlated((16, 32, 48), (1, 1, 1), 3, 6, "fast-white"),
    "balanced-white": Recipe(
        {kind: _BALANCED[kind] for kind in ("grey", "colour")}, {"grey": 0.6, "colour": 0.4}, 8
    ),
    "balanced-volume": Recipe(
        {"volume": replace(_BALANCED["volume"], slices=5)}, {"volume": 1.0}, 1, "balanced-white"
    ),
    "balanced-correlated": _correlated((32, 64, 96), (1, 1, 3), 4, 8),
}
