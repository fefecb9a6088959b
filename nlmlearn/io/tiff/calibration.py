"""The pixel sizes that ImageJ and instrument makers keep outside the standard TIFF tags.

Sizes are dictionaries under OME's names, in micrometres and seconds.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import tifffile

_UNITS = {
    1e-6: "pm",
    1e-4: "å angstrom ångström",
    1e-3: "nm nanometer",
    1.0: "um µm μm micron microns micrometer",
    1e3: "mm millimeter",
    1e4: "cm centimeter",
    25400.0: "inch inches",
    1e6: "m meter",
}
_MICROMETRES = {name: size for size, names in _UNITS.items() for name in names.split()}
_TIMES = {1e-6: "us µs μs usec", 1e-3: "ms msec", 1.0: "s sec seconds", 60.0: "min", 3600.0: "h hr"}
_SECONDS = {name: length for length, names in _TIMES.items() for name in names.split()}
_ZEISS_LINE = 1024  # Pixels. AP_PIXEL_SIZE is that of a line of so many, whatever the image has.
_FINEST_PRINT = 20.0  # Micrometres, a little over 1,200 dpi.
_parse = tifffile.tifffile


def _name(unit: object) -> str:
    """Return a unit's name in lower case, without ImageJ's escapes."""
    text = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))
    return text.strip().lower()


def _sizes(unit: object, *lengths: Any, seconds: Any = None) -> dict[str, float]:
    """Label the lengths along X, Y and Z, omitting those that are 0 or in an unknown unit.

    ``unit`` may be a tuple, with one for each axis.
    """
    units = unit if isinstance(unit, tuple) else (unit,) * 3
    found = {
        f"PhysicalSize{axis}": _MICROMETRES.get(_name(own), 0) * abs(float(length or 0))
        for axis, own, length in zip("XYZ", units, lengths, strict=False)
    }
    found["TimeIncrement"] = float(seconds or 0)
    return {name: float(f"{value:.12g}") for name, value in found.items() if 0 < value < np.inf}


def imagej_sizes(page: Any) -> dict[str, float]:
    """Return the sizes in an ImageJ description, if the page has one.

    ImageJ omits a spacing of 1, the unit of an axis if it is that of X, and the unit "sec".
    """
    if not page.is_imagej:
        return {}
    found = _parse.imagej_description_metadata(page.imagej_description)
    units = tuple(found.get(f"{axis}unit", found.get("unit")) for axis in ("", "y", "z"))
    across, down = (1 / (n or np.inf) for n in page.resolution)
    spacing = found.get("spacing", found.get("slices", 1) != 1)
    interval = _SECONDS.get(_name(found.get("tunit", "sec")), 0) * float(found.get("finterval", 0))
    return _sizes(units, across, down, spacing, seconds=interval)


def stated_sizes(page: Any) -> dict[str, float]:
    """Return the sizes in the standard tags, unless they are only a resolution for printing."""
    unit = {2: "inch", 3: "cm"}.get(int(page.resolutionunit))
    sizes = _sizes(unit, *(1 / (n or np.inf) for n in page.resolution))
    return sizes if len(sizes) == 2 and max(sizes.values()) < _FINEST_PRINT else {}


def _zeiss_lsm(page: Any) -> dict[str, float]:
    info = page.tags[34412].value
    return _sizes("m", *(info[f"VoxelSize{a}"] for a in "XYZ"), seconds=info.get("TimeIntervall"))


def _zeiss_sem(page: Any) -> dict[str, float]:
    info = page.tags[34118].value
    _, size, unit = info.get("ap_image_pixel_size") or info["ap_pixel_size"]
    size *= 1 if "ap_image_pixel_size" in info else _ZEISS_LINE / page.imagewidth
    return _sizes(unit, size, size)


def _olympus_sis(page: Any) -> dict[str, float]:
    info = page.tags[33560].value
    return _sizes("m", info["pixelsizex"], info["pixelsizey"])


def _olympus_fluoview(page: Any) -> dict[str, float]:
    found: dict[str, float] = {}
    for name, _, _, step, unit in page.tags[34361].value["Dimensions"]:
        if name.upper() in ("X", "Y", "Z"):
            found |= _sizes(unit, *(step * (axis == name.upper()) for axis in "XYZ"))
    return found


def _fei(page: Any) -> dict[str, float]:
    scan = (page.tags.valueof(34680, {}) | page.tags.valueof(34682, {}))["Scan"]
    return _sizes("m", scan["PixelWidth"], scan["PixelHeight"])


def _tescan(page: Any) -> dict[str, float]:
    text = page.tags[50431].value
    return _sizes("m", *(re.findall(b"PixelSize%c=(\\S+)" % axis, text)[0] for axis in b"XY"))


def _tvips(page: Any) -> dict[str, float]:
    info = page.tags[37706].value
    return _sizes("nm", info["PixelSizeX"], info["PixelSizeY"])


def _gatan(page: Any) -> dict[str, float]:
    units = page.tags[65003].value, page.tags.valueof(65004, page.tags[65003].value)
    return _sizes(units, page.tags[65009].value, page.tags[65010].value)


def _metamorph(page: Any) -> dict[str, float]:
    info = page.tags[33628].value
    depth = np.ravel(page.tags.valueof(33629, {}).get("ZDistance", 0))[0]
    unit = info["CalibrationUnits"] if info.get("SpatialCalibration", 1) else None
    return _sizes(unit, info["XCalibration"], info["YCalibration"], depth)


def _metaseries(page: Any) -> dict[str, float]:
    info = _parse.metaseries_description_metadata(page.description)["PlaneInfo"]
    unit = info["spatial-calibration-units"] if info.get("spatial-calibration-state", 1) else None
    return _sizes(unit, info["spatial-calibration-x"], info["spatial-calibration-y"])


def _micro_manager(page: Any) -> dict[str, float]:
    size = page.tags[51123].value["PixelSizeUm"]
    return _sizes("um", size, size)


def _nih_image(page: Any) -> dict[str, float]:
    info = page.tags[43314].value
    size, unit = 1 / float(info["XScale"]), info["XUnit"]
    unit = unit.decode("mac_roman") if isinstance(unit, bytes) else unit
    return _sizes(unit, size, size * (info["PixelAspectRatio"] or 1))


def _aperio(page: Any) -> dict[str, float]:
    size = _parse.svs_description_metadata(page.description)["MPP"]
    size *= page.shape == page.parent.pages.first.shape  # A thumbnail repeats the slide's MPP.
    return _sizes("um", size, size)


def _pilatus(page: Any) -> dict[str, float]:
    found = _parse.pilatus_description_metadata(page.description) if page.is_pilatus else {}
    return _sizes("m", *found["Pixel_size"])


_MAKERS: tuple[Callable[[Any], dict[str, float]], ...] = (
    *(_zeiss_lsm, _zeiss_sem, _olympus_sis, _olympus_fluoview, _fei, _tescan, _tvips, _gatan),
    *(_metamorph, _metaseries, _micro_manager, _nih_image, _aperio, _pilatus),
)


def maker_sizes(page: Any) -> dict[str, float]:
    """Return the sizes in an instrument maker's tags, if the page has any."""
    for read in _MAKERS:
        # Each reader fails on another maker's page, and on a damaged tag in whatever way.
        with suppress(Exception):
            if {"PhysicalSizeX", "PhysicalSizeY"} <= (sizes := read(page)).keys():
                return sizes
    return {}
