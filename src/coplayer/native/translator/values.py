"""The values that are known only at run time.

Any other value is the Python object itself. Tuples, NamedTuples, dicts and dataclasses may hold both kinds.
"""

import dataclasses
import enum
import struct
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coplayer.native.translator.emitter import code

BOOL, INT, FLOAT, UNSIGNED = map(np.dtype, (bool, np.int64, np.float64, np.uint64))
_REGISTER_TYPES = {"b": "i1", "i": "i64", "u": "i64", "f": "double"}
BLANKS = {"i1": "false", "i64": "0", "double": "0.0", "i8*": "null"}


class Traced:
    """The base of all that exists only while code is translated."""


@dataclass(frozen=True, eq=False)
class Number(Traced):
    dtype: np.dtype[Any]
    register: str  # Of one bit, or else of 64.
    is_weak: bool = True  # Whether it is Python's own, which takes on the dtype of what it meets.

    @property
    def type(self) -> str:
        return _REGISTER_TYPES[self.dtype.kind]

    def __str__(self) -> str:
        return self.register


Size = int | Number


@dataclass(frozen=True, eq=False)
class Tensor(Traced):
    """An array."""

    dtype: np.dtype[Any]
    address: str
    shape: tuple[Size, ...]
    strides: tuple[Size, ...]  # In items.
    origin: str | None  # The memory that it is a view of, if that is known.
    is_frozen: bool = False


Sites = frozenset[Hashable]
"""The places at which a list may have been made. None stands for a list of the user's, which must not change."""


class Display(list[Any], Traced):
    """A list that is never changed, so that its items need no memory."""

    def __init__(self, items: Sequence[Any], sites: Sites) -> None:
        super().__init__(items)
        self.sites = sites


@dataclass(frozen=True, eq=False)
class Vector(Traced):
    """A list in memory, or a tuple whose length is not known beforehand."""

    header: str  # The address of its items' address, its length and its capacity.
    item: Any  # A value of the items' type.
    length: int | None
    sites: Sites
    kind: type = list


@dataclass(frozen=True, eq=False)
class Either(Traced):
    """One of several values that have no common type, such as None or a number."""

    tag: Number
    options: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Span(Traced):
    """A range."""

    start: Size
    stop: Size
    step: Size


@dataclass(frozen=True, eq=False)
class Lazy(Traced):
    """What `zip` and the like give."""

    length: Callable[[], Size]
    item: Callable[[Size], Any]


class Blank(enum.Enum):
    UNSET = enum.auto()  # A variable before it is assigned.
    NOTHING = enum.auto()  # The items of an empty list.


def is_number(value: Any) -> bool:
    return isinstance(value, Number | int | float | np.integer | np.floating | np.bool_)


def is_array(value: Any) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")


def is_sequence(value: Any) -> bool:
    """Whether it is a list, a tuple or a range."""
    return isinstance(value, tuple | list | range | Vector | Span)


def is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type | Traced)


def is_constant(value: Any) -> bool:
    if type(value) is list:
        return True
    if isinstance(value, tuple | Display | dict | slice) or is_record(value):
        return all(map(is_constant, parts_of(value)))
    return not isinstance(value, Traced)


def as_number(value: Any) -> Number:
    if isinstance(value, Number):
        return value
    if not is_number(value):
        code.refuse(f"a number is needed here, and this is {described(value)}")
    dtype = value.dtype if isinstance(value, np.generic) else None
    if isinstance(value, bool | np.bool_):
        return Number(BOOL, "true" if value else "false", dtype is None)
    if isinstance(value, float | np.floating):
        return Number(FLOAT if dtype is None else dtype, "0x" + struct.pack(">d", float(value)).hex(), dtype is None)
    if not -(2**63) <= int(value) < 2**64:
        code.refuse(f"{value} does not fit into 64 bits. Use a smaller integer, or a float")
    signed = int(value) - 2**64 * (int(value) >= 2**63)
    return Number(INT if dtype is None else dtype, str(signed), dtype is None)


def integer(register: str) -> Number:
    return Number(INT, register)


def parts_of(value: Any) -> Sequence[Any]:
    """The values directly inside a container."""
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, slice):
        return value.start, value.stop, value.step
    if is_record(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return value  # type: ignore[no-any-return]


def with_parts(value: Any, parts: Sequence[Any]) -> Any:
    """A container like this one, with other values in it."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), parts)
    if isinstance(value, list):
        return Display(parts, sites_of(value))
    if isinstance(value, dict):
        return dict(zip(value, parts, strict=True))
    made = object.__new__(type(value))
    for field, part in zip(dataclasses.fields(value), parts, strict=True):
        object.__setattr__(made, field.name, part)
    return made


def sites_of(value: Any) -> Sites:
    if isinstance(value, Display | Vector):
        return value.sites
    return frozenset([None] if isinstance(value, list | np.ndarray | Tensor) else [])


def with_registers(value: Any, change: Callable[[str, str], str]) -> Any:
    """The value with `change(type, register)` in place of each of its registers."""
    if isinstance(value, Number):
        return Number(value.dtype, change(value.type, value.register), value.is_weak)
    if isinstance(value, Tensor):
        address = change("i8*", value.address)
        shape, strides = with_registers((value.shape, value.strides), change)
        return replace(value, address=address, shape=shape, strides=strides)
    if isinstance(value, Vector):
        return replace(value, header=change("i8*", value.header))
    if isinstance(value, Either):
        return Either(*with_registers((value.tag, value.options), change))
    if isinstance(value, Span):
        return Span(*with_registers((value.start, value.stop, value.step), change))
    if isinstance(value, tuple | Display | dict) or is_record(value):
        old = parts_of(value)
        new = [with_registers(part, change) for part in old]
        return value if all(a is b for a, b in zip(old, new, strict=True)) else with_parts(value, new)
    return value


def registers_of(value: Any) -> list[tuple[str, str]]:
    """The (type, register) of all that makes up a value at run time."""
    found: list[tuple[str, str]] = []

    def note(kind: str, register: str) -> str:
        found.append((kind, register))
        return register

    with_registers(value, note)
    return found


def holds_memory(value: Any) -> bool:
    return any(kind == "i8*" for kind, _ in registers_of(value))


def class_of(value: Any) -> type:
    """The class that the value would have in plain Python."""
    if isinstance(value, Number):
        return type(value.dtype.type(0).item()) if value.is_weak else value.dtype.type  # type: ignore[no-any-return]
    if isinstance(value, Vector):
        return value.kind
    return {Tensor: np.ndarray, Display: list, Span: range, Lazy: zip}.get(type(value), type(value))


def described(value: Any) -> str:
    if isinstance(value, Either):
        return " or ".join(dict.fromkeys(map(described, value.options)))
    if value is None or isinstance(value, Blank):
        return "None" if value is None else "not set"
    name = "array" if is_array(value) else class_of(value).__name__
    return f"{'an' if name[0] in 'aeiouAEIOU' else 'a'} {name}"


def branch_on(either: Either, index: int) -> str:
    """Whether it is this option."""
    return code.value(f"icmp eq i64 {either.tag}, {index}")


def present(value: Any) -> Any:
    """The value, which must not be None at run time."""
    if not isinstance(value, Either):
        return value
    real = [index for index, option in enumerate(value.options) if option is not None and option is not Blank.UNSET]
    if len(real) != 1:
        code.refuse(f"a value here is {described(value)}, depending on the path. Give it one form")
    code.require(branch_on(value, real[0]), TypeError, "a value here is None, or is not set")
    return value.options[real[0]]
