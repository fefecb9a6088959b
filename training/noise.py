"""Simulated noisy pictures of every kind that ``noise_model="auto"`` should meet.

No real noise is used. Pictures are (y, x) or (y, x, 3), on about the 0–255 scale.
"""

import io

import cv2
import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import fft

from nlmlearn._types import Array
from training import camera
from training.scenes import Scenes, blur, graphics, grey, log_uniform, smooth_field
from training.textures import specimen, tissue

Pair = tuple[Array, Array]


def white(rng: Generator, like: Array) -> Array:
    """Draw white noise of unit variance."""
    return rng.standard_normal(like.shape, np.float32)


def scene(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    """Draw a clean picture. Most are enlarged, since a camera's full-size pictures are soft."""
    if rng.random() < 0.16:
        picture = graphics(rng, side)
        picture = grey(picture) if channels == 1 else picture
    else:
        zoom = log_uniform(rng, *((0.6, 1.2) if rng.random() < 0.3 else (1.2, 5)))
        picture = scenes.photograph(rng, side, channels, zoom)
        if zoom > 2:  # Or the photograph's own JPEG blocks would pass for detail.
            picture = blur(picture, 0.3 * zoom)
    if channels == 3 and rng.random() < 0.5:
        picture = picture[..., rng.permutation(3)] if rng.random() < 0.3 else picture
        luma = grey(picture)[..., None]
        picture = luma + (picture - luma) * rng.uniform(0.2, 1.6)
    if rng.random() < 0.35:
        mean = picture.mean(axis=(0, 1))
        picture = mean + (picture - mean) * log_uniform(rng, 0.04, 0.8)
    gain = log_uniform(rng, 0.1, 1) if rng.random() < 0.3 else rng.uniform(0.8, 1.3)
    return np.clip(picture * gain, 0, 255).astype(np.float32)


def dark_scene(rng: Generator, scenes: Scenes, side: int) -> Array:
    """Draw a grey picture that is mostly dark, as fluorescence is."""
    if rng.random() < 0.5:
        picture = specimen(rng, side)
    else:
        picture = scenes.photograph(rng, side, 1, log_uniform(rng, 0.6, 2.5))
        picture = np.clip(255 - picture if rng.random() < 0.3 else picture, 0, 255)
        above = np.maximum(picture - np.quantile(picture, rng.uniform(0, 0.5)), 0)
        picture = blur((above ** rng.uniform(1, 2)).astype(np.float32), log_uniform(rng, 0.5, 2))
    if rng.random() < 0.6:  # Living matter is nowhere flat.
        glow = blur(picture, 6) * rng.uniform(0, 2) + picture.mean() * log_uniform(rng, 0.1, 5)
        picture = (picture + glow) * np.exp(rng.uniform(0.08, 0.4) * tissue(rng, side))
    return np.asarray(picture * np.float32(255 / max(picture.max(), 1e-6)), np.float32)


def resample(rng: Generator, *pictures: Array) -> list[Array]:
    """Shift, turn or enlarge pictures alike, as registration does."""
    side, moved = len(pictures[0]), rng.random() < 0.5
    angle, zoom = (0, 1) if moved else (rng.normal(0, 10), log_uniform(rng, 0.95, 2.2))
    matrix = cv2.getRotationMatrix2D((side / 2, side / 2), angle, zoom)
    matrix[:, 2] += rng.uniform(0.1, 0.9, 2)
    method = int(rng.choice([cv2.INTER_LINEAR, cv2.INTER_LINEAR, cv2.INTER_CUBIC]))
    return [
        cv2.warpAffine(p, matrix, (side, side), flags=method, borderMode=cv2.BORDER_REFLECT)
        for p in pictures
    ]


def coloured(rng: Generator, noise: Array) -> Array:
    """Give noise a random spectrum, and keep its variance."""
    radius = log_uniform(rng, 0.35, 1.5)
    stretch = log_uniform(rng, 0.4, 2.5) if rng.random() < 0.3 else 1
    soft = blur(noise, radius * stretch, radius / stretch)
    if rng.random() < 0.4:  # Good interpolation is flat up to its limit.
        down, across = np.fft.fftfreq(len(noise))[:, None], np.fft.rfftfreq(noise.shape[1])
        order = rng.uniform(2, 4)
        squares = (np.abs(down / stretch) ** order + (across * stretch) ** order) ** (2 / order)
        gain = 1 / (1 + (squares / log_uniform(rng, 0.13, 0.42) ** 2) ** rng.uniform(1.3, 4))
        spectrum = fft.rfft2(noise.T.swapaxes(-1, -2)) * np.float32(gain)
        soft = np.ascontiguousarray(fft.irfft2(spectrum, noise.shape[:2]).swapaxes(-1, -2).T)
    elif rng.random() < 0.3:
        soft += rng.uniform(0.3, 1.5) * (soft - blur(soft, 2 * radius))
    if rng.random() < 0.15:
        soft += rng.uniform(0.2, 1.2) * blur(noise, rng.uniform(2, 5))
    soft += soft.std() * log_uniform(rng, 0.02, 0.8) * white(rng, noise)
    return np.asarray(soft * (noise.std() / max(soft.std(), 1e-9)))


def jpeg(rng: Generator, picture: Array, lowest: int) -> Array:
    y, x = rng.integers(8, size=2)  # A cropped picture's blocks can stand anywhere.
    widths = [(y, 0), (x, 0), (0, 0)][: picture.ndim]
    pixels = np.pad(np.rint(picture).clip(0, 255).astype(np.uint8), widths, "reflect")
    file, quality = io.BytesIO(), round(100 - log_uniform(rng, 1.5, 100 - lowest))
    Image.fromarray(pixels).save(file, "JPEG", quality=quality, subsampling=int(rng.integers(3)))
    return np.asarray(Image.open(file), np.float32)[y:, x:]


def wavelet_compressed(rng: Generator, picture: Array) -> Array:
    """Store a picture as JPEG 2000, whose wavelets are also those of WSQ."""
    file, ratio = io.BytesIO(), log_uniform(rng, 3, 14) * (1 + (picture.ndim == 3))
    Image.fromarray(np.rint(picture).clip(0, 255).astype(np.uint8)).save(
        file, "JPEG2000", quality_layers=[ratio], irreversible=True, no_jp2=True
    )
    return np.asarray(Image.open(file), np.float32)


def photograph(rng: Generator, clean: Array, registered: bool = True) -> Pair:
    """Take a picture with a camera, bare or processed; it may then be ``registered``."""
    if rng.random() < 0.43:
        noisy, clean = camera.expose(rng, clean, log_uniform(rng, 3, 60))
        compress = rng.random() < 0.12
    else:
        pair = camera.expose(rng, clean, log_uniform(rng, 3, 30), punchy=True)
        noisy, clean = camera.reduce_noise(rng, *pair)
        if rng.random() < 0.65:
            noisy, clean = camera.enliven(rng, noisy, clean)
        if rng.random() < 0.7:
            noisy, clean = camera.sharpen(rng, noisy, clean)
        compress = rng.random() < 0.8
    if rng.random() < 0.08 and registered:
        noisy, clean = resample(rng, noisy, clean)
    noisy = jpeg(rng, noisy, 60) if compress else np.rint(noisy)
    return noisy.clip(0, 255), clean.clip(0, 255)


def micrograph(rng: Generator, clean: Array, independent: bool = False) -> Pair:
    """Count photons; unless ``independent``, the detector or later resampling joins neighbours."""
    clean = clean * rng.uniform(0.3, 1.1) + log_uniform(rng, 0.3, 30)
    gain = log_uniform(rng, 3, 30) ** 2 / float(clean.mean())
    noise = (gain * rng.poisson(np.maximum(clean, 0) / gain) - clean).astype(np.float32)
    if rng.random() < 0.4:  # An electron multiplier's gain is random too.
        noise += (
            np.sqrt(np.maximum(noise + clean, 0) * gain) * rng.uniform(0.1, 0.5) * white(rng, clean)
        )
    noise += noise.std() * log_uniform(rng, 0.02, 1) * white(rng, clean)
    if not independent and rng.random() < 0.3:
        noise, clean = resample(rng, noise, clean)
    elif not independent:
        noise = coloured(rng, noise)
    clean = clean + rng.uniform(0, 30) * (rng.random() < 0.5)
    if rng.random() < 0.5:
        return np.rint(clean + noise).clip(0, 255), clean.clip(0, 255)
    return clean + noise, clean


def grain(rng: Generator, clean: Array) -> Pair:
    """Add noise of a random spectrum, colour and dependence on brightness, as film has."""
    noise = coloured(rng, white(rng, clean))
    if clean.ndim == 3:
        luma = coloured(rng, white(rng, clean[..., 0]))[..., None]
        noise = (noise * log_uniform(rng, 0.1, 1.5) + luma * rng.uniform(0, 1)) * np.float32(
            np.exp(rng.normal(0, 0.2, 3))
        )
    if rng.random() < 0.7:
        curve = np.exp(rng.normal(0, 0.3, 4) + rng.normal(0, 0.6) * np.linspace(-1, 1, 4))
        share = np.interp(grey(clean), np.linspace(0, 255, 4), curve).astype(np.float32)
        noise *= share.reshape(share.shape + (1,) * (clean.ndim - 2))
    if rng.random() < 0.2:
        field = np.exp(0.15 * smooth_field(rng, len(clean), 3))
        noise *= field.reshape(field.shape + (1,) * (clean.ndim - 2))
    noisy = clean + noise * (log_uniform(rng, 1.5, 35) / noise.std())
    choice = rng.random()
    if choice < 0.25:
        return jpeg(rng, noisy, 60), clean
    return (np.rint(noisy).clip(0, 255) if choice < 0.7 else noisy), clean


def edited(rng: Generator, clean: Array) -> Pair:
    """Add white noise, and then compress, resample or only clip the picture."""
    noisy, choice = clean + log_uniform(rng, 2.5, 40) * white(rng, clean), rng.random()
    if choice < 0.45:
        return jpeg(rng, noisy, 50), clean
    if choice < 0.85:
        noisy, clean = resample(rng, noisy, clean)
        return noisy, clean
    return np.rint(noisy).clip(0, 255), clean


def simulate(rng: Generator, scenes: Scenes, side: int, channels: int) -> Pair:
    """Draw a noisy picture and its clean copy."""
    shares = [0.72, 0.03, 0.13, 0.12] if channels == 3 else [0.18, 0.5, 0.13, 0.19]
    source = rng.choice(4, p=shares)
    if source == 0 and channels == 1 and rng.random() < 0.4:  # A colour camera on a microscope.
        dye = dark_scene(rng, scenes, side)[..., None] * np.float32(rng.uniform(0.5, 1, 3))
        pair, channel = (
            camera.expose(rng, dye + rng.uniform(3, 40), log_uniform(rng, 4, 35)),
            rng.integers(3),
        )
        return np.rint(pair[0][..., channel]), pair[1][..., channel]
    if source == 0:
        noisy, clean = photograph(rng, scene(rng, scenes, side, 3))
        return (noisy, clean) if channels == 3 else (grey(noisy), grey(clean))
    if source == 1:
        dyes = [dark_scene(rng, scenes, side) for _ in range(channels)]
        return micrograph(rng, np.dstack(dyes) if channels == 3 else dyes[0], rng.random() < 0.3)
    return (grain if source == 2 else edited)(rng, scene(rng, scenes, side, channels))
