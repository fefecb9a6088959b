"""A stack of 4 GB through the command line, beside a small one."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from benchmarks import data
from benchmarks.checkpoint import step
from benchmarks.page import OUTPUT, table
from benchmarks.targets import at_most
from benchmarks.timing import in_new_process, peak_megabytes, timed
from nlmlearn.cli import main

_SIDE, _FEW, _MANY = 2048, 8, 128


def _run(folder: str, frames: int) -> tuple[float, float]:
    """Write a BigTIFF of 64-bit floats, and return the command's seconds and peak megabytes."""
    frame = np.pad(data.timing_pair()[0], (0, _SIDE - 512), "wrap").astype(float)
    for name, count in ("first", 1), ("stack", frames):
        source = Path(folder, f"{name}.tif")
        pages = (np.roll(frame, index, 0) for index in range(count))
        shape = count, _SIDE, _SIDE
        tifffile.imwrite(
            source, pages, shape=shape, dtype=float, bigtiff=True, metadata={"axes": "TYX"}
        )
        command = ["denoise", str(source), "-o", f"{folder}/{name}-out.tif", "--preset", "fast"]
        seconds, status = timed(partial(main, [*command, "--quiet"]))
        if status:
            raise RuntimeError(f"The command failed on {source}.")
    return seconds, peak_megabytes()


@step
def stack(frames: int) -> tuple[float, float]:
    """Return the seconds and the peak memory for a stack."""
    with tempfile.TemporaryDirectory(dir=OUTPUT) as folder:
        return in_new_process(_run, folder, frames)


def stacks() -> str:
    """Tabulate time per pixel and memory."""
    rates = {frames: stack(frames)[0] / (frames * _SIDE**2 / 1e6) for frames in (_FEW, _MANY)}
    rows = [
        [n, f"{8 * n * _SIDE**2 / 1e9:.2f}", f"{rates[n]:.3f}", f"{stack(n)[1]:.0f}"] for n in rates
    ]
    at_most("time per pixel of the large stack beside the small", rates[_MANY] / rates[_FEW], 1.3)
    at_most("MB for the large stack", stack(_MANY)[1], 1500)
    return table(["Frames", "GB", "Seconds per megapixel", "Peak MB of the process"], rows)
