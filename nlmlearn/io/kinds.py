"""Telling which reader a file needs, and which of a folder's files are images."""

import gzip
import zlib
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from nlmlearn.io.extras import how_to_install
from nlmlearn.io.formats import (
    DICOM_SUFFIXES,
    FITS_SUFFIXES,
    FORMATS,
    MRC_SUFFIXES,
    format_by_start,
    suffix_of,
)

_START = 212  # Bytes in which every signature lies.


class Kind(NamedTuple):
    """A format that is read by a specialised ``library``, which the ``extra`` installs.

    Its ``aliases`` are file extensions that it shares with other formats.
    """

    extra: str
    library: str
    suffixes: tuple[str, ...]
    place: int
    signature: bytes
    aliases: tuple[str, ...] = ()


DICOM = Kind("dicom", "pydicom", DICOM_SUFFIXES, 128, b"DICM", (".ima",))
FITS = Kind("fits", "astropy", FITS_SUFFIXES, 0, b"SIMPLE  =")
MRC = Kind("mrc", "mrcfile", MRC_SUFFIXES, 208, b"MAP ", (".rec", ".st", ".ali", ".map"))
#: Makers' formats, which are read only.
MICROSCOPES = (
    Kind("czi", "aicspylibczi", (".czi",), 0, b"ZISRAWFILE"),
    Kind("nd2", "bioio_nd2", (".nd2",), 0, b"\xda\xce\xbe\x0a"),
    Kind("lif", "liffile", (".lif",), 13, "<LMSDataContainerHeader".encode("utf-16-le")),
)
_KINDS = (DICOM, FITS, MRC, *MICROSCOPES)
# TIFFs under their makers' names.
_TIFF_NAMES = (".stk", ".lsm", ".tf8", ".tf2", ".gel", ".qptiff", ".svs")


def _start(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            start = file.read(_START)
        if start.startswith(b"\x1f\x8b"):
            with gzip.open(path) as unzipped:
                return unzipped.read(_START)
    except (OSError, EOFError, zlib.error):  # Its reader says what is wrong.
        return b""
    return start


def kind_of(path: Path) -> Kind | None:
    """Return a file's kind by its content, or by its name if it has no known signature."""
    start, name = _start(path), path.name.lower()
    for kind in _KINDS:
        if start.startswith(kind.signature, kind.place):
            return kind
    named = (kind for kind in _KINDS if name.endswith(kind.suffixes))
    return None if format_by_start(start) or path.is_dir() else next(named, None)


def is_image_file(path: Path) -> bool:
    """Distinguish image files and OME-Zarr folders from hidden and unrelated files."""
    suffix = suffix_of(path)
    if path.name.startswith(".") or path.is_dir() != (suffix == ".zarr"):
        return False
    if suffix == ".fit":  # Fitness trackers use it too.
        return path.is_file() and _start(path).startswith(FITS.signature)
    named = suffix is not None or path.suffix.lower() in _TIFF_NAMES
    return named or (path.is_file() and kind_of(path) is not None)


def lacking_library(path: Path) -> str | None:
    """Name the extra that a file needs, if it is not installed."""
    if suffix_of(path) in (".heic", ".heif", ".hif"):
        return None if find_spec("pillow_heif") else how_to_install("pillow_heif", "heic")
    kind = None if suffix_of(path) in FORMATS else kind_of(path)
    return (
        how_to_install(kind.library, kind.extra) if kind and not find_spec(kind.library) else None
    )


def output_name(path: Path) -> str:
    """Return the output's name: that of the input, unless its format cannot be written."""
    name, kind = path.name, kind_of(path)
    if path.is_dir():
        return name if suffix_of(path) else f"{name}.zarr"
    if kind in MICROSCOPES:
        return f"{path.stem}.ome.tif"
    if kind or suffix_of(path):
        return name
    entry = format_by_start(_start(path))
    return name + (entry.suffixes[0] if entry else "")
