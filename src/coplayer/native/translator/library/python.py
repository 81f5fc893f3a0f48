"""Python's builtins, the methods of lists, and a few functions of its standard library."""

import bisect
import copy
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from coplayer.native.translator import lists, scalars
from coplayer.native.translator.calling import call
from coplayer.native.translator.emitter import code
from coplayer.native.translator.interpreter import iterable, unpacked
from coplayer.native.translator.library.operators import elementwise, place_of, replaced
from coplayer.native.translator.merging import item_at, known_length, length_of
from coplayer.native.translator.registry import primitive, replaces, takes_options
from coplayer.native.translator.values import (
    FLOAT,
    INT,
    Blank,
    Lazy,
    Span,
    Tensor,
    class_of,
    is_array,
    is_number,
    is_record,
    parts_of,
    present,
    with_parts,
)

_MOST_UNPACKED = 32  # Items of a copy that are kept apart, and not put in memory.
_MATH = "sqrt exp exp2 expm1 log2 log10 log1p sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh"
_MATH += " erf erfc lgamma cbrt fabs fmod pow copysign"

replaces(dataclasses.replace)(replaced)


def _only_item(value: Any) -> Any:
    return call(np.ndarray.item, value) if isinstance(value, Tensor) else value


@replaces(int, operator.index, math.trunc)
@primitive
def _int(value: Any) -> Any:
    return scalars.cast(_only_item(value), INT, is_weak=True)


@replaces(float)
@primitive
def _float(value: Any) -> Any:
    return scalars.cast(_only_item(value), FLOAT, is_weak=True)


@replaces(abs, np.abs, np.fabs)
@primitive
def _abs(value: Any) -> Any:
    return elementwise(scalars.absolute, value)


def _math_function(name: str) -> Callable[..., Any]:
    function = scalars.real_function(name)
    return primitive(lambda *values: _float(function(*map(_float, values))))


for _name in _MATH.split():
    replaces(getattr(math, _name))(_math_function(_name))
replaces(math.gamma)(_math_function("tgamma"))
replaces(int.bit_count)(primitive(scalars.bit_count))
replaces(int.bit_length)(primitive(scalars.bit_length))
_natural_log, _floor, _ceiling, _nearest = map(_math_function, ("log", "floor", "ceil", "rint"))

replaces(math.log)(lambda value, base=None: _natural_log(value) / (1 if base is None else math.log(base)))
replaces(math.floor)(lambda value: int(_floor(value)))
replaces(math.ceil)(lambda value: int(_ceiling(value)))
replaces(math.isnan)(lambda value: bool(value != value))
replaces(math.isinf)(lambda value: bool(abs(value) == math.inf))
replaces(math.isfinite)(lambda value: bool(abs(value) < math.inf))
replaces(math.radians)(lambda value: float(value) * (math.pi / 180))
replaces(math.degrees)(lambda value: float(value) * (180 / math.pi))
replaces(math.fsum)(lambda items: float(sum(items)))
replaces(math.hypot)(lambda *parts: math.sqrt(sum(float(part) * float(part) for part in parts)))
replaces(math.dist)(lambda a, b: math.sqrt(sum((float(x) - float(y)) ** 2 for x, y in zip(a, b, strict=False))))
replaces(math.factorial)(lambda count: math.prod(range(1, count + 1)))
replaces(divmod, np.divmod)(lambda left, right: (left // right, left % right))
replaces(pow)(lambda base, exponent: base**exponent)
replaces(operator.not_)(lambda value: not value)


@replaces(math.isclose)
def _is_close(left: Any, right: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    return left == right or abs(left - right) <= max(rel_tol * max(abs(left), abs(right)), abs_tol)


@replaces(math.prod)
def _product(items: Any, *, start: Any = 1) -> Any:
    for item in items:
        start = start * item
    return start


@replaces(math.comb)
def _combinations(total: Any, count: Any) -> Any:
    ways = 1
    for index in range(count):
        ways = ways * (total - index) // (index + 1)
    return ways


@replaces(math.gcd)
def _gcd(left: Any, right: Any) -> Any:
    while right:
        left, right = right, left % right
    return abs(int(left))


@replaces(round)
def _round(value: Any, ndigits: Any = None) -> Any:
    if ndigits is None:
        return int(_nearest(value))
    if isinstance(value, int | np.integer):
        return value if ndigits >= 0 else int(_nearest(value / 10.0**-ndigits) * 10.0**-ndigits)
    return _nearest(value * 10.0**ndigits) / 10.0**ndigits


@replaces(isinstance)
@primitive
def _is_instance(value: Any, kinds: Any) -> bool:
    return issubclass(class_of(value), kinds)


replaces(type)(primitive(class_of))
replaces(hasattr)(primitive(lambda value, name: hasattr(value, name) or hasattr(class_of(value), name)))


@replaces(len)
@primitive
def _len(value: Any) -> Any:
    return length_of(iterable(value))


@replaces(range)
@primitive
def _range(first: Any, stop: Any = None, step: Any = 1) -> Any:
    return Span(*map(scalars.as_size, (0, first, step) if stop is None else (first, stop, step)))


@replaces(slice)
@primitive
def _slice(*ends: Any) -> Any:
    return slice(*ends)


@replaces(enumerate)
@primitive
def _enumerate(items: Any, start: Any = 0) -> Any:
    sequence = iterable(items)
    return Lazy(lambda: length_of(sequence), lambda at: (scalars.plus(at, start), item_at(sequence, at)))


@replaces(zip)
@primitive
def _zip(*given: Any, strict: bool = False) -> Any:
    sequences = list(map(iterable, given))
    for other in sequences[1:] if strict else ():
        code.require(scalars.are_equal(length_of(sequences[0]), length_of(other)), ValueError, "lengths differ in zip")

    def length() -> Any:
        return functools.reduce(functools.partial(call, min), map(length_of, sequences))

    return Lazy(length, lambda at: tuple(item_at(each, at) for each in sequences))


@replaces(reversed)
@primitive
def _reversed(items: Any) -> Any:
    sequence = iterable(items)
    length = length_of(sequence)
    return Lazy(
        lambda: length, lambda at: item_at(sequence, scalars.plus(length, scalars.times(scalars.plus(at, 1), -1)))
    )


@replaces(list, list.copy)
@primitive
def _list(items: Any) -> Any:
    sequence = iterable(items)
    length = known_length(sequence)
    if length is not None and (length <= _MOST_UNPACKED or isinstance(sequence, tuple | list)):
        return lists.new_list(unpacked(sequence))
    return call(_listed, sequence)


def _listed(items: Any) -> Any:
    return [item for item in items]  # noqa: C416


@replaces(tuple)
@primitive
def _tuple(items: Any) -> Any:
    sequence = iterable(items)
    if known_length(sequence) is not None:
        return tuple(unpacked(sequence))
    return dataclasses.replace(call(_listed, sequence), kind=tuple)


replaces(dict)(primitive(lambda **parts: parts))
replaces(map)(lambda function, *items: [function(*each) for each in zip(*items, strict=False)])
replaces(filter)(lambda test, items: [each for each in items if (each if test is None else test(each))])
replaces(itertools.product)(lambda first, second: [(left, right) for left in first for right in second])
replaces(any)(lambda items: any(each for each in items))
replaces(all)(lambda items: all(each for each in items))
replaces(sum)(lambda items, start=0: sum((each for each in items), start))
replaces(list.count, tuple.count)(lambda items, wanted: sum(1 for each in items if each == wanted))


@replaces(copy.copy)
@primitive
def _copy(value: Any) -> Any:
    return call(np.array, value) if is_array(value) else call(list, value) if class_of(value) is list else value


@replaces(copy.deepcopy)
@primitive
def _deep_copy(value: Any) -> Any:
    if isinstance(value, tuple | dict) or is_record(value):
        return with_parts(value, [call(copy.deepcopy, part) for part in parts_of(value)])
    return call(map, copy.deepcopy, value) if class_of(value) is list else _copy(value)


@primitive
def _better(is_better: Any, first: Any, second: Any) -> Any:
    """The second if it is better, and otherwise the first."""
    first, second = present(first), present(second)
    if is_number(first) and is_number(second):
        return scalars.select(call(is_better, second, first), second, first)
    return call(_better_of_any, is_better, first, second)


def _better_of_any(is_better: Any, first: Any, second: Any) -> Any:
    return second if is_better(second, first) else first


def _best(is_better: Any, given: Any, key: Any, default: Any) -> Any:
    if len(given) == 2 and key is None:
        return _better(is_better, given[0], given[1])
    items = _indexable(given[0]) if len(given) == 1 else given
    if len(items) == 0:
        if _is_missing(default):
            raise ValueError("min or max is given nothing to choose from")
        return default
    best = items[0]
    if key is None:
        for index in range(1, len(items)):
            best = _better(is_better, best, items[index])
        return best
    best_score = key(best)
    for index in range(1, len(items)):
        score = key(items[index])
        if is_better(score, best_score):
            best, best_score = items[index], score
    return best


@primitive
def _indexable(items: Any) -> Any:
    sequence = iterable(items)
    return call(list, sequence) if isinstance(sequence, Lazy) else sequence


_is_missing = primitive(lambda value: value is Blank.NOTHING)
replaces(min)(lambda *given, key=None, default=Blank.NOTHING: _best(operator.lt, given, key, default))
replaces(max)(lambda *given, key=None, default=Blank.NOTHING: _best(operator.gt, given, key, default))


def order_of(keys: Any, is_before: Any) -> Any:
    """The indices that sort the keys, with equal ones in their order. Short runs are sorted by insertion, and merged."""
    count = len(keys)
    order = np.empty(count, np.int64)
    for index in range(count):
        place = index
        while place % 16 and is_before(keys[index], keys[order[place - 1]]):
            order[place] = order[place - 1]
            place -= 1
        order[place] = index
    if count > 16:
        _merge_runs(keys, is_before, order)
    return order


def _merge_runs(keys: Any, is_before: Any, order: Any) -> None:
    count = len(order)
    merged = np.empty(count, np.int64)
    width = 16
    while width < count:
        for start in range(0, count, 2 * width):
            left, middle = start, min(start + width, count)
            right, end = middle, min(start + 2 * width, count)
            for place in range(start, end):
                takes_right = left == middle or (right < end and is_before(keys[order[right]], keys[order[left]]))
                merged[place] = order[right if takes_right else left]
                right += int(takes_right)
                left += 1 - int(takes_right)
        order[:] = merged
        width *= 2


@replaces(sorted)
def _sorted(given: Any, *, key: Any = None, reverse: bool = False) -> Any:
    items = _indexable(given)
    keys = items if key is None else [key(item) for item in items]
    return [items[index] for index in order_of(keys, operator.gt if reverse else operator.lt)]


@replaces(list.sort)
def _sort(items: Any, *, key: Any = None, reverse: bool = False) -> None:
    items[:] = sorted(items, key=key, reverse=reverse)


@replaces(list.reverse)
def _reverse(items: Any) -> None:
    items[:] = reversed(items)


@replaces(list.append)
@takes_options
@primitive
def _append(items: Any, value: Any) -> None:
    lists.collect(lists.changeable(items, value, is_resized=True), value)


@primitive
def _shorten(items: Any, length: Any) -> None:
    lists.set_length(lists.changeable(items, is_resized=True), length)


@primitive
def _checked_index(index: Any, length: Any) -> Any:
    return scalars.position(index, length)


replaces(list.clear)(lambda items: _shorten(items, 0))
replaces(list.remove)(lambda items, wanted: items.pop(items.index(wanted)))


@replaces(list.extend)
def _extend(items: Any, given: Any) -> None:
    more = _indexable(given)
    for index in range(len(more)):
        items.append(more[index])


@replaces(list.pop)
def _pop(items: Any, index: Any = -1) -> Any:
    _shorten(items, len(items))
    first = _checked_index(index, len(items))
    item = items[first]
    for place in range(first, len(items) - 1):
        items[place] = items[place + 1]
    _shorten(items, len(items) - 1)
    return item


@replaces(list.insert)
def _insert(items: Any, index: Any, value: Any) -> None:
    first = min(max(index + len(items) if index < 0 else index, 0), len(items))
    items.append(value)
    for place in range(len(items) - 1, first, -1):
        items[place] = items[place - 1]
    items[first] = value


@replaces(list.index, tuple.index, range.index)
def _index(items: Any, wanted: Any) -> Any:
    index = place_of(items, wanted)
    if index < 0:
        raise ValueError("the item is not in the list")
    return index


def insertion_point(items: Any, value: Any, is_right: bool) -> Any:
    low, high = 0, len(items)
    while low < high:
        middle = (low + high) >> 1
        if items[middle] <= value if is_right else items[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


replaces(bisect.bisect_left)(lambda items, value: insertion_point(items, value, False))
replaces(bisect.bisect_right)(lambda items, value: insertion_point(items, value, True))
