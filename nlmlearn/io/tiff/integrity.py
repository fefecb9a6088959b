"""Which bytes of a TIFF its directories account for, and whether it was cut short."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import tifffile

from nlmlearn._types import Array
from nlmlearn.runtime.properties import cached_property

_DESCRIPTION = 270
_FIRST_PRIVATE, _WHOLE_NUMBERS = 32768, (4, 16)  # A tag's code, and its types.


def check_whole(tiff: Any, pages: Sequence[Any]) -> None:
    """Refuse a truncated file, of which tifffile would silently return the remaining pages."""
    file, form = tiff.filehandle, tiff.tiff
    if not pages:
        raise EOFError("it has no pages")
    for number, page in enumerate(pages):
        ends = np.add(page.dataoffsets, page.databytecounts) if len(page.dataoffsets) else [np.inf]
        if np.max(ends) > file.size:
            raise EOFError(f"page {number + 1} ends beyond the file")
        file.seek(page.offset)
        (count,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
        entries = file.read(count * form.tagsize)
        # tifffile drops a tag whose value lies beyond the end, as OME-XML does once that is cut.
        for code, kind, items, value in (
            struct.iter_unpack(form.tagheaderformat, entries) if count > len(page.tags) else ()
        ):
            size = items * struct.calcsize(tifffile.TIFF.DATA_FORMATS.get(kind, "B"))
            if (
                code == _DESCRIPTION
                and struct.unpack(form.offsetformat, value)[0] + size > file.size
            ):
                raise EOFError("its description ends beyond the file")
    (following,) = struct.unpack(form.offsetformat, file.read(form.offsetsize))
    if following and following not in {page.offset for page in pages}:
        raise EOFError(f"page {len(pages) + 1} is missing")


class Extents:
    """The ranges of a file that are directories, the values of their tags, or pixels."""

    def __init__(self, tiff: Any, pages: Sequence[Any]) -> None:
        self._tiff, self._pages = tiff, pages

    @cached_property
    def _ranges(self) -> Array:
        form, ranges = self._tiff.tiff, [(0, 2 * self._tiff.tiff.offsetsize)]
        for page in self._pages:
            entries = len(page.tags) * form.tagsize
            ranges.append((page.offset, form.tagnosize + entries + form.offsetsize))
            ranges += [(tag.valueoffset, tag.valuebytecount) for tag in page.tags]
            ranges += zip(page.dataoffsets, page.databytecounts, strict=False)
        return np.cumsum(ranges, axis=1)

    @property
    def surplus(self) -> int:
        """How many bytes follow the last of them."""
        return int(self._tiff.filehandle.size - self._ranges.max())

    def points_outside(self, tag: Any) -> bool:
        """Return whether a maker's tag is the offset of data that no directory accounts for."""
        file, form = self._tiff.filehandle, self._tiff.tiff
        if tag.code < _FIRST_PRIVATE or tag.valuebytecount > form.offsetsize:
            return False
        if tag.valueoffset != tag.offset + form.tagsize - form.offsetsize:
            return True  # tifffile knows that it is, and has followed it.
        if tag.dtype not in _WHOLE_NUMBERS or not isinstance(place := tag.value, int):
            return False
        if (
            place >= file.size
            or ((self._ranges[:, 0] <= place) & (place < self._ranges[:, 1])).any()
        ):
            return False
        file.seek(place)
        return any(file.read(4))
