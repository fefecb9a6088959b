"""Faint features whose significance is known, which a denoiser must not erase.

A feature's score is its peak after a filter of its own shape, in standard deviations of the noise
after that filter. The noise is measured in the shot itself, so the score holds for any spectrum.
"""

import cv2
import numpy as np
from numpy.random import Generator

from nlmlearn._types import Array
from training.instruments import Shot
from training.scenes import blur, log_uniform

_SCORES = (4, 10)
_WIDTHS = (0.7, 6)  # Pixels.
_CLIPPED = 1e-3  # An extreme value that is this common was clipped.
# Per pixel. The more often a network meets faint spots, the more it finds in noise alone.
_SPARSE, _DENSE = (3e-5, 7e-4), (7e-4, 4e-3)


def _line(rng: Generator, width: float) -> Array:
    """Draw a segment with a Gaussian profile, often along the rows or the columns."""
    half = round(log_uniform(rng, 6, 30))
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    angle = rng.uniform(0, np.pi) if rng.random() < 0.6 else rng.integers(2) * np.pi / 2
    along, across = (y * np.cos(a) + x * np.sin(a) for a in (angle, angle + np.pi / 2))
    beyond = np.maximum(np.abs(along) - half + 3, 0)
    return np.asarray(np.exp(-((across / min(width, 1.5)) ** 2) - beyond**2))


def _shape(rng: Generator, width: float) -> Array:
    """Draw a spot, a disc or a line of about unit height."""
    choice, half = rng.random(), int(3 * width) + 1
    y, x = np.mgrid[-half : half + 1, -half : half + 1] - rng.uniform(-0.5, 0.5, (2, 1, 1))
    if choice < 0.7:
        stretch = np.exp(rng.normal(0, 0.12))
        shape = np.exp(-((y * stretch) ** 2 + (x / stretch) ** 2) / (2 * width**2))
    elif choice < 0.88:
        shape = np.clip(1.8 * width - np.hypot(y, x) + 0.5, 0, 1)
    else:
        shape = _line(rng, width)
    return np.asarray(shape, np.float32)


def _tint(rng: Generator, channels: int) -> Array:
    """Draw a feature's share in each channel. A dye shows in one channel alone."""
    choice = rng.random()
    tint = np.eye(channels)[rng.integers(channels)] if choice < 0.5 else np.ones(channels)
    return np.asarray(tint * rng.uniform(0.3, 1, channels) if choice > 0.8 else tint, np.float32)


def _height(noise: Array, shape: Array, tint: Array, place: Array) -> float:
    """Return the height at which a feature has a score of 1, in (y, x, channels) ``noise``."""
    reach = 16 + 2 * len(shape)
    top, left = np.maximum(place - reach, 0)
    near = np.ascontiguousarray(noise[top : place[0] + reach, left : place[1] + reach] @ tint)
    return float(cv2.filter2D(near, -1, shape).std() / (np.sum(shape**2) * np.sum(tint**2)))


def with_features(rng: Generator, shot: Shot) -> Shot:
    """Add features to a (y, x) or (y, x, 3) shot, and mark them."""
    noisy, clean = (np.atleast_3d(picture).astype(np.float32) for picture in shot[:2])
    (side, _, channels), dense = noisy.shape, rng.random() < 0.1
    signal, marks = np.zeros_like(noisy), np.zeros((side, side), np.float32)
    noise, alike = noisy - clean, dense or rng.random() < 0.4
    width, tint, sign = log_uniform(rng, *_WIDTHS), _tint(rng, channels), rng.choice([1, 1, -1])
    count = side**2 * (log_uniform(rng, *_DENSE) / width if dense else log_uniform(rng, *_SPARSE))
    for place in rng.integers(side, size=(int(count) + 1, 2)):
        if not alike:
            width, tint = log_uniform(rng, *_WIDTHS), _tint(rng, channels)
            sign = rng.choice([1, 1, -1])
        shape = _shape(rng, width)
        score = log_uniform(rng, *_SCORES) * (log_uniform(rng, 1, 4) if rng.random() < 0.2 else 1)
        height = sign * score * _height(noise, shape, tint, place)
        corner = place - len(shape) // 2
        inside = tuple(slice(max(first, 0), min(first + len(shape), side)) for first in corner)
        part = shape[*(slice(s.start - a, s.stop - a) for s, a in zip(inside, corner, strict=True))]
        signal[inside] += height * part[..., None] * tint
        marks[inside] = np.maximum(marks[inside], np.sqrt(part))
    low, high = (
        end if np.mean(noisy == end) > _CLIPPED else beyond
        for end, beyond in ((noisy.min(), -np.inf), (noisy.max(), np.inf))
    )
    signal = np.clip(signal, np.minimum(low - clean, 0), np.maximum(high - clean, 0))
    noisy, clean = np.clip(noisy + signal, low, high), clean + signal
    form = shot.noisy.shape
    return shot._replace(noisy=noisy.reshape(form), clean=clean.reshape(form), marks=marks[None])


def crowded_stars(rng: Generator, clean: Array) -> Shot:
    """Image so many undersampled stars that little of the sky is empty."""
    density, tail = log_uniform(rng, 0.005, 0.3), rng.uniform(0.7, 2)
    fluxes = rng.pareto(tail, clean.shape[:2]).clip(0, log_uniform(rng, 30, 3000))
    stars = (rng.random(fluxes.shape) < density) * log_uniform(rng, 1, 20) * fluxes
    stars = stars[..., None] * rng.lognormal(0, 0.2, np.atleast_3d(clean).shape)
    light = blur(stars.astype(np.float32), log_uniform(rng, 0.35, 1.3)).reshape(clean.shape)
    sky, kind = log_uniform(rng, 20, 3000), "gaussian"
    light = light + sky + clean * np.float32(log_uniform(rng, 1e-3, 0.05))
    noise = rng.standard_normal(light.shape, np.float32)
    if rng.random() < 0.5:  # In these units the sky's photons have unit variance.
        noise, kind = noise * np.sqrt(1 + np.maximum(light - sky, 0) / sky**0.5), "poisson-gaussian"
    return Shot(light + noise, light, kind, faintest=0.05)
