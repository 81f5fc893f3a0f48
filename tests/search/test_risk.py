"""The bound on the chance of failing, in games with a closed form."""

import dataclasses
import itertools
import math
import warnings

import numpy as np
import pytest

import coplayer as cp

SAFE, BOLD = range(2)


class Crossings(cp.Game):
    """At each crossing, being bold earns its gain and crashes with its chance. A crash costs nothing but the rest."""

    action_counts, discount = (2,), 1.0

    def __init__(self, gains, chances, safe_chance=0.0):
        self.gains, self.chances, self.safe_chance, self.max_steps = gains, chances, safe_chance, len(gains)

    def initial(self, rng):
        return (0, False), [0]

    def step(self, state, actions, rng):
        place, is_bold = state[0], actions[0] == BOLD
        has_crashed = bool(rng.random() < (self.chances[place] if is_bold else self.safe_chance))
        return (place + 1, has_crashed), [int(has_crashed)], [is_bold * self.gains[place]], [has_crashed]

    def has_failed(self, state, agent):
        return state[1]

    def failure_and_return(self, plan):
        survival, total = 1.0, 0.0
        for action, gain, chance in zip(plan, self.gains, self.chances, strict=True):
            total += survival * action * gain
            survival *= 1 - (chance if action else self.safe_chance)
        return 1 - survival, total

    def best_plan(self, risk):
        plans = itertools.product((SAFE, BOLD), repeat=self.max_steps)
        within = [plan for plan in plans if self.failure_and_return(plan)[0] <= risk]
        return max(within, key=lambda plan: self.failure_and_return(plan)[1])


class Weighed(Crossings):
    def step(self, state, actions, rng):
        after, _, rewards, done = super().step(state, actions, rng)
        return after, [rng.normal()], rewards, done

    def observation_log_likelihood(self, state, actions, agent, observation):
        return -(observation**2) / 2


def lucky_plan(planner, steps, seed=0):
    """The planner's actions in an episode without a crash."""
    planner.reset(0, seed=seed)
    actions = []
    for _ in range(steps):
        if actions:
            planner.update(actions[-1], 0, done=False)
        actions.append(planner.plan().action)
    return tuple(actions)


GAME = Crossings((2.0, 1.0, 4.0), (0.1, 0.1, 0.1))  # One, two and three bold crossings fail 10%, 19% and 27%.


@pytest.mark.parametrize("risk", [0.0, 0.05, 0.15, 0.23, 0.35])
@pytest.mark.filterwarnings("error")
def test_it_takes_the_best_plan_within_the_bound(risk):
    planner = cp.Planner(GAME, risk=risk, simulations=4000)
    assert {lucky_plan(planner, 3, seed) for seed in range(3)} == {GAME.best_plan(risk)}


def test_a_jitted_game_keeps_the_bound_on_two_threads():
    planner = cp.Planner(cp.jit(GAME), risk=0.23, simulations=20_000, threads=2)
    assert len(planner._engine.search.runners) == 2
    assert lucky_plan(planner, 3) == GAME.best_plan(0.23)


def test_the_bound_changes_the_best_plan():
    assert len({GAME.best_plan(risk) for risk in (0.05, 0.15, 0.23, 0.35)}) == 4


@pytest.mark.parametrize("settings", [{"risk": 0.23}, {"risk": 0.23, "method": "potmmcp"}, {"risk": 1}, {}])
def test_each_action_has_the_failure_probability_of_its_best_plan(settings):
    planner = cp.Planner(GAME, simulations=20_000, seed=0, **settings)
    planner.reset(0)
    decision = planner.plan()
    plans = [(SAFE, BOLD, BOLD), (BOLD, SAFE, BOLD) if settings.get("risk", 1) < 1 else (BOLD, BOLD, BOLD)]
    for found, visits, plan in zip(decision.failure_probabilities, decision.visits, plans, strict=True):
        # Four standard errors of a recency-weighted mean, whose variance is 4/3 of a plain one's.
        assert found == pytest.approx(GAME.failure_and_return(plan)[0], abs=4 * math.sqrt(0.2 * 4 / 3 / visits))


def test_with_a_likelihood_it_keeps_the_bound():
    game = Weighed((1.0, 4.0), (0.2, 0.2))
    assert lucky_plan(cp.Planner(game, risk=0.28, simulations=4000), 2) == game.best_plan(0.28) == (SAFE, BOLD)


def test_with_lots_it_uses_the_whole_bound_and_no_more():
    game, episodes = Crossings((4.0, 1.0), (0.5, 0.5)), 150  # No bold crossing is within the bound by itself.
    settings = {"risk": 0.2, "simulations": 300, "particles": 10}
    strategy = dataclasses.replace(cp.Planner(game, **settings).strategy, draws_lots=True)
    planner = cp.Planner(game, strategy=strategy, **settings)
    plans = [lucky_plan(planner, 2, seed) for seed in range(episodes)]
    failures = [game.failure_and_return(plan)[0] for plan in plans]
    # An episode fails with the chance 0 or 0.5, so the deviation is 0.25. Three standard errors.
    assert np.mean(failures) == pytest.approx(0.2, abs=3 * 0.25 / math.sqrt(episodes))


def test_planning_again_does_not_draw_again():
    game = Crossings((1.0,), (1.0,))
    strategy = dataclasses.replace(cp.Planner(game, risk=0.5, simulations=50).strategy, draws_lots=True)
    planner, seen = cp.Planner(game, risk=0.5, simulations=50, strategy=strategy), set()
    for seed in range(10):
        planner.reset(0, seed=seed)
        seen.add(frozenset(planner.plan().action for _ in range(5)))
    assert seen == {frozenset([SAFE]), frozenset([BOLD])}


def test_if_nothing_is_within_the_bound_it_takes_the_safest_and_warns_once():
    planner = cp.Planner(Crossings((1.0, 1.0), (0.5, 0.5), safe_chance=0.1), risk=0.01, simulations=1000)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert lucky_plan(planner, 2) == (SAFE, SAFE)
    assert ["No action keeps within risk=0.01" in str(each.message) for each in caught] == [True]


def test_what_has_been_risked_is_saved_and_a_new_episode_starts_afresh(tmp_path):
    game = Crossings((4.0, 1.0), (0.1, 0.1))
    first, second = (cp.Planner(game, risk=0.15, simulations=3000, seed=0) for _ in range(2))
    first.reset(0)
    first.update(first.plan().action, 0)
    first.save(tmp_path / "episode")
    second.restore(tmp_path / "episode")
    assert second.plan().action == SAFE
    assert lucky_plan(second, 2) == (BOLD, SAFE)


@pytest.mark.parametrize(("saved", "restored", "action"), [(0.5, 0.15, SAFE), (0.15, 0.5, BOLD), (0.15, None, BOLD)])
def test_a_restored_episode_keeps_the_new_planners_bound(saved, restored, action, tmp_path):
    game = Crossings((4.0, 1.0), (0.1, 0.1))
    first, second = (cp.Planner(game, risk=risk, simulations=3000, seed=0) for risk in (saved, restored))
    first.reset(0)
    first.update(first.plan().action, 0)
    first.save(tmp_path / "episode")
    second.restore(tmp_path / "episode")
    assert second.plan().action == action


def test_a_game_without_failures_has_no_estimates_and_refuses_a_bound():
    class Harmless(Crossings):
        has_failed = cp.Game.has_failed

    game = Harmless((1.0,), (0.1,))
    with pytest.raises(cp.InputError, match="has_failed"):
        cp.Planner(game, risk=0.1)
    planner = cp.Planner(game, simulations=10, preparation=0)
    planner.reset(0)
    assert planner.plan().failure_probabilities == ()


@pytest.mark.parametrize("risk", [-0.1, 1.5, np.nan, "low"])
def test_a_bound_must_be_a_probability(risk):
    with pytest.raises(cp.InputError, match="risk"):
        cp.Planner(GAME, risk=risk)


def test_has_failed_must_give_a_flag():
    class Forgetful(Crossings):
        def has_failed(self, state, agent):
            pass

    with pytest.raises(cp.InputError, match="has_failed must return True or False"):
        cp.check_game(Forgetful((1.0,), (0.1,)))
    planner = cp.Planner(Forgetful((1.0,), (0.1,)), risk=0.5, simulations=10)
    planner.reset(0)
    with pytest.raises(cp.InputError, match="has_failed must return True or False"):
        planner.plan()
