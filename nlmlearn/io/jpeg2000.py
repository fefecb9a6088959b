"""JPEG 2000, written losslessly. OpenJPEG codes the pixels, and the other boxes are carried."""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import imagecodecs
import numpy as np

from nlmlearn.io.parts import Part, label, part
from nlmlearn.io.picture import INCH, ImageFileError, Picture, check_size
from nlmlearn.io.provenance import note

SIGNATURE, CODESTREAM = b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"
#: The extensions of a bare codestream, which has no boxes.
BARE_SUFFIXES = (".j2k", ".j2c")
_HEADER, _PIXELS, _COLOUR, _RESOLUTION = b"jp2h", b"jp2c", b"colr", b"res "
_STORAGE = (b"jP  ", b"ftyp", b"rreq", b"ihdr", b"bpcc", b"pclr", b"cmap", b"cdef", _PIXELS)
_WITH_PROFILE = (b"\2", b"\3")  # How a colour box begins that holds a profile.
_CMYK, _SRGB, _GREY, _SYCC = 12, 16, 17, 18  # Colour spaces. The codec turns the last into sRGB.
_Boxes = list[tuple[bytes, bytes]]


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    while at + 8 <= len(data):
        (length, name), start = struct.unpack_from(">I4s", data, at), at + 8
        if length == 1:
            length, start = int.from_bytes(data[start : start + 8]), start + 8
        at = max(at + length, start) if length else len(data)
        yield name, data[start:at]


def _packed(boxes: _Boxes) -> bytes:
    return b"".join(struct.pack(">I4s", len(body) + 8, name) + body for name, body in boxes)


def _taken_apart(data: bytes) -> tuple[bytes, _Boxes, _Boxes]:
    """Return the first codestream, the header's boxes, and the other boxes that describe."""
    if data.startswith(CODESTREAM):
        return data, [], []
    boxes = list(_boxes(data))
    first, *further = (body for name, body in boxes if name == _PIXELS)
    if further:
        raise ImageFileError("it holds several codestreams. Save them as a multi-page TIFF")
    header = list(_boxes(dict(boxes)[_HEADER]))
    return first, header, [box for box in boxes if box[0] not in (*_STORAGE, _HEADER)]


def _enumerated_space(header: _Boxes) -> bytes:
    """Return the first colour box that names a colour space by its number; empty if none does."""
    return next((body for name, body in header if name == _COLOUR and body[:1] == b"\1"), b"")


def _is_unusual(space: bytes) -> bool:
    return bool(space) and int.from_bytes(space[3:7]) not in (_CMYK, _SRGB, _GREY, _SYCC)


def parts(data: bytes) -> list[Part]:
    """List the boxes, such as XML and georeferencing."""
    _, header, others = _taken_apart(data)
    inner = [box for box in header if box[0] not in (*_STORAGE, _COLOUR, _RESOLUTION)]
    space = _enumerated_space(header)
    named = [part(f"the JPEG 2000 colour space {int.from_bytes(space[3:7])}")] * _is_unusual(space)
    return named + [part(f"the JPEG 2000 box {label(n)}", body) for n, body in inner + others]


def _dpi(resolution: bytes) -> tuple[float, float] | None:
    found = dict(_boxes(resolution))
    if len(box := found.get(b"resc") or found.get(b"resd") or b"") != 10:
        return None
    down, down_by, across, across_by, down_power, across_power = struct.unpack(">4H2b", box)
    if not (down and down_by and across and across_by):
        return None
    return across / across_by * 10**across_power * INCH, down / down_by * 10**down_power * INCH


def _resolution(dpi: tuple[float, float]) -> bytes:
    powers = [math.ceil(math.log10(each / 65535)) for each in dpi[::-1]]
    down, across = (round(each / 10**p) for each, p in zip(dpi[::-1], powers, strict=True))
    box = struct.pack(">4H2b", down, 254, across, 254, *(power + 4 for power in powers))
    return _packed([(b"resc", box)])


def read(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a JP2 file or a bare codestream, in its own depth."""
    data = file.read()
    stream, header, others = _taken_apart(data)
    right, bottom, left, top, count, depth = struct.unpack_from(">4I16xHB", stream, 8)
    check_size((right - left) * (bottom - top) * math.ceil(count / 4), max_pixels)
    if b"\xff\xd9" not in stream[-8:]:
        raise EOFError("its end marker is missing")
    array, named, bits = imagecodecs.jpeg2k_decode(data, planar=False), dict(header), depth + 1
    shallow = bits < 8 * array.itemsize and array.dtype.kind == "u" and b"pclr" not in named
    channels = np.frombuffer(named.get(b"cdef", b"\0\0")[2:], ">u2").reshape(-1, 3)
    colours = [body[3:] for name, body in header if name == _COLOUR and body[:1] in _WITH_PROFILE]
    space, declared = _enumerated_space(header), np.isin(channels[:, 1], (1, 2)).any()
    alpha, number = int(declared if header else count in (2, 4)), int.from_bytes(space[3:7])
    details = {
        "boxes": others,
        "premultiplied": 2 in channels[:, 1],
        "cmyk": number == _CMYK,
        "colour box": space if _is_unusual(space) else b"",
    }
    if number == _SRGB and count - alpha > 3:  # RGB with further bands, as a TIFF declares it.
        details |= {"photometric": 2, "extrasamples": (0,) * (count - alpha - 3) + (2,) * alpha}
    if shallow and bits < 8:
        details["maxval"] = 2**bits - 1
    picture = Picture.split(
        array,
        alpha,
        bits=bits if shallow and bits > 8 else None,
        dpi=_dpi(named.get(_RESOLUTION, b"")),
        profile=colours[0] if colours else None,
        details=details,
    )
    return [picture]


def _colour_box(picture: Picture, colours: int) -> bytes:
    details = picture.details
    if picture.profile:
        return b"\2\0\0" + picture.profile
    rgb = colours == 3 or (colours > 3 and details.get("photometric") == 2)
    number = _CMYK if details.get("cmyk") else _SRGB if rgb else _GREY
    return bytes(details.get("colour box") or b"\1\0\0" + number.to_bytes(4))


def _noted(codestream: bytes) -> bytes:
    """Put the note of processing in a comment, after the segment that gives the image's size."""
    if not note():
        return codestream
    at, text = 4 + int.from_bytes(codestream[4:6]), note().encode()
    return codestream[:at] + struct.pack(">HHH", 0xFF64, len(text) + 4, 1) + text + codestream[at:]


def write(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write one picture, with no loss."""
    (picture,) = pages
    bare, array = name.lower().endswith(BARE_SUFFIXES), np.ascontiguousarray(picture.joined())
    colours = math.prod(picture.pixels.shape[2:])
    data = imagecodecs.jpeg2k_encode(
        array,
        codecformat="j2k" if bare else "jp2",
        colorspace=imagecodecs.JPEG2K.CLRSPC["SRGB" if colours == 3 else "GRAY"],
        planar=False,
        reversible=True,
        bitspersample=picture.peak and picture.peak.bit_length(),
    )
    if bare:
        file.write(_noted(bytes(data)))
        return
    boxes = dict(_boxes(bytes(data)))
    boxes[b"jp2c"] = _noted(boxes[b"jp2c"])
    header = dict(_boxes(boxes[_HEADER]))
    header.pop(b"cdef", None)
    if picture.alpha is not None:
        roles = [(index, 0, index + 1) for index in range(colours)] + [(colours, 1, 0)]
        header[b"cdef"] = struct.pack(">H", len(roles)) + np.array(roles, ">u2").tobytes()
    header[_COLOUR] = _colour_box(picture, colours)
    if picture.dpi:
        header[_RESOLUTION] = _resolution(picture.dpi)
    *first, pixels = (boxes | {_HEADER: _packed(list(header.items()))}).items()
    file.write(_packed([*first, *picture.details.get("boxes", []), pixels]))
