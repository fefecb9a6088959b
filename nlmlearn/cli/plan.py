"""Mapping input files to outputs. The whole batch is checked before anything is written."""

import argparse
import glob
import os
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from nlmlearn.cli.console import say
from nlmlearn.cli.frame_files import in_films
from nlmlearn.io import kinds
from nlmlearn.io.dataset import open_dataset
from nlmlearn.io.dicom.dataset import series_of
from nlmlearn.io.folders import image_files
from nlmlearn.io.formats import suffix_of
from nlmlearn.io.zarr import is_zarr


class Job(NamedTuple):
    """One input file and its output, or the files of a series or a film and their common output.

    The ``finished`` frames of a film are read as context for the others, but are not written again.
    If all sources are finished, only the error map is written.
    """

    sources: tuple[Path, ...]
    target: Path
    to_folder: bool = False
    finished: frozenset[Path] = frozenset()

    @property
    def error_target(self) -> Path:
        """The file of the error map. That of several files takes the name of the first."""
        path = self.target / self.sources[0].name if self.to_folder else self.target
        stem = path.name[: len(path.name) - len(suffix_of(path) or path.suffix)]
        in_fits = len(self.sources) == 1 and kinds.kind_of(self.sources[0]) is kinds.FITS
        return path.with_name(f"{stem}_std{'.fits' if in_fits else '.tif'}")

    @property
    def due(self) -> list[Path]:
        """The sources that get an output."""
        return [source for source in self.sources if source not in self.finished]


class _Places:
    """Normalises paths, so that two are equal if they refer to the same location."""

    def __init__(self) -> None:
        self._folder = cache(self._find_folder)

    @staticmethod
    def _ignores_case(folder: Path) -> bool:
        folder = next(filter(Path.is_dir, (folder, *folder.parents)), folder)
        try:
            with os.scandir(folder) as entries:
                name = next((e.name for e in entries if e.name != e.name.swapcase()), None)
            if name is not None:
                mine, other = (os.lstat(folder / each) for each in (name, name.swapcase()))
                return os.path.samestat(mine, other)
            with tempfile.NamedTemporaryFile(dir=folder, prefix=".case") as probe:
                return (folder / Path(probe.name).name.upper()).exists()
        except OSError:
            return False

    def _find_folder(self, folder: Path) -> tuple[str, bool]:
        real = Path(os.path.realpath(folder))
        return str(real) if real == real.parent else self.of(real), self._ignores_case(real)

    def of(self, path: Path) -> str:
        """Return the location of a path without following a final symbolic link."""
        folder, folded = self._folder(path.parent)
        name = unicodedata.normalize("NFC", path.name).casefold() if folded else path.name
        return os.path.join(folder, name)

    def around(self, path: Path) -> Iterator[str]:
        """Yield the locations of a path and of its parent folders."""
        for spelled in Path(os.path.realpath(path.parent), path.name), Path(os.path.realpath(path)):
            yield from map(self.of, (spelled, *spelled.parents[:-1]))


def check_apart(outputs: Iterable[tuple[Path | None, Path]], inputs: Iterable[Path | None]) -> None:
    """Refuse an output that would replace another output, or any input other than its own.

    Each output is paired with the input that it is made from, or with None.
    """
    places, taken = _Places(), dict[str, tuple[Path | None, Path]]()
    for source, target in outputs:
        if (place := places.of(target)) in taken:
            first, second = (str(path or "the report") for path in (taken[place][0], source))
            raise ValueError(
                f"{second} has the same name as {first}: both would become {target}. Nothing was "
                "written. Rename one, or give each its own output folder."
            )
        taken[place] = source, target
    for path in filter(None, inputs):
        for source, target in (taken[place] for place in places.around(path) if place in taken):
            if source != path:
                raise ValueError(
                    f"Writing {target} would replace the input {path}. Nothing was written. "
                    "Choose another place."
                )
        if path.is_dir():
            inner = places.of(Path(os.path.realpath(path))) + os.sep
            for target in (
                target for place, (_, target) in taken.items() if place.startswith(inner)
            ):
                raise ValueError(f"{target} lies inside the input {path}. Choose another place.")


def _expanded(path: Path) -> list[Path]:
    """Expand wildcards, which the shells of Windows leave as they are."""
    if os.path.lexists(path) or glob.escape(str(path)) == str(path):
        return [path]
    literal = str(path).replace("[", "[[]")  # A bracket is more often part of a folder's name.
    found = glob.glob(literal, recursive=True) or glob.glob(str(path), recursive=True)
    if not found:
        raise FileNotFoundError(f"No file matches {path}. Check its name.")
    return sorted(map(Path, found))


def _names(options: argparse.Namespace) -> dict[Path, Path]:
    """Return each input file, once, with the name of its output within a folder."""
    names: dict[str, tuple[Path, Path]] = {}
    places = _Places()
    for path in (each for given in options.inputs for each in _expanded(given)):
        path = path.resolve() if path.name in ("", "..") else path
        tree = path.is_dir() and not is_zarr(path)
        for file in image_files(path, options.recursive, options.output) if tree else [path]:
            if tree and kinds.kind_of(file) is kinds.DICOM and series_of(file) is None:
                say(f"warning: {file} is skipped: it is a DICOM file with no image.")
                continue
            folder = file.parent.relative_to(path) if tree else Path()
            names[places.of(file)] = file, folder / kinds.output_name(file)
    return dict(names.values())


def _by_series(files: Iterable[Path]) -> list[tuple[Path, ...]]:
    """Join the files of each DICOM series that lie in one folder."""
    groups: dict[object, list[Path]] = {}
    for file in files:
        series = kinds.kind_of(file) is kinds.DICOM and series_of(file)
        groups.setdefault((file.parent, series) if series else file, []).append(file)
    return list(map(tuple, groups.values()))


def _names_a_file(output: Path, sources: Iterable[Path]) -> bool:
    if output.is_dir():
        return suffix_of(output) is not None and is_zarr(output)
    # An extension such as .rec says nothing by itself; and a DICOM file may have none.
    found = ((p, kinds.kind_of(p)) for p in sources if p.is_file())
    own = any(kind and output.suffix in ("", p.suffix, *kind.aliases) for p, kind in found)
    return suffix_of(output) is not None or (own and (bool(output.suffix) or output.is_file()))


def plan(options: argparse.Namespace) -> tuple[list[Job], int]:
    """Return the jobs of ``nlmlearn denoise``, and the number of files that are skipped."""
    output, names = options.output, _names(options)
    to_file = _names_a_file(output, options.inputs)
    folder = output.parent if to_file else output
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(
            f"{folder} is a file. Give a folder, or an image file's name, to -o."
        )
    targets = {path: output if to_file else folder / name for path, name in names.items()}
    films = in_films(names, options.max_pixels) if options.film else []
    if to_file and len(groups := films or _by_series(names)) > 1:
        for path, *others in groups:  # A damaged slice cannot say which series it belongs to.
            if not others and kinds.kind_of(path) is kinds.DICOM:
                open_dataset(path, options.max_pixels).closing.close()
        raise ValueError(
            f"{output} names one file, but there are {len(names)} images. Give a folder to -o."
        )
    outputs: list[tuple[Path | None, Path]] = [*islice(targets.items(), 1 if to_file else None)]
    check_apart(outputs + [(None, options.report)] * bool(options.report), [*names, options.model])
    left = [p for p in names if not (options.skip_existing and os.path.lexists(targets[p]))]
    due = set(left)
    groups = films or _by_series(left)
    if options.std and not films:  # A finished series may lack its error map.
        groups += [files for files in _by_series(names) if due.isdisjoint(files)]
    jobs = [
        Job(files, targets[files[0]].parent, True, frozenset(files) - due)
        if files[1:] and not to_file
        else Job(files, targets[files[0]], finished=frozenset(files) - due)
        for files in groups
    ]
    jobs = [job for job in jobs if job.due or (options.std and not job.error_target.exists())]
    if options.std:
        maps: list[tuple[Path | None, Path]] = [(job.sources[0], job.error_target) for job in jobs]
        check_apart(outputs + maps, [*names, options.model])
    return jobs, len(names) - sum(len(job.due) for job in jobs)
