"""WebP, through Pillow. A lossless file stays lossless."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from PIL import WebPImagePlugin

from nlmlearn.io.exif import PREFIX, checked_exif, quiet_pillow
from nlmlearn.io.parts import Part, label, part, trailer
from nlmlearn.io.picture import ImageFileError, Picture, check_size
from nlmlearn.io.pillow import LOSSY_QUALITY, decoded, to_pillow
from nlmlearn.io.provenance import noted_xmp

_UNDERSTOOD = (b"VP8X", b"VP8 ", b"VP8L", b"ALPH", b"ICCP", b"EXIF", b"XMP ")
_LONGEST_SIDE = 16383
_ROUNDING = 2  # Levels. The lossy decoder leaves the channels of a grey picture so far apart.


def _end(data: bytes) -> int:
    return 8 + int.from_bytes(data[4:8], "little")


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 12
    while at + 8 <= min(_end(data), len(data)):
        name, length = struct.unpack_from("<4sI", data, at)
        yield name, data[at + 8 : at + 8 + length]
        at += 8 + length + length % 2


def parts(data: bytes) -> list[Part]:
    """List the chunks of other programs."""
    others = ((name, body) for name, body in _chunks(data) if name not in _UNDERSTOOD)
    return [part(f"the WebP chunk {label(n)}", b) for n, b in others] + trailer(data[_end(data) :])


def read(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read a still WebP, turned upright."""
    chunks = dict(_chunks(file.read()))
    if b"ANIM" in chunks:
        raise ImageFileError("it is an animation. Save its frames as a multi-page TIFF")
    if canvas := chunks.get(b"VP8X"):  # The decoder takes its memory as soon as it is opened.
        width, height = (1 + int.from_bytes(canvas[at : at + 3], "little") for at in (4, 7))
        check_size(width * height, max_pixels)
    file.seek(0)
    with quiet_pillow():
        picture = decoded(WebPImagePlugin.WebPImageFile(file), max_pixels)
    if b"VP8 " in chunks and np.ptp(picture.pixels, axis=2).max() <= _ROUNDING:
        picture = replace(picture, pixels=picture.pixels[..., [1, 1, 1]])
    exif, orientation = checked_exif(chunks.get(b"EXIF", b""))
    details = {"exif": exif, "xmp": chunks.get(b"XMP ", b""), "lossy": b"VP8 " in chunks}
    return [replace(picture, details=details).upright(orientation)]


def write(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write a WebP file. It is lossless unless the picture was read from a lossy WebP."""
    (picture,) = pages
    if max(picture.pixels.shape[:2]) > _LONGEST_SIDE:
        raise ImageFileError(f"WebP holds sides of up to {_LONGEST_SIDE:,} pixels. Use PNG")
    details = picture.details
    to_pillow(picture).save(
        file,
        "WEBP",
        **{"quality": LOSSY_QUALITY} if details.get("lossy") else {"lossless": True},
        exact=True,
        icc_profile=picture.profile,
        exif=details.get("exif", b"").removeprefix(PREFIX),
        xmp=noted_xmp(details.get("xmp", b"")),
    )
