"""The horizon and the final choice, when the budget is small or the partner cannot be foretold."""

import dataclasses
import itertools
import warnings

import pytest
from toys import Fixed

import coplayer as cp


class Pit(cp.Game):
    """Only action 0 is bad."""

    action_counts, max_steps = (5,), 12

    def initial(self, rng):
        return 0, [0]

    def step(self, state, actions, rng):
        return 0, [0], [-100.0 if actions[0] == 0 else 1.0], [False]


def test_with_one_simulation_and_no_policy_it_avoids_what_it_has_seen_to_be_bad_and_warns_once():
    strategy = dataclasses.replace(cp.Planner(Pit(), simulations=1, preparation=0).strategy, horizon=1)
    planner = cp.Planner(Pit(), simulations=1, strategy=strategy, seed=0)
    planner.reset(0)
    actions = []
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(11):
            actions.append(planner.plan().action)
            planner.update(actions[-1], 0)
    assert 0 not in actions[1:]
    assert [str(each.message)[:50] for each in said] == ["The budget was too small to try 4 of the 5 actions"]


class Shortcut(cp.Game):
    """Action 2 wins at once. After another, a coin decides three steps later, and it nearly always says win."""

    action_counts, max_steps, discount = (3,), 4, 1.0

    def initial(self, rng):
        return 0, [0]

    def step(self, step, actions, rng):
        if step == 0 and actions[0] == 2:
            return 1, [0], [1.0], [True]
        return step + 1, [0], [float(step == 3 and rng.random() < 0.97)], [step == 3]


def test_a_win_at_once_is_preferred_to_an_equal_estimate_from_lucky_rollouts():
    planner, ties = cp.Planner(Shortcut(), simulations=12, preparation=0), 0
    for seed in range(20):
        planner.reset(0, seed=seed)
        decision = planner.plan()
        ties += decision.values[0] == decision.values[2]
        assert decision.action == 2
    assert ties > 10


class Forbidden(Pit):
    def legal_actions(self, state, agent):
        return [3, 4]


def test_a_search_policys_favourite_is_not_taken_if_it_is_illegal():
    planner = cp.Planner(Forbidden(), simulations=2, preparation=0, search_policy=Fixed(0.96, 0.01, 0.01, 0.01, 0.01))
    planner.reset(0)
    assert planner.plan().action in (3, 4)


class Dilemma(cp.Game):
    action_counts, max_steps, discount = (2, 2), 100, 1.0

    def initial(self, rng):
        return 0, [0, 0]

    def step(self, state, actions, rng):
        return 0, [actions[1], actions[0]], [((3.0, 0.0), (5.0, 1.0))[actions[0]][actions[1]], 0.0], [False] * 2


def always_short(game, population, changes=(), **settings):
    settings |= {"robust": True, "seed": 0}
    usual = cp.Planner(game, population, preparation=0, **settings).strategy
    strategy = dataclasses.replace(usual, short_horizons="always", **dict(changes))
    return cp.Planner(game, population, strategy=strategy, **settings)


@pytest.mark.parametrize(("simulations", "depth"), [(20, 2), (320, 2), (1280, 4)])
def test_a_short_horizon_grows_with_the_budget_and_still_pays_for_cooperation(simulations, depth):
    game = Dilemma()
    population = cp.Population(game, {"tit-for-tat": lambda seen: seen})
    planner = always_short(game, population, simulations=simulations)
    planner.reset(0)
    for _ in range(5):
        decision = planner.plan()
        assert (decision.action, decision.depth) == (0, depth)
        planner.update(0, 0)


def test_if_the_budget_cuts_the_horizon_the_prior_is_that_of_the_best_response_to_the_belief():
    """Defecting is the best response to one type of three, and loses more beside the others than it gains there."""
    game = Dilemma()
    types = {"tit-for-tat": lambda seen: seen, "grudging": cp.Bot(Grudging), "exploits": lambda seen: 1}
    planner = always_short(game, cp.Population(game, types), simulations=30)
    mixing = {"best_response_if_cut": False, "temperature": 0.0}
    other = always_short(game, cp.Population(game, types), mixing, simulations=30)
    priors = []
    for each in (planner, other):
        each.reset(0)
        priors.append(each.plan().tree["actions"][1]["prior"])
    assert priors[0] == 0 and priors[1] > 0.1


class Grudging:
    is_hurt = False

    def act(self, seen):
        self.is_hurt |= seen == 1
        return int(self.is_hurt)


def test_under_a_deadline_slow_rollouts_are_cut_so_that_a_dozen_fit():
    steps = itertools.count()

    class Slow(Pit):
        max_steps = 1000

        def step(self, state, actions, rng):
            self.now = next(steps) * 0.001
            return 0, [0], [1.0], [False]

    game = Slow()
    game.now = 0.0
    planner = cp.Planner(game, seconds=0.13, preparation=0, particles=1, clock=lambda: game.now)
    planner.reset(0)
    decision = planner.plan()
    assert 12 <= decision.simulations <= 14 and 8 <= max(decision.values) <= 10


@pytest.mark.parametrize(("search_policy", "depth"), [("random", 1), ("tit-for-tat", 2)])
def test_a_deadline_that_affords_no_second_step_gets_one_only_beside_a_search_policy(search_policy, depth):
    class Slow(Dilemma):
        now = 0.0

        def step(self, state, actions, rng):
            self.now += 0.001
            return super().step(state, actions, rng)

    game = Slow()
    population = cp.Population(game, {"tit-for-tat": lambda seen: seen})
    planner = always_short(
        game, population, search_policy=search_policy, particles=4, seconds=0.2, clock=lambda: game.now
    )
    planner.reset(0)
    assert [planner.plan().depth for _ in range(2)] == [depth] * 2
