"""Copies of users' objects that share no state with the original, and cannot foresee its random numbers.

A snapshot is a pickle that never leaves the memory of the program that made it. Classes and plain functions are not
copied: it refers to them by their place in a list.
"""

import contextlib
import functools
import io
import pickle
import random
import sys
import types
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from coplayer.errors import InputError
from coplayer.objects.array_copies import reduce_array, reduce_subclass, reduce_tensor
from coplayer.objects.deep_pickler import deeply_pickled
from coplayer.objects.definitions import module_of
from coplayer.objects.generators import (
    added_attributes,
    borrowed,
    global_generators,
    is_generator_class,
    new_generator,
    plain_kind,
)
from coplayer.objects.references import reachable

_MOST_SHARED = 1000  # More means that classes are made anew all the time.
_NAMES_OF_THIS_MODULE = __name__, "coplayer.support.snapshots"  # A game that release 0.2 pickled holds a snapshot.
_VALUES = np.ndarray, np.generic, np.dtype, types.BuiltinFunctionType, bytearray
_PICTURES = "Surface", "Clock", "Font"
_FAILURES = TypeError, ValueError, AttributeError, RuntimeError, NotImplementedError, pickle.PicklingError

Reduction = Any
"""What `__reduce__` returns, or NotImplemented for the usual way."""
Reducer = Callable[[Any], Reduction]


class Snapshots:
    """Freezes objects with their closures, and without their random generators."""

    def __init__(self, name: str, remedy: str) -> None:
        self._name = name
        self._remedy = remedy
        self._shared: list[Any] = []
        self._forget_lookups()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_places": {}, "_reducers": {}, "_classes": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget_lookups()

    def _forget_lookups(self) -> None:
        self._places = {id(thing): place for place, thing in enumerate(self._shared)}
        self._reducers: dict[type, Reducer] = {}
        self._classes: dict[tuple[str, str], Any] = {}

    @property
    def has_dropped_pictures(self) -> bool:
        return id(_no_picture) in self._places

    def freeze(self, thing: Any) -> bytes:
        freezer = _Freezer(self.reduce)
        try:
            return freezer.bytes_at_any_depth(thing)
        except _FAILURES as error:
            members = reachable(thing, type(thing).__name__, through_code=False)
            path = next((path for path, member in members if member is freezer.latest), "something in it")
            culprit = f"{path}, a {type(freezer.latest).__name__} ({error})"
            raise InputError(f"{self._name} cannot be copied because of {culprit}. {self._remedy}") from error

    def members(self, thing: Any) -> list[Any]:
        """The objects of which a copy of `thing` has its own, apart from numbers, strings and built-in containers."""
        met: dict[int, Any] = {}

        def noting(member: Any) -> Reduction:
            met[id(member)] = member
            return self.reduce(member)

        _Freezer(noting).bytes_at_any_depth(thing)
        return [member for member in met.values() if id(member) not in self._places]

    def contents(self, thing: Any) -> bytes:
        """Bytes that are equal for equal objects.

        Unlike a snapshot, they do not tell whether two equal strings are one.
        """
        freezer = _Freezer(functools.partial(self._reduce_once, {}))
        freezer.fast = True
        try:
            return freezer.bytes_of(thing)
        # A list or a dict holds itself. Or there are some 50 frozensets, which CPython's fast mode counts as nesting.
        except (*_FAILURES, KeyError):
            return self.freeze(thing)

    def _reduce_once(self, met: dict[int, tuple[int, Any]], thing: Any) -> Reduction:
        """`reduce`, but an object that comes again is written as its number, since objects may refer to each other."""
        if id(thing) in met:
            return _shared_item, (-met[id(thing)][0],)
        reduction = self.reduce(thing)
        is_plain = thing is _shared_item or thing is _generator or isinstance(thing, _VALUES)
        if not (is_plain or id(thing) in self._places):
            met[id(thing)] = len(met) + 1, thing
        return reduction

    def thaw(self, snapshot: bytes, rng: np.random.Generator) -> Any:
        """A new object, whose generators are seeded from `rng`."""
        return self.thaw_with(snapshot, functools.partial(new_generator, rng=rng))

    def thaw_with(self, snapshot: bytes, generator_of: Callable[[type], Any]) -> Any:
        """A new object, whose generators are what `generator_of` gives for their classes."""
        own = {"_shared_item": self._shared.__getitem__, "_generator": generator_of}
        return _Thawer(snapshot, self._shared, own, self._classes).load()

    def share(self, thing: Any) -> Reduction:
        """Reduce `thing` so that every copy gets this very object."""
        if id(thing) not in self._places:
            if len(self._shared) > _MOST_SHARED:
                raise TypeError("each one has a new class, so define that outside the function that makes it")
            self._places[id(thing)] = len(self._shared)
            self._shared.append(thing)
        return _shared_item, (self._places[id(thing)],)

    def reduce(self, thing: Any) -> Reduction:
        if thing is _shared_item or thing is _generator:
            return NotImplemented
        if id(thing) in self._places:
            return _shared_item, (self._places[id(thing)],)
        kind = type(thing)
        if kind not in self._reducers:
            self._reducers[kind] = self.reducer_for(kind)
        return self._reducers[kind](thing)

    def reducer_for(self, kind: type) -> Reducer:
        if issubclass(kind, type | types.ModuleType):
            return self.share
        if kind is types.FunctionType:
            return self._reduce_function
        if is_generator_class(kind):
            return _reduce_generator
        if kind in (np.int64, np.int32, np.int8, np.float64, np.float32, np.bool_):
            return lambda number: (kind, (number.item(),))
        if module_of(kind).startswith("pygame") and kind.__name__ in _PICTURES:
            return lambda _: (_no_picture, ())
        if any(base.__name__ == "EzPickle" for base in kind.__mro__):
            return _reduce_ezpickle
        if issubclass(kind, np.ndarray) and kind is not np.ndarray:
            return reduce_subclass
        if kind is getattr(sys.modules.get("torch"), "Tensor", None):
            return reduce_tensor
        return _REDUCERS.get(kind, _as_usual)

    def captured_globals(self, function: types.FunctionType) -> Mapping[str, Any]:
        """The global variables of which a copy of the function needs its own."""
        return {}

    def _reduce_function(self, function: types.FunctionType) -> Reduction:
        captured = self.captured_globals(function)
        if "<" not in function.__qualname__ and not captured:
            return self.share(function)
        code = function.__code__
        like = (known for known in self._shared if type(known) is _Pattern and known.function.__code__ is code)
        pattern = next(like, None) or _Pattern(function)
        self.share(pattern)
        rest = function.__defaults__, function.__kwdefaults__, vars(function), captured
        return _new_function, (pattern, function.__closure__, bool(captured)), rest, None, None, _restore_function


def seeded_global_generators(seed: int) -> contextlib.AbstractContextManager[None]:
    """Seed the global generators within the block. Their streams go on afterwards as if nothing had drawn from them."""
    return borrowed(global_generators(), seed)


def by_generator(kind: type) -> Reduction:
    return _generator, (kind,)


class _Pattern:
    """A function's code and globals, without the values that it has captured."""

    def __init__(self, function: types.FunctionType) -> None:
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        self.function = types.FunctionType(function.__code__, function.__globals__, function.__name__, None, cells)


class _Freezer(pickle.Pickler):
    def __init__(self, reduce: Reducer) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file)
        self._reduce = reduce
        self.latest: Any = None

    def bytes_of(self, thing: Any) -> bytes:
        self.dump(thing)
        return self._file.getvalue()

    def bytes_at_any_depth(self, thing: Any) -> bytes:
        with contextlib.suppress(RecursionError):
            return self.bytes_of(thing)
        return deeply_pickled(thing, self.reducer_override)

    def reducer_override(self, thing: Any) -> Reduction:
        """Note and reduce an object. Python calls it for all but numbers, strings and the built-in containers."""
        self.latest = thing
        return self._reduce(thing)


class _Thawer(pickle.Unpickler):
    def __init__(self, snapshot: bytes, shared: list[Any], own: dict[str, Any], classes: dict[Any, Any]) -> None:
        super().__init__(io.BytesIO(snapshot))
        self._shared = shared
        self._own = own
        self._classes = classes

    def find_class(self, module: str, name: str) -> Any:
        if name in self._own and module in _NAMES_OF_THIS_MODULE:
            return self._own[name]
        if (module, name) not in self._classes:
            self._classes[module, name] = super().find_class(module, name)
        return self._classes[module, name]

    def persistent_load(self, key: Any) -> Any:
        """Load a reference as earlier releases wrote it. A pickled game holds one such snapshot."""
        if isinstance(key, int):
            return self._shared[key]
        kinds = np.random.Generator, np.random.RandomState, random.Random
        return self._own["_generator"](kinds[key[0]] if key[0] < len(kinds) else sys.modules["torch"].Generator)


def _shared_item(place: int) -> Any:
    """A name for `_Thawer` to replace."""


def _generator(kind: type) -> Any:
    """A name for `_Thawer` to replace."""


def _no_picture() -> None:
    """Stands for one of pygame's objects, with which most environments only draw."""


def _as_usual(thing: Any) -> Reduction:
    return NotImplemented


def _reduce_generator(generator: Any) -> Reduction:
    return (*by_generator(plain_kind(type(generator))), added_attributes(generator) or None, None, None, _restore)


def _reduce_cell(cell: Any) -> Reduction:
    try:
        return _new_cell, (), [cell.cell_contents], None, None, _fill_cell
    except ValueError:
        return _new_cell, ()


def _reduce_cached(cached: Any) -> Reduction:
    is_global = isinstance(cached.__wrapped__, types.FunctionType) and "<" not in cached.__qualname__
    return NotImplemented if is_global else (_new_cached, (cached.__wrapped__, cached.cache_parameters()))


def _reduce_ezpickle(thing: Any) -> Reduction:
    """Reduce an EzPickle to its attributes, where it would be rebuilt from its arguments.

    A `__getstate__` that does not build on EzPickle's holds.
    """
    kind = type(thing)
    if not {"_ezpickle_args", "__getstate__"}.isdisjoint(kind.__getstate__.__code__.co_names):
        return _new_object, (kind,), vars(thing), None, None, _restore
    if kind.__setstate__.__qualname__.startswith("EzPickle."):
        return _new_object, (kind,), thing.__getstate__(), None, None, _restore
    return NotImplemented


def _new_object(kind: type) -> Any:
    return object.__new__(kind)


def _restore(thing: Any, attributes: dict[str, Any]) -> None:
    vars(thing).update(attributes)


def _new_function(pattern: _Pattern, cells: Any, has_own_globals: bool) -> Any:
    like = pattern.function
    namespace = dict(like.__globals__) if has_own_globals else like.__globals__
    return types.FunctionType(like.__code__, namespace, like.__name__, None, cells)


def _restore_function(function: Any, rest: tuple[Any, ...]) -> None:
    function.__defaults__, function.__kwdefaults__, attributes, captured = rest
    vars(function).update(attributes)
    function.__globals__.update(captured)


def _new_cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _new_method(function: Any, owner: Any) -> Any:
    return types.MethodType(function, owner)


def _new_mapping(items: dict[Any, Any]) -> Any:
    return types.MappingProxyType(items)


def _new_cell() -> Any:
    return types.CellType()


def _fill_cell(cell: Any, contents: list[Any]) -> None:
    cell.cell_contents = contents[0]


_REDUCERS: dict[type, Reducer] = {
    np.ndarray: reduce_array,
    types.CellType: _reduce_cell,
    types.MethodType: lambda method: (_new_method, (method.__func__, method.__self__)),
    types.MappingProxyType: lambda mapping: (_new_mapping, (dict(mapping),)),
    weakref.ref: lambda reference: (weakref.ref, (reference(),)),
    functools._lru_cache_wrapper: _reduce_cached,
}
