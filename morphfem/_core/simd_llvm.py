"""The operations of ``simd`` as one vector instruction each, written in LLVM's own language.

Numba does not turn three or four similar statements into one vector instruction by itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from morphfem._core.jit import kernel

_WIDTH = 4
# Callers do not pass the typing context that an intrinsic takes first, which its own type misses.
_intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


class _SimdVector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_SimdVector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, simd: _SimdVector) -> None:
        scalar = manager.lookup(simd.dtype).get_value_type()
        super().__init__(manager, simd, ir.VectorType(scalar, _WIDTH))


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], index_type, types.intp)
    first = builder.gep(data, [builder.mul(index, index.type(_WIDTH))])
    return builder.bitcast(
        first, context.get_value_type(_SimdVector(array_type.dtype)).as_pointer()
    )


@_intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """Return ``array[row]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return _SimdVector(array.dtype)(array, row), generate


@_intrinsic
def store(typing: Any, array: Any, row: Any, simd: Any) -> Any:
    """Set ``array[row] = simd``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=4)

    return types.void(array, row, simd), generate


@_intrinsic
def zeros(typing: Any, array: Any) -> Any:
    """Return zero lanes in the precision of ``array``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return _SimdVector(array.dtype)(array), generate


def _fused(builder: Any, total: Any, factor: Any, vector: Any) -> Any:
    factors = vector.type(None)
    for lane in range(_WIDTH):
        factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
    flags = ("contract",)
    return builder.fadd(total, builder.fmul(factors, vector, flags=flags), flags=flags)


@_intrinsic
def add_scaled(typing: Any, total: Any, scale: Any, simd: Any) -> Any:
    """Return ``total + scale * simd``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fused(builder, *arguments)

    return total(total, total.dtype, simd), generate


@_intrinsic
def add_row(
    typing: Any, total: Any, begin: Any, end: Any, columns: Any, entries: Any, x: Any
) -> Any:
    """Return ``total`` plus ``entries[i] * x[columns[i]]`` for ``i`` from ``begin`` to ``end``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        indices, factors, rows = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[3:], arguments[3:], strict=True)
        )
        rows = builder.bitcast(rows, arguments[0].type.as_pointer())
        result = cgutils.alloca_once_value(builder, arguments[0])
        with cgutils.for_range(builder, arguments[2], start=arguments[1]) as loop:
            column = builder.zext(builder.load(builder.gep(indices, [loop.index])), loop.index.type)
            factor = builder.load(builder.gep(factors, [loop.index]))
            kind = signature.args[4].dtype
            if kind == types.uint16:  # The bits of a bfloat16.
                bits = builder.shl(builder.zext(factor, ir.IntType(32)), ir.IntType(32)(16))
                factor, kind = builder.bitcast(bits, ir.FloatType()), types.float32
            factor = context.cast(builder, factor, kind, total.dtype)
            vector = builder.load(builder.gep(rows, [column]), align=4)
            builder.store(_fused(builder, builder.load(result), factor, vector), result)
            body = builder.block
        module = builder.module
        rolled = module.add_metadata(["llvm.loop.unroll.disable"])
        hints = ir.MDValue(module, [rolled, rolled], name=str(len(module.metadata)))
        hints.operands = (hints, rolled)
        body.terminator.set_metadata("llvm.loop", hints)
        return builder.load(result)

    return total(total, types.intp, types.intp, columns, entries, x), generate


@kernel
def _use_each(x: Any, columns: Any, entries: Any) -> None:
    store(x, 0, add_scaled(add_row(zeros(x), 0, 2, columns, entries, x), 4.0, load(x, 0)))


def self_test() -> None:
    """Raise unless this Numba compiles the operations, and they give the right numbers."""
    x = np.arange(8.0).reshape(2, _WIDTH)
    expected = 2 * x[1] + 7 * x[0]
    _use_each(x, np.array([1, 0], np.uint32), np.array([2.0, 3.0]))
    if not np.array_equal(x[0], expected):
        raise ArithmeticError("the vector instructions give wrong results")
