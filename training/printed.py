"""Sharp pictures that are full of fine detail: pages, codes, line art and dense textures."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import cv2
import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont

from nlmlearn._types import Array
from training.scenes import LETTERS, Scenes, blur, log_uniform, smooth_field
from training.textures import ridges, tissue

_LINES = 24  # Of each size of type, set once and then shuffled.


def _shrunk(canvas: Array, side: int) -> Array:
    return np.asarray(
        cv2.resize(canvas.astype(np.float32), (side, side), interpolation=cv2.INTER_AREA)
    )


@cache
def _lines(size: int) -> Array:
    rng, font, lines = np.random.default_rng(size), ImageFont.load_default(size), []
    for _ in range(_LINES):
        line = Image.new("L", (600, size + 2))
        ImageDraw.Draw(line).text((0, -1), "".join(rng.choice(LETTERS, 1400 // size)), 255, font)
        lines.append(np.asarray(line))
    return np.stack(lines)


def _page(rng: Generator, side: int) -> Array:
    if rng.random() < 0.6:
        lines, gap = _lines(int(log_uniform(rng, 7, 28))), int(rng.integers(5))
        rows = [
            np.pad(np.roll(lines[rng.integers(_LINES)], rng.integers(600), 1), [(0, gap), (0, 0)])
            for _ in range(side // len(lines[0]) + 1)
        ]
        return np.vstack(rows)[:side, :side] / np.float32(255)
    canvas, height = np.zeros((2 * side, 2 * side), np.uint8), log_uniform(rng, 0.45, 1.6)
    font, weight = int(rng.integers(8)), int(rng.integers(1, 3) + height // 1)
    for y in np.arange(0, 2 * side + 20, rng.uniform(26, 42) * height):
        words = "".join(rng.choice(LETTERS, 70))
        cv2.putText(canvas, words, (-5, int(y)), font, height, 255, weight, cv2.LINE_AA)
    return _shrunk(canvas, side) / 255


def _code(rng: Generator, side: int) -> Array:
    """Draw bars, or the squares of a matrix code."""
    count = max(round(side / log_uniform(rng, 1, 6)), 2)
    marks = rng.random((count if rng.random() < 0.5 else 1, count)) < rng.uniform(0.3, 0.7)
    method = cv2.INTER_NEAREST if rng.random() < 0.5 else cv2.INTER_AREA
    return np.asarray(cv2.resize(marks.astype(np.float32), (side, side), interpolation=method))


def _drawing(rng: Generator, side: int) -> Array:
    """Draw strokes, hatching and grids."""
    size = side * int(rng.integers(1, 3))
    canvas, style = np.zeros((size, size), np.uint8), int(rng.choice([cv2.LINE_8, cv2.LINE_AA]))
    for _ in range(int(log_uniform(rng, 3, 150))):
        steps = rng.normal(0, log_uniform(rng, 3, 40), (int(rng.integers(2, 9)), 2))
        path = (rng.uniform(0, size, 2) + steps.cumsum(0)).astype(np.int32)
        cv2.polylines(canvas, [path], False, 255, int(log_uniform(rng, 1, 4)), style)
    for view in canvas, canvas.T:
        if rng.random() < 0.25:
            view[:: int(log_uniform(rng, 3, 40))] = rng.integers(60, 256)
    return _shrunk(canvas, side) / 255


def _halftone(rng: Generator, side: int, scenes: Scenes) -> Array:
    picture = scenes.photograph(rng, side, 1, log_uniform(rng, 1, 4))
    if rng.random() < 0.5:
        return np.asarray(Image.fromarray(picture.clip(0, 255).astype("u1")).convert("1"), "f4")
    screen = ridges(rng, side)
    screen = screen + np.rot90(screen) * (rng.random() < 0.6)
    return np.clip(
        0.5 + (picture - 128 + screen * (70 / screen.std())) / log_uniform(rng, 5, 150), 0, 1
    )


def printed(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    """Draw ink on paper, as rendered or as scanned."""
    draw: Sequence[Callable[[Generator, int], Array]] = (
        _page,
        _code,
        _drawing,
        partial(_halftone, scenes=scenes),
    )
    ink = np.ascontiguousarray(draw[rng.choice(4, p=[0.5, 0.17, 0.23, 0.1])](rng, side), "f4")
    if rng.random() < 0.3:
        ink[: int(rng.uniform(0, 0.7) * side)] = 0
    if rng.random() < 0.3:
        turn = cv2.getRotationMatrix2D((side / 2, side / 2), rng.normal(0, 6), 1)
        ink = blur(cv2.warpAffine(ink, turn, (side, side)), log_uniform(rng, 0.3, 1))
    ink = np.rot90(ink, int(rng.choice(4, p=[0.55, 0.15, 0.15, 0.15])))[..., None]
    paper, dye = (
        np.clip(rng.uniform(*ends) + rng.normal(0, rng.exponential(15), channels), 0, 255)
        for ends in rng.permutation([(170, 275), (-20, 90)])
    )
    picture = paper + (dye - paper) * ink
    if rng.random() < 0.25:
        picture *= 1 - 0.1 * np.abs(smooth_field(rng, side, 3))[..., None]
    return np.ascontiguousarray(picture if channels == 3 else picture[..., 0], np.float32)


def screen(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    """Draw small text as a screen shows it. Lines may begin alike, as those of a log do."""
    size, picture = int(rng.integers(9, 19)), Image.new("L", (side, side))
    font, left = ImageFont.load_default(size), int(rng.integers(-20, 10))
    symbols = [*LETTERS, *"....,,:;-i "]
    start = "".join(rng.choice(symbols, int(rng.integers(25)) * (rng.random() < 0.5)))
    for top in range(-int(rng.integers(size)), side, size + int(rng.integers(1, 7))):
        line = start + "".join(rng.choice(symbols, int(rng.integers(side // 3))))
        ImageDraw.Draw(picture).text((left, top), line, fill=255, font=font)
    dark, light = (
        rng.uniform(*ends) + rng.normal(0, 8, channels) for ends in ((10, 90), (160, 245))
    )
    ground, ink = (dark, light) if rng.random() < 0.35 else (light, dark)
    cover = np.asarray(picture, np.float32)[..., None] / 255
    return np.asarray(np.squeeze(ground + cover * (ink - ground)).clip(0, 255), np.float32)


def _pebbles(rng: Generator, side: int) -> Array:
    """Draw shaded cells that fill the frame, as of gravel, grains or an epithelium."""
    seeds = (rng.random((2 * side, 2 * side)) > log_uniform(rng, 6, 40) ** -2).astype(np.uint8)
    seeds[0, 0] = 0
    distance, labels = cv2.distanceTransformWithLabels(seeds, cv2.DIST_L2, 3)
    shades = rng.lognormal(0, rng.uniform(0.1, 0.5), labels.max() + 1)[labels]
    return _shrunk(
        shades * np.exp(-((distance / distance.mean()) ** 2) * rng.uniform(0, 0.6)), side
    )


def _blades(rng: Generator, side: int) -> Array:
    """Draw strokes that cover one another, as of grass, fur or fibres."""
    canvas, heading = np.full((2 * side, 2 * side), 40, np.uint8), rng.uniform(0, np.pi)
    length, disorder = log_uniform(rng, 6, 60), log_uniform(rng, 0.2, 2)
    for shade in rng.integers(256, size=24):
        starts = rng.uniform(0, 2 * side, (int(side**2 / length / 15) + 1, 1, 2))
        angles = heading + rng.normal(0, disorder, (len(starts), 1))
        ends = starts + length * np.stack([np.cos(angles), np.sin(angles)], 2)
        strokes = list(np.hstack([starts, ends]).astype(np.int32))
        cv2.polylines(canvas, strokes, False, int(shade), int(rng.integers(1, 4)))
    return _shrunk(canvas, side)


def dense_texture(rng: Generator, scenes: Scenes, side: int, channels: int) -> Array:
    """Draw a texture that leaves no flat place."""
    draw = (_pebbles, _blades, ridges, lambda *both: np.exp(0.5 * tissue(*both)))
    texture = draw[rng.choice(4, p=[0.3, 0.25, 0.25, 0.2])](rng, side)
    texture = blur(np.asarray(texture, np.float32), log_uniform(rng, 0.3, 1))
    texture = (texture - texture.mean()) / (texture.std() + 1e-6) * log_uniform(rng, 0.12, 0.5)
    under = scenes.photograph(rng, side, channels, log_uniform(rng, 1, 4))
    under = under + (rng.uniform(90, 160) - under) * rng.uniform(0.3, 1)
    return np.asarray((under.T * (1 + texture.T)).T.clip(0, 255), np.float32, order="C")
