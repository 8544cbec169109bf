"""A SIMD value for Numba: eight doubles that move through a kernel together, one for each of eight pairs.

The loops here are a few iterations long. LLVM does not vectorise those by itself, and BLAS spends longer packing such
small matrices than multiplying them. LLVM maps the type to whatever vector registers the processor has.

Compiled code calls each intrinsic without its first argument. All offsets count doubles.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager, models
from numba.core.typing import Signature

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
Pointer = Any  # a `double *` inside compiled code
#: An intrinsic's signature, and the function that generates its code.
_Lowering = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]]
intrinsic: Callable[[Callable[..., _Lowering | None]], Callable[..., Any]] = extending.intrinsic


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@extending.register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: _LanesType) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _lower(signature: Signature, generate: Callable[..., ir.Value]) -> _Lowering:
    """For `generate(builder, *arguments)`."""
    return signature, lambda _, builder, __, arguments: generate(builder, *arguments)


def _vector_pointer(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())


def _call(builder: ir.IRBuilder, name: str, *vectors: ir.Value) -> ir.Value:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f64"), vectors)


@intrinsic
def address(_: object, array: types.Array, offset: types.Type) -> _Lowering | None:
    """A pointer into a C-contiguous array of doubles."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]) -> ir.Value:
        return builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])

    if array.layout == "C" and array.dtype == types.float64:
        return types.CPointer(types.float64)(array, types.intp), generate
    return None


@intrinsic
def advance(_: object, pointer: types.Type, offset: types.Type) -> _Lowering:
    return _lower(pointer(pointer, types.intp), lambda builder, start, step: builder.gep(start, [step]))


@intrinsic
def load(_: object, pointer: types.Type, offset: types.Type) -> _Lowering:
    return _lower(
        _lanes(pointer, types.intp), lambda builder, *at: builder.load(_vector_pointer(builder, *at), align=8)
    )


@intrinsic
def store(_: object, pointer: types.Type, offset: types.Type, value: types.Type) -> _Lowering:
    def generate(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value, value: ir.Value) -> None:
        builder.store(value, _vector_pointer(builder, pointer, offset), align=8)

    return _lower(types.void(pointer, types.intp, _lanes), generate)


@intrinsic
def splat(_: object, scalar: types.Type) -> _Lowering:
    """The same number in every lane."""

    def generate(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
        index = ir.IntType(32)
        first = builder.insert_element(_VECTOR(ir.Undefined), scalar, index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)([0] * LANES))

    return _lower(_lanes(types.float64), generate)


@intrinsic
def fma(_: object, a: types.Type, b: types.Type, c: types.Type) -> _Lowering:
    """a b + c."""
    return _lower(_lanes(_lanes, _lanes, _lanes), lambda builder, *terms: _call(builder, "fmuladd", *terms))


@intrinsic
def where_larger(_: object, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type) -> _Lowering:
    """`then` in the lanes where |a| > |b|, and `otherwise` in the rest."""

    def generate(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, *choices: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", _call(builder, "fabs", a), _call(builder, "fabs", b)), *choices)

    return _lower(_lanes(_lanes, _lanes, _lanes, _lanes), generate)


def _define(function: Callable[..., object], instruction: str) -> None:
    extending.type_callable(function)(lambda _: lambda a, b: _lanes if a == b == _lanes else None)
    register = extending.lower_builtin(function, _lanes, _lanes)
    register(lambda _, builder, __, arguments: getattr(builder, instruction)(*arguments))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
