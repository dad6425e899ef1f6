"""Short vectors of float32 for kernels, which the processor works on all at once.

numba vectorises a plain loop by itself, but its checks and remainders cost more than a short loop
does. Here a kernel steps through its rows `LANES` or `WIDE` values at a time. Vectors take the
usual arithmetic and comparisons, with each other and with numbers. Nothing checks bounds, so rows
are padded.

Each function is written in NumPy, which says what it does, and is followed by what numba compiles
in its place: LLVM's portable vector instructions.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from acqd.jit import FAST_MATH, Function, Singles

LANES = 16
WIDE = 4 * LANES
"""Four sums side by side hide the latency of an addition."""

Vector: TypeAlias = Any

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)


def padded(length: int) -> int:
    return -(-length // WIDE) * WIDE


def aligned(*shape: int) -> Singles:
    """Zeros that start on a cache line, since a load that crosses one takes twice as long."""
    memory = np.zeros(math.prod(shape) + LANES, np.float32)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + math.prod(shape)].reshape(shape)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, lanes: int, is_mask: bool = False) -> None:
        self.lanes, self.is_mask = lanes, is_mask
        self.llvm = ir.VectorType(ir.IntType(1) if is_mask else _FLOAT, lanes)
        super().__init__(f"{'mask' if is_mask else 'vector'}{lanes}")


register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


class _Call:
    """One call that is being compiled."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder = context, builder
        self.arguments = list(zip(values, signature.args, strict=True))
        self.lanes = _lanes(signature.return_type, *signature.args)

    def vector(self, which: int) -> Any:
        """An argument as a vector. A number is repeated."""
        value, kind = self.arguments[which]
        if isinstance(kind, _VectorType):
            return value
        number = self.context.cast(self.builder, value, kind, types.float32)
        first = self.builder.insert_element(self.constant(0), number, _INDEX(0))
        return self.shuffle(first, [0] * self.lanes)

    def constant(self, *values: float) -> Any:
        numbers = [_FLOAT(float(value)) for value in values] * (self.lanes // len(values))
        return ir.Constant(ir.VectorType(_FLOAT, self.lanes), numbers)

    def shuffle(self, vector: Any, lanes: list[int]) -> Any:
        """A lane beyond the last gives 0."""
        order = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
        return self.builder.shuffle_vector(vector, ir.Constant(vector.type, None), order)

    def pointer(self, index_end: int | None = None) -> Any:
        """To the vector at the index that follows the first argument, a C-contiguous array."""
        (value, kind), *index = self.arguments[:index_end]
        array, offset = self.context.make_array(kind)(self.context, self.builder, value), None
        for axis, (place, place_kind) in enumerate(index):
            step = self.context.cast(self.builder, place, place_kind, types.intp)
            length = self.builder.extract_value(array.shape, axis)
            offset = self.builder.add(self.builder.mul(offset, length), step) if axis else step
        pointer_type = ir.VectorType(_FLOAT, self.lanes).as_pointer()
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), pointer_type)

    def add(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=FAST_MATH)

    def larger(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def fold(self, combine: Callable[[Any, Any], Any]) -> Any:
        vector, lanes = self.vector(0), self.lanes
        while lanes := lanes // 2:
            vector = combine(*(self.shuffle(vector, [*range(i, i + lanes)]) for i in (0, lanes)))
        return self.builder.extract_element(vector, _INDEX(0))

    def intrinsic(self, name: str, *values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [value.type for value in values])
        return self.builder.call(self.builder.module.declare_intrinsic(name, (), kind), values)


def _lanes(*kinds: Any) -> int:
    return next((kind.lanes for kind in kinds if isinstance(kind, _VectorType)), 0)


def _same(*kinds: Any) -> Any:
    return _VectorType(_lanes(*kinds)) if _lanes(*kinds) else None


def _mask(*kinds: Any) -> Any:
    return _VectorType(_lanes(*kinds), is_mask=True) if _lanes(*kinds) else None


def _compiled(
    result: Any, build: Callable[[_Call], Any], *patterns: tuple[Any, ...]
) -> Callable[[Function], Function]:
    """`result` is a numba type, or a function that gives it from the types of the arguments."""

    def result_type(a: Any = None, b: Any = None, c: Any = None, d: Any = None) -> Any:
        return result if isinstance(result, types.Type) else result(a, b, c, d)

    def register(function: Function) -> Function:
        type_callable(function)(lambda _: result_type)
        for pattern in patterns or [(types.VarArg(types.Any),)]:
            lower_builtin(function, *pattern)(lambda *call: build(_Call(*call)))
        return function

    return register


def _register_operators() -> None:
    pairs = (_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)
    for name, instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):

        def calculate(call: _Call, instruction: str = instruction) -> Any:
            operands = call.vector(0), call.vector(1)
            return getattr(call.builder, instruction)(*operands, flags=FAST_MATH)

        for function in getattr(operator, name), getattr(operator, f"i{name}"):
            _compiled(_same, calculate, *pairs)(function)
    for function, sign in (operator.lt, "<"), (operator.gt, ">"), (operator.ge, ">="):

        def compare(call: _Call, sign: str = sign) -> Any:
            return call.builder.fcmp_ordered(sign, call.vector(0), call.vector(1))

        _compiled(_mask, compare, *pairs)(function)
    _compiled(_mask, lambda c: c.builder.and_(c.vector(0), c.vector(1)), pairs[0])(operator.and_)


_register_operators()


@_compiled(_VectorType(LANES), lambda call: call.builder.load(call.pointer(), align=4))
def load(array: Singles, *index: int) -> Vector:
    """The `LANES` values from `array[*index]` on."""
    return array[index[:-1]][index[-1] :][:LANES].copy()


@_compiled(_VectorType(WIDE), lambda call: call.builder.load(call.pointer(), align=4))
def load_wide(array: Singles, *index: int) -> Vector:
    return array[index[:-1]][index[-1] :][:WIDE].copy()


def _store(call: _Call) -> Any:
    call.builder.store(call.vector(-1), call.pointer(-1), align=4)
    return call.context.get_dummy_value()


@_compiled(types.none, _store)
def store(array: Singles, *index_and_vector: Any) -> None:
    *row, start, vector = index_and_vector
    array[tuple(row)][start : start + len(vector)] = vector


@_compiled(_VectorType(LANES), lambda call: call.vector(0))
def full(value: float) -> Vector:
    return np.full(LANES, value, np.float32)


@_compiled(_VectorType(WIDE), lambda call: call.vector(0))
def full_wide(value: float) -> Vector:
    return np.full(WIDE, value, np.float32)


@_compiled(_VectorType(LANES), lambda call: call.add(call.vector(0), call.constant(*range(LANES))))
def count_from(first: float) -> Vector:
    return np.float32(first) + np.arange(LANES, dtype=np.float32)


@_compiled(_same, lambda call: call.builder.select(*map(call.vector, range(3))))
def where(mask: Vector, a: Vector, b: Vector) -> Vector:
    return np.asarray(np.where(mask, a, b), np.float32)


@_compiled(_same, lambda call: call.larger(call.vector(0), call.vector(1)))
def maximum(a: Vector, b: Vector) -> Vector:
    return np.maximum(a, b).astype(np.float32)


@_compiled(_same, lambda call: call.intrinsic(f"llvm.floor.v{call.lanes}f32", call.vector(0)))
def floor(vector: Vector) -> Vector:
    return np.floor(vector)


@_compiled(types.float32, lambda call: call.fold(call.add))
def total(vector: Vector) -> float:
    return float(vector.sum())


@_compiled(types.float32, lambda call: call.fold(call.larger))
def largest(vector: Vector) -> float:
    return float(vector.max())


def _shifted(call: _Call, vector: Any, by: int) -> Any:
    return call.shuffle(vector, [call.lanes] * by + [*range(call.lanes - by)])


def _running_total(call: _Call) -> Any:
    vector = call.vector(0)
    for step in range(call.lanes.bit_length() - 1):
        vector = call.add(vector, _shifted(call, vector, 2**step))
    return vector


@_compiled(_same, _running_total)
def running_total(vector: Vector) -> Vector:
    return np.cumsum(vector)


def _previous(call: _Call) -> Any:
    order = [call.lanes - 1, *range(call.lanes, 2 * call.lanes - 1)]
    lanes = ir.Constant(ir.VectorType(_INDEX, call.lanes), order)
    return call.builder.shuffle_vector(call.vector(0), call.vector(1), lanes)


@_compiled(_same, _previous)
def previous(earlier: Vector, vector: Vector) -> Vector:
    """For each lane of `vector`, the one before it. `earlier` is the vector before."""
    return np.append(earlier[-1], vector[:-1])


@_compiled(_same, lambda call: call.shuffle(call.vector(0), [call.lanes - 1] * call.lanes))
def last(vector: Vector) -> Vector:
    """The last lane, repeated."""
    return np.full_like(vector, vector[-1])


def _bits(call: _Call) -> Any:
    packed = call.builder.bitcast(call.vector(0), ir.IntType(call.lanes))
    return call.builder.zext(packed, ir.IntType(64))


@_compiled(types.int64, _bits)
def bits(mask: Vector) -> int:
    """Bit i is lane i."""
    return sum(1 << int(lane) for lane in np.flatnonzero(mask))


@_compiled(types.int64, lambda call: call.builder.cttz(call.arguments[0][0], ir.IntType(1)(0)))
def lowest_bit(number: int) -> int:
    return (number & -number).bit_length() - 1
