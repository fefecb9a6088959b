"""The mixture of scenes and noise that the noise network and the blind networks learn from.

The blind networks get either the noise network's estimate or a perturbed true level, so that they
learn to rely on the image as well.
"""

import cv2
import numpy as np
from numpy.random import Generator
from scipy import ndimage

from nlmlearn._types import Array
from training import instruments
from training.features import crowded_stars, with_features
from training.instruments import Shot
from training.noise import (
    dark_scene,
    edited,
    micrograph,
    scene,
    simulate,
    wavelet_compressed,
    white,
)
from training.printed import dense_texture, printed, screen
from training.scenes import Scenes, blur, graphics, grey, log_uniform, smooth_field
from training.textures import extreme, specimen, woven
from training.tomography import tomogram

#: The chances of each source of noise, for a denoiser.
GREY = {
    "white": 0.37, "processed": 0.19, "mixed": 0.19, "photons": 0.145, "cells": 0.015,
    "speckle": 0.05, "magnitude": 0.03, "faint": 0.03, "compressed": 0.02, "tomogram": 0.045,
    "photomultiplier": 0.045, "radar": 0.02, "point_sources": 0.02, "crowded": 0.02,
    "rendered": 0.015, "doubled": 0.02,
}  # fmt: skip
COLOUR = {
    "white": 0.24, "processed": 0.58, "mixed": 0.1, "photons": 0.08, "faint": 0.03,
    "crowded": 0.005, "rendered": 0.025, "doubled": 0.02, "blotched": 0.035,
}  # fmt: skip
VOLUME = {
    "white": 0.36, "mixed": 0.36, "photons": 0.16, "speckle": 0.03, "magnitude": 0.07, "faint": 0.02
}  # fmt: skip
_FEATURED = 0.3  # The share of noisy pictures that have faint features.


def usual_sigma(rng: Generator) -> float:
    """Draw a level of white noise."""
    return log_uniform(rng, 2, 85) if rng.random() < 0.3 else float(rng.lognormal(np.log(26), 0.45))


def sharp_photograph(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    """Draw a picture like those on which denoisers of white noise are compared."""
    choice = rng.random()
    if choice < 0.02:
        picture = graphics(rng, side)
        picture = grey(picture) if channels == 1 else picture
    else:
        # The photographs' colour was stored at half size, which reducing them makes up for.
        reduced = choice < (0.3 if channels == 1 else 0.5)
        zoom = rng.uniform(0.55, 0.9) if reduced else log_uniform(rng, 1.1, 2.5)
        picture = scenes.photograph(rng, side, channels, zoom if reduced or choice > 0.86 else 1)
    return woven(rng, picture) if rng.random() < 0.07 else picture


def _crisp(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    """Draw a photograph whose texture reaches single pixels, as after careless reduction."""
    step = min(2, 320 / side)  # Of the photograph's own pixels.
    picture = scenes.photograph(rng, round(side * max(step, 1)), channels)
    picture = cv2.resize(picture, (side, side), interpolation=cv2.INTER_NEAREST)
    picture += rng.uniform(0, 2.5) * (picture - blur(picture, rng.uniform(0.5, 0.9)))
    return np.asarray(picture.clip(0, 255))


def _fluorescence(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    dyes = [dark_scene(rng, scenes, side) for _ in range(channels)]
    if channels == 3 and rng.random() < 0.5:  # All dyes fill the cells, but mark different things.
        shared = dark_scene(rng, scenes, side)
        dyes = [rng.uniform(0.4, 0.7) * shared + 0.5 * rng.random() ** 3 * dye for dye in dyes]
    return np.dstack(dyes) if channels == 3 else dyes[0]


def _lettering(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    return (screen if rng.random() < 0.3 else printed)(rng, scenes, side, channels)


def _empty(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    shading = smooth_field(rng, side, int(rng.integers(2, 5))) * rng.choice([0, 0, 1, 5, 15])
    return np.asarray(np.squeeze(shading[..., None] + np.float32(rng.uniform(40, 200, channels))))


def _objects(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    """Draw bright, textured objects on a plain ground. Their texture passes for photon noise."""
    texture = (_crisp, sharp_photograph, dense_texture)[rng.integers(3)](
        rng, scenes, side, channels
    )
    texture = texture - blur(texture, log_uniform(rng, 1.5, 8))
    texture = texture * np.float32(log_uniform(rng, 6, 35) / (texture.std() + 1))
    outline = smooth_field(rng, side, int(rng.integers(4, 12))) - rng.uniform(-0.3, 0.8)
    cover = instruments.spread(np.clip(outline * log_uniform(rng, 5, 40), 0, 1), texture)
    ground = 0.45 * _empty(rng, scenes, side, channels)
    return np.asarray((ground + cover * (rng.uniform(50, 130) + texture)).clip(0, 255))


_SCENES = (
    sharp_photograph, scene, _fluorescence, _lettering, dense_texture, _empty, _crisp, _objects
)  # fmt: skip
_SCENE_SHARES = {
    "white": (0.62, 0.02, 0.02, 0.03, 0.05, 0.02, 0.2, 0.04),
    "photons": (0.27, 0.06, 0.42, 0.02, 0.05, 0.02, 0.16, 0),
    "photomultiplier": (0.15, 0.15, 0.62, 0.01, 0.02, 0.03, 0.02, 0),
    "flat_fielded": (0.6, 0.12, 0.1, 0.02, 0.04, 0.02, 0.1, 0),
    "faint": (0.25, 0.06, 0.02, 0.28, 0.14, 0, 0.1, 0.15),
    "compressed": (0.3, 0.2, 0.1, 0.05, 0.3, 0, 0.05, 0),
    "rendered": (0.45, 0.4, 0.03, 0.02, 0.05, 0.02, 0.03, 0),
    "blotched": (0.4, 0.5, 0, 0.02, 0.03, 0.02, 0.03, 0),
    "other": (0.24, 0.25, 0.25, 0.04, 0.04, 0.04, 0.07, 0.07),
}


def _faint(rng: Generator, clean: Array) -> Shot:
    if rng.random() < 0.55:
        return Shot(np.rint(clean), clean, "clean")
    return instruments.gaussian(rng, clean, log_uniform(rng, 0.5, 5))


def _noisy(rng: Generator, clean: Array, source: str) -> Shot:
    if source == "white":
        sigma = usual_sigma(rng)
        if rng.random() < 0.03:
            clean = clean + sigma * instruments.spread(extreme(rng, len(clean)), clean)
            return Shot(clean + sigma * white(rng, clean), clean, "gaussian")
        return instruments.gaussian(rng, clean, sigma)
    if source == "tomogram":
        return tomogram(rng, clean)
    if source == "crowded":
        return crowded_stars(rng, clean)
    if source == "compressed":
        noisy = clean + log_uniform(rng, 6, 40) * white(rng, clean)
        return Shot(wavelet_compressed(rng, noisy), clean.clip(0, 255), "correlated")
    if source in ("mixed", "speckle") and rng.random() < 0.15:  # Not only MRI has empty space.
        clean = np.where(instruments.body(rng, clean), clean + 30, np.float32(rng.uniform(0, 15)))
    return _faint(rng, clean) if source == "faint" else getattr(instruments, source)(rng, clean)


def _blanked(rng: Generator, shot: Shot) -> Shot:
    """Mask, pad or saturate part of a picture, so that blank parts do not prove it clean."""
    keep = (
        instruments.body(rng, shot.clean) if rng.random() < 0.5 else np.ones(shot.clean.shape, bool)
    )
    if keep.all():
        keep[:, : int(rng.uniform(0.1, 0.7) * len(keep))] = False
    value = rng.choice([shot.noisy.min(), shot.noisy.max(), 0, shot.clean.mean()])
    noisy, clean = (np.where(keep, picture, value) for picture in shot[:2])
    return shot._replace(noisy=noisy, clean=clean, masked=True)


def _processed(rng: Generator, scenes: Scenes, side: int, channels: int) -> Shot:
    choice = rng.random()
    if channels == 1 and choice < 0.15:
        # Specimens can fill the view, and leave no flat block to read the noise from.
        dense = specimen(rng, side) + specimen(rng, side) + specimen(rng, side)
        return Shot(*micrograph(rng, dense * np.float32(255 / dense.max())), "correlated")
    if choice > 0.93:  # Else sharp texture would come only with white noise.
        return Shot(*edited(rng, sharp_photograph(rng, scenes, side, channels)), "correlated")
    return Shot(*simulate(rng, scenes, side, channels), "correlated")


def _doubled(rng: Generator, scenes: Scenes, side: int, channels: int) -> Shot:
    """Repeat the pixels of a noisy picture, as a screenshot of an enlarged view does."""
    zoom = rng.choice([2, 2, 2, 3, 1.5])
    source = draw_source(rng, {"white": 5, "processed": 2, "photons": 1, "faint": 2})
    shot = _drawn(rng, scenes, max(int(side / zoom) + 4, 28), channels, source)
    y, x = (((np.arange(side) + rng.integers(3)) / zoom).astype(int) for _ in "yx")
    kind = "clean" if shot.kind == "clean" else "correlated"
    return shot._replace(noisy=shot.noisy[y][:, x], clean=shot.clean[y][:, x], kind=kind)


def _drawn(rng: Generator, scenes: Scenes, side: int, channels: int, source: str) -> Shot:
    if source in ("processed", "doubled"):
        return (_processed if source == "processed" else _doubled)(rng, scenes, side, channels)
    draw = _SCENES[rng.choice(len(_SCENES), p=_SCENE_SHARES.get(source, _SCENE_SHARES["other"]))]
    return _noisy(rng, np.asarray(draw(rng, scenes, side, channels), np.float32, "C"), source)


def _laid_out(shot: Shot, volume: bool) -> Shot:
    noisy, clean = (np.atleast_3d(a).transpose(2, 0, 1).astype(np.float32, "C") for a in shot[:2])
    axis = 0 if volume else 1
    return shot._replace(noisy=np.expand_dims(noisy, axis), clean=np.expand_dims(clean, axis))


def picture_shot(
    rng: Generator, scenes: Scenes, side: int, channels: int, source: str, blanks: float = 0
) -> Shot:
    """Draw a (channels, 1, side, side) picture; a share ``blanks`` has constant parts."""
    shot = _drawn(rng, scenes, side, channels, source)
    if rng.random() < blanks:
        shot = _blanked(rng, shot)
    elif source not in ("faint", "doubled") and rng.random() < _FEATURED:
        shot = with_features(rng, shot)
    return _laid_out(shot, False)


def _tissue_volume(rng: Generator, slices: int, side: int) -> Array:
    """Draw fine structure that fills a volume."""
    width = log_uniform(rng, 0.8, 3)
    field = rng.standard_normal((slices + 6, side, side), np.float32)
    field = ndimage.gaussian_filter(field, (log_uniform(rng, 0.9, 2.5), width, width))[3:-3]
    field = field / field.std() - rng.uniform(-0.5, 1.5)
    shaped = np.maximum(field, 0) if rng.random() < 0.6 else 1 + np.tanh(rng.uniform(1, 4) * field)
    return np.asarray(rng.uniform(5, 60) + log_uniform(rng, 25, 100) * shaped, np.float32)


def clean_volume(rng: Generator, scenes: Scenes, slices: int, side: int) -> tuple[Array, Array]:
    """Draw (z, y, x), at times still; and mark its features that last for one slice only."""
    choice = rng.random()
    if choice < 0.15:
        volume = _tissue_volume(rng, slices, side)
    elif choice < 0.3:
        still = _SCENES[rng.choice(3)](rng, scenes, side, 1)
        drift = smooth_field(rng, side, 3) * np.float32(rng.normal(0, 1))
        volume = still + drift * np.arange(slices, dtype=np.float32)[:, None, None]
    else:
        volume = scenes.volume(rng, slices, side)
    events = np.zeros(volume.shape, bool)
    for _ in range(rng.integers(1, 12) * (rng.random() < 0.6)):
        y, x = np.indices((side, side)) - rng.uniform(0, side, (2, 1, 1))
        z, spot = rng.integers(slices), np.hypot(y, x) < log_uniform(rng, 1.5, 14)
        height = log_uniform(rng, 6, 90) * rng.choice([1, 1, -0.5])
        volume[z] += blur(spot.astype(np.float32), rng.uniform(0.3, 0.8)) * height
        events[z] |= spot
    return volume, events


def volume_shot(
    rng: Generator, scenes: Scenes, slices: int, side: int, source: str, blanks: float = 0
) -> Shot:
    """Draw a (1, slices, side, side) volume, of more than three slices."""
    clean, events = clean_volume(rng, scenes, slices, side)
    shot = _noisy(rng, np.ascontiguousarray(clean.transpose(1, 2, 0)), source)
    shot = shot._replace(events=events)
    return _laid_out(_blanked(rng, shot) if rng.random() < blanks else shot, True)


def planes_shot(rng: Generator, scenes: Scenes, side: int, source: str) -> Shot:
    """Draw four related channels, as slices: the planes of a mosaic, or bands of a spectrum."""
    draw = sharp_photograph if rng.random() < 0.65 else dense_texture
    step = int(rng.integers(1, 3))
    colours = draw(rng, scenes, step * side, 3)
    planes = [
        colours[y::step, x::step]
        @ np.float32(rng.dirichlet([0.5] * 3) * log_uniform(rng, 0.4, 1.2))
        for y, x in rng.permutation([(0, 0), (0, 1), (1, 0), (1, 1)]) * (step - 1)
    ]
    return _laid_out(_noisy(rng, np.dstack(planes), source), True)


def draw_source(rng: Generator, shares: dict[str, float]) -> str:
    """Choose a source of noise."""
    chances = np.array(list(shares.values()))
    return list(shares)[rng.choice(len(shares), p=chances / chances.sum())]
