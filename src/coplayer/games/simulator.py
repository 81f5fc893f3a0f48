"""How compiled code steps a game, whether that is compiled or plain Python."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.checks import whole_number
from coplayer.errors import InputError
from coplayer.games.base import Game, overrides
from coplayer.games.compiled import CompiledGame
from coplayer.games.observations import ObservationCodes
from coplayer.native.calls import ROUTINE_FIELDS, call_kernel, call_python, compiled_routine, python_routine
from coplayer.native.compiler import Array, helper
from coplayer.native.random import new_stream, uniform
from coplayer.native.table import copy

_ROUTINE = np.dtype(ROUTINE_FIELDS)
_INITIAL, _STEP, _KEEP, _LEGAL = range(4)
_LATEST = 0  # The handle of a Python game's latest state. The next step overwrites it, unless it is kept.


class World(NamedTuple):
    """One simulated state, and the inputs and results of its latest step."""

    state: Array  # [field]. For a Python game, one handle.
    actions: Array  # [agent]
    observations: Array  # [agent, field]
    rewards: Array  # [agent]
    done: Array  # [agent]
    legal: Array  # [agent, action]
    stream: Array  # The random stream of everything that is simulated.
    routines: Array
    is_python: bool
    is_restricted: bool  # Whether `legal` depends on the state.


@helper
def draw_initial(world: World) -> None:
    if world.is_python:
        call_python(world.routines[_INITIAL], ())
        uniform(world.stream)  # A Python game may always be random, and a used stream says so.
    else:
        call_kernel(world.routines[_INITIAL], (world.state, world.stream, world.observations))


@helper
def step_world(world: World) -> None:
    if world.is_python:
        call_python(world.routines[_STEP], (world.state[0],))
        uniform(world.stream)
    else:
        for agent in range(len(world.done)):
            world.rewards[agent], world.done[agent] = 0.0, False
        arguments = (world.state, world.actions, world.stream, world.observations, world.rewards, world.done)
        call_kernel(world.routines[_STEP], arguments)


@helper
def load_state(world: World, state: Array) -> None:
    copy(state, world.state)


@helper
def keep_state(world: World) -> None:
    """Make `world.state` stay valid after later steps."""
    if world.is_python:
        call_python(world.routines[_KEEP], ())


@helper
def refresh_legal(world: World, agent: int) -> None:
    if world.is_restricted:
        call_python(world.routines[_LEGAL], (world.state[0], agent))


def is_compiled(game: Game) -> bool:
    return isinstance(game, CompiledGame) and not overrides(game, CompiledGame, "initial", "step", "legal_actions")


class Simulator:
    """Owns a `World` and everything that it points to."""

    def __init__(self, game: Game) -> None:
        self.codes = ObservationCodes(game)
        counts = np.array(game.action_counts)
        self.world = world = World(
            state=np.zeros(1, np.int32),
            actions=np.zeros(len(counts), np.int32),
            observations=np.zeros((len(counts), self.codes.width), np.int32),
            rewards=np.zeros(len(counts)),
            done=np.zeros(len(counts), bool),
            legal=np.arange(counts.max()) < counts[:, None],
            stream=np.zeros(1, np.uint64),
            routines=np.zeros(4, _ROUTINE),
            is_python=not is_compiled(game),
            is_restricted=overrides(game, Game, "legal_actions"),
        )
        self._python = _PythonGame(game, world, self.codes)
        if isinstance(game, CompiledGame) and not world.is_python:
            self.world = world = world._replace(state=np.zeros(len(game._state_sizes), np.int32))
            self._constants = game._constants
            arguments = (world.state, world.actions, world.stream, world.observations, world.rewards, world.done)
            world.routines[_STEP] = compiled_routine(type(game)._step_kernel, self._constants, *arguments)
            world.routines[_INITIAL] = compiled_routine(
                type(game)._initial_kernel, self._constants, world.state, world.stream, world.observations
            )
        else:
            self._callbacks = self._python.initial, self._python.step, self._python.keep, self._python.list_legal
            world.routines[:] = [python_routine(callback) for callback in self._callbacks]

    def restart(self, rng: np.random.Generator) -> None:
        """Draw from `rng` from now on, and forget every state and observation."""
        self.world.stream[:] = new_stream(rng)
        self._python.rng = rng
        self.codes.clear()
        self.keep_only([])

    def keep_only(self, state_arrays: Sequence[Array]) -> None:
        """Free the Python states that these [particle, field] arrays do not hold, and renumber the rest in place."""
        if self.world.is_python:
            self._python.keep_only(state_arrays)


class _PythonGame:
    """The callbacks for a plain Python game, whose states wait here behind integer handles."""

    rng: np.random.Generator

    def __init__(self, game: Game, world: World, codes: ObservationCodes) -> None:
        self._game, self._world, self._encode = game, world, codes.encode
        self._states: list[Any] = [None]
        self._handles: dict[Any, int] = {}
        self._agents, self._width = range(len(world.actions)), codes.width
        # Writing one element of a memoryview takes a third of the time that NumPy needs.
        views: list[Any] = [
            array.reshape(-1).data for array in (world.state, world.observations, world.rewards, world.done)
        ]
        self._handle, self._fields, self._rewards, self._done = views

    def initial(self) -> None:
        state, observations = checked_initial(self._game, self.rng)
        self._store(state, observations)

    def step(self, handle: int) -> None:
        actions = tuple(self._world.actions.tolist())
        state, observations, rewards, done = checked_step(self._game, self._states[handle], actions, self.rng)
        self._store(state, observations)
        for agent in self._agents:
            self._rewards[agent], self._done[agent] = rewards[agent], done[agent]

    def keep(self) -> None:
        self._handle[0] = self._intern(self._states[_LATEST])

    def list_legal(self, handle: int, agent: int) -> None:
        legal = checked_legal(self._game, self._states[handle], agent)
        self._world.legal[agent] = False
        self._world.legal[agent, legal] = True

    def keep_only(self, state_arrays: Sequence[Array]) -> None:
        earlier, self._states, self._handles = self._states, [None], {}
        for handles in state_arrays:
            distinct, positions = np.unique(handles[:, 0], return_inverse=True)
            handles[:, 0] = np.array([self._intern(earlier[old]) for old in distinct.tolist()], int)[positions]

    def _store(self, state: Any, observations: Sequence[Any]) -> None:
        self._states[_LATEST], self._handle[0] = state, _LATEST
        position = 0
        for agent in self._agents:
            for field in self._encode(observations[agent]):
                self._fields[position] = field
                position += 1

    def _intern(self, state: Any) -> int:
        """Equal states share a handle, so that their particles merge. Unhashable ones stay apart."""
        try:
            handle = self._handles.setdefault(state, len(self._states))
        except TypeError:
            handle = len(self._states)
        if handle == len(self._states):
            self._states.append(state)
        return handle


def checked_initial(game: Game, rng: np.random.Generator) -> tuple[Any, Sequence[Any]]:
    result = game.initial(rng)
    try:
        state, observations = result
        if len(observations) == len(game.action_counts):
            return state, observations
    except (TypeError, ValueError):
        pass
    raise InputError(f"{game._identity()}.initial must return (state, observations), with one observation an agent.")


def checked_step(
    game: Game, state: Any, actions: Sequence[int], rng: np.random.Generator
) -> tuple[Any, Sequence[Any], Sequence[float], Sequence[bool]]:
    result = game.step(state, actions, rng)
    try:
        _, observations, rewards, done = result
        if len(observations) == len(rewards) == len(done) == len(actions) and math.isfinite(sum(rewards)):
            return result
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{game._identity()}.step must return (state, observations, rewards, done), the last three with one entry "
        f"an agent and the rewards finite. It returned {result!r:.300}."
    )


def checked_legal(game: Game, state: Any, agent: int) -> list[int]:
    last = game.action_counts[agent] - 1
    legal = [whole_number("Each legal action", action, 0, last) for action in game.legal_actions(state, agent)]
    if not legal:
        raise InputError(f"legal_actions gave agent {agent} no action. Give it one, or mark the agent done.")
    return legal
