"""PNG. libpng codes the pixels, since Pillow would cut 16-bit colour to 8 bits."""

import logging
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import imagecodecs
import numpy as np

from nlmlearn.io.exif import PREFIX, MetadataWarning, checked_exif
from nlmlearn.io.parts import Part, label, part, trailer
from nlmlearn.io.picture import (
    INCH,
    ImageFileError,
    Picture,
    check_size,
    is_grey_table,
    is_mostly_grey_table,
    squeeze,
)
from nlmlearn.io.provenance import note
from nlmlearn.runtime.caller import warn

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
# Beside these, a chunk is carried if its name's last letter says that it is safe to copy.
_CARRIED = (
    b"gAMA",
    b"cHRM",
    b"sRGB",
    b"cICP",
    b"mDCV",
    b"cLLI",
    b"tIME",
    b"sCAL",
    b"sPLT",
    b"sTER",
)
# These are carried as long as the samples are stored in the same way.
_OF_THE_SAMPLES = (b"sBIT", b"bKGD", b"pCAL")
_XMP = b"XML:com.adobe.xmp\0"
_LARGEST_INFLATED = 64_000_000
_PALETTE = 3  # A colour type.

# libpng makes a harmless remark on every interlaced file.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace" not in record.getMessage())


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
    """Yield each chunk's name, body and checksum."""
    at, name = len(SIGNATURE), b""
    while at + 8 <= len(data) and name != b"IEND":
        length, name = struct.unpack_from(">I4s", data, at)
        at += length + 12
        yield name, data[at - 4 - length : at - 4], data[at - 4 : at]


def _checksum(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", zlib.crc32(body, zlib.crc32(name)))


def _chunk(name: bytes, body: bytes, checksum: bytes = b"") -> bytes:
    return struct.pack(">I", len(body)) + name + body + (checksum or _checksum(name, body))


def _leave_out(name: bytes, cause: str) -> None:
    message = f"The optional {name.decode('latin-1')} chunk {cause}, and is left out."
    warn(message, MetadataWarning)


def _inflated(name: bytes, data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        text = inflater.decompress(data, _LARGEST_INFLATED)
    except zlib.error:
        text = b""
    if not inflater.eof:
        _leave_out(name, "is damaged or unpacks to over 64 MB")
    return text if inflater.eof else b""


def parts(data: bytes) -> list[Part]:
    """List the valid chunks that no field of a picture represents, and any trailing data."""
    found, end = [], len(SIGNATURE)
    for name, body, checksum in _chunks(data):
        end += len(body) + 12
        field = name in (b"eXIf", b"iCCP") or body.startswith(_XMP)
        field |= name == b"pHYs" and body.endswith(b"\1")
        if name not in _PIXELS and not field and checksum == _checksum(name, body):
            found.append(part(f"the PNG chunk {label(name)}", body))
    return found + trailer(data[end:])


def read(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a PNG; a palette becomes RGB or grey, and a transparent colour an alpha channel."""
    width, height, bits, kind = struct.unpack(">IIBB", file.read(26)[16:])
    check_size(width * height, max_pixels)
    file.seek(0)
    essential, optional, xmp, table = [SIGNATURE], [], b"", None
    for name, body, checksum in _chunks(file.read()):
        if name == b"PLTE" and kind == _PALETTE:
            table = np.frombuffer(body, np.uint8).reshape(-1, 3)
        if name in _PIXELS and name != b"tRNS":
            essential.append(_chunk(name, body, checksum))
        elif checksum != _checksum(name, body):
            _leave_out(name, "has a bad checksum")
        elif name == b"tRNS":
            essential.append(_chunk(name, body, checksum))
        elif name == b"iTXt" and body.startswith(_XMP):
            xmp = body[len(_XMP) + 2 :].split(b"\0", 2)[-1]
            xmp = _inflated(name, xmp) if body[len(_XMP) :].startswith(b"\1") else xmp
        else:
            optional.append((name, body))
    named = dict(optional)
    if b"acTL" in named:
        raise ImageFileError("it is an animation. Save its frames as a multi-page TIFF")
    array = imagecodecs.png_decode(b"".join(essential))
    if grey := table is not None and is_grey_table(table):
        array = array[..., [0, 3]] if array.shape[2] == 4 else array[..., 0].copy()
    exif, orientation = checked_exif(named.pop(b"eXIf", b""))
    dpi = profile = None
    if len(named.get(b"pHYs", b"")) == 9 and named[b"pHYs"][8] == 1:
        across, down = struct.unpack(">II", named.pop(b"pHYs")[:8])
        dpi = (across * INCH, down * INCH) if across and down else None
    if b"iCCP" in named:
        profile = _inflated(b"iCCP", named[b"iCCP"].partition(b"\0")[2][1:]) or None
    chunks = [c for c in optional if c[0] in named and (c[0] in _CARRIED or c[0][3:].islower())]
    picture = Picture.split(
        array,
        int(array.ndim == 3 and array.shape[2] % 2 == 0),
        bits=bits if bits < 8 and array.ndim == 2 and not grey else None,
        dpi=dpi,
        profile=profile,
        details={
            "chunks": chunks,
            "grey palette": table is not None and is_mostly_grey_table(table),
            "samples": {bytes([bits, kind]): [c for c in optional if c[0] in _OF_THE_SAMPLES]},
            "exif": exif,
            "xmp": xmp,
        },
    )
    return [picture.upright(orientation)]


def write(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write one picture of 8 or 16 bits, or a grey one of 1, 2 or 4."""
    (picture,) = pages
    array, details = picture.joined(), picture.details
    height, width = array.shape[:2]
    shallow = picture.bits if picture.bits in (1, 2, 4) and array.ndim == 2 else None
    if shallow:
        # Packed rows are filtered bytewise, as an 8-bit image's are, so only the header differs.
        digits = np.unpackbits(squeeze(array, shallow)[..., None], axis=2)[..., -shallow:]
        array = np.packbits(digits.reshape(height, -1), axis=1)
    # The fastest level takes a quarter of the time of the default, for files a tenth larger.
    level = 1 if array.size > 4_000_000 else None
    encoded = imagecodecs.png_encode(np.ascontiguousarray(array), level=level)
    (_, header, _), *rest = _chunks(bytes(encoded))
    if shallow:
        header = struct.pack(">IIB", width, height, shallow) + header[9:]
    chunks = [(b"IHDR", header)]
    chunks += [c for c in details.get("chunks", []) if not (picture.dpi and c[0] == b"pHYs")]
    chunks += details.get("samples", {}).get(header[8:10], [])
    if bits := details.get("significant"):
        chunks.append((b"sBIT", bytes([bits] * np.atleast_3d(array).shape[2])))
    if codes := details.get("cicp"):  # The samples are RGB, over their full range.
        chunks.append((b"cICP", bytes([*codes, 0, 1])))
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if picture.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(d / INCH) for d in picture.dpi), 1)))
    if details.get("exif"):
        chunks.append((b"eXIf", details["exif"].removeprefix(PREFIX)))
    if details.get("xmp"):
        chunks.append((b"iTXt", _XMP + b"\0\0\0\0" + details["xmp"]))
    if note():
        chunks.append((b"tEXt", b"Comment\0" + note().encode()))
    file.write(SIGNATURE)
    file.writelines(_chunk(*chunk) for chunk in (*chunks, *rest))
