"""Work arrays: aligned, and reused by the allocator."""

import math
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.threads import thread_map

_CACHE_LINE, _PAGE = 64, 4096

# glibc keeps freed memory up to twice the largest block it has seen freed, for blocks under 32 MiB
# (see mallopt(3)). After this one, which is never touched, each tile reuses the pages of the tile
# before it; otherwise the threads spend a fifth of their time on page faults.
np.empty(32_000_000, np.uint8)


def aligned(shape: tuple[int, ...], dtype: Any, *, zero: bool = True) -> Array:
    """Allocate an array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zero else np.empty)(size + _CACHE_LINE, np.uint8)
    first = -raw.ctypes.data % _CACHE_LINE
    return raw[first : first + size].view(dtype).reshape(shape)


def touch_pages(array: Array, threads: int) -> None:
    """Have each thread map its own share of a new array, whose contents do not matter yet.

    Threads that first write to one huge page together would each wait while it is cleared.
    """
    if threads > 1:
        shares = np.array_split(array.reshape(-1).view(np.uint8)[::_PAGE], threads)
        thread_map(lambda share: np.copyto(share, 0), shares, threads)
