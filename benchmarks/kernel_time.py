"""How much of a call runs in the kernels, which release the GIL, and how much outside them."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial, partialmethod
from typing import Any
from unittest import mock

from numba.core.dispatcher import Dispatcher

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.page import table
from benchmarks.targets import at_most
from benchmarks.timing import timed
from nlmlearn import BilevelNonlocalRegressor, denoise
from nlmlearn.runtime import pointwise

_ROUNDS = 7
_DENOISE, _FIT = "`denoise`, 512 × 512, no settings", "Bilevel `fit`, ten prints"


def _seconds_by_module(job: Callable[[], object]) -> dict[str, float]:
    """Return the seconds of one run in the kernels of each module, and in "all"."""
    seconds = Counter[str]()

    def timed_kernel(module: str, kernel: Any, *arguments: Any) -> Any:
        began = time.perf_counter()
        result = kernel(*arguments)
        seconds[module] += time.perf_counter() - began  # type: ignore[assignment]
        return result

    def timed_formula(formula: Any, call: Any, *arguments: Any, **options: Any) -> Any:
        return timed_kernel(pointwise.__name__, partial(call, formula, **options), *arguments)

    with ExitStack() as patches:
        for module in [m for name, m in sys.modules.items() if name.startswith("nlmlearn.")]:
            for name, kernel in list(vars(module).items()):
                if isinstance(kernel, Dispatcher):
                    wrapper = partial(timed_kernel, kernel.py_func.__module__, kernel)
                    patches.enter_context(mock.patch.object(module, name, wrapper))
        formulas = partialmethod(timed_formula, pointwise.Pointwise.__call__)
        patches.enter_context(mock.patch.object(pointwise.Pointwise, "__call__", formulas))
        whole = timed(job)[0]
    return {**seconds, "all": whole}


@step
def kernel_seconds(name: str) -> dict[str, float]:
    """Return the times of the median run on one thread."""
    job: Callable[[], object] = partial(denoise, data.timing_pair()[0], n_threads=1)
    if name == _FIT:
        job = partial(BilevelNonlocalRegressor(preset=None, n_threads=1).fit, *data.prints(3))
    job()  # The kernels are compiled before they are replaced by wrappers.
    runs = sorted((_seconds_by_module(job) for _ in range(_ROUNDS)), key=lambda run: run["all"])
    return runs[_ROUNDS // 2]


def shares() -> str:
    """Tabulate where the time goes.

    Each kernel call is timed on one thread, and the last column is the remainder.
    """
    parts = {
        "Filters": ("winograd", "matmul"),
        "Graph": ("assembly",),
        "Solve": ("iteration", "laplacian"),
    }
    rows = []
    for name, most in (_DENOISE, 10), (_FIT, 20):
        seconds = kernel_seconds(name)
        whole = seconds.pop("all")
        named = [
            sum(t for key, t in seconds.items() if key.endswith(ends)) for ends in parts.values()
        ]
        inside = sum(seconds.values())
        percents = [100 * part / whole for part in (*named, inside - sum(named), whole - inside)]
        at_most(f"{name}: per cent outside the kernels", percents[-1], most)
        rows.append([name, f"{1e3 * whole:.0f}", *(f"{percent:.0f}%" for percent in percents)])
    return table(["One thread", "ms", *parts, "Other kernels", "Python and NumPy"], rows)
