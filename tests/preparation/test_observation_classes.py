"""Alpha vectors where observations have a likelihood."""

import numpy as np
import pytest
from scipy.stats import norm

import coplayer as cp
from benchmarks.returns.light_dark import LightDark

LISTEN = 2


class NoisyTiger(cp.Game):
    """Guess the side, or pay to hear it through Gaussian noise. Only listening tells anything."""

    action_counts, max_steps, discount = (3,), 2, 1.0

    def initial(self, rng):
        return int(rng.integers(2)), [0.0]

    def step(self, side, actions, rng):
        if actions[0] == LISTEN:
            return side, [rng.normal(side, 0.5)], [-0.1], [False]
        return side, [rng.normal()], [1.0 if actions[0] == side else -1.0], [True]

    def observation_log_likelihood(self, side, actions, agent, heard):
        return -2 * (heard - side) ** 2 if actions and actions[0] == LISTEN else 0.0


def test_listening_is_worth_what_the_closed_form_says():
    planner = cp.Planner(NoisyTiger(), simulations=3000, seed=0)
    planner.reset(0.0)
    decision = planner.plan()
    assert planner.strategy.leaf_value == "alpha vectors" and decision.action == LISTEN
    # The 256 sampled observations leave an error of about 0.04.
    assert decision.values[LISTEN] == pytest.approx(2 * norm.cdf(1) - 1 - 0.1, abs=0.1)


def test_a_forecast_acts_on_what_it_will_hear():
    class Remembering(NoisyTiger):
        def step(self, side, actions, rng):
            _, observations, rewards, done = super().step(side, actions, rng)
            return side + 2 * (rewards[0] > 0), observations, rewards, done

    planner = cp.Planner(Remembering(), simulations=3000, seed=0)
    planner.reset(0.0)
    planner.plan()
    wins = np.mean([future[-1] >= 2 for future in planner.forecast(steps=2, count=400)])
    assert wins > 0.75  # The closed form is 0.84, and acting at random would give a third.


def test_a_likelihood_that_reads_the_others_actions_gets_no_vectors():
    class Overheard(cp.Game):
        action_counts, max_steps = (2, 2), 3

        def initial(self, rng):
            return 0, [0.0, 0.0]

        def step(self, state, actions, rng):
            return 0, [rng.normal(actions[1]), 0.0], [float(actions[0] == actions[1])] * 2, [False] * 2

        def observation_log_likelihood(self, state, actions, agent, heard):
            return -((heard - actions[1]) ** 2) / 2 if actions and agent == 0 else 0.0

    assert cp.Planner(Overheard(), simulations=3000, seed=0).strategy.leaf_value != "alpha vectors"


@pytest.mark.slow
def test_it_goes_to_a_far_light_before_it_stops():
    game = LightDark(light=25, furthest_start=5)
    result = cp.evaluate(cp.jit(game), episodes=10, simulations=500, preparation=3, seed=0)
    assert np.mean(np.array(result.returns) > 0) >= 0.9  # A stop in the wrong place costs 100.
