"""A SIMD value for Numba: eight doubles that move through a kernel together, one for each of eight pairs.

The loops here are a few iterations long. LLVM does not vectorise those on its own, and BLAS spends longer packing such
small matrices than multiplying them. LLVM maps the type to whatever vector registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
Pointer = Any  # a `double *` inside compiled code


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _vector_pointer(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f64"), vectors)


@intrinsic
def _address(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.gep(data, [arguments[1]])

    if array.layout == "C" and array.dtype == types.float64:
        return types.CPointer(types.float64)(array, types.intp), generate
    return None


@intrinsic
def _advance(_: Any, pointer: Any, offset: Any) -> Any:
    return pointer(pointer, types.intp), lambda _, builder, __, arguments: builder.gep(arguments[0], arguments[1:])


@intrinsic
def _load(_: Any, pointer: Any, offset: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.load(_vector_pointer(builder, *arguments), align=8)

    return _lanes(pointer, types.intp), generate


@intrinsic
def _store(_: Any, pointer: Any, offset: Any, value: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        builder.store(arguments[2], _vector_pointer(builder, *arguments[:2]), align=8)

    return types.void(pointer, types.intp, _lanes), generate


@intrinsic
def _splat(_: Any, scalar: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)([0] * LANES))

    return _lanes(types.float64), generate


@intrinsic
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _lanes(_lanes, _lanes, _lanes), lambda _, builder, __, arguments: _call(builder, "fmuladd", *arguments)


@intrinsic
def _where_larger(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        sizes = [_call(builder, "fabs", vector) for vector in arguments[:2]]
        return builder.select(builder.fcmp_ordered(">", *sizes), *arguments[2:])

    return _lanes(_lanes, _lanes, _lanes, _lanes), generate


def _define(function: Callable[..., Any], instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: _lanes if a == b == _lanes else None)
    lower_builtin(function, _lanes, _lanes)(lambda _, builder, __, arguments: getattr(builder, instruction)(*arguments))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

# Compiled code calls these without their first argument. All offsets count doubles.
address: Callable[..., Pointer] = _address  # (C-contiguous array, flat offset)
advance: Callable[..., Pointer] = _advance  # (pointer, offset)
load: Callable[..., Any] = _load  # (pointer, offset)
store: Callable[..., None] = _store  # (pointer, offset, lanes)
splat: Callable[..., Any] = _splat  # (scalar): the same number in every lane
fma: Callable[..., Any] = _fma  # (a, b, c): a * b + c
where_larger: Callable[..., Any] = _where_larger  # (a, b, then, otherwise): `then` in the lanes where |a| > |b|
