"""Writing pages as a TIFF that is laid out like the one they came from."""

import copy
import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from nlmlearn._types import Array
from nlmlearn.io.picture import Picture, Pictures, squeeze
from nlmlearn.io.pyramid import reduced
from nlmlearn.io.tiff import colour
from nlmlearn.io.tiff.ome import Planes, described, is_ome_name
from nlmlearn.io.tiff.tags import (
    DESCRIPTION,
    SOFTWARE,
    XMP,
    Tag,
    add_directories,
    exif_tags,
    noted_tags,
)

_CLASSIC_BYTES = 2**32 - 2**25
_OF_THE_OLD_TYPE = (280, 281, 340, 341)  # The least and greatest sample values.
_OTHER_DESCRIPTIONS = (DESCRIPTION, 50838, 50839)  # The last two are ImageJ's.


def _photometric(picture: Picture) -> int:
    if picture.details.get("cmyk"):
        return colour.CMYK
    plain = colour.RGB if picture.pixels.shape[2:] == (3,) else colour.BLACK_IS_ZERO
    kind = int(picture.details.get("photometric", plain))
    return plain if kind == colour.PALETTE and _is_retyped(picture) else kind


def _is_retyped(picture: Picture) -> bool:
    """Return whether the pixels have become floats, or narrower than the file stored them."""
    stored, dtype = picture.details.get("stored"), picture.pixels.dtype
    if stored is None or stored == dtype:
        return False
    return bool(dtype.kind == "f" or dtype.itemsize < stored.itemsize)


def _samples(picture: Picture, array: Array | None = None) -> Array:
    """Return a picture, or a smaller ``array`` of it, as the page stores it."""
    bits, array = picture.bits, picture.joined() if array is None else array
    if "white" in picture.details:
        own = Picture.split(array, 0 if picture.alpha is None else picture.alpha.shape[2])
        array = Picture(picture.details["white"] - own.pixels, own.alpha).joined()
    if bits and bits < 8:
        array = squeeze(array, bits).astype(bool if bits == 1 else np.uint8)
    return np.moveaxis(array, -1, 0) if picture.details.get("planar") else array


def _layout(picture: Picture) -> dict[str, Any]:
    """Return the arguments that say how a page's pixels are stored."""
    details, kind = picture.details, _photometric(picture)
    several = picture.pixels.ndim == 3 or picture.alpha is not None
    return {
        "photometric": kind,
        "planarconfig": "separate" if details.get("planar") else "contig" if several else None,
        "extrasamples": details.get(
            "extrasamples", None if picture.alpha is None else (colour.ALPHA,)
        ),
        "bitspersample": picture.bits,
        # tifffile compresses whole bytes and single bits only.
        "compression": "zlib" if details.get("compressed") and picture.bits in (None, 1) else None,
        "colormap": details.get("colormap") if kind == colour.PALETTE else None,
        "metadata": None,
    }


def _metadata(picture: Picture, ome: bytes | None) -> tuple[dict[str, Any], dict[int, Any]]:
    """Return the arguments that describe a page, and the EXIF directories that it still needs."""
    details = picture.details
    inner: dict[int, Any] = {}
    stale = _OF_THE_OLD_TYPE if _is_retyped(picture) else ()
    tags = [tag for tag in details.get("tags", []) if tag.code not in stale]
    if ome:
        tags.insert(0, Tag(DESCRIPTION, 2, 0, ome))
    if details.get("exif"):
        more, inner = exif_tags(details["exif"], {tag.code for tag in tags})
        tags += more
    if details.get("xmp"):
        tags.append(Tag(XMP, 1, len(details["xmp"]), details["xmp"]))
    if details.get("maxval"):
        samples = np.atleast_3d(picture.pixels).shape[2]
        tags.append(Tag(281, 3, samples, (details["maxval"],) * samples))
    if details.get("colormap") is not None and _photometric(picture) != colour.PALETTE:
        tags.append(Tag(320, 3, details["colormap"].size, details["colormap"].ravel().tolist()))
    resolution, unit = details.get("resolution") or (picture.dpi, 2)
    arguments = {
        "resolution": resolution,
        "resolutionunit": unit if resolution else None,
        "iccprofile": picture.profile,
        "software": False if "tags" in details or any(t.code == SOFTWARE for t in tags) else None,
        "extratags": tags,
    }
    return arguments, inner


def _write_levels(tiff: Any, picture: Picture) -> None:
    for level in picture.details.get("levels", []):
        options = {"tile": level.tile, "subfiletype": level.subfile, "software": False}
        if level.pixels is not None:
            tiff.write(
                level.pixels, photometric=colour.MASK, compression="zlib", metadata=None, **options
            )
            continue
        smaller = reduced(picture.joined(), level.shape, picture.details.get("nodata"))
        tags = [tag for tag in picture.details.get("tags", []) if tag.code == 42113]
        tiff.write(_samples(picture, smaller), **_layout(picture), **options, extratags=tags)


def _for_ome(picture: Picture) -> Picture:
    """Remove the metadata of a page that would contradict new OME-XML."""
    details: dict[str, Any] = picture.details | {"single header": False}
    if "tags" in details:
        details["tags"] = [tag for tag in details["tags"] if tag.code not in _OTHER_DESCRIPTIONS]
    levels = (level for level in details.get("levels", []) if level.pixels is None)
    return replace(picture, details=details | {"levels": [v._replace(nested=True) for v in levels]})


def _new_ome(pages: Sequence[Picture]) -> bytes:
    """Describe pages that have no OME-XML. By default, pages of one shape and type are slices."""
    images = pages[0].details.get("images")
    if images is None:
        runs = itertools.groupby((page.joined().shape, page.pixels.dtype) for page in pages)
        images = [Planes("Z", (len(list(run)),), {}) for _, run in runs]
    starts = itertools.accumulate((math.prod(image.shape) for image in images), initial=0)
    firsts = ((image, pages[start]) for image, start in zip(images, starts, strict=False))
    return described(
        [(image, _samples(page), bool(page.details.get("planar"))) for image, page in firsts]
    )


def write(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write pages in their own depth; those that were compressed in any way get Deflate."""
    ome, given = None, pages
    if is_ome_name(name) and not pages[0].details.get("ome"):
        ome, pages = _new_ome(pages), Pictures(len(pages), lambda number: _for_ome(given[number]))
    first = pages[0]
    details, order = first.details, first.details.get("order", "<")
    size = len(pages) * first.joined().nbytes * (1.4 if details.get("levels") else 1.02)
    if isinstance(given, list):
        size = 1.4 * sum(page.pixels.nbytes + getattr(page.alpha, "nbytes", 0) for page in given)
    if details.get("ome"):
        some = (int(table.max()) for _, table in details["ome"].images)
        retyped = {n: page.pixels.dtype for n in some if _is_retyped(page := pages[n])}
        ome = copy.deepcopy(details["ome"]).written(name, order, retyped)
    block = details.get("block") and not (
        details.get("levels") or details.get("tile") or first.bits
    )
    # ImageJ reads no BigTIFF, but any number of slices behind a single header.
    single = bool(block and not details["compressed"]) and bool(
        details.get("single header") or (size > _CLASSIC_BYTES and not details["big"] and not ome)
    )
    big = details.get("big") or (size > _CLASSIC_BYTES and not single)
    directories: dict[int, Any] = {}
    written = 0
    with tifffile.TiffWriter(
        file, bigtiff=bool(big), byteorder=order, ome=False, shaped=False
    ) as tiff:
        for number, picture in enumerate(itertools.islice(pages, 1 if block else None)):
            arguments, inner = _metadata(picture, None if number else ome)
            arguments |= _layout(picture)
            if not number:
                arguments["extratags"] = noted_tags(arguments["extratags"])
            directories |= {written: inner} if inner else {}
            written += 1 + sum(not level.nested for level in picture.details.get("levels", []))
            if block and not single:
                stored = _samples(first)
                dtype, shape = stored.dtype.newbyteorder(order), (len(pages), *stored.shape)
                planes = (np.ascontiguousarray(_samples(page), dtype) for page in pages)
                tiff.write(planes, shape=shape, dtype=dtype, **arguments)
                continue
            nested = sum(level.nested for level in picture.details.get("levels", []))
            tile = picture.details.get("tile")
            tiff.write(_samples(picture), tile=tile, subifds=nested or None, **arguments)
            _write_levels(tiff, picture)
    if single:  # The first page's pixels end the file, and the others follow them.
        file.seek(0, os.SEEK_END)
        for page in itertools.islice(pages, 1, None):
            stored = _samples(page)
            file.write(stored.astype(stored.dtype.newbyteorder(order)).tobytes())
    if directories:
        add_directories(file, directories)
