"""``nlmlearn demo``."""

import argparse
import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nlmlearn._types import Array
from nlmlearn.cli.console import printable
from nlmlearn.datasets import make_pairs
from nlmlearn.estimators.bilevel import BilevelNonlocalRegressor
from nlmlearn.estimators.cascade import denoise
from nlmlearn.io import write_image
from nlmlearn.io.atomic import check_writable
from nlmlearn.io.formats import format_for
from nlmlearn.metrics import psnr

_SIGMA, _SIDE, _CAPTION, _GAP = 25, 320, 28, 6


def _side_by_side(images: Mapping[str, Array]) -> Array:
    sheet = Image.new("L", (len(images) * (_SIDE + _GAP) - _GAP, _SIDE + _CAPTION), 255)
    for left, (caption, image) in zip(itertools.count(0, _SIDE + _GAP), images.items()):
        sheet.paste(Image.fromarray(np.rint(image.clip(0, 255)).astype(np.uint8)), (left, _CAPTION))
        ImageDraw.Draw(sheet).text((left + 2, 5), caption, fill=0, font=ImageFont.load_default(15))
    return np.asarray(sheet)


def run(options: argparse.Namespace) -> int:
    """Train on bundled pictures, score a held-out one, and write a before/after picture."""
    names = (Path(f"nlmlearn-demo{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    output = options.output or next(
        name for name in names if options.overwrite or not name.exists()
    )
    format_for(output)
    check_writable(output, options.overwrite)
    (*noisy, held_out), (*clean, truth) = make_pairs(sigma=_SIGMA, size=_SIDE, random_state=0)
    model = BilevelNonlocalRegressor(verbose=int(not options.quiet)).fit(noisy, clean)
    print(
        f"Learned fidelity {model.fidelity_:.3g} and kernel weight {model.kernel_weight_:.3g} "
        f"from {len(noisy)} pairs in {model.n_iter_} iterations. On a held-out image:"
    )
    results = {
        "noisy": held_out,
        "learned bilevel model": model.transform(held_out),
        "shipped cascade": denoise(held_out),
    }
    panels = {f"{name}: {psnr(truth, image):.2f} dB": image for name, image in results.items()}
    print(*(f"  {caption}" for caption in panels), sep="\n")
    write_image(output, _side_by_side(panels | {"clean": truth}), overwrite=options.overwrite)
    print(printable(f"Wrote {output}."))
    return 0
