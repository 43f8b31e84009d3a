"""The decorators that compile kernels. All kernels are serial: Dask gives the parallelism."""

import functools
import inspect
from typing import Any, cast

import numba

from riskbatch.kernels.jit.cache import keep_on_disk
from riskbatch.kernels.jit.compiler import Compiler, compile_routine
from riskbatch.kernels.jit.intrinsics import Function, instruction

# Fused multiply-add only: the other fast-math flags would drop NaN and infinity checks.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """An entry point for Python, compiled on its first call and cached on disk."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, pipeline_class=Compiler, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        keep_on_disk(dispatcher)
    return cast(Function, dispatcher)


def routine(function: Function) -> Function:
    """A part of a kernel. Called from Python it runs uncompiled."""
    return _part(function, _OPTIONS)


def inline(function: Function) -> Function:
    """A routine that is always inlined, so that the loop around it can be vectorised."""
    return _part(function, _OPTIONS | {"forceinline": True})


def reduction(function: Function) -> Function:
    """A routine whose sums may be reordered, which lets them run in vector lanes."""
    return _part(function, _OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}})


def _part(function: Function, options: dict[str, Any]) -> Function:
    """Compiled once for each set of argument types, whoever calls it."""
    compiled = functools.cache(functools.partial(compile_routine, function, options))

    @functools.wraps(function)
    def signature_for(*arguments: Any, **keywords: Any) -> Any:
        given = inspect.signature(function).bind(*arguments, **keywords).args
        return compiled(tuple(map(numba.types.unliteral, given))).signature

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        part = compiled(signature.args)
        context.add_linking_libs([part.library])
        return context.call_internal(builder, part.fndesc, signature, arguments)

    return instruction(emit, signature_for)(function)
