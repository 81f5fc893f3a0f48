"""Named tuples that compiled code is given by reference.

Numba passes a tuple as all of its members, and an array as seven numbers or more, so each call of a helper would take
hundreds of arguments. That is slow to run, and far slower to compile.
"""

import functools
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_getattr_generic
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, typeof_impl, unbox

from coplayer.support.hashing import short_hash

_Tuple = TypeVar("_Tuple", bound=type[tuple[Any, ...]])


def by_reference(named_tuple: _Tuple) -> _Tuple:
    """Make compiled code take this named tuple by reference.

    It can then only read the fields by name, and cannot make, unpack, keep or return one.
    """

    def type_of(value: Any, context: Any) -> _Reference:
        return _Reference(type(value).__name__, value._fields, tuple(typeof_impl(part, context) for part in value))

    typeof_impl.register(named_tuple)(type_of)
    return named_tuple


def is_reference(kind: Any) -> bool:
    """Whether this is Numba's type of such a named tuple."""
    return isinstance(kind, _Reference)


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, label: str, fields: tuple[str, ...], members: tuple[Any, ...]) -> None:
        self.label = label
        self.fields = fields
        self.members = members
        described = ", ".join(f"{field}: {member}" for field, member in zip(fields, members, strict=True))
        super().__init__(f"{label}({described})")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        """The type's part in the names of functions. It differs with the members, and is the same in any process."""
        return f"{self.label}{short_hash(self.name.encode())}", ()


@register_model(_Reference)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, cgutils.voidptr_t)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: _Reference, field: str) -> Any:
        return kind.members[kind.fields.index(field)] if field in kind.fields else None


def _offset(kind: _Reference, index: int) -> int:
    """Where a member starts, in bytes. Each starts on a word."""
    return sum(_size(member) for member in kind.members[:index])


@functools.cache
def _size(kind: Any) -> int:
    if isinstance(kind, _Reference):
        return _offset(kind, len(kind.members))
    context = cpu_target.target_context
    return int(-(-context.get_abi_sizeof(context.get_data_type(kind)) // 8) * 8)


def _place(context: Any, builder: Any, kind: _Reference, start: Any, index: int) -> Any:
    """The address of a member. A reference within another lies inside it."""
    place = builder.gep(start, [cgutils.intp_t(_offset(kind, index))], inbounds=True)
    member = kind.members[index]
    if isinstance(member, _Reference):
        return place
    return builder.bitcast(place, context.get_data_type(member).as_pointer())


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _read(context: Any, builder: Any, kind: _Reference, start: Any, field: str) -> Any:
    index = kind.fields.index(field)
    member = kind.members[index]
    place = _place(context, builder, kind, start, index)
    if isinstance(member, _Reference):
        return place
    loaded = builder.load(place)
    loaded.set_metadata("invariant.load", builder.module.add_metadata([]))  # So no store makes it be read again.
    return loaded if isinstance(member, types.Array) else context.data_model_manager[member].from_data(builder, loaded)


def _fill(boxing: Any, kind: _Reference, value: Any, start: Any) -> None:
    """Write a tuple's members from `start` on. Their types have been checked by then, so nothing can fail."""
    context, builder = boxing.context, boxing.builder
    for index, member in enumerate(kind.members):
        part = boxing.pyapi.tuple_getitem(value, index)
        place = _place(context, builder, kind, start, index)
        if isinstance(member, _Reference):
            _fill(boxing, member, part, place)
        elif isinstance(member, types.Array):
            boxing.pyapi.numba_array_adaptor(part, builder.bitcast(place, cgutils.voidptr_t))
        elif member == types.int64:  # Numba's own unboxing has branches, which are slow to compile.
            builder.store(boxing.pyapi.long_as_longlong(part), place)
        else:
            builder.store(context.data_model_manager[member].as_data(builder, boxing.unbox(member, part).value), place)


@unbox(_Reference)  # type: ignore[untyped-decorator]
def _unbox(kind: _Reference, value: Any, boxing: Any) -> Any:
    """Copy the members to the stack, where they stay for as long as the call from Python lasts."""
    words = cgutils.alloca_once(boxing.builder, ir.ArrayType(ir.IntType(64), _size(kind) // 8))
    start = boxing.builder.bitcast(words, cgutils.voidptr_t)
    _fill(boxing, kind, value, start)
    return NativeValue(start)
