"""Copies of users' objects that cannot foresee the original's random numbers."""

import contextlib
import io
import pickle
import random
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from coplayer.errors import InputError

_MOST_SHARED = 300
_TORCH_GENERATOR = "PyTorch's, which is not imported here"
_GENERATORS: dict[Any, Callable[[int], Any]] = {
    np.random.Generator: np.random.default_rng,
    np.random.RandomState: np.random.RandomState,
    random.Random: random.Random,
    _TORCH_GENERATOR: lambda seed: sys.modules["torch"].Generator().manual_seed(seed),
}


class Snapshots:
    """Freezes objects without their random generators. Equal objects usually give equal bytes."""

    def __init__(self, name: str, remedy: str, *, copies_closures: bool = False, shared: Sequence[Any] = ()) -> None:
        self._copies_closures = copies_closures
        self._name = name
        self._remedy = remedy
        self._shared = list(shared)  # Classes and the like, which snapshots refer to by index.

    @property
    def has_dropped_pictures(self) -> bool:
        return _no_picture in self._shared

    def freeze(self, thing: Any) -> bytes:
        file = io.BytesIO()
        try:
            _Freezer(file, self._shared, self._copies_closures).dump(thing)
        except (TypeError, ValueError, pickle.PicklingError, RecursionError) as error:
            raise InputError(f"{self._name} cannot be copied ({error}). {self._remedy}") from error
        return file.getvalue()

    def thaw(self, snapshot: bytes, rng: np.random.Generator) -> Any:
        """A new object, whose generators are seeded from `rng`."""
        return _Thawer(io.BytesIO(snapshot), self._shared, rng).load()


@contextlib.contextmanager
def seeded_global_generators(seed: int) -> Iterator[None]:
    """For code that draws from `random` or `numpy.random`. Their streams go on afterwards as if it had not."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


class _Freezer(pickle.Pickler):
    """Copies an environment without its random generators. What it writes never leaves this process's memory."""

    def __init__(self, file: io.BytesIO, shared: list[Any], copies_closures: bool) -> None:
        super().__init__(file)
        self._copies_closures = copies_closures
        self._shared, self._generators = shared, {}  # type: list[Any], dict[int, int]

    def persistent_id(self, thing: Any) -> Any:
        kind = (
            _TORCH_GENERATOR if type(thing).__name__ == "Generator" and hasattr(thing, "manual_seed") else type(thing)
        )
        if kind in _GENERATORS:
            return list(_GENERATORS).index(kind), self._generators.setdefault(id(thing), len(self._generators))
        if self._is_copied_function(thing):
            return None
        is_local = isinstance(thing, type | types.FunctionType) and (
            "<" in thing.__qualname__ or not thing.__module__.startswith(("builtins", "numpy", "copyreg"))
        )
        is_namespace = self._copies_closures and type(thing) is dict and "__builtins__" in thing
        if is_local or is_namespace or isinstance(thing, types.ModuleType | types.CodeType):
            if not any(thing is known for known in self._shared):
                if self._copies_closures and len(self._shared) > _MOST_SHARED:
                    raise TypeError("each one has a new class, so define that outside the function that makes it")
                self._shared.append(thing)
            return next(index for index, known in enumerate(self._shared) if thing is known)
        return None

    def _is_copied_function(self, thing: Any) -> bool:
        return self._copies_closures and type(thing) is types.FunctionType and "<locals>" in thing.__qualname__

    def reducer_override(self, thing: Any) -> Any:
        if self._is_copied_function(thing):
            parts = thing.__code__, thing.__globals__, thing.__name__, thing.__defaults__, thing.__closure__
            return _new_function, parts, (thing.__kwdefaults__, vars(thing)), None, None, _restore_function
        if type(thing) is types.CellType:
            return _new_cell, (), [thing.cell_contents], None, None, _fill_cell
        # Gymnasium's EzPickle would rebuild the environment from its arguments, and so lose its state.
        if "_ezpickle_args" in getattr(thing, "__dict__", ()):
            return object.__new__, (type(thing),), vars(thing), None, None, _restore
        if type(thing).__module__.startswith("pygame") and type(thing).__name__ in ("Surface", "Clock", "Font"):
            return _no_picture, ()
        return NotImplemented


def _no_picture() -> None:
    """Stands for one of pygame's objects, with which most environments only draw."""


def _restore(thing: Any, attributes: dict[str, Any]) -> None:
    vars(thing).update(attributes)


def _new_function(*parts: Any) -> Any:
    return types.FunctionType(*parts)


def _restore_function(function: Any, rest: tuple[Any, dict[str, Any]]) -> None:
    function.__kwdefaults__, attributes = rest
    vars(function).update(attributes)


def _new_cell() -> Any:
    return types.CellType()


def _fill_cell(cell: Any, contents: list[Any]) -> None:
    cell.cell_contents = contents[0]


class _Thawer(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: list[Any], rng: np.random.Generator) -> None:
        super().__init__(file)
        self._shared, self._rng = shared, rng
        self._generators: dict[tuple[int, int], Any] = {}

    def persistent_load(self, key: Any) -> Any:
        if isinstance(key, int):
            return self._shared[key]
        if key not in self._generators:
            self._generators[key] = list(_GENERATORS.values())[key[0]](int(self._rng.integers(2**32)))
        return self._generators[key]
