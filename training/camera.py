"""A simulated camera: a noisy sensor behind a colour mosaic, and the processing after it."""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.random import Generator

from nlmlearn._types import Array
from training.scenes import blur, log_uniform

_YCC = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], np.float32)
_BILINEAR = np.outer([1, 2, 1], [1, 2, 1]).astype(np.float32) / 4
# Green between its neighbours, corrected by the pixel's own curvature (Hamilton and Adams, 1997).
_ALONG = np.array([[-1, 2, 2, 2, -1]], np.float32) / 4
_CURVATURE, _SLOPE = np.array([[-1, 0, 2, 0, -1], [0, -1, 0, 1, 0]], np.float32)[:, None]


def _filter(image: Array, taps: Array) -> Array:
    return np.asarray(cv2.filter2D(image, -1, taps))


def _mix(image: Array, matrix: Array) -> Array:
    return np.asarray(cv2.transform(image, matrix.astype(np.float32)))


def _demosaic(raw: Array, masks: Array, method: int) -> Array:
    """Interpolate bilinearly (0), by colour differences (1), or along edges (2 and 3)."""
    red, green, blue = masks
    if method == 0:
        cross = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]], np.float32) / 4
        planes = _filter(raw * red, _BILINEAR), _filter(raw * green, cross)
        return np.dstack([*planes, _filter(raw * blue, _BILINEAR)])
    across, down = _filter(raw, _ALONG), _filter(raw, _ALONG.T)
    guess = (across + down) / 2
    if method > 1:
        lead = np.abs(_filter(raw, _CURVATURE)) + np.abs(_filter(raw, _SLOPE))
        lead -= np.abs(_filter(raw, _CURVATURE.T)) + np.abs(_filter(raw, _SLOPE.T))
        guess = np.where((blur(lead, 1.2) if method == 3 else lead) < 0, across, down)
    full = guess + green * (raw - guess)
    outer = [full + _filter((raw - full) * mask, _BILINEAR) for mask in (red, blue)]
    return np.dstack([outer[0], full, outer[1]])


def _tone_curve(
    rng: Generator, punchy: bool
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Return a map from light to display values, both from 0 to 1, and its inverse."""
    power, toe = rng.uniform(1.9, 2.5), log_uniform(rng, 3e-4, 5e-3)
    low, high = toe ** (1 / power), (1 + toe) ** (1 / power)
    contrast = rng.uniform(0, 0.9) * (rng.random() < (0.7 if punchy else 0.2))

    def display(light: Array) -> Array:
        value = (cv2.pow(np.clip(light, 0, 1) + toe, 1 / power) - low) / (high - low)
        return np.asarray(value + contrast * (value * value * (3 - 2 * value) - value))

    ramp = np.linspace(0, 1, 1024, dtype=np.float32)[None] ** 2
    table = np.interp(np.linspace(0, 1, 4096), display(ramp)[0], ramp[0]).astype(np.float32)
    return display, lambda value: table[(np.clip(value, 0, 1) * 4095).astype(np.intp)]


def expose(
    rng: Generator, scene: Array, deviation: float, punchy: bool = False
) -> tuple[Array, Array]:
    """Photograph a scene with noise of about ``deviation``, and with none."""
    side = len(scene)
    display, light = _tone_curve(rng, punchy)
    spill = rng.dirichlet([3, 3], 3) * rng.uniform(0.05, 0.45) * rng.uniform(0.7, 1.2, (3, 1))
    spill[[0, 2]] = np.sort(spill[[0, 2]])  # Green spills into red and blue more than they do.
    (rb, rg), (gr, gb), (br, bg) = spill
    sensor = np.array([[1 - rg - rb, rg, rb], [gr, 1 - gr - gb, gb], [br, bg, 1 - br - bg]])
    gains = np.array([log_uniform(rng, 1.1, 2.7), 1, log_uniform(rng, 1.2, 2.9)], np.float32)
    masks = np.zeros((3, side, side), np.float32)
    y, x = rng.integers(2, size=2)
    masks[0, y::2, x::2] = masks[2, 1 - y :: 2, 1 - x :: 2] = 1
    masks[1] = 1 - masks[0] - masks[2]
    gain = np.tensordot(gains, masks, 1)
    raw = np.einsum("yxc,cyx->yx", _mix(light(scene / 255), sensor), masks) / gain

    middle = float(np.clip(scene.mean() / 255, 0.06, 0.8))
    darker, usual, brighter = light(middle + np.array([-0.04, 0, 0.04]))
    variance = float(deviation / 255 * (brighter - darker) / 0.08 / 1.6) ** 2
    read = log_uniform(rng, 0.01, 0.8)
    spread = np.sqrt(variance * (read + (1 - read) * np.maximum(raw, 0) / float(usual)))
    noise = rng.standard_normal(raw.shape, np.float32)
    if rng.random() < 0.25:  # Some pixels are noisier than others.
        noise *= np.exp(rng.uniform(0.1, 0.35) * rng.standard_normal(raw.shape, np.float32))
    noise *= spread
    if rng.random() < 0.2:
        lines = rng.standard_normal((side, 1) if rng.random() < 0.5 else (1, side), np.float32)
        noise += lines * float(rng.uniform(0, 0.15) * np.sqrt(variance * read))
    lowest, method = 0 if rng.random() < 0.8 else -1, rng.choice(4, p=[0.12, 0.28, 0.25, 0.35])

    def develop(mosaic: Array) -> Array:
        colours = _demosaic(np.clip(mosaic * gain, lowest, 1), masks, method)
        return 255 * display(_mix(colours, np.linalg.inv(sensor)))

    # What clipping at black lifts is kept, as in a mean of raw frames: it cannot be told from the
    # scene, and a guess that is too dark would erase the shadows.
    ratio = np.clip(raw / spread, 0, 4)
    lift = spread * 0.399 * np.exp(-ratio * (1.25 + 0.3 * ratio)) * (lowest == 0)
    return develop(raw + noise), develop(raw + lift)


def reduce_noise(rng: Generator, noisy: Array, clean: Array) -> tuple[Array, Array]:
    """Leave the soft grain and blotches that a camera's own noise reduction leaves."""
    clean, noise = _mix(clean, _YCC), _mix(noisy - clean, _YCC)
    luma, chroma = np.ascontiguousarray(noise[..., 0]), np.ascontiguousarray(noise[..., 1:])
    # It spares edges and texture, and the noise on them.
    edges = blur(np.abs(clean[..., 0] - blur(clean[..., 0], 1.5)), log_uniform(rng, 1, 3)) ** 2
    spared = edges / (edges + log_uniform(rng, 0.7, 6) ** 2) * (rng.random() < 0.7)
    soft = blur(luma, log_uniform(rng, 0.4, 1.4))
    flat = (soft + log_uniform(rng, 0.03, 0.7) * (luma - soft)) * log_uniform(rng, 0.5, 1)
    noise[..., 0] = flat + spared * rng.uniform(0.2, 1) * (blur(luma, rng.uniform(0.3, 0.8)) - flat)
    if rng.random() < 0.25:  # It spares the largest grains too.
        excess = np.maximum(np.abs(luma) - rng.uniform(1.8, 3) * luma.std(), 0)
        noise[..., 0] += np.sign(luma) * excess
    tint = blur(chroma, log_uniform(rng, 0.7, 4)) * rng.uniform(0.4, 1.2)
    noise[..., 1:] = tint + chroma * log_uniform(rng, 0.005, 0.2)
    noise[..., 1:] += spared[..., None] * rng.uniform(0, 0.6) * blur(chroma, rng.uniform(1, 2))
    clean[..., 1:] = blur(np.ascontiguousarray(clean[..., 1:]), log_uniform(rng, 0.4, 1.6))
    back = np.linalg.inv(_YCC)
    return _mix(clean + noise, back), _mix(clean, back)


def enliven(rng: Generator, noisy: Array, clean: Array) -> tuple[Array, Array]:
    """Deepen colours and blacks until channels clip, and treat each colour's noise differently."""
    hues = _mix(blur(clean, 2), rng.normal(0, 1 / 40, (1, 3)))
    noisy = (
        clean
        + (noisy - clean)
        * np.exp(rng.uniform(0, 0.45) * np.sin(hues + rng.uniform(0, 7)))[..., None]
    )
    saturation, black = rng.uniform(1, 1.9), rng.uniform(0, 14) * (rng.random() < 0.5)
    matrix = np.linalg.inv(_YCC) @ np.diag([1, saturation, saturation]) @ _YCC
    tint = np.exp(rng.normal(0, 0.25, 3) * (rng.random() < 0.4))  # As under a lamp.
    noisy, clean = (_mix(picture, matrix * tint) - black for picture in (noisy, clean))
    return noisy, clean


def sharpen(rng: Generator, *pictures: Array) -> list[Array]:
    """Apply one unsharp mask to the luminance of each picture."""
    radius, amount = log_uniform(rng, 0.7, 2.2), log_uniform(rng, 0.2, 1.6)
    lumas = [picture @ _YCC[0] for picture in pictures]
    return [
        p + amount * (y - blur(y, radius))[..., None] for p, y in zip(pictures, lumas, strict=True)
    ]
