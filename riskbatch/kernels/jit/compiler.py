"""numba's compiler, with less to do.

Left to itself, numba optimises each routine and makes machine code of it, and does so again in every caller. Here a
routine stays LLVM code until a kernel has linked it. This relies on private names, so only tried versions of numba
import it.
"""

import copy
import functools
import gc
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder, Flags
from numba.core.registry import cpu_target
from numba.core.typed_passes import IRLegalization
from numba.core.untyped_passes import InlineClosureLikes

from riskbatch.kernels.jit.borrowing import BorrowArrays
from riskbatch.kernels.jit.intrinsics import Function, instruction
from riskbatch.kernels.jit.kernel_files import keep_on_disk

# They fuse array expressions, which kernels do without, and serve `inspect_types`.
_SKIPPED_PASSES = {"nopython_rewrites", "annotate_types"}


class _KernelCode(JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        """Adds LLVM code to the kernel, and leaves its wrapper for Python unoptimised."""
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
        """Left to the kernel, unless numba is so old that it hardly simplifies a function."""
        if numba.version_info.short < (0, 62):
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        """Makes no machine code."""
        self._finalized = True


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
    """numba's pipeline for a kernel or a routine, without the steps that neither needs."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """numba's result of compiling the function: machine code for a kernel, LLVM code for a routine."""
        state = self.state
        state.typingctx = _typing_context()
        code = _RoutineCode if state.flags.no_compile else _KernelCode
        state.library = code(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        # Compiling makes a great many objects, and the collector would search the whole heap again and again.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        """The one pipeline to run: numba's own, less the skipped passes, and with `BorrowArrays` for a routine."""
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        has_closures = any(map(inspect.iscode, self.state.func_id.code.co_consts))
        skipped = _SKIPPED_PASSES if has_closures else {*_SKIPPED_PASSES, InlineClosureLikes.name()}
        pipeline.passes = [(step, description) for step, description in pipeline.passes if step.name() not in skipped]
        if self.state.flags.no_compile:
            pipeline.add_pass_after(BorrowArrays, IRLegalization)
        pipeline.finalize()
        return [pipeline]


def compile_routine(function: Callable[..., Any], options: Mapping[str, Any], argument_types: tuple[Any, ...]) -> Any:
    """numba's result of compiling the function for these types, as LLVM code that a kernel can link."""
    flags = Flags()
    cpu_target.options.parse_as_flags(flags, {"nopython": True, **options})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    compiler = Compiler(cpu_target.typing_context, cpu_target.target_context, None, argument_types, None, flags, {})
    return compiler.compile_extra(function)


def as_kernel(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """A numba dispatcher for the function, whose machine code is kept on disk."""
    dispatcher = numba.njit(pipeline_class=Compiler, no_cfunc_wrapper=True, **options)(function)
    if not numba.config.DISABLE_JIT:
        keep_on_disk(dispatcher)
    return dispatcher


def as_routine(function: Function, options: Mapping[str, Any]) -> Function:
    """The function itself, which kernels can now call. It is compiled once for each set of argument types."""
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
