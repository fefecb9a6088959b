"""The frames of DICOM files, and their order in space and time."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.io.extras import needed
from nlmlearn.io.picture import ImageFileError

# Frames that differ in any of these are not slices of one volume.
_FORM = (
    *("SeriesInstanceUID", "Rows", "Columns", "SamplesPerPixel", "PhotometricInterpretation"),
    *("BitsAllocated", "BitsStored", "PixelRepresentation", "PixelPaddingValue"),
    *("ImageType", "EchoNumbers"),
)
# The same for the frames of one enhanced file, whose functional groups hold them.
_FRAME_FORM = ("FrameType", "ComplexImageComponent", "EffectiveEchoTime", "StackID", "RescaleType")
_STORAGE = "1.2.840.10008.5.1.4.1.1."
_DOSE, _LABELS = "a grid of radiation doses", "a map of labels"
# By SOP class, or by modality.
_NOT_PICTURES = {_STORAGE + "481.2": _DOSE, "RTDOSE": _DOSE, "SEG": _LABELS} | {
    _STORAGE + end: _LABELS for end in ("66.4", "66.7", "66.8")
}
_ROWS = 0x00280010  # Elements are stored in the order of such tags.
_SAME_PLACE = 2  # Decimals, of millimetres and of direction cosines.


class Frame(NamedTuple):
    """One picture of a file.

    Attributes
    ----------
    file, number : the index of its file, and its own in that
    scale : the slope and intercept from stored values to real ones
    depth : its place along the normal of its plane, if it has one
    """

    file: int
    number: int
    scale: tuple[float, float]
    depth: float | None


def read_file(path: Path, *, pixels: bool) -> Any:
    """Read a file's elements; one with no preamble is taken to have the default syntax."""
    pydicom = needed("pydicom", "dicom")
    with warnings.catch_warnings(action="ignore"):
        found = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
    if "TransferSyntaxUID" not in found.file_meta:
        syntaxes = pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian
        found.file_meta.TransferSyntaxUID = syntaxes[bool(found.original_encoding[0])]
    return found


def not_a_picture(header: Any) -> str | None:
    """Name the content of a file whose pixels are computed values, or return None for an image."""
    found = (_NOT_PICTURES.get(str(header.get(name))) for name in ("SOPClassUID", "Modality"))
    return next(filter(None, found), _LABELS if header.get("BitsAllocated") == 1 else None)


def lacks_its_image(header: Any) -> bool:
    """Return whether a header ends before the image size that its SOP class requires."""
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    unknown = not kind or (kind.name == kind and "Modality" not in header)
    return (unknown or "Image Storage" in kind.name) and all(tag < _ROWS for tag in header.keys())  # noqa: SIM118


def _frame_form(header: Any, number: int) -> tuple[str, ...]:
    own = header.get("PerFrameFunctionalGroupsSequence", [])[number : number + 1]
    elements = (element for group in own for element in group.iterall())
    return tuple(str(element.value) for element in elements if element.keyword in _FRAME_FORM)


def _value(header: Any, number: int, sequence: str, name: str) -> Any:
    """Return a frame's element: from its own functional group, the shared one, or the file."""
    own = header.get("PerFrameFunctionalGroupsSequence", [])[number : number + 1]
    for group in *own, *header.get("SharedFunctionalGroupsSequence", []):
        for item in group.get(sequence) or []:
            if item.get(name) is not None:
                return item.get(name)
    return header.get(name)


def frame_count(header: Any) -> int:
    """Return how many frames a file has."""
    return int(header.get("NumberOfFrames") or 1)


def _frames(file: int, header: Any) -> Iterator[tuple[object, Frame]]:
    """Yield each frame together with the key that identifies its volume."""
    form = tuple(str(header.get(name)) for name in _FORM)
    placed = frame_count(header) == 1 or "PerFrameFunctionalGroupsSequence" in header
    for number in range(frame_count(header)):
        slope, intercept = (
            _value(header, number, "PixelValueTransformationSequence", name)
            for name in ("RescaleSlope", "RescaleIntercept")
        )
        corner = _value(header, number, "PlanePositionSequence", "ImagePositionPatient")
        axes = _value(header, number, "PlaneOrientationSequence", "ImageOrientationPatient")
        depth, plane = None, (float(file),)
        if placed and len(corner or ()) == 3 and len(axes or ()) == 6:
            across, down = np.array(axes, float).reshape(2, 3)
            depth = round(float(np.cross(across, down) @ np.array(corner, float)), _SAME_PLACE)
            plane = tuple(np.round([*across, *down], _SAME_PLACE).tolist())
        scale = float(slope or 1), float(intercept or 0)
        yield (form, _frame_form(header, number), plane), Frame(file, number, scale, depth)


def _arranged(frames: list[Frame], header: Any) -> Iterator[tuple[str, Array]]:
    """Yield the axes of some frames that are in order of acquisition, and a table of them."""
    table = np.empty(len(frames), object)
    table[:] = frames
    if frames[0].depth is None:
        yield "T" if "FrameTime" in header or "FrameTimeVector" in header else "Q", table
        return
    depths = np.array([frame.depth for frame in frames])
    columns = [table[depths == depth] for depth in np.unique(depths)]
    if len(set(map(len, columns))) == 1:
        yield "TZ", np.stack(columns, axis=1)
    else:
        for turn in range(max(map(len, columns))):
            yield "Z", np.concatenate([column[turn : turn + 1] for column in columns])


def stacks_of(headers: Sequence[Any]) -> Iterator[tuple[str, Array]]:
    """Yield the leading axes of each volume, film or single picture, and its table of frames."""
    groups: dict[object, list[Frame]] = defaultdict(list)
    numbers = [int(header.get("InstanceNumber") or 0) for header in headers]
    for file in np.argsort(numbers, kind="stable").tolist():
        if not headers[file].get("Rows"):
            raise ImageFileError("it is a DICOM file with no image. Give it a series of slices")
        for shared, frame in _frames(file, headers[file]):
            groups[shared].append(frame)
    for frames in groups.values():
        for axes, table in _arranged(frames, headers[frames[0].file]):
            long = "".join(a for a, n in zip(axes, table.shape, strict=True) if n > 1)
            yield long, table.squeeze()
