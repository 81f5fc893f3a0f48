"""Linking a jitted game's kernels into a world, and what Python does with its states."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.game_calls import checked_actors
from coplayer.contracts.jit import comparing
from coplayer.contracts.jit.games import jitted_game
from coplayer.contracts.jit.layouts import Unfit, factor_bytes
from coplayer.errors import InputError
from coplayer.model.given_start import given_starts
from coplayer.model.histories import NONE
from coplayer.model.observations import ObservationCodes
from coplayer.model.world import COMPARE, INITIAL, LIST_LEGAL, NOTE_TERMS, STEP, WEIGH, World
from coplayer.native.calls import python_routine, routine_at
from coplayer.native.compiler import Array

_NO_CONSTANTS = np.zeros(0, np.int32)


class PackedGame:
    def __init__(self, game: Game, world: World) -> None:
        self._game = game
        self._world = world
        self.kernels = kernels = jitted_game(game)
        self._terms: dict[Any, list[Any]] | None = None
        self._latest_terms = np.zeros(2 + 4 * kernels.state_words * bool(game.factored_fields))
        """Their count, or -1 for one number, and then the terms of the latest log-likelihood."""
        self._note = self._note_terms
        linked = {INITIAL: kernels.initial, STEP: kernels.step, LIST_LEGAL: kernels.legal}
        linked[COMPARE] = comparing.nearness(kernels.observation_layout) if world.is_rounded else None
        for routine, kernel in linked.items():
            world.routines[routine] = routine_at(kernel.address if kernel else 0, _NO_CONSTANTS)
        if world.is_weighed and world.agent != NONE:
            world.routines[WEIGH] = routine_at(kernels.likelihood(world.agent).address, self._latest_terms)

    @property
    def terms(self) -> dict[Any, list[Any]] | None:
        """See `Simulator.noting_terms`."""
        return self._terms

    @terms.setter
    def terms(self, terms: dict[Any, list[Any]] | None) -> None:
        self._terms = terms
        self._world.routines[NOTE_TERMS] = (0, 0, 0, 0) if terms is None else python_routine(self._note)

    def _note_terms(self, lane: int) -> None:
        assert self._terms is not None
        count = int(self._latest_terms[0])
        terms = float(self._latest_terms[1]) if count < 0 else self._latest_terms[1 : 1 + count].copy()
        self._terms.setdefault(self._world.states[lane].tobytes(), []).append(terms)
        self._world.result[0] = 0.0

    def prepare_initial_given(self) -> int:
        """Compile the planning agent's `initial_given`, and return its address."""
        return self.kernels.initial_given(self._world.agent).address

    @contextlib.contextmanager
    def starting_from(self, observation: Array) -> Iterator[None]:
        """Within the block, first states are drawn given the planning agent's observation that has this code."""
        routines = self._world.routines
        usual = routines[INITIAL].copy()
        constants = np.array(observation, np.int32)
        routines[INITIAL] = routine_at(self.prepare_initial_given(), constants)
        try:
            yield
        finally:
            routines[INITIAL] = usual

    def given_starts(self, state: Any, observe: Callable[[], Sequence[Any]], codes: ObservationCodes) -> Array:
        """The constants of `start_as_given`, for episodes that begin in this state."""
        words = self.kernels.encode_state(state)
        agents = range(len(self._game.action_counts))
        actors = checked_actors(self._game, state) if self._world.has_turns else agents
        if self._world.has_turns:
            words += [0, *(agent in actors for agent in agents), *(0 for _ in agents)]
        return given_starts(words, observe, codes, actors)

    @functools.cached_property
    def _factors(self) -> list[list[int]]:
        try:
            return factor_bytes(self.kernels.state_layout, self._game.factored_fields)
        except Unfit as fault:
            raise InputError(f"The state of {identity(self._game)} {fault}.") from None

    def recombined(self, states: Array, rows: Array, picks: Array) -> Array:
        """See `Simulator.recombined`."""
        result = states[rows]
        source, target = np.ascontiguousarray(states).view(np.uint8), result.view(np.uint8)
        for factor, offsets in enumerate(self._factors):
            target[:, offsets] = source[:, offsets][picks[:, factor]]
        return result  # type: ignore[no-any-return]
