"""The formats that hold pages of pixels: a reader by a file's content, a writer by its name."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from nlmlearn.io import npy, pillow, png, wsq
from nlmlearn.io.conversion import fitted, warn_of_loss
from nlmlearn.io.picture import MAX_PIXELS, ImageFileError, Picture, check_size
from nlmlearn.io.tiff import writing
from nlmlearn.io.tiff.reading import TiffPages
from nlmlearn.runtime.atomic import atomic_file

#: Formats that hold one array, and are written from a :class:`~.dataset.Dataset`.
ARRAY_SUFFIXES = (".nii", ".nii.gz", ".zarr")


class Format(NamedTuple):
    """``dtypes`` and ``channels`` are what it can hold; None is anything, in many pages.

    ``keeps`` names the fields and details of a picture that it holds.
    """

    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    read: Callable[[BinaryIO, int], Sequence[Picture]]
    write: Callable[[BinaryIO, Sequence[Picture], str], None]
    keeps: str
    dtypes: tuple[str, ...] | None = None
    channels: tuple[int, ...] = ()
    most_dpi: float = (2**31 - 1) * png.INCH


_BYTE, _WORDS, _PHOTO = ("uint8",), ("uint8", "uint16"), "dpi profile exif xmp"
TIFF = Format(
    (".tif", ".tiff", ".btf"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    lambda file, most: TiffPages(file, most, Path(getattr(file, "name", "")).name),
    writing.write,
    f"{_PHOTO} tags ome levels",
    most_dpi=2**32 - 1,
)
JPEG = Format(
    (".jpg", ".jpeg"),
    (b"\xff\xd8",),
    pillow.read_jpeg,
    pillow.write_jpeg,
    f"{_PHOTO} segments",
    _BYTE,
    (1, 3),
    65535,
)
NPY = Format((".npy",), (npy.SIGNATURE,), npy.read, npy.write, "range")
_FORMATS = (
    Format(
        (".png",), (png.SIGNATURE,), png.read, png.write, f"{_PHOTO} chunks", _WORDS, (1, 2, 3, 4)
    ),
    TIFF,
    JPEG,
    Format((".bmp",), (b"BM",), pillow.read_bmp, pillow.write_bmp, "dpi", _BYTE, (1, 3, 4)),
    Format(
        (".pgm",), (b"P2", b"P5"), pillow.read_netpbm, pillow.write_netpbm, "range", _WORDS, (1,)
    ),
    Format(
        (".ppm",), (b"P3", b"P6"), pillow.read_netpbm, pillow.write_netpbm, "range", _BYTE, (3,)
    ),
    Format((".wsq",), (wsq.SIGNATURE,), wsq.read, wsq.write, "dpi comments", _BYTE, (1,)),
    NPY,
)
#: Writers by file name extension.
FORMATS = {suffix: entry for entry in _FORMATS for suffix in entry.suffixes}
SUFFIXES = (*FORMATS, *ARRAY_SUFFIXES)


def suffix_of(path: str | os.PathLike[str]) -> str | None:
    """Return the image format's extension that ends a name, if one does."""
    return next((suffix for suffix in SUFFIXES if Path(path).name.lower().endswith(suffix)), None)


def is_image_file(path: Path) -> bool:
    """Tell image files, and OME-Zarr's folders, from hidden files and other strays, by name."""
    suffix = suffix_of(path)
    return (
        suffix is not None
        and not path.name.startswith(".")
        and path.is_dir() == (suffix == ".zarr")
    )


@contextmanager
def naming(path: str | os.PathLike[str], verb: str = "write") -> Iterator[None]:
    """Put a file's name before a bare cause of failure."""
    try:
        yield
    except ImageFileError as error:
        if str(error).startswith("Cannot "):
            raise
        raise ImageFileError(f"Cannot {verb} {path}: {error}.") from None


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Blame a file for whatever goes wrong while it is decoded."""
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


def format_of(file: BinaryIO) -> Format:
    """Return the format of an open file."""
    start = file.read(8)
    file.seek(0)
    for entry in _FORMATS:
        if start.startswith(entry.signatures):
            return entry
    cause = (
        "it is not a PNG, TIFF, JPEG, BMP, PGM, PPM, WSQ, NPY or NIfTI file"
        if start
        else "it is empty"
    )
    raise ImageFileError(f"{cause}. Export the image again in a supported format")


def open_pages(file: BinaryIO, max_pixels: int) -> Sequence[Picture]:
    """Return a file's pages. A TIFF's are decoded on demand, and the limit applies to each."""
    pages = format_of(file).read(file, max_pixels)
    if not len(pages) or not (
        pages.pixels if isinstance(pages, TiffPages) else pages[0].pixels.size
    ):
        raise ImageFileError("it holds no pixels. Export the image again")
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
    fits = channels in entry.channels and colours in (1, 3)
    if first.details.get("cmyk"):
        fits = entry is JPEG and channels == 4
    if entry.dtypes and (count > 1 or first.pixels.dtype.name not in entry.dtypes or not fits):
        raise ImageFileError(
            f"Cannot write {path}: that format cannot hold {count} page(s) of {channels} "
            f"{first.pixels.dtype} channel(s). Use .tif or .npy."
        )


def write_pages(
    path: str | os.PathLike[str], pages: Sequence[Picture], overwrite: bool = False
) -> None:
    """Write pages atomically; refuse a format that would lose depth, channels or pages.

    Any other loss, such as of tags that the format has no place for, is named in a warning.
    """
    entry, first = format_for(path), pages[0]
    check_holds(path, first, len(pages))
    first, lost = fitted(first, entry.keeps.split(), entry.most_dpi)
    with naming(path), atomic_file(path, overwrite) as file:
        entry.write(file, [first] if len(pages) == 1 else pages, Path(path).name)
    warn_of_loss(Path(path).name, lost)
