"""OME-XML: the mapping from pages to planes, and updating it for the file that is written."""

import math
import uuid
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from xml.dom import minidom

import numpy as np
import tifffile

from nlmlearn._types import Array, Shape
from nlmlearn.io.exif import MetadataWarning
from nlmlearn.io.picture import ImageFileError
from nlmlearn.runtime.caller import warn

_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}


class Planes(NamedTuple):
    """Consecutive pages that form one image, with their axes, shape and OME attributes."""

    axes: str
    shape: Shape
    description: dict[str, Any]


def is_ome_name(name: str) -> bool:
    """Return whether a file's name promises OME-XML."""
    return name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.btf"))


def pixel_type(dtype: Any) -> str:
    """Return OME's name for a type."""
    return _TYPES.get(np.dtype(dtype).name, np.dtype(dtype).name)


def described(images: Sequence[tuple[Planes, Array, bool]]) -> bytes:
    """Write OME-XML. Each image comes with its first page, and whether that is planar."""
    document = tifffile.OmeXml()
    for (axes, shape, description), page, planar in images:
        spare = [axis for axis in "ZTC" if axis not in axes]
        axes = "".join(a if a in "ZTC" or not spare else spare.pop(0) for a in axes[::-1])[::-1]
        if len(set(axes) & set("ZTC")) < len(axes):
            axes, shape = "Z", (math.prod(shape),)
        own = "SYX" if planar else "YXS"[: page.ndim]
        stored = (*page.shape[:1], 1, *page.shape[1:], 1) if planar else (1, 1, *page.shape, 1)
        stored = math.prod(shape), *stored[:5]
        try:
            document.addimage(
                page.dtype, shape + page.shape, stored, axes=axes + own, **description
            )
        except tifffile.OmeXmlError as error:
            raise ImageFileError(f"OME-TIFF cannot hold it ({error}). Use .tif") from error
    return document.tostring(declaration=True).encode()


def _children(node: Any, name: str) -> list[Any]:
    return [child for child in node.childNodes if getattr(child, "localName", None) == name]


def _number(node: Any, name: str, default: int = 0) -> int:
    return int(node.getAttribute(name) or default)


def _remove(node: Any) -> None:
    node.parentNode.removeChild(node)


class Ome:
    """The OME description of one file, without the planes that are stored in other files.

    Attributes
    ----------
    images : list of (axes, page numbers in an array with those axes)
    """

    def __init__(self, text: bytes, name: str, pages: int) -> None:
        self._document = minidom.parseString(text)
        root: Any = self._document.documentElement
        self._root = root
        self._named = any(node.localName == "UUID" for node in root.getElementsByTagName("*"))
        self.images: list[tuple[str, Array]] = []
        self._pixels, partial = [], False
        for image in _children(root, "Image"):
            (pixels,) = _children(image, "Pixels")
            axes, planes, whole = self._planes(pixels, name, pages)
            partial |= not whole
            if not planes:
                self._forget(image)
                continue
            self._pixels.append(pixels)
            self.images.append((axes, self._table(pixels, axes, planes)))
        if partial and self.images:
            warn(
                "The OME-XML also describes planes that this file does not hold. The output's "
                "describes only its own.",
                MetadataWarning,
            )

    def _forget(self, image: Any) -> None:
        for node in self._root.getElementsByTagName("*"):
            if node.localName == "ImageRef" and node.getAttribute("ID") == image.getAttribute("ID"):
                _remove(node)
        _remove(image)

    def _is_here(self, data: Any, name: str) -> bool:
        for other in _children(data, "UUID"):
            text = "".join(node.data for node in other.childNodes).strip()
            own = self._root.getAttribute("UUID")
            return bool(
                text == own if own and text else other.getAttribute("FileName") in ("", name)
            )
        return True

    def _planes(self, pixels: Any, name: str, pages: int) -> tuple[str, dict[Any, int], bool]:
        """Return the axes, the page of each plane that is here, and whether all are."""
        axes, channels = pixels.getAttribute("DimensionOrder")[:1:-1], _children(pixels, "Channel")
        samples = _number(channels[0], "SamplesPerPixel", 1) if channels else 1
        shape = [
            _number(pixels, f"Size{axis}") // (samples if axis == "C" else 1) or 1 for axis in axes
        ]
        planes, total = {}, math.prod(shape)
        for data in _children(pixels, "TiffData"):
            if not self._is_here(data, name):
                continue
            first = int(np.ravel_multi_index([_number(data, f"First{a}") for a in axes], shape))
            usual = 1 if data.hasAttribute("IFD") else total - first
            count = _number(data, "PlaneCount", _number(data, "NumPlanes", usual))
            page = _number(data, "IFD")
            for step in range(min(count, total - first, pages - page)):
                planes[tuple(map(int, np.unravel_index(first + step, shape)))] = page + step
        return axes, planes, len(planes) == total

    def _table(self, pixels: Any, axes: str, planes: Mapping[Any, int]) -> Array:
        """Shrink an image's description to the planes that are here; -1 marks a gap among them."""
        present = [sorted({plane[axis] for plane in planes}) for axis in range(3)]
        places = [{old: new for new, old in enumerate(indices)} for indices in present]
        table = np.full(tuple(map(len, present)), -1)
        for plane, page in planes.items():
            table[tuple(place[i] for place, i in zip(places, plane, strict=True))] = page
        channels = _children(pixels, "Channel")
        samples = _number(channels[0], "SamplesPerPixel", 1) if channels else 1
        for index, channel in enumerate(channels):
            if index not in places[axes.index("C")]:
                _remove(channel)
        for axis, length in zip(axes, table.shape, strict=True):
            pixels.setAttribute(f"Size{axis}", str(length * (samples if axis == "C" else 1)))
        for node in _children(pixels, "Plane"):
            new = [
                place.get(_number(node, f"The{a}")) for a, place in zip(axes, places, strict=True)
            ]
            for axis, moved in zip(axes, new, strict=True):
                node.setAttribute(f"The{axis}", str(moved))
            if None in new:
                _remove(node)
        return table

    def renumber(self, numbers: Mapping[int, int]) -> None:
        """Give the pages new numbers, as after one is dropped."""
        self.images = [
            (
                axes,
                np.reshape([numbers.get(page, -1) for page in table.ravel().tolist()], table.shape),
            )
            for axes, table in self.images
        ]

    def _element(self, name: str, **attributes: object) -> Any:
        prefix = self._root.prefix
        node = self._document.createElementNS(
            self._root.namespaceURI, f"{prefix}:{name}" if prefix else name
        )
        for key, value in attributes.items():
            node.setAttribute(key, str(value))
        return node

    def written(self, name: str, order: str, dtypes: Mapping[int, Any]) -> bytes:
        """Describe a new file of this name and byte order; ``dtypes`` has pages' changed types."""
        identity = f"urn:uuid:{uuid.uuid4()}"
        self._root.setAttribute("UUID", identity)
        for pixels, (axes, table) in zip(self._pixels, self.images, strict=True):
            pixels.setAttribute("BigEndian", "true" if order == ">" else "false")
            if (dtype := dtypes.get(int(table.max()))) is not None:
                pixels.setAttribute("Type", pixel_type(dtype))
                if pixels.hasAttribute("SignificantBits"):
                    pixels.removeAttribute("SignificantBits")
            for old in _children(pixels, "TiffData"):
                _remove(old)
            following = next(iter(_children(pixels, "Plane")), None)
            in_order = table.min() >= 0 and (np.diff(table.ravel()) == 1).all()
            for place in [(0, 0, 0)] if in_order else map(tuple, np.argwhere(table >= 0)):
                firsts = {f"First{axis}": index for axis, index in zip(axes, place, strict=True)}
                count = table.size if in_order else 1
                data = self._element("TiffData", **firsts, IFD=table[place], PlaneCount=count)
                if self._named:
                    file = data.appendChild(self._element("UUID", FileName=name))
                    file.appendChild(self._document.createTextNode(identity))
                pixels.insertBefore(data, following)
        return bytes(self._document.toxml(encoding="UTF-8"))
