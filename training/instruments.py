"""Simulated noise of scientific instruments, on (y, x), (y, x, 3) or (y, x, slices) pictures."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.random import Generator
from scipy import ndimage

from nlmlearn._types import Array
from training.noise import coloured, white
from training.scenes import blur, log_uniform, smooth_field


class Shot(NamedTuple):
    """A noisy picture and its clean copy.

    ``kind`` is one of ``KINDS``, "clean", or "" if no name fits. The noise is ``uneven``
    if its level depends on the place, and is as good as none below ``faintest``. Parts of a
    ``masked`` picture are constant. ``events`` marks the (z, y, x) pixels of brief, clear events,
    and ``marks`` says from 0 to 1 how far they belong to faint features.
    """

    noisy: Array
    clean: Array
    kind: str = ""
    uneven: bool = False
    faintest: float = 0.3
    masked: bool = False
    events: Array | None = None
    marks: Array | None = None


def spread(plane: Array, like: Array) -> Array:
    """Shape a (y, x) map to multiply a picture."""
    return plane.reshape(plane.shape + (1,) * (like.ndim - 2))


def _vignetting(rng: Generator, like: Array) -> Array:
    """Draw the factors by which a flat-field correction amplifies the corners."""
    side = len(like)
    middle = np.float32(rng.normal(0.5, 0.03, (2, 1, 1)))
    squares = np.sum((np.indices((side, side), np.float32) / side - middle) ** 2, axis=0)
    field = 1 + (log_uniform(rng, 1.5, 6) - 1) * (2 * squares) ** rng.uniform(1, 2.5)
    return spread(field / np.sqrt(np.mean(field**2)), like)


def uneven_field(rng: Generator, like: Array) -> Array:
    """Draw factors of the level: noisy corners, a bump, a slope, a step or waves."""
    side, choice = len(like), rng.random()
    y, x = np.indices((side, side), np.float32) / side - np.float32(
        rng.uniform(0.3, 0.7, (2, 1, 1))
    )
    slope = y * np.float32(np.cos(angle := rng.uniform(0, 7))) + x * np.float32(np.sin(angle))
    if choice < 0.15:
        return _vignetting(rng, like)
    if choice < 0.45:
        shape = np.exp(-(y**2 + x**2) / log_uniform(rng, 0.04, 0.4))
    elif choice < 0.7:
        shape = np.tanh(slope * (log_uniform(rng, 1, 5) if choice < 0.6 else 100))
    else:
        shape = smooth_field(rng, side, int(rng.integers(2, 5)))
    shape = (shape - shape.min()) / np.ptp(shape)
    field = 1 + (log_uniform(rng, 1.3, 6) - 1) * (shape if rng.random() < 0.6 else 1 - shape)
    return spread(field / np.sqrt(np.mean(field**2)), like)


def _unit(noise: Array) -> Array:
    return np.asarray((noise - noise.mean()) / (noise.std() + 1e-12), np.float32)


def heavy_tailed(rng: Generator, like: Array) -> Array:
    """Draw independent noise that may be skewed, or have heavy or light tails."""
    choice, normal = rng.random(), white(rng, like)
    if choice < 0.4:
        return normal
    if choice < 0.65:  # Some pixels are noisier than others.
        return _unit(normal * np.exp(rng.uniform(0.1, 0.55) * white(rng, like)))
    if choice < 0.72:
        return _unit(
            normal * np.where(rng.random(like.shape) < log_uniform(rng, 0.003, 0.1), 3.5, 1)
        )
    if choice < 0.75:
        return _unit(rng.random(like.shape))
    draws = rng.standard_gamma(log_uniform(rng, 0.8, 12), like.shape, np.float32)
    return _unit(np.log(draws + 1e-5) if choice < 0.87 else draws)


def _streaked(rng: Generator, noise: Array) -> Array:
    """Give noise directions that change across the frame, as back-projection does."""
    y, x = np.mgrid[-7:8, -7:8]
    total, width, length = 0 * noise, log_uniform(rng, 0.4, 1), log_uniform(rng, 0.8, 4)
    for angle in rng.uniform(0, np.pi, 2):
        along, across = (y * np.cos(a) + x * np.sin(a) for a in (angle, angle + np.pi / 2))
        taps = np.exp(-((along / length) ** 2) / 2 - (across / width) ** 2 / 2)
        part = _unit(cv2.filter2D(noise, -1, taps.astype(np.float32)))
        total += part * spread(1.1 + np.tanh(smooth_field(rng, len(noise), 2)), noise)
        noise = white(rng, noise)
    total -= rng.uniform(0, 0.9) * blur(total, log_uniform(rng, 1.2, 3))
    return _unit(_unit(total) + log_uniform(rng, 0.02, 0.5) * noise)


def _lines(rng: Generator, like: Array) -> Array:
    """Draw offsets of rows or columns, or scan lines that drift."""
    rows, columns, *rest = like.shape
    rest = [n if rng.random() < 0.5 else 1 for n in rest]
    if rng.random() < 0.6:
        offsets = rng.standard_normal((rows, 1, *rest), np.float32) * log_uniform(rng, 0.05, 0.6)
    else:
        coarse = rng.standard_normal((rows, int(columns / log_uniform(rng, 3, 60)) + 2), np.float32)
        offsets = spread(cv2.resize(coarse, (columns, rows)), like) * log_uniform(rng, 0.1, 1.2)
    return offsets if rng.random() < 0.55 else offsets.swapaxes(0, 1)


def _through_slices(rng: Generator, noise: Array) -> Array:
    """Let some volumes' slices, or some pictures' colours, share noise."""
    if noise.ndim == 2 or rng.random() > 0.3:
        return noise
    if noise.shape[2] == 3:
        return _unit(noise + rng.uniform(0, 3) * noise.mean(axis=2, keepdims=True))
    rims = np.roll(noise, 1, 2) + np.roll(noise, -1, 2) * (rng.random() < 0.5)
    return _unit(noise + rng.uniform(0.1, 0.7) * rims)


def _stored(rng: Generator, shot: Shot) -> Shot:
    """Round and clip some pictures; the clean one is then what many such shots average to."""
    if rng.random() < 0.55:
        return shot
    noisy, clean = np.rint(shot.noisy).clip(0, 255), shot.clean.clip(0, 255)
    return shot._replace(noisy=noisy, clean=clean)


def mixed(rng: Generator, clean: Array) -> Shot:
    """Add noise whose distribution, spectrum and level are each drawn on their own."""
    noise, choice, kind = heavy_tailed(rng, clean), rng.random(), "correlated"
    if choice < 0.22:
        noise = coloured(rng, noise)
    elif choice < 0.34:
        noise = _streaked(rng, noise)
    elif choice < 0.5:  # A slow amplifier, or a little interpolation.
        noise = _unit(noise + rng.uniform(-0.15, 0.5) * np.roll(noise, 1, int(rng.integers(2))))
        kind = ""
    else:
        kind = "gaussian"
    noise = _through_slices(rng, noise)
    for _ in range(rng.choice(3, p=[0.72, 0.22, 0.06])):
        noise, kind = noise + _lines(rng, noise), kind.replace("gaussian", "")
    choice, brightness = rng.random(), np.maximum(clean, 0) / 255
    if choice < 0.45:
        power = 0.5 if choice < 0.22 else rng.uniform(-0.5, 1)
        noise = noise * (brightness + log_uniform(rng, 0.01, 0.5)) ** power
        kind = kind.replace("gaussian", "poisson-gaussian" if power == 0.5 else "correlated")
    if uneven := rng.random() < 0.3:
        noise = noise * uneven_field(rng, noise)
    noisy = clean + noise * (log_uniform(rng, 2, 60) / noise.std())
    return _stored(rng, Shot(noisy, clean, kind, uneven))


def gaussian(rng: Generator, clean: Array, sigma: float) -> Shot:
    """Add white noise."""
    gains = np.exp(rng.normal(0, 0.3, 3)) if clean.shape[2:] == (3,) and rng.random() < 0.12 else 1
    shot = Shot(clean + np.float32(sigma * gains) * white(rng, clean), clean, "gaussian")
    return _stored(rng, shot) if rng.random() < 0.6 else shot


def photons(rng: Generator, clean: Array) -> Shot:
    """Count photons, from about one a pixel to linear data of 16 stops."""
    clean = np.maximum(clean, 0)
    if rng.random() < 0.4:
        # Over so many stops, a scene's finest grain outgrows the photons' noise in the lights.
        clean = clean + rng.uniform(0, 2) * blur(white(rng, clean), rng.uniform(0.2, 0.6))
        light = log_uniform(rng, 3, 100) * 2 ** (rng.uniform(5, 17) * clean / max(clean.max(), 1))
        read = log_uniform(rng, 0.5, 6)
    else:
        light = clean * (clean / 255) ** rng.uniform(0, 1.2) + 1e-4
        light += log_uniform(rng, 0.1, 10) * (rng.random() < 0.65)
        light *= log_uniform(rng, 0.9, 600) / light.mean()
        read = log_uniform(rng, 0.03, 1.5) * np.sqrt(light.mean()) * (rng.random() < 0.7)
    noisy = rng.poisson(light) + read * heavy_tailed(rng, light)
    if rng.random() < 0.15:
        noisy += read * _lines(rng, light)
    return Shot(noisy, light, "poisson-gaussian", faintest=0.1)


def photomultiplier(rng: Generator, clean: Array) -> Shot:
    """Scan with a detector whose pulses vary in height, and may be smeared along the scan line."""
    light = np.maximum(clean, 0) + log_uniform(rng, 0.5, 40)
    light *= log_uniform(rng, 0.25, 25) / light.mean()
    evenness = log_uniform(rng, 0.6, 6)  # At 1 the pulses' heights are exponential.
    noisy = rng.standard_gamma(evenness * rng.poisson(light)) / evenness
    noisy += log_uniform(rng, 0.01, 0.5) * (rng.random() < 0.6) * white(rng, light)
    kind, choice = "poisson-gaussian", rng.random()
    if choice < 0.5:
        steps, width, axis = np.arange(-4, 5), rng.uniform(0.35, 1.2), int(rng.random() < 0.8)
        decay = np.exp(-np.abs(steps) / width) * (steps >= 0)
        taps = decay if choice < 0.2 else np.exp(-0.5 * (steps / width) ** 2)
        noisy, light = (ndimage.convolve1d(a, taps / taps.sum(), axis) for a in (noisy, light))
        kind = "correlated"
    if rng.random() < 0.3:
        gain = log_uniform(rng, 4, 100)
        return Shot(np.rint(gain * noisy), gain * light, kind, faintest=0.3)
    return Shot(noisy, light, kind, faintest=0.05)


def rendered(rng: Generator, clean: Array) -> Shot:
    """Make linear light with a few lamps, and noise in proportion to it, as a ray tracer does."""
    light = (np.maximum(clean, 0) / 255) ** rng.uniform(1.8, 2.6) + log_uniform(rng, 5e-4, 0.03)
    side = len(clean)
    for _ in range(rng.integers(3)):
        y, x = np.indices((side, side), np.float32) - np.float32(rng.uniform(0, side, (2, 1, 1)))
        lamp = np.exp(-(y**2 + x**2) / (2 * (side * log_uniform(rng, 0.01, 0.06)) ** 2))
        light = light + log_uniform(rng, 1, 100) * spread(lamp, light)
    samples = log_uniform(rng, 3, 300)
    factors = rng.standard_gamma(samples, light.shape, np.float32) / samples
    if rng.random() < 0.4:  # All colours follow the same rays.
        factors += rng.uniform(0.5, 1) * (spread(np.atleast_3d(factors)[..., 0], light) - factors)
    return Shot(1000 * light * factors, 1000 * light, "correlated", faintest=0.01)


def blotched(rng: Generator, clean: Array) -> Shot:
    """Add fine grain, and the coarse colour blotches of a film scan or a phone's night picture."""
    blotches = blur(white(rng, clean), log_uniform(rng, 2, 7))
    blotches = _unit(blotches - rng.uniform(0.85, 1) * blotches.mean(axis=2, keepdims=True))
    fine = white(rng, clean[..., 0])
    fine = spread(coloured(rng, fine) if rng.random() < 0.5 else fine, clean)
    noise = fine + log_uniform(rng, 0.02, 0.7) * white(rng, clean)
    noise = log_uniform(rng, 2, 15) * (noise + log_uniform(rng, 0.4, 2) * blotches)
    return _stored(rng, Shot(clean + noise, clean, "correlated"))


def flat_fielded(rng: Generator, clean: Array) -> Shot:
    """Add white noise that rises toward the corners, as after a flat-field correction."""
    # With any other shape the noise network learns to take a patch of fine texture for noise.
    noise = log_uniform(rng, 3, 30) * _vignetting(rng, clean) * white(rng, clean)
    return Shot(clean + noise, clean, "gaussian", uneven=True)


def steep_shading(rng: Generator, clean: Array) -> Shot:
    """Add white noise to a slope that spans up to 5,000 noise levels, as 16-bit images can."""
    side = len(clean)
    slope = np.tensordot(rng.normal(size=2), np.indices((side, side)) / side, 1)
    shading = slope + rng.choice([0, 0.3]) * smooth_field(rng, side, 2)
    shading *= log_uniform(rng, 30, 5000) / np.ptp(shading)
    clean = spread(shading.astype(np.float32), clean) + clean * log_uniform(rng, 1e-3, 0.3)
    return Shot(clean + white(rng, clean), clean, "gaussian", faintest=0.05)


def radar(rng: Generator, clean: Array) -> Shot:
    """Take one or two looks at ground whose brightness spans up to four powers of ten."""
    ground = (np.maximum(clean, 0) / 255 + 0.1) ** rng.uniform(0, 2)
    for _ in range(rng.integers(1, 4)):
        ground = ground * np.where(body(rng, clean), log_uniform(rng, 2, 50), 1)
    ground = (ground / ground.min()).clip(None, 1e4).astype(np.float32)
    width, looks = log_uniform(rng, 0.15, 0.8), 1 + (rng.random() < 0.25)
    power = sum(_unit(blur(white(rng, clean), width)) ** 2 for _ in range(2 * looks))
    exponent = 1 if rng.random() < 0.7 else 0.5  # Intensity, or amplitude.
    factor, ground = np.asarray(power) ** exponent, ground**exponent
    kind = "correlated" if width > 0.45 else ""
    return Shot(ground * factor / factor.mean(), ground, kind, faintest=0.1)


def point_sources(rng: Generator, clean: Array) -> Shot:
    """Count the photons of a faint background, and of stars or molecules that are barely there."""
    side, width = len(clean), log_uniform(rng, 0.6, 2)
    sky = log_uniform(rng, 5, 2000) * (1 + log_uniform(rng, 0.003, 1) * np.maximum(clean, 0) / 255)
    count = int(side**2 / width**2 * log_uniform(rng, 2e-4, 6e-3)) + 1
    # In standard deviations of a matched filter. Faint sources outnumber bright ones.
    scores = np.minimum(log_uniform(rng, 2, 8) * (1 + rng.pareto(rng.uniform(1.5, 6), count)), 300)
    points = np.zeros((2 * side, 2 * side), np.float32)
    points[*rng.integers(2 * side, size=(2, count))] = 4 * scores * 2 * np.sqrt(np.pi) * width
    sources = cv2.resize(blur(points, 2 * width), (side, side), interpolation=cv2.INTER_AREA)
    light = sky + spread(sources, clean) * np.sqrt(sky)
    noisy = rng.poisson(light) + rng.uniform(0, 0.5) * np.sqrt(sky.mean()) * white(rng, light)
    return Shot(noisy, light, "")


def speckle(rng: Generator, clean: Array) -> Shot:
    """Image with coherent waves, as radar, ultrasound and OCT do: power, amplitude or decibels."""
    looks, width = int(log_uniform(rng, 1, 5)), log_uniform(rng, 0.25, 1.3)
    down = width * log_uniform(rng, 0.5, 2)
    power = sum(_unit(blur(white(rng, clean), width, down)) ** 2 for _ in range(2 * looks))
    kind, choice = "correlated" if width > 0.45 else "", rng.random()
    if choice < 0.55:
        factor = np.asarray(power) ** (1 if choice < 0.2 else 0.5)
        clean = np.maximum(clean, 0) + log_uniform(rng, 1, 40)
        return Shot(clean * factor / factor.mean(), clean, kind)
    decibels = np.log(power + np.float32(log_uniform(rng, 1e-3, 1)))
    noisy = clean + log_uniform(rng, 8, 50) * _unit(decibels)
    return _stored(rng, Shot(noisy, clean, kind))


def body(rng: Generator, like: Array) -> Array:
    """Draw the mask of something that fills part of the frame."""
    field = smooth_field(rng, len(like), int(rng.integers(3, 6)))
    return spread(field > np.quantile(field[::4, ::4], rng.uniform(0.08, 0.75)), like)


def cells(rng: Generator, clean: Array) -> Shot:
    """Count the photons of stained cells in the dark, with a detector that adds little noise."""
    field = smooth_field(rng, len(clean), int(rng.integers(3, 9)))
    inside = spread(field > np.quantile(field[::4, ::4], 1 - log_uniform(rng, 0.03, 0.7)), clean)
    stain = inside * (60 + np.float32(rng.uniform(0, 1) ** 2) * np.maximum(clean, 0))
    stain = blur(stain, log_uniform(rng, 0.3, 2)).reshape(clean.shape)
    gain, light = log_uniform(rng, 1.5, 20), stain * (log_uniform(rng, 3, 100) / stain.max())
    noisy = gain * rng.poisson(light) + log_uniform(rng, 0.3, 3) * white(rng, light)
    noisy = np.rint(noisy) if rng.random() < 0.7 else noisy
    return Shot(noisy, gain * light, "poisson-gaussian", faintest=0.1)


def magnitude(rng: Generator, clean: Array) -> Shot:
    """Take the magnitude of a complex image, as MRI does, of a body in empty space."""
    inside = body(rng, clean).astype(np.float32)
    clean = (np.maximum(clean, 0) + rng.uniform(0, 60)) * blur(inside, 0.8).reshape(inside.shape)
    parts, sigma = [white(rng, clean) for _ in range(2)], log_uniform(rng, 2.5, 30)
    if rng.random() < 0.3:  # Interpolation by padding with zeros.
        width = rng.uniform(0.4, 0.9)
        parts = [_unit(blur(part, width)) for part in parts]
    level = sigma * uneven_field(rng, clean) if (uneven := rng.random() < 0.25) else sigma
    return Shot(np.hypot(clean + level * parts[0], level * parts[1]), clean, "rician", uneven)
