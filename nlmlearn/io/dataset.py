"""Opening any image file as series, and writing results in its own format or another."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nlmlearn.io import kinds, nifti, npy, zarr
from nlmlearn.io.dicom.dataset import DicomDataset, series_of
from nlmlearn.io.export import check_exports, export, lost_in_export
from nlmlearn.io.fits import FitsDataset
from nlmlearn.io.formats import NPY, format_of, naming, reading, suffix_of
from nlmlearn.io.microscopes import READERS
from nlmlearn.io.mrc import MrcDataset
from nlmlearn.io.paged import PagedDataset
from nlmlearn.io.parts import warn_of_loss
from nlmlearn.io.picture import MAX_PIXELS, ImageFileError
from nlmlearn.io.series import Dataset, MappedArray, Series, Sink, sinks_for
from nlmlearn.io.side_files import carry_side_files
from nlmlearn.runtime.atomic import as_private_as, atomic_files, check_replaceable, check_writable


class NpyDataset(Dataset):
    """One series. Its last two axes are taken for Y and X until the caller names others."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        super().__init__(path)
        shape, fortran, dtype = npy.read_header(file)
        if len(shape) < 2 or not all(shape):
            raise ImageFileError(
                f"its shape is {shape}, which is not an image. Save two axes or more"
            )
        if file.tell() + math.prod(shape) * dtype.itemsize > path.stat().st_size:
            raise EOFError("its header claims more values than it holds")
        array = MappedArray(file, shape, dtype, file.tell(), "F" if fortran else "C")
        axes = "Q" * (len(shape) - 2) + "YX"
        self.series = [Series(axes, shape, dtype, array.__getitem__, (1,) * len(shape), plain=True)]

    def holds(self, suffix: str) -> bool:
        return False


def _open_folder(path: Path, max_pixels: int) -> Dataset:
    if zarr.is_zarr(path):
        return zarr.ZarrDataset(path, max_pixels)
    files = [file for file in sorted(path.iterdir()) if kinds.is_image_file(file)]
    slices = [f for f in files if kinds.kind_of(f) is kinds.DICOM and series_of(f) is not None]
    if not slices:
        raise IsADirectoryError(f"{path} is a folder with no DICOM series. Give a file's name.")
    return DicomDataset(slices, max_pixels)


def _open_file(path: Path, max_pixels: int, closing: ExitStack) -> Dataset:
    kind = kinds.kind_of(path)
    if kind is not None and not path.stat().st_size:
        raise EOFError("it is empty")
    if kind is kinds.DICOM:
        return DicomDataset([path], max_pixels)
    if kind in (kinds.FITS, kinds.MRC):
        return (FitsDataset if kind is kinds.FITS else MrcDataset)(path, max_pixels, closing)
    if kind is not None:
        return READERS[kind.extra](path, max_pixels, closing)
    file = closing.enter_context(path.open("rb"))
    if nifti.header_size(file):
        return nifti.NiftiDataset(path, file, max_pixels)
    return (
        NpyDataset(path, file) if format_of(file) is NPY else PagedDataset(path, file, max_pixels)
    )


def open_dataset(
    source: str | os.PathLike[str] | Sequence[Path], max_pixels: int = MAX_PIXELS
) -> Dataset:
    """Open a file by its content, or a DICOM series as its folder or its files.

    What must be decoded at once may have ``max_pixels``.
    """
    path, *others = [Path(source)] if isinstance(source, str | os.PathLike) else source
    with reading(path), ExitStack() as closing:
        if others:
            return DicomDataset([path, *others], max_pixels)
        if path.is_dir():
            return _open_folder(path, max_pixels)
        dataset = _open_file(path, max_pixels, closing)
        dataset.closing = closing.pop_all()
        return dataset


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse an unusable output name before any work is done."""
    if suffix_of(path) == ".zarr":
        check_replaceable(path, overwrite, zarr.is_zarr)
    else:
        check_writable(path, overwrite)


@contextmanager
def drafted(path: Path, overwrite: bool, names: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a temporary file name, and rename the file to ``path`` once it is complete.

    With ``names``, ``path`` is a folder, and a temporary folder is yielded for those files.
    """
    for target in [path / name for name in names] or [path]:
        check_target(target, overwrite)
    folder = path if names else path.parent
    with atomic_files(folder, partial(check_target, overwrite=overwrite)) as drafts:
        draft = drafts if names else drafts / path.name
        try:
            with naming(draft):
                yield draft
        except ImageFileError as error:
            raise ImageFileError(str(error).replace(str(draft), str(path))) from error.__cause__


@contextmanager
def _exporting(dataset: Dataset, path: Path, dtype: Any) -> Iterator[list[Sink]]:
    check_exports(path, dataset.series)
    if dtype is None and any(series.scale != (1, 0) for series in dataset.series):
        dtype = np.float32
    with sinks_for(dataset.series, dtype, path.parent) as sinks:
        yield sinks
        export(path, sinks)
    dataset.lost += dataset.contents + lost_in_export(path, dataset.series)


@contextmanager
def writing(
    dataset: Dataset, path: Path, dtype: Any = None, overwrite: bool = False
) -> Iterator[list[Sink]]:
    """Yield a sink for each series. When they are full, close the dataset and write the file.

    A dataset of several files is written to the folder ``path``, unless that name has a format's
    extension.
    """
    several = len(dataset.paths) > 1 and not zarr.is_zarr(path) and path.is_dir()
    own = several or (len(dataset.paths) == 1 and dataset.holds(suffix_of(path) or ""))
    replaces = os.path.lexists(path)
    names = [file.name for file in dataset.written] * several
    with as_private_as(dataset.paths), drafted(path, overwrite, names) as draft:
        with dataset.writing(draft, dtype) if own else _exporting(dataset, draft, dtype) as sinks:
            yield sinks
        turned = dataset.turned
        dataset.closing.close()  # Windows does not replace a file that is open.
    if len(dataset.paths) == 1:
        dataset.lost += carry_side_files(dataset.path, path, turned=turned, replace=replaces)
    warn_of_loss(path.name, dataset.lost)
