"""The innermost loop of Winograd's matrix products, whose sums stay in registers.

It is written as LLVM code, because Numba is slow to compile a loop for each shape of register tile.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nlmlearn.runtime.simd import FUSE, NARROW_LANES, Vector, as_vector


def tile_shape(columns: int, wide: bool) -> tuple[int, int]:
    """Choose the rows of a register tile, and the narrow vectors in each.

    AVX-512 (``wide``) has registers for 24 such sums beside their operands, and AVX2 for six.
    """
    vectors = columns // NARROW_LANES
    if not wide:
        return 6, 1
    return (8, 3) if vectors % 3 == 0 else (12, 2 - vectors % 2)


@intrinsic(prefer_literal=True)
def multiply_panel(
    _: Any, data: Any, panels: Any, places: Any, rows: Any, vectors: Any, steps: Any
) -> Any:
    """Multiply ``rows`` rows of a matrix in ``data`` by a panel, and write the tile to ``data``.

    ``places`` holds the flat indices of the rows, the panel and the result, then the panel's
    length. A panel is a C-contiguous matrix, ``vectors`` narrow vectors wide. ``steps`` holds the
    distances in ``data`` from row to row, and within a row from vector to vector. ``rows`` and
    ``vectors`` are constants.
    """
    if not isinstance(rows, types.IntegerLiteral):
        return None
    vector, across = Vector(data.dtype, NARROW_LANES), range(vectors.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = context.get_value_type(vector)
        source, first, target, depth = cgutils.unpack_tuple(builder, args[2])
        row_step, vector_step = cgutils.unpack_tuple(builder, args[5])
        left, right = (
            context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 1)
        )
        whole, lanes = depth.type, depth.type(NARROW_LANES)

        def past(pointer: Any, count: int, step: Any) -> Any:
            return builder.gep(pointer, [builder.mul(whole(count), step)])

        def of_vectors(pointer: Any) -> Any:
            return builder.bitcast(pointer, kind.as_pointer())

        zero = kind([0.0] * NARROW_LANES)
        sums = [
            [cgutils.alloca_once_value(builder, zero) for _ in across]
            for _ in range(rows.literal_value)
        ]
        with cgutils.for_range(builder, depth) as loop:
            block = builder.mul(builder.udiv(loop.index, lanes), vector_step)
            column = builder.gep(left, [builder.add(source, block)])
            column = builder.gep(column, [builder.urem(loop.index, lanes)])
            line = past(builder.gep(right, [first]), len(across) * NARROW_LANES, loop.index)
            factors = [
                builder.load(of_vectors(past(line, j, lanes)), align=1, typ=kind) for j in across
            ]
            for i, row in enumerate(sums):
                number = builder.load(past(column, i, row_step))
                spread = as_vector(context, builder, number, data.dtype, vector)
                for total, factor in zip(row, factors, strict=True):
                    term = builder.fmul(spread, factor, flags=FUSE)
                    builder.store(builder.fadd(builder.load(total), term, flags=FUSE), total)
        for i, row in enumerate(sums):
            start = past(builder.gep(left, [target]), i, row_step)
            for j, total in enumerate(row):
                builder.store(builder.load(total), of_vectors(past(start, j, vector_step)), align=1)

    pair, four = (types.UniTuple(types.intp, count) for count in (2, 4))
    return types.void(data, panels, four, rows, vectors, pair), generate
