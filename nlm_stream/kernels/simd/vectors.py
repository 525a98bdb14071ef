"""Explicit vector arithmetic for kernels.

A `@traced` function runs once, as plain Python, while the kernel that calls it is compiled. Its
arithmetic on `Vector`s writes LLVM instructions. So Python's own loops, lists and `if`s unroll into
straight code whose values stay in registers, and only `loop` repeats at run time:

    @traced
    def halve(source: Memory, target: Memory, count: Index) -> None:
        for i in loop(0, count, LANES):
            target[i] = source[i] * 0.5

Every lane does the same operations in the same order, and only `fma` fuses, so a pixel's result
does not depend on where in a block it lies. Nothing checks bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic

from nlm_stream.geometry.blocks import Floats


def _cpu_features() -> str:
    """Those that numba compiles for: this CPU's, unless NUMBA_CPU_FEATURES names others."""
    if (chosen := getattr(config, "CPU_FEATURES", None)) is not None:
        return chosen
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        return ""


LANES = 16 if "+avx512f" in _cpu_features() else 8

_FLOAT, _INT32, _INT64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT32, LANES)
_builder: ContextVar[Any] = ContextVar("builder")


def aligned_empty(*shape: int) -> Floats:
    """A float32 array that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.empty(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)


def aligned_zeros(*shape: int) -> Floats:
    array = aligned_empty(*shape)
    array.fill(0)
    return array


def _operator(instruction: str, *, swapped: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: Any, other: Any) -> Any:
        operands = self.operands(self, other)
        emit = getattr(_builder.get(), instruction)
        return type(self)(emit(*(operands[::-1] if swapped else operands)))

    return apply


def _comparison(symbol: str) -> Callable[[Any, Any], Mask]:
    def compare(self: Vector, other: Number) -> Mask:
        return Mask(_builder.get().fcmp_ordered(symbol, *Vector.operands(self, other)))

    return compare


class _Traced:
    __array_ufunc__ = None  # makes numpy's scalars defer to the operators below

    def __init__(self, value: Any) -> None:
        self.value = value

    @staticmethod
    def operands(*items: Any) -> list[Any]:
        return [item.value for item in items]

    def __bool__(self) -> bool:
        raise TypeError("this is not known until the kernel runs: use `where` or `loop`")


class Index(_Traced):
    """An integer that is known only at run time."""

    @staticmethod
    def of(number: Integer) -> Index:
        return number if isinstance(number, Index) else Index(_INT64(int(number)))

    @staticmethod
    def operands(*numbers: Integer) -> list[Any]:
        return [Index.of(number).value for number in numbers]

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __mod__ = _operator("urem")  # only for numbers from 0 up

    def at_least(self, other: Integer) -> Index:
        builder, pair = _builder.get(), Index.operands(self, other)
        return Index(builder.select(builder.icmp_signed(">", *pair), *pair))

    def at_most(self, other: Integer) -> Index:
        builder, pair = _builder.get(), Index.operands(self, other)
        return Index(builder.select(builder.icmp_signed("<", *pair), *pair))

    def equals(self, other: Integer) -> Mask:
        return Mask(_builder.get().icmp_signed("==", *Index.operands(self, other)))

    def within(self, length: Integer) -> Mask:
        """Whether it is from 0 up to, but not including, `length`."""
        return Mask(_builder.get().icmp_unsigned("<", *Index.operands(self, length)))


class Mask(_Traced):
    """One truth value a lane, or a single one about an `Index`."""

    __and__, __or__ = _operator("and_"), _operator("or_")

    def __invert__(self) -> Mask:
        return Mask(_builder.get().not_(self.value))


class Vector(_Traced):
    """`LANES` float32 numbers, or as many from each of several `Rows`.

    A comparison with NaN is false.
    """

    @staticmethod
    def of(number: Number, lanes: int = LANES) -> Vector:
        """`number`, repeated until it fills at least `lanes`."""
        if not isinstance(number, Vector):
            constant = _FLOAT(float(np.float32(number)))
            return Vector(ir.VectorType(_FLOAT, lanes)([constant] * lanes))
        if number.lanes >= lanes:
            return number
        return shuffle(number, number, [lane % number.lanes for lane in range(lanes)])

    @staticmethod
    def operands(*numbers: Number, lanes: int = LANES) -> list[Any]:
        lanes = max(lanes, *(n.lanes if isinstance(n, Vector) else 0 for n in numbers))
        return [Vector.of(number, lanes).value for number in numbers]

    @property
    def lanes(self) -> int:
        return self.value.type.count

    __add__ = __radd__ = _operator("fadd")
    __mul__ = __rmul__ = _operator("fmul")
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", swapped=True)
    __lt__, __le__, __gt__, __ge__ = (_comparison(symbol) for symbol in ("<", "<=", ">", ">="))

    def __neg__(self) -> Vector:
        return Vector(_builder.get().fneg(self.value))

    def __abs__(self) -> Vector:
        return _call("fabs", self)

    def scatter(self, places: Sequence[Memory]) -> None:
        """Write each lane to a place of its own."""
        builder = _builder.get()
        for lane, place in enumerate(places):
            builder.store(builder.extract_element(self.value, _INT32(lane)), place.value)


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

    def pick(self, numbers: Vector) -> Vector:
        """From a list of vectors, in each lane that lane of the vector with the given number."""
        builder, picked = _builder.get(), _FLOATS(ir.Undefined)
        for lane in range(LANES):
            number = builder.fptosi(builder.extract_element(numbers.value, _INT32(lane)), _INT64)
            element = builder.load((self + (Index(number) * LANES + lane)).value)
            picked = builder.insert_element(picked, element, _INT32(lane))
        return Vector(picked)

    def prefetch(self, offset: Integer) -> None:
        """Start to bring an element into the first-level cache. It need not exist."""
        builder = _builder.get()
        place = builder.bitcast((self + offset).value, ir.IntType(8).as_pointer())
        to_read, soon, as_data = _INT32(0), _INT32(3), _INT32(1)
        _intrinsic("llvm.prefetch.p0", ir.VoidType(), [place, to_read, soon, as_data])

    def index(self, offset: Integer) -> Index:
        """One element of an int64 array."""
        return Index(_builder.get().load((self + offset).value))


class Rows:
    """Like `Memory`, but a vector spans the same place in `count` rows, a power of two.

    The rows' instructions then alternate, which hides the latency of a long chain of them.
    """

    def __init__(self, first: Memory, pitch: int, count: int) -> None:
        self._first, self._pitch, self._count = first, pitch, count

    def __add__(self, offset: Integer) -> Rows:
        return Rows(self._first + offset, self._pitch, self._count)

    def __getitem__(self, offset: Integer) -> Vector:
        start = self._first + offset
        return join([start[row * self._pitch] for row in range(self._count)])

    def __setitem__(self, offset: Integer, number: Number) -> None:
        start, whole = self._first + offset, Vector.of(number, self._count * LANES)
        for row in range(self._count):
            start[row * self._pitch] = shuffle(whole, whole, range(row * LANES, (row + 1) * LANES))


def _variable(kind: Any) -> Any:
    """Room on the stack. LLVM keeps it in a register only if the function's entry declares it."""
    builder = _builder.get()
    with builder.goto_entry_block():
        return builder.alloca(kind)


def local_array(vectors: int) -> Memory:
    """Room for this many vectors on the stack."""
    array = _variable(ir.ArrayType(_FLOATS, vectors))
    return Memory(_builder.get().bitcast(array, _FLOAT.as_pointer()))


class Register:
    """A vector that one turn of a `loop` hands to the next."""

    def __init__(self, start: Number, lanes: int = LANES) -> None:
        start = Vector.of(start, lanes)
        self._lanes = start.lanes
        self._slot = _variable(start.value.type)
        self.set(start)

    def get(self) -> Vector:
        return Vector(_builder.get().load(self._slot))

    def set(self, number: Number) -> None:
        _builder.get().store(Vector.of(number, self._lanes).value, self._slot)


def loop(start: Integer, stop: Integer, step: Integer = 1) -> Iterator[Index]:
    """A rising loop at run time. Its body is traced once, and cannot `break`."""
    builder, (start, stop, step) = _builder.get(), Index.operands(start, stop, step)
    before = builder.block
    test, body, after = (builder.append_basic_block(name) for name in ("test", "body", "after"))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(_INT64)
    index.add_incoming(start, before)
    builder.cbranch(builder.icmp_signed("<", index, stop), body, after)
    builder.position_at_end(body)
    yield Index(index)
    index.add_incoming(builder.add(index, step, flags=["nsw"]), builder.block)
    repeat = builder.branch(test)
    builder.position_at_end(after)
    # A body is already as wide as the registers allow. If LLVM unrolled it, it would spill.
    module = builder.module
    option = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
    options = ir.MDValue(module, [], name=str(len(module.metadata)))
    options.operands = options, option  # the list must begin with itself
    repeat.set_metadata("llvm.loop", options)


def when(condition: Mask) -> AbstractContextManager[Any]:
    """Code that runs only if a condition on indices holds."""
    return _builder.get().if_then(condition.value)


def choose(condition: Mask, a: Integer, b: Integer) -> Index:
    return Index(_builder.get().select(condition.value, *Index.operands(a, b)))


def _intrinsic(symbol: str, result: Any, operands: Sequence[Any]) -> Any:
    builder, signature = _builder.get(), ir.FunctionType(result, [each.type for each in operands])
    function = builder.module.globals.get(symbol) or ir.Function(builder.module, signature, symbol)
    return builder.call(function, operands)


def _call(name: str, *numbers: Number) -> Vector:
    operands = Vector.operands(*numbers)
    kind = operands[0].type
    return Vector(_intrinsic(f"llvm.{name}.v{kind.count}f32", kind, operands))


def fma(a: Number, b: Number, c: Number) -> Vector:
    """`a * b + c`, in one instruction where the CPU has it."""
    return _call("fmuladd", a, b, c)


def sqrt(a: Vector) -> Vector:
    return _call("sqrt", a)


def where(mask: Mask, a: Number, b: Number) -> Vector:
    choices = Vector.operands(a, b, lanes=mask.value.type.count)
    return Vector(_builder.get().select(mask.value, *choices))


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
    order = ir.VectorType(_INT32, len(lanes))([_INT32(lane) for lane in lanes])
    return Vector(_builder.get().shuffle_vector(a.value, b.value, order))


def join(parts: Sequence[Vector]) -> Vector:
    """One wide vector, as `Rows` gives, from a power of two of them."""
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [shuffle(a, b, range(2 * a.lanes)) for a, b in pairs]
    return parts[0]


class Bits(_Traced):
    """The lanes of a `Vector`, as 32-bit integers."""

    @staticmethod
    def of(vector: Vector) -> Bits:
        return Bits(_builder.get().bitcast(vector.value, ir.VectorType(_INT32, vector.lanes)))

    @staticmethod
    def operands(bits: Bits, other: Bits | int) -> list[Any]:  # type: ignore[override]
        kind = bits.value.type
        return [bits.value, other.value if isinstance(other, Bits) else kind([other] * kind.count)]

    __add__, __sub__, __lshift__ = _operator("add"), _operator("sub"), _operator("shl")
    __and__, __or__ = _operator("and_"), _operator("or_")

    def at_least(self, other: Bits) -> Bits:
        builder, pair = _builder.get(), (self.value, other.value)
        return Bits(builder.select(builder.icmp_signed(">", *pair), *pair))

    def at_most(self, other: Bits) -> Bits:
        builder, pair = _builder.get(), (self.value, other.value)
        return Bits(builder.select(builder.icmp_signed("<", *pair), *pair))

    def as_floats(self) -> Vector:
        kind = ir.VectorType(_FLOAT, self.value.type.count)
        return Vector(_builder.get().bitcast(self.value, kind))


def _broadcast(scalar: Any) -> Vector:
    first = Vector(_builder.get().insert_element(_FLOATS(ir.Undefined), scalar, _INT32(0)))
    return shuffle(first, first, [0] * LANES)


def _wrap(context: Any, kind: Any, value: Any) -> Any:
    builder = _builder.get()
    if isinstance(kind, types.BaseTuple):
        members: Any = kind
        wrapped = tuple(
            _wrap(context, each, builder.extract_value(value, n)) for n, each in enumerate(members)
        )
        named = isinstance(kind, types.BaseNamedTuple)
        return members.instance_class(*wrapped) if named else wrapped
    if isinstance(kind, types.Array):
        return Memory(context.make_array(kind)(context, builder, value).data)
    if isinstance(kind, types.Float):
        return _broadcast(context.cast(builder, value, kind, types.float32))
    return Index(context.cast(builder, value, kind, types.int64))


def _align_stack(builder: Any) -> None:
    """Align the stack to a cache line, or spilled vectors may straddle two, which is far slower."""
    anchor = _variable(_INT32)
    anchor.align = 64
    use = ir.FunctionType(ir.VoidType(), [anchor.type])
    builder.asm(use, "", "r", [anchor], side_effect=True)  # no instruction, but it keeps the anchor


def traced(function: Callable[..., None]) -> Callable[..., None]:
    """Make `function` callable from a kernel, into which it is inlined.

    Arrays reach it as `Memory`, integers as `Index`, floats as `Vector`, and tuples as tuples.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        token = _builder.set(builder)
        try:
            _align_stack(builder)
            function(*_wrap(context, signature.args[0], values[0]))
        finally:
            _builder.reset(token)

    def declare(typing_context: Any, *kinds: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(declare)
