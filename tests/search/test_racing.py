"""Racing the root's actions on common scenarios."""

import dataclasses

import numpy as np
import pytest

import coplayer as cp

GAINS = 0.0, -1.0, 0.3, -20.0, -0.2


class Lottery(cp.Game):
    """The first action adds its gain, with a little noise of its own. A lottery then pays far more, whatever it was."""

    action_counts, max_steps, discount = (len(GAINS),), 2, 1.0

    def __init__(self, gains=GAINS):
        self.gains = gains

    def initial(self, rng):
        return 0, [0]

    def step(self, state, actions, rng):
        draws = rng.normal(size=len(self.gains))
        reward = self.gains[actions[0]] + 0.3 * draws[actions[0]] if state == 0 else 10 * draws[0]
        return state + 1, [int(rng.integers(10**6))], [reward], [False]


def decisions(game, simulations, count=20, **changes):
    settings = {"search_policy": lambda observation: 0, "simulations": simulations, "preparation": 0}
    strategy = cp.Planner(game, **settings).strategy
    assert strategy.races
    planner = cp.Planner(game, strategy=dataclasses.replace(strategy, **changes), **settings)
    found = []
    for seed in range(count):
        planner.reset(0, seed=seed)
        found.append(planner.plan())
    return found


def test_a_gain_far_below_the_luck_of_a_rollout_is_found():
    """Unpaired, 100 rollouts each would leave an error of 1.4 in a difference of 0.3. Paired, it is 0.04."""
    raced = decisions(Lottery(), 300)
    assert [each.action for each in raced] == [2] * 20
    assert np.mean([each.values[2] - each.values[0] for each in raced]) == pytest.approx(0.3, abs=0.05)
    assert sum(each.action == 2 for each in decisions(Lottery(), 300, scenarios="quasi-random")) < 10


def test_actions_that_are_clearly_behind_drop_out():
    for decision in decisions(Lottery(), 300, count=5):
        assert max(decision.visits[1], decision.visits[3]) < decision.visits[2] / 4


@pytest.mark.parametrize("simulations", [1, 3, 10, 30])
def test_with_few_simulations_luck_seldom_overrules_a_good_search_policy(simulations):
    """Each other action loses half of the paired noise, so a third of its rounds favour it."""
    found = decisions(Lottery((0.0, -0.2, -0.2, -0.2, -0.2)), simulations, count=40)
    assert sum(each.action != 0 for each in found) <= 2


@pytest.mark.parametrize("gain", [0.3, -0.3])
def test_the_margin_is_dropped_only_once_it_has_been_seen_to_cost(gain):
    """With three rounds, no action may leave the search policy's by the margin. Without it, a tenth of choices err."""
    game = Lottery((0.0, gain))
    game.action_counts = (2,)
    settings = {"search_policy": lambda seen: 0, "simulations": 6, "preparation": 0, "seed": 0}
    strategy = dataclasses.replace(cp.Planner(game, **settings).strategy, reward_span=0.0)  # It is all luck.
    planner = cp.Planner(game, strategy=strategy, **settings)
    actions = []
    for _ in range(80):
        planner.reset(0)
        actions.append(planner.plan().action)
    assert actions[:2] == [0, 0]
    assert sum(actions[40:]) >= 28 if gain > 0 else not any(actions)
    planner.reset(0, seed=0)
    assert planner.plan().action == 0


class Gamble(cp.Game):
    """Action 1 pays 1 in nine steps of ten, and otherwise costs 50."""

    action_counts, max_steps, discount = (2,), 1, 1.0

    def initial(self, rng):
        return 0, [0]

    def step(self, state, actions, rng):
        return 0, [0], [actions[0] * (1.0 if rng.random() < 0.9 else -50.0)], [True]


def test_a_few_lucky_rounds_do_not_hide_a_loss_that_random_play_has_shown():
    """Five rounds miss the loss in 59% of decisions."""
    assert not any(each.action for each in decisions(Gamble(), 10))
    assert sum(each.action for each in decisions(Gamble(), 10, reward_span=0.0)) > 5
