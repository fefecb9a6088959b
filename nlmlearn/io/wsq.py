"""WSQ, the format of fingerprints, through the ``wsq`` package's build of NIST's codec."""

import re
import struct
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np

from nlmlearn.io import provenance
from nlmlearn.io.extras import needed
from nlmlearn.io.parts import Part, label, part
from nlmlearn.io.picture import ImageFileError, Picture, check_size

SIGNATURE = b"\xff\xa0"
_FRAME, _BLOCK, _COMMENT = 0xA2, 0xA3, 0xA8
_FIELDS = b"NIST_COM"  # Begins a comment with one field a line; its value counts the lines.
_CODEC_FIELDS = (
    b"NIST_COM PIX_WIDTH PIX_HEIGHT PIX_DEPTH PPI LOSSY COLORSPACE COMPRESSION WSQ_BITRATE".split()
)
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


def _notes(data: bytes) -> list[bytes]:
    return [data[start + 4 : end] for marker, start, end in _segments(data) if marker == _COMMENT]


def _comments(data: bytes) -> list[bytes]:
    """Return the comments other than NIST's list of fields."""
    return [note for note in _notes(data) if not note.startswith(_FIELDS)]


def _fields(data: bytes) -> list[bytes]:
    """Return the lines of NIST's list that the codec does not write by itself."""
    lists = (note.rstrip(b"\0") for note in _notes(data) if note.startswith(_FIELDS))
    lines = (line for note in lists for line in note.splitlines() if line.strip())
    return [line for line in lines if line.split()[0] not in _CODEC_FIELDS]


def parts(data: bytes) -> list[Part]:
    """List the comments and the fields."""
    fields = [part(f"the WSQ field {label(line.split()[0])}", line) for line in _fields(data)]
    return [part("WSQ comments", note) for note in _comments(data)] + fields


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
    details = {"comments": _comments(data), "wsq fields": _fields(data)}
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
            note = re.sub(rb"PPI -?\d+", b"PPI %d" % ppi, data[start + 4 : at])
            lines = [*note.rstrip(b"\0").splitlines()[1:], *picture.details.get("wsq fields", [])]
            notes.insert(0, b"\n".join([b"%s %d" % (_FIELDS, len(lines) + 1), *lines]))
        else:
            parts.append(data[start:at])
    notes += [provenance.note().encode()] * bool(provenance.note())
    comments = (struct.pack(">BBH", 0xFF, _COMMENT, len(note) + 2) + note for note in notes)
    file.writelines([SIGNATURE, *comments, *parts, data[at:]])
