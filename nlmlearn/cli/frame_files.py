"""A film that is stored as numbered files, each with one frame."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.io import kinds
from nlmlearn.io.dataset import open_dataset, writing
from nlmlearn.io.formats import suffix_of
from nlmlearn.io.series import Dataset, Series, Sink, sinks_for, whole

_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)")


def _is_one_frame(path: Path, max_pixels: int) -> bool:
    try:
        with open_dataset(path, max_pixels) as dataset:
            series, *others = dataset.series
    except (ValueError, OSError):  # It is reported when its turn comes.
        return True
    lengths = zip(series.axes, series.shape, strict=True)
    return not others and all(n == 1 for axis, n in lengths if axis in "TQ")


def in_films(files: Iterable[Path], max_pixels: int) -> list[tuple[Path, ...]]:
    """Join single frames whose names differ only in their last number, in the order of those."""
    groups: dict[object, list[tuple[int, Path]]] = {}
    for file in files:
        suffix = suffix_of(file) or file.suffix
        parts = _NUMBERED.fullmatch(file.name[: len(file.name) - len(suffix)])
        if parts and kinds.output_name(file) == file.name:
            key = file.parent, parts[1], parts[3], suffix
            groups.setdefault(key, []).append((int(parts[2]), file))
        else:
            groups[file] = [(0, file)]
    films: list[tuple[Path, ...]] = []
    for group in groups.values():
        paths = tuple(path for _, path in sorted(group))
        joined = len(paths) == 1 or _is_one_frame(paths[0], max_pixels)
        films += [paths] if joined else [(path,) for path in paths]
    return films


def _form(series: Series) -> tuple[Any, ...]:
    return series.axes, series.shape, series.dtype, series.scale


class FrameFiles(Dataset):
    """One series, with T before the axes of each file. No file is kept open."""

    def __init__(self, paths: Sequence[Path], max_pixels: int) -> None:
        super().__init__(*paths)
        self._max_pixels = max_pixels
        with open_dataset(self.path, max_pixels) as dataset:
            first = self._first = dataset.series[0]
        axes, shape = "T" + first.axes.replace("T", "Q"), (len(paths), *first.shape)
        film = {"unit": (1, *first.unit), "declared": (), "plain": False, "description": {}}
        self.series = [replace(first, axes=axes, shape=shape, read=self._read, **film)]  # type: ignore[arg-type]

    def _frame(self, path: Path, window: Window) -> Array:
        with open_dataset(path, self._max_pixels) as dataset:
            if list(map(_form, dataset.series)) != [_form(self._first)]:
                raise ValueError(
                    f"{path} has another size or type than {self.path}, so they cannot be frames "
                    "of one film. Move it to another folder."
                )
            return dataset.series[0].read(window).copy()

    def _read(self, window: Window) -> Array:
        frames = [self._frame(path, window[1:]) for path in self.paths[window[0]]]
        return (np.ma if any(map(np.ma.isMaskedArray, frames)) else np).stack(frames)

    def holds(self, suffix: str) -> bool:
        return False

    @contextmanager
    def writing(self, path: Path, dtype: Any) -> Iterator[list[Sink]]:
        with sinks_for(self.series, dtype, path.parent) as sinks:
            yield sinks
            for index, source in enumerate(self.paths):
                with (
                    open_dataset(source, self._max_pixels) as frame,
                    writing(frame, path / source.name, dtype) as (sink,),
                ):
                    sink.store[whole(self._first.shape)] = sinks[0].store[index]
