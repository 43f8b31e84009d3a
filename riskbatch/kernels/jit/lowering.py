"""From numba's typed statements to LLVM code, by shorter ways for the commonest ones."""

import operator
from typing import Any

from numba.core import cgutils, ir, types
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

_VIEWS = {"getattr", "getitem", "static_getitem", "build_tuple", "exhaust_iter", "getiter", "iternext", "pair_first"}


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

    def lower_getitem(self, result_type: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (pointer := self._item_pointer(array, index, signature.return_type)) is None:
            return super().lower_getitem(result_type, expression, array, index, signature)
        return self.context.cast(self.builder, self.builder.load(pointer), signature.return_type, result_type)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (pointer := self._item_pointer(array, index, signature.args[2])) is None:
            return super().lower_setitem(array, index, value, signature)
        return self.builder.store(self._cast_var(value, signature.args[2]), pointer)

    def _item_pointer(self, array: Any, index: Any, item_type: Any) -> Any:
        """To one number of a C-contiguous array, or None. numba would first copy the array's fields to the stack."""
        kind, index_type = self.typeof(array.name), types.unliteral(self.typeof(index.name))
        is_plain = isinstance(kind, types.Array) and kind.layout == "C" and kind.aligned and kind.dtype == item_type
        if not is_plain or not isinstance(item_type, types.Number):
            return None
        if index_type != (types.int64 if kind.ndim == 1 else types.UniTuple(types.int64, kind.ndim)):
            return None
        builder, model, places = self.builder, self.context.data_model_manager[kind], self._cast_var(index, index_type)
        data, shape = (model.get(builder, self.loadvar(array.name), field) for field in ("data", "shape"))
        lengths = cgutils.unpack_tuple(builder, shape)
        places = [places] if kind.ndim == 1 else cgutils.unpack_tuple(builder, places)
        options = {"wraparound": True, "boundscheck": self.context.enable_boundscheck}
        return cgutils.get_item_pointer2(self.context, builder, data, lengths, None, "C", places, **options)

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
class Lowering(NativeLowering):  # type: ignore[misc]
    _name = "riskbatch_lowering"
    lowering_class = _Lower
