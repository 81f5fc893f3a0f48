"""Turning Numba's typed statements into LLVM code, with less of it for the commonest ones."""

from typing import Any

from numba.core import cgutils, ir, types
from numba.core.lowering import Lower

from coplayer.native.indexing import ArrayCode, is_basic


class KernelLower(Lower):  # type: ignore[misc]
    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.StaticSetItem) and self._is_basic(statement.target, statement.index_var):
            signature = self.fndesc.calltypes[statement]
            self.lower_setitem(statement.target, statement.index_var, statement.value, signature)
        else:
            super().lower_inst(statement)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        if self._is_basic(array, index) and not self._has_type(value, types.IterableType):
            item = self._cast(value, self.typeof(array.name).dtype)
            self._array(array).fill(self.typeof(index.name), self.loadvar(index.name), item)
        else:
            super().lower_setitem(array, index, value, signature)

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        match expression.op:
            case "getitem" if self._is_basic(expression.value, expression.index):
                return self._get_item(kind, expression, expression.index)
            case "static_getitem" if self._is_basic(expression.value, expression.index_var):
                return self._get_item(kind, expression, expression.index_var)
            case "getattr" if expression.attr == "shape" and self._has_type(expression.value, types.Array):
                return self._array(expression.value).field("shape")
            case "getiter" if self._has_type(expression.value, types.RangeType):
                return self._range_iterator(kind, self.loadvar(expression.value.name))
            case "iternext" if self._has_type(expression.value, types.RangeIteratorType):
                return self._next_in_range(kind, self.loadvar(expression.value.name))
        return super().lower_expr(kind, expression)

    def lower_call(self, kind: Any, call: Any) -> Any:
        signature = self.fndesc.calltypes[call]
        function = getattr(self.typeof(call.func.name), "typing_key", None)
        if function is len and self._has_type(call.args[0], types.Array):
            result = self._array(call.args[0]).length()
        elif function == "array.view" and signature.recvr.layout == "C":
            array = ArrayCode(self.context, self.builder, signature.recvr, self.loadvar(call.func.name))
            result = array.viewed_as(signature.return_type)
        else:
            return super().lower_call(kind, call)
        return self.context.cast(self.builder, result, signature.return_type, kind)

    def _get_item(self, kind: Any, expression: Any, index: Any) -> Any:
        result_kind = self.fndesc.calltypes[expression].return_type
        result = self._array(expression.value).get(self.typeof(index.name), self.loadvar(index.name), result_kind)
        return self.context.cast(self.builder, result, result_kind, kind)

    def _range_iterator(self, kind: Any, numbers: Any) -> Any:
        """The address of the next number, the stop and the step. Numba's own also counts the numbers, by dividing."""
        start, stop, step = cgutils.unpack_tuple(self.builder, numbers, 3)
        return self._struct(kind, cgutils.alloca_once_value(self.builder, start), stop, step)

    def _next_in_range(self, kind: Any, iterator: Any) -> Any:
        """The next number, and whether it is in the range."""
        builder = self.builder
        place, stop, step = cgutils.unpack_tuple(builder, iterator, 3)
        number = builder.load(place)
        builder.store(builder.add(number, step, flags=["nsw"]), place)
        is_below, is_above = (builder.icmp_signed(order, number, stop) for order in "<>")
        return self._struct(kind, number, builder.select(cgutils.is_neg_int(builder, step), is_above, is_below))

    def _struct(self, kind: Any, *members: Any) -> Any:
        struct = self.context.get_constant_null(kind)
        for position, member in enumerate(members):
            struct = self.builder.insert_value(struct, member, position)
        return struct

    def _has_type(self, variable: Any, kind: type) -> bool:
        return isinstance(self.typeof(variable.name), kind)

    def _is_basic(self, array: Any, index: Any) -> bool:
        return index is not None and is_basic(self.typeof(array.name), self.typeof(index.name))

    def _array(self, variable: Any) -> ArrayCode:
        return ArrayCode(self.context, self.builder, self.typeof(variable.name), self.loadvar(variable.name))

    def _cast(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)
