"""FITS, through astropy. Each image is a series, and every other extension passes through."""

import gzip
import math
import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn.io.extras import needed
from nlmlearn.io.formats import FITS_SUFFIXES, reading
from nlmlearn.io.parts import Part, missing, part
from nlmlearn.io.picture import ImageFileError, check_size
from nlmlearn.io.provenance import note
from nlmlearn.io.series import Dataset, Series, Sink, sinks_for

# The names that observatories give to images of errors, weights, coverage and flags.
_ANCILLARY_NAMES = (
    r"ERR(ORS?|MAP)?|UNC(ERT(AINTY|AINTIES)?)?|SIG(MA)?|STAT|RMS|ST(AN)?D(D?EV)?|NOISE|NOISEMAP",
    r"(I|INV|INVERSE)?VAR(IANCE)?|COVAR(IANCE)?|WHT|WG?T|WGHT|WEIGHTS?|(W|WT|WEIGHT)MAP",
    r"COV(ERAGE|MAP)?|N?HITS|HITMAP|NUM|NOBS|NIMAGES?|NEXP|NCOMBINE|NUSED|SAMP|TIME|CON|CTX",
    r"EXP(OSURE|MAP|TIME)?|DQ(MASK)?|GROUPDQ|PIXELDQ|QUAL(ITY)?|FLA?GS?|(PIX|BIT|MASK)?MASK|MSK",
    r"MASKBITS|BPM|BADPIX|AREA|SEG(MAP)?|WAVE(LENGTH)?|WCSDVARR|D2IMARR",
)
_ANCILLARY = re.compile(rf"(.*[_. -])?({'|'.join(_ANCILLARY_NAMES)})\d*([_. -].*)?")
_NAME_CARDS = ("EXTNAME", "EXTTYPE", "HDUCLAS2", "PRODTYPE")
_BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
_BLOCK = 2880  # Bytes. Headers and data fill whole blocks.
_HISTORY_WIDTH = 72
_SCALING = ("BSCALE", "BZERO", "BLANK")
# Cards that follow from the stored values.
_DERIVED = (*_SCALING, "BITPIX", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM", "EXTEND", "")
_LETTERS = {"TIME": "T", "UTC": "T", "MJD": "T", "STOKES": "C"}
_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a file with its values as stored. Old files break many rules, and are read anyway."""
    fits = needed("astropy.io.fits", "fits")
    with warnings.catch_warnings(action="ignore"):
        units = fits.open(path, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False)
    with units:
        yield units


def _is_image(unit: Any) -> bool:
    return bool(unit.is_image and len(unit.shape) > 1 and all(unit.shape))


def _ancillary_name(unit: Any) -> str | None:
    """Return the name that marks an image as errors, weights, coverage or flags, if it has one."""
    names = (str(unit.header.get(card, "")).upper() for card in _NAME_CARDS)
    return next(filter(_ANCILLARY.fullmatch, names), None)


def _check_whole(path: Path, last: dict[str, Any]) -> None:
    """Refuse a file that ends within its last unit, or within the header of a further one.

    astropy drops such a header silently. Only the padding of the last block may be missing.
    """
    with (gzip.open if last["file"].compression == "gzip" else open)(path, "rb") as file:
        file.seek(last["hdrLoc"])
        text = file.read(last["datLoc"] - last["hdrLoc"]).decode("latin-1")
        header = needed("astropy.io.fits", "fits").Header.fromstring(text)
        lengths = [header[f"NAXIS{n + 1}"] for n in range(header["NAXIS"])]
        values = math.prod(lengths[bool(header.get("GROUPS")) :]) if lengths else 0
        size = abs(header["BITPIX"]) // 8 * header.get("GCOUNT", 1)
        size *= values + header.get("PCOUNT", 0)
        file.seek(last["datLoc"] + size - 1)
        if not file.read(1):
            raise EOFError("its header claims more values than it holds")
        rest = file.read(-size % _BLOCK + 8)[-size % _BLOCK :]
    if rest and b"XTENSION".startswith(rest):
        raise EOFError("the header of its last extension is incomplete")


def _flipped(array: Array) -> Array:
    """Convert between unsigned integers and their FITS form, which is offset by half the range."""
    kind = "u" if array.dtype.kind == "i" else "i"
    bits = array.astype(f"u{array.itemsize}") ^ (1 << (8 * array.itemsize - 1))
    return np.asarray(bits.view(f"{kind}{array.itemsize}"))


def _is_offset(header: Any) -> bool:
    """Return whether a header declares unsigned integers, or signed bytes, by the usual offset."""
    bits = header["BITPIX"]
    offset = -128 if bits == 8 else 2 ** (bits - 1)
    return bool(bits > 0 and header.get("BSCALE", 1) == 1 and header.get("BZERO") == offset)


def _cards(units: Any) -> list[Part]:
    return [
        part(f"the FITS card {card.keyword}", (index, str(card.value)))
        for index, unit in enumerate(units)
        for card in unit.header.cards
        if card.keyword not in _DERIVED
    ]


def _add_history(header: Any, first: str, *more: str) -> None:
    """Add lines of history, broken between words, unless the first is empty."""
    for text in (first, *more) if first else ():
        for line in textwrap.wrap(text, _HISTORY_WIDTH):
            header.add_history(line)


class FitsDataset(Dataset):
    """Its axes are the reverse of the header's: (..., NAXIS2, NAXIS1)."""

    def __init__(self, path: Path, max_pixels: int, closing: ExitStack) -> None:
        super().__init__(path)
        self._units = closing.enter_context(_opened(path))
        with warnings.catch_warnings(action="ignore"):
            _check_whole(path, self._units.fileinfo(len(self._units) - 1))
        images = [i for i, unit in enumerate(self._units) if _is_image(unit)]
        if not images:
            raise ImageFileError("it holds only tables or spectra. Give it an image")
        self._images = [i for i in images if not _ancillary_name(self._units[i])] or images
        shapes = (unit.shape for unit in self._units if unit.is_image)
        check_size(sum(map(math.prod, shapes)), max_pixels)
        self.series = [self._series(self._units[index]) for index in self._images]

    def _series(self, unit: Any) -> Series:
        header, shape = unit.header, tuple(unit.shape)
        dtype, offset = np.dtype(_TYPES[header["BITPIX"]]), _is_offset(header)
        slope, intercept = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
        blank = header.get("BLANK") if dtype.kind != "f" else None
        kinds = (str(header.get(f"CTYPE{n}", "")).upper() for n in range(len(shape), 2, -1))
        pattern = header.get("BAYERPAT") or self._units[0].header.get("BAYERPAT", "")
        name = _ancillary_name(unit)
        return Series(
            "".join(_LETTERS.get(kind, "Q") for kind in kinds) + "YX",
            shape,
            _flipped(np.zeros(0, dtype)).dtype if offset else dtype,
            partial(self._read, unit, dtype, offset),
            (1,) * (len(shape) - 2) + shape[-2:],
            nodata=blank * slope + intercept if isinstance(blank, int) else None,
            scale=(1.0, 0.0) if offset else (slope, intercept),
            # Programs leave the card in place when they develop a mosaic into three planes.
            mosaic=str(pattern).strip().upper() in _BAYER_PATTERNS and shape[:-2] != (3,),
            not_a_picture=name and f"a plane named {name}",
        )

    def _read(self, unit: Any, dtype: Any, offset: bool, window: Window) -> Array:
        with reading(self.path):
            stored = np.asarray(unit.data[window], dtype)
        return _flipped(stored) if offset else stored

    @property
    def contents(self) -> list[str]:
        others = ["the other FITS extensions"] * (len(self._units) > 1)
        return ["the FITS header, with its coordinates", *others]

    def holds(self, suffix: str) -> bool:
        return suffix in (*FITS_SUFFIXES, "")

    def _replacement(self, unit: Any, sink: Sink) -> Any:
        """Return an image's unit with the results, and the same header."""
        fits, header, data = needed("astropy.io.fits", "fits"), unit.header, sink.store[...]
        retyped = (data.dtype, sink.scale) != (sink.series.dtype, sink.series.scale)
        known = data[np.isfinite(data)] * sink.scale[0] + sink.scale[1]
        if sink.series.nodata is not None:
            if retyped:  # Floats have no BLANK.
                data = np.where(data == data.dtype.type(sink.series.nodata), np.nan, data)
            known = known[known != known.dtype.type(sink.series.nodata)]
        data = _flipped(data) if _is_offset(header) and not retyped else data
        options = {"do_not_scale_image_data": True}
        kind = fits.PrimaryHDU if isinstance(unit, fits.PrimaryHDU) else fits.ImageHDU
        new = kind(data, header.copy(), **options)
        for key in "EXTEND", *(() if retyped else _SCALING):
            if key in header:
                new.header[key] = header[key], header.comments[key]
        for key in {*header.keys()} & {*new.header.keys()} - {"", "COMMENT", "HISTORY"}:
            if new.header.comments[key] != header.comments[key]:
                new.header.comments[key] = header.comments[key]
        for key in _SCALING if retyped else ():
            new.header.remove(key, ignore_missing=True)
        for key, extreme in ("DATAMIN", np.min), ("DATAMAX", np.max):
            if key in header and known.size:
                new.header[key] = float(extreme(known))
        return new

    @property
    def _stale(self) -> str:
        """A sentence on the planes of errors, weights and flags, which pass through unchanged."""
        names = dict.fromkeys(filter(None, map(_ancillary_name, filter(_is_image, self._units))))
        return f"Unchanged, so they still describe the input: {', '.join(names)}" * bool(names)

    @contextmanager
    def writing(self, path: Path, dtype: Any) -> Iterator[list[Sink]]:
        fits = needed("astropy.io.fits", "fits")
        with sinks_for(self.series, dtype, path.parent) as sinks:
            yield sinks
            with warnings.catch_warnings(action="ignore"):
                before, units = _cards(self._units), list(self._units)
                summed = any(key in u.header for u in units for key in ("CHECKSUM", "DATASUM"))
                for index, sink in zip(self._images, sinks, strict=True):
                    if not sink.series.not_a_picture:
                        units[index] = self._replacement(units[index], sink)
                        _add_history(units[index].header, note(), self._stale)
                fits.HDUList(units).writeto(path, output_verify="ignore", checksum=summed)
                with _opened(path) as written:
                    self.lost = missing(before, _cards(written))


def write_plain(path: Path, array: Array) -> None:
    """Write an array with no coordinates."""
    unit = needed("astropy.io.fits", "fits").PrimaryHDU(array)
    _add_history(unit.header, note())
    unit.writeto(path)
