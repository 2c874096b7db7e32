"""SIMD arithmetic and a cache hint for Numba kernels, which have no Python spelling.

A block is a C-ordered float array with a column a point. The length of the tuple `batch` tells
the compiler their number, so that a row is one register, and eight columns are one cache line.
"""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_CACHE_LINE = 64


def empty_block(rows: int, width: int) -> np.ndarray:
    """A block whose rows do not straddle cache lines."""
    storage = np.empty(rows * width + _CACHE_LINE // 8)
    start = -storage.ctypes.data % _CACHE_LINE // 8
    return storage[start : start + rows * width].reshape(rows, width)


class _Row(numba.types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Row({width})")
        self.register = ir.VectorType(ir.DoubleType(), width)


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        super().__init__(manager, row, row.register)


def _define(function: Any, instruction: str) -> None:
    @type_callable(function)
    def type_of(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, _Row) and left == right else None

    @lower_builtin(function, _Row, _Row)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, arguments: Any, row: _Row) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, row.register.as_pointer()), [arguments[1]])


@intrinsic
def _load(typing_context: Any, block: Any, index: Any, batch: Any) -> Any:
    row = _Row(len(batch))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, row), align=8)

    return row(block, numba.uint64, batch), generate


@intrinsic
def _store(typing_context: Any, block: Any, index: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, row), align=8)

    return numba.void(block, numba.uint64, row), generate


@intrinsic
def _prefetch(typing_context: Any, block: Any, index: Any, batch: Any) -> Any:
    """Start loading a row. An index out of bounds does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, _Row(len(batch)))
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_close, as_data = flag(0), flag(3), flag(1)
        builder.call(
            hint, [builder.bitcast(address, cgutils.voidptr_t), for_reading, keep_close, as_data]
        )

    return numba.void(block, numba.uint64, batch), generate


load: Any = _load
store: Any = _store
prefetch: Any = _prefetch
