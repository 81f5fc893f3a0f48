"""Linking a jitted game's kernels into a world, and what Python does with its states."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.game_calls import checked_actors
from coplayer.contracts.inspection.game_traits import tells_failures
from coplayer.contracts.jit import comparing
from coplayer.contracts.jit.games import jitted_game
from coplayer.contracts.jit.layouts import Unfit, factor_bytes
from coplayer.contracts.jit.results import ENTRIES, ENTRY_HEAD, KEY_SHIFT, LOG_HEAD, UNFACTORED, WIDTH, key_factors
from coplayer.errors import InputError
from coplayer.model.given_start import given_starts
from coplayer.model.histories import NONE
from coplayer.model.observations import ObservationCodes
from coplayer.model.world import COMPARE, INITIAL, LIST_LEGAL, STEP, TELL_FAILURE, WEIGH, World
from coplayer.native.calls import routine_at
from coplayer.native.compiler import Array

_NO_CONSTANTS = np.zeros(0, np.int32)


class Noted(NamedTuple):
    """The log-likelihoods that a game has given. For one state they are in the order in which they came."""

    keys: Array  # [entry]: of its state.
    terms: Array  # [entry, factor]
    is_factored: bool  # Whether each had a term for each factor, or was 0.


class PackedGame:
    """A jitted game in one world."""

    def __init__(self, game: Game, world: World) -> None:
        self._game = game
        self._world = world
        self.kernels = kernels = jitted_game(game)
        linked = {INITIAL: kernels.initial, STEP: kernels.step, LIST_LEGAL: kernels.legal}
        linked[COMPARE] = comparing.nearness(kernels.observation_layout) if world.is_rounded else None
        for routine, kernel in linked.items():
            world.routines[routine] = routine_at(kernel.address if kernel else 0, _NO_CONSTANTS)
        if tells_failures(game) and world.agent != NONE:
            world.routines[TELL_FAILURE] = routine_at(kernels.failure(world.agent).address, _NO_CONSTANTS)
        if world.is_weighed and world.agent != NONE:
            world.routines[WEIGH] = routine_at(kernels.likelihood(world.agent).address, _NO_CONSTANTS)

    @contextlib.contextmanager
    def noting_terms(self, most: int, factor_count: int) -> Iterator[Callable[[], Noted]]:
        """See `Simulator.noting_terms`."""
        log = np.zeros(LOG_HEAD + most * (ENTRY_HEAD + factor_count))
        log[WIDTH] = factor_count

        def read() -> Noted:
            entries = log[LOG_HEAD:].reshape(most, -1)[: int(log[ENTRIES])]
            return Noted(entries[:, 0], entries[:, ENTRY_HEAD:], not log[UNFACTORED])

        with self._linked(WEIGH, self.kernels.likelihood(self._world.agent).address, log):
            yield read

    def keys_of(self, states: Array) -> Array:
        """The keys by which the likelihood kernel notes these states."""
        words = states[:, : self.kernels.state_words].astype(np.int64)
        return np.asarray(words @ key_factors(words.shape[1]) >> KEY_SHIFT, float)

    @contextlib.contextmanager
    def _linked(self, routine: int, address: int, constants: Array) -> Iterator[None]:
        routines = self._world.routines
        usual = routines[routine].copy()
        routines[routine] = routine_at(address, constants)
        try:
            yield
        finally:
            routines[routine] = usual

    def prepare_initial_given(self) -> int:
        """Compile the planning agent's `initial_given`, and return its address."""
        return self.kernels.initial_given(self._world.agent).address

    def starting_from(self, observation: Array) -> contextlib.AbstractContextManager[None]:
        """Within the block, first states are drawn given the planning agent's observation that has this code."""
        return self._linked(INITIAL, self.prepare_initial_given(), np.array(observation, np.int32))

    def given_starts(self, state: Any, observe: Callable[[], Sequence[Any]], codes: ObservationCodes) -> Array:
        """The constants of `start_as_given`, for episodes that begin in this state."""
        words = self.kernels.encode_state(state)
        agents = range(len(self._game.action_counts))
        actors = checked_actors(self._game, state) if self._world.has_turns else agents
        if self._world.has_turns:
            words += [0, *(agent in actors for agent in agents), *(0 for _ in agents)]
        return given_starts(words, observe, codes, actors)

    @functools.cached_property
    def _factors(self) -> list[list[slice]]:
        """The runs of a state's bytes that belong to each factor."""
        try:
            factors = factor_bytes(self.kernels.state_layout, self._game.factored_fields)
        except Unfit as fault:
            raise InputError(f"The state of {identity(self._game)} {fault}.") from None
        runs = (np.split(offsets, np.flatnonzero(np.diff(offsets) != 1) + 1) for offsets in factors)
        return [[slice(run[0], run[-1] + 1) for run in each if len(run)] for each in runs]

    def recombined(self, states: Array, rows: Array, picks: Array) -> Array:
        """See `Simulator.recombined`."""
        result = states[rows]
        source, target = np.ascontiguousarray(states).view(np.uint8), result.view(np.uint8)
        for runs, donors in zip(self._factors, picks.T, strict=True):
            for run in runs:
                target[:, run] = source[:, run].take(donors, axis=0)
        return result
