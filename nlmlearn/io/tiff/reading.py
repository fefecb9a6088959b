"""A TIFF's pages, each decoded when it is asked for."""

import logging
import math
import struct
import warnings
from collections.abc import Sequence
from typing import Any, BinaryIO, NamedTuple
from xml.parsers.expat import ExpatError

import numpy as np
import tifffile

from nlmlearn._types import Array
from nlmlearn.io.exif import DESCRIPTIVE, EXIF_IFD, GPS_IFD, ORIENTATION, MetadataWarning, tiff_exif
from nlmlearn.io.picture import Picture, check_size, stretch
from nlmlearn.io.tiff import colour
from nlmlearn.io.tiff.ome import Ome
from nlmlearn.io.tiff.tags import COLOUR_MAP, DESCRIPTION, NODATA, XMP, carried_tags, raw_value

_PER_INCH = {2: 1.0, 3: 2.54}  # By resolution unit; 1 means that there is none.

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
    """A pixel stands for up to four samples, so that a wealth of samples counts too."""
    return int(
        page.imagelength * page.imagewidth * page.imagedepth * math.ceil(page.samplesperpixel / 4)
    )


def _check_whole(tiff: Any, pages: Sequence[Any]) -> None:
    """Refuse a file that was cut short, of which tifffile would give the pages that remain."""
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
                code == DESCRIPTION
                and struct.unpack(form.offsetformat, value)[0] + size > file.size
            ):
                raise EOFError("its description ends beyond the file")
    (following,) = struct.unpack(form.offsetformat, file.read(form.offsetsize))
    if following and following not in {page.offset for page in pages}:
        raise EOFError(f"page {len(pages) + 1} is missing")


class TiffPages(Sequence[Picture]):
    """Every page but thumbnails, masks and the smaller levels of a pyramid.

    Attributes
    ----------
    headers : tifffile's page for each; a stack with a single header repeats it
    ome : the OME-XML, if there is any that describes these pages
    """

    def __init__(self, file: BinaryIO, max_pixels: int, name: str = "") -> None:
        self._file, self.tiff = file, tifffile.TiffFile(file, _multifile=False)
        tiff = self.tiff
        pages = [page.aspage() for page in tiff.pages]
        _check_whole(tiff, pages)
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
        self._leading = numbers[0]
        if self.ome:
            self.ome.renumber({old: new for new, old in enumerate(numbers)})
        self._single = False
        if (count := self._declared_pages()) > len(self.headers):
            first, room = self.headers[0], tiff.filehandle.size - self.headers[0].dataoffsets[0]
            if len(self.headers) > 1 or not first.is_final or count * first.nbytes > room:
                raise EOFError(f"it declares {count} pages, and holds fewer")
            self._single, self.headers = True, self.headers * count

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
        warnings.warn(message, MetadataWarning, stacklevel=2)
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

    def _levels(self, number: int) -> tuple[list[Level], list[str]]:
        """Return a page's pyramid and masks, and name what else follows it."""
        page, levels, lost = self.headers[number], [], ["a thumbnail"] * bool(self._leading)
        nested = [p.aspage() for p in page.pages] if page.subifds else []
        for other in (*nested, *self._followers[number]):
            shape, inner = (other.imagelength, other.imagewidth), any(other is p for p in nested)
            ratio = page.imagewidth / other.imagewidth
            alike = other.samplesperpixel == page.samplesperpixel and other.dtype == page.dtype
            scaled = alike and ratio > 1 and abs(page.imagelength / ratio - shape[0]) <= 2
            if other.is_mask and not self.tiff.is_ome:
                levels.append(
                    Level(shape, _tile(other), int(other.subfiletype), inner, other.asarray())
                )
            elif scaled and (inner or not (self.tiff.is_ome or self.tiff.is_imagej)):
                levels.append(Level(shape, _tile(other), int(other.subfiletype) or 1, inner))
            else:
                lost.append("a thumbnail")
        return levels, lost

    def _details(self, number: int, kind: int) -> dict[str, Any]:
        tiff, page = self.tiff, self.headers[number]
        known = all(code in page.tags and min(page.tags[code].value) > 0 for code in (282, 283))
        details = {
            "photometric": kind,
            "cmyk": kind == colour.CMYK,
            "extrasamples": tuple(map(int, page.extrasamples)) or None,
            "compressed": page.compression != 1,
            "planar": page.planarconfig == 2 and page.samplesperpixel > 1,
            "tile": _tile(page),
            "order": tiff.byteorder,
            "big": tiff.is_bigtiff,
            "resolution": (
                tuple(page.tags[c].value[:2] for c in (282, 283)),
                int(page.resolutionunit),
            )
            if known
            else None,
            "stored": page.dtype,
        }
        if self._single and number:
            return details
        without = set() if self.scientific or page.tags.valueof(ORIENTATION) == 1 else {ORIENTATION}
        without |= {COLOUR_MAP} if page.photometric == colour.PALETTE else set()
        without |= {DESCRIPTION} if page.is_ome else set()
        details["tags"], lost = carried_tags(tiff, page, without)
        details["levels"], dropped = self._levels(number)
        details["lost"] = [*(f"the tag {name}" for name in lost), *dropped]
        details["colormap"] = page.colormap if kind == colour.PALETTE else None
        details["xmp"] = raw_value(tiff, page.tags[XMP]) if XMP in page.tags else b""
        if any(
            code in page.tags for code in (*DESCRIPTIVE[1:3], *DESCRIPTIVE[4:], EXIF_IFD, GPS_IFD)
        ):
            details["exif"] = tiff_exif(self._file, page.offset, tiff.byteorder, tiff.is_bigtiff)
        if NODATA in page.tags:
            details["nodata"] = _number(raw_value(tiff, page.tags[NODATA]))
        if number == 0:
            # ImageJ reads a stack as one block, and tifffile maps its own into memory.
            alike = len({(p.shape, p.dtype) for p in self.headers}) == 1
            own = tiff.is_shaped and len(tiff.series) == 1 and tiff.series[0].dataoffset is not None
            details |= {"ome": self.ome, "block": alike and (self._single or own or tiff.is_imagej)}
            details["single header"] = self._single
        return details

    def _stored(self, number: int) -> Array:
        page = self.headers[number]
        if not self._single:
            return np.asarray(page.asarray(maxworkers=1))
        file = self.tiff.filehandle
        file.seek(page.dataoffsets[0] + number * page.nbytes)
        return np.asarray(
            file.read_array(self.tiff.byteorder + page.dtype.char, page.size)
        ).reshape(page.shape)

    def __getitem__(self, number: Any) -> Any:
        page, array = self.headers[number], self._stored(number)
        if "S" in page.axes:
            array = np.moveaxis(array, page.axes.index("S"), -1)
        array, kind = colour.decoded(
            page, array, lookup=bool(self.tiff.is_imagej or self.tiff.is_ome)
        )
        bits = page.bitspersample if kind == page.photometric else None
        shallow = isinstance(bits, int) and array.dtype.kind in "bu" and bits < 8 * array.itemsize
        bits = bits if shallow else None
        if bits and bits < 8:
            array = stretch(array, bits)
        extras = list(map(int, page.extrasamples))
        # Extra samples before the first alpha are bands of data, such as infrared.
        alpha = len(extras) - next((i for i, extra in enumerate(extras) if extra), len(extras))
        if kind == colour.WHITE_IS_ZERO:
            array = array.copy()
            colours = array[..., :-alpha] if alpha else array
            colours[...] = colour.inverted(colours, bits)
        details = self._details(number, kind)
        details["premultiplied"] = colour.ASSOCIATED_ALPHA in extras
        dpi = None
        if details["resolution"] and details["resolution"][1] in _PER_INCH:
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
