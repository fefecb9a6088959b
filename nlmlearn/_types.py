"""Type names shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: Lengths along (z, y, x).
Shape: TypeAlias = tuple[int, ...]
#: A box in an image: one slice each along (z, y, x).
Window: TypeAlias = tuple[slice, ...]
