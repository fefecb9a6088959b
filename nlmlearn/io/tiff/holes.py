"""Decoding a page whose missing pixels are absent tiles, or a mask within its compression."""

from contextlib import suppress
from typing import Any

import imagecodecs
import numpy as np

from nlmlearn._types import Array

_LERC = 34887


def _decode_lerc(page: Any, fill: Any) -> Array:
    """Decode tile by tile, since tifffile drops the masks, which stand for NaN."""
    array, file = np.full(page.shaped, fill, page.dtype), page.parent.filehandle
    for data, index in file.read_segments(page.dataoffsets, page.databytecounts):
        if not data:
            continue
        _, (plane, _, top, left, _), (_, _, width, samples) = page.decode(None, index)
        values, valid = imagecodecs.lerc_decode(data, masks=True)
        if valid is not None and valid.ndim == 3:  # Each sample has its own mask and plane.
            values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
        values = values.reshape(-1, width, samples)
        if valid is not None:
            values = np.where(valid.reshape(*values.shape[:2], -1), values, np.nan)
        window = array[plane, 0, top : top + len(values), left : left + width]
        window[...] = values[: window.shape[0], : window.shape[1]]
    return array.reshape(page.shape)


def decoded(page: Any, nodata: float | None) -> Array:
    """Return a page's samples, with ``nodata`` in its absent tiles."""
    if nodata is not None and page.dtype is not None:
        with suppress(ValueError, OverflowError), np.errstate(over="ignore"):
            page.nodata = page.dtype.type(nodata)
    if page.compression == _LERC and page.dtype.kind == "f":
        return _decode_lerc(page, page.nodata)
    return np.asarray(page.asarray(maxworkers=1))
