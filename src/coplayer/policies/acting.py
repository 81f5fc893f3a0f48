"""Simulated agents acting on their policies. The search, the filter and the empirical game all step with these.

`seats[agent]` is the node of that agent's history, or NONE once the agent is done.
"""

from typing import NamedTuple

from coplayer.games.simulator import World, refresh_legal, step_world
from coplayer.native.compiler import Array, as_int, helper, shared_helper
from coplayer.native.random import below, uniform
from coplayer.policies.histories import NONE, Histories, evaluate, follow


class Habit(NamedTuple):
    """How the others stray from their policies."""

    own_agent: int  # It never does.
    noise: float  # The chance of an action at random. At 0 they do not stray at all.
    softness: float  # Otherwise, if above 0, they draw by their probabilities to the power 1 / softness.


FAITHFUL = Habit(NONE, 0.0, 0.0)


@helper
def _draw_any(legal: Array, stream: Array) -> int:
    count = 0
    for action in range(len(legal)):
        count += legal[action]
    skipped = below(stream, count)
    for action in range(len(legal)):
        skipped -= legal[action]
        if skipped < 0:
            return action
    return 0


@helper
def _draw_action(histories: Histories, node: int, legal: Array, stream: Array) -> int:
    """The policy's action among the legal ones. A sure choice leaves the stream untouched."""
    policy, probabilities = histories.policies[histories.nodes[node].policy], histories.outputs[node]
    best = as_int(histories.nodes[node].best_action)
    if legal[best] and (policy.is_greedy or probabilities[best] >= 1):
        return best
    total = highest = 0.0
    for action in range(policy.action_count):
        if legal[action]:
            total += probabilities[action]
            if probabilities[action] > highest:
                best, highest = action, probabilities[action]
    if total == 0:
        return _draw_any(legal, stream)
    if not policy.is_greedy:
        remaining = uniform(stream) * total
        for action in range(policy.action_count):
            if legal[action]:
                remaining -= probabilities[action]
                if remaining < 0:
                    return action
    return best


@shared_helper
def _stray(histories: Histories, node: int, legal: Array, stream: Array, habit: Habit) -> int:
    if uniform(stream) < habit.noise:
        return _draw_any(legal, stream)
    if habit.softness == 0:
        return _draw_action(histories, node, legal, stream)
    chosen, total = NONE, 0.0
    for action in range(histories.policies[histories.nodes[node].policy].action_count):
        weight = legal[action] * float(histories.outputs[node, action]) ** (1 / habit.softness)
        total += weight
        if uniform(stream) * total < weight:
            chosen = action
    return _draw_any(legal, stream) if chosen == NONE else chosen


@helper
def play_step(world: World, histories: Histories, seats: Array, decided: int, habit: Habit) -> None:
    """Step the world. Agent `decided` has its action set, and the rest act on their policies."""
    for agent in range(len(seats)):
        if agent == decided:
            continue
        world.actions[agent] = 0
        if seats[agent] != NONE:
            evaluate(histories, seats[agent])
            refresh_legal(world, agent)
            if habit.noise > 0 and agent != habit.own_agent:
                world.actions[agent] = _stray(histories, seats[agent], world.legal[agent], world.stream, habit)
            else:
                world.actions[agent] = _draw_action(histories, seats[agent], world.legal[agent], world.stream)
    step_world(world)


@helper
def follow_step(world: World, histories: Histories, seats: Array, lane: int) -> None:
    """Move every seat on by the world's latest step. Simulations that run side by side each have their own `lane`."""
    for agent in range(len(seats)):
        node = as_int(seats[agent])
        if node == NONE or world.done[agent]:
            seats[agent] = NONE
        elif not histories.policies[histories.nodes[node].policy].is_stationary:
            policy, action = as_int(histories.nodes[node].policy), as_int(world.actions[agent])
            seats[agent] = follow(histories, lane * len(seats) + agent, policy, node, action, world.observations[agent])
