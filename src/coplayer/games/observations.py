"""Turning observations into the rows of ints that compiled code compares."""

import copy
import reprlib
from collections.abc import Hashable, Mapping, Set
from typing import Any

import numpy as np

from coplayer.checks import fields_in_range
from coplayer.errors import InputError
from coplayer.games.base import Game


class ObservationCodes:
    """A game with `observation_sizes` has its fields as the code. Any other observation is given a number."""

    def __init__(self, game: Game) -> None:
        self._sizes = None if game.observation_sizes is None else tuple(game.observation_sizes)
        self.width = 1 if self._sizes is None else len(self._sizes)
        self._codes: dict[Hashable, tuple[int]] = {}
        self._observations: list[Any] = []

    def encode(self, observation: Any) -> tuple[int, ...]:
        if self._sizes is not None:
            return fields_in_range("The observation", observation, self._sizes)
        try:
            return self._codes[observation]
        except KeyError:
            key = observation
        except TypeError:
            key = _frozen(observation)
        if key not in self._codes:
            self._codes[key] = (len(self._observations),)
            # The caller may refill a mutable observation, as robots do with their buffers.
            self._observations.append(observation if key is observation else copy.deepcopy(observation))
        return self._codes[key]

    def decode(self, code: list[int]) -> Any:
        return self._observations[code[0]] if self._sizes is None else tuple(code)

    def clear(self) -> None:
        self._codes.clear()
        self._observations.clear()


def _frozen(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return _frozen(value.tolist())
    if isinstance(value, list | tuple):
        return tuple(map(_frozen, value))
    if isinstance(value, Mapping):
        return frozenset((key, _frozen(item)) for key, item in value.items())
    if isinstance(value, Set):
        return frozenset(value)
    if isinstance(value, Hashable):
        return value
    raise InputError(
        f"The observation {reprlib.repr(value)} cannot be compared with others. "
        "Build observations from numbers, strings, tuples, lists, dicts and arrays, or make them hashable."
    )
