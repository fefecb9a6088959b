"""TIFF, through tifffile."""

import math
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
import tifffile

from nlmlearn._types import Array
from nlmlearn.io.picture import (
    ORIENTATION_TAG,
    ImageFileError,
    Picture,
    check_size,
    squeeze,
    stretch,
)

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_PER_INCH = {2: 1.0, 3: 2.54}  # By resolution unit; 1 means that there is none.
_JPEG, _NO_COMPRESSION = (6, 7), 1
_CLASSIC_BYTES = 2**32 - 2**25


def _inverted(pixels: Array, bits: int | None) -> Array:
    if pixels.dtype.kind == "f":
        return 1 - pixels
    return pixels.dtype.type(2**bits - 1) - pixels if bits and bits > 8 else ~pixels


def _picture(page: Any, array: Array) -> Picture:
    if "S" in page.axes:
        array = np.moveaxis(array, page.axes.index("S"), -1)
    kind, bits = int(page.photometric), page.bitspersample
    if kind == _YCBCR and page.compression in _JPEG:
        kind = _RGB  # The JPEG decoder has converted it.
    if kind not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK) or page.imagedepth > 1:
        raise ImageFileError(
            f"its colour space (photometric {kind}) or depth is not supported. "
            "Convert it to grey or RGB pages"
        )
    if kind == _PALETTE:
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        array = (
            table[array.astype(np.intp)]
            if array.ndim == 2
            else np.dstack([table[array[..., 0]], array[..., 1:]])
        )
        kind, bits = _RGB, 8
    bits = (
        bits
        if isinstance(bits, int) and array.dtype.kind in "bu" and (bits < 8 * array.itemsize)
        else None
    )
    if bits and bits < 8:
        array = stretch(array, bits)
    extras = tuple(map(int, page.extrasamples))
    alpha = len(extras) if kind in (_RGB, _CMYK) or any(extras) else 0  # Other extras are channels.
    if kind == _WHITE_IS_ZERO:
        array = array.copy()
        colours = array[..., :-alpha] if alpha else array
        colours[...] = _inverted(colours, bits)
    resolution, unit = page.resolution, int(page.resolutionunit)
    known = "XResolution" in page.tags and min(resolution) > 0
    picture = Picture.split(
        array,
        alpha,
        bits=bits,
        dpi=tuple(r * _PER_INCH[unit] for r in resolution) if known and unit in _PER_INCH else None,
        profile=page.iccprofile,
        details={
            "photometric": kind,
            "extrasamples": extras or None,
            "compressed": page.compression != _NO_COMPRESSION,
            "description": page.description if page.is_imagej or page.is_ome else None,
            "resolution": (resolution, unit) if known else None,
        },
    )
    return picture.upright(page.tags.valueof(ORIENTATION_TAG))


def read(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read every page but thumbnails."""
    with tifffile.TiffFile(file) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not page.is_reduced] or pages
        # A pixel stands for up to four samples, so that a wealth of samples counts too.
        sizes = [
            p.imagelength * p.imagewidth * p.imagedepth * math.ceil(p.samplesperpixel / 4)
            for p in pages
        ]
        check_size(sum(sizes), max_pixels)
        if (
            len(pages) == 1 and tiff.series[0].is_truncated
        ):  # ImageJ's large stacks have one header.
            check_size(sizes[0] * (tiff.series[0].size // pages[0].size), max_pixels)
            return [
                _picture(pages[0], a) for a in tiff.series[0].asarray().reshape(-1, *pages[0].shape)
            ]
        return [_picture(page, page.asarray()) for page in pages]


def write(file: BinaryIO, pages: Sequence[Picture]) -> None:
    """Write pages in their own depth; those that were compressed in any way get Deflate."""
    big = sum(picture.pixels.nbytes for picture in pages) * 2 > _CLASSIC_BYTES
    with tifffile.TiffWriter(file, bigtiff=big) as tiff:
        for number, picture in enumerate(pages):
            details, bits, pixels = picture.details, picture.bits, picture.pixels
            kind = details.get("photometric", _RGB if pixels.shape[2:] == (3,) else _BLACK_IS_ZERO)
            if kind == _WHITE_IS_ZERO:
                pixels = _inverted(pixels, bits)
            array = Picture(pixels, picture.alpha).joined()
            if bits and bits < 8:
                array = squeeze(array, bits).astype(bool if bits == 1 else np.uint8)
            resolution, unit = details.get("resolution") or (picture.dpi, 2)
            tiff.write(
                array,
                photometric=kind,
                planarconfig="contig" if array.ndim == 3 else None,
                extrasamples=details.get("extrasamples", None if picture.alpha is None else (2,)),
                bitspersample=bits,
                # tifffile compresses whole bytes and single bits only.
                compression="zlib" if details.get("compressed") and bits in (None, 1) else None,
                resolution=resolution,
                resolutionunit=unit if resolution else None,
                iccprofile=picture.profile,
                description=None
                if number or not details.get("description")
                else details["description"].encode(),
                metadata=None,
            )
