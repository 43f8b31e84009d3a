"""Turns off reference counts in a routine that only borrows its caller's arrays.

numba counts a reference at every view and every call, and prunes only some of the counts. Each of the others is an
atomic call, often inside a hot loop.
"""

from typing import Any

from numba.core import ir, types
from numba.core.compiler_machinery import AnalysisPass, register_pass

_VIEWS = {"getattr", "getitem", "static_getitem", "build_tuple", "exhaust_iter", "getiter", "iternext", "pair_first"}


@register_pass(mutates_CFG=False, analysis_only=True)
class BorrowArrays(AnalysisPass):  # type: ignore[misc]
    """The caller keeps its arrays alive, so references need counting only where an array may begin or leave."""

    _name = "riskbatch_borrow_arrays"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        """Returns False, which tells numba that the code is unchanged: only its context may be."""
        statements = (statement for block in state.func_ir.blocks.values() for statement in block.body)
        has_lists = any(isinstance(kind, types.List) for kind in state.typemap.values())
        if not has_lists and not any(_may_own_memory(state, statement) for statement in statements):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


def _may_own_memory(state: Any, statement: Any) -> bool:
    if isinstance(statement, ir.Return | ir.SetItem | ir.StaticSetItem):
        return _has_memory(state, statement.value)
    if not isinstance(statement, ir.Assign) or not isinstance(value := statement.value, ir.Expr):
        return False
    is_copy = value.op not in _VIEWS or (value.op == "getitem" and _has_memory(state, value.index))
    return is_copy and _has_memory(state, statement.target)


def _has_memory(state: Any, variable: Any) -> bool:
    return bool(state.targetctx.data_model_manager[state.typemap[variable.name]].contains_nrt_meminfo())
