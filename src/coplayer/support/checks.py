"""Argument checks, so that every error reads alike."""

import difflib
import importlib
import math
import operator
import reprlib
import sys
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

from coplayer.errors import CoplayerError, InputError


def whole_number(what: str, value: Any, low: int, high: int | None = None) -> int:
    """`value` as an int from `low` to `high`, both included."""
    try:
        number = operator.index(value)
    except TypeError:
        number = low - 1
    if number < low or (high is not None and number > high):
        is_open = high is None or (high == sys.maxsize and number < low)  # The machine's limit is no help then.
        allowed = f"of at least {low}" if is_open else f"from {low} to {high}"
        raise InputError(f"{what} must be a whole number {allowed}, not {reprlib.repr(value)}.")
    return number


def real_number(what: str, value: Any, low: float, high: float = math.inf, *, above_low: bool = False) -> float:
    """`value` as a finite float from `low` to `high`."""
    try:
        number = float(value) if isinstance(value, Real) else math.nan
    except OverflowError:
        number = math.inf
    if not (math.isfinite(number) and low <= number <= high) or (above_low and number == low):
        allowed = f"above {low:g}" if above_low else f"of at least {low:g}"
        if high < math.inf:
            allowed += f" and at most {high:g}"
        raise InputError(f"{what} must be a finite number {allowed}, not {reprlib.repr(value)}.")
    return number


def fields_in_range(what: str, values: Any, sizes: Sequence[int]) -> tuple[int, ...]:
    """`values` as a tuple of ints in which field i lies in 0..sizes[i]-1. A lone field may be a bare int."""
    if len(sizes) == 1 and isinstance(values, (int, Integral)):
        values = (values,)
    try:
        fields = tuple(map(operator.index, values))
    except TypeError:
        raise InputError(f"{what} must be {len(sizes)} whole numbers, not {reprlib.repr(values)}.") from None
    if len(fields) != len(sizes):
        raise InputError(f"{what} must be {len(sizes)} whole numbers, not {len(fields)}.")
    for position, (field, size) in enumerate(zip(fields, sizes, strict=True)):
        if not 0 <= field < size:
            raise InputError(f"{what} is out of range: entry {position} must be from 0 to {size - 1}, not {field}.")
    return fields


def real_numbers(what: str, values: Any, count: int) -> tuple[float, ...]:
    """`values` as a tuple of `count` finite floats. A lone one may be a bare number."""
    try:
        listed = values.tolist() if hasattr(values, "tolist") else values
        listed = (listed,) if isinstance(listed, Real) else tuple(listed)
        if len(listed) == count and all(map(math.isfinite, listed)):
            return tuple(map(float, listed))
    except (TypeError, OverflowError):
        pass
    raise InputError(f"{what} must be {count} finite number{'s' * (count > 1)}, not {reprlib.repr(values)}.")


def one_of(what: str, value: Any, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`. The error names the nearest one."""
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value).lower(), choices, n=1)
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {what} {value!r}.{guess} Choose from: {', '.join(choices) or 'nothing'}.")


def sizes_of(what: str, sizes: Any, largest: int = 2**31 - 1) -> tuple[int, ...]:
    """`sizes` as a tuple of one or more counts."""
    if not hasattr(sizes, "__len__") or len(sizes) == 0:
        raise InputError(f"{what} must be a list of counts, like (3, 2), not {reprlib.repr(sizes)}.")
    return tuple(whole_number(f"Each of {what}", size, 1, largest) for size in sizes)


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = f'Run: pip install "coplayer[{extra}]" (in a clone: pip install ".[{extra}]")'
        raise CoplayerError(f"This needs {module}, which cannot be imported ({error}). {remedy}") from error
