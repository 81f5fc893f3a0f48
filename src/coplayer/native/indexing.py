"""LLVM code for reading and writing arrays.

Numba copies an array's record to the stack for each access, and tests each index for a sign, in the innermost loops
too. Here the record stays in registers, and only a constant index may count from an array's end. With bounds checks on,
as in the tests, another negative one raises an IndexError.
"""

from typing import Any, NamedTuple

from numba.core import cgutils, types
from numba.np.arrayobj import get_itemsize, load_item, store_item

_ZERO = cgutils.intp_t(0)
_OUTSIDE = "out_of_bounds"  # The name of a basic block.


class _Span(NamedTuple):
    """What an index selects on one axis."""

    start: Any
    length: Any  # None if an integer drops the axis.


def is_basic(array: Any, index: Any) -> bool:
    """Whether these types are an array's, and an index of integers and of slices without a step."""
    parts = index if isinstance(index, types.BaseTuple) else [index]
    return isinstance(array, types.Array) and all(
        isinstance(part, types.Integer) or (isinstance(part, types.SliceType) and not part.has_step) for part in parts
    )


class ArrayCode:
    """Writes the code for operations on one array."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any) -> None:
        self._context = context
        self._builder = builder
        self._kind = kind
        self._array = array
        self._position = context.data_model_manager[kind].get_field_position

    def field(self, name: str) -> Any:
        return self._builder.extract_value(self._array, self._position(name))

    def length(self, axis: int = 0) -> Any:
        return self._builder.extract_value(self._array, [self._position("shape"), axis])

    def get(self, index_kind: Any, index: Any, result_kind: Any) -> Any:
        """`array[index]`, which is an item or a view."""
        spans = self._spans(index_kind, index)
        pointer = self._pointer([span.start for span in spans])
        if not isinstance(result_kind, types.Array):
            return load_item(self._context, self._builder, self._kind, pointer)
        kept = [axis for axis, span in enumerate(spans) if span.length is not None]
        shape = [spans[axis].length for axis in kept]
        return self._view(result_kind, pointer, shape, [self._stride(axis) for axis in kept])

    def fill(self, index_kind: Any, index: Any, item: Any) -> None:
        """`array[index] = item`."""
        builder, spans = self._builder, self._spans(index_kind, index)
        lengths = [span.length for span in spans if span.length is not None]
        with cgutils.loop_nest(builder, lengths, cgutils.intp_t) as counters:
            offsets = iter(counters)
            indices = [start if length is None else builder.add(start, next(offsets)) for start, length in spans]
            store_item(self._context, builder, self._kind, item, self._pointer(indices))

    def viewed_as(self, result_kind: Any) -> Any:
        """`array.view(dtype)`, for a C-contiguous array."""
        builder = self._builder
        old_size, new_size = (cgutils.intp_t(get_itemsize(self._context, each)) for each in (self._kind, result_kind))
        *leading, last = range(self._kind.ndim)
        row_bytes = builder.mul(self.length(last), old_size, flags=["nuw", "nsw"])
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, builder.urem(row_bytes, new_size))):
            self._context.call_conv.return_user_exc(builder, ValueError, ("new type not compatible with array",))
        pointer = builder.bitcast(self.field("data"), self._context.get_data_type(result_kind.dtype).as_pointer())
        shape = [*map(self.length, leading), builder.udiv(row_bytes, new_size)]
        return self._view(result_kind, pointer, shape, [*map(self._stride, leading), new_size])

    def _stride(self, axis: int) -> Any:
        return self._builder.extract_value(self._array, [self._position("strides"), axis])

    def _spans(self, index_kind: Any, index: Any) -> list[_Span]:
        parts = [(index_kind, index)]
        if isinstance(index_kind, types.BaseTuple):
            parts = list(zip(index_kind, cgutils.unpack_tuple(self._builder, index), strict=True))
        spans = [self._span(axis, *part) for axis, part in enumerate(parts)]
        return spans + [_Span(_ZERO, self.length(axis)) for axis in range(len(spans), self._kind.ndim)]

    def _span(self, axis: int, kind: Any, index: Any) -> _Span:
        context, builder = self._context, self._builder
        if isinstance(kind, types.SliceType):
            size = self.length(axis)
            start, stop = (self._bound(builder.extract_value(index, end), size) for end in (0, 1))
            return _Span(start, builder.select(builder.icmp_signed("<", start, stop), builder.sub(stop, start), _ZERO))
        index = context.cast(builder, index, kind, types.intp)
        if isinstance(kind, types.Literal) and kind.literal_value < 0:
            index = builder.add(index, self.length(axis))
        if context.enable_boundscheck:
            self._check(index, self.length(axis))
        return _Span(index, None)

    def _check(self, index: Any, size: Any) -> None:
        """Raise IndexError outside 0..size-1. All the checks of a function share the code that raises it."""
        builder = self._builder
        outside = next((block for block in builder.function.blocks if block.name == _OUTSIDE), None)
        if outside is None:
            outside = builder.append_basic_block(_OUTSIDE)
            with builder.goto_block(outside):
                self._context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
        inside = builder.append_basic_block()
        builder.cbranch(builder.icmp_unsigned("<", index, size), inside, outside)
        builder.position_at_end(inside)

    def _bound(self, bound: Any, size: Any) -> Any:
        """An end of a slice, brought into 0..size as Python does."""
        builder = self._builder
        place = cgutils.alloca_once_value(builder, builder.select(builder.icmp_signed("<", bound, size), bound, size))
        with cgutils.if_unlikely(builder, cgutils.is_neg_int(builder, bound)):
            from_end = builder.add(bound, size)
            builder.store(builder.select(cgutils.is_neg_int(builder, from_end), _ZERO, from_end), place)
        return builder.load(place)

    def _pointer(self, indices: list[Any]) -> Any:
        builder, pointer = self._builder, self.field("data")
        if self._kind.layout != "C":
            for axis, index in enumerate(indices):
                pointer = cgutils.pointer_add(builder, pointer, builder.mul(index, self._stride(axis)))
            return pointer
        offset = indices[0]
        for axis, index in enumerate(indices[1:], 1):
            offset = builder.add(builder.mul(offset, self.length(axis)), index)
        return builder.gep(pointer, [offset])

    def _view(self, kind: Any, pointer: Any, shape: list[Any], strides: list[Any]) -> Any:
        """An array that borrows this one's memory."""
        builder = self._builder
        count = shape[0]
        for length in shape[1:]:
            count = builder.mul(count, length, flags=["nsw"])
        view = self._context.get_constant_null(kind)
        itemsize = cgutils.intp_t(get_itemsize(self._context, kind))
        for name, value in {"nitems": count, "itemsize": itemsize, "data": pointer}.items():
            view = builder.insert_value(view, value, self._position(name))
        for name, values in {"shape": shape, "strides": strides}.items():
            for axis, value in enumerate(values):
                view = builder.insert_value(view, value, [self._position(name), axis])
        return view
