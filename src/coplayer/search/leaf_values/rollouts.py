"""Valuing leaves by the rollouts that a game and its policies make by themselves, many in one call."""

import math
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.inspection.rollouts import Leaves, Rollouts
from coplayer.contracts.strategy import ROLLOUT, VALUE_HEAD
from coplayer.model.histories import NONE, Histories, evaluate, unborn
from coplayer.model.simulator import Simulator
from coplayer.model.world import CLOCK, FIRST_TURN_WORD
from coplayer.native.compiler import Array, as_int, kernel, prepare
from coplayer.search.rules import Rules
from coplayer.support.pacing import Budget

_TELLING_STEPS = 48  # Unless two calls of so many fit, a decision makes one longer call.
_PLANNED_SHARE = 0.9  # Of the time that is left, since a call cannot be stopped.
_LEAST_LOOKAHEAD_SHARE = 0.5  # A call that could not go so far is not made, unless it is a decision's first.
_TIMES_THE_TREE = 4  # Short rollouts are repeated for so many times as long as it took to reach their leaves.
_PACE_RATE = 0.25  # The weight of the latest call in the time of a step.
_MOST_STEPS = 100_000  # Of a rollout with turns and no step limit, in case the agent never gets one.


class Valued(NamedTuple):
    """The result of one call."""

    values: Array
    steps: int = 0  # Of all its rollouts.
    longest: int = 0  # The steps of the longest simulation.
    seconds: float = 0.0


@kernel
def _slot_of(histories: Histories, node: int) -> int:
    """The slot of a node's memory, which is worked out now if it never was, or has been evicted."""
    histories.nodes[node].best_action = NONE
    evaluate(histories, node)
    return as_int(histories.nodes[node].slot)


def suits_own_rollouts(leaf_value: Any, *, batches: bool) -> bool:
    """Whether a strategy with these choices has a use for the game's own rollouts."""
    return batches and leaf_value in (ROLLOUT, VALUE_HEAD)


def calls_and_simulations(rollouts: Rollouts, step_seconds: float) -> tuple[int, int]:
    """How many calls a decision should have time for, and the `least_simulations` that leave that time."""
    calls = 2 if 2 * _TELLING_STEPS * rollouts.step_seconds <= step_seconds else 1
    return calls, math.ceil(calls * rollouts.rows / _PLANNED_SHARE)


class RolloutValues:
    """Hands one simulator's waiting lanes to the game's rollouts."""

    def __init__(self, rollouts: Rollouts, simulator: Simulator) -> None:
        self._rollouts = rollouts
        self._simulator = simulator
        self._step_seconds = rollouts.step_seconds
        self.width = rollouts.width
        prepare(_slot_of, simulator.cache.histories, 0)

    def least_seconds(self, rules: Rules, latest: float) -> float:
        """The time that a further call needs, if the `latest` took so long. Value heads let it be shorter."""
        return (
            min(latest, _LEAST_LOOKAHEAD_SHARE * rules.lookahead * self._step_seconds) if rules.has_critic else latest
        )

    def values(self, lanes: Array, made: Array, depth: int, rules: Rules, budget: Budget, began: float) -> Valued:
        """The values of these lanes, which `began` at that time and have `made` so many steps.

        Those that were stopped at `depth` have not followed their last step in their histories. Value heads are read
        early if the deadline needs that. The horizon rule sees to rollouts without them.
        """
        values = np.zeros(len(lanes))
        is_open = made < rules.horizon
        if not is_open.any():
            return Valued(values)
        started = budget.clock() if budget.is_timed else 0.0
        spare_steps = 0
        if budget.is_timed:
            affordable = max(1, _PLANNED_SHARE * (budget.deadline - started) / self._step_seconds)
            spare_steps = int(min(affordable, _TIMES_THE_TREE * (started - began) / self._step_seconds))
            if rules.has_critic:
                rules = rules._replace(lookahead=int(min(rules.lookahead, affordable)))
        leaves = self._leaves(lanes[is_open], made[is_open], depth, rules)._replace(spare_steps=spare_steps)
        values[is_open], turns, loop_steps = self._rollouts(leaves)
        seconds = budget.clock() - started if budget.is_timed else 0.0
        if seconds > 0:
            self._step_seconds += _PACE_RATE * (seconds / loop_steps - self._step_seconds)
        return Valued(values, turns, int((made[is_open] + np.minimum(leaves.turns, loop_steps)).max()), seconds)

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
