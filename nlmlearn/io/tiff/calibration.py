"""The pixel sizes that ImageJ and instrument makers keep outside the standard TIFF tags.

Sizes are dictionaries under OME's names, in micrometres and seconds.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import tifffile

_MICROMETRES = {"pm": 1e-6, "nm": 1e-3, "nanometer": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6}
_MICROMETRES |= {"inch": 25400.0, "å": 1e-4} | dict.fromkeys(
    ("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer"), 1.0
)
_parse = tifffile.tifffile


def _sizes(unit: object, *lengths: Any, seconds: Any = None) -> dict[str, float]:
    """Label the lengths along X, Y and Z, omitting those that are 0 or in an unknown unit."""
    factor = _MICROMETRES.get(str(unit).strip().lower(), 0)
    pairs = zip("XYZ", lengths, strict=False)
    found = {
        f"PhysicalSize{axis}": float(f"{factor * abs(float(n or 0)):.12g}") for axis, n in pairs
    }
    found["TimeIncrement"] = float(seconds or 0)
    return {name: value for name, value in found.items() if 0 < value < np.inf}


def imagej_sizes(page: Any) -> dict[str, float]:
    """Return the sizes in an ImageJ description, if the page has one."""
    if not page.is_imagej:
        return {}
    found = _parse.imagej_description_metadata(page.imagej_description)
    across, down = (1 / (n or np.inf) for n in page.resolution)
    seconds = found.get("finterval") if "tunit" not in found else None
    return _sizes(found.get("unit"), across, down, found.get("spacing"), seconds=seconds)


def _zeiss_lsm(page: Any) -> dict[str, float]:
    info = page.tags[34412].value
    return _sizes("m", *(info[f"VoxelSize{a}"] for a in "XYZ"), seconds=info.get("TimeIntervall"))


def _zeiss_sem(page: Any) -> dict[str, float]:
    info = page.tags[34118].value
    _, size, unit = info.get("ap_image_pixel_size") or info["ap_pixel_size"]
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
    return _sizes("m", info["PixelSizeX"], info["PixelSizeY"])


def _gatan(page: Any) -> dict[str, float]:
    return _sizes(*(page.tags[code].value for code in (65003, 65009, 65010)))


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
