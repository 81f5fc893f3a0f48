"""Prior values of the root's actions (Gelly and Silver 2007), from random rollouts that the game makes by itself.

Those know nothing of the types. But where a simulation must call Python at every step, they are far quicker.
"""

import itertools
import time

import numpy as np

from coplayer.contracts.game import Game
from coplayer.contracts.inspection.rollouts import random_returns
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array
from coplayer.search.scenarios import PARTICLE_STRIDE, Roots
from coplayer.support.pacing import Budget

_TIME_SHARE = 0.4  # Of a decision.
_LEAST_ROLLOUTS = 300  # In that time. Fewer say too little.
_ROLLOUTS_PER_VISIT = 6  # So many count as one simulation, since they play by other policies.


def has_quick_rollouts(game: Game, seconds: float) -> bool:
    """Whether the game makes random rollouts, and a decision of so many seconds affords enough of them."""
    if random_returns.dispatch(type(game)) is random_returns.dispatch(Game):
        return False
    rng = np.random.default_rng(0)
    state, _ = game.initial(rng)
    deadline, count = time.process_time() + _TIME_SHARE * seconds, 0
    for returns in random_returns(game, itertools.repeat(state), game.agents_to_act(state)[0], rng):
        count += len(returns)
        if time.process_time() > deadline:
            return False
        if count >= _LEAST_ROLLOUTS:
            return True
    return False


def prior_values(simulator: Simulator, roots: Roots, most: int, budget: Budget) -> tuple[Array, float]:
    """Roll out each legal action `most` times, or for a share of the time.

    Returns each action's mean return less that of all, and how many simulations of each action that is worth.
    """
    game, agent, started = simulator.game, simulator.world.agent, budget.clock()
    deadline = started + _TIME_SHARE * (budget.deadline - started)
    places = (simulator.rng.random() + PARTICLE_STRIDE * np.arange(most)) % 1
    rows = roots.cumulative_weights.searchsorted(places * roots.cumulative_weights[-1])
    states = map(simulator.decode_state, roots.particles.states[rows].tolist())
    sums, counts = [0.0] * game.action_counts[agent], [0] * game.action_counts[agent]
    for returns in itertools.islice(random_returns(game, states, agent, simulator.rng), most):
        usual = sum(returns.values()) / len(returns)
        for action, each in returns.items():
            sums[action] += each - usual
            counts[action] += 1
        if len(returns) == 1 or budget.clock() >= deadline or budget.stop.is_set():
            break
    return sums / np.maximum(counts, 1), max(counts) / _ROLLOUTS_PER_VISIT
