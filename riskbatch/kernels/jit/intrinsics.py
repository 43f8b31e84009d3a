"""Operations written as LLVM instructions, each with the plain Python that runs when nothing is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import types
from numba.extending import lower_builtin, type_callable

Function = TypeVar("Function", bound=Callable[..., Any])
Emit = Callable[[Any, Any, Any, Any], Any]


def instruction(emit: Emit, result: Callable[..., Any], *argument_types: Any) -> Callable[[Function], Function]:
    """A decorator by which `emit` compiles a function's calls; `result` gives their type from the arguments' types."""

    def register(function: Function) -> Function:
        type_callable(function)(lambda context: result)
        lower_builtin(function, *argument_types or [types.VarArg(types.Any)])(emit)
        return function

    return register


def _emit_same_bits(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@instruction(_emit_same_bits, lambda value: types.int64 if value == types.float64 else types.float64)
def same_bits(value: Any) -> Any:
    """A float's bits as an integer, or the reverse."""
    return np.float64(value).view(np.int64) if isinstance(value, float) else np.int64(value).view(np.float64)


def _emit_polynomial(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    packed, x = arguments
    coefficients = [builder.extract_value(packed, index) for index in range(len(signature.args[0]))]

    def horner(terms: list[Any], point: Any) -> Any:
        total = terms[0]
        for term in terms[1:]:
            total = builder.fadd(builder.fmul(total, point, flags=["contract"]), term, flags=["contract"])
        return total

    # Even and odd powers form two chains, which halves the wait for each product.
    square = builder.fmul(x, x)
    return horner([horner(coefficients[start::-2][::-1], square) for start in (-2, -1)], x)


@instruction(_emit_polynomial, lambda coefficients, x: types.float64)
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """The polynomial's value at x, given its coefficients with the highest power first.

    It is unrolled, as an inner loop would stop the loop around it from vectorising.
    """
    return float(np.polyval(coefficients, x))
