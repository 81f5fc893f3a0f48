"""Hashable keys by which users' values are compared, whatever holds them."""

import contextlib
import copy
import dataclasses
import enum
import math
import reprlib
import sys
from array import array
from collections import Counter, deque
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Set
from functools import lru_cache, partial
from types import BuiltinFunctionType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coplayer.errors import InputError
from coplayer.objects.attributes import attributes_of
from coplayer.objects.packed_arrays import FEWEST_PACKED_NUMBERS, PackedArray, holds_numbers, packed, packed_if_large

SEQUENCES = (list, tuple, deque, bytearray, array)
OWN_KEYS = frozenset({int, bool, str, bytes, type(None)})  # Values of these types are their own stand-ins.
_SCALARS = OWN_KEYS | {float}

_ObjectKey = Callable[[Any], Hashable]
"""Gives the key of an object that is compared by its attributes. Only such objects may refer to themselves."""


class _NotANumber(float):
    """A NaN that equals itself."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _NotANumber)

    def __ne__(self, other: object) -> bool:
        return not isinstance(other, _NotANumber)

    def __hash__(self) -> int:
        return 0x7FF8


_NAN = _NotANumber("nan")


def frozen(value: Any) -> Hashable:
    """A hashable stand-in, equal for values with equal contents. NaN equals NaN.

    Numbers, strings and tuples of them equal their own stand-ins. A large array is packed, and cannot have the hash of
    a tuple. So from `FEWEST_PACKED_NUMBERS` numbers on, arrays and lists equal each other but no tuple of numbers.
    """
    kind = type(value)
    if kind in OWN_KEYS or (kind is tuple and OWN_KEYS.issuperset(map(type, value))):
        return value  # type: ignore[no-any-return]
    try:
        return _array_key(value, _tree_key) if kind is np.ndarray else _key(value, _tree_key)
    except RecursionError:
        pass
    try:
        return _graph_key(value)
    except RecursionError:
        raise InputError(
            f"{reprlib.repr(value)} cannot be compared with others of its kind, because it contains itself or is "
            "nested too deeply. Build it from numbers, strings, tuples, lists, dicts and arrays that do not."
        ) from None


def frozen_items(values: Iterable[Any]) -> Iterable[Hashable]:
    """`frozen` of each, which is quicker for the rows of an array. A stand-in with NaN in it may equal no other."""
    if not (isinstance(values, np.ndarray) and holds_numbers(values)):
        return map(frozen, values)
    if values.ndim == 2 and values.shape[1] < FEWEST_PACKED_NUMBERS:
        return map(tuple, values.tolist())
    return values.tolist() if values.ndim == 1 else map(frozen, values)


def rough_size(key: Hashable) -> int:
    """About how many bytes a stand-in takes."""
    if isinstance(key, tuple | frozenset):
        return sys.getsizeof(key) + sum(map(rough_size, key))
    return sys.getsizeof(key.data if isinstance(key, PackedArray) else key)


def as_array(value: Any) -> NDArray[Any]:
    """The array of anything that has `__array__`."""
    if not hasattr(value, "detach"):
        return np.asarray(value)
    try:
        return np.asarray(value.numpy(force=True))
    except TypeError:  # NumPy lacks some of PyTorch's dtypes, such as bfloat16.
        return np.asarray(value.to_dense().tolist())


def compared_attributes(value: Any) -> dict[str, Any] | None:
    """The attributes, by name, that an object is compared by. None if it has its own equality, or only an identity."""
    kind: Any = type(value)
    if (fields := _compared_fields(kind)) is not None:
        return {name: getattr(value, name) for name in fields}
    is_hashable = kind.__hash__ is not None
    if is_hashable and (kind.__eq__ is not object.__eq__ or _is_opaque(kind)):
        return None
    attributes = attributes_of(value)
    if attributes or (not is_hashable and hasattr(value, "__dict__")):
        return attributes
    return None


def _key(value: Any, object_key: _ObjectKey) -> Hashable:
    kind = type(value)
    if kind in _SCALARS:
        return value if value == value else _NAN
    return _RULES.get(kind, _any_key)(value, object_key)


def _item_keys(items: Collection[Any], object_key: _ObjectKey) -> tuple[Hashable, ...]:
    for item in items:
        if type(item) not in _SCALARS or item != item:
            return tuple([item if type(item) in OWN_KEYS else _key(item, object_key) for item in items])
    return tuple(items)


def _list_key(value: Collection[Any], object_key: _ObjectKey) -> Hashable:
    keys = _item_keys(value, object_key)
    if not keys or (type(keys[0]) in _SCALARS and len(keys) < FEWEST_PACKED_NUMBERS):
        return keys
    return packed_if_large(keys)


def _tuple_key(value: tuple[Any, ...], object_key: _ObjectKey) -> Hashable:
    keys = _item_keys(value, object_key)
    # A tuple of lists or arrays need not equal its own key, and so is treated as a list.
    if keys and (type(keys[0]) is PackedArray or (type(keys[0]) is tuple and not isinstance(value[0], tuple))):
        return packed_if_large(keys)
    return keys


def _array_key(value: NDArray[Any], object_key: _ObjectKey) -> Hashable:
    if value.size >= FEWEST_PACKED_NUMBERS and holds_numbers(value):
        return packed(value)
    if value.ndim == 1 and holds_numbers(value) and not math.isnan(sum(numbers := value.tolist())):
        return tuple(numbers)
    if not (value.ndim and value.size and value.dtype.kind in "biu"):
        return _key(value.tolist(), object_key)
    data = value.tobytes()
    size = value.nbytes // len(value)
    dtype = value.dtype.str
    shape = value.shape[1:]
    return tuple([_row_key(data[first : first + size], dtype, shape) for first in range(0, len(data), size)])


@lru_cache(maxsize=4096)
def _row_key(data: bytes, dtype: str, shape: tuple[int, ...]) -> Hashable:
    """The key of a board's row.

    It is cached, because boards share most rows, and new tuples would keep the garbage collector busy.
    """
    return _key(np.frombuffer(data, dtype).reshape(shape).tolist(), _tree_key)


def _mapping_key(value: Mapping[Any, Any], object_key: _ObjectKey) -> Hashable:
    names = _item_keys(value.keys(), object_key)
    return _unordered(list(zip(names, _item_keys(value.values(), object_key), strict=True)))


def _set_key(value: Set[Any], object_key: _ObjectKey) -> Hashable:
    return _unordered(_item_keys(value, object_key))


def _unordered(keys: Collection[Hashable]) -> Hashable:
    """The key of an unordered collection.

    It counts repeats, since a set may hold several objects with equal contents.
    """
    distinct = frozenset(keys)
    return distinct if len(distinct) == len(keys) else (Counter, frozenset(Counter(keys).items()))


def _numpy_scalar_key(value: np.generic, object_key: _ObjectKey) -> Hashable:
    item: Any = value.item()
    if isinstance(item, np.generic):  # Python has no number of this precision.
        return item if item == item else _NAN
    return _key(item, object_key)


def _number_key(value: complex, object_key: _ObjectKey) -> Hashable:
    if value == value:
        return value
    return _NAN if isinstance(value, float) else (complex, _item_keys((value.real, value.imag), object_key))


def _any_key(value: Any, object_key: _ObjectKey) -> Hashable:
    kind: Any = type(value)
    return _rule_for(kind)(value, object_key)


_RULES: dict[type, Callable[[Any, _ObjectKey], Hashable]] = {
    tuple: _tuple_key,
    list: _list_key,
    np.ndarray: _array_key,
    dict: _mapping_key,
}


@lru_cache(maxsize=1024)
def _rule_for(kind: type) -> Callable[[Any, _ObjectKey], Hashable]:
    if kind is PackedArray or issubclass(kind, enum.Enum):
        return lambda value, object_key: value
    if issubclass(kind, np.generic):
        return _numpy_scalar_key
    if issubclass(kind, float | complex):
        return _number_key
    if issubclass(kind, np.ma.MaskedArray):  # What lies under the mask is no part of the value.
        return lambda value, object_key: _key(value.tolist(), object_key)
    if hasattr(kind, "__array__"):
        return lambda value, object_key: _array_key(as_array(value), object_key)
    if issubclass(kind, SEQUENCES):
        return _tuple_key if issubclass(kind, tuple) else _list_key
    if issubclass(kind, Mapping):
        return _mapping_key
    if issubclass(kind, Set):
        return _set_key
    return _instance_key


def _instance_key(value: Any, object_key: _ObjectKey) -> Hashable:
    if compared_attributes(value) is not None:
        return object_key(value)
    if not isinstance(value, Hashable):
        raise InputError(
            f"{reprlib.repr(value)} cannot be compared with others of its kind. "
            "Build it from numbers, strings, tuples, lists, dicts and arrays, or make it hashable."
        )
    kind: Any = type(value)
    if kind.__eq__ is not object.__eq__ and not _is_opaque(kind):
        with contextlib.suppress(Exception):  # Not everything can be copied.
            if (twin := copy.copy(value)) == value:
                return twin  # The original's attributes may be assigned to later.
    return value


def _attributes_key(value: Any, object_key: _ObjectKey) -> Hashable:
    attributes = compared_attributes(value) or {}
    kind: Any = type(value)
    return kind, frozenset(zip(attributes, _item_keys(attributes.values(), object_key), strict=True))


def _tree_key(value: Any, ancestors: tuple[int, ...] = ()) -> Hashable:
    if id(value) in ancestors:
        raise RecursionError
    return _attributes_key(value, partial(_tree_key, ancestors=(*ancestors, id(value))))


def _graph_key(value: Any) -> Hashable:
    """The key of objects that refer to each other.

    Each is listed once, and is known elsewhere by its place in the list.
    """
    objects: list[Any] = []
    places: dict[int, int] = {}

    def reference(found: Any) -> Hashable:
        if id(found) not in places:
            places[id(found)] = len(objects)
            objects.append(found)
        return object, places[id(found)]

    root = _key(value, reference)
    # The list grows while it is read.
    return object, root, tuple(_attributes_key(found, reference) for found in objects)


@lru_cache(maxsize=1024)
def _compared_fields(kind: type) -> tuple[str, ...] | None:
    """The fields that a dataclass is compared by. None if it is hashable and its `__eq__` was written by hand."""
    if not dataclasses.is_dataclass(kind):
        return None
    fields = dataclasses.fields(kind)
    code = getattr(kind.__eq__, "__code__", None)
    if kind.__hash__ is None or code is None:
        return tuple(field.name for field in fields)
    is_generated = code.co_qualname.startswith("__create_fn__")
    return tuple(field.name for field in fields if field.compare) if is_generated else None


@lru_cache(maxsize=1024)
def _is_opaque(kind: type) -> bool:
    """Whether it is built on a class written in C, as functions and generators are. Attributes are then not all."""
    return any(isinstance(vars(base).get("__new__"), BuiltinFunctionType) for base in kind.__mro__[:-1])
