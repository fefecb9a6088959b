"""Choosing a reader by a file's content, and a writer by its name."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from nlmlearn.io import pillow, png, tiff
from nlmlearn.io.atomic import atomic_file
from nlmlearn.io.picture import MAX_PIXELS, ImageFileError, Picture, check_size


def _read_npy(file: BinaryIO, max_pixels: int) -> list[Picture]:
    """Read an array of any shape as a single page; the caller says what its axes are."""
    one = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if one else np.lib.format.read_array_header_2_0
    )(file)
    if dtype.kind not in "biuf":
        raise ImageFileError(f"it holds {dtype} values. Save an array of real numbers")
    check_size(math.prod(shape[:-1] if len(shape) > 2 and shape[-1] <= 4 else shape), max_pixels)
    file.seek(0)
    return [Picture(np.load(file), details={"array": True})]


def _write_npy(file: BinaryIO, pages: Sequence[Picture]) -> None:
    np.save(
        file, pages[0].joined() if len(pages) == 1 else np.stack([page.joined() for page in pages])
    )


class _Format(NamedTuple):
    """``dtypes`` and ``channels`` are what it can hold; None is anything, in many pages."""

    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    read: Callable[[BinaryIO, int], list[Picture]]
    write: Callable[[BinaryIO, Sequence[Picture]], None]
    dtypes: tuple[str, ...] | None = None
    channels: tuple[int, ...] = ()


_WORDS = ("uint8", "uint16")
_FORMATS = (
    _Format((".png",), (png.SIGNATURE,), png.read, png.write, _WORDS, (1, 2, 3, 4)),
    _Format((".tif", ".tiff"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), tiff.read, tiff.write),
    _Format(
        (".jpg", ".jpeg"), (b"\xff\xd8",), pillow.read_jpeg, pillow.write_jpeg, ("uint8",), (1, 3)
    ),
    _Format((".bmp",), (b"BM",), pillow.read_bmp, pillow.write_bmp, ("uint8",), (1, 3, 4)),
    _Format((".pgm",), (b"P2", b"P5"), pillow.read_netpbm, pillow.write_netpbm, _WORDS, (1,)),
    _Format((".ppm",), (b"P3", b"P6"), pillow.read_netpbm, pillow.write_netpbm, ("uint8",), (3,)),
    _Format((".npy",), (b"\x93NUMPY",), _read_npy, _write_npy),
)
#: Writers by file name extension.
FORMATS = {suffix: entry for entry in _FORMATS for suffix in entry.suffixes}


def is_image_file(path: Path) -> bool:
    """Tell image files from folders, hidden files and other strays, by name."""
    return path.suffix.lower() in FORMATS and not path.name.startswith(".") and not path.is_dir()


def read_pages(path: str | os.PathLike[str], max_pixels: int = MAX_PIXELS) -> list[Picture]:
    """Read a file's pages with their alpha, depth, resolution and colour profile."""
    with open(path, "rb") as file:
        start = file.read(8)
        file.seek(0)
        entry = next((entry for entry in _FORMATS if start.startswith(entry.signatures)), None)
        try:
            if entry is None:
                cause = (
                    "it is not a PNG, TIFF, JPEG, BMP, PGM, PPM or NPY file"
                    if start
                    else "it is empty"
                )
                raise ImageFileError(f"{cause}. Export the image again in a supported format")
            pages = entry.read(file, max_pixels)
            if not pages or not all(page.pixels.size for page in pages):
                raise ImageFileError("it holds no pixels. Export the image again")
            return pages
        except ImageFileError as error:
            raise ImageFileError(f"Cannot read {path}: {error}.") from None
        except Exception as error:  # Each codec has its own errors for damaged data.
            raise ImageFileError(
                f"Cannot read {path}: it is damaged or cut short ({error}). "
                "Copy or export it again."
            ) from error


def format_for(path: str | os.PathLike[str]) -> _Format:
    """Return the format that a file name asks for."""
    entry = FORMATS.get(Path(path).suffix.lower())
    if entry is None:
        raise ImageFileError(f"Cannot write {path}: end its name with one of {', '.join(FORMATS)}.")
    return entry


def write_pages(
    path: str | os.PathLike[str], pages: Sequence[Picture], overwrite: bool = False
) -> None:
    """Write pages atomically; refuse a format that would lose depth, channels or pages."""
    entry, first = format_for(path), pages[0]
    channels = math.prod(first.pixels.shape[2:]) + (
        0 if first.alpha is None else first.alpha.shape[2]
    )
    cmyk = first.details.get("mode") == "CMYK" or first.details.get("photometric") == 5
    fits = (
        entry.write is pillow.write_jpeg and "mode" in first.details
        if cmyk
        else channels in entry.channels
    )
    if entry.dtypes and (len(pages) > 1 or first.pixels.dtype.name not in entry.dtypes or not fits):
        raise ImageFileError(
            f"Cannot write {path}: that format cannot hold {len(pages)} page(s) of {channels} "
            f"{first.pixels.dtype} channel(s). Use .tif or .npy."
        )
    with atomic_file(path, overwrite) as file:
        entry.write(file, pages)
