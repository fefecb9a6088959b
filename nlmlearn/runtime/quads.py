"""Vectors of 8-bit integers, for processors that multiply four pairs of them in one instruction.

Four neighbouring bytes are held as one int32, a *quad*.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nlmlearn._types import Array
from nlmlearn.runtime.memory import unfilled
from nlmlearn.runtime.native import processor
from nlmlearn.runtime.simd import FUSE, NARROW_LANES, as_vector, lanes_of

#: The greatest magnitude of a factor.
LARGEST = 127
#: The least peak by which factors are divided.
FAINTEST = 1e-20
#: The quads in a narrow vector of bytes.
QUADS = NARROW_LANES // 4
# By the processor's features: the instruction, its lanes, and whether its first factor is unsigned.
_INSTRUCTIONS = {
    ("+avx512f", "+avx512vnni"): ("llvm.x86.avx512.vpdpbusd.512", 16, True),
    ("+avx2", "+avxvnni"): ("llvm.x86.avx512.vpdpbusd.256", 8, True),
    ("+dotprod",): ("llvm.aarch64.neon.sdot.v4i32.v16i8", 4, False),
}
_FEATURES = set(processor()[1].split(","))
_INSTRUCTION = next((own for needs, own in _INSTRUCTIONS.items() if set(needs) <= _FEATURES), None)
#: Whether products of bytes are faster than those of floats. They work on any processor.
FAST = _INSTRUCTION is not None
#: What :func:`store_bytes` adds to each value.
OFFSET = 128 if _INSTRUCTION and _INSTRUCTION[2] else 0

_WORD, _BYTE = ir.IntType(32), ir.IntType(8)
_EXACT = ContextVar("exact products", default=False)


@contextmanager
def exact_products() -> Iterator[None]:
    """Keep to float32 within this block, for work that would amplify the rounding."""
    token = _EXACT.set(True)
    try:
        yield
    finally:
        _EXACT.reset(token)


def in_use() -> bool:
    """Return whether products are to be taken in 8 bits."""
    return FAST and not _EXACT.get()


def in_quads(panels: Array) -> Array:
    """Round (planes, panels, in, out) floats to the panels of bytes that the products take."""
    scales = np.maximum(np.abs(panels).max(axis=2, keepdims=True), FAINTEST) / LARGEST
    whole = np.rint(panels / scales).astype(np.int8)
    starts = -OFFSET * whole.sum(axis=2, keepdims=True, dtype=np.int32)
    fours = np.stack([whole[:, :, first::4] for first in range(4)], axis=-1)
    rows = np.concatenate([fours.view(np.int32)[..., 0], starts, scales.view(np.int32)], axis=2)
    out = unfilled((len(rows), rows[0].size), np.int32)
    out[...] = rows.reshape(out.shape)
    return out


def dot(builder: Any, sums: Any, quads: Any, factors: Any) -> Any:
    """Generate the code that adds to each lane the inner product of its two quads."""
    lanes, in_bytes = sums.type.count, ir.VectorType(_BYTE, 4 * sums.type.count)
    if _INSTRUCTION is None:
        wide = ir.VectorType(_WORD, 4 * lanes)
        terms = builder.mul(
            *(builder.sext(builder.bitcast(a, in_bytes), wide) for a in (quads, factors))
        )
        for first in range(4):
            sums = builder.add(sums, lanes_of(builder, (terms, terms), range(first, 4 * lanes, 4)))
        return sums
    name, native, unsigned = _INSTRUCTION
    if lanes > native:
        halves = range(lanes // 2), range(lanes // 2, lanes)
        low, high = (
            dot(builder, *(lanes_of(builder, (a, a), half) for a in (sums, quads, factors)))
            for half in halves
        )
        return lanes_of(builder, (low, high), range(lanes))
    given = [sums, *(a if unsigned else builder.bitcast(a, in_bytes) for a in (quads, factors))]
    kind = ir.FunctionType(sums.type, [a.type for a in given])
    return builder.call(builder.module.declare_intrinsic(name, fnty=kind), given)


@intrinsic
def store_bytes(_: Any, quads: Any, index: Any, vector: Any, scale: Any) -> Any:
    """Round a narrow vector times a scale, add ``OFFSET``, and write bytes at a flat index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        factor = as_vector(context, builder, args[3], scale, vector)
        # Adding this number rounds to an integer, and leaves that in the lowest bits.
        magic = factor.type([1.5 * 2.0**23 + OFFSET] * NARROW_LANES)
        shifted = builder.fadd(builder.fmul(args[2], factor, flags=FUSE), magic, flags=FUSE)
        words, stored = (ir.VectorType(kind, NARROW_LANES) for kind in (_WORD, _BYTE))
        data = context.make_array(quads)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), stored.as_pointer())
        builder.store(builder.trunc(builder.bitcast(shifted, words), stored), address, align=1)

    return types.void(quads, types.intp, vector, scale), generate
