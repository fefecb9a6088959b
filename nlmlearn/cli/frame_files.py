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

_NUMBER = re.compile(r"(\d+)")
# The labels before a number in a file's name that make it a time, and those that make it none.
_TIME = re.compile(r"(.*[^a-z])?(t|tp|time|f|fr|frame)[-_ ]?")
_NOT_TIME = re.compile(r"(.*[^a-z])?(c|ch|channel|w|z|slice|s|p|pos|position|tile|view)[-_ ]?")


def _is_one_frame(path: Path, max_pixels: int) -> bool:
    try:
        with open_dataset(path, max_pixels) as dataset:
            series, *others = dataset.series
    except (ValueError, OSError):  # It is reported when its turn comes.
        return True
    lengths = zip(series.axes, series.shape, strict=True)
    return not others and all(n == 1 for axis, n in lengths if axis in "TQ")


def _time_place(labels: Sequence[str], numbers: Sequence[Sequence[int]]) -> int | None:
    """Decide which of the numbers in similar file names is the frame number.

    Among the numbers that vary, it is the one labelled as a time, or else the last one that is not
    labelled as a channel, a depth or a position. If only one number varies, it is used regardless
    of its label.
    """
    varying = [place for place, seen in enumerate(zip(*numbers, strict=True)) if len(set(seen)) > 1]
    timed = [place for place in varying if _TIME.fullmatch(labels[place].lower())]
    plain = [place for place in varying if not _NOT_TIME.fullmatch(labels[place].lower())]
    return next(reversed(timed or plain or varying), None)


def in_films(files: Iterable[Path], max_pixels: int) -> list[tuple[Path, ...]]:
    """Join single frames whose names differ only in the frame number, ordered by that number."""
    alike: dict[tuple[object, tuple[str, ...]], dict[Path, list[int]]] = {}
    for file in files:
        suffix = suffix_of(file) or file.suffix
        parts = _NUMBER.split(file.name[: len(file.name) - len(suffix)])
        folder = (file.parent, suffix) if kinds.output_name(file) == file.name else file
        alike.setdefault((folder, tuple(parts[::2])), {})[file] = list(map(int, parts[1::2]))
    groups: dict[object, list[tuple[int, Path]]] = {}
    for key, numbered in alike.items():
        place = _time_place(key[1], list(numbered.values()))
        for file, numbers in numbered.items():
            time = 0 if place is None else numbers.pop(place)
            groups.setdefault(file if place is None else (key, *numbers), []).append((time, file))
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
            frames = {source: index for index, source in enumerate(self.paths)}
            for source in self.written:
                with (
                    open_dataset(source, self._max_pixels) as frame,
                    writing(frame, path / source.name, dtype) as (sink,),
                ):
                    sink.store[whole(self._first.shape)] = sinks[0].store[frames[source]]
