"""PNG. libpng codes the pixels, since Pillow would cut 16-bit colour to 8 bits."""

import logging
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, PngImagePlugin

from nlmlearn.io.picture import ORIENTATION_TAG, ImageFileError, Picture, check_size, squeeze

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_CARRIED = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")
_INCH = 0.0254

# libpng makes a harmless remark on every interlaced file.
logging.getLogger("imagecodecs").addFilter(lambda record: "Interlace" not in record.getMessage())


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = len(SIGNATURE)
    while at + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, at)
        yield name, data[at + 8 : at + 8 + length]
        at += length + 12


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


def read(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a PNG; a palette becomes RGB, and a transparent colour an alpha channel."""
    width, height, bits = struct.unpack(">IIB", file.read(25)[16:])
    check_size(width * height, max_pixels)
    file.seek(0)
    info = PngImagePlugin.PngImageFile(file).info
    file.seek(0)
    data = file.read()
    chunks = [chunk for chunk in _chunks(data) if chunk[0] != b"IDAT"]
    if b"acTL" in dict(chunks):
        raise ImageFileError("it is an animation. Save its frames as a multi-page TIFF")
    array = imagecodecs.png_decode(data)
    exif = Image.Exif()
    exif.load(dict(chunks).get(b"eXIf", b""))
    picture = Picture.split(
        array,
        int(array.ndim == 3 and array.shape[2] % 2 == 0),
        bits=bits if bits < 8 and array.ndim == 2 else None,
        dpi=info.get("dpi"),
        profile=info.get("icc_profile"),
        details={"chunks": [chunk for chunk in chunks if chunk[0] in _CARRIED]},
    )
    return [picture.upright(exif.get(ORIENTATION_TAG))]


def write(file: BinaryIO, pages: Sequence[Picture]) -> None:
    """Write one picture of 8 or 16 bits, or a grey one of 1, 2 or 4."""
    (picture,) = pages
    array = picture.joined()
    height, width = array.shape[:2]
    shallow = picture.bits if picture.bits in (1, 2, 4) and array.ndim == 2 else None
    if shallow:
        # Packed rows are filtered bytewise, as an 8-bit image's are, so only the header differs.
        digits = np.unpackbits(squeeze(array, shallow)[..., None], axis=2)[..., -shallow:]
        array = np.packbits(digits.reshape(height, -1), axis=1)
    (_, header), *rest = _chunks(bytes(imagecodecs.png_encode(np.ascontiguousarray(array))))
    if shallow:
        header = struct.pack(">IIB", width, height, shallow) + header[9:]
    chunks = [(b"IHDR", header), *picture.details.get("chunks", [])]
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if picture.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(d / _INCH) for d in picture.dpi), 1)))
    file.write(SIGNATURE)
    file.writelines(_chunk(*chunk) for chunk in chunks + rest)
