"""``nlmlearn demo``."""

import argparse
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data

from nlmlearn import (
    BilevelNonlocalRegressor,
    NonlocalCascadeRegressor,
    NonlocalDenoiser,
    denoise,
    estimate_noise,
)
from nlmlearn._types import Array
from nlmlearn.cli.console import tell
from nlmlearn.datasets import add_camera_noise, make_synthetic_fingerprints
from nlmlearn.io import write_image
from nlmlearn.io.formats import format_for
from nlmlearn.metrics import psnr
from nlmlearn.runtime.atomic import check_writable

_CAPTION, _GAP = 42, 6  # Pixels above a picture, and between two.


def contact_sheet(rows: Sequence[Mapping[str, Array]]) -> Array:
    """Arrange rows of pictures under their captions. The pictures of a row have the same size."""
    sizes = [next(iter(row.values())).shape[:2] for row in rows]
    width = max(len(row) * (size[1] + _GAP) - _GAP for row, size in zip(rows, sizes, strict=True))
    sheet = Image.new("RGB", (width, sum(size[0] + _CAPTION for size in sizes)), "white")
    pen, font, top = ImageDraw.Draw(sheet), ImageFont.load_default(15), 0
    for row, (height, side) in zip(rows, sizes, strict=True):
        for left, (caption, image) in zip(itertools.count(0, side + _GAP), row.items()):
            pixels = np.rint(image.clip(0, 255)).astype(np.uint8)
            sheet.paste(Image.fromarray(pixels), (left, top + _CAPTION))
            pen.text((left + 2, top + 4), caption.replace(": ", "\n"), "black", font, spacing=2)
        top += height + _CAPTION
    return np.asarray(sheet)


def _scored(truth: Array, results: Mapping[str, Array]) -> dict[str, Array]:
    """Add each result's PSNR to its name, and print that."""
    axis = -1 if truth.ndim == 3 else None
    panels = {
        f"{name}: {psnr(truth, a, channel_axis=axis):.1f} dB": a for name, a in results.items()
    }
    for caption in panels:
        tell(f"  {caption}")
    return panels


def _with_no_settings() -> dict[str, Array]:
    truth = data.astronaut()[20:308, 50:442]
    photo = add_camera_noise(truth, 24, random_state=2)
    tell(f"A simulated camera took a picture. {estimate_noise(photo, channel_axis=-1)}")
    cleaned = denoise(photo, channel_axis=-1)
    panels = _scored(truth, {"noisy": photo, "shipped cascade, no settings": cleaned})
    return panels | {"what was removed, doubled": 128 + 2 * (photo - cleaned)}


def learning_panels(verbose: int) -> dict[str, Array]:
    """Train both regressors; return an unseen print and its results, by their captions."""
    noisy, clean = make_synthetic_fingerprints(5, shape=(233, 233), sigma=40, random_state=0)
    pairs, unseen = (noisy[:4], clean[:4]), noisy[4]
    tell("Two models learn from four pairs of synthetic prints, and clean a fifth.")
    bilevel = BilevelNonlocalRegressor("all", tol=0.05, verbose=verbose)
    cascade = NonlocalCascadeRegressor("fast", max_iter=50, random_state=0, verbose=verbose)
    results = {
        "noisy print": unseen,
        "paper's model, untrained": NonlocalDenoiser().fit_transform(unseen),
        "paper's model, after fit": bilevel.fit(*pairs).transform(unseen),
        "cascade, untrained": denoise(unseen, preset="fast"),
        "cascade, after fit": cascade.fit(*pairs).transform(unseen),
    }
    return _scored(clean[4], results)


def run(options: argparse.Namespace) -> int:
    """Clean a simulated camera's picture with no settings, and then learn to clean prints."""
    names = (Path(f"nlmlearn-demo{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    output = options.output or next(
        name for name in names if options.overwrite or not name.exists()
    )
    format_for(output)
    check_writable(output, options.overwrite)
    rows = [_with_no_settings(), learning_panels(int(not options.quiet))]
    write_image(output, contact_sheet(rows), overwrite=options.overwrite)
    tell(f"Wrote {output}.")
    return 0
