"""``nlmlearn fit``."""

import argparse
import itertools
import math
from pathlib import Path
from typing import Any

from nlmlearn._types import Array
from nlmlearn.cli.console import for_each, printable
from nlmlearn.cli.documents import Document, read_pair
from nlmlearn.cli.engine import shared_settings
from nlmlearn.cli.folders import image_files, paired_files
from nlmlearn.datasets import add_noise
from nlmlearn.estimators.bilevel import BilevelNonlocalRegressor
from nlmlearn.estimators.cascade import NonlocalCascadeRegressor
from nlmlearn.learning.pairs import match_pairs
from nlmlearn.pipeline.layout import Layout
from nlmlearn.runtime.atomic import check_writable


def _method(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """Return the estimator's class and the settings that only it has."""
    cascade = options.method == "cascade"
    own, foreign = (("preset", "max_time"), ("learn", "passes"))[:: 1 if cascade else -1]
    for name in foreign:
        if getattr(options, name) is not None:
            raise ValueError(
                f"--{name.replace('_', '-')} does not apply to --method {options.method}. "
                "Leave it out."
            )
    given = {
        {"passes": "n_passes"}.get(name, name): getattr(options, name)
        for name in (*own, "max_iter")
        if getattr(options, name) is not None
    }
    return NonlocalCascadeRegressor if cascade else BilevelNonlocalRegressor, given


def _read(options: argparse.Namespace) -> tuple[list[list[Array]], int]:
    """Return the images of each given folder, in step, and how many files failed."""
    channels: dict[str, Any] = {}
    names: list[str] = []

    def read(paths: tuple[Path, ...]) -> tuple[Document, ...]:
        documents = (
            read_pair((paths[0], paths[1]), options)
            if paths[1:]
            else (Document(paths[0], options),)
        )
        first = channels.setdefault("first", (paths[0], len(documents[0].images[0])))
        for path, document in zip(paths, documents, strict=True):
            document.use_channels(first[1])
            for image in document.images:
                if len(image) != first[1]:
                    raise ValueError(
                        f"{path} has {len(image)} channel(s), but {first[0]} has {first[1]}. "
                        "Fit a model for each kind."
                    )
        names.extend([paths[0].name] * len(documents[0].images))
        return documents

    groups: list[Any]
    if options.noisy and options.clean:
        groups = paired_files(options.noisy, options.clean)
    else:
        groups = [(path,) for path in image_files(options.noisy or options.clean)]
    found, failed = for_each(read, groups, "read", options.quiet, lambda paths: paths[0].stem)
    if not found:
        raise ValueError("None of the files could be used, so there is nothing to train on.")
    sides = [[a for document in side for a in document.images] for side in zip(*found, strict=True)]
    if len(sides) == 2:
        # The estimator would do this too, but could not name the files.
        targets, usable = match_pairs(sides[0], sides[1], names)
        sides = [list(itertools.compress(side, usable)) for side in (sides[0], targets)]
    return sides, failed


def run(options: argparse.Namespace) -> int:
    """Train a model on noisy images, clean images, or pairs of both."""
    if not (options.noisy or options.clean):
        raise ValueError("Give --noisy, --clean, or both.")
    if not options.noisy and not options.sigma:
        raise ValueError("With only --clean, give the level of noise to add, such as --sigma 25.")
    kind, settings = _method(options)
    shared_settings(options, 1)  # Refuses contradictory options before any file is read.
    options.output.parent.mkdir(parents=True, exist_ok=True)
    check_writable(options.output, options.overwrite)
    sides, failed = _read(options)
    model = kind(
        loss="mse" if options.clean else "sure",
        random_state=options.seed,
        verbose=int(not options.quiet),
        **settings,
        **shared_settings(options, len(sides[0][0])) | {"missing": "keep"},
    )
    layout = Layout(model.spatial_ndim, model.channel_axis)
    images = [list(map(layout.outward, side)) for side in sides]
    if not options.noisy:
        images.insert(0, add_noise(images[0], options.sigma, random_state=options.seed))
    model.fit(*images).set_params(missing=options.missing, nodata=options.nodata)
    model.save(options.output)
    print(
        f"Trained on {len(images[0])} image(s) for {model.n_iter_} iteration(s); "
        f"{model.stop_reason_}."
    )
    if not math.isnan(model.validation_score_):
        label = "Validation PSNR" if options.clean else "Estimated validation PSNR"
        print(
            f"{label}: {model.start_['validation_score']:.2f} dB at the start, "
            f"{model.validation_score_:.2f} dB now."
        )
    print(printable(f"Saved {options.output}."))
    return int(failed > 0)
