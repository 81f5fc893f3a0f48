"""Turning observations into the rows of ints that compiled code compares."""

import copy
from collections.abc import Hashable
from typing import Any

from coplayer.games.game import Game
from coplayer.support.checks import fields_in_range
from coplayer.support.values import from_fields, frozen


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
