"""Turning observations into the rows of ints that compiled code compares."""

import copy
import dataclasses
import enum
import math
import reprlib
from array import array
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from numbers import Real
from typing import Any, cast

import numpy as np

from coplayer.checks import fields_in_range
from coplayer.errors import InputError
from coplayer.games.base import Game


def from_fields(fields: list[int]) -> Any:
    return fields[0] if len(fields) == 1 else tuple(fields)


class ObservationCodes:
    """A game with `observation_sizes` has its fields as the code. Any other observation is given a number."""

    def __init__(self, game: Game) -> None:
        self._sizes = None if game.observation_sizes is None else tuple(game.observation_sizes)
        self.width = 1 if self._sizes is None else len(self._sizes)
        self.known: list[dict[Hashable, int]] = [{} for _ in game.action_counts]
        """Each agent's observations so far, if codes have one field. Equal ones of two agents may differ in form."""
        self._observations: list[Any] = []

    def encode(self, agent: int, observation: Any) -> tuple[int, ...]:
        known = self.known[agent]
        if self._sizes is not None:
            fields = fields_in_range("The observation", observation, self._sizes)
            if len(fields) == 1:
                known[fields[0]] = fields[0]
            return fields
        try:
            return (known[observation],)
        except KeyError:
            key = observation
        except TypeError:
            key = frozen(observation)
        if key not in known:
            # The caller may refill a mutable observation, as robots do with their buffers.
            self._observations.append(observation if key is observation else copy.deepcopy(observation))
            known[key] = len(self._observations) - 1
        return (known[key],)

    def decode(self, code: list[int]) -> Any:
        return self._observations[code[0]] if self._sizes is None else from_fields(code)

    def latest(self) -> list[Any]:
        """The last few that were given a number."""
        return self._observations[-len(self.known) :]

    def clear(self) -> None:
        for known in self.known:
            known.clear()
        self._observations.clear()


def as_policies_see(game: Game, observation: Any) -> Any:
    """A game with `observation_sizes` may give a list or an array, but policies always get the decoded form."""
    if game.observation_sizes is None:
        return observation
    return from_fields(list(fields_in_range("The observation", observation, game.observation_sizes)))


def merged_states(weighted: Iterable[tuple[float, Any]]) -> list[tuple[float, Any]]:
    """(weight, state) with equal states added up, the heaviest first."""
    merged: dict[Hashable, tuple[float, Any]] = {}
    for weight, state in weighted:
        key = frozen(state)
        merged[key] = weight + merged.get(key, (0.0,))[0], state
    return sorted(merged.values(), key=lambda entry: -entry[0])


def parts(value: Any, place: str = "") -> Iterator[tuple[str, float | str]]:
    """Each number and word of an observation, with its place. Its form in JSON has the same ones."""
    if isinstance(value, enum.Enum):
        yield from parts(value.value, place)
    elif isinstance(value, str):
        yield place, str(value)
    elif isinstance(value, Real):
        yield place, float(value) if math.isfinite(value) else str(float(value))
    elif isinstance(value, np.ndarray | np.generic):
        yield from parts(value.tolist(), place)
    elif isinstance(value, Mapping):
        for key in sorted(value, key=str):
            yield from parts(value[key], f"{place}/{key}")
    elif isinstance(value, Iterable):
        for index, item in enumerate(sorted(value, key=repr) if isinstance(value, Set) else value):
            yield from parts(item, f"{place}/{index}")
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from parts({field.name: getattr(value, field.name) for field in dataclasses.fields(value)}, place)
    elif getattr(value, "__dict__", None):
        yield from parts(vars(value), place)
    else:
        yield place, repr(value)


def frozen(value: Any) -> Hashable:
    """A hashable stand-in, equal for values with equal contents."""
    if isinstance(value, np.ndarray):
        contents = value.tolist()
        return tuple(contents) if value.ndim == 1 and value.dtype.kind != "O" else frozen(contents)
    if isinstance(value, list | tuple | deque | bytearray | array):
        return tuple(map(frozen, value))
    if isinstance(value, Mapping):
        return frozenset((key, frozen(item)) for key, item in value.items())
    if isinstance(value, Set):
        return frozenset(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value), frozen([getattr(value, field.name) for field in dataclasses.fields(value)])
    if isinstance(value, Hashable):
        return value
    if hasattr(value, "__dict__"):
        return cast(Hashable, (type(value), frozen(vars(value))))
    raise InputError(
        f"{reprlib.repr(value)} cannot be compared with others of its kind. "
        "Build it from numbers, strings, tuples, lists, dicts and arrays, or make it hashable."
    )
