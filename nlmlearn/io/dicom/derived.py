"""Making a DICOM image into a derived one with new pixels, as part 3 of the standard asks."""

from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn._version import VERSION
from nlmlearn.io.extras import needed
from nlmlearn.io.provenance import note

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
