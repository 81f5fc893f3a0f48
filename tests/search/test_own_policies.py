"""The planner and its own policies: learning which suits, paying for cooperation, and leaving one for a sure win."""

import dataclasses
import functools

import numpy as np
import pytest
from toys import Fixed

import coplayer as cp
from coplayer.contracts.inspection.chance import play_pattern
from coplayer.population import allowance
from coplayer.population.best_policy import BestPolicy
from coplayer.population.estimate import Estimate
from coplayer.population.noise import Sample
from coplayer.search.leaf_values import deriving


class Repeated(cp.Game):
    """Each sees the other's latest action. Its clock counts a millisecond a step."""

    action_counts, max_steps, discount = (2, 2), 40, 1.0

    def __init__(self, payoffs=((3.0, 0.0), (5.0, 1.0))):
        self.payoffs = payoffs

    def initial(self, rng):
        return 0, [0, 0]

    def step(self, state, actions, rng):
        STEPS[0] += 1
        first, second = actions
        return 0, [second, first], [self.payoffs[first][second], self.payoffs[second][first]], [False] * 2


STEPS = [0]


def clock():
    return STEPS[0] * 0.001


class Late(cp.Policy):
    """It does what the other did six rounds ago."""

    def start(self, observation):
        return (0,) * 6

    def advance(self, memory, action, observation):
        return *memory[1:], observation

    def probabilities(self, memory):
        return [1.0 - memory[0], float(memory[0])]


def beside_late(game, **own):
    agents = {"late": [1]} | {name: [0] for name in own}
    return cp.Population(game, {"late": Late(), **own}, {"late": 1.0}, agents=agents)


def actions_of(planner, rounds, seed=None):
    other, actions = Late(), []
    memory = other.start(0)
    planner.reset(0, seed=seed)
    for _ in range(rounds):
        actions.append(planner.plan().action)
        planner.update(actions[-1], memory[0])
        memory = other.advance(memory, memory[0], actions[-1])
    return actions


@pytest.mark.parametrize("budget", [{"simulations": 1}, {"seconds": 0.1, "clock": clock}])
def test_it_learns_in_play_which_policy_suits_and_knows_it_in_the_next_episode(monkeypatch, budget):
    monkeypatch.setattr(allowance, "SECONDS", 0.0)
    monkeypatch.setattr(allowance, "_SECONDS_IF_COUNTED", 0.0)
    game = Repeated()
    population = beside_late(game, mean=Fixed(0, 1), meaner=Fixed(0.01, 0.99), kind=Fixed(1, 0))
    planner = cp.Planner(game, population, preparation=0, particles=2, seed=0, **budget)
    first = actions_of(planner, 12)
    assert (first[0], first[-1]) == (1, 0)
    assert actions_of(planner, 12) == [0] * 12
    if "simulations" in budget:
        assert actions_of(planner, 12, seed=5) == first
    for _ in range(4):
        actions_of(planner, 12)
    planner.reset(0)
    before = STEPS[0]
    planner.plan(simulations=1)
    assert STEPS[0] - before == game.max_steps  # It has learnt enough.


def test_gaps_that_noise_may_explain_against_each_type_still_count_over_all_types():
    returns = np.random.default_rng(0).normal(size=(2, 30, 20)) + np.reshape([0.0, 0.1], (2, 1, 1))
    played, unknown = np.ones((2, 30), bool), np.full((2, 30), np.nan)
    sample = Sample(unknown, unknown, np.zeros((2, 30), int), np.zeros((2, 30, 0)))
    estimate = Estimate(sample.with_rounds(played, returns.reshape(60, 20)), is_settled=False)
    alike = ~estimate.gaps.any(axis=0)
    assert alike.sum() > 20
    assert (estimate.expected_gaps.argmin(axis=0)[alike] == 1).all()


@pytest.mark.parametrize("budget", [{"simulations": 30, "robust": True}, {"seconds": 0.06, "clock": clock}])
def test_it_cooperates_with_a_type_that_punishes_only_after_a_short_horizon(budget):
    game = Repeated()
    planner = cp.Planner(game, beside_late(game, kind=Fixed(1, 0)), preparation=0, particles=2, seed=0, **budget)
    assert actions_of(planner, 15) == [0] * 15


def test_horizons_stay_short_where_one_gains_what_the_other_loses():
    game = Repeated(((0.0, -1.0), (1.0, 0.0)))
    planner = cp.Planner(game, beside_late(game, kind=Fixed(1, 0)), robust=True, simulations=30, preparation=0)
    assert planner.strategy.short_horizons == "always"


class Trick(cp.Game):
    """The first action decides what the tenth step pays."""

    action_counts, max_steps, discount = (3,), 10, 1.0

    def initial(self, rng):
        return (), [0]

    def step(self, state, actions, rng):
        STEPS[0] += 1
        state = *state, actions[0]
        return state, [0], [float(len(state) == 10 and state[0] == 2)], [False]


def test_rollouts_are_not_cut_short_of_the_only_step_that_pays():
    assert play_pattern(Trick()).is_final and not play_pattern(Repeated()).is_final
    make = functools.partial(cp.Planner, Trick(), seconds=0.06, clock=clock, particles=1, seed=0)
    planner = make(preparation=0)
    cutting = make(strategy=dataclasses.replace(planner.strategy, shortest_cut=0))
    for each in planner, cutting:
        each.reset(0)
    assert planner.plan().values == (0, 0, 1)
    assert cutting.plan().values == (0, 0, 0)


class Offer(cp.Game):
    """Action 1 wins at once. After action 0, a coin decides a step later."""

    action_counts, max_steps, discount = (2,), 2, 1.0

    def initial(self, rng):
        return 0, [0]

    def step(self, step, actions, rng):
        if step == 0:
            return 1, [0], [float(actions[0])], [actions[0] == 1]
        return 2, [0], [1.0 if rng.random() < 0.8 else -1.0], [True]


def test_a_win_at_once_needs_no_margin_over_the_search_policys_luck():
    planner = cp.Planner(Offer(), simulations=12, preparation=0, search_policy=Fixed(1, 0))
    assert planner.strategy.races
    for seed in range(20):
        planner.reset(0, seed=seed)
        assert planner.plan().action == 1


def test_a_race_is_refused_with_continuous_actions():
    with pytest.raises(cp.InputError, match="races is for discrete actions"):
        cp.Planner(cp.make("intercept"), simulations=1, strategy=cp.Strategy(races=True))


def test_one_simulation_beside_a_prepared_value_takes_the_action_of_the_best_policy():
    """Against each type alone, its own match is the best. Against the prior, only matching the likelier one is."""
    game = Repeated(((1.0, 0.0), (0.0, 1.0)))
    population = cp.Population(game, {"zero": Fixed(1, 0), "one": Fixed(0, 1)}, {"zero": 0.4, "one": 0.6})
    planner = cp.Planner(game, population, simulations=1, leaf_value="bounds table", preparation=1)
    for seed in range(12):
        planner.reset(0, seed=seed)
        assert planner.plan().action == 1


def test_with_few_simulations_the_first_policy_stays_unless_another_is_clearly_ahead():
    """Against the second type, the first policy loses 0.5, or 5, where the worst loses 10."""
    first, later = np.array([0.9, 0.1]), np.array([0.0, 1.0])
    slightly, clearly = (BestPolicy(np.array([[0.0, gap], [3.0, 0.0], [10.0, 10.0]]), None) for gap in (0.5, 5.0))
    assert [slightly.against(later), slightly.against(later, first), clearly.against(later, first)] == [1, 0, 1]


class Grudging:
    is_hurt = False

    def act(self, observation):
        self.is_hurt |= observation == 1
        return int(self.is_hurt)


def test_beside_bots_a_learnt_value_must_clearly_beat_the_search_policies(monkeypatch):
    """It reads no memory, so it takes 5 now for 1 ever after. Noise may say that the policies are not halfway."""
    monkeypatch.setattr(deriving, "_is_good", lambda *_: False)
    monkeypatch.setattr(deriving, "_LEAST_LEAD", -np.inf)
    game = Repeated()
    planner = cp.Planner(game, cp.Population(game, {"grudging": cp.Bot(Grudging)}), simulations=1, preparation=0.15)
    assert planner.strategy.leaf_value == "rollout"
    assert "misses what the others remember" in str(planner.strategy)
