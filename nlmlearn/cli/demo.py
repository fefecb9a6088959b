"""``nlmlearn demo``."""

import argparse
import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data

from nlmlearn import BilevelNonlocalRegressor, denoise, estimate_noise
from nlmlearn._types import Array
from nlmlearn.cli.console import tell
from nlmlearn.datasets import add_camera_noise
from nlmlearn.io import write_image
from nlmlearn.io.formats import format_for
from nlmlearn.metrics import psnr
from nlmlearn.runtime.atomic import check_writable

_SIGMA, _SIDE, _CAPTION, _GAP = 24, 288, 28, 6


def side_by_side(images: Mapping[str, Array]) -> Array:
    """Set RGB pictures of one size in a row, under their captions."""
    height, width = next(iter(images.values())).shape[:2]
    sheet = Image.new("RGB", (len(images) * (width + _GAP) - _GAP, height + _CAPTION), "white")
    for left, (caption, image) in zip(itertools.count(0, width + _GAP), images.items()):
        sheet.paste(Image.fromarray(np.rint(image.clip(0, 255)).astype(np.uint8)), (left, _CAPTION))
        ImageDraw.Draw(sheet).text((left + 2, 5), caption, "black", ImageFont.load_default(15))
    return np.asarray(sheet)


def run(options: argparse.Namespace) -> int:
    """Clean a simulated camera's picture with no settings, beside the paper's model."""
    names = (Path(f"nlmlearn-demo{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    output = options.output or next(
        name for name in names if options.overwrite or not name.exists()
    )
    format_for(output)
    check_writable(output, options.overwrite)
    pictures = data.chelsea(), data.coffee()[60:, 150:], data.astronaut()[20:, 90:]
    *clean, truth = (picture[:_SIDE, :_SIDE] for picture in pictures)
    *noisy, photo = (
        add_camera_noise(c, _SIGMA, random_state=i) for i, c in enumerate([*clean, truth])
    )
    tell(f"A simulated camera took a picture. {estimate_noise(photo, channel_axis=-1)}")
    cleaned = denoise(photo, channel_axis=-1)
    model = BilevelNonlocalRegressor(channel_axis=-1, verbose=int(not options.quiet))
    results = {
        "noisy": photo,
        "paper's model, from 2 pairs": model.fit(noisy, clean).transform(photo),
        "shipped cascade, no settings": cleaned,
    }
    panels = {f"{name}: {psnr(truth, a, channel_axis=-1):.1f} dB": a for name, a in results.items()}
    for caption in panels:
        tell(f"  {caption}")
    panels["what the cascade removed"] = 128 + 2 * (photo - cleaned)
    write_image(output, side_by_side(panels), overwrite=options.overwrite)
    tell(f"Wrote {output}.")
    return 0
