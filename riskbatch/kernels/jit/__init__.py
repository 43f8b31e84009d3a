"""The decorators that compile kernels. All kernels are serial: Dask gives the parallelism."""

from typing import Any, cast

import numba

from riskbatch.kernels.jit.intrinsics import Function

# The first and last versions whose private names are known to work. Any other gets numba's public means.
_OLDEST_TRIED, _NEWEST_TRIED = (0, 61), (0, 68)

if _OLDEST_TRIED <= numba.version_info.short <= _NEWEST_TRIED:
    from riskbatch.kernels.jit.compiler import as_kernel, as_routine
else:
    from riskbatch.kernels.jit.fallback import as_kernel, as_routine

# Fused multiply-add only: the other fast-math flags would drop NaN and infinity checks.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """The function as an entry point for Python, compiled on its first call and cached on disk."""
    return cast(Function, as_kernel(function, _OPTIONS | {"nogil": True}))


def routine(function: Function) -> Function:
    """The function as a part of kernels. Called from Python it runs uncompiled."""
    return as_routine(function, _OPTIONS)


def inline(function: Function) -> Function:
    """The function as a routine that is always inlined, so that the loop around it can be vectorised."""
    return as_routine(function, _OPTIONS | {"forceinline": True})


def reduction(function: Function) -> Function:
    """The function as a routine whose sums may be reordered, which lets them run in vector lanes."""
    return as_routine(function, _OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}})
