"""What `min`, `max`, `np.empty` and `np.zeros` mean inside kernels.

numba compiles a function of its own for each of these and each set of types. These give the same results in place.
"""

import operator
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target

from riskbatch.kernels.jit.intrinsics import instruction


def _common_type(first: Any, second: Any = None, third: Any = None, fourth: Any = None) -> Any:
    given = [kind for kind in (first, second, third, fourth) if kind is not None]
    if second is None:
        given = list(first) if isinstance(first, types.BaseTuple) else [None]
    is_real = all(isinstance(kind, types.Integer | types.Float | types.Boolean) for kind in given)
    return cpu_target.typing_context.unify_types(*given) if is_real else None


def _extreme(beats: Callable[[Any, Any], Any]) -> Callable[..., None]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, given = signature.return_type, signature.args
        if len(given) == 1:
            arguments, given = cgutils.unpack_tuple(builder, arguments[0]), given[0]
        best, *others = (context.cast(builder, *pair, kind) for pair in zip(arguments, given, strict=True))
        compare = context.get_function(beats, types.boolean(kind, kind))
        for value in others:
            best = builder.select(compare(builder, (value, best)), value, best)
        return best

    @instruction(emit, _common_type)
    def min_or_max() -> None:
        """Of two to four numbers, or of a tuple. As in Python, a NaN wins only if it is first."""

    return min_or_max


def _array_type(shape: Any, dtype: Any = None) -> Any:
    lengths = list(shape) if isinstance(shape, types.BaseTuple) else [shape]
    if not all(isinstance(length, types.Integer) for length in lengths):
        return None
    return types.Array(types.float64 if dtype is None else dtype.dtype, len(lengths), "C")


def _allocator(*, is_zeroed: bool) -> Callable[..., None]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.np.arrayobj import _empty_nd_impl, _parse_shape

        shape = _parse_shape(context, builder, signature.args[0], arguments[0])
        array = _empty_nd_impl(context, builder, signature.return_type, shape)
        if is_zeroed:
            cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
        return array._getvalue()

    @instruction(emit, _array_type)
    def empty_or_zeros() -> None:
        """Takes a shape, and perhaps a dtype."""

    return empty_or_zeros


_NUMPY = ModuleType("numpy")
vars(_NUMPY).update(vars(np), empty=_allocator(is_zeroed=False), zeros=_allocator(is_zeroed=True))
_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt)}


def with_stand_ins(function: Callable[..., Any]) -> FunctionType:
    """A copy to compile. Nothing changes for other users of numba in this process."""
    names = _BUILTINS | {name: _NUMPY if value is np else value for name, value in function.__globals__.items()}
    return FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
