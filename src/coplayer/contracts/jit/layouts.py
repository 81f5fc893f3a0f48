"""How a state, an observation or a memory lies in a row of bytes. Equal values have equal bytes."""

import enum
import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from coplayer.native.translator.merging import item_type, known_length
from coplayer.native.translator.values import (
    BOOL,
    FLOAT,
    INT,
    UNSIGNED,
    Blank,
    Either,
    Span,
    Vector,
    class_of,
    described,
    is_array,
    is_number,
    is_record,
    parts_of,
    with_parts,
)

TAG = np.dtype(np.int32)
_MOST_SHAPES = 3  # Of one array or sequence. More mean that its length varies.
VARIES = "has a part whose length varies. Use an array of a fixed shape, padded with -1, say, and keep a count"


class Unfit(Exception):
    """A value has no layout, or not the one that it should have. The text goes on from the value's name."""


@dataclass(frozen=True)
class Scalar:
    dtype: np.dtype[Any]

    @property
    def size(self) -> int:
        return self.dtype.itemsize


@dataclass(frozen=True)
class Block:
    """An array. A length of None is known only at run time, and such a block can only be matched with a known one."""

    dtype: np.dtype[Any]
    shape: tuple[Any, ...]

    @property
    def size(self) -> int:
        return int(self.dtype.itemsize * math.prod(self.shape))


@dataclass(frozen=True)
class Group:
    """A tuple, a list, a NamedTuple, a dataclass, or a dict with these keys."""

    kind: type
    parts: tuple["Layout", ...]
    keys: tuple[Any, ...] | None = None

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def placed(self, start: int = 0) -> Iterator[tuple["Layout", int]]:
        """Each part, and its offset."""
        for part in self.parts:
            yield part, start
            start += part.size

    def made(self, parts: Sequence[Any]) -> Any:
        if self.keys is not None:
            return dict(zip(self.keys, parts, strict=True))
        if issubclass(self.kind, tuple):
            return tuple.__new__(self.kind, parts)
        return list(parts) if self.kind is list else with_parts(object.__new__(self.kind), parts)


@dataclass(frozen=True)
class Run:
    """A list whose length is known only at run time. It can only be matched with a known Group."""

    item: "Layout | None"
    size: int = 0


@dataclass(frozen=True)
class Constant:
    value: Any
    size: int = field(default=0, repr=False)


@dataclass(frozen=True)
class Variants:
    """A tag, and then the option that it names."""

    options: tuple["Layout", ...]

    @property
    def size(self) -> int:
        return TAG.itemsize + max(option.size for option in self.options)


Layout = Scalar | Block | Group | Run | Constant | Variants


def layout_of(value: Any) -> Layout:
    """The layout of a plain value, or of one that is being translated."""
    if is_number(value) or (is_array(value) and not value.shape):
        dtype = (
            value.dtype if hasattr(value, "dtype") else BOOL if isinstance(value, bool) else np.dtype(type(value + 0))
        )
        return Scalar(dtype if dtype in (BOOL, UNSIGNED) else FLOAT if dtype.kind == "f" else INT)
    if is_array(value):
        return Block(value.dtype, tuple(length if isinstance(length, int) else None for length in value.shape))
    if value is None or isinstance(value, str | bytes | enum.Enum):
        return Constant(value)
    if isinstance(value, Either):
        return Variants(tuple(layout_of(option) for option in value.options if option is not Blank.UNSET))
    if isinstance(value, Vector | Span):
        item = None if item_type(value) is Blank.NOTHING else layout_of(item_type(value))
        length = known_length(value)
        return Run(item) if length is None or item is None else Group(class_of(value), (item,) * length)
    if isinstance(value, tuple | list | dict | range) or is_record(value):
        keys = tuple(value) if isinstance(value, dict) else None
        kind = tuple if isinstance(value, range) else class_of(value)
        return Group(kind, tuple(map(layout_of, parts_of(value))), keys)
    raise Unfit(f"holds {described(value)}. Use numbers, arrays of a fixed shape, and tuples or NamedTuples of those")


def options_of(layout: Layout | None) -> tuple[Layout, ...]:
    return () if layout is None else layout.options if isinstance(layout, Variants) else (layout,)


def is_like(known: Layout, new: Layout) -> bool:
    """Whether the new layout, which has no variants at its top, is a case of the known one, or of a wider one."""
    if isinstance(known, Block) and isinstance(new, Block):
        is_same_rank = len(known.shape) == len(new.shape)
        return is_same_rank and all(b in (a, None) for a, b in zip(known.shape, new.shape, strict=True))
    if isinstance(known, Group) and isinstance(new, Run):
        return known.kind in (tuple, list)
    if isinstance(known, Group) and isinstance(new, Group):
        are_sequences = issubclass(known.kind, tuple | list) and issubclass(new.kind, tuple | list)
        is_same_kind = known.kind is new.kind or (are_sequences and bool({known.kind, new.kind} & {tuple, list}))
        return is_same_kind and len(known.parts) == len(new.parts) and known.keys == new.keys
    return known == new or (isinstance(known, Scalar) and isinstance(new, Scalar))


def widened(known: Layout | None, new: Layout) -> Layout:
    """A layout for the values of both."""
    options = list(options_of(known))
    for option in options_of(new):
        places = [place for place, each in enumerate(options) if is_like(each, option)]
        for place in places:
            options[place] = _widened_option(options[place], option)
        if not places:
            options.append(_first_option(option))
    lengths = sum(isinstance(each, Block) or getattr(each, "kind", None) in (tuple, list) for each in options)
    if lengths > _MOST_SHAPES:
        raise Unfit(VARIES)
    return options[0] if len(options) == 1 else Variants(tuple(sorted(options, key=_rank)))


def _rank(option: Layout) -> tuple[str, str]:
    """Options are sorted, so that the order in which they were met makes no difference."""
    form = len(option.parts) if isinstance(option, Group) else getattr(option, "shape", getattr(option, "value", ""))
    return type(option).__name__, repr(form)


def _first_option(new: Layout) -> Layout:
    if isinstance(new, Run) or (isinstance(new, Block) and None in new.shape):
        raise Unfit(VARIES)
    return replace(new, parts=tuple(widened(None, part) for part in new.parts)) if isinstance(new, Group) else new


def _widened_option(known: Any, new: Any) -> Layout:
    if isinstance(known, Scalar):
        dtypes = known.dtype, new.dtype
        return Scalar(next(each for each in (FLOAT, UNSIGNED, INT, BOOL) if each in dtypes))
    if isinstance(known, Block):
        return replace(known, dtype=np.promote_types(known.dtype, new.dtype))
    if isinstance(known, Group) and getattr(new, "item", True) is not None:
        parts = [new.item] * len(known.parts) if isinstance(new, Run) else new.parts
        kind = (
            new.kind if known.kind in (tuple, list) and hasattr(getattr(new, "kind", None), "_fields") else known.kind
        )
        return replace(known, kind=kind, parts=tuple(map(widened, known.parts, parts)))
    return known  # type: ignore[no-any-return]


def words_in(layout: Layout) -> int:
    """How many int32s hold it. At least one."""
    return max(1, -(-layout.size // 4))


def packed(layout: Layout, value: Any) -> bytes:
    """The value's bytes. It may have lists in place of arrays and tuples, as it would after JSON."""
    if isinstance(layout, Scalar | Block):
        return _packed_numbers(layout, value)
    if isinstance(layout, Group):
        is_sequence = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim > 0)
        if layout.keys is not None and isinstance(value, dict) and set(value) == set(layout.keys):
            value = [value[key] for key in layout.keys]
        elif not (is_sequence or type(value) is layout.kind) or layout.keys is not None:
            raise Unfit
        if len(parts_of(value)) != len(layout.parts):
            raise Unfit
        return b"".join(map(packed, layout.parts, parts_of(value)))
    if isinstance(layout, Variants):
        return _packed_option(layout, value)
    if not (isinstance(layout, Constant) and isinstance(value, type(layout.value)) and value == layout.value):
        raise Unfit
    return b""


def _packed_numbers(layout: Scalar | Block, value: Any) -> bytes:
    try:
        given = np.asarray(value)
    except (TypeError, ValueError):
        raise Unfit from None
    if given.dtype.kind not in "biuf" or given.shape != getattr(layout, "shape", ()):
        raise Unfit
    with np.errstate(all="ignore"):
        array = given.astype(layout.dtype)
    if layout.dtype.kind == "f":
        return bytes((array + 0).tobytes())  # -0.0 becomes 0.0.
    if given.dtype != layout.dtype and not (array == given).all():
        raise Unfit
    return array.tobytes()


def _packed_option(layout: Variants, value: Any) -> bytes:
    own = layout_of(value)
    for tag, option in sorted(enumerate(layout.options), key=lambda each: not is_like(each[1], own)):
        try:
            return (struct.pack("i", tag) + packed(option, value)).ljust(layout.size, b"\0")
        except Unfit:
            continue
    raise Unfit


def unpacked(layout: Layout, data: bytes, start: int = 0) -> Any:
    """The value whose bytes begin at `start`."""
    if isinstance(layout, Scalar):
        (number,) = struct.unpack_from(layout.dtype.char, data, start)
        return np.uint64(number) if layout.dtype == UNSIGNED else number
    if isinstance(layout, Block):
        return np.ndarray(layout.shape, layout.dtype, data, start).copy()
    if isinstance(layout, Group):
        return layout.made([unpacked(part, data, offset) for part, offset in layout.placed(start)])
    if isinstance(layout, Variants):
        (tag,) = struct.unpack_from("i", data, start)
        return unpacked(layout.options[tag % len(layout.options)], data, start + TAG.itemsize)
    return getattr(layout, "value", None)


def factor_bytes(layout: Layout, names: Sequence[str]) -> list[list[int]]:
    """For each factor, the offsets of the bytes that its rows of these fields take up."""
    assert isinstance(layout, Group)
    every = getattr(layout.kind, "_fields", None) or [each.name for each in fields(layout.kind)]
    columns = []
    for name, (part, start) in zip(every, layout.placed(), strict=True):
        if name in names and isinstance(part, Block):
            columns.append(np.arange(start, start + part.size).reshape(part.shape[0], -1).tolist())
        elif name in names and isinstance(part, Group):
            columns.append([list(range(offset, offset + row.size)) for row, offset in part.placed(start)])
        elif name in names:
            raise Unfit(f"has a factored field {name!r} that takes several forms. Give it one shape")
    return [[offset for row in rows for offset in row] for rows in zip(*columns, strict=True)]
