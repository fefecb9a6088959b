"""The formats that hold pages of pixels: a reader by a file's content, a writer by its name."""

import math
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from nlmlearn.io import foreign, heif, jpeg, jpeg2000, npy, pillow, png, webp, wsq
from nlmlearn.io.conversion import fitted
from nlmlearn.io.parts import Part, missing, warn_of_loss
from nlmlearn.io.picture import INCH, MAX_PIXELS, ImageFileError, Picture, Pictures, check_size
from nlmlearn.io.provenance import note
from nlmlearn.io.tiff import writing
from nlmlearn.io.tiff.reading import TiffPages
from nlmlearn.io.tiff.tags import PORTABLE
from nlmlearn.runtime.atomic import atomic_file

DICOM_SUFFIXES = (".dcm", ".dicom")
FITS_SUFFIXES = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fits.fz")
MRC_SUFFIXES = (".mrc", ".mrcs", ".mrc.gz")
#: Formats that hold arrays, and are written from a :class:`~.series.Dataset`.
ARRAY_SUFFIXES = (".nii", ".nii.gz", ".zarr", *DICOM_SUFFIXES, *FITS_SUFFIXES, *MRC_SUFFIXES)


class Format(NamedTuple):
    """A format of pages.

    Attributes
    ----------
    signature : a pattern that matches the start of its files
    parts : lists what a file of one page holds beside its pixels and the fields of a picture
    keeps : the fields and details of a picture that it holds
    dtypes, channels : what it can hold; None is anything, in many pages
    """

    suffixes: tuple[str, ...]
    signature: bytes
    read: Callable[[BinaryIO, int], Sequence[Picture]]
    write: Callable[[BinaryIO, Sequence[Picture], str], None]
    parts: Callable[[bytes], list[Part]] | None
    keeps: str
    dtypes: tuple[str, ...] | None = None
    channels: tuple[int, ...] = (1, 2, 3, 4)
    most_dpi: float = (2**31 - 1) * INCH


def _in_module(
    module: Any, suffixes: str, signature: bytes, keeps: str, *holds: Any, **more: Any
) -> Format:
    functions = module.read, module.write, getattr(module, "parts", None)
    return Format(tuple(suffixes.split()), signature, *functions, keeps, *holds, **more)


_BYTE, _WORDS, _PHOTO = ("uint8",), ("uint8", "uint16"), "profile exif xmp"
_INTEGERS, _BANDS = (*_WORDS, "int8", "int16"), tuple(range(1, 16385))
_NETPBM = pillow.read_netpbm, pillow.write_netpbm, pillow.netpbm_parts, "range"
_BMP = pillow.read_bmp, pillow.write_bmp, pillow.bmp_parts, "dpi"
TIFF = Format(
    (".tif", ".tiff", ".btf"),
    rb"II[*+]\0|MM\0[*+]",
    lambda file, most: TiffPages(file, most, Path(getattr(file, "name", "")).name),
    writing.write,
    None,
    f"{_PHOTO} dpi tags ome levels cmyk",
    most_dpi=2**32 - 1,
)
JPEG = _in_module(
    jpeg, ".jpg .jpeg", jpeg.SIGNATURE, f"{_PHOTO} dpi segments cmyk", _BYTE, (1, 3), most_dpi=65535
)
NPY = _in_module(npy, ".npy", npy.SIGNATURE, "range")
_FORMATS = (
    _in_module(png, ".png", png.SIGNATURE, f"{_PHOTO} dpi cicp", _WORDS),
    TIFF,
    JPEG,
    _in_module(webp, ".webp", rb"RIFF....WEBP", _PHOTO, _BYTE),
    _in_module(jpeg2000, ".jp2", jpeg2000.SIGNATURE, "profile dpi range cmyk", _INTEGERS, _BANDS),
    _in_module(jpeg2000, ".j2k .j2c", jpeg2000.CODESTREAM, "range", _INTEGERS, _BANDS),
    _in_module(heif, ".heic .heif .hif", heif.SIGNATURE, f"{_PHOTO} range cicp", _WORDS),
    Format((".bmp",), b"BM", *_BMP, _BYTE, (1, 3, 4)),
    Format((".pgm",), b"P[25]", *_NETPBM, _WORDS, (1,)),
    Format((".ppm",), b"P[36]", *_NETPBM, _BYTE, (3,)),
    _in_module(wsq, ".wsq", wsq.SIGNATURE, "dpi", _BYTE, (1,)),
    NPY,
)
#: Writers by file name extension.
FORMATS = {suffix: entry for entry in _FORMATS for suffix in entry.suffixes}
SUFFIXES = (*FORMATS, *ARRAY_SUFFIXES)


def suffix_of(path: str | os.PathLike[str]) -> str | None:
    """Return the image format's extension that ends a name, if one does."""
    return next((suffix for suffix in SUFFIXES if Path(path).name.lower().endswith(suffix)), None)


@contextmanager
def naming(path: str | os.PathLike[str], verb: str = "write") -> Iterator[None]:
    """Prefix an error message with the name of the file."""
    try:
        yield
    except ImageFileError as error:
        if str(error).startswith("Cannot "):
            raise
        raise ImageFileError(f"Cannot {verb} {path}: {error}.") from None


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report any error during decoding as a fault of the file."""
    try:
        with naming(path, "read"):
            yield
    except (
        ImageFileError,
        FileNotFoundError,
        PermissionError,
        IsADirectoryError,
        MemoryError,
        Warning,
    ):
        raise
    except Exception as error:  # Each codec has its own errors for damaged data.
        raise ImageFileError(
            f"Cannot read {path}: it is damaged or cut short ({error}). Copy or export it again."
        ) from error


def format_by_start(start: bytes) -> Format | None:
    """Return the format whose files begin with some bytes."""
    return next((f for f in _FORMATS if re.match(f.signature, start[:32], re.DOTALL)), None)


def format_of(file: BinaryIO) -> Format:
    """Return the format of an open file, or say what else it is."""
    start, path = file.read(32), Path(file.name)
    file.seek(0)
    entry = format_by_start(start)
    if entry and not (entry is TIFF and foreign.is_raw(path)):
        return entry
    cause = "it is not an image file of a known format" if start else "it is empty"
    words = foreign.described(path, by_name=suffix_of(path) is None) if start else None
    raise ImageFileError(words or f"{cause}. Export the image again, as PNG or TIFF")


def open_pages(file: BinaryIO, max_pixels: int) -> Sequence[Picture]:
    """Return a file's pages. A TIFF's are decoded on demand, and the limit applies to each."""
    entry = format_of(file)
    pages = entry.read(file, max_pixels)
    if not len(pages) or not (
        pages.pixels if isinstance(pages, TiffPages) else pages[0].pixels.size
    ):
        raise ImageFileError("it holds no pixels. Export the image again")
    if entry.parts:
        file.seek(0)
        pages[0].details["parts"] = entry.parts(file.read())
    return pages


def load_pages(path: str | os.PathLike[str], max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Read all of a file's pages."""
    with open(path, "rb") as file, reading(path):
        pages = open_pages(file, max_pixels)
        if isinstance(pages, TiffPages):
            check_size(pages.pixels, max_pixels)
        return list(pages)


def format_for(path: str | os.PathLike[str]) -> Format:
    """Return the format of pages that a file name asks for."""
    entry = FORMATS.get(Path(path).suffix.lower())
    if entry is None:
        raise ImageFileError(
            f"Cannot write {path}: end its name with one of {', '.join(SUFFIXES)}."
        )
    return entry


def check_holds(path: str | os.PathLike[str], first: Picture, count: int) -> None:
    """Refuse a format that would lose depth, channels or pages."""
    entry = format_for(path)
    colours = math.prod(first.pixels.shape[2:])
    channels = colours + (0 if first.alpha is None else first.alpha.shape[2])
    fits = channels in entry.channels and (colours in (1, 3) or entry.channels is _BANDS)
    if first.details.get("cmyk"):
        fits = "cmyk" in entry.keeps.split() and (channels == 4 or entry is not JPEG)
    if entry.dtypes and (count > 1 or first.pixels.dtype.name not in entry.dtypes or not fits):
        raise ImageFileError(
            f"Cannot write {path}: that format cannot hold {count} page(s) of {channels} "
            f"{first.pixels.dtype} channel(s). Use .tif or .npy."
        )


def _written_parts(entry: Format, file: BinaryIO, name: str, count: int) -> list[Part]:
    """Read back a written file's metadata, and raise an error if any page is missing."""
    file.seek(0)
    if entry is not TIFF:
        return entry.parts(file.read()) if entry.parts else []
    pages = TiffPages(file, sys.maxsize, name)
    if len(pages) != count:
        raise ImageFileError(f"readers would find {len(pages)} of its {count} pages. Use .npy")
    return [part for number in range(count) for part in pages.parts(number)]


def write_pages(
    path: str | os.PathLike[str], pages: Sequence[Picture], overwrite: bool = False
) -> None:
    """Write pages atomically; refuse a format that would lose depth, channels or pages.

    The file is then compared with the one that the pages came from, and a warning names any other
    loss.

    Parameters
    ----------
    path : path
        Its suffix names the format.
    pages : sequence of Picture
        The pixels with their metadata.
    overwrite : bool, default=False
        Whether an existing file may be replaced.

    See Also
    --------
    read_pages : Gives such pages.

    Examples
    --------
    >>> import numpy as np
    >>> from nlmlearn.io import Picture, write_pages
    >>> write_pages("two.tif", [Picture(np.zeros((3, 4), np.uint8))] * 2)
    """
    entry, first, name = format_for(path), pages[0], Path(path).name
    check_holds(path, first, len(pages))
    first, lost = fitted(first, entry.keeps.split(), entry.most_dpi)
    held: dict[int, list[Part]] = {}

    def noted(number: int) -> Picture:
        page = first if len(pages) == 1 else pages[number]
        held[number] = page.details.get("parts", [])
        return page

    lazy = Pictures(len(pages), noted)
    with naming(path), atomic_file(path, overwrite) as file:
        entry.write(file, list(lazy) if isinstance(pages, list) else lazy, name)
        written = _written_parts(entry, file, name, len(pages))
    gone = missing((part for parts in held.values() for part in parts), written)
    if note() and entry.write in (webp.write, heif.write):  # Their XMP has gained the note.
        gone = [each for each in gone if "xmp" not in each.lower()]
    warn_of_loss(name, lost + [each for each in gone if entry is TIFF or each not in PORTABLE])
