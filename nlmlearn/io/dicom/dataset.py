"""One DICOM file, or the files of a series, as volumes."""

import shutil
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from nlmlearn._types import Array, Window
from nlmlearn._version import VERSION
from nlmlearn.io.dicom import codecs
from nlmlearn.io.dicom.frames import (
    Frame,
    frame_count,
    lacks_its_image,
    not_a_picture,
    read_file,
    stacks_of,
)
from nlmlearn.io.extras import needed
from nlmlearn.io.formats import DICOM_SUFFIXES, reading
from nlmlearn.io.parts import Part, missing, part
from nlmlearn.io.picture import ImageFileError, check_size, rounded
from nlmlearn.io.provenance import note
from nlmlearn.io.series import Dataset, Series, Sink, sinks_for

#: Elements that say how the pixels are stored, and may go with that.
STORAGE = ("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "PlanarConfiguration")
# Elements that hold only for the old values.
_STALE = (
    *("SmallestPixelValueInSeries", "LargestPixelValueInSeries", "HistogramSequence"),
    *("DigitalSignaturesSequence", "MACParametersSequence"),
)
_PIXEL_ELEMENTS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_LONGEST_TEXT, _LONGEST_NAME = 1024, 64
_MARK = " (denoised)"  # Viewers list a series by its description alone.
_JPEG = "ISO_10918_1"
# By the last number of each transfer syntax that may be lossy.
_LOSSY_METHODS = {"50": _JPEG, "51": _JPEG, "81": "ISO_14495_1", "203": "ISO_15444_15"}
_LOSSY_METHODS |= dict.fromkeys(("91", "93"), "ISO_15444_1")
_PALETTE = "PALETTE COLOR"


def _mark_derived(element: Any) -> None:
    element.value = ["DERIVED", *(element.value[1:] if element.VM > 1 else ["SECONDARY"])]


def _record_lossy_compression(dataset: Any, syntax: str) -> None:
    """Mark the image as once lossily compressed, unless the file declares it lossless."""
    method = _LOSSY_METHODS.get(syntax.removeprefix("1.2.840.10008.1.2.4."))
    if method == _JPEG or (method and dataset.get("LossyImageCompression") != "00"):
        dataset.LossyImageCompression = "01"
        dataset.LossyImageCompressionMethod = dataset.get("LossyImageCompressionMethod") or method


def _set_pixels(dataset: Any, pixels: Array) -> None:
    """Store (frames, y, x) or (frames, y, x, RGB) values with no compression."""
    uid, syntax = needed("pydicom.uid", "dicom"), dataset.file_meta.TransferSyntaxUID
    _record_lossy_compression(dataset, syntax)
    icons = dataset.get("IconImageSequence", []) if syntax.is_compressed else []
    if any(icon["PixelData"].is_undefined_length for icon in icons):
        del dataset.IconImageSequence
    if syntax.is_compressed:
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        for element in [each for each in dataset if "PaletteColor" in each.keyword]:
            del dataset[element.tag]
        dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 8, 8, 7
        dataset.PixelRepresentation = 0
    for name in *STORAGE, *_STALE:
        dataset.pop(name, None)
    if pixels.ndim == 4:
        dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 3, "RGB"
        dataset.PlanarConfiguration = 0
    element = dataset[next(name for name in _PIXEL_ELEMENTS if name in dataset)]
    data = pixels.astype(
        pixels.dtype.newbyteorder("<" if syntax.is_little_endian else ">")
    ).tobytes()
    element.value, element.is_undefined_length = data + b"\0" * (len(data) % 2), False
    if element.keyword == "PixelData":
        element.VR = "OB" if pixels.itemsize == 1 else "OW"
    for name, extreme in ("SmallestImagePixelValue", np.min), ("LargestImagePixelValue", np.max):
        if name in dataset:
            dataset[name].value = int(extreme(pixels))


def derive(dataset: Any, pixels: Array, series: str) -> None:
    """Give a file's elements new pixels, a new identity in a ``series``, and their source."""
    pydicom = needed("pydicom", "dicom")
    _set_pixels(dataset, pixels)
    if dataset.get("SOPInstanceUID"):
        source = pydicom.Dataset()
        source.ReferencedSOPClassUID = dataset.get("SOPClassUID")
        source.ReferencedSOPInstanceUID = dataset.SOPInstanceUID
        dataset.SourceImageSequence = [*dataset.get("SourceImageSequence", []), source]
    dataset.SOPInstanceUID = pydicom.uid.generate_uid(None)
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    dataset.SeriesInstanceUID = series
    dataset.ImageType = dataset.get("ImageType") or "DERIVED"
    _mark_derived(dataset["ImageType"])
    for name in "SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence":
        for group in dataset.get(name, []):
            for element in group.iterall():
                if element.keyword == "FrameType":
                    _mark_derived(element)
    steps = dataset.get("DerivationDescription"), note() or f"Denoised by nlmlearn {VERSION}"
    dataset.DerivationDescription = "; ".join(filter(None, steps))[-_LONGEST_TEXT:]
    name = str(dataset.get("SeriesDescription") or "").removesuffix(_MARK)
    dataset.SeriesDescription = f"{name[: _LONGEST_NAME - len(_MARK)]}{_MARK}".strip()
    dataset.preamble = bytes(128)  # It may be a TIFF's header, which points at the old pixels.


def series_of(path: Path) -> str | None:
    """Return the UID of a file's series, or None if it holds no image.

    It is empty if the file has none, or is damaged.
    """
    try:
        header = read_file(path, pixels=False)
        if lacks_its_image(header):
            return ""
        return str(header.get("SeriesInstanceUID", "")) if header.get("Rows") else None
    except Exception:  # Opening it alone says what is wrong.
        return ""


def _elements(dataset: Any) -> list[Part]:
    return [
        part(f"the DICOM element {element.keyword or element.tag}")
        for element in dataset
        if element.keyword not in STORAGE and element.tag.element  # Group lengths are retired.
    ]


def _padding(header: Any) -> list[int]:
    """Return the least and the greatest stored value that mark pixels outside the scan."""
    names = "PixelPaddingValue", "PixelPaddingRangeLimit"
    values = [header.get(name) for name in names if isinstance(header.get(name), int)]
    span = 2**header.BitsAllocated  # Some writers give a signed value as unsigned.
    signed = header.get("PixelRepresentation") == 1
    return sorted(value - span * (signed and value >= span // 2) for value in values)


class DicomDataset(Dataset):
    """Slices are sorted by position; positions that repeat make a T axis."""

    def __init__(self, paths: Sequence[Path], max_pixels: int) -> None:
        super().__init__(*paths)
        codecs.register()
        self._headers = []
        for path in paths:
            with reading(path):
                self._headers.append(header := read_file(path, pixels=False))
                if lacks_its_image(header):
                    raise EOFError("its header ends before its image")
                size = (header.get("Rows") or 0) * (header.get("Columns") or 0)
                check_size(size * frame_count(header), max_pixels)
        self._pixels = lru_cache(1)(self._decode)
        with warnings.catch_warnings(action="ignore"):
            self._stacks = list(stacks_of(self._headers))
        self.series = [self._series(*stack) for stack in self._stacks]

    def _decode(self, file: int) -> Array:
        """Return a file's stored values as (frames, y, x), with RGB last if it has colour."""
        with reading(self.paths[file]), warnings.catch_warnings(action="ignore"):
            dataset, library = read_file(self.paths[file], pixels=True), needed("pydicom", "dicom")
            syntax = dataset.file_meta.TransferSyntaxUID
            try:
                library.pixels.get_decoder(syntax)
            except NotImplementedError:
                raise ImageFileError(
                    f"it is stored as {syntax.name}. Decompress it: gdcmconv --raw FILE raw.dcm"
                ) from None
            array = library.pixels.pixel_array(dataset, allow_excess_frames=False)
            if dataset.PhotometricInterpretation == _PALETTE:
                array = library.pixels.apply_color_lut(array, dataset)[..., :3]
                depth = dataset.RedPaletteColorLookupTableDescriptor[2]
                array = (array >> max(depth - 8, 0)).astype(np.uint8)
            array = array.astype(array.dtype.newbyteorder("="), copy=False)
            return np.asarray(array if frame_count(dataset) > 1 else array[None])

    def _series(self, axes: str, table: Array) -> Series:
        first = table.flat[0]
        header, plane = self._headers[first.file], self._pixels(first.file)[first.number]
        # Where each frame has a scale of its own, as in PET, the series is in real values.
        mixed = len({frame.scale for frame in table.flat}) > 1
        (slope, intercept), padding = first.scale, _padding(header)
        bits = header.get("BitsStored", 0) - (plane.dtype.kind == "i")
        shallow = plane.dtype.kind != "f" and header.PhotometricInterpretation != _PALETTE
        return Series(
            axes + "YXS"[: plane.ndim],
            table.shape + plane.shape,
            np.dtype(float) if mixed else plane.dtype,
            partial(self._read, table, mixed),
            (1,) * table.ndim + plane.shape,
            nodata=padding[0] * slope + intercept if padding and not mixed else None,
            colours=3 if plane.ndim == 3 else None,
            peak=2**bits - 1 if shallow and bits < 8 * plane.itemsize and not mixed else None,
            scale=(1.0, 0.0) if mixed else first.scale,
            inverted=header.PhotometricInterpretation == "MONOCHROME1",
            not_a_picture=not_a_picture(header),
        )

    def _plane(self, frame: Frame, real: bool) -> Array:
        stored = self._pixels(frame.file)[frame.number]
        values = stored * np.float64(frame.scale[0]) + frame.scale[1] if real else stored
        padding = _padding(self._headers[frame.file])
        outside = (padding[0] <= stored) & (stored <= padding[-1]) if padding else np.False_
        return np.ma.array(values, mask=outside) if outside.any() else values

    def _read(self, table: Array, real: bool, window: Window) -> Array:
        frames = table[window[: table.ndim]] if table.ndim else table
        planes = [self._plane(frame, real)[window[table.ndim :]] for frame in frames.flat]
        join: Any = np.ma.stack if any(map(np.ma.isMaskedArray, planes)) else np.stack
        block: Array = join(planes).reshape(frames.shape + planes[0].shape)
        return block

    @property
    def contents(self) -> list[str]:
        return ["the DICOM header, with the patient, the study and the geometry"]

    def holds(self, suffix: str) -> bool:
        return suffix in (*DICOM_SUFFIXES, "")

    def _stored(self, frame: Frame, sink: Sink, place: tuple[int, ...]) -> Array:
        """Return a frame's results as its file stores them."""
        values, old = sink.store[place], self._pixels(frame.file)[frame.number]
        if values.dtype != old.dtype or sink.scale != frame.scale:
            values = rounded((values - frame.scale[1]) / frame.scale[0], old.dtype)
        header = self._headers[frame.file]
        if old.dtype.kind == "f" or header.PhotometricInterpretation == _PALETTE:
            return np.asarray(values)
        lowest = -(2 ** (header.BitsStored - 1)) if old.dtype.kind == "i" else 0
        return np.asarray(values.clip(lowest, lowest + 2**header.BitsStored - 1))

    @contextmanager
    def writing(self, path: Path, dtype: Any) -> Iterator[list[Sink]]:
        if dtype is not None and any(np.dtype(dtype) != series.dtype for series in self.series):
            raise ImageFileError(
                f"a DICOM image keeps its type, and cannot hold {np.dtype(dtype)}. Use .tif or .nii"
            )
        with sinks_for(self.series, None, path if path.is_dir() else path.parent) as sinks:
            yield sinks
            places = {
                (frame.file, frame.number): (frame, sink, place)
                for (_, table), sink in zip(self._stacks, sinks, strict=True)
                for place, frame in np.ndenumerate(table)
            }
            series: dict[str, str] = defaultdict(
                lambda: needed("pydicom.uid", "dicom").generate_uid(None)
            )
            for file, source in enumerate(self.paths):
                target = path / source.name if path.is_dir() else path
                if not_a_picture(self._headers[file]):
                    shutil.copyfile(source, target)
                    continue
                count = frame_count(self._headers[file])
                pixels = np.stack([self._stored(*places[file, n]) for n in range(count)])
                with warnings.catch_warnings(action="ignore"):
                    dataset = read_file(source, pixels=True)
                    before = _elements(dataset)
                    derive(dataset, pixels, series[dataset.get("SeriesInstanceUID", "")])
                    dataset.save_as(target)
                    self.lost += missing(before, _elements(read_file(target, pixels=True)))
