"""An environment of JaxMARL, Jumanji, Pgx or gymnax as a game."""

import contextlib
import functools
import io
import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from coplayer.adapters.comparison import check_beside_library
from coplayer.adapters.jax.values import JaxState, Observation, contents_of, observation_of
from coplayer.adapters.spaces import GameWithSpaces, are_continuous, codings_of
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import identity
from coplayer.contracts.inspection.actions import random_action
from coplayer.contracts.inspection.attributes import check_attributes
from coplayer.contracts.inspection.evidence import as_state
from coplayer.contracts.inspection.game_calls import observation_in, rebuilt, simulated_observation
from coplayer.contracts.inspection.game_traits import has_lasting_observations, is_slow
from coplayer.contracts.inspection.observations import as_observation
from coplayer.contracts.inspection.shown_states import InState, shows_states
from coplayer.errors import CoplayerError, InputError
from coplayer.objects.decomposition import defining_parts
from coplayer.objects.plain_data import stand_in
from coplayer.support.checks import import_extra, whole_number

if TYPE_CHECKING:
    from coplayer.adapters.jax.dynamics import Dynamics, Programs
    from coplayer.adapters.jax.libraries import Driver
    from coplayer.adapters.jax.starts import Starts

LIBRARIES = "jaxmarl", "jumanji", "pgx", "gymnax"
_KEPT_BYTES = 8e6  # Of the observations that are handed out again, and likewise of the masks and the steps.
_OBJECT_BYTES = 600  # What each of those takes beside its numbers.
_KEPT_STARTS = 16  # First observations, of which a fixed map has few.
_MOST_CHECKED_LIMIT = 1000  # Steps.

_Result = tuple[JaxState, list[float], bool]  # Of a step: the state, the rewards, and whether the episode is over.


def from_jax(env: Any, *, parameters: Any = None, max_steps: int | None = None, discount: float = 0.99) -> "JaxGame":
    """A game that steps an environment of JaxMARL, Jumanji, Pgx or gymnax in batches. Making it compiles it.

    Masks and turns are honoured. A random key in the environment's state is replaced at every step, so a simulation
    cannot foresee the real draws. A field counts as a key if its name ends in `key` or `rng`, or if `reset` derives it
    from its own key. The episode ends for all agents at once, when the library says so. Only Pgx has turns.

    Args:
        env: The environment, or the pair that `gymnax.make` returns.
        parameters: A gymnax environment's `EnvParams`. By default its own.
        max_steps: The step limit. By default the environment's.
        discount: The discount of each step.
    """
    import_extra("jax", "jax")
    import_extra("gymnasium", "jax")
    from coplayer.adapters.jax.libraries import driver_for

    driver = driver_for(env, parameters)
    kind = ContinuousJaxGame if are_continuous(codings_of(driver.action_spaces)) else JaxGame
    game = kind(driver, max_steps, discount)
    check_attributes(game)
    if game.driver.has_turns:  # The planner reads off a game's class what it has, and only tracing shows the masks.
        game.__class__ = JaxGameWithTurns
    elif kind is JaxGame:
        game.__class__ = MaskedJaxGame if game.machine.dynamics.has_masks else SimultaneousJaxGame
    if max_steps is None:
        game.max_steps = _step_limit(game)
    return game


def make_jax(
    library: str, env_id: str, *, max_steps: int | None = None, discount: float = 0.99, **settings: Any
) -> Any:
    """The game of the environment that this library makes from an ID and its settings."""
    import_extra("jax", "jax")
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # JaxMARL prints as it is imported.
            module = __import__(library)
    except ImportError as error:
        packages = "jumanji dm-tree" if library == "jumanji" else library  # Jumanji does not name all that it imports.
        raise CoplayerError(
            f"This needs {library}, which cannot be imported ({error}). Run: pip install {packages}"
        ) from error
    try:
        env = module.make(env_id, **settings)
    except (ImportError, OSError, TypeError, ValueError) as error:
        raise InputError(f"{library} cannot make {env_id!r}: {error!s:.300} Check the ID and the settings.") from error
    return from_jax(env, max_steps=max_steps, discount=discount)


class Machine(NamedTuple):
    """What a game has traced and compiled."""

    dynamics: "Dynamics"
    programs: "Programs"
    starts: "Starts | None"  # With turns, the first observation need not be the start's.


class JaxGame(GameWithSpaces):
    """The game of a JAX environment. Its states are `JaxState`s, and its observations are the library's own."""

    shows_states = False
    """Whether some type reads the state."""

    def __init__(self, driver: "Driver", max_steps: int | None, discount: float) -> None:
        self.driver = driver
        self._take_codings(codings_of(driver.action_spaces))
        self.max_steps = max_steps
        self.discount = discount

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what another process compiles, or loads from the cache, for itself."""
        cached = [name for kind in type(self).__mro__ for name, each in vars(kind).items() if _is_cached(each)]
        return {name: value for name, value in vars(self).items() if name not in cached}

    def __copy__(self) -> "JaxGame":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    @functools.cached_property
    def machine(self) -> Machine:
        """Everything is compiled at once, so that no step has to."""
        from coplayer.adapters.jax.dynamics import Dynamics, Programs
        from coplayer.adapters.jax.starts import Starts

        dynamics = Dynamics(self.driver)
        starts = None if self.driver.has_turns else Starts(dynamics)
        programs = Programs(dynamics, [starts.job] if starts else [])
        if starts:
            (starts.program,) = programs.extra
        return Machine(dynamics, programs, starts)

    @functools.cached_property
    def _observations(self) -> list[dict[bytes, Any]]:
        """By agent and row. The planner knows an observation that it has met by its `id`."""
        return [{} for _ in self.action_counts]

    @functools.cached_property
    def _memo(self) -> dict[tuple[bytes, tuple[int, ...]], _Result]:
        """By a state's row and the actions."""
        return {}

    def observation_for(self, observation: Any, agent: int = 0) -> Any:
        """One agent's part of the observation that the library gives for all. It is what the planner takes."""
        import jax

        agent = whole_number("agent", agent, 0, len(self.action_counts) - 1)
        return self.driver.own_part(jax.device_get(observation), agent)

    def initial(self, rng: np.random.Generator) -> tuple[JaxState, Sequence[Any]]:
        state = self.machine.programs.reset(_keys(rng, 1)[0])
        return state, self._seen_in(state)

    def step(self, state: Any, actions: Sequence[Any], rng: np.random.Generator) -> Any:
        block = self.machine.dynamics.action_block(actions)[None]
        states, observations, rewards, done = self.batched_step([_as_state(self, state)], block, rng)
        return states[0], observations[0], rewards[0].tolist(), done[0].tolist()

    def batched_step(self, states: Sequence[Any], actions: Any, rng: np.random.Generator) -> Any:
        dynamics = self.machine.dynamics
        if dynamics.is_random:
            results = self._results(states, actions, _keys(rng, len(states)))
        else:
            results = self._remembered_results(
                states, list(map(tuple, np.reshape(actions, (len(states), -1)).tolist()))
            )
        reached, rewards, done = zip(*results, strict=True)
        flags = np.array(done)[:, None].repeat(dynamics.agent_count, axis=1)
        return reached, list(map(self._seen_in, reached)), np.array(rewards), flags

    def first_observations(self, state: Any, rng: np.random.Generator) -> Sequence[Any]:
        if (state := _as_state(self, state)).seen is None:
            raise NotImplementedError
        return self._seen_in(state)

    def _results(self, states: Sequence[JaxState], actions: Any, keys: Any) -> list[_Result]:
        reached, rewards, done = self.machine.programs.step(states, actions, keys)
        return list(zip(reached, rewards.tolist(), done.tolist(), strict=True))

    def _remembered_results(self, states: Sequence[JaxState], actions: Sequence[tuple[int, ...]]) -> list[_Result]:
        """For a step that draws nothing. The belief and the top of the tree make the same few again and again."""
        memo = self._memo
        if len(memo) * (self.machine.dynamics.position.size + _OBJECT_BYTES) > _KEPT_BYTES:
            memo.clear()
        steps = [(state.row, joint) for state, joint in zip(states, actions, strict=True)]
        found = list(map(memo.get, steps))  # Once, since a planner that ponders may clear it.
        new = {step: state for step, state, result in zip(steps, states, found, strict=True) if result is None}
        results = self._results(list(new.values()), [joint for _, joint in new], None) if new else []
        made = dict(zip(new, results, strict=True))
        memo.update(made)
        return [result or made[step] for step, result in zip(steps, found, strict=True)]

    def _seen_in(self, state: JaxState) -> list[Any]:
        assert state.seen is not None
        if not self.shows_states:
            with contextlib.suppress(KeyError):
                return list(map(dict.__getitem__, self._observations, state.seen))
        return [self._observation(agent, row, state) for agent, row in enumerate(state.seen)]

    def _observation(self, agent: int, row: bytes, state: JaxState) -> Any:
        layout, known = self.machine.dynamics.observations[agent], self._observations[agent]
        if self.shows_states:
            return observation_of(layout, row, agent, state)
        if (observation := known.get(row)) is None:
            if len(known) * (len(row) + _OBJECT_BYTES) > _KEPT_BYTES:
                known.clear()
            observation = known[row] = observation_of(layout, row, agent)
        return observation


class SimultaneousJaxGame(JaxGame):
    """One without turns."""

    @functools.cached_property
    def _starts(self) -> dict[tuple[int, bytes], list[JaxState]]:
        """The starts for the latest observations."""
        return {}

    def initial_given(self, agent: int, observation: Any, rng: np.random.Generator) -> tuple[JaxState, Sequence[Any]]:
        starts = self.machine.starts
        assert starts is not None
        row = _checked_row(self, observation, agent)
        if (agent, row) not in self._starts:
            if len(self._starts) >= _KEPT_STARTS:
                del self._starts[next(iter(self._starts))]
            self._starts[agent, row] = starts.given(agent, row)
        states = self._starts[agent, row]
        state = states[int(rng.random() * len(states))]
        return state, self._seen_in(state)


class ContinuousJaxGame(SimultaneousJaxGame, ContinuousGame):
    """One whose actions lie in a Box."""


class _WithMasks(JaxGame):
    @functools.cached_property
    def _legal(self) -> dict[tuple[bytes, int], tuple[int, ...]]:
        return {}

    def legal_actions(self, state: Any, agent: int) -> Sequence[int]:
        flags = _as_state(self, state).flags
        if (legal := self._legal.get((flags, agent))) is None:
            if len(self._legal) * (len(flags) + _OBJECT_BYTES) > _KEPT_BYTES:
                self._legal.clear()
            first = len(self.action_counts) + sum(self.action_counts[:agent])
            mask = np.frombuffer(flags, np.uint8, self.action_counts[agent], first)
            legal = self._legal[flags, agent] = tuple(mask.nonzero()[0].tolist())
        return legal


class MaskedJaxGame(SimultaneousJaxGame, _WithMasks):
    """One without turns, and with masks."""


class JaxGameWithTurns(_WithMasks):
    """One of Pgx's for several players."""

    def agents_to_act(self, state: Any) -> Sequence[int]:
        return list(itertools.compress(range(len(self.action_counts)), _as_state(self, state).flags))


def _row_of(game: JaxGame, observation: Any, agent: int) -> bytes | None:
    """The row of an observation, whoever made it. None if it is not of this agent's form."""
    layout = game.machine.dynamics.observations[agent]
    if (carried := contents_of(observation)) and carried[0] == layout:
        return carried[1]
    if len(layout.leaves) == 1 and isinstance(observation, list | tuple) and not hasattr(observation, "_fields"):
        observation = np.array(observation)
    return layout.row_of(observation) if layout.fits(observation) else None


def _checked_row(game: JaxGame, observation: Any, agent: int) -> bytes:
    if (row := _row_of(game, observation, agent)) is None:
        shapes = [leaf.shape for leaf in game.machine.dynamics.observations[agent].leaves]
        cause = f"An observation of agent {agent} has arrays of the shapes {shapes}, unlike {observation!r:.60}."
        raise InputError(f"{cause} Pass the agent's own: game.observation_for(observation, {agent}).")
    return row


def _keys(rng: np.random.Generator, count: int) -> Any:
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def _is_cached(member: Any) -> bool:
    return isinstance(member, functools.cached_property)


def _step_limit(game: JaxGame) -> int | None:
    """The environment's time limit. Some test it before they count a step, and so make one more."""
    limit = game.driver.time_limit
    if limit is None or not 0 < limit < np.inf:
        return None
    rng = np.random.default_rng(0)
    state, _ = game.initial(rng)
    agents = range(len(game.action_counts))
    for step in range(1, min(int(limit), _MOST_CHECKED_LIMIT) + 2):
        state, _, _, done = game.step(state, [random_action(game, state, agent, rng) for agent in agents], rng)
        if done[0]:
            return max(int(limit), step)
    return int(limit)


@as_state.register
def _as_state(game: JaxGame, given: Any) -> JaxState:
    if type(given) is JaxState:
        return given
    dynamics, programs, _ = game.machine
    if not dynamics.state.fits(given):
        cause = f"state must be a state of this {game.driver.name}, not {given!r:.60}."
        raise InputError(f"{cause} Pass what its reset or step returned, for one episode and not a batch.")
    if (state := programs.looked_at(dynamics.state.row_of(given))) is None:
        raise InputError(f"The masks of {game.driver.name} cannot be told from a state alone. Leave state out.")
    return state


@as_observation.register
def _as_observation(game: JaxGame, given: Any, agent: int) -> Any:
    """One that is off the device, since copying an array there would compile, and that carries no state."""
    return observation_of(game.machine.dynamics.observations[agent], _checked_row(game, given, agent), agent)


@identity.register
def _identity(game: JaxGame) -> str:
    return game.driver.name


@defining_parts.register
def _defining_parts(game: JaxGame) -> dict[str, Any]:
    return {"environment": game.driver, "max_steps": game.max_steps, "discount": game.discount}


@is_slow.register
def _is_slow(game: JaxGame) -> bool:
    return True


@has_lasting_observations.register
def _has_lasting_observations(game: JaxGame) -> bool:
    return not game.shows_states


@shows_states.register
def _shows_states(game: JaxGame) -> bool:
    return game.shows_states


@check_beside_library.register
def _check_beside_library(game: JaxGame, episodes: int, rng: np.random.Generator) -> None:
    from coplayer.adapters.jax.comparing import compare_with_own_loop

    compare_with_own_loop(game, episodes, rng)


@observation_in.register
def _observation_in(game: JaxGame, observation: Any, state: JaxState, agent: int) -> Any:
    row = _row_of(game, observation, agent)
    return observation if row is None else observation_of(game.machine.dynamics.observations[agent], row, agent, state)


@simulated_observation.register
def _simulated_observation(
    game: JaxGame, observation: Any, planning_agent: int, current: Iterable[JaxState], kept: Iterable[Any]
) -> Any:
    """The planning agent's observation with a simulated state that shows it, or failing that with any simulated one."""
    if not game.shows_states:
        return observation
    row, first = _row_of(game, observation, planning_agent), None
    for state in filter(None, itertools.chain(current, kept)):
        first = first or state
        if state.seen is None or state.seen[planning_agent] == row:
            return _observation_in(game, observation, state, planning_agent)
    return _observation_in(game, observation, first or game.initial(np.random.default_rng(0))[0], planning_agent)


@stand_in.register
def _state_as_data(state: JaxState) -> tuple[str, Any]:
    return "jax state", (state.row, state.flags, state.seen)


@stand_in.register
def _observation_as_data(observation: Observation) -> tuple[str, Any] | None:
    carried = contents_of(observation)
    return carried and ("jax observation", carried[1:3])


@stand_in.register
def _pair_as_data(pair: InState) -> tuple[str, Any]:
    return "in state", tuple(pair)


@rebuilt.register
def _rebuilt(game: JaxGame, name: str, data: Any) -> Any:
    dynamics = game.machine.dynamics
    sizes = [layout.size for layout in dynamics.observations]
    with contextlib.suppress(TypeError, IndexError):
        if name == "in state" and type(data[1]) is JaxState and data[2] in range(len(sizes)):
            return InState(*data)
        if name == "jax observation" and len(data[0]) == sizes[data[1]]:
            return observation_of(dynamics.observations[data[1]], bytes(data[0]), data[1])
        if name == "jax state" and (len(data[0]), len(data[1])) == (dynamics.state.size, dynamics.flag_count):
            seen = None if data[2] is None else tuple(map(bytes, data[2]))
            if seen is None or list(map(len, seen)) == sizes:
                return JaxState(dynamics.state, bytes(data[0]), bytes(data[1]), seen)
    raise ValueError(f"this game has no such {name!r:.40}")
