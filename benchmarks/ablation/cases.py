"""The sets on which a rule is judged: real noise, simulated instruments, and awkward images."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from benchmarks import data
from nlmlearn._types import Array
from nlmlearn.runtime.arrays import spread_over
from training import films, shots
from training.scenes import Scenes

_REAL = ("sidd", "cc15", "polyu", "fmd", "widefield", "oct", "scmos", "ct")
_COUNT, _REAL_SIDE, _SIDE = 4, 256, 128  # Images of each set, and their sides.


class Case(NamedTuple):
    """A set of images, and the call that denoises them.

    Attributes
    ----------
    call : "denoise", or the name of the estimator that is fitted
    training : the arguments of ``fit``; without any, it gets the noisy images
    """

    noisy: list[Array]
    clean: list[Array]
    options: dict[str, Any]
    call: str = "denoise"
    training: tuple[Any, ...] = ()

    @property
    def trains(self) -> bool:
        """Whether it takes gradient steps."""
        return bool(self.options.get("max_iter"))


Cases = Iterator[tuple[str, Case]]


def _middle(image: Array, side: int) -> Array:
    top, left = (max(n - side, 0) // 2 for n in image.shape[:2])
    return image[top : top + side, left : left + side]


def _axis(images: list[Array]) -> dict[str, Any]:
    return {"channel_axis": -1} if images[0].ndim == 3 else {}


def _real() -> Cases:
    for folder in _REAL:
        noisy, clean = (
            [_middle(image, _REAL_SIDE) for image in spread_over(side, 2 * _COUNT)]
            for side in data.real_pairs(folder, "*")
        )
        test, pairs = (noisy[::2], clean[::2]), (noisy[1::2], clean[1::2])
        yield folder, Case(*test, _axis(noisy))
        if folder in ("cc15", "fmd", "widefield"):
            named = _axis(noisy) | {"noise_model": "auto"}
            yield f"{folder}, the paper's model", Case(*test, named, "NonlocalDenoiser", pairs)
            for name, loss, training in ("pairs", "mse", pairs), ("no pairs", "self", pairs[:1]):
                steps = _axis(noisy) | {"max_iter": 30, "loss": loss}
                yield f"{folder}, {name}", Case(*test, steps, "NonlocalCascadeRegressor", training)


def _instruments(rng: Generator) -> Cases:
    scenes = Scenes.load(data.path(""))[1]

    def case(drawn: list[Any], **options: Any) -> Case:
        noisy, clean = ([np.moveaxis(shot[i], 0, -1).squeeze() for shot in drawn] for i in (0, 1))
        return Case(noisy, clean, options)

    for source in shots.GREY:
        drawn = [shots.picture_shot(rng, scenes, _SIDE, 1, source, 0.3) for _ in range(2 * _COUNT)]
        yield source, case(drawn)
    for source in "white", "processed", "photons":
        drawn = [shots.picture_shot(rng, scenes, _SIDE, 3, source) for _ in range(_COUNT)]
        yield f"{source}, in colour", case(drawn, channel_axis=-1)
    drawn = [shots.volume_shot(rng, scenes, 8, _SIDE // 2, "mixed") for _ in range(_COUNT)]
    yield "volumes", case(drawn, spatial_ndim=3)
    drawn = [shots.planes_shot(rng, scenes, _SIDE, "mixed") for _ in range(_COUNT)]
    yield "four bands", case(drawn, channel_axis=0)
    drawn = [films.film_shot(rng, scenes, 12, _SIDE, 1) for _ in range(2 * _COUNT)]
    yield "films", Case([s.noisy[0] for s in drawn], [s.clean[0] for s in drawn], {"film": True})


def _awkward(rng: Generator, grey: list[Array], colour: list[Array]) -> Cases:
    def noisy(images: list[Array], sigma: Any) -> list[Array]:
        return [image + rng.normal(size=image.shape) * sigma for image in images]

    def counted(images: list[Array], gain: Any) -> list[Array]:
        return [gain * rng.poisson(image / gain) for image in images]

    def clipped(images: list[Array]) -> list[Array]:
        return [image.clip(0, 255) for image in images]

    disc = np.hypot(*np.indices((_SIDE, _SIDE)) - _SIDE / 2) < _SIDE / 5
    masked, dark = [a * disc for a in grey], [5 + 4 * a * disc for a in grey]
    contrasty, dim = clipped([2 * a - 100 for a in grey]), [a * (1, 1, 0.15) for a in colour]
    unrelated = [np.dstack([grey[(i + c) % _COUNT] for c in range(3)]) for i in range(_COUNT)]
    thirds = 3 * np.arange(_SIDE)[:, None] // _SIDE == np.arange(3)
    stains, units = [a * thirds for a in unrelated], np.array([1, 1, 20])
    spikes = [3000 * (rng.random(a.shape) < 0.003) for a in grey]
    columns = [a + rng.normal(0, 6, _SIDE) for a in grey]
    sets: dict[str, tuple[list[Array], list[Array]]] = {
        "white noise": (noisy(grey, 15), grey),
        "clipped white noise": (clipped(noisy(contrasty, 35)), contrasty),
        "photon noise": (noisy(counted(grey, 4), 3), grey),
        "clipped photon noise": (clipped(noisy(counted(contrasty, 6), 10)), contrasty),
        "a dark background": (noisy(counted(dark, 3), 3), dark),
        "few counts": (counted(grey, 400), grey),
        "a mask": ([a * disc for a in noisy(grey, 15)], masked),
        "hot pixels": (list(np.add(noisy(grey, 15), spikes)), list(np.add(grey, spikes))),
        "unequal colours": (noisy(colour, np.array([8, 14, 28])), colour),
        "a dim colour": (counted(dim, 3), dim),
        "unrelated channels": (noisy(unrelated, 15), unrelated),
        "channels in other units": (
            [a * units for a in noisy(colour, 15)],
            [a * units for a in colour],
        ),
        "stains in separate places": (noisy(stains, 10), stains),
    }
    for name, (images, clean) in sets.items():
        named = (
            "poisson-gaussian"
            if name
            in (
                "photon noise",
                "clipped photon noise",
                "a dark background",
                "few counts",
                "a dim colour",
            )
            else "gaussian"
        )
        yield f"{name}, by default", Case(images, clean, _axis(images))
        options = _axis(images) | {"noise_model": named}
        yield f"{name}, named", Case(images, clean, options)
        yield (
            f"{name}, with references",
            Case(images, clean, options, "NonlocalDenoiser", (images, clean)),
        )
    yield "stripes", Case(noisy(columns, 8), grey, {})
    yield (
        "two amplifiers",
        Case(noisy([a + 6 * (np.arange(_SIDE) % 2) for a in columns], 8), grey, {}),
    )
    yield "stripes in a mask", Case([a * disc for a in noisy(columns, 8)], masked, {})
    smooth = [np.rint(ndimage.gaussian_filter(a, 4)) * disc for a in grey]
    yield "a mask on a noise-free picture", Case(smooth, smooth, {})
    holed = [np.where(rng.random(a.shape) < 0.4, np.nan, a) for a in noisy(grey, 15)]
    yield "many holes", Case(holed, grey, {"missing": "fill"})
    still = [np.repeat([a], 16, axis=0) for a in grey[:4]]
    yield "a still film", Case(noisy(still, 25), still, {"film": True})
    bands = [a[..., None] * (1, 0.22) for a in grey]
    yield "a faint second channel", Case(noisy(bands, 4), bands, {"channel_axis": -1})
    large = [np.tile(np.concatenate(colour), (1, 5, 1))]
    yield (
        "a large picture",
        Case(
            noisy(large, np.array([8, 10, 13])),
            large,
            {"noise_model": "gaussian", "channel_axis": -1},
        ),
    )
    small = [a[y : y + 24, :24] for a in grey for y in range(0, 96, 24)]
    yield "small images", Case(noisy(small[:8], 5) + noisy(small[8:], 30), small, {})

    images = noisy(grey, 20)
    references = {
        "second shots": noisy(grey, 20),
        "drifting references": [ndimage.shift(a, (1.5, 2), mode="mirror") for a in grey],
        "longer exposures": clipped([1.6 * a for a in grey]),
        "one wrong reference": [*grey[:-1], grey[0].T],
    }
    for name, given in references.items():
        yield name, Case(images, grey, {"max_iter": 0}, "NonlocalCascadeRegressor", (images, given))


def all_cases() -> dict[str, Case]:
    """Return every set. The clean scenes are from the training and validation data."""
    rng = np.random.default_rng(0)
    grey = [_middle(image, _SIDE) for image in data.images("train400", "*0.*")[:_COUNT]]
    colour = [_middle(image, _SIDE) for image in data.images("mcmaster")[:_COUNT]]
    return dict([*_real(), *_instruments(rng), *_awkward(rng, grey, colour)])
