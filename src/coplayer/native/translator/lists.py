"""Lists that change.

A new list is first taken to stay as it is. When code changes one, the place that made it learns what its items must
hold, and the function that contains that place is translated again.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from coplayer.native.translator import arrays, merging, scalars
from coplayer.native.translator.emitter import code
from coplayer.native.translator.merging import CAPACITY, LENGTH, joined
from coplayer.native.translator.scalars import compare, plus, times
from coplayer.native.translator.values import INT, Blank, Display, Size, Vector, holds_memory, integer, sites_of

_SPARE = 32  # Room for more items, in a new list that grows.


class Retry(Exception):
    """More is known about the lists made at these paths. With no paths, everything must be translated again."""

    def __init__(self, paths: Sequence[tuple[Hashable, ...]] = ()) -> None:
        self.paths = paths


@dataclass
class _Hint:
    """What is known about the lists that are made at one place."""

    path: tuple[Hashable, ...]
    loop_depth: int
    item: Any = Blank.NOTHING
    is_changed: bool = False
    is_resized: bool = False


def _site() -> tuple[Hashable, _Hint]:
    key = "list", code.path, code.node
    hint = code.hints.setdefault(key, _Hint(code.path, 0))
    hint.loop_depth = len(code.loops)
    return key, hint


def new_list(items: Sequence[Any]) -> Any:
    key, hint = _site()
    if not hint.is_changed:
        return Display(items, frozenset([key]))
    hint.item = joined(hint.item, merging.item_type(items))
    vector = merging.vector_of(items, hint.item, frozenset([key]), _SPARE * hint.is_resized)
    return replace(vector, length=None if hint.is_resized else len(items))


def collector(capacity: Size | None) -> Vector:
    """An empty list for `collect`. If its final length is given, it never needs more room."""
    key, hint = _site()
    return merging.new_vector(hint.item, _SPARE if capacity is None else capacity, frozenset([key]))


def collect(vector: Vector, value: Any, *, has_room: bool = False) -> None:
    """Append to a list that no other code has seen yet."""
    _make_fit(vector, value)
    length = merging.length_of(vector)
    if not has_room:
        _reserve(vector, length)
    merging.write_item(vector, length, value)
    set_length(vector, plus(length, 1))


def collected(vector: Vector, length: Size | None) -> Vector:
    """The list that has been collected, which is known to have this length."""
    is_fixed = isinstance(length, int) and not any(code.hints[site].is_resized for site in vector.sites)
    return replace(vector, length=length) if is_fixed else vector  # type: ignore[arg-type]


def changeable(sequence: Any, value: Any = Blank.NOTHING, *, is_resized: bool = False) -> Vector:
    """The list, in a form that can be changed and can take this value."""
    if None in sites_of(sequence) or not sites_of(sequence):
        code.refuse(arrays.FROZEN)
    hints = [code.hints[site] for site in sequence.sites]
    is_news = not all(hint.is_changed and hint.is_resized >= is_resized for hint in hints)
    for hint in hints:
        hint.is_changed = True
        hint.is_resized |= is_resized
    _make_fit(sequence, value, is_news=is_news)
    if not isinstance(sequence, Vector) or (is_resized and sequence.length is not None):
        raise Retry
    return sequence


def _make_fit(sequence: Any, value: Any, *, is_news: bool = False) -> None:
    hints = [code.hints[site] for site in sequence.sites]
    old = merging.item_type(sequence)
    wanted = joined(old, merging.loosened(value))
    for hint in hints:
        wider = joined(hint.item, wanted)
        is_news |= wider is not hint.item
        hint.item = wider
    if is_news or wanted is not old:
        raise Retry([hint.path for hint in hints] if is_news else ())
    if holds_memory(value):
        for loop in code.loops[min(hint.loop_depth for hint in hints) :]:
            loop.keeps_memory = True


def set_length(vector: Vector, length: Size) -> None:
    scalars.write(length, INT, code.offset(vector.header, LENGTH))


def _reserve(vector: Vector, length: Size) -> None:
    """Make room for one more item."""
    for loop in code.loops[min(code.hints[site].loop_depth for site in vector.sites) :]:
        loop.grows_lists = True
    size = merging.item_size(vector.item)
    place = code.offset(vector.header, CAPACITY)
    with code.when(compare("eq", length, integer(code.load("i64", place))).register):
        capacity = plus(times(length, 2), _SPARE)
        moved = code.allocate(str(times(capacity, size)))
        code.copy(code.load("i8*", vector.header), moved, str(times(length, size)))
        code.store("i8*", moved, vector.header)
        scalars.write(capacity, INT, place)
