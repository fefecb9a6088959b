"""``nlmlearn evaluate``."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn.cli import scores as report
from nlmlearn.cli.console import for_each, printable, tell
from nlmlearn.cli.documents import Document, read_pair
from nlmlearn.cli.engine import Engine
from nlmlearn.cli.plan import check_apart
from nlmlearn.cli.references import References
from nlmlearn.io.folders import paired_files
from nlmlearn.learning.quality import peak_snr, similarity, without_missing
from nlmlearn.runtime.arrays import spread_over
from nlmlearn.runtime.atomic import as_private_as, atomic_file, check_writable

_MOST_PREVIEWS = 40  # Keeps the report to a size that browsers open at once.


def _print_table(rows: list[report.Row]) -> None:
    lines = [(row.name, report.format_scores(row.scores)) for row in rows]
    mean = report.format_scores(np.mean([row.scores for row in rows], axis=0))
    width = max(len("Image"), *(len(name) for name, _ in lines))
    for name, cells in [("Image", list(report.COLUMNS)), *lines, ("Mean", mean)]:
        tell(" ".join([name.ljust(width), *(cell.rjust(12) for cell in cells)]))


def _check_scales(paths: tuple[Path, Path], *documents: Document) -> None:
    ranges = [document.data_range for document in documents]
    if max(ranges) > 100 * min(ranges):
        peaks = [max(float(np.nanmax(np.abs(image))) for image in d.images) for d in documents]
        if max(peaks) > 20 * min(peaks):
            raise ValueError(
                f"{paths[0]} reaches {peaks[0]:g}, but {paths[1]} reaches {peaks[1]:g}. "
                "To score them, save both with one bit depth."
            )


def run(options: argparse.Namespace) -> int:
    """Print PSNR and SSIM per image, and optionally write an HTML report."""
    if options.report:
        options.report.parent.mkdir(parents=True, exist_ok=True)
        check_writable(options.report, options.overwrite)
    engine, pairs = Engine(options), paired_files(options.noisy, options.clean)
    if options.report:
        check_apart([(None, options.report)], [*itertools.chain(*pairs), options.model])
    shown = spread_over(pairs, _MOST_PREVIEWS) if options.report else []
    references = References(pairs, options, engine)

    def assess(paths: tuple[Path, Path]) -> report.Row | None:
        noisy, clean = read_pair(paths, options, engine.channels)
        _check_scales(paths, noisy, clean)
        scale = getattr(engine.model, "data_range", None) or clean.data_range
        results, scores = [], []
        truths = references.of(paths, noisy.images, clean.images)
        used = [(a, b) for a, b in zip(truths, noisy.images, strict=True) if a is not None]
        if not used:
            return None
        for truth, image in used:
            method = engine.method(image.shape, noisy.dpi, noisy.mosaic)
            result = method.result(method.observations([image])[0])
            results.append(result if options.missing == "fill" else without_missing(result, image))
            scores.append(
                [peak_snr(truth, x, scale) for x in (image, results[-1])]
                + [similarity(truth, x, scale)[0] for x in (image, results[-1])]
            )
        views = {"noisy": used[0][1], "denoised": results[0], "reference": used[0][0]}
        previews = report.previews(views, used[0][0]) if paths in shown else {}
        return report.Row(printable(paths[0].name), np.mean(scores, axis=0), previews)

    found, failed = for_each(assess, pairs, "evaluate", options.quiet, lambda paths: paths[0].name)
    if not (rows := [row for row in found if row]):
        raise ValueError("None of the pairs could be evaluated.")
    _print_table(rows)
    if options.report:
        model: Any = engine.model
        records = [model.start_, *model.history_] if hasattr(model, "history_") else []
        sources = (path for pair in pairs for path in pair)
        with as_private_as(sources), atomic_file(options.report, options.overwrite) as file:
            file.write(report.render(rows, printable(engine.name), records).encode())
        tell(f"Wrote {options.report}.")
    return int(failed > 0)
