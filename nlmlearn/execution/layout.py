"""Converting between a user's axes and the internal layout, (channels, z, y, x)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlmlearn._types import Array, Shape


def _moved(image: Array, source: int, destination: int) -> Array:
    """Emulate ``np.moveaxis``, which Dask's expression-based arrays lack."""
    order = list(range(image.ndim))
    order.insert(destination % image.ndim, order.pop(source))
    return image.transpose(order)


@dataclass(frozen=True)
class Layout:
    """The axes of one image. Conversions return views, of NumPy or Dask arrays."""

    spatial_ndim: int = 2
    channel_axis: int | None = None

    def __post_init__(self) -> None:
        if self.channel_axis is not None and not -self.ndim <= self.channel_axis < self.ndim:
            raise ValueError(
                f"channel_axis={self.channel_axis} is out of range for an image with {self.ndim} "
                "axes. It counts the axes of one image, not of a stack: use -1 for channels last."
            )

    @property
    def ndim(self) -> int:
        """The number of axes of one image."""
        return self.spatial_ndim + (self.channel_axis is not None)

    def inward(self, image: Array) -> Array:
        """View a user's image, or a map without the channel axis, as (channels, z, y, x)."""
        if self.channel_axis is None or image.ndim == self.spatial_ndim:
            return image[(None,) * (4 - self.spatial_ndim)]
        return _moved(image, self.channel_axis, 0)[:, *(None,) * (3 - self.spatial_ndim)]

    def spatial(self, plane: Array) -> Array:
        """View a (z, y, x) array with the user's spatial axes."""
        return np.asarray(plane[(0,) * (3 - self.spatial_ndim)])

    def outward(self, image: Array) -> Array:
        """View a (channels, z, y, x) array with the user's axes."""
        index: tuple[Any, ...] = (slice(None), *(0,) * (3 - self.spatial_ndim))
        image = image[index]
        return image[0] if self.channel_axis is None else _moved(image, 0, self.channel_axis)

    def per_axis(self, name: str, value: Any, fill: int = 0) -> Shape:
        """Expand one number, or one per spatial axis, to (z, y, x)."""
        values = [value] * self.spatial_ndim if np.ndim(value) == 0 else list(value)
        if len(values) != self.spatial_ndim:
            raise ValueError(
                f"{name} has {len(values)} entries, but spatial_ndim is {self.spatial_ndim}. "
                "Give one number, or one per spatial axis."
            )
        return (fill,) * (3 - self.spatial_ndim) + tuple(map(int, values))

    def read_map(self, value: Any, name: str) -> Array:
        """View a per-pixel parameter as (channels or 1, z, y, x)."""
        array = np.asarray(value)
        if array.ndim not in (self.spatial_ndim, self.ndim):
            raise ValueError(
                f"{name} has shape {array.shape}, but it must be a number or have the shape of one "
                f"image, with {self.spatial_ndim} spatial axes."
            )
        return self.inward(array)

    def write_map(self, pixels: Array) -> Array:
        """Undo :meth:`read_map`."""
        return self.spatial(pixels[0]) if len(pixels) == 1 else self.outward(pixels)
