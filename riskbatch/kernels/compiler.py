"""numba's compiler, with less to do.

Left to itself, numba optimises each routine and makes machine code of it, and does so again in every caller. Here a
routine stays LLVM code until a kernel has linked it. This module holds most of our use of numba's private names.
"""

import copy
import functools
import gc
import operator
from collections.abc import Callable, Mapping
from typing import Any

from numba.core import ir, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder, Flags
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.core.typed_passes import NativeLowering

from riskbatch.kernels.stand_ins import with_stand_ins

# They fuse array expressions, which kernels do without, and serve `inspect_types`.
_SKIPPED_PASSES = {"nopython_rewrites", "annotate_types"}
_VIEWS = {"getattr", "getitem", "static_getitem", "build_tuple", "exhaust_iter", "getiter", "iternext", "pair_first"}


class _KernelCode(JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":
            # It only unpacks Python's arguments, but is often longer than the kernel.
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)


class _RoutineCode(JITCodeLibrary):  # type: ignore[misc]
    """numba still simplifies each function as it is added. Without that, loops over inlined routines stay scalar."""

    def _optimize_final_module(self) -> None:
        """Left to the kernel."""

    def _finalize_final_module(self) -> None:
        """Makes no machine code."""
        self._finalized = True


class _Lower(Lower):  # type: ignore[misc]
    def init(self) -> None:
        super().init()
        # The caller keeps its arrays alive, so references need counting only where an array may begin or leave.
        statements = (statement for block in self.func_ir.blocks.values() for statement in block.body)
        has_lists = any(isinstance(kind, types.List) for kind in self.fndesc.typemap.values())
        self.context.enable_nrt = has_lists or any(map(self._may_own_memory, statements))

    def _may_own_memory(self, statement: Any) -> bool:
        if isinstance(statement, ir.Return | ir.SetItem | ir.StaticSetItem):
            return self._has_memory(statement.value)
        if not isinstance(statement, ir.Assign) or not isinstance(value := statement.value, ir.Expr):
            return False
        is_view = value.op in _VIEWS and not (value.op == "getitem" and self._has_memory(value.index))
        return not is_view and self._has_memory(statement.target)

    def _has_memory(self, variable: Any) -> bool:
        return bool(self.context.data_model_manager[self.typeof(variable.name)].contains_nrt_meminfo())

    def lower_binop(self, result_type: Any, expression: Any, operation: Any) -> Any:
        """numba first tries three forms for constant operands, which only powers have."""
        if operation in (operator.pow, operator.ipow):
            return super().lower_binop(result_type, expression, operation)
        signature, typing = self.fndesc.calltypes[expression], self.context.typing_context
        function = typing.resolve_value_type(operation)
        emit = self.context.get_function(function, function.get_call_type(typing, signature.args, {}))
        operands = tuple(map(self._cast_var, (expression.lhs, expression.rhs), signature.args))
        return self.context.cast(self.builder, emit(self.builder, operands), signature.return_type, result_type)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name = "riskbatch_lowering"
    lowering_class = _Lower


@functools.cache
def _typing_context() -> Any:
    """Remembers the types that operators give, which inference asks for again in each of its rounds."""
    context = copy.copy(cpu_target.typing_context)
    resolve = context.resolve_function_type
    remembered = functools.cache(lambda function, arguments: resolve(function, arguments, {}))

    def resolve_function_type(function: Any, arguments: Any, keywords: Any) -> Any:
        is_operator = getattr(getattr(function, "typing_key", function), "__module__", None) == "_operator"
        return remembered(function, tuple(arguments)) if is_operator else resolve(function, arguments, keywords)

    context.resolve_function_type = resolve_function_type
    return context


class Compiler(CompilerBase):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        state.typingctx = _typing_context()
        code = _RoutineCode if state.flags.no_compile else _KernelCode
        state.library = code(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        # Compiling makes a great many objects, and the collector would search the whole heap again and again.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(with_stand_ins(function))
        finally:
            if was_collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.name() not in _SKIPPED_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


def compile_routine(function: Callable[..., Any], options: Mapping[str, Any], argument_types: tuple[Any, ...]) -> Any:
    flags = Flags()
    cpu_target.options.parse_as_flags(flags, {"nopython": True, **options})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    compiler = Compiler(cpu_target.typing_context, cpu_target.target_context, None, argument_types, None, flags, {})
    return compiler.compile_extra(function)
