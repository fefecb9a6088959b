"""Between the samples that a TIFF page stores and the pixels that they stand for."""

from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.io import foreign
from nlmlearn.io.picture import ImageFileError, is_grey_table, rounded

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, MASK, CMYK, YCBCR = range(7)
ASSOCIATED_ALPHA, ALPHA = 1, 2
_JPEG = (6, 7)
_RAW = (32803, 34892)  # The colour spaces of a sensor's mosaic, and of its linear values.
# Of the colours' spread. Unrelated colours lie about 1.3 of it apart, and a ramp's far under 0.1.
_RAMP = 0.4


def white(dtype: Any, bits: int | None) -> int:
    """Return the integer from which min-is-white is subtracted, to give min-is-black or back."""
    if bits and bits > 8:
        return int(2**bits - 1)
    return -1 if dtype.kind == "i" else int(np.iinfo(dtype).max)


def _fractions(page: Any, code: int, default: list[float]) -> Array:
    value = np.array(page.tags.valueof(code, ()), float)
    return value[::2] / value[1::2] if len(value) == 2 * len(default) else np.array(default)


def _from_ycbcr(page: Any, array: Array) -> Array:
    """Convert as section 21 of the TIFF 6.0 specification defines."""
    top = 2**page.bitspersample - 1
    red, green, blue = _fractions(page, 529, [0.299, 0.587, 0.114])
    black, white = _fractions(page, 532, [0, top, *[(top + 1) / 2, top] * 2]).reshape(3, 2).T
    ranges = np.array([top, top // 2, top // 2]) / (white - black)
    y, cb, cr = np.moveaxis((array[..., :3] - np.float32(black)) * np.float32(ranges), -1, 0)
    r, b = y + cr * float(2 - 2 * red), y + cb * float(2 - 2 * blue)
    rgb = np.dstack([r, (y - float(blue) * b - float(red) * r) / float(green), b])
    return np.dstack([rounded(rgb, array.dtype), array[..., 3:]])


def _is_ramp(colours: Array) -> bool:
    """Return whether a palette is a smooth colour scale, so that its indices are measurements."""
    steps = np.abs(np.diff(colours.astype(float), axis=0)).sum(axis=1)
    spread = np.abs(colours - colours.mean(axis=0)).sum(axis=1).mean()
    return len(colours) < 2 or bool(steps.mean() <= _RAMP * spread)


def _from_palette(page: Any, array: Array, scientific: bool) -> tuple[Array, int]:
    """Apply a picture's palette. One that only displays measured values is left unapplied."""
    table = page.colormap.T
    grey, steps = is_grey_table(table), np.diff(table[:, 0].astype(int))
    if page.is_geotiff and not _is_ramp(table[np.unique(array)]):
        raise ImageFileError(
            "its values are classes of a colour table, which cannot be averaged. If it is a "
            "picture, expand it: gdal_translate -expand rgb FILE rgb.tif"
        )
    ramp = grey and page.bitspersample == 8 and ((steps >= 0).all() or (steps <= 0).all())
    if scientific or ramp or page.bitspersample > 8:
        return array, PALETTE
    table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)[:, : 1 if grey else 3]
    array = np.atleast_3d(array)
    array = np.dstack([table[array[..., 0].astype(np.intp)], array[..., 1:]])
    return array[..., 0] if array.shape[2] == 1 else array, BLACK_IS_ZERO if grey else RGB


def check_supported(page: Any) -> None:
    """Refuse a page whose samples are not the real values of pixels."""
    if page.photometric in _RAW or page.parent.pages.first.is_dng:
        raise ImageFileError(foreign.in_words(foreign.RAW))
    if page.photometric > YCBCR or page.imagedepth > 1:
        raise ImageFileError(
            f"its colour space (photometric {int(page.photometric)}) or depth is not supported. "
            "Convert it to grey or RGB pages"
        )
    if page.dtype is None or page.dtype.kind == "c":
        raise ImageFileError(
            "its values are complex, or of an unknown type. Save real numbers, such as magnitudes"
        )


def decoded(page: Any, array: Array, scientific: bool) -> tuple[Array, int]:
    """Return (y, x, samples) and their colour space. A ``scientific`` file's values are kept."""
    kind = int(page.photometric)
    if kind == YCBCR:
        converted = page.compression in _JPEG and page.planarconfig == 1 and not page.extrasamples
        return array if converted else _from_ycbcr(page, array), RGB
    return _from_palette(page, array, scientific) if kind == PALETTE else (array, kind)
