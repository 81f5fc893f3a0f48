"""The mark that `cp.jit` puts on a copy of a game, a policy or a function. The copy keeps its class."""

import copy
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Protocol, TypeVar

from coplayer.native.translator.reads import Reads

_ATTRIBUTE = "_jit_mark"


class _Compiled(Protocol):
    reads: Reads


Thing = TypeVar("Thing")
Compiled = TypeVar("Compiled", bound=_Compiled)


class Mark:
    """Keeps what has been compiled for its owner. A copy of it starts with nothing."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[tuple[Any, ...], Any]] = {}

    def kept(self, key: Hashable, owners: tuple[Any, ...], make: Callable[[], Compiled]) -> Compiled:
        """What `make` gave for these very objects, unless something that it read has changed since."""
        earlier, compiled = self._kept.get(key, ((), None))
        is_theirs = compiled is not None and all(a is b for a, b in zip(earlier, owners, strict=True))
        if not (is_theirs and compiled.reads.are_current()):
            compiled = make()
            self._kept[key] = owners, compiled
        return compiled  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[Any, ...]:
        return Mark, ()

    def __repr__(self) -> str:
        return "compiled"


def marked(thing: Thing) -> Thing:
    """A shallow copy with a mark of its own."""
    twin = copy.copy(thing)
    vars(twin)[_ATTRIBUTE] = Mark()
    return twin


def unmarked(thing: Thing) -> Thing:
    twin = copy.copy(thing)
    vars(twin).pop(_ATTRIBUTE, None)
    return twin


def is_jitted(thing: object) -> bool:
    return _ATTRIBUTE in getattr(thing, "__dict__", ())


def mark_of(thing: object) -> Mark:
    return vars(thing)[_ATTRIBUTE]  # type: ignore[no-any-return]


class JittedFunction:
    """A function of the observation that the model runs compiled. Called from Python, it is the plain one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.parameters: Mapping[str, float] = {}
        self.__name__ = getattr(function, "__name__", "the function")
        vars(self)[_ATTRIBUTE] = Mark()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **self.parameters, **named)

    def given(self, parameters: Mapping[str, float]) -> "JittedFunction":
        """The function with these named arguments filled in. It shares its machine code."""
        twin = copy.copy(self)
        twin.parameters = parameters
        return twin
