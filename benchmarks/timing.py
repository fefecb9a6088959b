"""Measuring time and memory."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

R = TypeVar("R")


def timed(job: Callable[[], R]) -> tuple[float, R]:
    """Return the seconds that a job takes, and its result."""
    began = time.perf_counter()
    result = job()
    return time.perf_counter() - began, result


def medians(jobs: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Run the jobs in turn, once to warm up and then ``rounds`` times; return median seconds."""
    times = [{name: timed(job)[0] for name, job in jobs.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(row[name] for row in times[1:]) for name in jobs}


def peak_megabytes() -> float:
    """Return the most memory that this process has held. It needs Linux."""
    status = Path("/proc/self/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6


def in_new_process(function: Callable[..., R], *arguments: Any) -> R:
    """Call a function in a fresh interpreter."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
