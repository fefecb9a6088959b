"""EXIF and XMP, which travel between formats as bytes."""

import io
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from PIL import Image, ImageOps

from nlmlearn.runtime.caller import warn

ORIENTATION = 274
EXIF_IFD, GPS_IFD, INTEROP_IFD = 34665, 34853, 40965
#: The text tags of a first directory that describe the photograph rather than its storage.
DESCRIPTIVE = (270, 271, 272, 305, 306, 315, 33432)
PREFIX = b"Exif\0\0"

_MAKER_NOTE, _THUMBNAIL = 37500, (513, 514)  # The thumbnail's offset and length.
_ACROSS_AND_DOWN = ((256, 257), (282, 283), (40962, 40963), (41486, 41487))
_XMP_ACROSS_AND_DOWN = (
    (b"tiff:ImageWidth", b"tiff:ImageLength"),
    (b"tiff:XResolution", b"tiff:YResolution"),
    (b"exif:PixelXDimension", b"exif:PixelYDimension"),
)


class MetadataWarning(UserWarning):
    """Some of a file's metadata could not be kept."""


@contextmanager
def quiet_pillow() -> Iterator[None]:
    """Hide Pillow's remarks on damaged metadata; :func:`checked_exif` says what is lost."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"PIL\.")
        yield


def parsed(data: bytes) -> Any:
    """Return EXIF with its inner directories loaded as dictionaries."""
    exif = Image.Exif()
    exif.load(data)
    _load_directories(exif)
    return exif


def _load_directories(exif: Any) -> None:
    for tag in {EXIF_IFD, GPS_IFD} & set(exif):
        inner = dict(exif.get_ifd(tag))
        if INTEROP_IFD in inner:
            inner[INTEROP_IFD] = dict(exif.get_ifd(INTEROP_IFD))
        exif[tag] = inner


def checked_exif(data: bytes) -> tuple[bytes, int | None]:
    """Return EXIF that can be written again, and its orientation; warn of what cannot be."""
    if not data:
        return b"", None
    orientation = None
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        try:
            exif = Image.Exif()
            exif.load(data)
            orientation = exif.get(ORIENTATION)
            rewritten = parsed(data).tobytes()
        except Exception:  # Pillow raises whatever the damage happens to cause.
            rewritten = b""
    if remarks or not rewritten:
        lost = "is partly left out" if rewritten else "is left out"
        warn(f"The EXIF data is malformed, and {lost}.", MetadataWarning)
        data = rewritten
    # Untouched bytes keep a maker's notes, which hold offsets that rewriting would break.
    data = data and PREFIX + data.removeprefix(PREFIX)
    return data, orientation if isinstance(orientation, int) else None


def exif_dpi(data: bytes) -> tuple[float, float] | None:
    """Return the resolution that checked EXIF gives, if any."""
    with quiet_pillow():
        exif = parsed(data)
    per_inch = {2: 1.0, 3: 2.54}.get(exif.get(296, 2), 0.0)
    try:
        across, down = (float(exif[tag]) * per_inch for tag in (282, 283))
    except (KeyError, TypeError, ValueError):
        return None
    return (across, down) if across > 0 and down > 0 else None


def tiff_exif(file: BinaryIO, offset: int, order: str, big: bool) -> bytes:
    """Gather the EXIF of the TIFF directory at an offset."""
    source, exif = Image.Exif(), Image.Exif()
    source.bigtiff, source.endian = big, order
    try:
        with quiet_pillow():
            source.load_from_fp(file, offset)
            _load_directories(source)
            exif.update(
                {t: source[t] for t in (*DESCRIPTIVE[1:], EXIF_IFD, GPS_IFD) if t in source}
            )
            return exif.tobytes() if exif else b""
    except Exception:  # Pillow raises whatever the damage happens to cause.
        warn("The EXIF data is malformed, and is left out.", MetadataWarning)
        return b""


def _entries(tiff: bytearray, order: str, offset: int) -> tuple[dict[int, int], int]:
    """Return the positions of a directory's entries, and of its pointer to the next directory."""
    (count,) = struct.unpack_from(f"{order}H", tiff, offset)
    places = range(offset + 2, offset + 2 + 12 * count, 12)
    return {struct.unpack_from(f"{order}H", tiff, at)[0]: at for at in places}, places.stop


def _turn_thumbnail(tiff: bytearray, order: str, tags: dict[int, int], orientation: int) -> None:
    """Replace the thumbnail by an upright copy, in place if it fits and otherwise at the end."""
    start, length = (struct.unpack_from(f"{order}I", tiff, tags[t] + 8)[0] for t in _THUMBNAIL)
    with Image.open(io.BytesIO(tiff[start : start + length])) as small:
        small.getexif()[ORIENTATION] = orientation
        ImageOps.exif_transpose(small).save(file := io.BytesIO(), "JPEG", exif=b"")
    if file.tell() > length and tiff[start + length :].strip(b"\0\xff"):
        start = len(tiff)
    tiff[start : start + file.tell()] = file.getvalue()
    for tag, value in zip(_THUMBNAIL, (start, file.tell()), strict=True):
        struct.pack_into(f"{order}I", tiff, tags[tag] + 8, value)


def turned_exif(data: bytes, swapped: bool) -> bytes:
    """Set the orientation to upright, and exchange width and height if they were ``swapped``.

    No data is moved, because a maker's note contains absolute offsets.
    """
    with quiet_pillow():
        orientation = parsed(data).get(ORIENTATION, 1)
    tiff = bytearray(data.removeprefix(PREFIX))
    order = "<" if tiff.startswith(b"II") else ">"

    def directory(pointer: int) -> tuple[dict[int, int], int]:
        (offset,) = struct.unpack_from(f"{order}I", tiff, pointer)
        return _entries(tiff, order, offset) if offset else ({}, 0)

    (first, following), inner, thumbnail = directory(4), {}, {}
    with suppress(struct.error, OSError, KeyError, ValueError):  # Only a preview is at stake.
        inner = directory(first[EXIF_IFD] + 8)[0] if EXIF_IFD in first else {}
        thumbnail = directory(following)[0]
        _turn_thumbnail(tiff, order, thumbnail, orientation)
    for tags in first, inner, thumbnail:
        if ORIENTATION in tags:
            struct.pack_into(f"{order}HIHH", tiff, tags[ORIENTATION] + 2, 3, 1, 1, 0)
        for pair in _ACROSS_AND_DOWN if swapped else ():
            if set(pair) <= tags.keys():
                across, down = (slice(tags[tag] + 2, tags[tag] + 12) for tag in pair)
                tiff[across], tiff[down] = tiff[down], tiff[across]
    return PREFIX + tiff


def has_maker_note(data: bytes) -> bool:
    """Return whether the EXIF has a maker's note, whose offsets break if it is moved."""
    with quiet_pillow():
        return _MAKER_NOTE in parsed(data).get(EXIF_IFD, {})


def turned_xmp(data: bytes, swapped: bool) -> bytes:
    """Do for XMP what :func:`turned_exif` does."""
    data = re.sub(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""", rb"\g<1>1", data)
    others = {a: b for pair in _XMP_ACROSS_AND_DOWN for a, b in (pair, pair[::-1])}
    return re.sub(b"|".join(others), lambda found: others[found[0]], data) if swapped else data
