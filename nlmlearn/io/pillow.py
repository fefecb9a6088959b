"""Pictures to and from Pillow; and through it, BMP and the Netpbm formats."""

import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, PpmImagePlugin

from nlmlearn.io.parts import Part, part, trailer
from nlmlearn.io.picture import (
    INCH,
    ImageFileError,
    Picture,
    check_size,
    is_grey_table,
    is_mostly_grey_table,
)
from nlmlearn.io.provenance import note

#: Of lossy formats, on their scales to 100. It is high, so that writing adds no noise of its own.
LOSSY_QUALITY = 95
_NETPBM_HEADER = re.compile(rb"P\d(?:(?:\s|#[^\r\n]*[\r\n])+\d+){3}")
_COMMENT = re.compile(rb"#[^\r\n]*")
_BMP_HEADER = struct.Struct("<2sI4xIIiiHHIIii8x4I4s48x")  # With version 4's, which declares alpha.
_BMP_PROFILE = slice(70, 74)  # Where versions 4 and 5 name their colour space.


def decoded(image: Any, max_pixels: int) -> Picture:
    """Decode an image opened by its plugin; ``Image.open`` would add a pixel limit of its own."""
    check_size(image.width * image.height, max_pixels)
    mode, dpi = {"1": "L", "P": "RGB"}.get(image.mode, image.mode), image.info.get("dpi")
    table = np.reshape(image.getpalette(), (-1, 3)) if image.mode == "P" else None
    if table is not None and is_grey_table(table):
        mode = "L"
    return Picture.split(
        np.array(image if mode == image.mode else image.convert(mode)),
        int(mode == "RGBA"),
        bits=1 if image.mode == "1" else None,
        dpi=tuple(map(float, dpi)) if dpi and min(dpi) > 0 else None,
        profile=image.info.get("icc_profile"),
        details={
            "cmyk": mode == "CMYK",
            "grey palette": table is not None and is_mostly_grey_table(table),
        },
    )


def to_pillow(picture: Picture) -> Image.Image:
    """Return a picture's pixels and alpha as an image of Pillow's."""
    array = np.ascontiguousarray(picture.joined())
    if picture.details.get("cmyk"):
        return Image.frombytes("CMYK", array.shape[1::-1], array.tobytes())
    return Image.fromarray(array)


def read_bmp(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a BMP."""
    return [decoded(BmpImagePlugin.BmpImageFile(file), max_pixels)]


def bmp_parts(data: bytes) -> list[Part]:
    """List a BMP's own colour profile, and what follows its stated size."""
    size, header = struct.unpack_from("<I8xI", data, 2)
    own = header >= 108 and data[_BMP_PROFILE] in (b"DEBM", b"KNIL")
    return [part("the BMP's colour profile")] * own + trailer(data[size:] if size > header else b"")


def write_bmp(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write a BMP."""
    (picture,) = pages
    if picture.alpha is None:
        image = Image.fromarray(picture.pixels > 127) if picture.bits == 1 else to_pillow(picture)
        image.save(file, "BMP", dpi=picture.dpi or (0, 0))
        return
    rows, start = picture.joined()[::-1, :, [2, 1, 0, 3]].tobytes(), _BMP_HEADER.size
    form = *picture.pixels.shape[1::-1], 1, 32, 3, len(rows)
    per_metre = (round(dpi / INCH) for dpi in picture.dpi or (0, 0))
    masks = 0xFF0000, 0xFF00, 0xFF, 0xFF000000
    sizes = start + len(rows), start, start - 14
    file.writelines([_BMP_HEADER.pack(b"BM", *sizes, *form, *per_metre, *masks, b"BGRs"), rows])


def _netpbm_header(data: bytes) -> tuple[list[int], list[bytes], int]:
    """Return the width, height and maximum; the comments; and where the header ends."""
    found = _NETPBM_HEADER.match(data)
    if not found:
        raise EOFError("its header is incomplete")
    numbers = _COMMENT.sub(b" ", found[0]).split()[1:]
    return list(map(int, numbers)), _COMMENT.findall(found[0]), found.end() + 1


def netpbm_parts(data: bytes) -> list[Part]:
    """List the comments, and any further pictures."""
    (width, height, maxval), comments, start = _netpbm_header(data)
    samples = {b"P5": 1, b"P6": 3}.get(data[:2], 0) * (1 + (maxval > 255))
    rest = data[start + width * height * samples :].strip() if samples else b""
    return [part("comments", comment) for comment in comments] + trailer(rest)


def read_netpbm(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a PGM or an 8-bit PPM, with the values that the file holds."""
    start = file.read(65536)
    maxval = _netpbm_header(start)[0][2]
    file.seek(0)
    if maxval > 255 and start[:2] in (b"P3", b"P6"):
        raise ImageFileError("16-bit PPM is not supported. Convert it to PNG or TIFF")
    picture = decoded(PpmImagePlugin.PpmImageFile(file), max_pixels)
    dtype = np.uint8 if maxval < 256 else np.uint16
    pixels = np.rint(picture.pixels * (maxval / np.iinfo(dtype).max))  # Pillow stretches them.
    return [replace(picture, pixels=pixels.astype(dtype), details={"maxval": maxval})]


def write_netpbm(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write a binary PGM or PPM; Pillow cannot keep a maximum such as 4095."""
    (picture,) = pages
    pixels = picture.pixels
    maxval = picture.peak or np.iinfo(pixels.dtype).max
    lines = f"P{pixels.ndim + 3}", note() and f"# {note()}", f"{pixels.shape[1]} {pixels.shape[0]}"
    file.write("\n".join([*filter(None, lines), f"{maxval}\n"]).encode())
    file.write(pixels.astype(pixels.dtype.newbyteorder(">")).tobytes())
