"""Vectors of a length fixed at compile time, as values in compiled loops.

LLVM maps a vector of any size onto the registers that the processor has, so nothing here names
an instruction set. Vectors take +, −, × and ÷, with each other or with a number on the right.

A length is given as `Lanes`, a tuple of that many zeros. A tuple's length is part of its type, so
Numba compiles and caches a loop once for each length. Lengths must be powers of two: LLVM carries
any other vector through a loop element by element, which measured twice as slow.

Arrays must be C-contiguous. A place in one counts elements from its first, and is not checked.
"""

import operator
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

from llvmlite import ir
from numba import extending, types

from coded_als.kernels import compiled

LINE_BYTES = 64  # a cache line on x86 and on most ARM processors
Lanes: TypeAlias = tuple[int, ...]
_Loop = TypeVar("_Loop", bound=Callable[..., Any])
_SOURCES = zlib.crc32(Path(__file__).read_bytes() + Path(compiled.__file__).read_bytes())
_INT8, _INT32 = ir.IntType(8), ir.IntType(32)
_FLAGS = ("contract",)  # a product and a sum may become one instruction


def vector_loop(loop: _Loop, **options: bool) -> _Loop:
    """Compile a loop that may use vectors. It counts no references, so it can create no array."""
    # Numba's cache watches only the loop's own file, so the name gets this file's checksum.
    loop.__qualname__ += f"_{_SOURCES:08x}"
    return compiled.compiled(loop, _nrt=False, **options)


def inner_loop(loop: _Loop) -> _Loop:
    """Compile a `vector_loop` that only other loops of its file call. Python must never call it."""
    return vector_loop(loop, no_cpython_wrapper=True)


def inlined_loop(loop: _Loop) -> _Loop:
    """Compile an `inner_loop` into its callers, as passing many arrays slows down a short row."""
    return vector_loop(loop, no_cpython_wrapper=True, forceinline=True)


class _Vector(types.Type):  # type: ignore[misc]
    """Numba's type for `count` floats that are computed on together."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@extending.register_model(_Vector)
class _Model(extending.models.PrimitiveModel):  # type: ignore[misc]
    """Tells Numba to hold a `_Vector` as an LLVM vector."""

    def __init__(self, models: Any, kind: _Vector) -> None:
        element = models.lookup(kind.dtype).get_value_type()
        super().__init__(models, kind, ir.VectorType(element, kind.count))


def _intrinsic(define: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], extending.intrinsic(define))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    """Return a pointer to `kind`, from an intrinsic's first two arguments: an array and a place."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    place = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [place]), kind.as_pointer())


def _pick(builder: Any, left: Any, right: Any, lanes: list[int]) -> Any:
    """Return the given lanes of two vectors laid end to end."""
    mask = ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes)
    return builder.shuffle_vector(left, right, mask)


def _fold(builder: Any, vector: Any, count: int) -> Any:
    """Add a vector's halves until `count` lanes are left."""
    while (size := vector.type.count) > count:
        low = _pick(builder, vector, vector, list(range(size // 2)))
        vector = builder.fadd(low, _pick(builder, vector, vector, list(range(size // 2, size))))
    return vector


@_intrinsic
def zeros(_: Any, array: Any, lanes: Any) -> Any:
    """Return a vector of zeros in the array's precision."""

    def emit(context: Any, _: Any, signature: Any, __: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return _Vector(array.dtype, len(lanes))(array, lanes), emit


@_intrinsic
def at(_: Any, array: Any, place: Any) -> Any:
    """Return the element at a place in an array. Indexing would first test for a negative place."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(_pointer(context, builder, signature, arguments, kind))

    return array.dtype(array, place), emit


@_intrinsic
def load(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    """Return the vector that starts at a place in an array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(_pointer(context, builder, signature, arguments, kind), align=1)

    return _Vector(array.dtype, len(lanes))(array, place, lanes), emit


@_intrinsic
def store(_: Any, array: Any, place: Any, vector: Any) -> Any:
    """Write a vector to a place in an array of the same precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], pointer, align=1)

    return (types.void(array, place, vector), emit) if array.dtype == vector.dtype else None


@_intrinsic
def prefetch(_: Any, array: Any, place: Any, lanes: Any) -> Any:
    """Start fetching into the cache the vector that `load` would return. This cannot fault."""
    size = len(lanes) * array.dtype.bitwidth // 8

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, signature, arguments, _INT8)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *[_INT32] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        for_reading, keep_close, as_data = map(_INT32, (0, 3, 1))
        for offset in range(0, size, LINE_BYTES):
            line = builder.gep(pointer, [_INT32(offset)])
            builder.call(hint, [line, for_reading, keep_close, as_data])

    return types.void(array, place, lanes), emit


@_intrinsic
def wide(_: Any, vector: Any) -> Any:
    """Return a vector in float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fpext(arguments[0], context.get_value_type(signature.return_type))

    return _Vector(types.float64, vector.count)(vector), emit


@_intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """Return one element of a vector."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return vector.dtype(vector, types.intp), emit


@_intrinsic
def total(_: Any, vector: Any) -> Any:
    """Return the sum of a vector's elements."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.extract_element(_fold(builder, arguments[0], 1), _INT32(0))

    return vector.dtype(vector), emit


@_intrinsic
def four_totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the `total` of each of four vectors, as one vector. They share the shuffles."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        def add_neighbours(left: Any, right: Any) -> Any:
            evens = _pick(builder, left, right, [0, 2, 4, 6])
            return builder.fadd(evens, _pick(builder, left, right, [1, 3, 5, 7]))

        folded = [_fold(builder, vector, 4) for vector in arguments]
        return add_neighbours(add_neighbours(*folded[:2]), add_neighbours(*folded[2:]))

    return _Vector(a.dtype, 4)(a, a, a, a), emit


def _define_operator(instruction: str, *operators: Any) -> None:
    """Make Python's operators on a vector compile to an LLVM instruction."""

    def result_type(left: Any, right: Any) -> Any:
        fits = isinstance(left, _Vector) and (right == left or isinstance(right, types.Float))
        return left if fits else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (left, right), (kind, right_kind) = arguments, signature.args
        if right_kind != kind:
            number = context.cast(builder, right, right_kind, kind.dtype)
            first = builder.insert_element(left, number, _INT32(0))
            right = _pick(builder, first, first, [0] * kind.count)
        return getattr(builder, instruction)(left, right, flags=_FLAGS)

    for each in operators:
        extending.type_callable(each)(lambda _: result_type)
        extending.lower_builtin(each, _Vector, _Vector)(emit)
        extending.lower_builtin(each, _Vector, types.Float)(emit)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)
