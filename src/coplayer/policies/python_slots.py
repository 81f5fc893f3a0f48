"""The objects of a plain Python continuous game and its policies, which wait here by slot."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from coplayer.games.continuous import ContinuousGame
from coplayer.games.fast_generator import FastGenerator
from coplayer.games.game import Game
from coplayer.inspection.actions import random_action
from coplayer.inspection.game_calls import (
    as_policies_see,
    checked_initial,
    checked_legal,
    checked_log_likelihood,
    checked_step,
)
from coplayer.inspection.policy_calls import action_probabilities, checked_act, checked_value
from coplayer.native.compiler import Array
from coplayer.policies.continuous import ContinuousPolicy
from coplayer.policies.slots import CURSOR, Slots


class PythonSlots:
    """What the helpers of `slots` call for a plain Python game or policy."""

    def __init__(self, game: Game, policies: Sequence[Any], slots: Slots, bounds: list[Array]) -> None:
        self._game, self._policies, self._slots, self._bounds = game, policies, slots, bounds
        self._is_discrete = not isinstance(game, ContinuousGame)
        self.rng = FastGenerator(np.random.PCG64(0))
        self.states: dict[int, Any] = {CURSOR: None}
        self.kept: dict[int, Any] = {}
        self.memories: dict[int, list[Any]] = {CURSOR: [None] * len(bounds)}
        self._observations: list[Any] = [None] * len(bounds)
        # In the order of the constants in `slots`.
        self.callbacks: list[Any] = [self._initial, self._step, self._likelihood, self._advance, self._act]
        self.callbacks += [self._at_random, self._is_legal, self._value, self._copy, self._copy_memory]
        self.callbacks += [self._keep, self._recall]

    def action(self, agent: int, numbers: list[float]) -> Any:
        return int(numbers[0]) if self._is_discrete else tuple(numbers[: len(self._bounds[agent])])

    def _actions(self) -> tuple[Any, ...] | None:
        rows = self._slots.actions.tolist()
        return None if math.isnan(rows[0][0]) else tuple(map(self.action, range(len(rows)), rows))

    def _policy(self, agent: int) -> Any:
        return self._policies[self._slots.seats[CURSOR, agent]]

    def _initial(self) -> None:
        self.states[CURSOR], self._observations[:] = checked_initial(self._game, self.rng)

    def _step(self) -> None:
        result = checked_step(self._game, self.states[CURSOR], self._actions() or (), self.rng)
        self.states[CURSOR], self._observations[:], self._slots.rewards[:], self._slots.done[:] = result

    def _likelihood(self, agent: int) -> None:
        state, seen = self.states[CURSOR], self._observations[agent]
        self._slots.result[0] = checked_log_likelihood(self._game, state, self._actions(), agent, seen)

    def _advance(self, agent: int) -> None:
        policy, memories, numbers = self._policy(agent), self.memories[CURSOR], self._slots.actions[agent].tolist()
        seen = as_policies_see(self._game, self._observations[agent])
        if math.isnan(numbers[0]):
            memories[agent] = policy.start(seen)
        else:
            memories[agent] = policy.advance(memories[agent], self.action(agent, numbers), seen)

    def _act(self, agent: int) -> None:
        policy, memory, bounds = self._policy(agent), self.memories[CURSOR][agent], self._bounds[agent]
        if isinstance(policy, ContinuousPolicy):
            self._slots.actions[agent, : len(bounds)] = checked_act(policy, memory, bounds, self.rng)
            return
        chances = action_probabilities(policy, memory, self._game.action_counts[agent], self._legal(agent))
        remaining = self.rng.random()
        for action, chance in chances.items():
            if chance > 0 <= remaining:
                self._slots.actions[agent, 0], remaining = action, remaining - chance

    def _at_random(self, agent: int) -> None:
        action = random_action(self._game, self.states[CURSOR], agent, self.rng)
        self._slots.actions[agent, : len(self._bounds[agent])] = action

    def _legal(self, agent: int) -> Sequence[int]:
        if self._slots.is_restricted:
            return checked_legal(self._game, self.states[CURSOR], agent)
        return range(self._game.action_counts[agent])

    def _is_legal(self, agent: int) -> None:
        self._slots.result[0] = int(self._slots.actions[agent, 0]) in self._legal(agent)

    def _value(self, agent: int) -> None:
        self._slots.result[0] = checked_value(self._policy(agent), self.memories[CURSOR][agent])

    def _copy(self, source: int, target: int) -> None:
        self.states[target], self.memories[target] = self.states[source], self.memories[source].copy()

    def _copy_memory(self, source: int, target: int, agent: int) -> None:
        self.memories[target][agent] = self.memories[source][agent]

    def _keep(self, agent: int, row: int) -> None:
        self.kept[row] = copy.copy(self._observations[agent])  # The game may refill one buffer.

    def _recall(self, agent: int, row: int) -> None:
        self._observations[agent] = self.kept[row]
