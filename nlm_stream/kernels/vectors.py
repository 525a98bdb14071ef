"""Explicit vector arithmetic for kernels.

A `@traced` function runs once, as plain Python, while the kernel that calls it is compiled. Its
arithmetic on `Vector`s writes LLVM instructions. So Python's own loops, lists and `if`s unroll into
straight code whose values stay in registers, and only `loop` repeats at run time:

    @traced
    def halve(source: Memory, target: Memory, count: Index) -> None:
        for i in loop(0, count, LANES):
            target[i] = source[i] * 0.5

Every lane does the same operations in the same order, and only `fma` fuses, so a pixel's result
does not depend on where in a tile it lies. Nothing checks bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from nlm_stream.blocks import Floats

_FEATURES = config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()
LANES = 16 if "+avx512f" in _FEATURES else 8

_FLOAT, _INT32, _INT64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT32, LANES)
_builder: ContextVar[Any] = ContextVar("builder")


def aligned_empty(*shape: int) -> Floats:
    """A float32 array that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.empty(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)


def _operator(instruction: str, *, swapped: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: Any, other: Any) -> Any:
        operands = self.value, self.of(other).value
        emit = getattr(_builder.get(), instruction)
        return type(self)(emit(*(operands[::-1] if swapped else operands)))

    return apply


def _comparison(symbol: str) -> Callable[[Any, Any], Mask]:
    def compare(self: Vector, other: Number) -> Mask:
        return Mask(_builder.get().fcmp_ordered(symbol, self.value, Vector.of(other).value))

    return compare


class _Traced:
    __array_ufunc__ = None  # makes numpy's scalars defer to the operators below

    def __init__(self, value: Any) -> None:
        self.value = value

    def __bool__(self) -> bool:
        raise TypeError("this is not known until the kernel runs: use `where` or `loop`")


class Index(_Traced):
    """An integer that is known only at run time."""

    @staticmethod
    def of(number: Integer) -> Index:
        return number if isinstance(number, Index) else Index(_INT64(int(number)))

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)


class Mask(_Traced):
    """One truth value a lane."""

    @staticmethod
    def of(mask: Mask) -> Mask:
        return mask

    __and__, __or__ = _operator("and_"), _operator("or_")

    def __invert__(self) -> Mask:
        return Mask(_builder.get().not_(self.value))


class Vector(_Traced):
    """`LANES` float32 numbers. A comparison with NaN is false."""

    @staticmethod
    def of(number: Number) -> Vector:
        if isinstance(number, Vector):
            return number
        return Vector(_FLOATS([_FLOAT(float(np.float32(number)))] * LANES))

    __add__ = __radd__ = _operator("fadd")
    __mul__ = __rmul__ = _operator("fmul")
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", swapped=True)
    __lt__, __le__, __gt__, __ge__ = (_comparison(symbol) for symbol in ("<", "<=", ">", ">="))

    def __neg__(self) -> Vector:
        return Vector(_builder.get().fneg(self.value))

    def __abs__(self) -> Vector:
        return _call("fabs", self)


Number: TypeAlias = Vector | float
Integer: TypeAlias = Index | int


class Memory(_Traced):
    """A place in a contiguous array. `memory[i]` is the vector that starts `i` elements on."""

    def __add__(self, offset: Integer) -> Memory:
        return Memory(_builder.get().gep(self.value, [Index.of(offset).value]))

    def _vector(self, offset: Integer) -> Any:
        return _builder.get().bitcast((self + offset).value, _FLOATS.as_pointer())

    def __getitem__(self, offset: Integer) -> Vector:
        return Vector(_builder.get().load(self._vector(offset), align=4))

    def __setitem__(self, offset: Integer, number: Number) -> None:
        _builder.get().store(Vector.of(number).value, self._vector(offset), align=4)

    def broadcast(self, offset: Integer) -> Vector:
        """One element of a float32 array, in every lane."""
        return _broadcast(_builder.get().load((self + offset).value))

    def index(self, offset: Integer) -> Index:
        """One element of an int64 array."""
        return Index(_builder.get().load((self + offset).value))


class Register:
    """A vector that one turn of a `loop` hands to the next."""

    def __init__(self, start: Number) -> None:
        self._slot = cgutils.alloca_once(_builder.get(), _FLOATS)
        self.set(start)

    def get(self) -> Vector:
        return Vector(_builder.get().load(self._slot))

    def set(self, number: Number) -> None:
        _builder.get().store(Vector.of(number).value, self._slot)


def loop(start: Integer, stop: Integer, step: Integer = 1) -> Iterator[Index]:
    """A rising loop at run time. Its body is traced once, and cannot `break`."""
    bounds = (Index.of(bound).value for bound in (start, stop, step))
    with cgutils.for_range_slice(_builder.get(), *bounds) as (index, _):
        yield Index(index)


def _call(name: str, *numbers: Number) -> Vector:
    builder = _builder.get()
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(numbers))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
    return Vector(builder.call(function, [Vector.of(number).value for number in numbers]))


def fma(a: Number, b: Number, c: Number) -> Vector:
    """`a * b + c`, in one instruction where the CPU has it."""
    return _call("fmuladd", a, b, c)


def sqrt(a: Vector) -> Vector:
    return _call("sqrt", a)


def where(mask: Mask, a: Number, b: Number) -> Vector:
    return Vector(_builder.get().select(mask.value, Vector.of(a).value, Vector.of(b).value))


def minimum(a: Vector, b: Number) -> Vector:
    """The smaller, and `b` if either is NaN."""
    return where(a < b, a, b)


def maximum(a: Vector, b: Number) -> Vector:
    """The larger, and `b` if either is NaN."""
    return where(a > b, a, b)


def is_nan(a: Vector) -> Mask:
    return Mask(_builder.get().fcmp_unordered("uno", a.value, a.value))


def shuffle(a: Vector, b: Vector, lanes: Sequence[int]) -> Vector:
    """The given lanes of `a` and `b` laid end to end."""
    order = _INTS([_INT32(lane) for lane in lanes])
    return Vector(_builder.get().shuffle_vector(a.value, b.value, order))


def add_to_exponent(a: Vector, low_bits: Vector) -> Vector:
    """`a` times two to the power of the integer in the last mantissa bits of `low_bits`."""
    builder = _builder.get()
    power = builder.shl(builder.bitcast(low_bits.value, _INTS), _INTS([_INT32(23)] * LANES))
    return Vector(builder.bitcast(builder.add(builder.bitcast(a.value, _INTS), power), _FLOATS))


def _broadcast(scalar: Any) -> Vector:
    first = Vector(_builder.get().insert_element(_FLOATS(ir.Undefined), scalar, _INT32(0)))
    return shuffle(first, first, [0] * LANES)


def _wrap(context: Any, kind: Any, value: Any) -> Any:
    builder = _builder.get()
    if isinstance(kind, types.BaseTuple):
        items = cgutils.unpack_tuple(builder, value, len(kind))
        return tuple(_wrap(context, *each) for each in zip(kind, items, strict=True))
    if isinstance(kind, types.Array):
        return Memory(context.make_array(kind)(context, builder, value).data)
    if isinstance(kind, types.Float):
        return _broadcast(context.cast(builder, value, kind, types.float32))
    return Index(context.cast(builder, value, kind, types.int64))


def traced(function: Callable[..., None]) -> Callable[..., None]:
    """Make `function` callable from a kernel, into which it is inlined.

    Arrays reach it as `Memory`, integers as `Index`, floats as `Vector`, and tuples as tuples.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        token = _builder.set(builder)
        try:
            function(*_wrap(context, signature.args[0], values[0]))
        finally:
            _builder.reset(token)

    def declare(typing_context: Any, *kinds: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(declare)
