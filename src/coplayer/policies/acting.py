"""Simulated agents acting on their policies. The search, the filter and the empirical game all step with these.

`seats[agent]` is the node of that agent's history, or NONE once the agent is done.
"""

from coplayer.games.simulator import World, refresh_legal, step_world
from coplayer.native.compiler import Array, as_int, helper
from coplayer.native.random import below, uniform
from coplayer.policies.histories import NONE, Histories, evaluate, follow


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


@helper
def play_step(world: World, histories: Histories, seats: Array, decided: int, noise: float) -> None:
    """Step the world. Agent `decided` has its action set; the rest act on their policies, or at random by `noise`."""
    for agent in range(len(seats)):
        if agent == decided:
            continue
        world.actions[agent] = 0
        if seats[agent] != NONE:
            evaluate(histories, seats[agent])
            refresh_legal(world, agent)
            if noise > 0 and uniform(world.stream) < noise:
                world.actions[agent] = _draw_any(world.legal[agent], world.stream)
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
