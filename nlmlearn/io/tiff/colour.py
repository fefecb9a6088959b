"""Between the samples that a TIFF page stores and the pixels that they stand for."""

from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.io.picture import ImageFileError, rounded

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, MASK, CMYK, YCBCR = range(7)
ASSOCIATED_ALPHA, ALPHA = 1, 2
_JPEG = (6, 7)


def inverted(pixels: Array, bits: int | None) -> Array:
    """Turn min-is-white into min-is-black, or back."""
    if pixels.dtype.kind == "f":
        return 1 - pixels
    return pixels.dtype.type(2**bits - 1) - pixels if bits and bits > 8 else ~pixels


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


def decoded(page: Any, array: Array, lookup: bool) -> tuple[Array, int]:
    """Return (y, x, samples) and their colour space. With ``lookup``, a palette only displays."""
    kind = int(page.photometric)
    if kind > YCBCR or page.imagedepth > 1:
        raise ImageFileError(
            f"its colour space (photometric {kind}) or depth is not supported. "
            "Convert it to grey or RGB pages"
        )
    if kind == YCBCR:
        converted = page.compression in _JPEG and page.planarconfig == 1 and not page.extrasamples
        return array if converted else _from_ycbcr(page, array), RGB
    if kind == PALETTE and not lookup:
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        array = np.atleast_3d(array)
        return np.dstack([table[array[..., 0].astype(np.intp)], array[..., 1:]]), RGB
    return array, kind
