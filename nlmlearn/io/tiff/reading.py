"""A TIFF's pages, each decoded when it is asked for."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple
from xml.parsers.expat import ExpatError

import numpy as np
import tifffile

from nlmlearn._types import Array
from nlmlearn.io.exif import DESCRIPTIVE, EXIF_IFD, GPS_IFD, ORIENTATION, MetadataWarning, tiff_exif
from nlmlearn.io.parts import Part, part
from nlmlearn.io.picture import INCH, Picture, check_size, is_mostly_grey_table, stretch
from nlmlearn.io.tiff import colour, holes
from nlmlearn.io.tiff.calibration import imagej_sizes, maker_sizes, stated_sizes
from nlmlearn.io.tiff.integrity import Extents, check_whole
from nlmlearn.io.tiff.ome import Ome
from nlmlearn.io.tiff.tags import (
    COLOUR_MAP,
    DESCRIPTION,
    NODATA,
    XMP,
    carried_tags,
    has_pointing_tags,
    raw_value,
    tag_parts,
)
from nlmlearn.runtime.caller import warn
from nlmlearn.runtime.properties import cached_property

_CENTIMETRE = 3
_PER_INCH = {2: 1.0, _CENTIMETRE: 2.54}  # By resolution unit; 1 means that there is none.

_PADDING = 16  # Bytes that a writer may leave at a file's end.

# tifffile doubts GDAL's usual nodata value, which is read here from the tag's text.
logging.getLogger("tifffile").addFilter(lambda record: "GDAL_NODATA" not in record.getMessage())


class Level(NamedTuple):
    """A smaller copy of a page, to be rebuilt; or a mask, whose ``pixels`` are copied."""

    shape: tuple[int, int]
    tile: tuple[int, int] | None
    subfile: int
    nested: bool
    pixels: Array | None = None


def _tile(page: Any) -> tuple[int, int] | None:
    return (page.tilelength, page.tilewidth) if page.is_tiled else None


def _size(page: Any) -> int:
    """Check the pixel limit. Every four samples count as a pixel, so many channels count too."""
    return int(
        page.imagelength * page.imagewidth * page.imagedepth * math.ceil(page.samplesperpixel / 4)
    )


def _with_main_images(pages: Sequence[Any]) -> list[Any]:
    """List after each thumbnail the larger image that it holds, as in TIFF/EP."""
    found = []
    for page in pages:
        inner = [each.aspage() for each in page.pages] if page.subifds else []
        larger = [each for each in inner if _size(each) > _size(page) and not each.is_reduced]
        if larger:
            page.subfiletype |= 1
            page.subifds = None
        found += [page, *(inner if larger else ())]
    return found


class TiffPages(Sequence[Picture]):
    """Every page but thumbnails, masks and the smaller levels of a pyramid.

    Attributes
    ----------
    headers : tifffile's page for each; a stack with a single header repeats it
    ome : the OME-XML, if there is any that describes these pages
    stale : whether the description is that of a larger stack, from which the file was made
    """

    def __init__(self, file: BinaryIO, max_pixels: int, name: str = "") -> None:
        self._file, self.tiff = file, tifffile.TiffFile(file, _multifile=False)
        tiff = self.tiff
        pages = [page.aspage() for page in tiff.pages]
        check_whole(tiff, pages)
        pages = _with_main_images(pages)
        self.ome = self._read_ome(pages, name)
        listed = (
            {n for _, table in self.ome.images for n in table.ravel().tolist()}
            if self.ome
            else set()
        )
        numbers = [n for n, p in enumerate(pages) if n in listed or not (p.is_reduced or p.is_mask)]
        numbers = numbers or list(range(len(pages)))
        self.headers = [pages[n] for n in numbers]
        for page in pages:
            check_size(_size(page), max_pixels)
        self.scientific = bool(tiff.is_imagej or tiff.is_ome or tiff.is_geotiff)
        self._followers = [
            pages[a + 1 : b] for a, b in zip(numbers, [*numbers[1:], None], strict=True)
        ]
        self._all_pages, self._leading = pages, pages[: numbers[0]]
        if self.ome:
            self.ome.renumber({old: new for new, old in enumerate(numbers)})
        self._single = False
        self._extents, self.stale = Extents(tiff, pages), False
        self._first_parts = tag_parts(tiff, self.headers[0])
        for page in self.headers:
            colour.check_supported(page)
        if (count := self._declared_pages()) > len(self.headers):
            self._add_pages(count)

    def _add_pages(self, count: int) -> None:
        """Find the pages that follow a single header. With none, the description is outdated."""
        first = self.headers[0]
        alone = len(self.headers) == 1 and first.is_final
        if alone and first.dataoffsets[0] + count * first.nbytes <= self.tiff.filehandle.size:
            self._single, self.headers = True, self.headers * count
        elif alone and self._extents.surplus > _PADDING:
            raise EOFError(f"it declares {count} pages, and holds fewer")
        else:
            self.stale = True

    def _read_ome(self, pages: Sequence[Any], name: str) -> Ome | None:
        if not self.tiff.is_ome:
            return None
        try:
            text = raw_value(self.tiff, pages[0].tags[DESCRIPTION]).rstrip(b"\0")
            ome = Ome(text.strip(), name, len(pages))
            if ome.images:
                return ome
        except (ExpatError, ValueError):
            pass
        message = "The OME-XML is damaged, or stands in another file, and is left out."
        warn(message, MetadataWarning)
        return None

    def _declared_pages(self) -> int:
        """Count the pages that the description promises; large stacks have one header for all."""
        first = self.headers[0]
        if self.tiff.is_ome:
            return 0
        if first.is_imagej:
            images = int(
                tifffile.tifffile.imagej_description_metadata(first.imagej_description).get(
                    "images", 1
                )
            )
            return images // (first.samplesperpixel if first.planarconfig == 2 else 1)
        if first.is_shaped:
            shape = tifffile.tifffile.shaped_description_metadata(first.shaped_description)["shape"]
            return int(math.prod(shape) // first.size)
        return int(self.tiff.series[0].size // first.size) if self.tiff.is_stk else 0

    def __len__(self) -> int:
        return len(self.headers)

    @property
    def pixels(self) -> int:
        """How many pixels all pages have."""
        return sum(map(_size, self.headers))

    def _companions(self, number: int) -> Iterator[tuple[Any, Level | None]]:
        """Yield the images that go with a page, each with its level if it can be rebuilt."""
        page = self.headers[number]
        nested = [p.aspage() for p in page.pages] if page.subifds else []
        for other in (*nested, *self._followers[number]):
            shape, inner = (other.imagelength, other.imagewidth), any(other is p for p in nested)
            ratio = page.imagewidth / other.imagewidth
            alike = other.samplesperpixel == page.samplesperpixel and other.dtype == page.dtype
            scaled = alike and ratio > 1 and abs(page.imagelength / ratio - shape[0]) <= 2
            if other.is_mask:
                kept = not self.tiff.is_ome
            else:
                kept = scaled and (inner or not (self.tiff.is_ome or self.tiff.is_imagej))
            level = Level(shape, _tile(other), int(other.subfiletype) or 1, inner)
            yield other, level if kept else None

    @cached_property
    def _any_maker_sizes(self) -> dict[str, float]:
        return next(filter(None, map(maker_sizes, self._all_pages)), {})

    def _maker_sizes(self, number: int) -> dict[str, float]:
        """Return the sizes in a maker's tags, unless ImageJ's or OME's own fields give any.

        A maker may tag one page only, even a thumbnail. That tag holds for all pages of the main
        image's size. Sizes in the standard tags take the place of its own.
        """
        page, first = self.headers[number], self.headers[0]
        if "PhysicalSizeX" in imagej_sizes(first) or self.ome:
            return {}
        sizes = maker_sizes(page) or (self._any_maker_sizes if page.shape == first.shape else {})
        return sizes and sizes | stated_sizes(page)

    def sizes(self, number: int) -> dict[str, float]:
        """Return a page's pixel sizes and frame interval, under OME's names."""
        return imagej_sizes(self.headers[0]) | self._maker_sizes(number)

    def _resolution(self, number: int) -> tuple[Any, int] | None:
        """Return the pixels per unit along X and Y, and the unit, for the standard tags.

        Instruments write a nominal print resolution in those tags, or nothing. A nominal value is
        kept only if the maker's tag with the true size is also copied.
        """
        page, sizes, stated = self.headers[number], self._maker_sizes(number), None
        if all(code in page.tags and min(page.tags[code].value) > 0 for code in (282, 283)):
            stated = tuple(page.tags[c].value[:2] for c in (282, 283)), int(page.resolutionunit)
        physical = stated and stated[1] in _PER_INCH and page.resolution != (1, 1)
        if (
            not sizes
            or stated_sizes(page)
            or (physical and maker_sizes(page) and not has_pointing_tags(page))
        ):
            return stated
        per_centimetre = (1e4 / sizes[f"PhysicalSize{axis}"] for axis in "XY")
        return tuple(map(tifffile.tifffile.rational, per_centimetre)), _CENTIMETRE

    def _details(self, number: int, kind: int) -> dict[str, Any]:
        tiff, page = self.tiff, self.headers[number]
        details = {
            "photometric": kind,
            "cmyk": kind == colour.CMYK,
            "extrasamples": tuple(map(int, page.extrasamples)) or None,
            "compressed": page.compression != 1,
            "planar": page.planarconfig == 2 and page.samplesperpixel > 1,
            "tile": _tile(page),
            "order": tiff.byteorder,
            "big": tiff.is_bigtiff,
            "resolution": self._resolution(number),
            "stored": page.dtype,
        }
        if self._single and number:
            return details
        without = set() if self.scientific or page.tags.valueof(ORIENTATION) == 1 else {ORIENTATION}
        without |= {COLOUR_MAP} if page.photometric == colour.PALETTE else set()
        without |= {DESCRIPTION} if page.is_ome else set()
        details["tags"] = carried_tags(tiff, page, without, self._extents)
        details["levels"] = [
            level._replace(pixels=other.asarray()) if other.is_mask else level
            for other, level in self._companions(number)
            if level
        ]
        details["colormap"] = page.colormap if kind == colour.PALETTE else None
        details["xmp"] = raw_value(tiff, page.tags[XMP]) if XMP in page.tags else b""
        if any(
            code in page.tags for code in (*DESCRIPTIVE[1:3], *DESCRIPTIVE[4:], EXIF_IFD, GPS_IFD)
        ):
            details["exif"] = tiff_exif(self._file, page.offset, tiff.byteorder, tiff.is_bigtiff)
        details["nodata"] = self._nodata(page)
        details["parts"] = self.parts(number)
        if number == 0:
            # MetaMorph counts its planes in a tag that cannot be carried, so each gets a header.
            single = self._single and not tiff.is_stk
            details |= {"ome": self.ome, "block": single or self._is_block, "single header": single}
        return details

    @cached_property
    def _is_block(self) -> bool:
        """Whether the pages must lie together, as ImageJ reads them and tifffile maps them."""
        tiff, headers = self.tiff, self.headers
        if self.stale or len({(page.shape, page.dtype) for page in headers}) > 1:
            return False
        steps = np.diff([page.dataoffsets[0] for page in headers])
        if headers[0].is_final and (steps == headers[0].nbytes).all():
            return bool(tiff.is_imagej or (tiff.is_shaped and len(tiff.series) == 1))
        return tiff.is_imagej and not any(map(self.parts, range(1, len(headers))))

    def parts(self, number: int) -> list[Part]:
        """List a page's masks and thumbnails, and its tags unless the first page has the same."""
        if self._single and number:
            return []
        tags = tag_parts(self.tiff, self.headers[number])
        leading = [] if number else self._leading
        thumbnails = [each for page in leading for each in tag_parts(self.tiff, page)]
        others = [
            part("a mask" if page.is_mask else "a thumbnail")
            for page, level in (*self._companions(number), *((p, None) for p in leading))
            if level is None or page.is_mask
        ]
        own = [each for each in tags if not (number and each in self._first_parts)]
        return own + [each for each in thumbnails if each not in own] + others

    def _nodata(self, page: Any) -> float | None:
        tag = page.tags.get(NODATA) or self.headers[0].tags.get(NODATA)
        return None if tag is None else _number(raw_value(self.tiff, tag))

    def _stored(self, number: int) -> Array:
        page = self.headers[number]
        if not self._single:
            return holes.decoded(page, self._nodata(page))
        file = self.tiff.filehandle
        file.seek(page.dataoffsets[0] + number * page.nbytes)
        return np.asarray(
            file.read_array(self.tiff.byteorder + page.dtype.char, page.size)
        ).reshape(page.shape)

    def __getitem__(self, number: Any) -> Any:
        page, array = self.headers[number], self._stored(number)
        if "S" in page.axes:
            array = np.moveaxis(array, page.axes.index("S"), -1)
        measured = self.scientific or self._nodata(page) is not None or array.dtype.kind == "f"
        array, kind = colour.decoded(page, array, measured)
        bits = page.bitspersample if kind == page.photometric else None
        shallow = isinstance(bits, int) and array.dtype.kind in "bu" and bits < 8 * array.itemsize
        bits = bits if shallow else None
        if bits and bits < 8:
            array = stretch(array, bits)
        extras = list(map(int, page.extrasamples))
        # Extra samples before the first alpha are bands of data, such as infrared.
        alpha = len(extras) - next((i for i, extra in enumerate(extras) if extra), len(extras))
        details = self._details(number, kind)
        if page.photometric == colour.PALETTE and kind == colour.RGB:
            details["grey palette"] = is_mostly_grey_table(page.colormap.T)
        if kind == colour.WHITE_IS_ZERO and measured:
            details["shown inverted"] = True
        elif kind == colour.WHITE_IS_ZERO:
            array, details["white"] = array.copy(), colour.white(array.dtype, bits)
            colours = array[..., :-alpha] if alpha else array
            colours[...] = details["white"] - colours
        details["premultiplied"] = colour.ASSOCIATED_ALPHA in extras
        dpi = None
        if sizes := self._maker_sizes(number):
            dpi = tuple(1e6 * INCH / sizes[f"PhysicalSize{axis}"] for axis in "XY")
        elif details["resolution"] and details["resolution"][1] in _PER_INCH:
            dpi = tuple(r * _PER_INCH[details["resolution"][1]] for r in page.resolution)
        picture = Picture.split(
            array, alpha, bits=bits, dpi=dpi, profile=page.iccprofile, details=details
        )
        # Overlays and map coordinates refer to the pixels as they are stored.
        return picture if self.scientific else picture.upright(page.tags.valueof(ORIENTATION))


def _number(text: bytes) -> float | None:
    try:
        return float(text.strip(b"\0 ").replace(b",", b"."))
    except ValueError:
        return None
