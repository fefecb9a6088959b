"""Explicit vectors for Numba kernels.

A :class:`Vector` is a run of consecutive array elements held in registers. It is an LLVM vector
of no particular instruction set, so one kernel serves AVX2, AVX-512 and NEON, in float32 and
float64. Unlike Numba's automatic vectoriser, it lets a sum stay in registers across an inner loop.

``load`` and ``store`` take a flat index into a C-contiguous array and check no bounds:
:class:`~nlmlearn.graph.grid.Grid` provides the margins that make them safe.

A ``uint16`` array holds non-negative float32 numbers without their sign and their 15 lowest bits.
That keeps float32's whole range at a relative error of 0.2%, and needs only integer shifts.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from nlmlearn.runtime.native import processor

#: Whether one register holds 16 floats, as with AVX-512.
WIDE = "+avx512f" in processor()[1]
#: Elements in a vector from :func:`load`: four AVX2 registers, enough to hide FMA latency.
LANES = 32
#: Elements in a vector from :func:`load_narrow`, for kernels that keep many sums at once.
NARROW_LANES = 16
#: Elements in a vector from :func:`load_broad`, for long chains of arithmetic: four registers.
BROAD_LANES = LANES * (1 + WIDE)
#: The flags that let LLVM fuse a product and a sum.
FUSE = ("contract",)

_DROPPED_BITS = 15
# By width in bits: mantissa bits, exponent bias, Taylor degree, lowest argument.
_EXP = {32: (23, 127, 5, -80.0), 64: (52, 1023, 13, -700.0)}


def round_up(count: int, multiple: int = LANES) -> int:
    """Return the first multiple that is at least ``count``."""
    return -(-count // multiple) * multiple


class Vector(types.Type):
    """Numba's type for ``lanes`` floats."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _constant(vector: Any, value: float) -> Any:
    return ir.Constant(vector, [value] * vector.count)


def _integers(bits: int, lanes: int) -> Any:
    return ir.VectorType(ir.IntType(bits), lanes)


def repeated(builder: Any, number: Any, lanes: int) -> Any:
    """Generate the code that copies a number to every lane."""
    blank = ir.Constant(ir.VectorType(number.type, lanes), ir.Undefined)
    first = builder.insert_element(blank, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, _constant(_integers(32, lanes), 0))


def as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """Generate the code that makes a vector of any number; a vector stays as it is."""
    if isinstance(kind, Vector):
        return value
    return repeated(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: int) -> tuple[Any, Any]:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, args[0]).data
    stored = ir.VectorType(context.get_data_type(array.dtype), lanes)
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), stored.as_pointer()), stored


def _loading(array: Any, lanes: int) -> tuple[Vector, Callable[..., Any]]:
    packed = array.dtype == types.uint16
    vector = Vector(types.float32 if packed else array.dtype, lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, stored = _address(context, builder, signature, args, lanes)
        value = builder.load(address, align=1, typ=stored)
        if not packed:
            return value
        wide = _integers(32, lanes)
        bits = builder.shl(builder.zext(value, wide), _constant(wide, _DROPPED_BITS))
        return builder.bitcast(bits, context.get_value_type(vector))

    return vector, generate


def _loader(lanes: int) -> Any:
    def typer(_: Any, array: Any, index: Any) -> Any:
        vector, generate = _loading(array, lanes)
        return (vector(array, index), generate) if array.layout == "C" else None

    return intrinsic(typer)


@intrinsic
def load_like(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Read as many elements as another vector has."""
    vector, generate = _loading(array, like.lanes)
    return (vector(array, index, like), generate) if array.layout == "C" else None


load = _loader(LANES)
load_narrow = _loader(NARROW_LANES)
load_broad = _loader(BROAD_LANES)


def lanes_of(builder: Any, vectors: Any, lanes: range) -> Any:
    return builder.shuffle_vector(*vectors, _integers(32, len(lanes))(list(lanes)))


def _places(builder: Any, index: Any, starts: Any) -> list[Any]:
    return [builder.add(index, start) for start in cgutils.unpack_tuple(builder, starts)]


def _planes_loader(shared: bool) -> Any:
    def typer(_: Any, array: Any, index: Any, starts: Any) -> Any:
        part, load_part = _loading(array, BROAD_LANES // len(starts))

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            places = [args[1]] if shared else _places(builder, args[1], args[2])
            parts = [load_part(context, builder, signature, (args[0], at)) for at in places]
            return lanes_of(builder, (parts[0], parts[-1]), range(BROAD_LANES))

        return Vector(part.dtype, BROAD_LANES)(array, types.intp, starts), generate

    return intrinsic(typer)


#: These read one broad vector with an equal part for each of one or two planes, given the flat
#: indices at which those start. The second reads one plane for all parts.
load_planes, load_shared = _planes_loader(False), _planes_loader(True)


@intrinsic
def store_planes(_: Any, array: Any, index: Any, starts: Any, vector: Any) -> Any:
    """Write floats where :func:`load_planes` reads them."""
    lanes = BROAD_LANES // len(starts)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for i, at in enumerate(_places(builder, args[1], args[2])):
            part = lanes_of(builder, (args[3], args[3]), range(i * lanes, (i + 1) * lanes))
            builder.store(part, _address(context, builder, signature, (args[0], at), lanes)[0], 1)

    return types.void(array, types.intp, starts, vector), generate


@intrinsic
def element(_: Any, array: Any, first: Any, offset: Any) -> Any:
    """Read the number at the flat index ``first + offset``; a loop may hoist the first part."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, _ = _address(context, builder, signature, args, 1)
        number = builder.bitcast(address, context.get_data_type(array.dtype).as_pointer())
        return builder.load(builder.gep(number, [args[2]]))

    return (array.dtype(array, types.intp, types.intp), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector at a flat index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, stored = _address(context, builder, signature, args, vector.lanes)
        value = args[2]
        if array.dtype == types.uint16:
            wide = _integers(32, vector.lanes)
            half = _constant(wide, 1 << (_DROPPED_BITS - 1))
            rounded = builder.add(builder.bitcast(value, wide), half)
            value = builder.trunc(builder.lshr(rounded, _constant(wide, _DROPPED_BITS)), stored)
        builder.store(value, address, align=1)

    return (types.void(array, index, vector), generate) if array.layout == "C" else None


def _strided(context: Any, builder: Any, signature: Any, args: Any, index: int) -> tuple[Any, Any]:
    at = builder.add(args[1], builder.mul(args[2], args[2].type(index)))
    return _address(context, builder, signature, (args[0], at), NARROW_LANES)


@dataclass(frozen=True)
class _Term:
    """A vector whose arithmetic writes its own code."""

    builder: Any
    value: Any

    def __add__(self, other: "_Term") -> "_Term":
        return _Term(self.builder, self.builder.fadd(self.value, other.value, flags=FUSE))

    def __sub__(self, other: "_Term") -> "_Term":
        return _Term(self.builder, self.builder.fsub(self.value, other.value, flags=FUSE))

    def __rmul__(self, number: float) -> "_Term":
        factor = _constant(self.value.type, float(number))
        return _Term(self.builder, self.builder.fmul(factor, self.value, flags=FUSE))


def of_strided(formula: Callable[..., tuple[Any, ...]]) -> Any:
    """Turn a linear formula into a kernel's function of ``(array, first, step)``.

    That reads the formula's arguments as narrow vectors of floats, ``step`` apart. Numba never sees
    the arithmetic, and so compiles it sooner than a helper's.
    """
    count = formula.__code__.co_argcount

    def typer(_: Any, array: Any, first: Any, step: Any) -> Any:
        vectors = types.UniTuple(Vector(array.dtype, NARROW_LANES), len(formula(*[0] * count)))

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            places = (_strided(context, builder, signature, args, i) for i in range(count))
            terms = (_Term(builder, builder.load(at, align=1, typ=kind)) for at, kind in places)
            return context.make_tuple(builder, vectors, [term.value for term in formula(*terms)])

        return (vectors(array, types.intp, types.intp), generate) if array.layout == "C" else None

    return intrinsic(typer)


@intrinsic
def store_strided(_: Any, array: Any, first: Any, step: Any, vectors: Any) -> Any:
    """Write a tuple of narrow vectors of floats, ``step`` apart."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for i in range(len(vectors)):
            address, _ = _strided(context, builder, signature, args, i)
            builder.store(builder.extract_value(args[3], i), address, align=1)

    kinds = types.void(array, types.intp, types.intp, vectors)
    return (kinds, generate) if array.layout == "C" else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask the L2 cache for the line at a flat index, which may be out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, _ = _address(context, builder, signature, args, 1)
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.bitcast(address, pointer), word(0), word(2), word(1)])

    return types.void(array, index), generate


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    """Return a vector of zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _constant(args[0].type, 0.0)

    return vector(vector), generate


def _reducer(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def typer(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, lanes = args[0], vector.lanes
            while lanes > 1:
                lanes //= 2
                halves = range(lanes), range(lanes, 2 * lanes)
                value = combine(builder, *(lanes_of(builder, (value, value), h) for h in halves))
            return builder.extract_element(value, ir.IntType(32)(0))

        return vector.dtype(vector), generate

    return intrinsic(typer)


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


#: The sum of a vector's lanes, and the greatest of them.
total, greatest = _reducer(lambda builder, a, b: builder.fadd(a, b)), _reducer(_greater)


@intrinsic
def raised_to(_: Any, peak: Any, vectors: Any) -> Any:
    """Return, lane by lane, the greatest of ``peak`` and the magnitudes of a tuple of vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, bits = args[0].type, peak.dtype.bitwidth
        size = builder.module.declare_intrinsic(
            f"llvm.fabs.v{peak.lanes}f{bits}", fnty=ir.FunctionType(kind, [kind])
        )
        sizes = (builder.call(size, [each]) for each in cgutils.unpack_tuple(builder, args[1]))
        return _greater(builder, reduce(partial(_greater, builder), sizes), args[0])

    return peak(peak, vectors), generate


@intrinsic
def keep_above(_: Any, vector: Any, test: Any, limit: Any) -> Any:
    """Return ``vector`` where ``test > limit``, and zero elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(
            ">", args[1], as_vector(context, builder, args[2], limit, vector)
        )
        return builder.select(above, args[0], _constant(args[0].type, 0.0))

    return vector(vector, test, limit), generate


@intrinsic
def choose(_: Any, test: Any, limit: Any, number: Any, vector: Any) -> Any:
    """Return ``number`` where ``test >= limit``, and ``vector`` elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        least, chosen = (
            as_vector(context, builder, args[i], signature.args[i], vector) for i in (1, 2)
        )
        return builder.select(builder.fcmp_ordered(">=", args[0], least), chosen, args[3])

    return vector(test, limit, number, vector), generate


def exponential(builder: Any, x: Any, bits: int) -> Any:
    """Generate 2ⁿ·p(x − n·log 2), to 4e-6 in float32 and 1e-13 in float64; x must be below 80."""
    (mantissa, bias, degree, lowest), floats = _EXP[bits], x.type
    integers = _integers(bits, floats.count)

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=FUSE), c, flags=FUSE)

    floor = _constant(floats, lowest)
    x = builder.select(builder.fcmp_ordered(">", x, floor), x, floor)
    # Adding this number rounds to an integer and leaves n + bias in the lowest bits.
    magic = _constant(floats, 1.5 * 2.0**mantissa + bias)
    shifted = multiply_add(x, _constant(floats, 1 / math.log(2)), magic)
    rest = multiply_add(builder.fsub(shifted, magic), _constant(floats, -math.log(2)), x)
    series = _constant(floats, 1 / math.factorial(degree))
    for power in reversed(range(degree)):
        series = multiply_add(series, rest, _constant(floats, 1 / math.factorial(power)))
    scale = builder.shl(builder.bitcast(shifted, integers), _constant(integers, mantissa))
    return builder.fmul(series, builder.bitcast(scale, floats))


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """Return each lane's :func:`exponential`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return exponential(builder, args[0], vector.dtype.bitwidth)

    return vector(vector), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Give vectors an arithmetic operator; a number on either side goes to every lane."""

    def typer(left: Any, right: Any) -> Vector | None:
        return next((side for side in (left, right) if isinstance(side, Vector)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sides = [
            as_vector(context, builder, value, kind, signature.return_type)
            for value, kind in zip(args, signature.args, strict=True)
        ]
        return getattr(builder, instruction)(*sides, flags=FUSE)

    type_callable(operation)(lambda _: typer)
    for sides in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(operation, *sides)(generate)


for _name in "add", "sub", "mul":
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
_define(operator.truediv, "fdiv")
