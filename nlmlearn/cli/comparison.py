"""The page of ``nlmlearn denoise --report``: before, after, and what was removed."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlmlearn._types import Array
from nlmlearn.cli.page import display_range, img, page, plane, png

_DETAIL, _OVERVIEW = 448, 200
_STYLE = """
section { border-top: 1px solid #ddd; margin-top: 1.5rem } img { display: block }
figcaption { color: #555; font-size: 13px; margin-top: .2rem; max-width: var(--width) }
.views { overflow-x: auto } .stack { position: relative; width: max-content }
.before { position: absolute; inset: 0; clip-path: inset(0 calc(100% - var(--at, 50%)) 0 0) }
.line { position: absolute; top: 0; bottom: 0; left: var(--at, 50%); border-left: 2px solid #fff }
.box { position: absolute; outline: 2px solid #f80; outline-offset: -2px }
input { display: block; width: var(--width); margin: .3rem 0 0 }
.stack input { position: absolute; inset: 0; height: 100%; margin: 0; opacity: 0;
  cursor: ew-resize }
"""
_SCRIPT = """<script>
addEventListener("input", ({target}) => {
  const figure = target.closest("figure");
  figure.style.setProperty("--at", target.value + "%");
  for (const slider of figure.querySelectorAll("input")) slider.value = target.value;
});
</script>"""


class Views(NamedTuple):
    """PNGs of a detail and of the whole. ``box`` is the detail's (x, y, width, height) in %."""

    before: bytes
    after: bytes
    removed: bytes
    overview: bytes
    box: tuple[float, ...]
    width: int
    zoom: int
    gain: float
    window: tuple[slice, slice]


class ErrorView(NamedTuple):
    """A PNG of the expected error in a detail, in which white stands for ``highest``."""

    picture: bytes
    highest: float


class Entry(NamedTuple):
    """An image's name, what was found of its noise, its views, and its means before and after."""

    name: str
    sentence: str
    views: Views | None
    means: tuple[float, float] | None = None
    error: ErrorView | None = None


def views(image: Array, result: Array) -> Views:
    """Crop the most detailed part of a (channels, z, y, x) image and of its result.

    It is not downsampled, because that would average the noise away.
    """
    shape = np.array(image.shape[2:])
    step, side = int(-(-shape.max() // _OVERVIEW)), np.minimum(shape, _DETAIL)
    small = plane(result[..., ::step, ::step])
    low, high = display_range(small)
    if image.dtype == np.uint8 and high > 128:
        low, high = 0, 255
    grey = np.atleast_3d(np.nan_to_num(small.clip(low, high), nan=low)).mean(axis=2)
    busy = ndimage.uniform_filter(
        ndimage.morphological_gradient(grey, 3), -(-side // step), mode="constant"
    )
    centre = np.array(np.unravel_index(busy.argmax(), busy.shape)) * step
    y, x = np.clip(centre - side // 2, 0, shape - side).tolist()
    before, after = (plane(a[..., y : y + side[0], x : x + side[1]]) for a in (image, result))
    with np.errstate(over="ignore"):
        removed = np.nan_to_num(before - after)
    reach = float(np.percentile(np.abs(removed), 99.5)) or (high - low) / 2 or 1
    zoom = int(_DETAIL // side.max())
    return Views(
        png(before, low, high),
        png(after, low, high),
        png(removed, -reach, reach),
        png(small, low, high),
        tuple(100 * np.array([x, y, *side[::-1]]) / np.tile(shape[::-1], 2)),
        int(side[1]) * zoom,
        zoom,
        (high - low) / (2 * reach),
        (slice(y, y + side[0]), slice(x, x + side[1])),
    )


def error_view(std: Array, shown: Views) -> ErrorView:
    """Cut the same detail out of a (channels, z, y, x) error map."""
    detail = plane(std[..., *shown.window])
    highest = display_range(detail)[1]
    return ErrorView(png(detail, 0, highest), highest)


def _change_of_mean(before: float, after: float) -> str:
    share = f", a change of {after / before - 1:+.2%}" if before > 0 else ""
    return f"<p>The mean was {before:.5g}, and is {after:.5g} before any rounding{share}.</p>"


def _figures(shown: Views, error: ErrorView | None) -> str:
    size = f'width="{shown.width}"'
    scale = "at full resolution" if shown.zoom == 1 else f"enlarged {shown.zoom} times"
    box = "left:{:.1f}%;top:{:.1f}%;width:{:.1f}%;height:{:.1f}%".format(*shown.box)
    errors = error and (
        f"<figure>{img(error.picture, 'expected error', size)}<figcaption>The expected error, from "
        f"0 in black to {error.highest:.3g} in white</figcaption></figure>"
    )
    return f"""<div class="views" style="--width:{max(shown.width, 120)}px">
<figure><div class="stack" style="--width:{shown.width}px">{img(shown.after, "after", size)}
{img(shown.before, "before", f'{size} class="before"')}<div class="line"></div>
<input type="range" step="any" tabindex="-1" aria-hidden="true"></div>
<input type="range" aria-label="Slide between before and after">
<figcaption>Before on the left, after on the right, {scale}</figcaption></figure>
<figure>{img(shown.removed, "removed", size)}
<figcaption>What was removed, with {shown.gain:.2g} times the contrast. It should show noise, and
little of the picture.</figcaption></figure>{errors or ""}
<figure><div class="stack">{img(shown.overview, "whole result")}
<div class="box" style="{box}"></div></div>
<figcaption>The detail's place</figcaption></figure></div>"""


def render(entries: Sequence[Entry], model: str) -> str:
    """Return the page."""
    sections = "".join(
        f"<section><h2>{html.escape(entry.name)}</h2><p>{html.escape(entry.sentence)}</p>"
        f"{_change_of_mean(*entry.means) if entry.means else ''}"
        f"{_figures(entry.views, entry.error) if entry.views else ''}</section>"
        for entry in entries
    )
    body = f"<h1>Before and after</h1><p>Denoised by {html.escape(model)}.</p>{sections}{_SCRIPT}"
    return page("nlmlearn: before and after", _STYLE, body)
