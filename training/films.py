"""Simulated films: layers of photographs that move, and things that blink and bleach.

``python -m training.films`` scores ``film=True`` on those of the held-out scenes.
"""

import os
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator
from scipy import ndimage

from nlmlearn import denoise
from nlmlearn._types import Array
from training import shots
from training.noise import dark_scene
from training.scenes import Scenes, blur, log_uniform, smooth_field

_MARGIN = 40


def _places(rng: Generator, frames: int, side: int, speed: float, supple: float) -> Array:
    """Return the (frames, 2, y, x) places in a picture that a moving layer shows."""
    times = np.arange(frames) - frames / 2
    shifts = speed * (rng.normal(size=2) * times[:, None])
    shifts += speed * rng.exponential(0.15) * rng.normal(size=(frames, 2)).cumsum(0).cumsum(0) / 2
    shifts += (rng.random() < 0.3) * speed * rng.uniform(0, 1) * rng.normal(size=(frames, 2))
    grid = np.indices((side, side), np.float32)[::-1] - side / 2
    drift = np.tensordot(speed * 0.002 * rng.normal(size=(2, 2)), grid, 1)
    drift += supple * speed * np.stack([smooth_field(rng, side, side // 32 + 2) for _ in "xy"])
    places = grid + side / 2 + _MARGIN + shifts[..., None, None] + np.multiply.outer(times, drift)
    return np.asarray(places, np.float32)


def _seen(picture: Array, places: Array) -> Array:
    x, y = places.swapaxes(0, 1).reshape(2, -1, places.shape[-1])
    seen = cv2.remap(picture, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
    return np.asarray(seen).reshape(places[:, 0].shape)


def _events(rng: Generator, film: Array) -> None:
    """Add spots that flash for one frame or fade over several, and some that fly."""
    frames, side = film.shape[:2]
    y, x = np.indices((side, side), np.float32)
    for _ in range(rng.integers(1, 25)):
        first, radius, place = (
            rng.integers(frames),
            log_uniform(rng, 1, 10),
            rng.uniform(0, side, 2),
        )
        height, lasts = log_uniform(rng, 8, 120), rng.random() < 0.5
        velocity = rng.normal(0, 5, 2) * (rng.random() < 0.3)
        for age, frame in enumerate(film[first : first + 1 + 4 * lasts]):
            top, left = (place + age * velocity).tolist()
            spot = ((y - top) ** 2 + (x - left) ** 2 < radius**2).astype(np.float32)
            frame += height * 0.7**age * blur(spot, 0.7)


def _activity(rng: Generator, frames: int, side: int) -> Array:
    """Draw factors that wax and wane from place to place, as living cells do."""
    width, lasts = log_uniform(rng, 0.6, 5), log_uniform(rng, 1, 10)
    field = rng.standard_normal((frames + 40, side, side), np.float32)
    field = ndimage.gaussian_filter(field, (lasts, width, width), truncate=2.5)[20:-20]
    return np.asarray(np.exp(field * (log_uniform(rng, 0.03, 0.3) / field.std())))


def clean_film(rng: Generator, scenes: Scenes, frames: int, side: int) -> Array:
    """Draw a grey (frames, y, x) film."""
    size, specimen = side + 2 * _MARGIN, rng.random() < 0.25
    speed = log_uniform(rng, 0.15, 3) * (rng.random() < (0.5 if specimen else 0.85))

    def picture() -> Array:
        drawn = (
            dark_scene(rng, scenes, size)
            if specimen
            else shots.sharp_photograph(rng, scenes, size, 1)
        )
        return np.ascontiguousarray(drawn, np.float32)

    film = _seen(picture(), _places(rng, frames, side, speed, rng.exponential(0.05)))
    for _ in range(rng.choice(3, p=[0.7, 0.3, 0] if specimen else [0.3, 0.4, 0.3])):
        places = _places(rng, frames, side, log_uniform(rng, 0.3, 4), rng.exponential(0.2))
        outline = smooth_field(rng, size, int(rng.integers(3, 9))) - rng.uniform(0, 1.2)
        cover = _seen(np.clip(outline * log_uniform(rng, 5, 40), 0, 1), places)
        film += cover * (_seen(picture(), places) - film)
    if rng.random() < (0.7 if specimen else 0.2):
        film *= _activity(rng, frames, side)
    if rng.random() < 0.06:  # A cut.
        first = int(rng.integers(1, frames))
        film[first:] = _seen(picture(), _places(rng, frames, side, speed, 0))[first:]
    if rng.random() < (0.8 if specimen else 0.2):
        _events(rng, film)
    if rng.random() < 0.3:
        gains = rng.normal(0, 0.015) * np.arange(frames) + rng.normal(0, 0.01, frames)
        film *= np.exp(gains, dtype=np.float32)[:, None, None]
    return film


def main(count: int = 50, frames: int = 15, side: int = 128) -> None:
    """Print the mean gain in the middle frame. The noise is told with an error, as it is found."""
    scenes, rng = Scenes.load(Path(os.environ["NLMLEARN_DATA"]))[1], np.random.default_rng(0)
    gains, middle = [], frames // 2
    for sigma in rng.uniform(8, 30, count):
        clean = clean_film(rng, scenes, frames, side)
        noisy = clean + sigma * rng.lognormal(0, 0.08) * rng.normal(size=clean.shape)
        results = denoise(noisy[middle], sigma), denoise(noisy, sigma, film=True)[middle]
        alone, helped = (np.mean((a - clean[middle]) ** 2) + 0.01 * sigma**2 for a in results)
        gains.append(10 * np.log10(alone / helped))
    print(f"film=True gains {np.mean(gains):.2f} dB over single frames.")


if __name__ == "__main__":
    main()
