"""The page of ``nlmlearn evaluate --report``: scores, the training curve and previews."""

import html
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.cli.page import display_range, img, page, plane, png

_PREVIEW_SIDE = 512
_STYLE = """
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .8rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere }
tfoot { font-weight: bold } figure { flex: 1 1 16rem }
img { width: 100% } svg { width: 100%; max-width: 34rem }
"""
COLUMNS = ("PSNR before", "PSNR after", "SSIM before", "SSIM after")


class Row(NamedTuple):
    """One image's name, its scores in the order of ``COLUMNS``, and PNG previews by caption."""

    name: str
    scores: Sequence[float]
    previews: Mapping[str, bytes]


def format_scores(scores: Sequence[float]) -> list[str]:
    """Write scores with the digits that matter."""
    return [f"{score:.{digits}f}" for score, digits in zip(scores, (2, 2, 4, 4), strict=True)]


def previews(images: Mapping[str, Array], clean: Array) -> dict[str, bytes]:
    """Encode the middle of (channels, z, y, x) images, on the clean image's scale.

    They are cut, not reduced: reducing would average the noise away.
    """

    def middle(image: Array) -> Array:
        y, x = (max(0, (n - _PREVIEW_SIDE) // 2) for n in image.shape[2:])
        return plane(image[..., y : y + _PREVIEW_SIDE, x : x + _PREVIEW_SIDE])

    limits = display_range(middle(clean))
    return {caption: png(middle(image), *limits) for caption, image in images.items()}


def _curve(records: Sequence[Mapping[str, float]], key: str) -> str:
    values = np.array([record[key] for record in records])
    known, label = np.flatnonzero(np.isfinite(values)), key.replace("_", " ")
    if not len(known):
        return ""
    low, high = values[known].min(), values[known].max()
    xs, ys = (
        70 + 400 * known / max(len(values) - 1, 1),
        170 - 150 * (values[known] - low) / (high - low or 1),
    )
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
    return (
        f'<figure><svg viewBox="0 0 490 205" role="img" aria-label="{label}" font-size="12">'
        '<path d="M70 15V175H475" fill="none" stroke="#888"/>'
        f'<polyline points="{points}" fill="none" stroke="#1769aa" stroke-width="1.5"/>'
        f'<g text-anchor="end"><text x="64" y="24">{high:.4g}</text>'
        f'<text x="64" y="174">{low:.4g}</text>'
        f'<text x="475" y="192">iteration {len(values) - 1}</text></g><text x="66" y="192">0</text>'
        f"</svg><figcaption>{label}</figcaption></figure>"
    )


def _table_row(name: str, cells: Sequence[str], tag: str = "td") -> str:
    return (
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in (name, *cells)) + "</tr>"
    )


def _views(row: Row) -> str:
    figures = "".join(
        f"<figure>{img(picture, caption)}<figcaption>{html.escape(caption)}</figcaption></figure>"
        for caption, picture in row.previews.items()
    )
    return f'<h3>{html.escape(row.name)}</h3><div class="views">{figures}</div>' if figures else ""


def render(rows: Sequence[Row], model: str, records: Sequence[Mapping[str, float]]) -> str:
    """Return the page for an evaluation; ``records`` is the model's start and history, if any."""
    means = np.mean([row.scores for row in rows], axis=0)
    curves = (
        _curve(records, "loss") + _curve(records, "validation_score") if len(records) > 1 else ""
    )
    training = (
        f'<div class="views">{curves}</div>'
        if curves
        else "<p>This model has no training history.</p>"
    )
    body = f"""<h1>Denoising evaluation</h1>
<p>Model: {html.escape(model)}. PSNR is in dB; higher is better for both scores.</p>
<table><thead>{_table_row("Image", COLUMNS, "th")}</thead>
<tbody>{"".join(_table_row(row.name, format_scores(row.scores)) for row in rows)}</tbody>
<tfoot>{_table_row("Mean", format_scores(means))}</tfoot></table>
<h2>Training</h2>{training}
<h2>Before and after</h2>
<p>The middle {_PREVIEW_SIDE} × {_PREVIEW_SIDE} pixels at most,
for {sum(bool(row.previews) for row in rows)} of {len(rows)} images.</p>
{"".join(map(_views, rows))}"""
    return page("nlmlearn evaluation", _STYLE, body)
