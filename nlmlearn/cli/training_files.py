"""Reading the folders that ``nlmlearn fit`` trains or validates on."""

import argparse
import itertools
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from nlmlearn._choices import FINGERPRINT
from nlmlearn._types import Array, Shape
from nlmlearn.cli.console import for_each
from nlmlearn.cli.documents import Document, read_pair
from nlmlearn.cli.engine import print_zoom
from nlmlearn.cli.plan import check_apart
from nlmlearn.datasets import add_noise
from nlmlearn.estimators.images import Images
from nlmlearn.execution.layout import Layout
from nlmlearn.fingerprint.model import resampled
from nlmlearn.io.folders import image_files, paired_files
from nlmlearn.runtime.arrays import as_floats


class _Place(NamedTuple):
    offset: int
    dtype: Any
    shape: Shape


class Store(Sequence[Array]):
    """A list of arrays in an open file. Each is mapped only while something refers to it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._places: list[list[_Place]] = []

    def _written(self, array: Array) -> _Place:
        # Arrays that start on whole cache lines are aligned for every dtype.
        self._file.write(bytes(-self._file.seek(0, 2) % 64))
        place = _Place(self._file.tell(), array.dtype, array.shape)
        self._file.write(np.ascontiguousarray(array).data)
        self._file.flush()
        return place

    def append(self, image: Array) -> None:
        """Add an array, with its mask if it has one."""
        masks = [np.ma.getmaskarray(image)] if np.ma.is_masked(image) else []
        self._places.append([self._written(part) for part in (np.ma.getdata(image), *masks)])

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        values, *masks = (
            np.asarray(np.memmap(self._file, dtype, "r", offset, shape))
            for offset, dtype, shape in self._places[index]
        )
        return np.ma.array(values, mask=masks[0]) if masks else values


@dataclass(frozen=True)
class Files:
    """The images of some folders, and the file that each is from, or its reference if any."""

    noisy: Images
    references: Images | None
    paths: list[Path]


@dataclass
class PairReader:
    """Decodes each file once, into a temporary file in the output's folder.

    Attributes
    ----------
    first : the first file that was read, and its number of channels
    failed : how many files could not be used
    mosaics : the answers of the noisy files to whether they declare a colour mosaic
    sources : all the files that were to be read
    """

    options: argparse.Namespace
    closing: ExitStack
    first: tuple[Path, int] | None = None
    failed: int = 0
    mosaics: set[bool] = field(default_factory=set)
    sources: list[Path] = field(default_factory=list)
    _rng: np.random.Generator = field(init=False)

    def __post_init__(self) -> None:
        self._rng = np.random.default_rng(self.options.seed)

    @property
    def layout(self) -> Layout:
        """The axes that the images are given."""
        deep = self.options.volume or self.options.film
        return Layout(2 + deep, -1 if self.first and self.first[1] > 1 else None)

    def _sides(self, paths: tuple[Path, ...]) -> list[list[Array]]:
        options = self.options
        documents = (
            read_pair((paths[0], paths[1]), options)
            if paths[1:]
            else (Document(paths[0], options),)
        )
        first, channels = self.first = self.first or (paths[0], len(documents[0].images[0]))
        for path, document in zip(paths, documents, strict=True):
            document.use_channels(channels)
            for image in document.images:
                if len(image) != channels:
                    raise ValueError(
                        f"{path} has {len(image)} channel(s), but {first} has {channels}. "
                        "Fit a model for each kind."
                    )
        self.mosaics.add(documents[0].mosaic)
        if options.preset == FINGERPRINT and (zoom := print_zoom(documents[0].dpi) or 1) != 1:
            return [[resampled(as_floats(a), 1 / zoom) for a in d.images] for d in documents]
        return [document.images for document in documents]

    def read(self, noisy: Path | None, clean: Path) -> Files:
        """Read noisy images, references, or both. References alone get noise of ``--sigma``."""
        options, sources = self.options, []
        file = self.closing.enter_context(tempfile.TemporaryFile(dir=options.output.parent))  # noqa: SIM115
        stores = [Store(file) for _ in range(1 + bool(clean))]

        def add(paths: tuple[Path, ...]) -> None:
            sides = [[self.layout.outward(image) for image in side] for side in self._sides(paths)]
            if not noisy:
                sides.insert(0, add_noise(sides[0], options.sigma, random_state=self._rng))
            for images in zip(*sides, strict=True):
                for store, image in zip(stores, images, strict=True):
                    store.append(image)
                sources.append(paths)

        groups: list[tuple[Path, ...]] = (
            [*paired_files(noisy, clean)]
            if noisy and clean
            else [(path,) for path in image_files(noisy or clean)]
        )
        self.sources.extend(itertools.chain(*groups))
        check_apart([(None, options.output)], self.sources)
        self.failed += for_each(add, groups, "read", options.quiet, lambda paths: paths[0].stem)[1]
        if not sources:
            raise ValueError(
                f"None of the files in {noisy or clean} could be used, so there is nothing to "
                "train on."
            )
        names = [paths[0].name for paths in sources]
        sides = [Images(store, "list", self.layout, names=names) for store in stores]
        return Files(sides[0], sides[1] if clean else None, [paths[-1] for paths in sources])
