"""Every start against every type at once, for a deterministic game with greedy types.

Episodes that look alike to the planner share its decisions, and fork where its observations differ. One such round
takes as long as a few dozen episodes, and has no noise but the planner's own.
"""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

import coplayer as cp

_START_DRAWS = 5000


class _World(NamedTuple):
    weight: float
    state: Any
    other: cp.Policy
    memory: Any  # None once the other agent is done.


def round_return(planner: cp.Planner, population: cp.Population, agent: int, seed: int) -> float:
    """The planner's expected return in a game of two agents."""
    game, other_agent, rng = population.game, 1 - agent, np.random.default_rng(seed)
    groups = defaultdict(list)
    for (state, observations), count in Counter(game.initial(rng) for _ in range(_START_DRAWS)).items():
        for joint in population._types(agent):
            other = population.policies[joint.names[0]]
            weight = joint.probability * count / _START_DRAWS
            groups[observations[agent]].append(_World(weight, state, other, other.start(observations[other_agent])))

    def value(first: Any, history: list[tuple[int, Any]], worlds: list[_World], *, is_fork: bool) -> float:
        if is_fork:  # The planner loses its tree here, as it would not in a real episode.
            planner.reset(first, seed=int(rng.integers(2**63)))
        for step in history if is_fork else history[-1:]:
            planner.update(*step, done=False)
        action, total, forks = planner.plan().action, 0.0, defaultdict(list)
        for weight, state, other, memory in worlds:
            actions = [0 if memory is None else int(np.argmax(other.probabilities(memory)))]
            actions.insert(agent, action)
            state, observations, rewards, done = game.step(state, actions, rng)
            total += weight * rewards[agent]
            if not done[agent] and len(history) + 1 < game.max_steps:
                seen = actions[other_agent], observations[other_agent]
                memory = None if memory is None or done[other_agent] else other.advance(memory, *seen)
                forks[observations[agent]].append(_World(weight, state, other, memory))
        likeliest_first = sorted(forks.items(), key=lambda fork: -sum(world.weight for world in fork[1]))
        for place, (observation, alike) in enumerate(likeliest_first):
            total += value(first, [*history, (action, observation)], alike, is_fork=place > 0)
        return total

    return sum(value(first, [], worlds, is_fork=True) for first, worlds in groups.items())
