"""Opening any image file as series, and writing results in its own format or another."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from nlmlearn._types import Array, Window
from nlmlearn.io import nifti, npy, zarr
from nlmlearn.io.conversion import warn_of_loss
from nlmlearn.io.formats import (
    NPY,
    TIFF,
    format_for,
    format_of,
    naming,
    reading,
    suffix_of,
    write_pages,
)
from nlmlearn.io.paged import PagedDataset
from nlmlearn.io.picture import MAX_PIXELS, ImageFileError, Picture
from nlmlearn.io.series import Dataset, MappedArray, Series, Sink, blocks, in_order, scratch
from nlmlearn.runtime.atomic import atomic_file, check_replaceable, check_writable


class NpyDataset(Dataset):
    """One series. Its last two axes are taken for Y and X until the caller names others."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        super().__init__(path)
        shape, fortran, dtype = npy.read_header(file)
        if len(shape) < 2 or not all(shape):
            raise ImageFileError(f"its shape is {shape}, which is no image. Save two axes or more")
        if file.tell() + math.prod(shape) * dtype.itemsize > path.stat().st_size:
            raise EOFError("its header claims more values than it holds")
        array = MappedArray(file, shape, dtype, file.tell(), "F" if fortran else "C")
        axes = "Q" * (len(shape) - 2) + "YX"
        self.series = [Series(axes, shape, dtype, array.__getitem__, (1,) * len(shape), plain=True)]

    def holds(self, suffix: str) -> bool:
        return False


def open_dataset(path: str | os.PathLike[str], max_pixels: int = MAX_PIXELS) -> Dataset:
    """Open a file by its content. What must be decoded at once may have ``max_pixels``."""
    path = Path(path)
    with reading(path), ExitStack() as closing:
        if path.is_dir() and zarr.is_zarr(path):
            return zarr.ZarrDataset(path, max_pixels)
        file = closing.enter_context(path.open("rb"))
        dataset: Dataset
        if nifti.header_size(file):
            dataset = nifti.NiftiDataset(path, file, max_pixels)
        elif format_of(file) is NPY:
            dataset = NpyDataset(path, file)
        else:
            dataset = PagedDataset(path, file, max_pixels)
        dataset.closing = closing.pop_all()
        return dataset


def check_target(path: Path, overwrite: bool) -> None:
    """Refuse a name now, rather than after the work that is to be saved under it."""
    if suffix_of(path) is None:
        format_for(path)
    if suffix_of(path) == ".zarr":
        check_replaceable(path, overwrite, zarr.is_zarr)
    else:
        check_writable(path, overwrite)


class _Reordered:
    """A store whose axes are seen in another order, with axes of length 1 for those it lacks."""

    def __init__(self, store: Any, series: Series, axes: str) -> None:
        self._store, self._places = store, [series.axes.find(axis) for axis in axes]
        self.shape = tuple(series.shape[place] if place >= 0 else 1 for place in self._places)

    def __getitem__(self, window: Window) -> Array:
        own = sorted(
            (place, part) for place, part in zip(self._places, window, strict=True) if place >= 0
        )
        block = self._store[tuple(part for _, part in own)]
        block = block.transpose([place for place in self._places if place >= 0])
        return np.expand_dims(block, [i for i, place in enumerate(self._places) if place < 0])


def _write_tiff(path: Path, series: Series, store: Any, dtype: Any, overwrite: bool) -> None:
    """Write in tifffile's own form, which declares the axes."""
    axes, shape = series.axes, series.shape
    own = 3 if axes.endswith("YXS") or (axes.endswith("YXC") and shape[-1] <= 4) else 2
    description = json.dumps({"shape": shape, "axes": axes})
    planes = (
        store[w].reshape(shape[-own:])
        for w in blocks(shape, (1,) * (len(shape) - own) + shape[-own:])
    )
    big = math.prod(shape) * np.dtype(dtype).itemsize > 2**32 - 2**26
    native = np.dtype(dtype).newbyteorder("=")
    with (
        atomic_file(path, overwrite) as file,
        tifffile.TiffWriter(file, bigtiff=big, ome=False) as tiff,
    ):
        tiff.write(
            (plane.astype(native) for plane in planes),
            shape=shape,
            dtype=native,
            photometric="rgb" if own == 3 and shape[-1] == 3 else "minisblack",
            planarconfig="contig" if own == 3 else None,
            description=description,
            metadata=None,
        )


def write_array(path: Path, series: Series, store: Any, dtype: Any, overwrite: bool) -> None:
    """Write one array in any format, with no metadata but its axes."""
    suffix = suffix_of(path)
    if suffix in (".zarr", *nifti.SUFFIXES):
        spare = [letter for letter in "ZT" if letter not in series.axes]
        axes = "".join(
            spare.pop(0) if a == "Q" and spare else a for a in series.axes.replace("S", "C")[::-1]
        )[::-1]
        if len(set(axes) & set("TCZYX")) < len(axes):
            raise ImageFileError(
                f"Cannot write {path}: it cannot hold the axes {series.axes}. Use .tif."
            )
        order = "".join(a for a in "TCZYX" if a in axes)
        if suffix != ".zarr":
            order = nifti.AXES[: max(map(nifti.AXES.index, axes)) + 1][::-1]
        view = _Reordered(store, replace(series, axes=axes), order)
        if suffix == ".zarr":
            return zarr.write_plain(path, order, view.shape, dtype, view.__getitem__, overwrite)
        native = np.dtype(dtype).newbyteorder("=")
        header = nifti.plain_header(view.shape, native)
        return nifti.write_nifti(path, header, native, in_order(view, view.shape), overwrite)
    if format_for(path) is NPY:
        with atomic_file(path, overwrite) as file:
            npy.write_parts(file, series.shape, dtype, in_order(store, series.shape))
    elif format_for(path) is TIFF:
        _write_tiff(path, series, store, dtype, overwrite)
    else:
        write_pages(path, [_as_picture(path, series, store[...])], overwrite)


def _as_picture(path: Path, series: Series, array: Array) -> Picture:
    kept = [
        i
        for i, (a, n) in enumerate(zip(series.axes, series.shape, strict=True))
        if n > 1 or a in "YX"
    ]
    axes = "".join(series.axes[i] for i in kept).replace("S", "C")
    if sorted(axes) not in (sorted("YX"), sorted("YXC")):
        raise ImageFileError(
            f"Cannot write {path}: it cannot hold the axes {axes}. Use .tif or .npy."
        )
    array = array.reshape([series.shape[i] for i in kept])
    array = array.transpose([axes.index(axis) for axis in "YXC"[: len(axes)]])
    return Picture(array.astype(array.dtype.newbyteorder("=")))


@contextmanager
def writing(
    dataset: Dataset, path: Path, dtype: Any = None, overwrite: bool = False
) -> Iterator[list[Sink]]:
    """Give a sink for each series. The file appears, whole, once they are filled."""
    check_target(path, overwrite)
    if dataset.holds(suffix_of(path) or ""):
        with dataset.writing(path, dtype, overwrite) as sinks:
            yield sinks
        return
    if len(dataset.series) > 1:
        raise ImageFileError(
            f"Cannot write {path}: {dataset.path.name} holds {len(dataset.series)} images of "
            "their own sizes. Keep its format."
        )
    (series,) = dataset.series
    dtype = np.dtype(dtype or (series.dtype if series.scale == (1, 0) else np.float32))
    with ExitStack() as closing:
        store = scratch(series.shape, dtype, path.parent, closing)
        yield [Sink(series, store, dtype)]
        with naming(path):
            write_array(path, series, store, dtype, overwrite)
    warn_of_loss(path.name, dataset.contents)
