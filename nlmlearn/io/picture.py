"""One page of an image file, with what must be carried from input to output."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nlmlearn._choices import MAX_PIXELS
from nlmlearn._types import Array
from nlmlearn.io.exif import turned_exif, turned_xmp

__all__ = ["MAX_PIXELS", "ImageFileError", "Picture", "check_size", "rounded", "squeeze", "stretch"]

#: In metres.
INCH = 0.0254

_ROUNDED_AT_ONCE = 1 << 16  # Values, which stay in the cache.


class ImageFileError(ValueError):
    """A file cannot be read or written as an image."""


def check_size(pixels: int, max_pixels: int) -> None:
    """Refuse a file by its header."""
    if pixels > max_pixels:
        raise ImageFileError(
            f"its header claims {pixels:,} pixels, over the limit of {max_pixels:,}. "
            "If that is right, raise max_pixels (--max-pixels on the command line)"
        )


def rounded(values: Array, dtype: Any, peak: int | None = None) -> Array:
    """Return values in a dtype; integers are rounded, and clipped to its range or to ``peak``."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "iub":
        return values.astype(dtype, copy=False)
    limits, out = np.iinfo(np.uint8 if dtype.kind == "b" else dtype), np.empty_like(values, dtype)
    highest = peak or (limits.max if dtype.itemsize < 4 else np.nextafter(limits.max + 1.0, 0))
    exact = np.result_type(values, np.float32) if dtype.itemsize < 4 else float
    with np.nditer(
        [values, out],
        ["external_loop", "buffered", "zerosize_ok"],
        [["readonly"], ["writeonly"]],
        buffersize=_ROUNDED_AT_ONCE,
    ) as runs:
        for run, target in runs:
            whole = np.rint(run, dtype=exact)
            target[...] = whole.clip(limits.min, highest, out=whole)
    return out


@dataclass(frozen=True)
class Picture:
    """One page of an image file.

    Attributes
    ----------
    pixels : (y, x) or (y, x, channels) array
        Larger is brighter.
    alpha : (y, x, extra channels) array or None
        Transparency, and any other channels that are no colours.
    bits : int or None
        The depth in the file, if that is less than the dtype's. Depths under 8 are stretched to
        0–255, as viewers show them; others keep their values.
    dpi : (x, y) or None
        The declared resolution.
    profile : bytes or None
        The ICC colour profile.
    details : dict
        Whatever else a reader leaves for the writers, such as "exif" and "xmp". Its "parts" list
        what the page held, to be compared with what is written.
    """

    pixels: Array
    alpha: Array | None = None
    bits: int | None = None
    dpi: tuple[float, float] | None = None
    profile: bytes | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def split(cls, array: Array, extra: int, **fields: Any) -> "Picture":
        """Make a picture of an array whose last ``extra`` channels are not colours."""
        if not extra:
            return cls(array, **fields)
        colours = array[..., :-extra]
        return cls(
            colours[..., 0] if colours.shape[2] == 1 else colours, array[..., -extra:], **fields
        )

    def joined(self) -> Array:
        """Return the pixels with alpha as their last channel."""
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])

    @property
    def peak(self) -> int | None:
        """The largest value that the file can hold, if that is less than the dtype's."""
        deep = self.bits is not None and self.bits > 8
        return self.details.get("maxval", 2 ** (self.bits or 0) - 1 if deep else None)

    def with_pixels(self, values: Array) -> "Picture":
        """Return the picture with new values, rounded and clipped to its depth."""
        return replace(self, pixels=rounded(values, self.pixels.dtype, self.peak))

    def upright(self, orientation: int | None) -> "Picture":
        """Apply an EXIF orientation, also to what the metadata says of width and height."""
        if orientation is None or orientation not in range(2, 9):
            return self
        turned = orientation > 4
        rows = -1 if orientation in (3, 4, 7, 8) else 1
        columns = -1 if orientation in (2, 3, 6, 7) else 1

        def turn(array: Array) -> Array:
            return np.ascontiguousarray(
                (array.swapaxes(0, 1) if turned else array)[::rows, ::columns]
            )

        alpha = None if self.alpha is None else turn(self.alpha)
        dpi = self.dpi[::-1] if self.dpi and turned else self.dpi
        details: dict[str, Any] = self.details | {"turned": True}
        for key, update in ("exif", turned_exif), ("xmp", turned_xmp):
            if details.get(key):
                details[key] = update(details[key], turned)
        if turned and details.get("resolution"):
            details["resolution"] = details["resolution"][0][::-1], details["resolution"][1]
        if turned and details.get("levels"):
            details["levels"] = [
                level._replace(shape=level.shape[::-1]) for level in details["levels"]
            ]
        return replace(self, pixels=turn(self.pixels), alpha=alpha, dpi=dpi, details=details)


class Pictures(Sequence[Picture]):
    """Pages that are made when they are asked for."""

    def __init__(self, count: int, make: Callable[[int], Picture]) -> None:
        self._numbers, self._make = range(count), make

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, number: Any) -> Any:
        return self._make(self._numbers[number])


def is_grey_table(colours: Array) -> bool:
    """Return whether all of a palette's (entries, RGB) are greys."""
    return bool((colours == colours[:, :1]).all())


def is_mostly_grey_table(colours: Array) -> bool:
    """Return whether a palette is a grey scale with a few colours for annotations."""
    greys = colours[(colours == colours[:, :1]).all(axis=1), 0]
    return len(greys) < len(colours) < 2 * len(np.unique(greys))


def stretch(levels: Array, bits: int) -> Array:
    """Spread the levels of a depth under 8 over 0–255."""
    return np.rint(levels * np.float32(255 / (2**bits - 1))).astype(np.uint8)


def squeeze(pixels: Array, bits: int) -> Array:
    """Undo :func:`stretch`."""
    return np.rint(pixels * np.float32((2**bits - 1) / 255)).astype(np.uint8)
