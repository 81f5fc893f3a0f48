"""What a translation has read of the user's objects, so that a later change to any of it can be noticed."""

import functools
import types
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np


class _Same:
    """Equal only for the very same object."""

    def __init__(self, thing: Any) -> None:
        self.thing = thing

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.thing is self.thing


def _snapshot(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, int | float | str | np.generic | range):
        return type(value), repr(value)
    if isinstance(value, tuple | list | set | frozenset | np.ndarray):
        return type(value), list(map(_snapshot, value))
    if isinstance(value, dict):
        return _snapshot(list(value.items()))
    if isinstance(value, types.MethodType):
        return _Same(value.__self__), _snapshot(value.__func__)
    if isinstance(value, types.FunctionType):
        return _Same(value), value.__code__, _snapshot((value.__defaults__, value.__kwdefaults__))
    if isinstance(value, functools.partial):
        return _snapshot((value.func, value.args, value.keywords))
    return _Same(value)


class Reads:
    """The attributes, globals and closure cells that some compiled code has as constants."""

    def __init__(self) -> None:
        self._found: dict[Hashable, tuple[Callable[[], Any], Any]] = {}

    def read(self, function: Callable[[Any, str], Any], owner: Any, name: str) -> Any:
        """Return `function(owner, name)`, and remember it."""
        value = function(owner, name)
        if (id(owner), name) not in self._found:
            self._found[id(owner), name] = functools.partial(function, owner, name), _snapshot(value)
        return value

    def are_current(self) -> bool:
        try:
            return all(_snapshot(read()) == snapshot for read, snapshot in self._found.values())
        except (AttributeError, KeyError, ValueError):
            return False
