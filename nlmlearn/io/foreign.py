"""Naming the images and videos that cannot be read, with a way to convert each."""

import mimetypes
from pathlib import Path

from PIL import Image

from nlmlearn.io.exif import quiet_pillow

_VIDEO = "a video", "Save its frames as files: ffmpeg -i VIDEO frames/%05d.png"
_MAGICK = "Convert it with ImageMagick: magick FILE converted.tif"
_MICROSCOPE = (
    "a microscope's or a scanner's own file",
    ("Convert it with Bio-Formats: bfconvert FILE converted.ome.tif"),
)
#: What a camera's raw file is, and its remedy.
RAW = (
    "a camera's raw file",
    (
        "Develop it to a 16-bit TIFF; or save its mosaic with LibRaw's unprocessed_raw -T, and "
        "pass --bayer"
    ),
)
_BY_SUFFIX = {
    ".dng .cr2 .cr3 .crw .nef .nrw .arw .sr2 .raf .orf .rw2 .pef .srw .x3f .3fr .iiq .erf": RAW,
    ".avi .mp4 .mov .mkv .webm .m4v .mpg .mpeg .wmv .mts .ser .cine": _VIDEO,
    ".dm3 .dm4 .oib .oif .oir .vsi .ims .lof .zvi .ics .ids .dv .r3d .mrxs .eer": _MICROSCOPE,
    ".nrrd .nhdr .mha .mhd .mgz .mgh .mnc .img": (
        "a volume in a format other than NIfTI",
        "Convert it to NIfTI with SimpleITK or nibabel",
    ),
    ".h5 .hdf5 .hdf .nc .emd .npz .mat": (
        "a container of arrays",
        "Load the array in Python, and call nlmlearn.denoise on it",
    ),
    ".pdf .svg .eps": ("a document or a drawing", "Render it to PNG, as with pdftoppm -png"),
    ".exr .hdr .jxl .jxr .avif .xisf .pam .pfm .xcf": ("a picture in the format {}", _MAGICK),
}
_KINDS = {suffix: kind for suffixes, kind in _BY_SUFFIX.items() for suffix in suffixes.split()}
_SIGNATURES = {
    (0, b"\x1a\x45\xdf\xa3"): ".mkv",
    (8, b"AVI "): ".avi",
    (8, b"crx "): ".cr3",
    (4, b"ftyp"): ".mp4",
    (0, b"\x89HDF"): ".h5",
    (0, b"%PDF"): ".pdf",
    (0, b"\x76\x2f\x31\x01"): ".exr",
    (0, b"\xff\x0a"): ".jxl",
    (4, b"JXL "): ".jxl",
    (0, b"NRRD"): ".nrrd",
}
#: These are as often a model, a log or a header.
SELDOM_IMAGES = (".npz", ".mat", ".hdr")


def in_words(kind: tuple[str, str]) -> str:
    """Say that a file is of a kind that cannot be read, and what to do about it."""
    return f"it is {kind[0]}, which nlmlearn does not read. {kind[1]}"


def is_raw(path: Path) -> bool:
    """Return whether a name is that of a camera's raw file, which may begin as a TIFF does."""
    return _KINDS.get(path.suffix.lower()) is RAW


def _known_to_pillow(path: Path) -> str | None:
    try:
        with quiet_pillow(), Image.open(path) as image:
            return image.format
    except Exception:  # Pillow raises whatever the content happens to cause.
        return None


def described(path: Path, *, by_name: bool = True) -> str | None:
    """Describe what image or video a file is, and how to convert it; None if it is neither."""
    suffix = path.suffix.lower() if by_name else ""
    if suffix not in _KINDS:
        if name := _known_to_pillow(path):
            return in_words((f"a picture in the format {name}", _MAGICK))
        with path.open("rb") as file:
            start = file.read(16)
        suffix = next((s for (at, m), s in _SIGNATURES.items() if start[at:].startswith(m)), suffix)
    family = (mimetypes.guess_type(f"file{suffix}")[0] or "").partition("/")[0]
    kind = _KINDS.get(suffix) or {"video": _VIDEO, "image": _KINDS[".exr"]}.get(family)
    return in_words((kind[0].format(suffix[1:].upper()), kind[1])) if kind else None
