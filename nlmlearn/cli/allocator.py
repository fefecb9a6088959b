"""Telling the C library to keep freed memory, in a process that is the command's own."""

import ctypes
import platform

# Options of mallopt(3), in bytes.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
_SETTINGS = {_TRIM_THRESHOLD: 128 << 20, _TOP_PAD: 64 << 20, _MMAP_THRESHOLD: 32 << 20}


def keep_freed_memory() -> None:
    """Let each tile reuse the pages of the one before it, where the library is glibc.

    A colour tile frees more than glibc keeps unasked, and mapping that again takes a tenth of its
    time.
    """
    if platform.system() == "Linux" and hasattr(library := ctypes.CDLL(None), "mallopt"):
        for option, size in _SETTINGS.items():
            library.mallopt(option, size)
