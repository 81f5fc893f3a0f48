"""The Python side of `Slots`: it owns the arrays, and compiles what they point to."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from coplayer.games.continuous import (
    CompiledContinuousGame,
    ContinuousGame,
    checked_observation,
    checked_state,
    game_layout,
)
from coplayer.games.game import Game
from coplayer.inspection.actions import action_bounds
from coplayer.inspection.game_calls import as_policies_see
from coplayer.inspection.policy_traits import has_value
from coplayer.native.calls import ROUTINE_FIELDS, compiled_routine, python_routine
from coplayer.native.compiler import Array
from coplayer.native.random import new_stream
from coplayer.policies.continuous import CompiledContinuousPolicy, policy_layout
from coplayer.policies.histories import NONE
from coplayer.policies.policy import Policy
from coplayer.policies.python_slots import PythonSlots
from coplayer.policies.slots import INITIAL, LIKELIHOOD, RECALL, STEP, Slots
from coplayer.support.overriding import overrides

_POLICY = np.dtype([*ROUTINE_FIELDS, ("act_code", np.intp), ("has_value", np.bool_)], align=True)
_PYTHON_OBJECT_BYTES = 512  # An allowance: the true size of a state or a memory is unknown.


def runs_compiled(game: Game, policies: Sequence[Policy]) -> bool:
    methods = "initial", "step", "observation_log_likelihood"
    return (isinstance(game, CompiledContinuousGame) and not overrides(game, CompiledContinuousGame, *methods)) and all(
        isinstance(policy, CompiledContinuousPolicy)
        and not overrides(policy, CompiledContinuousPolicy, "start", "advance", "act", "value")
        for policy in policies
    )


def _sizes(game: Any, policies: Sequence[Any]) -> tuple[int, int, int]:
    """How many floats a state, a memory and an observation take."""
    if not runs_compiled(game, policies):
        return 0, 0, 0
    layout = game_layout(game)
    return layout.state_size, max(policy_layout(policy).memory_size for policy in policies), layout.observation_size


def bytes_per_slot(game: Game, policies: Sequence[Policy]) -> int:
    """With a row for an observation."""
    (state, memory, observation), agents = _sizes(game, policies), len(game.action_counts)
    return 8 * (state + (memory + 1) * agents + observation) if state else _PYTHON_OBJECT_BYTES * (2 + agents)


class Pool:
    def __init__(self, game: Game, policies: Sequence[Policy], noises: Array, capacity: int, rows: int) -> None:
        """There are `capacity` slots and `rows` for observations. Unused pages cost nothing."""
        self._game: Any = game
        self._policies = policies  # The routines point into them.
        if isinstance(game, ContinuousGame):
            bounds = action_bounds(game)
        else:
            bounds = [np.array([[0.0, count - 1]]) for count in game.action_counts]
        agents, widest = len(bounds), max(map(len, bounds))
        state_size, memory_size, observation_size = _sizes(game, policies)
        self.slots = slots = Slots(
            states=np.zeros((capacity, state_size)),
            memories=np.zeros((capacity, agents, memory_size)),
            seats=np.zeros((capacity, agents), np.int32),
            types=np.zeros(capacity, np.int32),
            kept=np.zeros((rows, observation_size)),
            actions=np.zeros((agents, widest)),
            observations=np.zeros((agents, observation_size)),
            rewards=np.zeros(agents),
            done=np.zeros(agents, bool),
            bounds=np.array([np.pad(each, [(0, widest - len(each)), (0, 0)]) for each in bounds]),
            action_sizes=np.array(list(map(len, bounds))),
            noises=noises,
            policies=np.zeros(len(policies), _POLICY),
            routines=np.zeros(RECALL + 1, ROUTINE_FIELDS),
            result=np.zeros(1),
            stream=np.zeros(1, np.uint64),
            is_python=not runs_compiled(game, policies),
            is_restricted=overrides(game, Game, "legal_actions"),
        )
        self._python = PythonSlots(game, policies, slots, bounds)
        if slots.is_python:
            slots.routines[:] = [python_routine(callback) for callback in self._python.callbacks]
            slots.policies["has_value"] = [has_value(policy) for policy in policies]
        else:
            self._compile(game, policies)

    def restart(self, rng: np.random.Generator) -> None:
        self.slots.stream[:] = new_stream(rng)
        self._python.rng.reseed(int(rng.integers(2**63)))

    def checked_observation(self, observation: Any) -> Any:
        if isinstance(self._game, CompiledContinuousGame):
            return tuple(checked_observation(self._game, observation).tolist())
        return copy.deepcopy(as_policies_see(self._game, observation))  # The caller may refill its buffer.

    def keep_observation(self, row: int, checked: Any) -> None:
        (self._python.kept if self.slots.is_python else self.slots.kept)[row] = checked

    def states(self, indices: Array) -> list[Any]:
        if self.slots.is_python:
            return [self._python.states[index] for index in indices.tolist()]
        return list(map(tuple, self.slots.states[indices].tolist()))

    def checked_state(self, state: Any) -> Any:
        return (
            tuple(checked_state(self._game, state).tolist())
            if isinstance(self._game, CompiledContinuousGame)
            else state
        )

    def set_state(self, slot: int, checked: Any) -> None:
        (self._python.states if self.slots.is_python else self.slots.states)[slot] = checked

    def seat_alone(self, slot: int, agent: int, policy: int) -> None:
        """Make the slot hold one agent's blank memory, and no state."""
        self.slots.seats[slot], self.slots.memories[slot] = NONE, 0.0
        self.slots.seats[slot, agent] = policy
        self._python.states[slot], self._python.memories[slot] = None, [None] * len(self.slots.done)

    def action(self, agent: int, numbers: Array) -> Any:
        """As the game takes it."""
        return self._python.action(agent, numbers.tolist())

    def _compile(self, game: Any, policies: Sequence[Any]) -> None:
        slots, floats, kind = self.slots, self.slots.result, type(game)
        constants = game_layout(game).constants
        results = slots.stream, slots.observations, slots.rewards, slots.done
        slots.routines[INITIAL] = compiled_routine(kind.initial_kernel, constants, floats, *results[:2])
        slots.routines[STEP] = compiled_routine(kind.step_kernel, constants, floats, slots.actions, *results)
        weighed = floats, slots.actions, 0, floats, floats
        slots.routines[LIKELIHOOD] = compiled_routine(kind.likelihood_kernel, constants, *weighed)
        for index, policy in enumerate(policies):
            advance = compiled_routine(
                type(policy).advance_kernel, policy_layout(policy).constants, floats, floats, floats
            )
            act = compiled_routine(
                type(policy).act_kernel, policy_layout(policy).constants, floats, slots.stream, floats
            )
            slots.policies[index] = *advance, act[0], False
