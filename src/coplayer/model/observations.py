"""Turning observations into the rows of ints that compiled code compares."""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.continuous_game import checked_observation, game_layout
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_traits import has_lasting_observations, is_compiled_continuous_game
from coplayer.contracts.jit.games import jitted_game
from coplayer.contracts.jit.layouts import words_in
from coplayer.contracts.jit.mark import is_jitted
from coplayer.model.histories import NONE
from coplayer.native.compiler import Array
from coplayer.objects.interning import InternTable
from coplayer.objects.values import copied, from_fields, frozen, frozen_items, rough_size
from coplayer.support.checks import fields_in_range

_MEASURED = 16  # The size of the first so many observations is measured. The largest counts.
_MEASURING_PERIOD = 64  # After those, one in so many is, since measuring is slow.
_LATEST = 3  # Observations that `latest` gives.
_MET_BYTES = 20e6  # Small beside a planner's memory.
_DISCRETE = int, str, bool, type(None)  # These repeat, even in a game that weighs observations.


class _Lent(NamedTuple):
    """A user's object, whose identity may matter to a policy. If it has been refilled since, the copy stands in."""

    original: Any
    key: Hashable
    copy: Any


class ObservationCodes:
    """Encodes observations.

    A code is an observation's fields, or its floats' bits, or a jitted game's bytes, or else its number in an intern table.
    """

    def __init__(self, game: Game, spare: int = 0, byte_limit: float = math.inf, *, is_weighed: bool = False) -> None:
        """Keep the first `spare` numbers for observations that need not last. Weighed ones are seldom looked up."""
        self.sizes = None if game.observation_sizes is None else tuple(game.observation_sizes)
        self._float_game = game if is_compiled_continuous_game(game) else None
        self._byte_limit = byte_limit
        self._is_weighed = is_weighed
        self._item_bytes = 0
        self._jitted = jitted_game(game) if is_jitted(game) and self.sizes is None else None
        self.is_interned = self.sizes is None and self._float_game is None and self._jitted is None
        self.spare = spare if self.is_interned else 0
        self.width = 2 * game_layout(self._float_game).observation_size if self._float_game else len(self.sizes or [0])
        self.width = words_in(self._jitted.observation_layout) if self._jitted else self.width
        # Each agent has its own index, because equal observations of two agents may differ in form.
        self._intern_table = InternTable(self.spare, len(game.action_counts))
        self.known = self._intern_table.indices
        self._are_lasting = has_lasting_observations(game)
        self._met: dict[tuple[int, int], tuple[Sequence[int], Any]] = {}
        """If they last: the code by agent and `id`, and the observation, which keeps that `id` its own."""

    @property
    def is_crowded(self) -> bool:
        """Whether it is time for `keep_only`. The size of weighed observations is not measured."""
        return (
            len(self._intern_table) > 0
            if self._is_weighed
            else 2 * len(self._intern_table) * self._item_bytes > self._byte_limit
        )

    def encode(self, agent: int, observation: Any, spare: int = NONE) -> Sequence[int]:
        """The observation's code.

        It goes in the `spare` place, if one is given, when it is weighed, or new to a full table.
        """
        if self._are_lasting and (met := self._met.get((agent, id(observation)))):
            return met[0]
        if self._jitted:
            return self._jitted.encode_observation(agent, observation)
        if self._float_game is not None:
            return checked_observation(self._float_game, observation).view(np.int32).tolist()  # type: ignore[no-any-return]
        if self.sizes is not None:
            fields = fields_in_range("The observation", observation, self.sizes)
            if len(fields) == 1:
                self.known[agent][fields[0]] = fields[0]
            return fields
        if self._is_weighed and type(observation) not in _DISCRETE:
            return (self._place(observation if type(observation) is float else copied(observation), spare),)
        key = frozen(observation)
        code = self.known[agent].get(key)
        if code is None:
            return (self._add(agent, observation, key, spare),)
        if self._are_lasting and spare != NONE:  # Without a spare place it may be the user's own object.
            if len(self._met) * self._item_bytes > _MET_BYTES:
                self._met.clear()
            self._met[agent, id(observation)] = (code,), observation
        return (code,)

    def encode_known(self, table: Any) -> Array | None:
        """[row, agent, word] for a batch's observations. None if some are new or unusual, and need `encode`."""
        is_array = isinstance(table, np.ndarray) and table.dtype.kind in "biuf"
        if is_array and self.sizes is not None and table.dtype.kind != "f":
            fields = table.reshape(*table.shape[:2], -1)
            return fields if fields.shape[2] == self.width and ((fields >= 0) & (fields < self.sizes)).all() else None
        if self._is_weighed or self.width > 1:
            return None
        columns = table.swapaxes(0, 1) if is_array else zip(*table, strict=True)
        try:
            codes = [
                [known[key] for key in frozen_items(column)] for known, column in zip(self.known, columns, strict=True)
            ]
        except KeyError:
            return None
        return np.array(codes).T[..., None]

    def decode(self, code: list[int]) -> Any:
        if self._jitted:
            return self._jitted.decode_observation(code)
        if self._float_game is not None:
            return tuple(np.array(code, np.int32).view(float).tolist())
        if self.sizes is not None:
            return from_fields(code)
        item = self._intern_table.items[code[0]]
        if type(item) is _Lent:
            return item.original if frozen(item.original) == item.key else item.copy
        return item

    def lasting_decoder(self) -> Callable[[list[int]], Any]:
        """A `decode` for the present codes, which goes on working after they have been freed."""
        twin = copy.copy(self)
        twin._intern_table = InternTable()  # noqa: SLF001
        twin._intern_table.items += self._intern_table.items  # noqa: SLF001
        return twin.decode

    def latest(self, agent: int) -> list[Any]:
        """The last few of the agent's observations that were given a number."""
        codes = itertools.islice(reversed(self.known[agent].values()), _LATEST)
        return [self.decode([code]) for code in dict.fromkeys(codes)] if self.is_interned else []

    def keep_only(self, *codes: Array) -> None:
        if self.is_interned:
            self._intern_table.keep_only(*codes)
            self._met.clear()
            self._item_bytes *= bool(len(self._intern_table))

    def _add(self, agent: int, observation: Any, key: Hashable, spare: int) -> int:
        if len(self._intern_table) < _MEASURED or len(self._intern_table) % _MEASURING_PERIOD == 0:
            self._item_bytes = max(self._item_bytes, 2 * rough_size(key))
        # The caller may refill a mutable observation, as robots do with their buffers.
        item = twin = observation if key is observation else copied(observation)
        if spare != NONE and len(self._intern_table) * self._item_bytes > self._byte_limit:
            return self._place(twin, spare)
        keys = [key]
        if key is not observation and not hasattr(observation, "__array__"):
            with contextlib.suppress(TypeError, ValueError, RuntimeError):  # It is unhashable, or holds an array.
                if hash(twin) == hash(observation) and twin == observation:
                    keys.append(twin)  # Compiled code looks up the observation itself.
                else:
                    item = _Lent(observation, key, twin)
        code = self._intern_table.add(item)
        self.known[agent].update(dict.fromkeys(keys, code))
        return code

    def _place(self, item: Any, spare: int) -> int:
        if spare == NONE:
            return self._intern_table.add(item)
        self._intern_table.items[spare] = item
        return spare
