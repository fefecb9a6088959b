"""Writing results in a format of another family, with only their axes, sizes and polarity."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from nlmlearn._types import Array, Shape, Window
from nlmlearn.io import fits, mrc, nifti, npy, zarr
from nlmlearn.io.formats import (
    DICOM_SUFFIXES,
    FITS_SUFFIXES,
    FORMATS,
    MRC_SUFFIXES,
    NPY,
    TIFF,
    format_for,
    suffix_of,
    write_pages,
)
from nlmlearn.io.picture import ImageFileError, Picture, Pictures
from nlmlearn.io.series import Series, Sink, blocks, in_order
from nlmlearn.io.tiff.colour import white
from nlmlearn.io.tiff.ome import Planes, is_ome_name
from nlmlearn.io.tiff.tags import noted_tags

_POLARITY = "the polarity: the lowest value should be shown as white"
_FIELD_NAMES = {
    "Channel": "the channels' names",
    "PhysicalSizeZ": "the spacing of the slices",
    "TimeIncrement": "the time between frames",
}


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


def _plane(series: Series) -> Shape:
    """Return the shape of a page: the last two axes, or three if they are (y, x, samples)."""
    axes, shape = series.axes, series.shape
    return shape[-3 if axes.endswith("YXS") or (axes.endswith("YXC") and shape[-1] <= 4) else -2 :]


def _micrometres(series: Series) -> tuple[float, ...]:
    """Return the pixel sizes along X, Y and Z, with 0 for those that are unknown."""
    return tuple(series.description.get(f"PhysicalSize{axis}", 0.0) for axis in "XYZ")


def _write_tiff(path: Path, sink: Sink) -> None:
    """Write in tifffile's own form, which declares the axes."""
    shape, plane = sink.series.shape, _plane(sink.series)
    native = np.dtype(sink.dtype).newbyteorder("=")
    windows = blocks(shape, (1,) * (len(shape) - len(plane)) + plane)
    big = math.prod(shape) * native.itemsize > 2**32 - 2**26
    grey = "miniswhite" if sink.series.inverted else "minisblack"
    across, down, _ = _micrometres(sink.series)
    with tifffile.TiffWriter(path, bigtiff=big, ome=False) as tiff:
        tiff.write(
            (sink.store[window].reshape(plane).astype(native) for window in windows),
            shape=shape,
            dtype=native,
            photometric="rgb" if plane[2:] == (3,) else grey,
            resolution=(1e4 / across, 1e4 / down) if across and down else None,
            resolutionunit="centimeter" if across and down else None,
            planarconfig="contig" if plane[2:] else None,
            description=json.dumps({"shape": shape, "axes": sink.series.axes}),
            metadata=None,
            extratags=noted_tags([]),
        )


def _write_ome(path: Path, sinks: Sequence[Sink]) -> None:
    """Write each series as an image of one OME-TIFF."""
    images, places = [], []
    for sink in sinks:
        series, lead = sink.series, len(sink.series.shape) - len(_plane(sink.series))
        images.append(Planes(series.axes[:lead], series.shape[:lead], series.description))
        places += [(sink.store, place) for place in np.ndindex(series.shape[:lead])]

    def page(number: int) -> Picture:
        pixels = np.asarray(places[number][0][places[number][1]])
        native = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
        return Picture(native, details={"images": images, "big": size > 2**32 - 2**28})

    size = sum(math.prod(s.series.shape) * np.dtype(s.dtype).itemsize for s in sinks)
    write_pages(path, Pictures(len(places), page))


def _write_with_named_axes(path: Path, sink: Sink) -> None:
    """Write NIfTI or OME-Zarr, whose axes have a fixed order."""
    series, as_zarr = sink.series, suffix_of(path) == ".zarr"
    spare = [letter for letter in "ZT" if letter not in series.axes]
    axes = "".join(
        spare.pop(0) if a == "Q" and spare else a for a in series.axes.replace("S", "C")[::-1]
    )[::-1]
    if len(set(axes) & set("TCZYX")) < len(axes):
        raise ImageFileError(f"it cannot hold the axes {series.axes}. Use .tif")
    order = "".join(a for a in "TCZYX" if a in axes)
    if not as_zarr:
        order = nifti.AXES[: max(map(nifti.AXES.index, axes)) + 1][::-1]
    view = _Reordered(sink.store, replace(series, axes=axes), order)
    if as_zarr:
        sizes = dict(zip("XYZ", _micrometres(series), strict=True))
        return zarr.write_plain(path, order, view.shape, sink.dtype, view.__getitem__, sizes)
    dtype = _widened(sink.dtype)
    header = nifti.plain_header(view.shape, dtype, _micrometres(series))
    nifti.write_nifti(path, header, dtype, in_order(view, view.shape))


def _widened(dtype: Any) -> Any:
    """Return the native type that holds a type's values in formats that lack the smallest."""
    name = np.dtype(dtype).name
    return np.dtype({"float16": "float32", "bool": "uint8"}.get(name, name))


def _as_picture(series: Series, array: Array) -> Picture:
    kept = [
        i
        for i, (a, n) in enumerate(zip(series.axes, series.shape, strict=True))
        if n > 1 or a in "YX"
    ]
    axes = "".join(series.axes[i] for i in kept).replace("S", "C")
    if sorted(axes) not in (sorted("YX"), sorted("YXC")):
        raise ImageFileError(f"it cannot hold the axes {axes}. Use .tif or .npy")
    array = array.reshape([series.shape[i] for i in kept])
    array = array.transpose([axes.index(axis) for axis in "YXC"[: len(axes)]])
    array, (across, down, _) = array.astype(array.dtype.newbyteorder("=")), _micrometres(series)
    if series.inverted and array.dtype.kind in "iu":
        array = white(array.dtype, series.peak and series.peak.bit_length()) - array
    return Picture(array, dpi=(25400 / across, 25400 / down) if across and down else None)


def lost_in_export(path: Path, series: Sequence[Series]) -> list[str]:
    """Name what :func:`export` cannot write of the series' own description."""
    suffix, ome = suffix_of(path), is_ome_name(path.name)
    pictures = suffix in FORMATS and FORMATS[suffix] is not NPY
    axes = "XY" if pictures else "" if suffix in (".npy", *FITS_SUFFIXES) else "XYZ"
    kept = {f"PhysicalSize{axis}" for axis in axes} | {"Name"}
    keys = [] if ome else [key for each in series for key in each.description if key not in kept]
    inverted = any(each.inverted for each in series) and (ome or not pictures)
    return [_FIELD_NAMES.get(key, "the pixel size") for key in keys] + [_POLARITY] * inverted


def check_exports(path: Path, series: Sequence[Series]) -> None:
    """Refuse an unsuitable format before any work is done."""
    if suffix_of(path) is None:
        format_for(path)
    if suffix_of(path) in DICOM_SUFFIXES:
        raise ImageFileError(
            "each DICOM image needs the header of a DICOM input. Use .tif or .nii; or for a "
            "series, a folder"
        )
    if len(series) > 1 and not is_ome_name(path.name):
        raise ImageFileError(
            f"the input holds {len(series)} separate images. Keep its format, or use .ome.tif"
        )


def export(path: Path, sinks: Sequence[Sink]) -> None:
    """Write filled sinks to a new file, in the format that its name asks for."""
    suffix, sink = suffix_of(path), sinks[0]
    if is_ome_name(path.name):
        _write_ome(path, sinks)
    elif suffix in (".zarr", *nifti.SUFFIXES):
        _write_with_named_axes(path, sink)
    elif suffix in (*FITS_SUFFIXES, *MRC_SUFFIXES):
        array = np.asarray(sink.store[...], _widened(sink.dtype))
        array = np.moveaxis(array, -1, -3) if _plane(sink.series)[2:] else array
        if suffix in FITS_SUFFIXES:
            fits.write_plain(path, array)
        else:
            mrc.write_plain(path, array, _micrometres(sink.series))
    elif format_for(path) is NPY:
        with path.open("wb") as file:
            shape = sink.series.shape
            npy.write_parts(file, shape, sink.dtype, in_order(sink.store, shape))
    elif format_for(path) is TIFF:
        _write_tiff(path, sink)
    else:
        write_pages(path, [_as_picture(sink.series, sink.store[...])])
