"""SIMD registers for Numba kernels, which have no Python spelling.

A run of `LANES` numbers stays in a few registers while a sparse row is summed into it. The compiler
would write it back to memory for each entry.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

LANES = 32
_CACHE_LINE = 64


def aligned_zeros(count: int, kind: Any) -> np.ndarray:
    """An array whose runs do not straddle cache lines."""
    size = count * np.dtype(kind).itemsize
    storage = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -storage.ctypes.data % _CACHE_LINE
    return storage[start : start + size].view(kind)


class _Run(numba.types.Type):
    def __init__(self, number: Any) -> None:
        super().__init__(f"Run({number})")
        self.number = number
        self.register = ir.VectorType(
            ir.FloatType() if number.bitwidth == 32 else ir.DoubleType(), LANES
        )


@register_model(_Run)
class _RunModel(models.PrimitiveModel):
    def __init__(self, manager: Any, run: _Run) -> None:
        super().__init__(manager, run, run.register)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    first = builder.gep(
        context.make_array(array)(context, builder, arguments[0]).data, arguments[1:2]
    )
    return builder.bitcast(first, _Run(array.dtype).register.as_pointer())


@intrinsic
def _zeros(typing_context: Any, like: Any) -> Any:
    run = _Run(like.dtype)
    return run(like), lambda *_: ir.Constant(run.register, None)


@intrinsic
def _load(typing_context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _Run(array.dtype)(array, numba.int64), generate


@intrinsic
def _store(typing_context: Any, array: Any, offset: Any, run: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return numba.void(array, numba.int64, run), generate


@intrinsic
def _axpy(typing_context: Any, factor: Any, run: Any, total: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blank, index = ir.Constant(run.register, None), ir.IntType(32)
        first = builder.insert_element(blank, arguments[0], index(0))
        spread = builder.shuffle_vector(
            first, blank, ir.Constant(ir.VectorType(index, LANES), None)
        )
        product = builder.fmul(spread, arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return run(run.number, run, run), generate


@intrinsic
def _transpose(typing_context: Any, array: Any, offset: Any, pitch: Any, tile: Any) -> Any:
    """Write the transpose of a square of runs into an array, a few registers at a time."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = context.make_array(array)(context, builder, arguments[0]).data
        source = context.make_array(tile)(context, builder, arguments[3]).data
        side = 256 // array.dtype.bitwidth
        kind = ir.VectorType(_Run(array.dtype).register.element, side).as_pointer()
        mask, number = ir.VectorType(ir.IntType(32), side), ir.IntType(64)
        for top, left in np.ndindex(LANES // side, LANES // side):
            places = (number((top * side + n) * LANES + left * side) for n in range(side))
            rows = [
                builder.load(builder.bitcast(builder.gep(source, [p]), kind), align=4)
                for p in places
            ]
            for bit in (1 << n for n in range(side.bit_length() - 1)):
                low = [n - bit + side if n & bit else n for n in range(side)]
                high = [n + side if n & bit else n + bit for n in range(side)]
                rows = [
                    builder.shuffle_vector(
                        rows[n & ~bit], rows[n | bit], mask(high if n & bit else low)
                    )
                    for n in range(side)
                ]
            for n, row in enumerate(rows):
                place = builder.add(
                    builder.mul(arguments[2], number(left * side + n)), arguments[1]
                )
                first = builder.gep(target, [builder.add(place, number(top * side))])
                builder.store(row, builder.bitcast(first, kind), align=4)

    return numba.void(array, numba.int64, numba.int64, tile), generate


zeros: Any = _zeros
load: Any = _load
store: Any = _store
axpy: Any = _axpy
transpose: Any = _transpose
