"""Each shipped network's designs, and how it is trained.

A solve's residual is chosen by the score on held-out scenes, or by how closely tiles agree with the
whole image. Colour noise is removed over longer distances, so it needs more steps. The film
networks start from the blind ones. ``fast-grey``, ``fast-white`` and ``balanced-white`` are mostly
distilled from ``best``, with ``--teacher``.
"""

from dataclasses import replace
from typing import NamedTuple

from nlmlearn.cascade.design import Design
from training.batches import SIDE


class Recipe(NamedTuple):
    """One trunk that serves several kinds of image.

    ``shares`` are the kinds' chances at each step. A network that has never been trained starts
    from its ``parent``.
    """

    designs: dict[str, Design]
    shares: dict[str, float]
    crops: int
    parent: str | None = None
    side: int = SIDE


def _colour(design: Design) -> Design:
    """Colour noise is removed over long distances, which the solver needs more steps to cover."""
    strict = design.correlated and design.widths < _BALANCED.widths
    return replace(design, channels=3, solver_tol=0.002 if strict else 0.003)


def _volume(design: Design, slices: int, radius: int) -> Design:
    return replace(
        design, slices=slices, search=(1, radius, radius), solver_tol=0.03, window="disc"
    )


_FAST = Design((16, 32, 48), (1, 1, 1), (0, 3, 3), solver_tol=0.02, window="chequer")
_BALANCED = Design((32, 64, 96), (1, 2, 3), (0, 6, 6), solver_tol=0.01, window="chequer")
_BEST = Design((48, 96, 128), (2, 2, 3), (0, 7, 7), solver_tol=0.01, window="chequer")
_WHITE = {"grey": 0.7, "colour": 0.3}

RECIPES = {
    "fast-white": Recipe(
        {
            "colour": _colour(_FAST),
            "volume": _volume(_FAST, 3, 2),
        },
        {"colour": 0.7, "volume": 0.3},
        6,
    ),
    "fast-grey": Recipe(
        {"grey": replace(_FAST, widths=(16, 48, 64))}, {"grey": 1.0}, 6, "fast-white"
    ),
    "balanced-white": Recipe(
        {"grey": replace(_BALANCED, search=(0, 5, 5)), "colour": _colour(_BALANCED)}, _WHITE, 8
    ),
    "balanced-volume": Recipe(
        {"volume": _volume(replace(_BALANCED, blocks=(1, 1, 2)), 5, 3)},
        {"volume": 1.0},
        1,
    ),
    "best-grey": Recipe({"grey": replace(_BEST, views=2)}, {"grey": 1.0}, 5, "balanced-white", 128),
    "best-colour": Recipe(
        {"colour": _colour(replace(_BEST, views=3))}, {"colour": 1.0}, 5, "best-grey", 128
    ),
}


def _blind(kind: str, design: Design, crops: int, parent: str, side: int = SIDE) -> Recipe:
    design = replace(design, correlated=True, blind=True)
    return Recipe(
        {kind: _colour(design) if kind == "colour" else design}, {kind: 1}, crops, parent, side
    )


RECIPES |= {
    "fast-blind-grey": _blind(
        "grey", replace(_FAST, widths=(16, 48, 64), solver_tol=0.005), 6, "fast-grey"
    ),
    "fast-blind-colour": _blind("colour", _FAST, 6, "fast-white"),
    "fast-blind-volume": _blind("volume", RECIPES["fast-white"].designs["volume"], 1, "fast-white"),
    "balanced-blind-grey": _blind(
        "grey", replace(_BALANCED, search=(0, 4, 4)), 8, "balanced-white"
    ),
    "balanced-blind-colour": _blind(
        "colour", replace(_BALANCED, blocks=(1, 1, 3), search=(0, 4, 4)), 6, "balanced-white"
    ),
    "balanced-blind-volume": _blind(
        "volume", RECIPES["balanced-volume"].designs["volume"], 1, "balanced-volume"
    ),
}


def _film(preset: str, kind: str) -> Recipe:
    """Merged frames have little noise left, so the network of `balanced` may be shallower."""
    parent = f"{preset}-blind-{kind}"
    window = "chequer" if (preset, kind) == ("fast", "colour") else "disc"
    design = replace(RECIPES[parent].designs[kind], film=True, window=window)
    if preset == "balanced":
        design = replace(design, blocks=(1, 1, 2), search=(0, 4, 4))
    return Recipe({kind: design}, {kind: 1}, 6, parent)


RECIPES |= {
    f"{preset}-film-{kind}": _film(preset, kind)
    for preset in ("fast", "balanced")
    for kind in ("grey", "colour")
}
