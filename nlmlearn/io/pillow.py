"""JPEG, BMP and the Netpbm formats, through Pillow."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PpmImagePlugin

from nlmlearn.io.picture import ORIENTATION_TAG, ImageFileError, Picture, check_size

_JPEG_QUALITY = 95


def _read(image: Any, max_pixels: int) -> Picture:
    """Decode an image opened by its plugin; ``Image.open`` would add a pixel limit of its own."""
    check_size(image.width * image.height, max_pixels)
    exif = image.getexif()
    orientation = exif.pop(ORIENTATION_TAG, None)
    mode = {"1": "L", "P": "RGB"}.get(image.mode, image.mode)
    dpi = image.info.get("dpi")
    picture = Picture.split(
        np.array(image.convert(mode)),
        int(mode == "RGBA"),
        bits=1 if image.mode == "1" else None,
        dpi=tuple(map(float, dpi)) if dpi and min(dpi) > 0 else None,
        profile=image.info.get("icc_profile"),
        details={"exif": exif.tobytes() if exif else b"", "mode": mode},
    )
    return picture.upright(orientation)


def read_jpeg(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a JPEG, turned upright."""
    return [_read(JpegImagePlugin.JpegImageFile(file), max_pixels)]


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
    if picture.details.get("mode") == "CMYK":
        return Image.frombytes("CMYK", array.shape[1::-1], array.tobytes())
    return Image.fromarray(array)


def write_jpeg(file: BinaryIO, pages: Sequence[Picture]) -> None:
    """Write a JPEG of high quality, with full colour resolution."""
    (picture,) = pages
    _image(picture).save(
        file, "JPEG", quality=_JPEG_QUALITY, subsampling=0, dpi=picture.dpi or (0, 0),
        icc_profile=picture.profile, exif=picture.details.get("exif", b""),
    )  # fmt: skip


def write_bmp(file: BinaryIO, pages: Sequence[Picture]) -> None:
    """Write a BMP."""
    (picture,) = pages
    image = Image.fromarray(picture.pixels > 127) if picture.bits == 1 else _image(picture)
    image.save(file, "BMP", dpi=picture.dpi or (0, 0))


def write_netpbm(file: BinaryIO, pages: Sequence[Picture]) -> None:
    """Write a binary PGM or PPM; Pillow cannot keep a maximum such as 4095."""
    (picture,) = pages
    pixels = picture.pixels
    maxval = picture.peak or np.iinfo(pixels.dtype).max
    file.write(f"P{pixels.ndim + 3}\n{pixels.shape[1]} {pixels.shape[0]}\n{maxval}\n".encode())
    file.write(pixels.astype(pixels.dtype.newbyteorder(">")).tobytes())
