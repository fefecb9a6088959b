"""``nlmlearn denoise``."""

import argparse
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from nlmlearn._types import Array
from nlmlearn.cli import comparison
from nlmlearn.cli.console import for_each, printable, tell
from nlmlearn.cli.documents import is_grey
from nlmlearn.cli.engine import Engine
from nlmlearn.cli.folders import image_files
from nlmlearn.cli.frames import Frames, frames_of
from nlmlearn.cli.streaming import Stream
from nlmlearn.io.dataset import check_target, open_dataset, writing
from nlmlearn.io.formats import naming, suffix_of
from nlmlearn.io.paged import PagedDataset
from nlmlearn.io.series import Dataset, Series
from nlmlearn.io.zarr import is_zarr
from nlmlearn.models.cascade.ridges import RESOLUTION, RidgeModel
from nlmlearn.noise.sampling import spread_over
from nlmlearn.noise.survey import Source, Survey
from nlmlearn.runtime.atomic import atomic_file, check_writable

_MOST_SHOWN = 40  # Keeps the report to a size that browsers open at once.
_MOST_SENTENCES = 8
_LARGE = 30_000_000  # A file with more values has a progress bar of its own.


def _jobs(options: argparse.Namespace) -> list[tuple[Path, Path]]:
    """Pair each input file with its output."""
    output = options.output
    names: dict[Path, Path] = {}
    for path in options.inputs:
        if path.is_dir() and not is_zarr(path):
            files = image_files(path, options.recursive, output)
            names |= {file: file.relative_to(path) for file in files}
        else:
            names[path] = Path(path.resolve().name if path.name in ("", "..") else path.name)
    to_file = suffix_of(output) is not None and (not output.is_dir() or is_zarr(output))
    if to_file and len(names) > 1:
        raise ValueError(
            f"{output} names one file, but there are {len(names)} images. Give a folder to -o."
        )
    folder = output.parent if to_file else output
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(
            f"{folder} is a file. Give a folder, or an image file's name, to -o."
        )
    return [(path, output if to_file else folder / name) for path, name in names.items()]


def _warn_of_noisy_alpha(dataset: Dataset) -> None:
    alpha = dataset.page(0).alpha if isinstance(dataset, PagedDataset) else None
    if alpha is not None and alpha.dtype.kind in "iu" and dataset.path.suffix.lower() != ".png":
        band = alpha[None, None, ..., 0]
        if band.size > 1024 and Survey("gaussian").of(Source([band])).level > 1:
            warnings.warn(
                "Its last band is declared as alpha and so left as it is, but looks like noisy "
                "data. If it is, declare it as an unspecified extra sample.",
                stacklevel=2,
            )


class _Batch:
    """Denoises files, and gathers what the report shows of them."""

    def __init__(self, options: argparse.Namespace, shown: list[Path]) -> None:
        self.options, self.engine, self._shown = options, Engine(options), shown
        self.entries: list[comparison.Entry] = []
        self._sources: dict[Path, Path] = {}

    def _parts(self, series: Series) -> list[Frames]:
        parts = list(frames_of(series, self.options, self.engine.channels))
        if self.engine.model is not None and self.engine.channels == 1:
            grey = [frames.shape[0] == 3 and is_grey(frames.part(0)) for frames in parts]
            each = (f.channel_by_channel() if g else [f] for f, g in zip(parts, grey, strict=True))
            return [frames for some in each for frames in some]
        return parts

    def _sentence(self, stream: Stream) -> str:
        if isinstance(model := stream.method.model, RidgeModel):
            return f"Restored the ridges of a print of about {RESOLUTION * model.zoom:.0f} dpi."
        if self.options.strength == 0:
            return "With a strength of 0, nothing is removed."
        if stream.method.profile.calibration is not None or stream.estimate is None:
            return str(stream.estimate)
        source = "given" if self.options.sigma is not None else "fitted"
        return str(stream.estimate).replace("Found ", f"As {source}, took it to have ", 1)

    def convert(self, job: tuple[Path, Path]) -> None:
        """Denoise one file."""
        (path, target), options = job, self.options
        if self._sources.setdefault(target, path) != path:
            raise ValueError(
                f"{path} has the same name as {self._sources[target]}. Give it another folder."
            )
        views: list[comparison.Views] = []
        with open_dataset(path, options.max_pixels) as dataset:
            parts = [(i, frames) for i, s in enumerate(dataset.series) for frames in self._parts(s)]
            methods = [self.engine.method(frames.shape, dataset.dpi) for _, frames in parts]
            target.parent.mkdir(parents=True, exist_ok=True)
            check_target(target, options.overwrite)
            _warn_of_noisy_alpha(dataset)
            total = sum(math.prod(series.shape) for series in dataset.series)
            dtype: Any = np.float32 if options.dtype == "float32" else None
            if self.engine.restores_ridges and methods[0].handling.restoration is None:
                dtype = (
                    dtype or np.uint8
                )  # Ridges are on the scale of 8 bits, whatever the print's.
            hidden = options.quiet or total < _LARGE
            with (
                tqdm(
                    total=total,
                    desc=printable(path.name),
                    unit="px",
                    unit_scale=True,
                    disable=hidden,
                ) as bar,
                writing(dataset, target, dtype, options.overwrite) as sinks,
                naming(path, "read"),
            ):

                def watch(done: int, pair: tuple[Array, Array] | None) -> None:
                    bar.update(done)
                    if pair and path in self._shown and len(views) < _MOST_SENTENCES:
                        views.append(comparison.views(*pair))

                streams = [
                    Stream(frames, method, sinks[index], options.max_pixels, watch)
                    for (index, frames), method in zip(parts, methods, strict=True)
                ]
                for stream in streams:
                    stream.run()
        name = str(target.relative_to(options.output)) if target != options.output else path.name
        word = "channel" if len(dataset.series) == 1 else "part"
        for index, stream in enumerate(streams[:_MOST_SENTENCES]):
            label = name if len(streams) == 1 else f"{name}, {word} {index + 1} of {len(streams)}"
            tell(f"{label}: {self._sentence(stream)}")
            shown = views[index] if index < len(views) else None
            self.entries.append(comparison.Entry(printable(label), self._sentence(stream), shown))


def run(options: argparse.Namespace) -> int:
    """Denoise files, and keep everything else about them."""
    jobs = _jobs(options)
    todo = [job for job in jobs if not (options.skip_existing and os.path.lexists(job[1]))]
    shown = spread_over([path for path, _ in todo], _MOST_SHOWN) if options.report and todo else []
    batch = _Batch(options, shown)
    if options.report:
        options.report.parent.mkdir(parents=True, exist_ok=True)
        check_writable(options.report, options.overwrite)
    done, failed = for_each(batch.convert, todo, "denoise", options.quiet, lambda job: job[0].name)
    skipped = f"; {len(jobs) - len(todo)} were there already" * (len(todo) < len(jobs))
    tell(f"Denoised {len(done)} of {len(todo)} file(s) into {options.output}{skipped}.")
    if options.report and done:
        with atomic_file(options.report, options.overwrite) as file:
            file.write(comparison.render(batch.entries, printable(batch.engine.name)).encode())
        tell(f"Wrote {options.report}.")
    return int(failed > 0)
