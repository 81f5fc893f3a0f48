"""The time budget, on a clock that only the game's steps move."""

import dataclasses
import random
import warnings

import pytest
from toys import Fixed, Guessing, coins

import coplayer as cp

SECONDS = 0.2


class Ticking(Guessing):
    now, tick = 0.0, 1e-4

    def initial(self, rng):
        self.now += self.tick
        return super().initial(rng)

    def step(self, state, actions, rng):
        self.now += self.tick
        return super().step(state, actions, rng)


def timed_planner(game, population=None, **settings):
    settings = {"seconds": SECONDS, "meta_policy": "uniform", "seed": 0} | settings
    return cp.Planner(game, population or coins(game), clock=lambda: game.now, **settings)


def step_seconds(game, planner, observations):
    seconds = []
    for observation in observations:
        started = game.now
        with warnings.catch_warnings(action="ignore", category=cp.SurpriseWarning):
            planner.update(0, observation) if seconds else planner.reset(observation)
        assert (planner.plan().simulations == 0) == planner.belief.is_lost
        seconds.append(game.now - started)
    return seconds


@pytest.mark.parametrize("method", ["default", "potmmcp"])
@pytest.mark.parametrize("particles", [300, 100_000])
def test_the_budget_covers_the_update_and_is_spent_but_not_exceeded(method, particles):
    game = Ticking()
    planner = timed_planner(game, method=method, particles=particles)
    assert step_seconds(game, planner, ["start", (1,), (0,), (1,)]) == pytest.approx([SECONDS] * 4, abs=0.001)
    assert planner.belief.surprises == 0


@pytest.mark.parametrize("first", ["start", "impossible"])
def test_the_deadline_holds_when_nothing_explains_the_observations(first):
    game = Ticking(max_steps=12)
    planner = timed_planner(game)
    assert max(step_seconds(game, planner, [first, (1,), *["impossible", (0,)] * 4])) < 1.2 * SECONDS
    assert planner.belief.surprises == 4 + (first == "impossible")


def test_a_belief_that_is_cut_short_still_follows_bayes_rule():
    game = Ticking()
    planner = timed_planner(game, particles=10**6, seconds=2)  # There is time for 1,600 of the draws.
    step_seconds(game, planner, ["start", (1,)])
    assert planner.belief.type_probabilities()["heads"] == pytest.approx(0.2 / 0.9, abs=0.05)  # Over 3 errors.


@pytest.mark.parametrize(("settings", "surprises"), [({}, 1), ({"patience": 100}, 0), ({"strict": True}, 0)])
def test_only_patience_or_strictness_lets_a_rare_observation_overrun(settings, surprises):
    game = Ticking()
    population = cp.Population(game, {"steady": lambda seen: int(random.random() < 2e-4)})  # It cannot be listed.
    planner = timed_planner(game, population, seconds=0.005, **settings)  # That is 50 draws a step.
    seconds = step_seconds(game, planner, ["start", (1,)])[1]
    assert planner.belief.surprises == surprises
    assert (seconds < 1.2 * 0.005) == bool(surprises)


def test_a_stall_past_the_deadline_does_not_drop_a_type():
    class Stalling(Ticking):
        def step(self, state, actions, rng):
            self.now, self.stall = self.now + self.stall, 0
            return super().step(state, actions, rng)

    game = Stalling(accuracy=0.5)  # Each draw has an even chance to fit, and tells nothing.
    game.stall = 0
    population = cp.Population(game, {str(number): Fixed(0.5, 0.5) for number in range(8)})
    planner = timed_planner(game, population, seconds=2)
    planner.reset("start")
    game.stall = 10
    planner.update(0, (1,))
    assert min(planner.belief.type_probabilities().values()) > 0 == planner.belief.surprises


def test_an_action_is_not_refused_because_time_ran_out_before_a_state_that_allows_it():
    class Gated(Ticking):
        def initial(self, rng):
            return int(rng.integers(200)), ["start"] * 2

        def legal_actions(self, state, agent):
            self.now += self.tick
            return [0, 1] if agent or state == 0 else [0]

    game = Gated()
    planner = timed_planner(game, particles=10_000)
    planner.reset("start")
    game.tick = 1.0
    with pytest.warns(cp.SurpriseWarning):
        planner.update(1, (1,))


@pytest.mark.parametrize(("changes", "least"), [({"shortest_cut": 0}, 10), ({}, 4)])
def test_on_a_slow_game_rollouts_are_shortened_so_that_a_step_is_in_time_and_has_several(changes, least):
    game = Ticking(max_steps=500)
    game.tick, game.discount = 1e-3, 1.0  # One whole rollout would take 2.5 budgets.
    population, settings = cp.Population(game, {"heads": Fixed(1, 0)}), {"particles": 10, "preparation": 0}
    strategy = dataclasses.replace(timed_planner(game, population, **settings).strategy, **changes)
    planner = cp.Planner(
        game, population, clock=lambda: game.now, seconds=SECONDS, strategy=strategy, particles=10, seed=0
    )
    planner.reset("start")
    for _ in range(3):
        started, decision = game.now, planner.plan()
        assert game.now - started < 1.1 * SECONDS and decision.simulations >= least and decision.action == 0
        planner.update(0, (0,))
