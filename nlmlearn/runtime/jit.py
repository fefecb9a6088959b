"""How kernels are compiled: lazily, without the GIL, and cached on disk where possible."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba

from nlmlearn.runtime.cache import KernelCache

if numba.config.DISABLE_JIT:
    raise ImportError(
        "nlmlearn's kernels hold vector instructions, which only Numba's compiler can run. "
        "Unset NUMBA_DISABLE_JIT."
    )

# Kernels allocate nothing, so Numba need not count references, which it would do atomically.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


@contextmanager
def _uncollected() -> Iterator[None]:
    """Hold off the garbage collector, which would take a tenth of the time to compile."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on its first call.

    Kernels are serial. Threads come from :mod:`.threads`, because Numba's own threading layers
    hang or abort after ``fork`` or when entered from two threads.
    """
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    dispatcher.compile = _uncollected()(dispatcher.compile)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Declare a part of a kernel. It has no entry from Python, and so compiles sooner."""
    return numba.njit(inline="always", **_OPTIONS)(function)
