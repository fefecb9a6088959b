"""``nlmlearn denoise``."""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.analysis.estimator import NoiseEstimator
from nlmlearn.cli import comparison
from nlmlearn.cli.console import for_each, printable, tell
from nlmlearn.cli.documents import is_grey
from nlmlearn.cli.engine import Engine
from nlmlearn.cli.error_file import error_sinks
from nlmlearn.cli.frame_files import FrameFiles
from nlmlearn.cli.frames import Frames, frames_of
from nlmlearn.cli.plan import Job, plan
from nlmlearn.cli.streaming import Stream
from nlmlearn.execution.method import Method
from nlmlearn.fingerprint.model import RESOLUTION, zoom_of
from nlmlearn.io.dataset import open_dataset, writing
from nlmlearn.io.formats import naming
from nlmlearn.io.paged import PagedDataset
from nlmlearn.io.provenance import noting
from nlmlearn.io.series import Dataset, Series, Sink
from nlmlearn.noise.samples import NoiseSamples
from nlmlearn.runtime.arrays import spread_over
from nlmlearn.runtime.atomic import as_private_as, atomic_file, check_writable
from nlmlearn.runtime.caller import warn
from nlmlearn.runtime.progress import progress_bar
from nlmlearn.stages.restoration import Restoration

_MOST_SHOWN = 40  # Keeps the report to a size that browsers open at once.
_MOST_SENTENCES = 8
_LARGE = 30_000_000  # A file with more values has a progress bar of its own.


def _warn_of_noisy_alpha(dataset: Dataset) -> None:
    alpha = dataset.page(0).alpha if isinstance(dataset, PagedDataset) else None
    if alpha is not None and alpha.dtype.kind in "iu" and dataset.path.suffix.lower() != ".png":
        band = alpha[None, None, ..., 0]
        if band.size > 1024 and NoiseEstimator("gaussian").estimate(NoiseSamples([band])).level > 1:
            warn(
                "Its last band is declared as alpha and so left as it is, but looks like noisy "
                "data. If it is, declare it as an unspecified extra sample."
            )


def _suggest_film(name: str, frames: Frames) -> None:
    axis = frames.series.axes.find("T")
    if axis in frames.listing and (count := frames.series.shape[axis]) > 1:
        tell(
            f"{name} has {count} times, which were denoised one by one. With --film they help "
            "each other: in a longer film that gains about 3 dB where the scene moves, and over "
            "5 dB where it is still."
        )


def _for_ridges(sink: Sink) -> Sink:
    """Scale ridges of 0 to 255 into a file whose maximum is lower."""
    peak = sink.series.peak
    return replace(sink, scale=(255 / peak, 0.0)) if peak and peak < 255 else sink


class _Batch:
    """Denoises files, and gathers what the report shows of them."""

    def __init__(self, options: argparse.Namespace, engine: Engine, shown: list[Path]) -> None:
        self.options, self.engine, self._shown = options, engine, shown
        self.entries: list[comparison.Entry] = []

    def _parts(self, series: Series) -> list[Frames]:
        if series.not_a_picture:
            return []
        parts = list(frames_of(series, self.options, self.engine.channels))
        if self.engine.model is not None and self.engine.channels == 1:
            grey = [frames.shape[0] == 3 and is_grey(frames.part(0)) for frames in parts]
            each = (f.channel_by_channel() if g else [f] for f, g in zip(parts, grey, strict=True))
            return [frames for some in each for frames in some]
        return parts

    def _sentence(self, stream: Stream) -> str:
        if self.engine.restores_ridges:
            dpi = RESOLUTION * zoom_of(stream.noise.leaves() if stream.noise else None)
            return f"Restored the ridges of a print of about {dpi:.0f} dpi."
        if self.options.strength == 0:
            return "With a strength of 0, nothing is removed."
        if stream.method.policy.calibration is not None or stream.estimate is None:
            return str(stream.estimate)
        origin = "given" if self.options.sigma is not None else "fitted"
        return str(stream.estimate).replace("Found ", f"As {origin}, took it to have ", 1)

    def _write_errors(
        self,
        job: Job,
        dataset: Dataset,
        parts: list[tuple[int, Frames]],
        methods: list[Method],
        views: list[comparison.Views],
    ) -> list[comparison.ErrorView]:
        """Write a file's error map, and return its part in each of the report's ``views``."""
        errors: list[comparison.ErrorView] = []

        def watch(done: int, pair: tuple[Array, Array] | None) -> None:
            if pair and len(errors) < len(views):
                errors.append(comparison.error_view(pair[1], views[len(errors)]))

        # A run that was killed may have left the map of a result that it did not write.
        overwrite = self.options.overwrite or self.options.skip_existing
        with (
            noting(f"Expected error of each pixel, not a picture. {self.engine.note}"),
            error_sinks(dataset, job.error_target, overwrite) as sinks,
        ):
            for (index, frames), method in zip(parts, methods, strict=True):
                own = self.engine.of_errors(method)
                Stream(frames, own, sinks[index], self.options.max_pixels, watch).run()
        return errors

    def convert(self, job: Job) -> int:
        """Denoise one file or one series of files, and return how many files that is."""
        with as_private_as(job.sources), noting(self.engine.note):
            return self._convert(job)

    def _convert(self, job: Job) -> int:
        path, target, options = job.sources[0], job.target, self.options
        views: list[comparison.Views] = []
        errors: list[comparison.ErrorView] = []
        opened = FrameFiles if options.film and job.sources[1:] else open_dataset
        with opened(job.sources, options.max_pixels) as dataset:
            parts = [(i, frames) for i, s in enumerate(dataset.series) for frames in self._parts(s)]
            methods = [self.engine.method(f.shape, dataset.dpi, f.series.mosaic) for _, f in parts]
            dataset.written = job.due
            (target if job.to_folder else target.parent).mkdir(parents=True, exist_ok=True)
            if options.std:
                check_writable(job.error_target, options.overwrite or options.skip_existing)
                list(map(self.engine.of_errors, methods))  # It refuses a method that has no errors.
            if not job.due:
                if parts:
                    self._write_errors(job, dataset, parts, methods, views)
                    tell(f"Wrote {job.error_target}, which was missing.")
                return 0
            _warn_of_noisy_alpha(dataset)
            total = sum(math.prod(series.shape) for series in dataset.series)
            dtype: Any = np.float32 if options.dtype == "float32" else None
            # Ridges are on the scale of 8 bits, whatever the print's.
            ridges = self.engine.restores_ridges and not any(
                m.stages.find(Restoration) for m in methods
            )
            dtype = dtype or (np.uint8 if ridges and parts else None)
            with (
                progress_bar(
                    total=total,
                    desc=printable(path.name),
                    unit="px",
                    unit_scale=True,
                    shown=not options.quiet and total >= _LARGE,
                ) as bar,
                writing(dataset, target, dtype, options.overwrite) as sinks,
                naming(path, "read"),
            ):

                def watch(done: int, pair: tuple[Array, Array] | None) -> None:
                    bar.update(done)
                    if pair and path in self._shown and len(views) < _MOST_SENTENCES:
                        views.append(comparison.views(*pair))

                for sink in sinks:
                    if sink.series.not_a_picture:
                        sink.copy_source()
                outputs = list(map(_for_ridges, sinks)) if ridges else sinks
                streams = [
                    Stream(
                        frames,
                        method,
                        outputs[index],
                        options.max_pixels,
                        watch,
                        path in self._shown,
                    )
                    for (index, frames), method in zip(parts, methods, strict=True)
                ]
                for stream in streams:
                    stream.run()
                if options.std and parts:
                    errors = self._write_errors(job, dataset, parts, methods, views)
        name = str(target.relative_to(options.output)) if target != options.output else path.name
        if len(job.sources) > 1:
            name = f"{path.name} and the {len(job.sources) - 1} other file(s) of its series"
        for what in dict.fromkeys(filter(None, (s.not_a_picture for s in dataset.series))):
            tell(f"{name}: It is {what}, not a picture, so its values are unchanged.")
        word = "channel" if len(dataset.series) == 1 else "part"
        for index, stream in enumerate(streams[:_MOST_SENTENCES]):
            label = name if len(streams) == 1 else f"{name}, {word} {index + 1} of {len(streams)}"
            tell(f"{label}: {self._sentence(stream)}")
            shown = views[index] if index < len(views) else None
            error = errors[index] if index < len(errors) else None
            means = None if self.engine.restores_ridges else stream.means
            self.entries.append(
                comparison.Entry(printable(label), self._sentence(stream), shown, means, error)
            )
        if (
            parts
            and self.engine.model is None
            and not (self.engine.restores_ridges or options.volume)
        ):
            _suggest_film(name, parts[0][1])
        return len(job.due)


def run(options: argparse.Namespace) -> int:
    """Denoise files, and keep everything else about them."""
    engine = Engine(options)  # A model may say that the files are films.
    jobs, there = plan(options)
    firsts = [job.sources[0] for job in jobs]
    batch = _Batch(
        options, engine, spread_over(firsts, _MOST_SHOWN) if options.report and jobs else []
    )
    if options.report:
        options.report.parent.mkdir(parents=True, exist_ok=True)
        check_writable(options.report, options.overwrite)
    done, failed = for_each(
        batch.convert, jobs, "denoise", options.quiet, lambda job: job.sources[0].name
    )
    total, skipped = sum(len(job.due) for job in jobs), f"; {there} were there already"
    tell(f"Denoised {sum(done)} of {total} file(s) into {options.output}{skipped * bool(there)}.")
    if options.report and any(done):
        sources = (source for job in jobs for source in job.sources)
        with as_private_as(sources), atomic_file(options.report, options.overwrite) as file:
            file.write(comparison.render(batch.entries, printable(batch.engine.name)).encode())
        tell(f"Wrote {options.report}.")
    return int(failed > 0)
