"""Fitting a picture to another format so that it looks the same, and naming what is lost."""

import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from nlmlearn._types import Array
from nlmlearn.io.exif import DESCRIPTIVE, MetadataWarning
from nlmlearn.io.picture import Picture, rounded
from nlmlearn.io.pillow import LARGEST_SEGMENT

#: What a picture's details may hold, in words.
_CONTENTS = {
    "exif": "EXIF",
    "xmp": "XMP",
    "chunks": "PNG text and colour chunks",
    "segments": "JPEG comments and IPTC data",
    "comments": "WSQ comments",
    "ome": "OME-XML",
    "levels": "the pyramid",
    "more pictures": "the further pictures in the JPEG",
}
_PLAIN_TAGS = (274, *DESCRIPTIVE[1:])


def warn_of_loss(name: str, lost: Iterable[str]) -> None:
    """Name what a file that is written does not keep."""
    if names := list(dict.fromkeys(lost)):
        warnings.warn(f"{name} does not keep: {'; '.join(names)}.", MetadataWarning, stacklevel=4)


def opacity(picture: Picture) -> Array:
    """Return alpha from 0 to 1, shaped to multiply the pixels."""
    assert picture.alpha is not None
    alpha = picture.alpha[..., :1] if picture.pixels.ndim == 3 else picture.alpha[..., 0]
    top = picture.peak or (np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1)
    return np.asarray(alpha / np.float32(picture.details.get("opaque", top)))


def losses(picture: Picture, keeps: Collection[str]) -> list[str]:
    """Name what a format that ``keeps`` these details cannot hold of a picture."""
    details = picture.details
    lost = [words for key, words in _CONTENTS.items() if details.get(key) and key not in keeps]
    lost += details.get("lost", [])
    if picture.profile and "profile" not in keeps:
        lost.append("the colour profile")
    if picture.dpi and "dpi" not in keeps:
        lost.append("the resolution")
    if "tags" not in keeps:
        if codes := [t.code for t in details.get("tags", []) if t.code not in _PLAIN_TAGS]:
            import tifffile  # Only a TIFF has tags, so it is loaded already.

            names = dict.fromkeys(tifffile.TIFF.TAGS.get(code, str(code)) for code in codes)
            lost.append(f"the TIFF tags {', '.join(names)}")
        if details.get("colormap") is not None:
            lost.append("the lookup table")
        if (
            not picture.dpi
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
