"""JPEG, BMP and the Netpbm formats, through Pillow."""

import io
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PpmImagePlugin

from nlmlearn.io.exif import PREFIX, checked_exif, exif_dpi, quiet_pillow
from nlmlearn.io.picture import ImageFileError, Picture, check_size

_JPEG_QUALITY = 95
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_APP1, _APP13, _COMMENT, _SCAN = 0xE1, 0xED, 0xFE, 0xDA
_EXTENDED_XMP = b"http://ns.adobe.com/xmp/extension/\0"
#: The most bytes of EXIF or XMP that a JPEG can hold.
LARGEST_SEGMENT = 65533 - len(_XMP)


def _read(image: Any, max_pixels: int) -> Picture:
    """Decode an image opened by its plugin; ``Image.open`` would add a pixel limit of its own."""
    check_size(image.width * image.height, max_pixels)
    mode = {"1": "L", "P": "RGB"}.get(image.mode, image.mode)
    dpi = image.info.get("dpi")
    return Picture.split(
        np.array(image.convert(mode)),
        int(mode == "RGBA"),
        bits=1 if image.mode == "1" else None,
        dpi=tuple(map(float, dpi)) if dpi and min(dpi) > 0 else None,
        profile=image.info.get("icc_profile"),
        details={"cmyk": mode == "CMYK"},
    )


def _take_metadata(data: bytes) -> tuple[bytes, list[tuple[int, bytes]]]:
    """Take a JPEG's descriptive segments out, since their damage must not stop Pillow."""
    kept, taken, at = [data[:2]], [], 2
    while (
        data[at : at + 1] == b"\xff" and at + 4 <= len(data) and data[at + 1] not in (_SCAN, 0xFF)
    ):
        end = at + 2 + struct.unpack_from(">H", data, at + 2)[0]
        if data[at + 1] in (_APP1, _APP13, _COMMENT):
            taken.append((data[at + 1], data[at + 4 : end]))
        else:
            kept.append(data[at:end])
        at = end
    return b"".join([*kept, data[at:]]), taken


def read_jpeg(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a JPEG, turned upright."""
    rest, segments = _take_metadata(file.read())
    with quiet_pillow():
        image = JpegImagePlugin.JpegImageFile(io.BytesIO(rest))
        picture = _read(image, max_pixels)
    exif, xmp = (next((s for _, s in segments if s.startswith(p)), b"") for p in (PREFIX, _XMP))
    exif, orientation = checked_exif(exif)
    others = [(kind, s) for kind, s in segments if kind != _APP1 or s.startswith(_EXTENDED_XMP)]
    details = {
        "exif": exif,
        "xmp": xmp.removeprefix(_XMP),
        "segments": others,
        "more pictures": "mp" in image.info,
    }
    picture = replace(picture, dpi=picture.dpi or exif_dpi(exif), details=picture.details | details)
    return [picture.upright(orientation)]


def read_bmp(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a BMP."""
    return [_read(BmpImagePlugin.BmpImageFile(file), max_pixels)]


def read_netpbm(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a PGM or an 8-bit PPM, with the values that the file holds."""
    header = re.sub(rb"#[^\r\n]*", b" ", file.read(65536)).split(maxsplit=4)
    file.seek(0)
    maxval = int(header[3])
    if maxval > 255 and header[0] in (b"P3", b"P6"):
        raise ImageFileError("16-bit PPM is not supported. Convert it to PNG or TIFF")
    picture = _read(PpmImagePlugin.PpmImageFile(file), max_pixels)
    dtype = np.uint8 if maxval < 256 else np.uint16
    pixels = np.rint(picture.pixels * (maxval / np.iinfo(dtype).max))  # Pillow stretches them.
    return [replace(picture, pixels=pixels.astype(dtype), details={"maxval": maxval})]


def _image(picture: Picture) -> Image.Image:
    array = np.ascontiguousarray(picture.joined())
    if picture.details.get("cmyk"):
        return Image.frombytes("CMYK", array.shape[1::-1], array.tobytes())
    return Image.fromarray(array)


def write_jpeg(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write a JPEG of high quality, with full colour resolution."""
    (picture,) = pages
    details, segments = picture.details, list(picture.details.get("segments", []))
    if details.get("xmp"):
        segments.insert(0, (_APP1, _XMP + details["xmp"]))
    encoded = io.BytesIO()
    _image(picture).save(
        encoded,
        "JPEG",
        quality=_JPEG_QUALITY,
        subsampling=0,
        dpi=picture.dpi or (0, 0),
        icc_profile=picture.profile,
        exif=details.get("exif", b""),
    )
    data, at = encoded.getvalue(), 2
    while 0xE0 <= data[at + 1] <= 0xEF:
        at += 2 + struct.unpack_from(">H", data, at + 2)[0]
    extra = (struct.pack(">BBH", 0xFF, kind, len(body) + 2) + body for kind, body in segments)
    file.writelines([data[:at], *extra, data[at:]])


def write_bmp(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write a BMP."""
    (picture,) = pages
    image = Image.fromarray(picture.pixels > 127) if picture.bits == 1 else _image(picture)
    image.save(file, "BMP", dpi=picture.dpi or (0, 0))


def write_netpbm(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write a binary PGM or PPM; Pillow cannot keep a maximum such as 4095."""
    (picture,) = pages
    pixels = picture.pixels
    maxval = picture.peak or np.iinfo(pixels.dtype).max
    file.write(f"P{pixels.ndim + 3}\n{pixels.shape[1]} {pixels.shape[0]}\n{maxval}\n".encode())
    file.write(pixels.astype(pixels.dtype.newbyteorder(">")).tobytes())
