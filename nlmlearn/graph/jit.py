"""How kernels are compiled: lazily, without the GIL, and cached on disk where possible."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on its first call.

    Kernels are serial. Threads come from :mod:`.threads`, because Numba's own threading layers
    hang or abort after ``fork`` or when entered from two threads.
    """
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return numba.njit(nogil=True, error_model="numpy")(function)
