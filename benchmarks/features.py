"""Seconds per megapixel of each feature, through each interface, on small and large inputs."""

import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.targets import at_most
from benchmarks.timing import medians
from nlmlearn import NonlocalCascadeDenoiser, NonlocalDenoiser, denoise
from nlmlearn._types import Array
from nlmlearn.cli import main

_SMALL, _LARGE, _DEPTH = 128, 1024, 16


class Feature(NamedTuple):
    """An input of some side, the arguments for it, and the command's options if it has them."""

    make: Callable[[int], Array]
    options: dict[str, Any]
    command: str | None


def _scene(side: int, colour: bool = False) -> Array:
    crops = data.images("mcmaster")
    scene = np.vstack([np.hstack(crops[first : first + 3]) for first in (0, 3, 6)])[:side, :side]
    return np.asarray(scene if colour else scene.mean(axis=2), np.float32)


def _noisy(scene: Array) -> Array:
    return np.random.default_rng(0).normal(scene, 15).astype(np.float32)


def _grey(side: int) -> Array:
    return _noisy(_scene(side))


def _colour(side: int) -> Array:
    return _noisy(_scene(side, colour=True))


def _counts(side: int) -> Array:
    return np.random.default_rng(0).poisson(_scene(side) / 400).astype(np.float32)


def _striped(side: int) -> Array:
    return _grey(side) + np.random.default_rng(1).normal(0, 8, side).astype(np.float32)


def _with_holes(side: int) -> Array:
    return np.where(np.random.default_rng(1).random((side, side)) < 0.05, np.nan, _grey(side))


def _mosaic(side: int) -> Array:
    y, x = np.indices((side, side))
    return np.asarray(_colour(side)[y, x, y % 2 + x % 2])


def _stack(side: int) -> Array:
    """Return a pan of as many pixels as a picture of that side has."""
    scene, own = _scene(side + _DEPTH), side // 4
    return _noisy(np.stack([scene[t : t + own, t : t + own] for t in range(_DEPTH)]))


def _ramp(side: int) -> Array:
    return np.tile(np.linspace(8, 30, side), (side, 1))


_MAP = "A map of σ"
_FEATURES = {
    "Grey, no settings": Feature(_grey, {}, ""),
    "Colour, no settings": Feature(_colour, {"channel_axis": -1}, ""),
    "σ given": Feature(_grey, {"sigma": 15}, "--sigma 15"),
    _MAP: Feature(_grey, {}, None),
    '`preset="fast"`': Feature(_grey, {"preset": "fast"}, "--preset fast"),
    '`preset="best"`': Feature(_grey, {"preset": "best"}, "--preset best"),
    "Under one photon per pixel": Feature(_counts, {}, ""),
    '`stripes="remove"`': Feature(_striped, {"stripes": "remove"}, "--stripes remove"),
    '`missing="fill"`': Feature(_with_holes, {"missing": "fill"}, "--missing fill"),
    "`bayer=True`": Feature(_mosaic, {"bayer": True}, "--bayer"),
    "`keep_flux=2`": Feature(_grey, {"keep_flux": 2}, "--keep-flux 2"),
    "`return_std=True`": Feature(_grey, {"return_std": True}, "--std"),
    "`spatial_ndim=3`": Feature(_stack, {"spatial_ndim": 3}, "--volume"),
    "`film=True`": Feature(_stack, {"film": True}, "--film"),
}


def _command(source: Path, options: str) -> None:
    arguments = ["denoise", str(source), "-o", str(source.with_stem("result")), "--overwrite"]
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as errors:
        if main(arguments + options.split()):
            raise RuntimeError(errors.getvalue())


@step
def feature_seconds(name: str, side: int) -> dict[str, float]:
    """Return the seconds per megapixel of one feature in each interface that has it."""
    make, options, command = _FEATURES[name]
    image, options = make(side), options | ({"sigma": _ramp(side)} if name == _MAP else {})
    jobs: dict[str, Callable[[], object]] = {"denoise": partial(denoise, image, **options)}
    for kind in NonlocalCascadeDenoiser, NonlocalDenoiser:
        if options.keys() <= kind().get_params().keys() - {"preset"}:
            jobs[kind.__name__] = partial(kind(**options).fit_transform, image)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        if command is not None:
            layout = "rgb" if "channel_axis" in options else "minisblack"
            tifffile.imwrite(source := Path(folder, "noisy.tif"), image, photometric=layout)
            jobs["Command line"] = partial(_command, source, command)
        times = medians(jobs, 9 if side == _SMALL else 3)
    return {interface: seconds * 1e6 / side**2 for interface, seconds in times.items()}


@step
def thumbnail_ratio() -> float:
    """Return the time per pixel of 1,024 colour images of 32 × 32, over that of one large image."""
    large = _colour(_LARGE)
    small = large.reshape(32, 32, 32, 32, 3).swapaxes(1, 2).reshape(-1, 32, 32, 3)
    jobs = {str(a.ndim): partial(denoise, a, channel_axis=-1) for a in (small, large)}
    many, one = medians(jobs, 3).values()
    return many / one


def features() -> str:
    """Tabulate every feature."""
    interfaces, rows = (
        ("denoise", "NonlocalCascadeDenoiser", "NonlocalDenoiser", "Command line"),
        [],
    )
    for name in _FEATURES:
        small, large = (feature_seconds(name, side) for side in (_SMALL, _LARGE))
        cells = (f"{small[i]:.2f}; {large[i]:.2f}" if i in small else "" for i in interfaces)
        rows.append([name, *cells])
    mapped, plain = (feature_seconds(n, _LARGE)["denoise"] for n in (_MAP, "Grey, no settings"))
    at_most("a map of σ beside the default call", mapped / plain, 1.5)
    at_most("thumbnails beside one large image, per pixel", thumbnail_ratio(), 3)
    header = ["Seconds per megapixel: small; large", *(f"`{i}`" for i in interfaces[:3])]
    return table([*header, interfaces[3]], rows) + (
        f"\n\nWith no settings, 1,024 colour images of 32 × 32 take {thumbnail_ratio():.1f} times "
        "as long as one image of as many pixels."
    )
