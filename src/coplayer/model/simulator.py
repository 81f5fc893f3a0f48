"""Building a model, and owning everything that its arrays point to."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts import compiled_game as compiled
from coplayer.contracts import continuous_game as continuous
from coplayer.contracts.game import Game
from coplayer.contracts.inspection import game_traits as traits
from coplayer.contracts.inspection.actions import action_bounds
from coplayer.contracts.inspection.factors import recombined
from coplayer.contracts.inspection.game_calls import checked_first_observations
from coplayer.contracts.inspection.moments import first_moment
from coplayer.contracts.inspection.mutation import watching
from coplayer.contracts.inspection.policy_traits import gains_from_batches, is_sampled, runs_jitted
from coplayer.contracts.jit import comparing
from coplayer.contracts.jit.games import jitted_game
from coplayer.contracts.jit.mark import is_jitted
from coplayer.contracts.policy import Policy
from coplayer.contracts.wrappers.bot import Bot
from coplayer.model.bot_copies import AgentMaker
from coplayer.model.cache import HistoryCache
from coplayer.model.given_start import given_starts, start_as_given
from coplayer.model.histories import NONE
from coplayer.model.interface import Model
from coplayer.model.members import MemberTable
from coplayer.model.memo import new_memo
from coplayer.model.observations import ObservationCodes
from coplayer.model.packed_game import Noted, PackedGame
from coplayer.model.policy_table import PolicyTable
from coplayer.model.python_game import KnownState, PythonGame
from coplayer.model.python_policies import PythonPolicies, SimulatedPolicy
from coplayer.model.world import FIELDS, FLOATS, INITIAL, LANE, OBJECT, PACKED, STEP, TELL_FAILURE, WEIGH, World
from coplayer.native.calls import ROUTINE_FIELDS, compiled_routine, python_routine
from coplayer.native.compiler import Array, prepare
from coplayer.native.fast_generator import FastGenerator
from coplayer.native.python_step import EXCEPTION
from coplayer.native.random import new_stream
from coplayer.native.self_test import require_working_calls
from coplayer.native.step_traces import StepTraces, TraceGenerator, new_step_traces
from coplayer.objects.overriding import overrides
from coplayer.objects.snapshots import seeded_global_generators
from coplayer.objects.values import frozen

_OBSERVATION_SHARE = 0.4  # Of the cache's bytes, and beside them.
_WATCHED_STATES = 32  # For changes by the game's step. Each is hashed twice a search.


class Options(NamedTuple):
    cache_bytes: float = 160 << 20
    lanes: int = 1
    expected_nodes: int = 0
    agent: int = NONE  # The planning one.
    noise_models: Array = np.zeros((1, 2))  # [type, noise or softness]
    remembers: bool = False  # Whether steps go in the memo, if the game allows that.
    rounds: bool = False  # Whether large networks may have quantised weights.
    mutates: bool = False  # Whether the game changes its states without saying so.
    make_agent: AgentMaker | None = None  # By default a bot's new agent is copied.
    members: MemberTable | None = None  # For simulators that take over each other's histories.


class Simulator:
    def __init__(self, game: Game, policies: Sequence[SimulatedPolicy], options: Options) -> None:
        require_working_calls()
        self.game = game
        self.policies = policies
        self._copies = bool(game.steps_in_place or options.mutates)
        self.rng = np.random.default_rng(0)
        spare = options.lanes * len(game.action_counts)
        byte_limit = _OBSERVATION_SHARE * options.cache_bytes
        self.codes = ObservationCodes(game, spare, byte_limit, is_weighed=traits.has_likelihood(game))
        world = _new_world(game, policies, options, self.codes, self._copies)
        self._generator = FastGenerator(world.stream)
        self.world = world = world._replace(generator=self._generator.state_words)
        self._python = PythonGame(game, world, self.codes, self._generator, copies=self._copies)
        self.packed = PackedGame(game, world) if world.kind == PACKED else None
        if not self.packed:
            self._link_game()
        if world.kind == PACKED or (world.kind == FIELDS and overrides(game, Game, "first_observations")):
            prepare(start_as_given, world.states[0], world.states[0], world.stream, world.observations[0])
        self._usual_start = world.routines[INITIAL].copy()
        python = PythonPolicies(
            game, self._python.intern_table.items, world, self.codes, self._generator, options.make_agent
        )
        table = PolicyTable(game, policies, world, python, options.members or MemberTable(), rounds=options.rounds)
        self.states = self._python.intern_table
        self.memories = table.python.memories
        self.snapshots = table.python.bots.snapshots
        self.freezer = table.python.bots.freezer
        self.cache = HistoryCache(table, world, options.cache_bytes, options.expected_nodes)
        self._table = table  # It keeps the policies' callbacks alive.
        self.has_followers = table.has_followers
        self.calls_python = world.kind == OBJECT or table.calls_python

    @property
    def model(self) -> Model:
        """The arrays that compiled code takes.

        The cache replaces its own when it grows, so read this again after it may have.
        """
        return Model(self.world, self.cache.histories)

    def restart(self, rng: np.random.Generator) -> None:
        """Draw from `rng` from now on, and free every lane."""
        self.world.stream[:] = new_stream(rng)
        self.world.routines[INITIAL] = self._usual_start
        self.rng = self._python.batch_rng = np.random.default_rng(rng.integers(2**63))
        self.world.lanes[:] = 0
        self.world.seats[:] = NONE

    def forget(self) -> None:
        """Free every state, observation and history."""
        self._python.keep_only()
        self.codes.keep_only()
        self.cache.clear()

    def keep_only(self, states: Sequence[Array], present: Sequence[Array], past: Sequence[Array], step: int) -> None:
        """Free all that these states and seats do not need. What may follow from the `present` seats stays."""
        if self.world.kind == OBJECT:
            self._python.keep_only(*(words[:, 0] for words in states))
        self.cache.keep_only(present, past, step)

    def encode_state(self, state: Any) -> Sequence[int]:
        """The words of a state. A Python state is copied if the caller could change it later."""
        game = self.game
        if self.packed:
            return self.packed.kernels.encode_state(state)
        if isinstance(game, continuous.CompiledContinuousGame):
            floats = continuous.checked_state(game, state)
            state = floats.view(np.int32).tolist() if self.world.kind == FLOATS else tuple(floats.tolist())
        elif isinstance(game, compiled.CompiledGame) and self.world.kind == FIELDS:
            state = compiled.checked_state(game, state)
        if self.world.kind != OBJECT:
            return state  # type: ignore[no-any-return]
        is_changeable = self._copies or isinstance(state, list | dict | set | np.ndarray)
        return [self._python.intern_table.intern(game.copy_of_state(state) if is_changeable else state)]

    def know_state(self, state: Any, *first_observation: Any) -> Array:
        """Encode a state so that simulated ones of the same value get its words, until `running` ends.

        With the planning agent's first observation, episodes begin there if what the others see can be told.
        """
        words = self.encode_state(state)
        if self.world.kind == OBJECT:
            kept = self.decode_state(list(words))
            self._python.known = KnownState(frozen(kept), words[0], {words[0]: True})
            self._python.known_observations = self._observer(kept, *first_observation) if first_observation else None
        elif self.packed and first_observation:
            if observe := self._observer(state, *first_observation):
                self._link_start(start_as_given, self.packed.given_starts(state, observe, self.codes))
        elif self.world.kind == FIELDS and first_observation and overrides(self.game, Game, "first_observations"):
            observe = functools.partial(checked_first_observations, self.game, state, self.rng)
            self._link_start(
                start_as_given, given_starts(words, observe, self.codes, range(len(self.game.action_counts)))
            )
        return np.array(words, np.int32)

    def _observer(self, state: Any, own: Any) -> Callable[[], Sequence[Any]] | None:
        game = self.game
        agent = self.world.agent
        if self.world.has_turns and agent not in first_moment(game, np.random.default_rng(0)).acting:
            return None  # The others have moved since the start.
        observe = functools.partial(checked_first_observations, game, state, self._generator)
        try:
            game.first_observations(state, np.random.default_rng(0))
        except NotImplementedError:
            return (lambda: [own]) if len(game.action_counts) == 1 else None
        return observe

    def decode_state(self, words: list[int]) -> Any:
        if self.packed:
            return self.packed.kernels.decode_state(words)
        if self.world.kind == FLOATS:
            return tuple(np.array(words, np.int32).view(float).tolist())
        return tuple(words) if self.world.kind == FIELDS else self._python.intern_table.items[words[0]]

    def keys_of(self, states: Array) -> Array:
        """A hash for each row of words. Equal states that cannot be hashed have different words, but one key."""
        if self.world.kind == OBJECT:
            return np.array([hash(frozen(self.decode_state(words))) for words in states.tolist()], np.int64)
        return np.array(list(map(hash, map(bytes, states))), np.int64)

    @contextlib.contextmanager
    def running(self, states: Array | None = None) -> Iterator[None]:
        """Seed the global generators for policies that may use them. Refuse a game that changes kept states."""
        with contextlib.ExitStack() as stack:
            if self.world.samples or self.has_followers:
                stack.enter_context(seeded_global_generators(int(self.rng.integers(2**32))))
            if states is not None and self.world.kind == OBJECT and not self._copies:
                spaced = states[:: math.ceil(len(states) / _WATCHED_STATES)]
                stack.enter_context(watching(self.game, list(map(self.decode_state, spaced.tolist()))))
            yield
        self._python.known = None
        self.world.routines[INITIAL] = self._usual_start

    @functools.cached_property
    def step_traces(self) -> StepTraces:
        """The traces of the belief's steps. A simulator that has no belief need not compile what reads them."""
        traces = new_step_traces(*self.world.seats.shape)
        if self.world.kind == OBJECT:
            self._trace_generator = TraceGenerator(traces)
        return traces

    @property
    def _starts_as_usual(self) -> bool:
        return bool(self.world.routines[INITIAL].tobytes() == self._usual_start.tobytes())

    @contextlib.contextmanager
    def tracing(self, draw_start: Callable[[Any], Any] | Array | None) -> Iterator[None]:
        """Make a Python game draw from `step_traces` within the block. `draw_start` may replace its `initial`.

        For a jitted game, it is the code of the observation that its `initial_given` gets.
        """
        if self.packed and isinstance(draw_start, np.ndarray) and self._starts_as_usual:
            with self.packed.starting_from(draw_start):
                yield
            return
        if self.world.kind != OBJECT or isinstance(draw_start, np.ndarray):
            yield
            return
        self._python.draw_from(self._trace_generator)
        self._python.draw_start = draw_start
        try:
            yield
        finally:
            self._python.draw_from(self._generator)
            self._python.draw_start = None

    @contextlib.contextmanager
    def noting_terms(self, most: int, factor_count: int) -> Iterator[Callable[[], Noted]]:
        """Note up to `most` of the log-likelihoods that the game gives within the block. They then count as 0.

        It yields the function that reads them.
        """
        if self.packed:
            with self.packed.noting_terms(most, factor_count) as read:
                yield read
            return
        self._python.terms = terms = {}  # type: ignore[var-annotated]
        try:
            yield functools.partial(_noted, terms, factor_count)
        finally:
            self._python.terms = None

    def noted_keys(self, states: Array) -> Array:
        """The keys that `noting_terms` gives to these states."""
        return self.packed.keys_of(states) if self.packed else states[:, 0]

    def recombined(self, states: Array, rows: Array, picks: Array) -> Array:
        """States like those at `rows`, in which each factor is that of the state at `picks` [row, factor]."""
        if self.packed:
            return self.packed.recombined(states, rows, picks)
        objects = [self.decode_state([code]) for code in states[:, 0].tolist()]
        words = states[rows]
        words[:, 0] = list(map(self.states.add, recombined(self.game, objects, rows, picks)))
        return words

    def _link_start(self, kernel: Callable[..., None], constants: Array) -> None:
        world = self.world
        self._start_constants = constants
        world.routines[INITIAL] = compiled_routine(
            kernel, constants, world.states[0], world.stream, world.observations[0]
        )

    def _link_game(self) -> None:
        game, world = self.game, self.world
        state, seen = world.states[0], world.observations[0]
        if traits.is_compiled_game(game):
            constants = compiled.game_layout(game).constants
            actions = world.actions[0]
        elif traits.is_compiled_continuous_game(game):
            constants = continuous.game_layout(game).constants
            actions = world.numbers[0]
            state = state.view(float)
            seen = seen.view(float)
            kernel = type(game).likelihood_kernel
            world.routines[WEIGH] = compiled_routine(kernel, constants, state, actions, 0, seen[0], world.result)
        else:
            self._callbacks = self._python.callbacks()
            world.routines[:TELL_FAILURE] = list(map(python_routine, self._callbacks))
            return
        self._constants = constants
        results = (world.stream, seen, world.rewards[0], world.done[0])
        world.routines[INITIAL] = compiled_routine(type(game).initial_kernel, constants, state, *results[:2])
        world.routines[STEP] = compiled_routine(type(game).step_kernel, constants, state, actions, *results)


def _noted(terms: dict[int, list[Any]], factor_count: int) -> Noted:
    rows = np.zeros((sum(map(len, terms.values())), factor_count))
    is_factored = all(np.ndim(given[-1]) == 1 or given[-1] == 0 for given in terms.values())
    for row, given in enumerate(itertools.chain.from_iterable(terms.values())):
        rows[row] = given
    return Noted(np.repeat(list(terms), list(map(len, terms.values()))), rows, is_factored)


def _new_world(
    game: Game, policies: Sequence[SimulatedPolicy], options: Options, codes: ObservationCodes, copies: bool
) -> World:
    counts = np.array(game.action_counts)
    lanes = options.lanes
    shape = lanes, len(counts)
    bounds = np.zeros((len(counts), 0, 2))
    if traits.has_continuous_actions(game):
        bounds = np.array([np.pad(each, [(0, counts.max() - len(each)), (0, 0)]) for each in action_bounds(game)])
    if is_jitted(game):
        kind, words = PACKED, jitted_game(game).state_words
    elif traits.is_compiled_game(game):
        kind, words = FIELDS, len(compiled.game_layout(game).state_sizes)
    elif traits.is_compiled_continuous_game(game):
        kind, words = FLOATS, 2 * continuous.game_layout(game).state_size
    else:
        kind, words = OBJECT, 1
    state_words = words
    words += (1 + 2 * len(counts)) * traits.has_turns(game)
    has_floats = kind == PACKED and comparing.has_floats(jitted_game(game).observation_layout)
    remembers = options.remembers and traits.tells_intervals(game)
    is_continuous, is_weighed = traits.has_continuous_actions(game), traits.has_likelihood(game)
    return World(
        lanes=np.zeros(lanes, LANE),
        lane_numbers=np.arange(lanes),
        states=np.zeros((lanes, words), np.int32),
        seats=np.full(shape, NONE, np.int32),
        actions=np.zeros(shape, np.int32),
        numbers=np.zeros((*shape, bounds.shape[1])),
        observations=np.zeros((*shape, codes.width), np.int32),
        rewards=np.zeros(shape),
        done=np.zeros(shape, bool),
        legal=np.tile(np.arange(counts.max()) < counts[:, None], (lanes, 1, 1)),
        chances=np.zeros(counts.max()),
        is_unread=np.zeros(shape, bool),
        bounds=bounds,
        action_sizes=counts.astype(np.intp),
        noise_models=np.array(options.noise_models, float),
        stream=np.zeros(1, np.uint64),
        generator=np.zeros(0, np.uint64),
        routines=np.zeros(TELL_FAILURE + 1, ROUTINE_FIELDS),
        objects=np.zeros(EXCEPTION + 1, np.intp),
        result=np.zeros(1),
        memo=new_memo(remembers, words, codes.width, len(counts), counts.max() if remembers else 1),
        agent=options.agent,
        kind=kind,
        state_words=state_words,
        spare_codes=codes.spare,
        is_continuous=is_continuous,
        is_weighed=is_weighed,
        is_restricted=overrides(game, Game, "legal_actions"),
        is_plain=not (copies or traits.has_turns(game) or is_weighed or is_continuous),
        is_batched=lanes > 1 and traits.has_batched_step(game),
        has_turns=traits.has_turns(game),
        is_rounded=has_floats and not is_weighed,
        may_wait=lanes > 1 and any(gains_from_batches(each.policy) for each in policies),
        samples=any(_is_sampled(game, each.policy) for each in policies),
    )


def _is_sampled(game: Game, policy: Policy) -> bool:
    """A jitted function cannot draw, but a jitted family's agent draws its parameters."""
    return isinstance(policy, Bot) if runs_jitted(game, policy) else is_sampled(policy)
