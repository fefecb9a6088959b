"""Matrix products on matrices that are described by index tables.

A convolution's patch matrix is ``image.flat[pixel[i] + tap[j]]``, so it never has to be built, and
swapping the two tables transposes it. One kernel thus gives filters of any size and stride, and
both of their derivatives.
"""

import platform
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding

from nlmlearn._types import Array
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.simd import (
    LANES,
    NARROW_LANES,
    keep_above,
    load,
    load_like,
    load_narrow,
    round_up,
    store,
    zeros_like,
)

_ROWS = 6  # Six rows of two registers, and their operands, fill AVX2's sixteen registers.
#: Whether two registers hold 32 floats, so that a row of the register tile can be twice as wide.
WIDE = platform.machine().lower() in ("x86_64", "amd64") and bool(
    binding.get_host_cpu_features().get("avx512f")
)


class Indexed(NamedTuple):
    """The matrix ``data[rows[i] + columns[j]]`` of a flat array."""

    data: Array
    rows: Array
    columns: Array

    def transposed(self) -> "Indexed":
        """Return the transpose, which shares the data."""
        return Indexed(self.data, self.columns, self.rows)


class Rows(NamedTuple):
    """The matrix ``data[starts[i] + j]`` of a flat array, for ``j < width``."""

    data: Array
    starts: Array
    width: int


def dense(matrix: Array) -> Rows:
    """Describe a C-contiguous matrix."""
    return Rows(matrix.reshape(-1), np.arange(len(matrix)) * matrix.shape[1], matrix.shape[1])


@kernel
def _register_tile(
    left: Indexed, right: Rows, i: int, j: int, start: Any, base: Array, rectify: bool, out: Rows
) -> None:
    """Compute six rows from ``i``, and from ``j`` as many columns as the vector ``start`` has."""
    data, rows, columns = left
    last = len(rows) - 1
    # Past the end the last row is repeated, and then not stored.
    r0, r1, r2 = rows[i], rows[min(i + 1, last)], rows[min(i + 2, last)]
    r3, r4, r5 = rows[min(i + 3, last)], rows[min(i + 4, last)], rows[min(i + 5, last)]
    a0, a1, a2, a3, a4, a5 = data[r0:], data[r1:], data[r2:], data[r3:], data[r4:], data[r5:]
    s0 = s1 = s2 = s3 = s4 = s5 = start
    for k in range(len(columns)):
        factor, at = load_like(right.data, right.starts[k] + j, start), np.uintp(columns[k])
        s0 += a0[at] * factor
        s1 += a1[at] * factor
        s2 += a2[at] * factor
        s3 += a3[at] * factor
        s4 += a4[at] * factor
        s5 += a5[at] * factor
    for value in (s0, s1, s2, s3, s4, s5):
        if i <= last:
            to = out.starts[i] + j
            value += load_like(base, to, start) if len(base) else zeros_like(value)
            store(out.data, to, keep_above(value, value, 0.0) if rectify else value)
        i += 1


@kernel
def multiply(
    left: Indexed, right: Rows, bias: Array, base: Array, rectify: bool, out: Rows, wide: bool
) -> None:
    """Set ``out`` to ``left @ right + bias + base``, without its negative part if ``rectify``.

    ``base`` is empty or laid out like ``out``, whose width is a multiple of ``NARROW_LANES``.
    ``wide`` is :data:`WIDE`; the results are the same either way.
    """
    split = out.width // LANES * LANES if wide else 0
    for i in range(0, len(left.rows), _ROWS):
        for j in range(0, split, LANES):
            _register_tile(left, right, i, j, load(bias, j), base, rectify, out)
        for j in range(split, out.width, NARROW_LANES):
            _register_tile(left, right, i, j, load_narrow(bias, j), base, rectify, out)


def product(left: Array, right: Array) -> Array:
    """Return ``left @ right`` in float32. Unlike BLAS, this leaves no threads spinning."""
    (count, depth), width = left.shape, right.shape[1]
    wide = np.zeros((depth, round_up(width, NARROW_LANES)), np.float32)
    wide[:, :width] = right
    out, bias = np.empty((count, wide.shape[1]), np.float32), np.zeros_like(wide[0])
    flat = np.array(left, np.float32, order="C", copy=None if left.flags.writeable else True)
    rows = Indexed(flat.reshape(-1), np.arange(count) * depth, np.arange(depth))
    multiply(rows, dense(wide), bias, bias[:0], False, dense(out), WIDE)
    return out[:, :width]


@kernel
def scatter_add(source: Rows, target: Indexed) -> None:
    """Add the first columns of ``source`` to ``target``, whose entries may overlap."""
    for i in range(len(target.rows)):
        start, row = source.starts[i], target.rows[i]
        for j in range(len(target.columns)):
            target.data[np.uintp(row + target.columns[j])] += source.data[np.uintp(start + j)]


@kernel
def gather(source: Indexed, target: Rows) -> None:
    """Copy ``source`` to ``target``: the adjoint of :func:`scatter_add`."""
    for i in range(len(source.rows)):
        start, row = target.starts[i], source.rows[i]
        for j in range(len(source.columns)):
            target.data[np.uintp(start + j)] = source.data[np.uintp(row + source.columns[j])]
