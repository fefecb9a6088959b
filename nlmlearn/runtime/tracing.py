"""Values that take the place of arrays in a NumPy formula, and write its LLVM code as it runs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.lib.mixins import NDArrayOperatorsMixin

from nlmlearn.runtime.simd import FUSE, exponential

# By width in bits: mantissa bits, and the terms of the logarithm's series.
_LOGARITHM = {32: (23, 5), 64: (52, 10)}


def bits_of(vector: Any) -> int:
    """Return the width of the floats in an LLVM vector."""
    return 32 if isinstance(vector.element, ir.FloatType) else 64


class Traced(NDArrayOperatorsMixin):
    """A vector of floats, or of the results of a comparison.

    It takes NumPy's operators, ``np.where``, ``np.clip`` and the functions in ``_UFUNCS``. Unlike
    NumPy's, its ``minimum`` and ``maximum`` pass on NaN only from their first argument, its ``log``
    needs a positive number, and its ``exp`` a number below 80.
    """

    def __init__(self, builder: Any, value: Any, floats: Any) -> None:
        self.builder, self.value, self._floats = builder, value, floats

    def of(self, value: Any) -> "Traced":
        """Wrap another vector of the same code."""
        return Traced(self.builder, value, self._floats)

    def vector(self, operand: Any) -> Any:
        """Return the vector of a traced value, or of a constant."""
        if isinstance(operand, Traced):
            return operand.value
        return ir.Constant(self._floats, [float(operand)] * self._floats.count)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in _UFUNCS:
            return NotImplemented
        return self.of(_UFUNCS[ufunc](self, *map(self.vector, operands)))

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if function is np.where:
            return self.of(self.builder.select(*map(self.vector, operands)))
        if function is np.clip:
            return np.minimum(np.maximum(operands[0], operands[1]), operands[2])
        return NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("A pointwise formula cannot branch on its values. Use np.where.")


def _instruction(name: str) -> Callable[..., Any]:
    return lambda at, *vectors: getattr(at.builder, name)(*vectors, flags=FUSE)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda at, left, right: at.builder.fcmp_ordered(symbol, left, right)


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda at, a, b: at.builder.select(at.builder.fcmp_ordered(symbol, b, a), b, a)


def _intrinsic(name: str) -> Callable[..., Any]:
    def call(at: Traced, vector: Any) -> Any:
        kind = vector.type
        full, signature = (
            f"llvm.{name}.v{kind.count}f{bits_of(kind)}",
            ir.FunctionType(kind, [kind]),
        )
        return at.builder.call(at.builder.module.declare_intrinsic(full, fnty=signature), [vector])

    return call


def _logarithm(at: Traced, vector: Any) -> Any:
    """Split x into 2ⁿ·m with m near 1, and sum a series for log m = 2 artanh((m − 1) / (m + 1))."""
    builder, floats, bits = at.builder, vector.type, bits_of(vector.type)
    (mantissa, terms), whole = _LOGARITHM[bits], ir.VectorType(ir.IntType(bits), floats.count)
    shift, pattern = whole([mantissa] * floats.count), builder.bitcast(vector, whole)
    lowest = builder.bitcast(at.vector(math.sqrt(0.5)), whole)
    power = builder.ashr(builder.sub(pattern, lowest), shift)
    rest = at.of(builder.bitcast(builder.sub(pattern, builder.shl(power, shift)), floats))
    ratio = (rest - 1) / (rest + 1)
    series, square = at.of(at.vector(2 / (2 * terms - 1))), ratio * ratio
    for term in reversed(range(terms - 1)):
        series = series * square + 2 / (2 * term + 1)
    return (ratio * series + math.log(2) * at.of(builder.sitofp(power, floats))).value


_UFUNCS: dict[Any, Callable[..., Any]] = {
    np.add: _instruction("fadd"),
    np.subtract: _instruction("fsub"),
    np.multiply: _instruction("fmul"),
    np.divide: _instruction("fdiv"),
    np.negative: _instruction("fneg"),
    np.less: _comparison("<"),
    np.less_equal: _comparison("<="),
    np.equal: _comparison("=="),
    np.bitwise_and: lambda at, a, b: at.builder.and_(a, b),
    np.bitwise_or: lambda at, a, b: at.builder.or_(a, b),
    np.invert: lambda at, mask: at.builder.not_(mask),
    np.greater_equal: _comparison(">="),
    np.minimum: _extreme("<"),
    np.maximum: _extreme(">"),
    np.absolute: _intrinsic("fabs"),
    np.sqrt: _intrinsic("sqrt"),
    np.exp: lambda at, vector: exponential(at.builder, vector, bits_of(vector.type)),
    np.log: _logarithm,
}
