"""Work arrays: aligned, and reused from call to call."""

import ctypes
import math
import platform
import weakref
from collections import deque
from functools import lru_cache
from typing import Any

import numpy as np

from nlmlearn._types import Array
from nlmlearn.runtime.threads import thread_map

_CACHE_LINE, _PAGE = 64, 4096
_KEPT_BY_ALLOCATOR, _LEAST_SPARE, _LARGEST_SPARE = 32_000_000, 12_000_000, 256_000_000
# Options of mallopt(3), in bytes.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
_ALLOCATOR_SETTINGS = {_TRIM_THRESHOLD: 128 << 20, _TOP_PAD: 64 << 20, _MMAP_THRESHOLD: 32 << 20}

# Together these find an address several times faster than ``array.ctypes``.
_address, _first_byte = ctypes.addressof, ctypes.c_char.from_buffer
_spare: deque[Array] = deque()

# glibc keeps freed memory up to twice the largest block it has seen freed, for blocks under 32 MiB
# (see mallopt(3)). After this one, which is never touched, each tile reuses the pages of the tile
# before it; otherwise the threads spend a fifth of their time on page faults.
np.empty(_KEPT_BY_ALLOCATOR, np.uint8)


def keep_freed_memory() -> None:
    """Make glibc retain more freed memory. Only the command line's own process may do this.

    A colour tile frees more memory than glibc retains by default, and mapping it again takes a
    tenth of the tile's time.
    """
    if platform.system() == "Linux" and hasattr(library := ctypes.CDLL(None), "mallopt"):
        for option, size in _ALLOCATOR_SETTINGS.items():
            library.mallopt(option, size)


def _view(raw: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return np.ndarray(shape, dtype, raw, -_address(_first_byte(raw.data)) % _CACHE_LINE)


@lru_cache(maxsize=1024)
def _bytes(shape: tuple[int, ...], dtype: Any) -> int:
    return math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE


def aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    """Allocate zeros that start on a cache line."""
    out = unfilled(shape, dtype)
    out.view(np.uint8).fill(0)  # A new page of ``np.zeros`` faults twice if it is read first.
    return out


def unfilled(shape: tuple[int, ...], dtype: Any) -> Array:
    """Allocate an array of any contents that starts on a cache line."""
    return _view(np.empty(_bytes(shape, dtype), np.uint8), shape, dtype)


def _keep(block: Array) -> None:
    if len(block) + sum(map(len, list(_spare))) <= _LARGEST_SPARE:
        _spare.append(block)


def recycled(shape: tuple[int, ...], dtype: Any, threads: int) -> Array:
    """Return an aligned array of any contents, in an earlier large array's memory if one is free.

    A virtual machine may hand freed pages back to its host within seconds, and mapping them again
    can take longer than the whole solve. Blocks of at most 256 MB in all are therefore kept.
    """
    size = _bytes(shape, dtype)
    if size < _LEAST_SPARE:
        return unfilled(shape, dtype)
    try:
        block = _spare.pop()
    except IndexError:
        block = np.empty(0, np.uint8)
    if len(block) < size:
        del block
        block = np.empty(size, np.uint8)
        # Threads that first wrote to one huge page together would each wait while it is cleared.
        thread_map(lambda pages: pages.fill(0), np.array_split(block[::_PAGE], threads), threads)
    lease = np.frombuffer(block.data, np.uint8)  # Every view keeps this alive, not just ``block``.
    weakref.finalize(lease, _keep, block)
    return _view(lease, shape, dtype)
