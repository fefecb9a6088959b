"""Synthetic textures that photographs seldom show: a microscope's specimens, and ridges."""

import cv2
import numpy as np
from numpy.random import Generator
from scipy import fft

from nlmlearn._types import Array
from training.scenes import blur, log_uniform, smooth_field


def specimen(rng: Generator, side: int) -> Array:
    """Draw glowing fibres, grains and bodies on a dark ground, as under a microscope."""
    size = 2 * side
    fibres = np.zeros((size, size), np.uint8)
    heading, disorder = rng.uniform(0, np.pi), log_uniform(rng, 0.1, 3)
    steps, bend = int(log_uniform(rng, 3, 40)), log_uniform(rng, 0.02, 0.6)
    most = 2500 / steps
    for _ in range(int(log_uniform(rng, most / 5 if rng.random() < 0.4 else 5, most))):
        angles = heading + rng.normal(0, disorder) + rng.normal(0, bend, steps).cumsum()
        path = rng.uniform(0, size, 2) + 7 * np.stack([np.cos(angles), np.sin(angles)], 1).cumsum(0)
        shade, width = log_uniform(rng, 50, 255), int(log_uniform(rng, 1, 5))
        cv2.polylines(fibres, [path.astype(np.int32)], False, shade, width, cv2.LINE_AA)
    picture = cv2.resize(fibres.astype(np.float32), (side, side), interpolation=cv2.INTER_AREA)
    grains = (rng.random((side, side)) < log_uniform(rng, 1e-4, 2e-2)) * rng.exponential(
        800, (side, side)
    )
    body = 1 / (
        1
        + np.exp(
            log_uniform(rng, 2, 30) * (smooth_field(rng, side, 5) - rng.normal(0, 0.8)).clip(-2, 2)
        )
    )
    texture = np.exp(
        rng.uniform(0.05, 0.4) * smooth_field(rng, side, int(rng.integers(12, side // 2)))
    )
    a, b, c = rng.dirichlet([0.7, 0.4, 0.6])
    picture = (a * picture + b * grains + 120 * c) * texture * (body + log_uniform(rng, 0.01, 1))
    picture = blur(picture.astype(np.float32), log_uniform(rng, 0.6, 2.2))
    picture += log_uniform(rng, 0.05, 1.5) * blur(picture, rng.uniform(3, 8))
    return np.asarray(picture * np.float32(255 / max(picture.max(), 1e-6)))


def tissue(rng: Generator, side: int) -> Array:
    """Draw a texture of unit variance with detail on all scales, in patches that have a grain."""
    down, across = np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)
    radius, angle = np.hypot(down, across), np.arctan2(down, across)
    knee, limit = log_uniform(rng, 0.01, 0.08), log_uniform(rng, 0.1, 0.5)
    gain = np.hypot(radius, knee) ** -rng.uniform(0.8, 1.8) * np.exp(-((radius / limit) ** 2))
    order, texture = log_uniform(rng, 0.3, 40), np.zeros((side, side), np.float32)
    for _ in range(3):
        grain = np.exp(-order * np.sin(angle - rng.uniform(0, np.pi)) ** 2) + 0.03
        noise = fft.rfft2(rng.standard_normal((side, side), np.float32))
        part = fft.irfft2(noise * np.float32(gain * grain), (side, side))
        texture += part / part.std() * (1.1 + np.tanh(2 * smooth_field(rng, side, 3)))
    return np.asarray((texture - texture.mean()) / texture.std())


def ridges(rng: Generator, side: int) -> Array:
    """Draw a periodic texture, as of prints, cloth or crystals."""
    y, x = np.indices((side, side))
    angle, period = rng.uniform(0, np.pi), log_uniform(rng, 2.5, 14)
    phase = (
        x * np.cos(angle) + y * np.sin(angle) + log_uniform(rng, 1, 25) * smooth_field(rng, side, 4)
    )
    waves = np.tanh(log_uniform(rng, 0.5, 3) * np.sin(2 * np.pi * phase / period))
    depth = log_uniform(rng, 15, 90) * (1 + 0.3 * smooth_field(rng, side, 12))
    return np.asarray(waves * depth, np.float32)


def woven(rng: Generator, picture: Array) -> Array:
    """Lay patches of stripes or of a weave over a square picture."""
    side, pattern = len(picture), np.zeros(picture.shape[:2], np.float32)
    for _ in range(rng.integers(1, 4)):
        waves = ridges(rng, 2 * side)
        if rng.random() < 0.25:
            waves += rng.uniform(0.3, 1) * np.rot90(waves)
        edge = log_uniform(rng, 2, 40) * (smooth_field(rng, side, 3) + rng.normal(0.2, 0.7))
        pattern += np.clip(edge, 0, 1) * (waves[:side, :side] * rng.uniform(0.3, 1) - pattern)
    return np.asarray((picture.T * rng.uniform(0.4, 1) + pattern.T).T)


def extreme(rng: Generator, side: int) -> Array:
    """Draw stars, or steps and slopes, of up to 30,000 noise levels."""
    if rng.random() < 0.5:
        points = np.zeros((side, side), np.float32)
        count = int(log_uniform(rng, 1, 30))
        points[tuple(rng.integers(side, size=(2, count)))] = 10 ** rng.uniform(1, 5, count)
        return blur(points, log_uniform(rng, 0.25, 2.5))
    steps = smooth_field(rng, side, int(rng.integers(2, 7))) > rng.normal(0, 0.5)
    steps = blur(steps.astype(np.float32), log_uniform(rng, 0.1, 2))
    steps *= log_uniform(rng, 50, 3e4) * rng.choice([-1, 1])
    return steps + smooth_field(rng, side, 3) * log_uniform(rng, 0.1, 100)
