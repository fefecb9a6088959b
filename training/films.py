"""Simulated films: layers of photographs that move, and things that blink and bleach.

``python -m training.films`` scores ``film=True`` on those of the held-out scenes.
"""

import math
import os
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator
from scipy import signal

from nlmlearn import denoise
from nlmlearn._types import Array
from training import instruments, shots
from training.instruments import Shot
from training.noise import coloured, dark_scene, photograph, scene, white
from training.scenes import Scenes, blur, grey, log_uniform, smooth_field

_MARGIN = 40
_CLEAR = 4  # Standard deviations, by which an event's whole area stands out of the noise.
_RIPPLED = 0.08  # The share of grey films with electrical interference.
# The chances of each source of noise.
_GREY = {
    "white": 0.36, "detector": 0.24, "photons": 0.1, "mixed": 0.13, "camera": 0.08, "speckle": 0.05,
    "photomultiplier": 0.1,
}  # fmt: skip
_COLOUR = {"white": 0.42, "camera": 0.42, "detector": 0.08, "mixed": 0.08}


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
    """Return the (frames, y, x, channels) that a picture shows at some places."""
    x, y = places.swapaxes(0, 1).reshape(2, -1, places.shape[-1])
    seen = cv2.remap(picture, x, y, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
    return np.asarray(seen).reshape(*places[:, 0].shape, -1)


def _flashes(rng: Generator, film: Array, sigma: float) -> Array:
    """Add spots that flash for one frame or fade over several, and some that fly; mark clear ones.

    Most are faint beside noise of ``sigma``: those are the ones that averaging loses.
    """
    frames, side = film.shape[:2]
    (y, x), marks = np.indices((side, side), np.float32), np.zeros(film.shape[:3], bool)
    for _ in range(rng.integers(1, 4 * frames + 1)):
        first, radius = rng.integers(frames), log_uniform(rng, 1.2, 14)
        score = log_uniform(rng, 4, 20) * rng.choice([1, 1, 1, -1])  # Of its whole area.
        height = score * sigma / (1.77 * radius) * rng.uniform(0.6, 1.2, film.shape[3])
        place, velocity = rng.uniform(0, side, 2), rng.normal(0, 5, 2) * (rng.random() < 0.25)
        softness = rng.choice([0.2, 0.6, radius / 4])
        decay = rng.uniform(0.4, 0.9)
        for age, frame in enumerate(film[first : first + rng.choice([1, 1, 2, 10, 10])]):
            top, left = (place + age * velocity).tolist()
            spot = ((y - top) ** 2 + (x - left) ** 2 < radius**2).astype(np.float32)
            frame += blur(spot, softness)[..., None] * np.float32(height * decay**age)
            beside = slice(max(first + age - 1, 0), first + age + 2)  # A ghost would show there.
            marks[beside] |= (spot > 0) & (abs(score) * decay**age > _CLEAR)
    return marks


def _firing(rng: Generator, frames: int, side: int) -> Array:
    """Draw (frames, y, x) of small sources that light up at once and decay, about 1 at most."""
    width, decay = log_uniform(rng, 0.6, 2.5), np.exp(-1 / log_uniform(rng, 0.2, 8))
    count = int(side**2 / width**2 * log_uniform(rng, 0.001, 0.06)) + 1
    rises = rng.exponential(1, (frames + 16, count))
    rises *= rng.random(rises.shape) < log_uniform(rng, 0.01, 0.3)
    traces = signal.lfilter([1], [1, -decay], rises * rng.lognormal(-1, 0.6, count), axis=0)
    sources = np.zeros((side, side, frames), np.float32)
    sources[*rng.integers(side, size=(2, count))] = traces[16:].T * 2 * np.pi * width**2
    return np.atleast_3d(blur(sources, width)).transpose(2, 0, 1)


def _activity(rng: Generator, frames: int, side: int) -> Array:
    """Draw factors that wax and wane from place to place, as living cells do."""
    width, lasts = log_uniform(rng, 0.6, 5), log_uniform(rng, 1, 10)
    times = np.arange(-2.5 * lasts, frames + 2.5 * lasts, lasts)
    mixing = np.exp(-0.5 * (np.subtract.outer(times, np.arange(frames)) / lasts) ** 2)
    field = blur(rng.standard_normal((side, side, len(times)), np.float32), width)
    field = (field @ mixing.astype(np.float32)).transpose(2, 0, 1)
    return np.asarray(np.exp(field * (log_uniform(rng, 0.02, 0.25) / field.std())))


def clean_film(
    rng: Generator, scenes: Scenes, frames: int, side: int, channels: int, sigma: float
) -> tuple[Array, Array]:
    """Draw (frames, y, x, channels), and mark its events that stand out of noise of ``sigma``."""
    size, specimen = side + 2 * _MARGIN, rng.random() < (0.42 if channels == 1 else 0.12)
    speed = log_uniform(rng, 0.15, 3) * (rng.random() < (0.4 if specimen else 0.85))

    def picture() -> Array:
        if not specimen:
            drawn = (shots.sharp_photograph if rng.random() < 0.8 else scene)(
                rng, scenes, size, channels
            )
            return np.ascontiguousarray(drawn, np.float32)
        drawn = np.dstack([dark_scene(rng, scenes, size) for _ in range(channels)])
        if rng.random() < 0.5:  # Detail down to the pixel, as at low magnification.
            grain = blur(white(rng, drawn[..., 0]), log_uniform(rng, 0.4, 1.2))
            drawn *= np.exp(grain * (rng.uniform(0.05, 0.35) / grain.std()))[..., None]
        return np.ascontiguousarray(drawn, np.float32)

    film = _seen(picture(), _places(rng, frames, side, speed, rng.exponential(0.05)))
    for _ in range(rng.choice(3, p=[0.8, 0.2, 0] if specimen else [0.3, 0.4, 0.3])):
        places = _places(rng, frames, side, log_uniform(rng, 0.3, 4), rng.exponential(0.2))
        outline = smooth_field(rng, size, int(rng.integers(3, 9))) - rng.uniform(0, 1.2)
        cover = _seen(np.clip(outline * log_uniform(rng, 5, 40), 0, 1), places)
        film += cover * (_seen(picture(), places) - film)
    if rng.random() < (0.6 if specimen else 0.12):
        film *= _activity(rng, frames, side)[..., None]
    if rng.random() < (0.55 if specimen else 0.04):
        light = np.float32(log_uniform(rng, 2, 12) * sigma) if rng.random() < 0.4 else film
        film += _firing(rng, frames, side)[..., None] * light
    if frames > 1 and rng.random() < 0.14:  # A cut.
        first = int(rng.integers(1, frames))
        film[first:] = _seen(picture(), _places(rng, frames, side, speed, 0))[first:]
    flashing = rng.random() < (0.6 if specimen else 0.4)
    events = _flashes(rng, film, sigma) if flashing else np.zeros(film.shape[:3], bool)
    if rng.random() < 0.3:
        gains = rng.normal(0, 0.015) * np.arange(frames) + rng.normal(0, 0.01, frames)
        film *= np.exp(gains, dtype=np.float32)[:, None, None, None]
    return film, events


def _detected(rng: Generator, clean: Array, sigma: float) -> Array:
    """Count photons through a multiplier, whose gain is random, and perhaps a slow amplifier."""
    gain, excess = sigma**2 / clean.mean(), log_uniform(rng, 1, 30)
    noise = gain * rng.standard_gamma(excess * rng.poisson(clean / gain)) / excess - clean
    noise = (noise + sigma * log_uniform(rng, 0.02, 0.7) * white(rng, clean)).astype(np.float32)
    choice = rng.random()
    if choice < 0.35:
        noise = np.atleast_3d(blur(noise, *rng.uniform(0.3, 0.6, 2)))
    elif choice < 0.5:
        noise = np.atleast_3d(coloured(rng, noise))
    return np.asarray(clean + noise)


def _ripple(rng: Generator, frames: int, side: int) -> Array:
    """Draw (y, x, frames) of electrical interference: a wave with a new phase in each frame."""
    y, x = np.indices((side, side), np.float32)[..., None]
    angle = rng.uniform(0, np.pi) * (rng.random() < 0.6)
    wave = log_uniform(rng, 0.15, 2.5) * (y * np.cos(angle) + x * np.sin(angle))
    return np.asarray(np.sin(wave + rng.uniform(0, 2 * np.pi, frames)), np.float32)


def _filmed(rng: Generator, clean: Array) -> tuple[Array, Array]:
    """Pass (frames, y, x, 3) through one camera, laid out as one square picture."""
    frames, side = clean.shape[:2]
    across = math.isqrt(frames - 1) + 1
    sheet = clean[np.arange(across**2) % frames].reshape(across, across, side, side, 3)
    sheet = sheet.swapaxes(1, 2).reshape(across * side, -1, 3).clip(0, 255)
    noisy, clean = (
        half.reshape(across, side, across, side, 3).swapaxes(1, 2).reshape(-1, side, side, 3)
        for half in photograph(rng, sheet, registered=False)
    )
    return noisy[:frames], clean[:frames]


def film_shot(rng: Generator, scenes: Scenes, frames: int, side: int, channels: int) -> Shot:
    """Draw a noisy (channels, frames, y, x) film."""
    source = shots.draw_source(rng, _GREY if channels == 1 else _COLOUR)
    sigma = shots.usual_sigma(rng) if source == "white" else log_uniform(rng, 4, 35)
    colours = 3 if source == "camera" else channels
    clean, events = clean_film(rng, scenes, frames, side, colours, sigma)
    if source == "camera":
        pair = (half if channels == 3 else grey(half)[..., None] for half in _filmed(rng, clean))
        noisy, clean = (half.transpose(1, 2, 0, 3) for half in pair)
        shot = Shot(noisy, clean, "correlated")
    else:
        planes = np.ascontiguousarray(clean.transpose(1, 2, 0, 3)).reshape(side, side, -1)
        if source == "white":
            shot = instruments.gaussian(rng, planes, sigma)
        elif source == "detector":
            planes = np.maximum(planes, 0) + log_uniform(rng, 0.3, 20)
            shot = Shot(_detected(rng, planes, sigma), planes, "poisson-gaussian")
        else:
            shot = getattr(instruments, source)(rng, planes)
        if channels == 1 and rng.random() < _RIPPLED:
            height = log_uniform(rng, 0.3, 2.5) * np.std(shot.noisy - shot.clean)
            shot = shot._replace(noisy=shot.noisy + height * _ripple(rng, frames, side), kind="")
    noisy, clean = (
        half.reshape(side, side, frames, -1).transpose(3, 2, 0, 1).astype(np.float32, "C")
        for half in shot[:2]
    )
    return shot._replace(noisy=noisy, clean=clean, events=events)


def main(count: int = 50, frames: int = 15, side: int = 128) -> None:
    """Print the mean gain in the middle frame. The noise is told with an error, as it is found."""
    scenes, rng = Scenes.load(Path(os.environ["NLMLEARN_DATA"]))[1], np.random.default_rng(0)
    gains, middle = [], frames // 2
    for sigma in rng.uniform(8, 30, count):
        clean = clean_film(rng, scenes, frames, side, 1, sigma)[0][..., 0]
        noisy = clean + sigma * rng.lognormal(0, 0.08) * rng.normal(size=clean.shape)
        results = denoise(noisy[middle], sigma), denoise(noisy, sigma, film=True)[middle]
        alone, helped = (np.mean((a - clean[middle]) ** 2) + 0.01 * sigma**2 for a in results)
        gains.append(10 * np.log10(alone / helped))
    print(f"film=True gains {np.mean(gains):.2f} dB over single frames.")


if __name__ == "__main__":
    main()
