"""Operators, attributes and indexing."""

import functools
import inspect
import math
import operator
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from coplayer.native.translator import arrays, lists, merging, scalars
from coplayer.native.translator.calling import Method, Parent, call
from coplayer.native.translator.emitter import code
from coplayer.native.translator.flow import calls, for_each_option
from coplayer.native.translator.interpreter import iterable, unpacked
from coplayer.native.translator.merging import item_at, known_length, length_of
from coplayer.native.translator.registry import primitive, replaces, takes_options
from coplayer.native.translator.values import (
    BOOL,
    FLOAT,
    Blank,
    Either,
    Lazy,
    Number,
    Tensor,
    Vector,
    as_number,
    class_of,
    described,
    is_array,
    is_constant,
    is_number,
    is_record,
    is_sequence,
    parts_of,
    present,
    with_parts,
)

_ARITHMETIC = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "lshift", "rshift", "and_", "or_", "xor"
_MOST_TABLE_CELLS = 1 << 16  # Of the table that finds a key of a dict or a set. Sparser keys are searched for.


@primitive
def refuse(cause: str) -> None:
    code.refuse(cause)


@primitive
def new_array(items: Any, dtype: Any = None) -> Any:
    """A new array of a number, an array or nested sequences. For a number, a NumPy scalar."""
    items = present(items)
    dtype = dtype if dtype is None else np.dtype(dtype)
    if is_number(items):
        return scalars.cast(items, as_number(items).dtype if dtype is None else dtype)
    if is_array(items):
        return arrays.copied(arrays.lifted(items), dtype)
    if is_constant(items):
        return call(np.array, items, dtype)
    sequence = iterable(items)
    if isinstance(sequence, tuple | list):
        rows = list(map(operand, sequence))
        found = np.result_type(*(each.dtype if isinstance(each, Tensor) else as_number(each).dtype for each in rows))
        result = arrays.empty((len(rows), *getattr(rows[0], "shape", ())), found if dtype is None else dtype)
        for index, each in enumerate(rows):
            _fill_row(result, index, each)
        return result
    length = length_of(sequence)
    if isinstance(sequence, Vector) and sequence.item is Blank.NOTHING:
        return arrays.empty((0,), FLOAT if dtype is None else dtype)
    if not (isinstance(sequence, Vector) and not is_number(sequence.item)) and not isinstance(sequence, Lazy):
        return arrays.generated((length,), lambda indices: item_at(sequence, indices[0]), dtype)
    first = _first_row(sequence)
    result = arrays.empty((length, *getattr(first, "shape", ())), first.dtype if dtype is None else dtype)
    with arrays.grid([length]) as (counted,):
        _fill_row(result, counted, operand(item_at(sequence, counted)))
    return result


def _first_row(sequence: Any) -> Any:
    """The first item as a Tensor or a Number. If its shape is known, the sequence may be empty."""
    mark = code.mark()
    first = operand(item_at(sequence, 0))
    is_known = all(isinstance(length, int) for length in getattr(first, "shape", ()))
    code.rewind(mark)
    if not is_known:
        scalars.position(0, length_of(sequence))
        first = operand(item_at(sequence, 0))
    return first if isinstance(first, Tensor) else as_number(first)


def _fill_row(result: Tensor, index: Any, source: Any) -> None:
    shape = source.shape if isinstance(source, Tensor) else ()
    if len(shape) != len(result.shape) - 1:
        code.refuse("the rows of an array differ in shape. Give them one shape")
    for length, wanted in zip(shape, result.shape[1:], strict=True):
        code.require(scalars.are_equal(length, wanted), ValueError, "the rows of an array differ in length")
    arrays.put(result, [index], source, is_checked=False)


@primitive
def operand(value: Any) -> Any:
    """A number or a Tensor, as NumPy would read the value. An array is not copied."""
    value = present(value)
    if is_number(value):
        return value
    if is_array(value):
        return arrays.lifted(value) if value.shape else value[()]
    if not (is_sequence(value) or isinstance(value, Lazy)):
        code.refuse(f"a number or an array is needed here, and this is {described(value)}")
    return new_array(value)


def elementwise(function: Callable[..., Any], *values: Any) -> Any:
    return arrays.mapped(function, list(map(operand, values)))


def _own_operator(name: str, left: Any, right: Any) -> Any:
    """The user's method for an operator, bound to its operands. None if there is none."""
    for owner, other, prefix in ((left, right, ""), (right, left, "r")):
        method = getattr(class_of(owner), f"__{prefix}{name.rstrip('_')}__", None)
        if isinstance(method, types.FunctionType) and not method.__code__.co_filename.startswith("<"):
            return functools.partial(method, owner, other)
    return None


def _binary(name: str) -> Callable[[Any, Any], Any]:
    def apply(left: Any, right: Any) -> Any:
        if is_number(left) and is_number(right):
            return scalars.arithmetic(name, left, right)
        if is_constant((left, right)):
            return call(getattr(operator, name), left, right)
        if is_array(left) or is_array(right):
            return elementwise(functools.partial(scalars.arithmetic, name), left, right)
        if method := _own_operator(name, left, right):
            return call(method)
        if is_record(left) and type(left) is type(right):
            left, right = tuple(parts_of(left)), tuple(parts_of(right))
        if is_sequence(left) and is_sequence(right) and name in ("add", *scalars.COMPARISONS):
            return _joined(left, right) if name == "add" else _compared(name, left, right)
        if name == "mul" and (is_sequence(left) or is_sequence(right)):
            return _repeated(*((left, right) if is_sequence(left) else (right, left)))
        if name in ("eq", "ne"):
            return name == "ne"
        code.refuse(f"this operator has no compiled form for {described(left)} and {described(right)}. Use numbers")

    return primitive(apply)


for _name in (*_ARITHMETIC, *scalars.COMPARISONS):
    replaces(getattr(operator, _name))(_binary(_name))


def like(sequence: Any, items: Any) -> Any:
    """The items, as a list or a tuple like the sequence."""
    if isinstance(items, Vector):
        return items if class_of(sequence) is list else call(tuple, items)
    return lists.new_list(items) if class_of(sequence) is list else tuple(items)


def _joined(left: Any, right: Any) -> Any:
    if known_length(left) is None or known_length(right) is None:
        return like(left, call(_chained, left, right))
    return like(left, [*unpacked(left), *unpacked(right)])


def _chained(left: Any, right: Any) -> Any:
    result = list(left)
    result.extend(right)
    return result


def _repeated(sequence: Any, count: Any) -> Any:
    if isinstance(count, Number) or known_length(sequence) is None:
        return like(sequence, call(_repeats, sequence, count))
    return like(sequence, unpacked(sequence) * count)


def _repeats(sequence: Any, count: Any) -> Any:
    return [item for _ in range(count) for item in sequence]


def _compared(name: str, left: Any, right: Any) -> Any:
    if name in ("eq", "ne") and known_length(left) is not None and known_length(right) is not None:
        is_equal: Any = known_length(left) == known_length(right)
        for first, second in zip(unpacked(left), unpacked(right), strict=True) if is_equal else ():
            is_equal = call(operator.and_, is_equal, call(bool, call(operator.eq, first, second)))
        return is_equal if name == "eq" else call(operator.xor, is_equal, True)
    return call(_in_order, getattr(operator, name), left, right)


def _in_order(compare: Any, left: Any, right: Any) -> Any:
    for index in range(min(len(left), len(right))):
        if left[index] != right[index]:
            return compare(left[index], right[index])
    return compare(len(left), len(right))


@replaces(operator.neg, np.negative)
@primitive
def _negative(value: Any) -> Any:
    return elementwise(scalars.negated, value)


@replaces(operator.pos)
def _positive(value: Any) -> Any:
    return value * 1


@replaces(operator.invert, np.invert)
@primitive
def _invert(value: Any) -> Any:
    return elementwise(scalars.inverted, value)


@replaces(operator.is_)
@primitive
def _is(left: Any, right: Any) -> Any:
    if is_number(left) and is_number(right):
        return scalars.compare("eq", left, right)
    return left is right


@replaces(bool, operator.truth)
@primitive
def _truth(value: Any) -> Any:
    if isinstance(value, Tensor):
        cause = "the truth of an array is ambiguous. Use any() or all()"
        code.require(scalars.are_equal(arrays.size_of(value.shape), 1), ValueError, cause)
        value = arrays.element(value, [0] * len(value.shape))
    elif is_sequence(value):
        value = length_of(value)
    return scalars.cast(value, BOOL, is_weak=True) if isinstance(value, Number) else bool(value)


@replaces(getattr)
@primitive
def _attribute(owner: Any, name: str, *default: Any) -> Any:
    if isinstance(owner, Parent):
        later = class_of(owner.owner).__mro__
        kind = next(each for each in later[later.index(owner.kind) + 1 :] if name in vars(each) or each is object)
        return _member(owner.owner, kind, name)
    if isinstance(owner, Tensor | Number):
        return _array_attribute(owner, name)
    kind = class_of(owner)
    if isinstance(owner, tuple) and name in ("_replace", "_asdict"):
        return Method(replaced if name == "_replace" else _as_dict, owner)
    if isinstance(getattr(kind, name, None), types.MethodDescriptorType) and "random" not in kind.__module__:
        return Method(getattr(kind, name), owner)
    if not is_constant(owner):
        is_field = name in getattr(owner, "_fields", ()) or name in getattr(owner, "__dataclass_fields__", ())
        return getattr(owner, name) if is_field else _member(owner, kind, name)
    if default and not hasattr(owner, name):
        return default[0]
    if not hasattr(owner, name):
        code.refuse(f"{described(owner)} has no attribute {name}")
    return getattr(owner, name) if isinstance(owner, np.ndarray) else calls.reads.read(getattr, owner, name)


def _member(owner: Any, kind: type, name: str) -> Any:
    if not hasattr(kind, name):
        code.refuse(f"{described(owner)} has no attribute {name}")
    member = calls.reads.read(getattr, kind, name)
    if isinstance(member, property | functools.cached_property):
        return call(member.fget if isinstance(member, property) else member.func, owner)
    is_bound = isinstance(member, types.FunctionType) and not isinstance(
        inspect.getattr_static(kind, name), staticmethod
    )
    return Method(member, owner) if is_bound else member


def _array_attribute(owner: Any, name: str) -> Any:
    shape = getattr(owner, "shape", ())
    if name == "T":
        return call(np.transpose, owner)
    if name == "size":
        return arrays.size_of(shape)
    known = {"shape": shape, "ndim": len(shape), "dtype": owner.dtype, "value": owner}  # An IntEnum has a value.
    if name in known:
        return known[name]
    method = getattr(int if name.startswith("bit_") else np.ndarray, name, None)
    if not callable(method):
        code.refuse(f"the attribute {name} of {described(owner)} has no compiled form. Use indices")
    return Method(method, owner)


@primitive
def replaced(record: Any, /, **changes: Any) -> Any:
    names = getattr(record, "_fields", None) or list(record.__dataclass_fields__)
    for name in changes.keys() - set(names):
        code.refuse(f"{described(record)} has no field {name}")
    return with_parts(record, [changes.get(name, part) for name, part in zip(names, parts_of(record), strict=True)])


@primitive
def _as_dict(record: Any) -> Any:
    return dict(zip(record._fields, record, strict=True))


def _key(key: Any) -> list[Any]:
    parts = map(present, key if isinstance(key, tuple) else [key])
    return [operand(part) if is_array(part) or is_sequence(part) else part for part in parts]


@replaces(operator.getitem)
@primitive
def _get(owner: Any, key: Any) -> Any:
    is_checked = not calls.frame.is_ours
    if is_array(owner):
        return arrays.get(arrays.lifted(owner), _key(key), is_checked=is_checked)
    if isinstance(owner, dict):
        return _looked_up(owner, key) if is_constant(key) else call(_value_for, owner, key)
    if not (is_sequence(owner) or isinstance(owner, np.ndarray)):
        code.refuse(f"{described(owner)} cannot be indexed in compiled code. Use an array, a list or a tuple")
    if not isinstance(key, slice):
        return item_at(owner, scalars.position(key, length_of(owner), is_checked=is_checked))
    if is_constant(key) and known_length(owner) is not None:
        return like(owner, unpacked(owner)[key])
    start, length, step = arrays.bounds(key, length_of(owner))
    picks = Lazy(lambda: length, lambda index: item_at(owner, scalars.plus(start, scalars.times(index, step))))
    return like(owner, call(list, picks))


def _looked_up(table: dict[Any, Any], key: Any) -> Any:
    if key not in table:
        code.fail(KeyError, f"a dict has no key {key!r:.40}")
    return table[key]


def _value_for(table: Any, key: Any) -> Any:
    index = place_of(table, key)
    if index < 0:
        raise KeyError("a dict does not have this key")
    return values_of(table)[index]


@replaces(dict.get)
@takes_options
def _dict_get(table: Any, key: Any, default: Any = None) -> Any:
    index = place_of(table, key)
    return default if index < 0 else values_of(table)[index]


@replaces(dict.values)
@primitive
def values_of(table: Any) -> Any:
    return tuple(table.values())


@replaces(dict.items)
@primitive
def _items(table: Any) -> Any:
    return tuple(table.items())


@primitive
def place_of(container: Any, key: Any) -> Any:
    """The index of an item in a sequence, or of a key in a dict or a set. -1 if it is not there."""
    keys = iterable(container)
    if isinstance(key, Either):
        return for_each_option(key, functools.partial(place_of, container))
    if is_constant((keys, key)) and not isinstance(keys, np.ndarray):
        return keys.index(key) if key in keys else -1
    parts = key if isinstance(key, tuple) else (key,)
    is_whole = all(is_number(part) and as_number(part).dtype.kind != "f" for part in parts)
    if is_whole and isinstance(keys, tuple | list) and is_constant(keys) and (table := _key_table(keys, key)):
        return call(_from_table, *table, parts)
    return call(_search, keys, key)


def _key_table(keys: Any, key: Any) -> tuple[Any, Any] | None:
    """For keys that are small integers or tuples of them: the lowest of each part, and the index at each key."""
    width = len(key) if isinstance(key, tuple) else None
    rows = [each if width else (each,) for each in keys]
    if len(rows) < 4 or not all(isinstance(each, tuple) and len(each) == (width or 1) for each in rows):
        return None
    if not all(isinstance(part, int | np.integer) and abs(part) < 2**31 for each in rows for part in each):
        return None
    numbers = np.array(rows, np.int64)
    lows = numbers.min(axis=0)
    shape = (numbers.max(axis=0) - lows + 1).tolist()
    if math.prod(shape) > _MOST_TABLE_CELLS:
        return None
    table = np.full(shape, -1, np.int32)
    table[tuple((numbers - lows)[::-1].T)] = np.arange(len(rows))[::-1]
    return tuple(lows.tolist()), table


def _from_table(lows: Any, table: Any, parts: Any) -> Any:
    at = tuple([int(parts[axis]) - lows[axis] for axis in range(len(lows))])
    for axis in range(len(lows)):
        if not 0 <= at[axis] < table.shape[axis]:
            return -1
    return int(table[at])


def _search(items: Any, wanted: Any) -> Any:
    for index, item in enumerate(items):
        if item == wanted:
            return index
    return -1


@replaces(operator.contains)
def _contains(container: Any, item: Any) -> Any:
    if isinstance(container, np.ndarray):
        return bool((container == item).any())
    return place_of(container, item) >= 0


@replaces(operator.setitem)
@takes_options
@primitive
def _set(owner: Any, key: Any, value: Any) -> None:
    owner = present(owner)
    is_checked = not calls.frame.is_ours
    if is_array(owner):
        arrays.put(arrays.lifted(owner), _key(key), operand(value), is_checked=is_checked)
    elif class_of(owner) is not list:
        code.refuse(f"{described(owner)} cannot be changed in compiled code. Use an array or a list")
    elif isinstance(key, slice):
        start, length, step = arrays.bounds(key, length_of(owner))
        call(_set_slice, owner, start, length, step, value)
    else:
        vector = lists.changeable(owner, value)
        merging.write_item(vector, scalars.position(key, length_of(vector), is_checked=is_checked), value)


def _set_slice(owner: Any, start: Any, length: Any, step: Any, values: Any) -> None:
    items = list(values)
    if len(items) != length:
        raise ValueError("a slice of a list is given another number of items, which compiled code cannot do")
    for index in range(length):
        owner[start + index * step] = items[index]
