"""Prior values of the root's actions (Gelly and Silver 2007), from random rollouts that the game makes by itself.

Those know nothing of the types. But where a simulation must call Python at every step, they are far quicker.
"""

import time

import numpy as np

from coplayer.contracts.game import Game
from coplayer.contracts.inspection.rollouts import random_rollout
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array
from coplayer.search.scenarios import PARTICLE_STRIDE, Roots
from coplayer.support.pacing import Budget

_TIME_SHARE = 0.25  # Of a decision.
_LEAST_ROLLOUTS = 200  # In that time. Fewer say too little.
_ROLLOUTS_PER_VISIT = 6  # So many count as one simulation, since they play by other policies.


def has_quick_rollouts(game: Game, seconds: float) -> bool:
    """Whether the game makes random rollouts, and a decision of so many seconds affords enough of them."""
    if (rollout := random_rollout(game, 0)) is None:
        return False
    state, _ = game.initial(np.random.default_rng(0))
    deadline = time.process_time() + _TIME_SHARE * seconds
    for agent in game.agents_to_act(state):
        for _ in range(_LEAST_ROLLOUTS):
            rollout(state, agent, game.legal_actions(state, agent)[0])
            if time.process_time() > deadline:
                return False
    return True


def prior_values(simulator: Simulator, roots: Roots, most: int, budget: Budget) -> tuple[Array, float]:
    """Roll out each legal action from one particle after another, `most` times or for a share of the time.

    Returns each action's mean return less that of all, and how many simulations of each action that is worth.
    """
    game, agent, started = simulator.game, simulator.world.agent, budget.clock()
    deadline = started + _TIME_SHARE * (budget.deadline - started)
    rollout = random_rollout(game, int(simulator.rng.integers(2**30)))
    places = (simulator.rng.random() + PARTICLE_STRIDE * np.arange(most)) % 1
    rows = roots.cumulative_weights.searchsorted(places * roots.cumulative_weights[-1])
    sums, counts = [0.0] * game.action_counts[agent], [0] * game.action_counts[agent]
    for words in roots.particles.states[rows].tolist():
        state = simulator.decode_state(words)
        legal = game.legal_actions(state, agent)
        if rollout is None or len(legal) < 2 or budget.clock() >= deadline or budget.stop.is_set():
            break
        returns = [rollout(state, agent, action) for action in legal]
        usual = sum(returns) / len(returns)
        for action, each in zip(legal, returns, strict=True):
            sums[action] += each - usual
            counts[action] += 1
    return sums / np.maximum(counts, 1), max(counts) / _ROLLOUTS_PER_VISIT
