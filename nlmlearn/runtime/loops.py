"""The LLVM code that runs a traced formula along the rows of its arrays."""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from nlmlearn.runtime.simd import NARROW_LANES, repeated
from nlmlearn.runtime.tracing import Traced, bits_of

_WORD, _INDEX = ir.IntType(64), ir.IntType(32)
_ELEMENTS = {"f": ir.FloatType(), "d": ir.DoubleType(), "?": ir.IntType(8)}
CONSTANT, CONTIGUOUS, STRIDED = "constant", "contiguous", "strided"


class Kind(NamedTuple):
    """What the code must know of an array: its type's letter, and how it runs along a row."""

    letter: str
    layout: str


class _Row:
    """Generates the loads and stores of one row of an array."""

    def __init__(self, builder: Any, kind: Kind, start: Any, step: Any) -> None:
        self._builder, self._layout, self._start, self._step = builder, kind.layout, start, step
        self._type = ir.VectorType(_ELEMENTS[kind.letter], NARROW_LANES)
        self._bytes = _WORD(struct.calcsize(kind.letter))

    def _pointer(self, x: Any, step: Any, kind: Any) -> Any:
        builder = self._builder
        return builder.inttoptr(builder.add(self._start, builder.mul(x, step)), kind.as_pointer())

    def _lanes(self, x: Any) -> Iterator[tuple[Any, Any]]:
        builder = self._builder
        address = builder.add(self._start, builder.mul(x, self._step))
        for lane in range(NARROW_LANES):
            yield _INDEX(lane), builder.inttoptr(address, self._type.element.as_pointer())
            address = builder.add(address, self._step)

    def load(self, x: Any, floats: Any) -> Any:
        builder = self._builder
        if self._layout == CONTIGUOUS:
            value = builder.load(self._pointer(x, self._bytes, self._type), align=1)
        elif self._layout == CONSTANT:
            value = repeated(builder, builder.load(next(self._lanes(x))[1], align=1), NARROW_LANES)
        else:
            value = self._type(ir.Undefined)
            for lane, pointer in self._lanes(x):
                value = builder.insert_element(value, builder.load(pointer, align=1), lane)
        return _converted(builder, value, floats)

    def store(self, x: Any, value: Any) -> None:
        builder, value = self._builder, _converted(self._builder, value, self._type)
        if self._layout == CONTIGUOUS:
            builder.store(value, self._pointer(x, self._bytes, self._type), align=1)
        else:
            for lane, pointer in self._lanes(x):
                builder.store(builder.extract_element(value, lane), pointer, align=1)


def _converted(builder: Any, value: Any, kind: Any) -> Any:
    if value.type == kind:
        return value
    if isinstance(kind.element, ir.IntType):  # The result of a comparison.
        return builder.zext(value, kind)
    return (builder.fpext if bits_of(kind) == 64 else builder.fptrunc)(value, kind)


def loop_code(formula: Callable[..., Any], kinds: Sequence[Any], outputs: int, axes: int) -> str:
    """Generate a function of a table's address and the number of rows.

    The table holds words: the shape, each array's address and strides, and the address of the
    numbers. ``kinds`` has a :class:`Kind` for each array, and the shape of each other argument.
    """
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [_WORD] * 2), "rows")
    builder = ir.IRBuilder(function.append_basic_block())
    arrays = [kind for kind in kinds if isinstance(kind, Kind)]
    floats = ir.VectorType(
        _ELEMENTS["d" if any(k.letter == "d" for k in arrays) else "f"], NARROW_LANES
    )
    table = builder.inttoptr(function.args[0], _WORD.as_pointer())

    def word(index: int) -> Any:
        return builder.load(builder.gep(table, [_WORD(index)]))

    numbers = builder.inttoptr(word(axes + len(arrays) * (axes + 1)), ir.DoubleType().as_pointer())
    places = iter(range(sum(math.prod(k) for k in kinds if not isinstance(k, Kind))))

    def given(shape: tuple[int, ...]) -> Any:
        if shape:
            return [given(shape[1:]) for _ in range(shape[0])]
        number = builder.load(builder.gep(numbers, [_WORD(next(places))]))
        if bits_of(floats) == 32:
            number = builder.fptrunc(number, floats.element)
        return Traced(builder, repeated(builder, number, NARROW_LANES), floats)

    arguments = [None if isinstance(kind, Kind) else given(kind) for kind in kinds]
    with cgutils.for_range_slice(builder, _WORD(0), function.args[1], _WORD(1)) as (rest, _):
        indices, rows = {}, list[_Row]()
        for axis in reversed(range(axes - 1)):
            indices[axis], rest = builder.urem(rest, word(axis)), builder.udiv(rest, word(axis))
        for kind in arrays:
            first = axes + len(rows) * (axes + 1)
            start = word(first)
            for axis, index in indices.items():
                start = builder.add(start, builder.mul(index, word(first + 1 + axis)))
            rows.append(_Row(builder, kind, start, word(first + axes)))
        width, lanes = word(axes - 1), _WORD(NARROW_LANES)
        last = builder.sub(width, lanes)
        with cgutils.for_range_slice(builder, _WORD(0), width, lanes) as (x, _):
            x = builder.select(builder.icmp_signed("<", x, last), x, last)  # The last steps back.
            loads = (Traced(builder, row.load(x, floats), floats) for row in rows)
            inputs = [next(loads) if each is None else each for each in arguments[:-outputs]]
            results = formula(*inputs)
            for row, result in zip(rows[-outputs:], as_tuple(results), strict=True):
                row.store(x, result.value)
    builder.ret_void()
    return str(function.module)


def as_tuple(results: Any) -> tuple[Any, ...]:
    """Return the results of a formula, which may be one or several."""
    return tuple(results) if isinstance(results, tuple | list) else (results,)
