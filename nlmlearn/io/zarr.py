"""OME-Zarr, through zarr: chunk by chunk, with each pyramid rebuilt."""

import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape, Window
from nlmlearn.io.extras import needed
from nlmlearn.io.formats import reading
from nlmlearn.io.picture import ImageFileError, check_size
from nlmlearn.io.provenance import note
from nlmlearn.io.pyramid import bin_edges, binned
from nlmlearn.io.series import Dataset, Series, Sink, blocks
from nlmlearn.io.tiff.ome import pixel_type

_LETTERS = {"time": "T", "channel": "C"}
_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_METADATA = ("zarr.json", ".zgroup", ".zattrs")


def is_zarr(path: Path) -> bool:
    """Return whether a folder is a Zarr group or array."""
    return any((path / name).is_file() for name in (*_METADATA, ".zarray"))


def _axes(declared: Any, count: int) -> str:
    """Name the axes. Before version 0.3 there are none, and they are always the same."""
    if not declared:
        return "TCZYX"[-count:]
    entries = [{"name": axis} if isinstance(axis, str) else axis for axis in declared]
    names = [str(entry["name"]).upper() for entry in entries]
    spatial = [i for i, entry in enumerate(entries) if entry.get("type") == "space"]
    if not {"Y", "X"} <= set(names):
        for index, letter in zip(spatial[::-1], "XYZ", strict=False):
            names[index] = letter
    return "".join(
        _LETTERS.get(entry.get("type", ""), name if name in _KINDS else "Q")
        for entry, name in zip(entries, names, strict=True)
    )


def _pyramids(group: Any, place: str = "") -> Iterator[tuple[str, list[str]]]:
    """Yield the axes and the levels' paths of each image, in plates too; labels are not images."""
    attributes = dict(group.attrs)
    attributes = attributes.get("ome", attributes)
    if "labels" in attributes or "image-label" in attributes:
        return
    for pyramid in attributes.get("multiscales", []):
        paths = [f"{place}{dataset['path']}" for dataset in pyramid["datasets"]]
        if any(
            part in ("", ".", "..") for path in paths for part in path.replace("\\", "/").split("/")
        ):
            raise ImageFileError("a level's path leads out of its folder. Export it again")
        yield _axes(pyramid.get("axes"), group[pyramid["datasets"][0]["path"]].ndim), paths
    if "multiscales" not in attributes:
        with warnings.catch_warnings(action="ignore"):  # zarr remarks on every other file.
            groups = sorted(group.groups())
        for name, inner in groups:
            yield from _pyramids(inner, f"{place}{name}/")


def _unit(array: Any) -> Shape:
    return tuple(map(min, array.shards or array.chunks, array.shape))


def _retype(description: Path, dtype: Any) -> None:
    """Correct the pixels' type in the OME-XML that bioformats2raw puts beside the arrays."""

    def corrected(element: re.Match[bytes]) -> bytes:
        text = re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", element[0])
        return re.sub(rb"""(\sType=["'])\w+""", rb"\1" + pixel_type(dtype).encode(), text)

    description.write_bytes(re.sub(rb"<(\w+:)?Pixels\s[^>]*", corrected, description.read_bytes()))


def _rebuild(finer: Any, coarser: Any) -> None:
    edges = list(map(bin_edges, finer.shape, coarser.shape))
    for window in blocks(coarser.shape, _unit(coarser)):
        ends = [e[part.start : part.stop + 1] for e, part in zip(edges, window, strict=True)]
        source = finer[tuple(slice(int(e[0]), int(e[-1])) for e in ends)]
        coarser[window] = binned(source, [e - e[0] for e in ends])


def _add_history(group: Any) -> None:
    """Add the note of processing as a line of "history", as the CF conventions do."""
    earlier = group.attrs.get("history", "")
    if note():
        added = [*earlier, note()] if isinstance(earlier, list) else f"{earlier}\n{note()}".lstrip()
        group.attrs["history"] = added


class ZarrDataset(Dataset):
    """Each image's finest level is a series."""

    def __init__(self, path: Path, max_pixels: int) -> None:
        super().__init__(path)
        self._zarr = needed("zarr", "zarr")
        self._root = self._zarr.open(path, mode="r")
        found = [] if isinstance(self._root, self._zarr.Array) else _pyramids(self._root)
        self._levels, self.series = [], []
        for axes, paths in {tuple(paths): (axes, paths) for axes, paths in found}.values():
            array = self._root[paths[0]]
            if array.dtype.kind not in "iuf" or "Y" not in axes or "X" not in axes:
                raise ImageFileError(
                    f"{paths[0]} is not an image of real numbers. Convert it to one"
                )
            unit = _unit(array)
            unit = unit if np.prod(unit) <= max_pixels else tuple(array.chunks)
            check_size(int(np.prod(unit)), max_pixels)
            self._levels.append(paths)
            read = partial(self._read, array)
            self.series.append(Series(axes, array.shape, array.dtype, read, unit))
        if not self.series:
            raise ImageFileError(
                "it has no OME 'multiscales' image. For a plain array, call denoise on "
                "dask.array.from_zarr"
            )

    def _read(self, array: Any, window: Window) -> Array:
        with reading(self.path):
            return np.asarray(array[window])

    @property
    def contents(self) -> list[str]:
        return ["the OME-Zarr metadata, pyramid and labels"]

    def holds(self, suffix: str) -> bool:
        return suffix == ".zarr"

    def _copy_of(self, draft: Path, name: str, dtype: Any) -> Any:
        old, version = self._root[name], self._root.metadata.zarr_format
        options = {
            "chunks": old.chunks,
            "compressors": old.compressors,
            "attributes": dict(old.attrs),
        }
        if version == 2:
            encoding = {"name": "v2", "separator": old.metadata.dimension_separator}
            options |= {"chunk_key_encoding": encoding, "order": old.order}
        else:
            options |= {"shards": old.shards, "dimension_names": old.metadata.dimension_names}
            options["chunk_key_encoding"] = old.metadata.chunk_key_encoding
        return self._zarr.create_array(
            draft / name,
            shape=old.shape,
            dtype=dtype or old.dtype,
            fill_value=old.fill_value,
            zarr_format=version,
            **options,
        )

    @contextmanager
    def writing(self, path: Path, dtype: Any) -> Iterator[list[Sink]]:
        skipped = {self.path / name for paths in self._levels for name in paths}
        if path.resolve().is_relative_to(self.path.resolve()):
            raise ImageFileError(f"it lies inside {self.path}. Choose another place")

        def levels(folder: str, names: list[str]) -> list[str]:
            return [name for name in names if Path(folder, name) in skipped]

        shutil.copytree(self.path, path, ignore=levels, copy_function=shutil.copyfile)
        for folder in path, *filter(Path.is_dir, path.rglob("*")):
            folder.chmod(folder.stat().st_mode | 0o700)  # The source may be read-only.
        if dtype is not None and (description := path / "OME" / "METADATA.ome.xml").is_file():
            _retype(description, dtype)
        pyramids = [[self._copy_of(path, name, dtype) for name in paths] for paths in self._levels]
        yield [
            Sink(s, arrays[0], arrays[0].dtype)
            for s, arrays in zip(self.series, pyramids, strict=True)
        ]
        for arrays in pyramids:
            for finer, coarser in pairwise(arrays):
                _rebuild(finer, coarser)
        _add_history(self._zarr.open_group(path, mode="r+", use_consolidated=False))
        if self._root.metadata.consolidated_metadata is not None:
            with warnings.catch_warnings(action="ignore"):
                self._zarr.consolidate_metadata(path)


def write_plain(
    path: Path, axes: str, shape: Shape, dtype: Any, read: Any, micrometres: dict[str, float]
) -> None:
    """Write an image with axes among TCZYX, in that order, as OME-Zarr 0.4.

    ``micrometres`` has the pixel size along each axis, or 0 where that is unknown.
    """
    zarr = needed("zarr", "zarr")
    chunks = tuple(min(n, 1024) if axis in "YX" else 1 for axis, n in zip(axes, shape, strict=True))
    group, finer = zarr.open_group(path, mode="a", zarr_format=2), None
    datasets: list[dict[str, Any]] = []
    while finer is None or max(finer.shape[-2:]) > 1024:
        scale = [2.0 ** len(datasets) if axis in "YX" else 1.0 for axis in axes]
        array = group.create_array(
            str(len(datasets)),
            shape=tuple(-(-n // int(factor)) for n, factor in zip(shape, scale, strict=True)),
            dtype=dtype,
            chunks=chunks,
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        if finer is None:
            for window in blocks(shape, chunks):
                array[window] = read(window)
        else:
            _rebuild(finer, array)
        sizes = [(micrometres.get(a) or 1.0) * n for a, n in zip(axes, scale, strict=True)]
        transformations = [{"type": "scale", "scale": sizes}]
        datasets.append({"path": str(len(datasets)), "coordinateTransformations": transformations})
        finer = array
    declared = [
        {"name": axis.lower(), "type": _KINDS[axis]}
        | ({"unit": "micrometer"} if micrometres.get(axis) else {})
        for axis in axes
    ]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": declared, "datasets": datasets}]
    _add_history(group)
