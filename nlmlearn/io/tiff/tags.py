"""Carrying TIFF tags from one file to another, byte for byte."""

import os
import struct
from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple

import tifffile
from PIL import TiffImagePlugin

from nlmlearn.io.exif import DESCRIPTIVE, EXIF_IFD, GPS_IFD, ORIENTATION, parsed, quiet_pillow
from nlmlearn.io.parts import Part, part
from nlmlearn.io.provenance import note
from nlmlearn.io.tiff.integrity import Extents

DESCRIPTION, SOFTWARE, COLOUR_MAP, XMP, NODATA = 270, 305, 320, 700, 42113
# The tags that say how pixels are stored, or that other fields of a picture stand for.
_STORAGE = {
    *(254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 282, 283, 284, 288, 289),
    *(292, 293, 296, 317, 322, 323, 324, 325, 330, 338, 339, 347, *range(512, 522)),
    *(*range(529, 533), XMP, 32997, 32998, EXIF_IFD, 34675, GPS_IFD, 40965, 50674),
}
# Makers' tags with positions in their file among their values, which mean nothing in another.
_POINTING = {400, 33560, *range(33628, 33632), 34412, 43314, 65420, 65426, 65432, 65439, 65459}
_PROCESSING = 11  # ProcessingSoftware. Readers recognise makers by the tag Software.
_TVIPS = 37706  # The offset of a header.
_DIRECTORY_TYPES = (13, 18)
_INNER = {EXIF_IFD: "ExifTag", GPS_IFD: "GPSTag"}


def _name(code: int) -> str:
    return f"the TIFF tag {tifffile.TIFF.TAGS.get(code, str(code))}"


#: The names of the tags that other formats hold in EXIF, or do without.
PORTABLE = {_name(code) for code in DESCRIPTIVE[1:]}


class Tag(NamedTuple):
    """A tag as tifffile writes it, with its value packed in the file's byte order."""

    code: int | str
    kind: int
    items: int
    value: Any
    first_page_only: bool = True


def raw_value(tiff: Any, tag: Any) -> bytes:
    """Return a tag's bytes."""
    tiff.filehandle.seek(tag.valueoffset)
    return bytes(tiff.filehandle.read(tag.valuebytecount))


def descriptive_tags(page: Any) -> list[Any]:
    """Return a page's tags, except those that describe how its pixels are stored."""
    return [tag for tag in page.tags if tag.code not in _STORAGE]


def has_pointing_tags(page: Any) -> bool:
    """Return whether a page has a maker's structure that cannot be carried to another file."""
    return any(code in page.tags for code in (*_POINTING, _TVIPS))


def tag_parts(tiff: Any, page: Any) -> list[Part]:
    """List a page's tags. Makers' structures are listed as they decode, offsets followed."""
    found, readers = [], tifffile.TIFF.TAG_READERS
    for tag in descriptive_tags(page):
        if tag.code in (ORIENTATION, COLOUR_MAP, _PROCESSING) or (
            tag.code == DESCRIPTION and page.is_ome
        ):
            continue
        try:
            value = tag.value if tag.code in readers else raw_value(tiff, tag).rstrip(b"\0")
        except Exception:  # tifffile raises whatever the damage happens to cause.
            value = None
        found.append(part(_name(tag.code), value))
    return found


def carried_tags(tiff: Any, page: Any, without: set[int], extents: Extents) -> list[Tag]:
    """Return the tags that mean the same in another file."""
    return [
        Tag(tag.code, int(tag.dtype), tag.count, raw_value(tiff, tag))
        for tag in descriptive_tags(page)
        if tag.code not in (*without, *_POINTING, *tifffile.TIFF.TAG_FILTERED)
        and tag.dtype not in _DIRECTORY_TYPES
        and not extents.points_outside(tag)
    ]


def noted_tags(tags: list[Tag]) -> list[Tag]:
    """Add the note of processing to a page's tags, after any earlier one."""
    if not note():
        return tags
    earlier = [tag.value.rstrip(b"\0") for tag in tags if tag.code == _PROCESSING and tag.kind == 2]
    others = [tag for tag in tags if tag.code != _PROCESSING]
    return [*others, Tag(_PROCESSING, 2, 0, b"; ".join([*earlier, note().encode()]))]


def exif_tags(exif: bytes, present: set[int | str]) -> tuple[list[Tag], dict[int, Any]]:
    """Return the tags that hold EXIF, and the directories that :func:`add_directories` must add."""
    with quiet_pillow():
        found = parsed(exif)
    tags = [
        Tag(code, 2, 0, found[code].encode("latin-1", "replace"))
        for code in DESCRIPTIVE
        if isinstance(found.get(code), str) and code not in present
    ]
    inner = {code: found[code] for code in _INNER if found.get(code)}
    # tifffile writes no directories, but lets a tag that is given by name keep a place for one.
    return tags + [Tag(_INNER[code], 4, 1, 8) for code in inner], inner


def add_directories(file: BinaryIO, inner: Mapping[int, Mapping[int, Any]]) -> None:
    """Append EXIF directories to a finished TIFF, and point the tags of its pages at them."""
    file.seek(0)
    header = file.read(16)
    places = {}
    with tifffile.TiffFile(file, offset=0) as tiff:
        big, order, form = tiff.is_bigtiff, tiff.byteorder, tiff.tiff
        for number, directories in inner.items():
            file.seek(tiff.pages[number].offset)
            for _ in range(*struct.unpack(form.tagnoformat, file.read(form.tagnosize))):
                (code,) = struct.unpack_from(f"{order}H", file.read(form.tagsize))
                if code in directories:
                    places[number, code] = file.tell() - form.tagsize
    for (number, code), place in places.items():
        directory = TiffImagePlugin.ImageFileDirectory_v2(header[: 16 if big else 8], group=code)
        directory._bigtiff = big  # Pillow's own test for BigTIFF misses big-endian files.
        directory.update(inner[number][code])
        file.write(b"\0" * (file.seek(0, os.SEEK_END) % 2))
        offset = file.tell()
        with quiet_pillow():
            file.write(directory.tobytes(offset))
        file.seek(place + 2)
        file.write(
            struct.pack(f"{order}HQQ", 18, 1, offset)
            if big
            else struct.pack(f"{order}HII", 4, 1, offset)
        )
