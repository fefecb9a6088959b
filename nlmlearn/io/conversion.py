"""Converting a picture for another format without changing its look, and listing any losses."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nlmlearn._types import Array
from nlmlearn.io.exif import has_maker_note
from nlmlearn.io.jpeg import LARGEST_SEGMENT
from nlmlearn.io.picture import Picture, rounded

#: What a picture's details may hold for any format, in words.
_CONTENTS = {
    "exif": "EXIF",
    "xmp": "XMP",
    "ome": "OME-XML",
    "levels": "the pyramid",
    "cmyk": "the colour space CMYK",
    "cicp": "the colour space (its primaries and transfer function)",
    "grey palette": "the grey palette, whose few colours make the image RGB",
}


def opacity(picture: Picture) -> Array:
    """Return alpha from 0 to 1, shaped to multiply the pixels."""
    assert picture.alpha is not None
    alpha = picture.alpha[..., :1] if picture.pixels.ndim == 3 else picture.alpha[..., 0]
    top = picture.peak or (np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1)
    return np.asarray(alpha / np.float32(picture.details.get("opaque", top)))


def losses(picture: Picture, keeps: Collection[str]) -> list[str]:
    """Name the fields and details of a picture that a format has no place for."""
    details = picture.details
    lost = [words for key, words in _CONTENTS.items() if details.get(key) and key not in keeps]
    moved = "exif" in keeps and ("tags" in keeps or "tags" in details)  # A TIFF's EXIF is rebuilt.
    if moved and details.get("exif") and has_maker_note(details["exif"]):
        lost.append("the offsets within the camera maker's note")
    if picture.profile and "profile" not in keeps:
        lost.append("the colour profile")
    if picture.dpi and "dpi" not in keeps:
        lost.append("the resolution")
    if "tags" not in keeps:
        if details.get("colormap") is not None or details.get("shown inverted"):
            lost.append("the lookup table")
        if (
            not (picture.dpi or "size" in keeps)
            and details.get("resolution")
            and set(details["resolution"][0]) != {(1, 1)}
        ):
            lost.append("the pixel size")
    return lost


def fitted(picture: Picture, keeps: Collection[str], most_dpi: float) -> tuple[Picture, list[str]]:
    """Return a picture as a format of fixed range and straight alpha holds it, and its losses."""
    lost, details = losses(picture, keeps), dict(picture.details)
    if (
        picture.dpi
        and "dpi" in keeps
        and not 0.5 <= min(picture.dpi) <= max(picture.dpi) <= most_dpi
    ):
        lost.append(f"the resolution of {picture.dpi[0]:.6g} dpi, which this format cannot hold")
        picture = replace(picture, dpi=None)
    for key in ("exif", "xmp") if "segments" in keeps else ():
        if len(details.get(key) or b"") > LARGEST_SEGMENT:
            lost.append(f"{_CONTENTS[key]} of more than 64 kB")
            del details[key]
    if "tags" in keeps:
        return picture, lost
    if details.pop("premultiplied", False):
        picture = picture.with_pixels(picture.pixels / np.maximum(opacity(picture), 1e-9))
    dtype, peak = picture.pixels.dtype, picture.peak
    if peak and "range" not in keeps and peak != np.iinfo(dtype).max:
        # Such a format's white is its type's greatest value.
        stretched = rounded(picture.joined() * (np.iinfo(dtype).max / peak), dtype)
        own = Picture.split(stretched, 0 if picture.alpha is None else picture.alpha.shape[2])
        picture = replace(picture, pixels=own.pixels, alpha=own.alpha, bits=None)
        details.pop("maxval", None)
        details["significant"] = peak.bit_length()
    return replace(picture, details=details), lost
