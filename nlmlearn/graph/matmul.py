"""Matrix products on matrices that are described by index tables.

A convolution's patch matrix is ``image.flat[pixel[i] + tap[j]]``, so it never has to be built, and
swapping the two tables transposes it. One kernel thus gives filters of any size and stride, and
both of their derivatives.
"""

from typing import NamedTuple

import numpy as np

from nlmlearn._types import Array
from nlmlearn.graph.jit import kernel
from nlmlearn.graph.simd import NARROW_LANES, keep_above, load_narrow, store, zeros_like

_ROWS = 6  # Six rows of two registers, and their operands, fill AVX2's sixteen registers.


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
def multiply(
    left: Indexed, right: Rows, bias: Array, base: Array, rectify: bool, out: Rows
) -> None:
    """Set ``out`` to ``left @ right + bias + base``, without its negative part if ``rectify``.

    ``base`` is empty or laid out like ``out``, whose width is a multiple of ``NARROW_LANES``.
    """
    data, rows, columns = left
    last = len(rows) - 1
    for i in range(0, len(rows), _ROWS):
        # Past the end the last row is repeated, and then not stored.
        r0, r1, r2 = rows[i], rows[min(i + 1, last)], rows[min(i + 2, last)]
        r3, r4, r5 = rows[min(i + 3, last)], rows[min(i + 4, last)], rows[min(i + 5, last)]
        a0, a1, a2, a3, a4, a5 = data[r0:], data[r1:], data[r2:], data[r3:], data[r4:], data[r5:]
        for j in range(0, out.width, NARROW_LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = load_narrow(bias, j)
            for k in range(len(columns)):
                factor, at = load_narrow(right.data, right.starts[k] + j), np.uintp(columns[k])
                s0 += a0[at] * factor
                s1 += a1[at] * factor
                s2 += a2[at] * factor
                s3 += a3[at] * factor
                s4 += a4[at] * factor
                s5 += a5[at] * factor
            row = i
            for value in (s0, s1, s2, s3, s4, s5):
                if row <= last:
                    to = out.starts[row] + j
                    value += load_narrow(base, to) if len(base) else zeros_like(value)
                    store(out.data, to, keep_above(value, value, 0.0) if rectify else value)
                row += 1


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
