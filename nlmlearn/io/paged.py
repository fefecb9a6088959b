"""Files of pages, such as TIFF, PNG and JPEG, as series."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.io.conversion import losses, opacity
from nlmlearn.io.formats import FORMATS, NPY, check_holds, open_pages, reading, write_pages
from nlmlearn.io.picture import Picture, Pictures, check_size, rounded
from nlmlearn.io.series import Dataset, Series, Sink, sinks_for
from nlmlearn.io.tiff.axes import Stack, stacks_of
from nlmlearn.io.tiff.ome import Planes
from nlmlearn.io.tiff.reading import TiffPages
from nlmlearn.io.tiff.tags import PORTABLE


def _colours(picture: Picture) -> Array:
    """Return the values to denoise. Premultiplied ones are divided by their alpha first."""
    if not picture.details.get("premultiplied"):
        return picture.pixels
    alpha = opacity(picture)
    straight = picture.pixels / np.maximum(alpha, 1e-9)
    return np.ma.array(straight, mask=np.broadcast_to(alpha <= 0, straight.shape))


def _with_colours(picture: Picture, values: Array) -> Picture:
    """Undo :func:`_colours`, for values that may have another dtype."""
    if picture.details.get("premultiplied"):
        share = opacity(picture)
        values = np.where(share > 0, rounded(values * share, values.dtype), picture.pixels)
    if values.dtype == picture.pixels.dtype:
        return replace(picture, pixels=values)
    details = {key: value for key, value in picture.details.items() if key != "maxval"}
    alpha = picture.alpha
    if values.dtype.kind != "f":  # The values span the range of their new type.
        top = np.iinfo(values.dtype).max
        alpha = (
            None if alpha is None else rounded(np.atleast_3d(opacity(picture)) * top, values.dtype)
        )
        details |= {"white": top} if "white" in details else {}
        details["colormap"] = None
    alpha = None if alpha is None else alpha.astype(values.dtype)
    return replace(picture, pixels=values, alpha=alpha, bits=None, details=details)


class PagedDataset(Dataset):
    """A stack of pages is a series with axes (..., Y, X) or (..., Y, X, S). Alpha is left out."""

    def __init__(self, path: Path, file: BinaryIO, max_pixels: int) -> None:
        super().__init__(path)
        self._pages, self._last = open_pages(file, max_pixels), (-1, Picture(np.empty(0)))
        pages = self._pages
        stacks = stacks_of(pages) if isinstance(pages, TiffPages) else [Stack("", np.array(0))]
        self._turned = bool(self.page(0).details.get("turned"))
        self._stacks = [_squeezed(stack) for stack in stacks]
        self.series = [self._series(stack, max_pixels) for stack in self._stacks]

    def page(self, number: int) -> Picture:
        """Decode a page."""
        if self._last[0] != number:
            with reading(self.path):
                self._last = number, self._pages[number]
        return self._last[1]

    def _sizes(self, stack: Stack) -> dict[str, float]:
        pages = self._pages
        return pages.sizes(int(stack.numbers.flat[0])) if isinstance(pages, TiffPages) else {}

    def _series(self, stack: Stack, max_pixels: int) -> Series:
        first = self.page(int(stack.numbers.flat[0]))
        own, details = first.pixels.shape, first.details
        facts: dict[str, Any] = {
            "nodata": self.page(0).details.get("nodata"),
            "peak": first.peak,
            "declared": stack.declared,
            "description": self._sizes(stack),
            "inverted": bool(details.get("shown inverted")),
        }
        if stack.reshaped:
            axes, shape = stack.reshaped
            check_size(int(np.prod(shape)), max_pixels)
            array = np.reshape([self._stored(n) for n in stack.numbers.tolist()], shape)
            return Series(axes, shape, array.dtype, array.__getitem__, shape, **facts)
        coloured = (
            details.get("photometric", 2) == 2 and own[2:] >= (3,) and not details.get("cmyk")
        )
        return Series(
            stack.axes + f"YX{stack.samples}"[: len(own)],
            stack.numbers.shape + own,
            first.pixels.dtype,
            partial(self._read, stack),
            (1,) * stack.numbers.ndim + own,
            colours=3 if coloured and stack.samples == "S" else None,
            **facts,
        )

    def _stored(self, number: int) -> Array:
        page = self.page(number)
        return np.moveaxis(page.joined(), -1, 0) if page.details.get("planar") else page.joined()

    def _read(self, stack: Stack, window: Window) -> Array:
        lead = stack.numbers.ndim
        numbers = np.asarray(stack.numbers[window[:lead]])
        parts = [_colours(self.page(n))[window[lead:]] for n in numbers.ravel().tolist()]
        join: Any = np.ma.stack if np.ma.isMaskedArray(parts[0]) else np.stack
        joined = parts[0] if len(parts) == 1 else join(parts)
        return joined.reshape(numbers.shape + parts[0].shape)

    @property
    def dpi(self) -> tuple[float, float] | None:
        return self.page(0).dpi

    @property
    def turned(self) -> bool:
        return self._turned

    @property
    def contents(self) -> list[str]:
        first, pages = self.page(0), self._pages
        parts = first.details.get("parts", [])
        if isinstance(pages, TiffPages):
            parts = [part for number in range(len(pages)) for part in pages.parts(number)]
        named = [part.name for part in parts if part.name not in PORTABLE]
        # A size that the series' description holds is exported with it.
        sized = {"dpi", "size"} if "PhysicalSizeX" in self.series[0].description else ()
        return losses(first, sized) + named + ["alpha"] * (first.alpha is not None)

    def holds(self, suffix: str) -> bool:
        plain = not any(stack.reshaped or stack.numbers.ndim > 1 for stack in self._stacks)
        return suffix in FORMATS and (plain or FORMATS[suffix] is not NPY)

    def _result(self, sinks: list[Sink], places: dict[int, Any], number: int) -> Picture:
        page, (index, place) = self.page(number), places[number]
        stack, store = self._stacks[index], sinks[index].store
        if not stack.reshaped:
            return _with_colours(page, np.asarray(store[place]))
        stored = np.reshape(store[...], (len(stack.numbers), *self._stored(number).shape))[place]
        stored = np.moveaxis(stored, 0, -1) if page.details.get("planar") else stored
        own = Picture.split(stored, 0 if page.alpha is None else page.alpha.shape[2])
        return replace(_with_colours(page, own.pixels), alpha=own.alpha)

    def _images(self) -> list[Planes]:
        """Describe the pages in their order, should they become an OME-TIFF."""
        order = [number for stack in self._stacks for number in stack.numbers.ravel().tolist()]
        if order != list(range(len(self._pages))):
            return [Planes("", (), {})] * len(self._pages)
        return [Planes(s.axes, s.numbers.shape, self._sizes(s)) for s in self._stacks]

    @contextmanager
    def writing(self, path: Path, dtype: Any) -> Iterator[list[Sink]]:
        first = self.page(0)
        example = np.broadcast_to(np.zeros((), dtype or first.pixels.dtype), first.pixels.shape)
        check_holds(path, replace(first, pixels=example), len(self._pages))
        images = self._images()
        places = {
            int(number): (index, place)
            for index, stack in enumerate(self._stacks)
            for place, number in np.ndenumerate(stack.numbers)
        }
        with sinks_for(self.series, dtype, path.parent) as sinks:
            yield sinks

            def page(number: int) -> Picture:
                result = self._result(sinks, places, number)
                return replace(result, details=result.details | {"images": images})

            write_pages(path, Pictures(len(self._pages), page))


def _squeezed(stack: Stack) -> Stack:
    if stack.reshaped:
        return stack
    axes = "".join(a for a, n in zip(stack.axes, stack.numbers.shape, strict=True) if n > 1)
    return stack._replace(axes=axes, numbers=stack.numbers.squeeze())
