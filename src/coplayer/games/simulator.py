"""How compiled code steps a game, whether that is compiled or plain Python."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.games.compiled import CompiledGame, checked_state, game_layout
from coplayer.games.game import Game
from coplayer.games.observations import ObservationCodes
from coplayer.games.python_bridge import PythonBridge
from coplayer.games.python_step import EXCEPTION, LATEST, step_python
from coplayer.inspection.game_traits import is_compiled_game
from coplayer.native.calls import ROUTINE_FIELDS, call_kernel, call_python, compiled_routine, python_routine
from coplayer.native.compiler import Array, helper
from coplayer.native.random import new_stream, uniform
from coplayer.native.table import copy
from coplayer.support.overriding import overrides

_ROUTINE = np.dtype(ROUTINE_FIELDS)
_INITIAL, _STEP, _KEEP, _LEGAL = range(4)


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
    objects: Array  # For `step_python`.
    is_python: bool
    is_restricted: bool  # Whether `legal` depends on the state.


@helper
def draw_initial(world: World) -> None:
    if world.is_python:
        call_python(world.routines[_INITIAL], ())
        world.state[0] = LATEST
        uniform(world.stream)  # A Python game may always be random, and a used stream says so.
    else:
        call_kernel(world.routines[_INITIAL], (world.state, world.stream, world.observations))


@helper
def step_world(world: World) -> None:
    if world.is_python:
        if not step_python(world.objects, world.state[0], world.actions, world.observations, world.rewards, world.done):
            call_python(world.routines[_STEP], ())
        world.state[0] = LATEST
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


class Simulator:
    """Owns a `World` and everything that it points to."""

    def __init__(self, game: Game) -> None:
        self._game, self.codes = game, ObservationCodes(game)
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
            objects=np.zeros(EXCEPTION + 1, np.intp),
            is_python=not is_compiled_game(game),
            is_restricted=overrides(game, Game, "legal_actions"),
        )
        self._python = PythonBridge(game, world, self.codes)
        if is_compiled_game(game):
            self.world = world = world._replace(state=np.zeros(len(game_layout(game).state_sizes), np.int32))
            self._constants = game_layout(game).constants
            arguments = (world.state, world.actions, world.stream, world.observations, world.rewards, world.done)
            world.routines[_STEP] = compiled_routine(type(game).step_kernel, self._constants, *arguments)
            world.routines[_INITIAL] = compiled_routine(
                type(game).initial_kernel, self._constants, world.state, world.stream, world.observations
            )
        else:
            self._callbacks = self._python.initial, self._python.read_result, self._python.keep, self._python.list_legal
            world.routines[:] = [python_routine(callback) for callback in self._callbacks]

    def restart(self, rng: np.random.Generator) -> None:
        """Draw from `rng` from now on, and forget every state and observation."""
        self.world.stream[:] = new_stream(rng)
        self._python.reseed(rng)
        self.codes.clear()
        self.keep_only([])

    def encode_state(self, state: Any) -> Sequence[int]:
        if isinstance(self._game, CompiledGame) and not self.world.is_python:
            return checked_state(self._game, state)
        return [self._python.intern(state)]

    def decode_state(self, fields: list[int]) -> Any:
        return self._python.states[fields[0]] if self.world.is_python else tuple(fields)

    def keep_only(self, state_arrays: Sequence[Array]) -> None:
        """Free the Python states that these [particle, field] arrays do not hold, and renumber the rest in place."""
        if self.world.is_python:
            self._python.keep_only(state_arrays)
