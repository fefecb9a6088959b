"""HEIC, through pillow-heif."""

import io
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from nlmlearn.io.exif import checked_exif, turned_exif, turned_xmp
from nlmlearn.io.extras import needed
from nlmlearn.io.parts import Part, part
from nlmlearn.io.picture import ImageFileError, Picture, check_size
from nlmlearn.io.pillow import LOSSY_QUALITY
from nlmlearn.io.provenance import noted_xmp

SIGNATURE = rb"....ftyp(hei[cxms]|mif1(?!.*avif))"
# What the library says of how pixels are stored, or what a picture has fields for.
_STORAGE = ("primary", "bit_depth", "chroma", "tiling", "heif_color_space", "colorspace")
_FIELDS = ("exif", "xmp", "icc_profile", "icc_profile_type", "nclx_profile")
# The H.273 codes of primaries and of transfer functions that viewers show as sRGB.
_SRGB_PRIMARIES, _SRGB_TRANSFERS = (1, 2), (1, 2, 6, 13)
_NAMES = {
    "aux": "HDR gain maps and mattes",
    "depth_images": "depth maps",
    "heif": "camera matrices",
}


def _opened(data: bytes) -> Any:
    library = needed("pillow_heif", "heic")
    return library.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)


def parts(data: bytes) -> list[Part]:
    """List further pictures, and all that the library finds beside the main one."""
    container = _opened(data)
    found = [part("the further pictures in the HEIC")] * (len(container) - 1)
    for key, value in container.info.items():
        if value and key not in (*_STORAGE, *_FIELDS):
            name = _NAMES.get(key, key.replace("_", " "))
            found.append(part(f"the HEIC's {name}", len(value) if key == "thumbnails" else value))
    return found


def read(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read the main picture, which the library turns upright."""
    container = _opened(file.read())
    image = container[container.primary_index]
    check_size(image.size[0] * image.size[1], max_pixels)
    array, info = np.array(image), dict(image.info)
    (exif, orientation), xmp = checked_exif(info.pop("exif", None) or b""), info.pop("xmp", b"")
    swapped = (orientation or 1) > 4
    details = {
        "exif": turned_exif(exif, swapped) if (orientation or 1) > 1 else exif,
        "xmp": turned_xmp(xmp, swapped),
        "premultiplied": image.premultiplied_alpha,
        "heif": info,
    }
    codes = info.get("nclx_profile") or {}
    primaries, transfer = codes.get("color_primaries", 2), codes.get("transfer_characteristics", 2)
    if primaries not in _SRGB_PRIMARIES or transfer not in _SRGB_TRANSFERS:
        details["cicp"] = primaries, transfer
    bits = info["bit_depth"] if array.itemsize > 1 else None
    profile = info.pop("icc_profile", None)
    return [Picture.split(array, int(image.has_alpha), bits=bits, profile=profile, details=details)]


def write(file: BinaryIO, pages: Sequence[Picture], name: str) -> None:
    """Write one picture of 8, 10 or 12 bits, at a high quality."""
    (picture,) = pages
    array, details = np.ascontiguousarray(picture.joined()), picture.details
    mode = ("L", "LA", "RGB", "RGBA")[np.atleast_3d(array).shape[2] - 1]
    if array.itemsize > 1 and picture.peak not in (1023, 4095):
        raise ImageFileError("HEIC holds 8, 10 or 12 bits. Use .png or .tif")
    mode += f";{picture.peak.bit_length()}" if array.itemsize > 1 and picture.peak else ""
    heif = needed("pillow_heif", "heic").from_bytes(mode, array.shape[1::-1], array.tobytes())
    fields = {
        "exif": details.get("exif"),
        "xmp": noted_xmp(details.get("xmp") or b""),
        "icc_profile": picture.profile,
    }
    heif.info.update(details.get("heif", {}), **{k: v for k, v in fields.items() if v})
    heif.save(file, quality=LOSSY_QUALITY, chroma=heif.info.get("chroma", 444))
