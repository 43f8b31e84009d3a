"""Eight doubles handled as one value. A kernel gives each lane its own factor node.

LLVM maps the value to one AVX-512 register or to several narrower ones. Arrays that hold lanes have the shape
(rows, LANES) and are C-contiguous.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import inline, routine
from riskbatch.kernels.jit.intrinsics import instruction

LANES = 8
Lanes = Floats

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


register_model(_LanesType)(_LanesModel)
_LANES = _LanesType()


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_row_pointer(context, builder, signature, arguments), align=8)


@instruction(_emit_load, lambda array, row: _LANES if array.layout == "C" else None)
def load(array: Floats, row: int) -> Lanes:
    """The lanes in one row of an array of rows by LANES. The row is never checked."""
    return array[row].copy()


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


@instruction(_emit_store, lambda array, row, lanes: types.none if array.layout == "C" else None)
def store(array: Floats, row: int, lanes: Lanes) -> None:
    """Writes the lanes to one row of an array of rows by LANES. The row is never checked."""
    array[row] = lanes


def _emit_splat(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = context.cast(builder, arguments[0], signature.args[0], types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


@instruction(_emit_splat, lambda value: _LANES)
def splat(value: float) -> Lanes:
    """Lanes that all hold the value."""
    return np.full(LANES, value)


def _emit_any_above(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


@instruction(_emit_any_above, lambda lanes, limit: types.boolean)
def any_above(lanes: Lanes, limit: Lanes) -> bool:
    """Whether any lane exceeds the same lane of `limit`."""
    return bool((lanes > limit).any())


def _emit_larger(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)


@instruction(_emit_larger, lambda first, second: _LANES)
def larger(first: Lanes, second: Lanes) -> Lanes:
    """The larger value in each lane; `second` where either is NaN."""
    return np.where(first > second, first, second)


def _emit_root(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    shape = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(builder.module.declare_intrinsic(f"llvm.sqrt.v{LANES}f64", fnty=shape), arguments)


@instruction(_emit_root, lambda lanes: _LANES)
def root(lanes: Lanes) -> Lanes:
    """The square root of each lane."""
    return np.sqrt(lanes)


def _emit_total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    lanes, width = arguments[0], LANES // 2
    while width:
        turned = ir.VectorType(_INDEX, LANES)([(lane + width) % LANES for lane in range(LANES)])
        lanes, width = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, turned)), width // 2
    return builder.extract_element(lanes, _INDEX(0))


@instruction(_emit_total, lambda lanes: types.float64)
def total(lanes: Lanes) -> float:
    """The sum of the lanes."""
    return float(lanes.sum())


def _define_arithmetic(operation: Any, opcode: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, opcode)(*arguments, flags=["contract"])

    instruction(emit, lambda left, right: _LANES if left == right == _LANES else None, _LanesType, _LanesType)(
        operation
    )


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")


@routine
def lane_rows(rows: int) -> Floats:
    """An uninitialised array of rows by LANES, aligned so that no row straddles two cache lines."""
    memory = np.empty((rows + 1) * LANES)
    skip = (-np.int64(memory.ctypes.data) // 8) % LANES
    return memory[skip : skip + rows * LANES].reshape(rows, LANES)


@inline
def whole_vectors(count: int) -> int:
    """The count, rounded up to a multiple of LANES."""
    return (count + LANES - 1) & -LANES
