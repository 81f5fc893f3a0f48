"""Finding out where a user's code can draw random numbers from."""

import random
import types
from collections.abc import Sequence
from typing import Any

from coplayer.objects.definitions import facts_of, is_own_function
from coplayer.objects.generators import can_be_borrowed, global_generators, global_marker, marker
from coplayer.objects.references import reachable

# They give numbers from the system or the clock, or a new generator, which nothing watches yet.
_UNWATCHED = frozenset(
    """Generator Random RandomState SeedSequence SystemRandom default_rng getrandom jumped monotonic now perf_counter
    secrets spawn time_ns urandom uuid4""".split()  # noqa: SIM905
)
_BESIDE_STEPS = "__init__", "__setstate__", "close", "render", "reset", "seed"


class DrawWatch:
    """Tells whether an object has drawn from a global generator, or from one that it holds or names."""

    def __init__(self, thing: Any) -> None:
        reached = [part for _, part in reachable(thing, "", through_code=True)]
        self.may_draw_unwatched = may_draw_unwatched(reached)
        self._markers = [marker(part) for part in reached if can_be_borrowed(part)]

    def marks(self) -> list[Any]:
        """A list that changes whenever one of those generators is drawn from."""
        return [*global_marks(), *(mark() for mark in self._markers)]


def global_marks() -> list[Any]:
    """A list that changes whenever a global generator is drawn from."""
    return [global_marker(generator)() for generator in global_generators()]


def may_draw_unwatched(reached: Sequence[Any]) -> bool:
    """Whether a step may find random numbers that no watched generator gives. `reached` is all that it can read."""
    if any(isinstance(thing, random.SystemRandom) for thing in reached):
        return True
    codes = [facts_of(function.__code__) for function in _run_by_steps(list(filter(is_own_function, reached)))]
    return any(not _UNWATCHED.isdisjoint(code.words) or "time" in code.globals for code in codes)


def _run_by_steps(functions: list[types.FunctionType]) -> list[types.FunctionType]:
    """Those of the functions that a step may call. One like `reset` or `__init__` counts only if such code names it."""
    found = [function for function in functions if function.__name__ not in _BESIDE_STEPS]
    others = [function for function in functions if function.__name__ in _BESIDE_STEPS]
    for function in found:  # The list grows while it is read.
        words = facts_of(function.__code__).words
        named = [other for other in others if not words.isdisjoint(_names_of(other))]
        found += named
        others = [other for other in others if other not in named]
    return found


def _names_of(function: types.FunctionType) -> list[str]:
    """The names by which code calls it. A constructor also goes by the name of its class."""
    return function.__qualname__.split(".")[-2:] if function.__name__ == "__init__" else [function.__name__]
