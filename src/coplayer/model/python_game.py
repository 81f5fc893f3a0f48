"""The callbacks through which compiled code steps a plain Python game, whose states wait here in an intern table."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.game import Game
from coplayer.contracts.inspection import game_calls
from coplayer.contracts.inspection.game_traits import has_lasting_observations, interval_of_step
from coplayer.contracts.inspection.shown_states import InState, shows_states
from coplayer.model import memo
from coplayer.model.histories import NONE
from coplayer.model.observations import ObservationCodes
from coplayer.model.world import CLOCK, FIRST_TURN_WORD, QUEUED, STEPPED, World
from coplayer.native.compiler import Array
from coplayer.native.fast_generator import FastGenerator
from coplayer.native.step_traces import TraceGenerator
from coplayer.objects.interning import InternTable
from coplayer.objects.state_keys import StateKeys
from coplayer.objects.values import are_near, frozen, numbers_in

_MASKED_ACTIONS = 50_000  # In all the masks that are kept for one agent.


class KnownState(NamedTuple):
    """The state that the user has just given. Equal states get its code."""

    key: Hashable
    code: int
    verdicts: dict[int, bool]  # By the place of a kept state: whether it is equal.


class PythonGame:
    """Steps a Python game for the lanes.

    The intern table's first places hold each lane's latest state, which the lane may change.
    """

    def __init__(self, game: Game, world: World, codes: ObservationCodes, rng: FastGenerator, *, copies: bool) -> None:
        """Serve the lanes of `world`. If it `copies`, a kept state is copied before a lane steps it."""
        self._game = game
        self._world = world
        self._codes = codes
        self._copies = copies
        self._are_lasting = has_lasting_observations(game)
        self._shows_states = shows_states(game)
        self._agents = range(len(game.action_counts))
        self._action_sizes = list(game.action_counts)
        self.batch_rng = np.random.default_rng(0)
        self.intern_table = InternTable(len(world.lanes))
        self._keys = StateKeys(lambda: game.initial(np.random.default_rng(0))[0], are_copied=copies)
        self.known: KnownState | None = None
        self.known_observations: Callable[[], Sequence[Any]] | None = None
        """If episodes begin in that state, what the agents see of it."""
        self.draw_start: Callable[[Any], tuple[Any, Sequence[Any]]] | None = None
        """Takes the place of the game's `initial`."""
        self.terms: dict[int, list[Any]] | None = None
        """See `Simulator.noting_terms`."""
        # Reading or writing one element of a memoryview takes a third of the time that NumPy needs.
        views: list[Any] = [array.data for array in (world.states, world.observations, world.rewards, world.done)]
        self._states, self._observations, self._rewards, self._done = views
        self._is_unread: Any = world.is_unread.data
        self._interval: Any = world.memo.interval.data
        self._joint: Any = world.actions.data
        self._legal: Any = world.legal.reshape(-1).data
        self._masks: list[dict[Any, Any]] = [{} for _ in self._agents]
        """For each agent, the row of `world.legal` for each list of actions that has been checked."""
        self._mailbox: list[Any] = [None]
        self.draw_from(rng)

    def draw_from(self, rng: FastGenerator) -> None:
        """Give the game this generator from now on."""
        self._rng = rng
        self._merges = type(rng) is TraceGenerator and not self._game.factored_fields  # Only in the belief.
        known = self._codes.known
        items = self.intern_table.items
        self._objects = self._game, "step", rng, items, known, self._mailbox, tuple, list, Exception
        self._world.objects[:] = [id(thing) for thing in self._objects]

    def callbacks(self) -> list[Callable[..., None]]:
        """The callbacks, in the order of the routines in `world`."""
        stepping = self._initial, self._step, self._weigh, self._read_result, self._step_queue
        return [*stepping, self._keep_state, self._keep_observation, self._compare, self._list_legal]

    def keep_only(self, *codes: Array) -> None:
        memo.clear(self._world.memo, len(self.intern_table.items))
        self.intern_table.keep_only(*codes)
        self._mailbox[0] = self.known = None

    def _state(self, lane: int) -> Any:
        return self.intern_table.items[self._states[lane, 0]]

    def _own_state(self, lane: int) -> Any:
        is_shared = self._copies and self._states[lane, 0] != lane
        return self._game.copy_of_state(self._state(lane)) if is_shared else self._state(lane)

    def _actions(self, lane: int) -> tuple[Any, ...]:
        if not self._world.is_continuous:
            return tuple(self._world.actions[lane].tolist())
        rows = self._world.numbers[lane].tolist()
        return tuple([tuple(rows[agent][: self._action_sizes[agent]]) for agent in self._agents])

    def _initial(self, lane: int) -> None:
        if self.known and self.known_observations:
            state = self.intern_table.items[self.known.code]
            observations = self.known_observations()
        elif self.draw_start:
            state, observations = self.draw_start(self._rng)
        else:
            state, observations = game_calls.checked_initial(self._game, self._rng)
        is_given = self.draw_start or (self.known and self.known_observations)
        interval = self._asked_interval(state)
        state = self._game.copy_of_state(state) if self._copies else state  # It may hand out one object every time.
        nothing = [0.0] * len(observations), [False] * len(observations)
        self._write_and_remember(lane, None if is_given else interval, state, observations, *nothing)

    def _step(self, lane: int) -> None:
        self._mailbox[0] = self._game.step(self._own_state(lane), self._actions(lane), self._rng)
        if self._interval[1]:
            result = game_calls.checked_step_result(self._game, self._mailbox[0])
            self._write_and_remember(lane, self._asked_interval(result[0]), *result)
        else:
            self._read_result(lane)

    def _asked_interval(self, state: Any) -> tuple[float, float] | None:
        is_asked = self._interval[1]
        self._interval[1] = 0.0
        return interval_of_step(self._game, state) if is_asked else None

    def _write_and_remember(self, lane: int, interval: tuple[float, float] | None, *result: Any) -> None:
        state, observations, rewards, done = result
        self._write(lane, state, observations, rewards, done, lasts=interval is not None)
        if interval is not None:
            self._keep_state(lane)
            self._interval[0], self._interval[1] = interval

    def _read_result(self, lane: int) -> None:
        self._write(lane, *game_calls.checked_step_result(self._game, self._mailbox[0]))

    def _step_queue(self) -> None:
        world = self._world
        stages = world.lanes["stage"]
        queue = np.flatnonzero(stages == QUEUED)
        stages[queue] = STEPPED
        lanes = queue.tolist()
        if len(lanes) == 1:
            self._step(lanes[0])
            return
        actions = world.numbers[queue] if world.is_continuous else world.actions[queue].astype(np.int64)
        given = list(map(self._own_state, lanes))
        states, observations, rewards, done = game_calls.checked_batched_step(
            self._game, given, actions, self.batch_rng
        )
        states = states.copy() if isinstance(states, np.ndarray) else states  # The game may refill its array.
        if world.has_turns or self._shows_states or (codes := self._encoded(lanes, observations)) is None:
            for row in zip(lanes, states, observations, rewards.tolist(), done.tolist(), strict=True):
                self._write(*row)
            return
        for lane, state in zip(lanes, states, strict=True):
            self.intern_table.items[lane] = state
        world.states[queue, 0] = queue
        world.observations[queue] = codes
        world.rewards[queue] = rewards
        world.done[queue] = done

    def _encoded(self, lanes: list[int], table: Any) -> Array | None:
        """[row, agent, word] for a batch's observations. None if each must be written by itself."""
        if not self._are_lasting:
            return self._codes.encode_known(table)
        encode, count = self._codes.encode, len(self._agents)  # It knows a lasting one at once, by its `id`.
        rows = zip(lanes, table, strict=True)
        codes = [encode(agent, row[agent], lane * count + agent) for lane, row in rows for agent in self._agents]
        return np.fromiter(itertools.chain.from_iterable(codes), np.int32).reshape(len(lanes), count, -1)

    def _write(
        self, lane: int, state: Any, seen: Sequence[Any], rewards: Sequence[float], done: Any, lasts: bool = False
    ) -> None:
        """Write a step's results into the lane.

        If it `lasts`, the observations get codes that outlive the lane's next step.
        """
        self.intern_table.items[lane] = state
        self._states[lane, 0] = lane
        for agent in self._agents:
            self._rewards[lane, agent] = float(rewards[agent])
            self._done[lane, agent] = bool(done[agent])
        for agent in self._pass_turn(lane, state) if self._world.has_turns else self._agents:
            if self._is_unread[lane, agent]:
                continue
            spare = NONE if lasts else lane * len(self._agents) + agent
            is_shown = self._shows_states and agent != self._world.agent
            observation = InState(seen[agent], state, agent) if is_shown else seen[agent]
            for word, value in enumerate(self._codes.encode(agent, observation, spare)):
                self._observations[lane, agent, word] = value

    def _pass_turn(self, lane: int, state: Any) -> list[int]:
        """Note who has acted and who acts next. Returns the agents whose observations are read."""
        world = self._world
        states = self._states
        own = world.agent
        if self._game.max_steps is not None and self._joint[lane, 0] != NO_ACTION:
            states[lane, CLOCK] += 1
            if states[lane, CLOCK] == self._game.max_steps:
                world.done[lane] = True
        is_over = (world.done[lane] | (world.seats[lane] == NONE)).all() if own == NONE else self._done[lane, own]
        actors = [] if is_over else game_calls.checked_actors(self._game, state)
        for agent in self._agents:
            if states[lane, FIRST_TURN_WORD + agent]:
                states[lane, FIRST_TURN_WORD + len(self._agents) + agent] = self._joint[lane, agent]
            states[lane, FIRST_TURN_WORD + agent] = agent in actors
        return [own] if is_over and own != NONE else actors

    def _weigh(self, lane: int) -> None:
        world = self._world
        is_first = math.isnan(world.numbers[lane, 0, 0]) if world.is_continuous else world.actions[lane, 0] == NO_ACTION
        seen = self._codes.decode(world.observations[lane, world.agent].tolist())
        actions = None if is_first else self._actions(lane)
        arguments = self._game, self._state(lane), actions, world.agent, seen
        if self.terms is None:
            world.result[0] = game_calls.checked_log_likelihood(*arguments)
        else:
            self._keep_state(lane)
            self.terms.setdefault(self._states[lane, 0], []).append(game_calls.checked_log_likelihood_terms(*arguments))

    def _compare(self, lane: int, code: int) -> None:
        codes = self._observations[lane, self._world.agent, 0], code
        seen, real = (numbers_in(self._codes.decode([each])) for each in codes)
        self._world.result[0] = len(seen) == len(real) and are_near(seen, real).all()

    def _keep_state(self, lane: int) -> None:
        place = self._states[lane, 0]
        if self.known and self._is_known(place, is_kept=place != lane):
            self._states[lane, 0] = self.known.code
        elif place == lane:
            state = self._state(lane)
            self._states[lane, 0] = self.intern_table.intern(state, self._keys.of(state) if self._merges else None)

    def _is_known(self, place: int, *, is_kept: bool) -> bool:
        assert self.known is not None
        if (verdict := self.known.verdicts.get(place)) is None:
            verdict = frozen(self.intern_table.items[place]) == self.known.key
            self.known.verdicts.update({place: verdict} if is_kept else {})
        return verdict

    def _keep_observation(self, lane: int, agent: int) -> None:
        seen = self._codes.decode([self._observations[lane, agent, 0]])
        self._observations[lane, agent, 0] = self._codes.encode(agent, seen)[0]

    def _list_legal(self, lane: int, agent: int) -> None:
        given = self._game.legal_actions(self.intern_table.items[self._states[lane, 0]], agent)
        # A mask of two flags would equal a list of two actions.
        is_key = type(given) is range or (type(given) is tuple and given and type(given[0]) is int)
        mask = self._masks[agent].get(given) if is_key else None
        if mask is None:
            flags = np.zeros(self._world.legal.shape[2], bool)
            flags[game_calls.checked_legal_result(self._game, given, agent)] = True
            mask = flags.data
            if is_key and len(self._masks[agent]) * len(mask) < _MASKED_ACTIONS:
                self._masks[agent][given] = mask
        first = (lane * len(self._agents) + agent) * len(mask)
        self._legal[first : first + len(mask)] = mask
