"""Valuing leaves by the rollouts that a game and its policies make by themselves, many in one call."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from coplayer.contracts.inspection.rollouts import Leaves, Rollouts, Seating, batched_rollouts
from coplayer.contracts.strategy import ROLLOUT, VALUE_HEAD, Reason, Strategy
from coplayer.contracts.game import Game
from coplayer.model.histories import NONE, Histories, evaluate, unborn
from coplayer.model.python_policies import SimulatedPolicy
from coplayer.model.simulator import Simulator
from coplayer.model.world import CLOCK, FIRST_TURN_WORD
from coplayer.native.compiler import Array, as_int, kernel, prepare
from coplayer.search.rules import Rules

_CALLS = 2  # That a decision should have time for. The second can follow up what the first has found.
_CLOCK_RATE = 0.25  # The weight of the latest call in the time of a step.
_MOST_STEPS = 100_000  # Of a rollout with turns and no step limit, in case the agent never gets one.


@kernel
def _slot_of(histories: Histories, node: int) -> int:
    """The slot of a node's memory, which is worked out now if it never was, or has been evicted."""
    histories.nodes[node].best_action = NONE
    evaluate(histories, node)
    return as_int(histories.nodes[node].slot)


def with_room_for(rollouts: Rollouts, strategy: Strategy) -> Strategy:
    """The strategy, with a horizon that a deadline cuts so that a few calls fit."""
    least = _CALLS * rollouts.rows
    reason = Reason.of(least, f"The game makes {rollouts.rows} rollouts in one call, and {_CALLS} calls should fit.")
    return dataclasses.replace(strategy, least_simulations=least, reasons={**strategy.reasons, "least_simulations": reason})


class RolloutValues:
    """Hands one simulator's waiting lanes to the game's rollouts."""

    def __init__(self, rollouts: Rollouts, simulator: Simulator) -> None:
        self._rollouts = rollouts
        self._simulator = simulator
        self._step_seconds = rollouts.step_seconds
        self.width = rollouts.width
        self._loop_steps = 0
        prepare(_slot_of, simulator.cache.histories, 0)

    def limited(self, rules: Rules, seconds: float) -> Rules:
        """The rules with a lookahead that leaves time for a few calls. The horizon rule sees to rollouts without one."""
        if not rules.has_critic or seconds == np.inf:
            return rules
        affordable = int(seconds / _CALLS / self._step_seconds)
        return rules._replace(lookahead=max(1, min(rules.lookahead, affordable)))

    def note_pace(self, seconds: float) -> None:
        """Take in how long the latest call took, together with the simulations that led to its leaves."""
        if self._loop_steps:
            self._step_seconds += _CLOCK_RATE * (seconds / self._loop_steps - self._step_seconds)
        self._loop_steps = 0

    def values(self, lanes: Array, made: Array, depth: int, rules: Rules) -> tuple[Array, int, int]:
        """The values of these lanes, which have `made` so many steps. Also the steps in all, and of the longest.

        Those that were stopped at `depth` have not followed their last step in their histories.
        """
        values = np.zeros(len(lanes))
        is_open = made < rules.horizon
        if not is_open.any():
            return values, 0, 0
        leaves = self._leaves(lanes[is_open], made[is_open], depth, rules)
        values[is_open], turns, self._loop_steps = self._rollouts(leaves)
        return values, turns, int((made[is_open] + np.minimum(leaves.turns, self._loop_steps)).max())

    def _leaves(self, lanes: Array, made: Array, depth: int, rules: Rules) -> Leaves:
        simulator = self._simulator
        world, histories, game = simulator.world, simulator.cache.histories, simulator.game
        seats = world.seats[lanes]
        policies = np.where(seats > NONE, histories.nodes["policy"][seats.clip(0)], unborn(seats))
        ends = np.maximum(made, rules.lookahead)
        has_value = histories.policies["has_value"][policies[:, world.agent]]
        takes_value = has_value & rules.reads_value_heads & (ends < rules.horizon)
        steps = np.full(len(lanes), _MOST_STEPS)
        if world.has_turns and game.max_steps is not None:
            steps = game.max_steps - world.states[lanes, CLOCK]
        seeds = world.lanes["seed"][lanes]  # They are 0 unless scenarios are shared.

        is_acting = world.states[lanes, FIRST_TURN_WORD:][:, : seats.shape[1]] != 0 if world.has_turns else True
        has_observed = (seats > NONE) & is_acting & (made < depth)[:, None]
        earlier = np.where(has_observed, histories.nodes["parent"][seats.clip(0)], seats)

        def memory_of(leaf: int, agent: int) -> Any:
            if (node := int(earlier[leaf, agent])) < 0:
                return None
            slot = histories.nodes["slot"][node]
            is_known = slot != NONE and histories.nodes["best_action"][node] != NONE
            return simulator.memories[slot if is_known else _slot_of(histories, node)]

        return Leaves(
            states=list(map(simulator.states.items.__getitem__, world.states[lanes, 0].tolist())),
            policies=policies,
            memory_of=memory_of,
            turns=np.where(takes_value, ends, rules.horizon) - made,
            steps=steps,
            takes_value=takes_value,
            seeds=seeds if seeds.all() else simulator.rng.integers(2**64, size=len(lanes), dtype=np.uint64),
        )
