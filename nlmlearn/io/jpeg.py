"""JPEG. Pillow codes the pixels, and every other segment is carried as it is."""

import io
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import BinaryIO, NamedTuple

from PIL import JpegImagePlugin

from nlmlearn.io.exif import PREFIX, checked_exif, exif_dpi, quiet_pillow
from nlmlearn.io.parts import Part, label, part, trailer
from nlmlearn.io.picture import Picture
from nlmlearn.io.pillow import LOSSY_QUALITY, decoded, to_pillow
from nlmlearn.io.provenance import note

SIGNATURE = b"\xff\xd8"
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_APP0, _APP1, _APP13, _APP15, _COMMENT, _END = 0xE0, 0xE1, 0xED, 0xEF, 0xFE, 0xD9
_MARKER = re.compile(rb"\xff[^\0\x01\xd0-\xd8\xff]")
# Segments that say how the pixels are stored, which Pillow reads and writes.
_STORAGE = (b"JFIF\0", b"ICC_PROFILE\0", b"Adobe")
# This one holds the places of further pictures, such as a gain map, in the file that it is in.
_MORE_PICTURES = b"MPF\0"
#: The most bytes of EXIF or XMP that a JPEG can hold.
LARGEST_SEGMENT = 65533 - len(_XMP)


class _Contents(NamedTuple):
    """Return a JPEG without its metadata segments, which may be damaged, and those segments."""

    pixels: bytes
    exif: bytes
    xmp: bytes
    segments: list[tuple[int, bytes]]
    trailer: bytes


def _taken_apart(data: bytes) -> _Contents:
    kept, segments, start, at = [], [], 0, len(SIGNATURE)
    firsts = {PREFIX: b"", _XMP: b""}
    while (found := _MARKER.search(data, at)) and (kind := found[0][1]) != _END:
        at = found.end() + max(int.from_bytes(data[found.end() : found.end() + 2]), 2)
        body = data[found.end() + 2 : at]
        if kind == _COMMENT or (_APP0 <= kind <= _APP15 and not body.startswith(_STORAGE)):
            kept.append(data[start : found.start()])
            start, name = at, next(filter(body.startswith, firsts), None)
            if kind == _APP1 and name and not firsts[name]:
                firsts[name] = body
            else:
                segments.append((kind, body))
    end = found.end() if found else len(data)
    pixels = b"".join([*kept, data[start:end]])
    return _Contents(pixels, firsts[PREFIX], firsts[_XMP].removeprefix(_XMP), segments, data[end:])


def _name(kind: int, body: bytes) -> str:
    if body.startswith(_MORE_PICTURES):
        return "the further pictures in the JPEG"
    maker = re.match(rb"[ -~]{0,40}", body)
    usual = {_COMMENT: "JPEG comments", _APP13: "IPTC data"}
    return usual.get(
        kind, f"the JPEG segment APP{kind - _APP0} {label(maker[0] if maker else b'')}"
    )


def parts(data: bytes) -> list[Part]:
    """List the segments and the trailer."""
    found = _taken_apart(data)
    return [part(_name(*each), each[1]) for each in found.segments] + trailer(found.trailer)


def read(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a JPEG, turned upright."""
    found = _taken_apart(file.read())
    with quiet_pillow():
        picture = decoded(JpegImagePlugin.JpegImageFile(io.BytesIO(found.pixels)), max_pixels)
    exif, orientation = checked_exif(found.exif)
    segments = [each for each in found.segments if not each[1].startswith(_MORE_PICTURES)]
    details = {"exif": exif, "xmp": found.xmp, "segments": segments}
    details["trailer"] = found.trailer if segments == found.segments else b""
    picture = replace(picture, dpi=picture.dpi or exif_dpi(exif), details=picture.details | details)
    return [picture.upright(orientation)]


def write(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write a JPEG of high quality, with full colour resolution."""
    (picture,) = pages
    details, segments = picture.details, list(picture.details.get("segments", []))
    if details.get("xmp"):
        segments.insert(0, (_APP1, _XMP + details["xmp"]))
    if note():
        segments.append((_COMMENT, note().encode()))
    encoded = io.BytesIO()
    to_pillow(picture).save(
        encoded,
        "JPEG",
        quality=LOSSY_QUALITY,
        subsampling=0,
        dpi=picture.dpi or (0, 0),
        icc_profile=picture.profile,
        exif=details.get("exif", b""),
    )
    data, at = encoded.getvalue(), len(SIGNATURE)
    while _APP0 <= data[at + 1] <= _APP15:
        at += 2 + struct.unpack_from(">H", data, at + 2)[0]
    extra = (struct.pack(">BBH", 0xFF, kind, len(body) + 2) + body for kind, body in segments)
    file.writelines([data[:at], *extra, data[at:], details.get("trailer", b"")])
