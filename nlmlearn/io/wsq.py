"""WSQ, the format of fingerprints, through the ``wsq`` package's build of NIST's codec."""

import re
import struct
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np

from nlmlearn.io.extras import needed
from nlmlearn.io.parts import Part, part
from nlmlearn.io.picture import ImageFileError, Picture, check_size

SIGNATURE = b"\xff\xa0"
_FRAME, _BLOCK, _COMMENT = 0xA2, 0xA3, 0xA8
_BIT_RATE = 0.75  # Per pixel. It is the usual one, and the package uses it whatever it is told.
_SMALLEST_SIDE = 81  # NIST's five levels of wavelets need this much.


def _segments(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield the marker, start and end of each segment before the coded pixels."""
    at = len(SIGNATURE)
    while data[at] == 0xFF and data[at + 1] != _BLOCK:
        end = at + 2 + struct.unpack_from(">H", data, at + 2)[0]
        yield data[at + 1], at, end
        at = end


def _check_sides(height: int, width: int) -> None:
    if not _SMALLEST_SIDE <= min(height, width) <= max(height, width) <= 65535:
        raise ImageFileError(f"WSQ needs sides of {_SMALLEST_SIDE} to 65,535 pixels. Use PNG")


def _comments(data: bytes) -> list[bytes]:
    """Return the comments, but for the codec's own note of the size and the resolution."""
    notes = [data[start + 4 : end] for marker, start, end in _segments(data) if marker == _COMMENT]
    return [note for note in notes if not note.startswith(b"NIST_COM")]


def parts(data: bytes) -> list[Part]:
    """List the comments."""
    return [part("WSQ comments", note) for note in _comments(data)]


def read(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a print, with its resolution and comments."""
    codec, data = needed("_wsq", "wsq"), file.read()
    frame = next(start for marker, start, _ in _segments(data) if marker == _FRAME)
    height, width = struct.unpack_from(">HH", data, frame + 6)
    check_size(height * width, max_pixels)
    _check_sides(height, width)
    if b"\xff\xa1" not in data[-64:]:
        raise EOFError("its end marker is missing")
    values, _, _, ppi = codec.decompress(data)
    pixels = np.frombuffer(bytes(values), np.uint8).reshape(height, width).copy()
    details = {"comments": _comments(data)}
    return [Picture(pixels, dpi=(float(ppi),) * 2 if ppi > 0 else None, details=details)]


def write(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write an 8-bit grey picture."""
    (picture,) = pages
    _check_sides(*picture.pixels.shape)
    codec = needed("_wsq", "wsq")
    data = codec.compress(picture.pixels.tobytes(), *picture.pixels.shape, _BIT_RATE)
    notes, parts, at = list(picture.details.get("comments", [])), [], len(SIGNATURE)
    for marker, start, at in _segments(data):
        if marker == _COMMENT:  # The codec's note holds the resolution, which it cannot be told.
            ppi = round(picture.dpi[0]) if picture.dpi else -1
            notes.insert(0, re.sub(rb"PPI -?\d+", b"PPI %d" % ppi, data[start + 4 : at]))
        else:
            parts.append(data[start:at])
    comments = (struct.pack(">BBH", 0xFF, _COMMENT, len(note) + 2) + note for note in notes)
    file.writelines([SIGNATURE, *comments, *parts, data[at:]])
