"""Giving one type to the values that meet where paths join, and keeping such values in lists."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coplayer.native.translator import arrays, scalars
from coplayer.native.translator.emitter import Block, Loop, code
from coplayer.native.translator.scalars import plus, times
from coplayer.native.translator.values import (
    BLANKS,
    INT,
    Blank,
    Display,
    Either,
    Lazy,
    Number,
    Sites,
    Size,
    Span,
    Tensor,
    Vector,
    as_number,
    branch_on,
    class_of,
    integer,
    is_array,
    is_number,
    is_record,
    is_sequence,
    parts_of,
    registers_of,
    sites_of,
    with_parts,
    with_registers,
)

SLOT = 8  # Bytes of each register of a list's item.
LENGTH, CAPACITY = 8, 16  # Offsets in a list's header.
_ANY_INTEGER = integer("")


def _is_same_constant(first: Any, second: Any) -> bool:
    is_plain = isinstance(first, int | float | str | bytes | np.generic | range)
    return first is second or (is_plain and type(first) is type(second) and repr(first) == repr(second))


def _has_same_parts(first: Any, second: Any) -> bool:
    """Whether both are containers that can be joined part by part."""
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        is_named = hasattr(first, "_fields") and hasattr(second, "_fields")
        return len(first) == len(second) and not (is_named and type(first) is not type(second))
    if isinstance(first, dict) and isinstance(second, dict):
        return list(first) == list(second)
    return is_record(first) and type(first) is type(second)


def _are_alike(first: Any, second: Any) -> bool:
    """Whether they have a common type other than an Either."""
    if is_number(first) or is_array(first):
        is_same_rank = is_array(first) and is_array(second) and len(first.shape) == len(second.shape)
        return is_same_rank or (is_number(first) and is_number(second))
    is_loose = all(is_sequence(each) and not hasattr(each, "_fields") for each in (first, second))
    return is_loose or _has_same_parts(first, second) or _is_same_constant(first, second)


def joined(first: Any, second: Any) -> Any:
    """A value of a type that can hold either of these. It is `first` itself, if the type of that serves."""
    if _is_same_constant(first, second) or second is Blank.NOTHING:
        return first
    if first is Blank.NOTHING:
        return second
    if isinstance(first, Either) or isinstance(second, Either) or not _are_alike(first, second):
        return _joined_options(first, second)
    if is_number(first):
        return scalars.common(as_number(first), as_number(second))
    if is_array(first):
        return _joined_arrays(first, second)
    if _has_same_parts(first, second):
        parts = list(map(joined, parts_of(first), parts_of(second)))
        sites = sites_of(first) | sites_of(second)
        is_same = all(new is old for new, old in zip(parts, parts_of(first), strict=True))
        if isinstance(first, list):
            return first if is_same and sites == sites_of(first) else Display(parts, sites)
        named = second if hasattr(second, "_fields") and not hasattr(first, "_fields") else first
        return first if is_same and named is first else with_parts(named, parts)
    if isinstance(first, range | Span) and isinstance(second, range | Span):
        ends = _ends(first)
        wider = joined(ends, _ends(second))
        return first if wider is ends else Span(*wider)
    item = joined(item_type(first), item_type(second))
    length = known_length(first) if known_length(first) == known_length(second) else None
    sites = sites_of(first) | sites_of(second)
    if isinstance(first, Vector) and item is first.item and (length, sites) == (first.length, first.sites):
        return first
    return Vector("", item, length, sites, tuple if class_of(first) is tuple else list)


def _ends(span: range | Span) -> tuple[Size, Size, Size]:
    return span.start, span.stop, span.step


def _joined_options(first: Any, second: Any) -> Either:
    old = first.options if isinstance(first, Either) else (first,)
    options = list(old)
    for option in second.options if isinstance(second, Either) else (second,):
        index = _option_for(option, options)
        options[index : index + 1] = [joined(options[index], option) if index < len(options) else option]
    is_same = len(options) == len(old) and all(a is b for a, b in zip(options, old, strict=True))
    return first if is_same else Either(_ANY_INTEGER, tuple(options))


def _option_for(value: Any, options: Sequence[Any]) -> int:
    return next((index for index, option in enumerate(options) if _are_alike(option, value)), len(options))


def _joined_arrays(given: Any, other: Any) -> Tensor:
    first, second = arrays.lifted(given), arrays.lifted(other)
    sizes = first.shape, first.strides
    shape, strides = wider = joined(sizes, (second.shape, second.strides))
    dtype = np.promote_types(first.dtype, second.dtype)
    if first.dtype != second.dtype:  # One will be copied.
        dense = 1 if len(shape) == 1 else _ANY_INTEGER
        strides = joined(strides, (dense,) * len(shape))
    traits = dtype, first.origin if first.origin == second.origin else None, first.is_frozen or second.is_frozen
    if wider is sizes and strides is first.strides and traits == (first.dtype, first.origin, first.is_frozen):
        return first
    return Tensor(dtype, "", shape, strides, *traits[1:])


def loosened(value: Any) -> Any:
    """The type of a variable that starts with this value, and then changes."""
    if is_array(value):
        return replace(arrays.lifted(value), origin=None)
    return as_number(value) if is_number(value) else value


def known_length(sequence: Any) -> int | None:
    length = length_of(sequence) if isinstance(sequence, Tensor | Lazy) else None
    if isinstance(sequence, Vector | Span | Tensor | Lazy):
        return sequence.length if isinstance(sequence, Vector) else length if isinstance(length, int) else None
    return len(sequence)


def item_type(sequence: Any) -> Any:
    if isinstance(sequence, Vector):
        return sequence.item
    if isinstance(sequence, range | Span):
        return _ANY_INTEGER
    return functools.reduce(joined, sequence, Blank.NOTHING)


def converted(value: Any, kind: Any) -> Any:
    """The value with the type of `kind`, which must have been joined with it."""
    if value is kind:
        return value
    if isinstance(kind, Number):
        return scalars.cast(value, kind.dtype, is_weak=kind.is_weak)
    if isinstance(kind, Tensor):
        array = arrays.lifted(value)
        array = array if array.dtype == kind.dtype else arrays.copied(array, kind.dtype)
        shape, strides = converted((array.shape, array.strides), (kind.shape, kind.strides))
        return replace(kind, address=array.address, shape=shape, strides=strides)
    if isinstance(kind, Either):
        return _as_either(value, kind)
    if isinstance(kind, Span):
        return Span(*converted(_ends(value), _ends(kind)))
    if isinstance(kind, Vector):
        if isinstance(value, Vector) and _is_stored_alike(value.item, kind.item):
            return replace(kind, header=value.header)
        return replace(kind, header=vector_of(value, kind.item, kind.sites).header)
    if registers_of(kind):
        return with_parts(kind, list(map(converted, parts_of(value), parts_of(kind))))
    return kind


def _is_stored_alike(first: Any, second: Any) -> bool:
    """Whether a list with items of the first type can be read as one of the second, which is at least as wide."""
    kinds = [[kind for kind, _ in registers_of(each)] for each in (first, second)]
    return kinds[0] == kinds[1] and _nested_items(first) == _nested_items(second)


def _nested_items(value: Any) -> Any:
    if isinstance(value, Vector):
        return [kind for kind, _ in registers_of(value.item)], _nested_items(value.item)
    if isinstance(value, Either):
        return [_nested_items(each) if registers_of(each) else repr(each) for each in value.options]
    if isinstance(value, tuple | Display | dict) or is_record(value):
        return list(map(_nested_items, parts_of(value)))
    return value.dtype if isinstance(value, Tensor) else isinstance(value, Number)


def _as_either(value: Any, kind: Either) -> Either:
    if not isinstance(value, Either):
        index = _option_for(value, kind.options)
        options = list(with_registers(kind.options, lambda each, _: BLANKS[each]))
        options[index] = converted(value, kind.options[index])
        return Either(as_number(index), tuple(options))
    edges = []
    for index, option in enumerate(value.options):
        following = None
        if index < len(value.options) - 1:
            code.block, following = code.branch(branch_on(value, index))
        result = _as_either(option, kind)
        edges.append((code.block, result))
        code.block = following or code.block
    return met(edges, kind)  # type: ignore[no-any-return]


def met(edges: Sequence[tuple[Block, Any]], kind: Any = Blank.NOTHING) -> Any:
    """Go on in a new block that follows all of these. Returns the value that each has brought there."""
    if len(edges) == 1:
        code.block = edges[0][0]
        return edges[0][1]
    is_converted = kind is not Blank.NOTHING
    kind = kind if is_converted else functools.reduce(joined, (value for _, value in edges))
    target = code.new_block()
    sources = []
    for code.block, value in edges:
        registers = registers_of(value if is_converted else converted(value, kind))
        sources.append((code.block.label, iter(registers)))
        code.jump(target)
    code.block = target

    def phi(each: str, _: str) -> str:
        pairs = [(next(registers)[1], label) for label, registers in sources]
        if all(register == pairs[0][0] for register, _ in pairs):
            return pairs[0][0]
        return code.value(f"phi {each} {', '.join(f'[{register}, %{label}]' for register, label in pairs)}")

    return with_registers(kind, phi)


def item_size(kind: Any) -> int:
    return SLOT * len(registers_of(kind))


def new_vector(kind: Any, capacity: Size, sites: Sites) -> Vector:
    """An empty list with room for so many items of this type."""
    header = code.allocate(str(3 * SLOT))
    code.store("i8*", code.allocate(str(times(capacity, item_size(kind)))), header)
    scalars.write(0, INT, code.offset(header, LENGTH))
    scalars.write(capacity, INT, code.offset(header, CAPACITY))
    return Vector(header, kind, None, sites)


def vector_of(sequence: Any, kind: Any, sites: Sites, spare: int = 0) -> Vector:
    """A new list with these items, converted to the type of `kind`."""
    length = length_of(sequence)
    vector = new_vector(kind, plus(length, spare), sites)
    scalars.write(length, INT, code.offset(vector.header, LENGTH))
    if isinstance(sequence, tuple | list):
        for index, item in enumerate(sequence):
            write_item(vector, index, item)
    elif not (isinstance(sequence, Vector) and sequence.item is Blank.NOTHING):
        code.loops.append(Loop(keeps_memory=True))  # Converting an item may take memory.
        with arrays.grid([length]) as (counted,):
            write_item(vector, counted, item_at(sequence, counted))
        code.loops.pop()
    return vector


def _slots(vector: Vector, index: Size) -> str:
    return code.offset(code.load("i8*", vector.header), str(times(index, item_size(vector.item))))


def write_item(vector: Vector, index: Size, value: Any) -> None:
    registers = registers_of(converted(value, vector.item))
    start = _slots(vector, index)
    for place, (kind, register) in enumerate(registers):
        code.store(kind, register, code.offset(start, SLOT * place))


def length_of(sequence: Any) -> Size:
    if isinstance(sequence, Vector):
        if sequence.length is not None:
            return sequence.length
        return integer(code.load("i64", code.offset(sequence.header, LENGTH)))
    if isinstance(sequence, Span):
        return arrays.range_length(*_ends(sequence))
    if isinstance(sequence, Lazy):
        return sequence.length()
    return sequence.shape[0] if isinstance(sequence, Tensor) else len(sequence)


def item_at(sequence: Any, index: Size) -> Any:
    """The item at an index that is known to be in range."""
    if isinstance(sequence, Lazy):
        return sequence.item(index)
    if isinstance(sequence, Span | range):
        return plus(sequence.start, times(index, sequence.step))
    if isinstance(index, int) and not isinstance(sequence, Tensor | Vector):
        return sequence[index]
    if is_array(sequence):
        return arrays.row(arrays.lifted(sequence), index)
    kind = item_type(sequence)
    if kind is Blank.NOTHING:
        code.fail(IndexError, "an index is out of range")
    start = _slots(sequence, index) if isinstance(sequence, Vector) else _table_slots(sequence, kind, index)
    offsets = iter(range(0, item_size(kind), SLOT))
    return with_registers(kind, lambda each, _: code.load(each, code.offset(start, next(offsets))))


def _table_slots(items: Sequence[Any], kind: Any, index: Size) -> str:
    """The address of one of these items, in a table of them all. That is a constant if they are."""
    if all(type(item) in (int, float, bool) for item in items) and isinstance(kind, Number):
        table = code.constant(np.array(items, kind.dtype if kind.type == "double" else INT).tobytes())
        return code.offset(table, str(times(index, SLOT)))
    rows = [register for item in items for register in registers_of(_constant_form(item, kind))]
    if any(register.startswith("%") for _, register in rows):
        table = code.variable(SLOT * len(rows))
        for place, (each, register) in enumerate(rows):
            code.store(each, register, code.offset(table, SLOT * place))
    else:
        table = _constant_table(rows)
    return code.offset(table, str(times(index, item_size(kind))))


def _constant_table(registers: Sequence[tuple[str, str]]) -> str:
    fields = [("i64", str(int(each == "true"))) if kind == "i1" else (kind, each) for kind, each in registers]
    return code.define(f"{{{', '.join(kind for kind, _ in fields)}}}", f"{{{', '.join(map(' '.join, fields))}}}")


def _constant_form(value: Any, kind: Any) -> Any:
    """As `converted`, but with no code for what is constant, such as the rows of a ragged table."""
    if isinstance(kind, Number) and not isinstance(value, Number):
        return as_number(float(value) if kind.type == "double" else int(value) if kind.type == "i64" else value)
    if isinstance(kind, Vector) and type(value) in (list, tuple, range):
        registers = [each for item in value for each in registers_of(_constant_form(item, kind.item))]
        if not any(register.startswith("%") for _, register in registers):
            length = ("i64", str(len(value)))
            return replace(kind, header=_constant_table([("i8*", _constant_table(registers)), length, length]))
    if isinstance(kind, tuple | Display):
        return with_parts(kind, list(map(_constant_form, value, kind)))
    return converted(value, kind)
