"""Continuous games, against a Kalman filter and values in closed form."""

import itertools
import math
import warnings

import numpy as np
import pytest
from scipy import stats
from toys import Fixed

import coplayer as cp
from coplayer.worlds.intercept.interceptors import Interceptor

MOTION = np.array([[1.0, 0.5], [0.0, 0.8]])
SLIP, WOBBLE, BLUR = 0.1, 0.3, 0.5
QUICK = {"seed": 0, "meta_policy": "uniform"}


class Cart(cp.ContinuousGame):
    """Two agents push a cart, and each sees its place through noise. All of it is linear and Gaussian."""

    action_bounds = ([(-2, 2)], [(-50, 50)])
    max_steps = 8

    def initial(self, rng):
        return self.seen(rng.normal(size=2), rng)

    def step(self, state, actions, rng):
        moved = MOTION @ state + [0, actions[0][0] + actions[1][0]] + SLIP * rng.normal(size=2)
        return *self.seen(moved, rng), [-abs(moved[0]), 0.0], [False, False]

    def seen(self, state, rng):
        return state, (state[0] + BLUR * rng.normal(size=2)).tolist()

    def observation_log_likelihood(self, state, actions, agent, observation):
        return -(((observation - state[0]) / BLUR) ** 2) / 2


class Pusher(cp.ContinuousPolicy):
    """Pushes against where it last saw the cart."""

    agents = (1,)

    def __init__(self, gain, bias):
        self.gain, self.bias = gain, bias

    def start(self, observation):
        return observation

    def advance(self, memory, action, observation):
        return observation

    def act(self, memory, rng):
        return [self.bias - self.gain * memory + WOBBLE * rng.normal()]


PUSHERS = {"left": Pusher(0.0, 0.3), "steadying": Pusher(0.4, 0.1)}


def kalman(pusher, actions, observations):
    """Each step's mean, covariance and log-evidence. What the other agent sees is one more source of noise."""
    mean, covariance, evidence = np.zeros(2), np.eye(2), 0.0
    motion = MOTION - [[0, 0], [pusher.gain, 0]]
    noise = SLIP**2 * np.eye(2) + np.diag([0, WOBBLE**2 + (pusher.gain * BLUR) ** 2])
    for action, seen in zip([None, *actions], observations, strict=True):
        if action is not None:
            mean, covariance = motion @ mean + [0, action + pusher.bias], motion @ covariance @ motion.T + noise
        spread = covariance[0, 0] + BLUR**2
        evidence += stats.norm.logpdf(seen, mean[0], spread**0.5)
        gain = covariance[0] / spread
        mean, covariance = mean + gain * (seen - mean[0]), covariance - spread * np.outer(gain, gain)
        yield mean, covariance, evidence


def moments(belief):
    weights, states = map(np.array, zip(*belief.state_probabilities(), strict=True))
    return weights @ states, np.cov(states.T, aweights=weights, ddof=0)


def test_the_filter_agrees_with_a_kalman_filter_for_each_type():
    game, prior = Cart(), np.array([0.7, 0.3])
    population = cp.Population(game, PUSHERS, dict(zip(PUSHERS, prior, strict=True)))
    planner = cp.Planner(game, population, simulations=1, particles=16000, **QUICK)
    actions, observations = [0.5, -1.0, 0.2, 0.0, 0.3], [0.8, 0.9, 1.4, 0.7, 0.1, -0.6]
    exact = zip(*(kalman(pusher, actions, observations) for pusher in PUSHERS.values()), strict=True)
    for action, seen, filters in zip([None, *actions], observations, exact, strict=True):
        planner.reset(seen) if action is None else planner.update([action], seen)
        means, covariances, evidence = map(np.array, zip(*filters, strict=True))
        posterior = prior * np.exp(evidence) / (prior @ np.exp(evidence))
        mean = posterior @ means
        covariance = np.tensordot(posterior, covariances, 1) + np.cov(means.T, aweights=posterior, ddof=0)
        # Over 16 seeds with half as many particles, no standard error was above 0.03. So here they are about 0.02.
        assert list(planner.belief.type_probabilities().values()) == pytest.approx(posterior, abs=0.04)
        assert moments(planner.belief)[0] == pytest.approx(mean, abs=0.06)
        assert moments(planner.belief)[1] == pytest.approx(covariance, abs=0.08)
    assert abs(posterior[0] - prior[0]) > 0.15 and planner.belief.surprises == 0


class Dart(cp.ContinuousGame):
    """One throw at a standard normal target that was seen through noise."""

    action_bounds, max_steps = ([(-3, 3)],), 1

    def __init__(self, blur=1.0):
        self.blur = blur

    def initial(self, rng):
        target = rng.normal()
        return target, [target + self.blur * rng.normal()]

    def step(self, state, actions, rng):
        return state, [state + self.blur * rng.normal()], [-((actions[0][0] - state) ** 2)], [False]

    def observation_log_likelihood(self, state, actions, agent, observation):
        return -(((observation - state) / self.blur) ** 2) / 2


def test_a_sharp_observation_gets_more_draws_and_stays_unbiased():
    planner = cp.Planner(Dart(blur=0.01), simulations=1, particles=1000, seed=0)
    planner.reset(1.0)  # One round would leave about 9 particles that count, and a standard error of 0.003.
    weights, states = map(np.array, zip(*planner.belief.state_probabilities(), strict=True))
    assert 1 / (weights**2).sum() > 90 and weights @ states == pytest.approx(1, abs=0.003)
    assert (weights @ (states - 1) ** 2) ** 0.5 == pytest.approx(0.01, rel=0.25)


def test_the_search_finds_the_best_real_action_and_its_value():
    planner = cp.Planner(Dart(), simulations=20_000, seed=0)
    planner.reset(2.0)  # The target is then normal, with mean 1 and variance 0.5.
    decision = planner.plan()
    assert decision.action == pytest.approx((1,), abs=0.25)
    assert decision.values[decision.candidates.index(decision.action)] == pytest.approx(-0.5, abs=0.12)
    assert sum(decision.visits) == 20_000 and len(set(decision.candidates)) == math.ceil(5 * 20_000**0.45)
    assert sum(planner.plan().visits) == 40_000


class Doors(cp.Game):
    """Pay to hear a noisy number, or guess the sign. Listening is not legal twice."""

    action_counts, max_steps, discount = (3,), 2, 1.0

    def __init__(self, price):
        self.price = price

    def initial(self, rng):
        return (1 if rng.random() < 0.5 else -1, False), [0.0]

    def legal_actions(self, state, agent):
        return [1, 2] if state[1] else [0, 1, 2]

    def step(self, state, actions, rng):
        assert actions[0] in self.legal_actions(state, 0)
        if actions[0] == 0:
            return (state[0], True), [state[0] + rng.normal()], [-self.price], [False]
        return state, [0.0], [float(state[0] == 2 * actions[0] - 3)], [True]

    def observation_log_likelihood(self, state, actions, agent, observation):
        return -((observation - state[0]) ** 2) / 2 if actions == (0,) else 0.0


def test_with_discrete_actions_it_values_a_continuous_observation_rightly():
    decisions = []
    for price in (0.45, 0.15):
        planner = cp.Planner(Doors(price), simulations=12_000, exploration=1, seed=1)
        planner.reset(0.0)
        decisions.append(planner.plan())
    assert [decision.action == 0 for decision in decisions] == [False, True] and decisions[1].candidates == ()
    # A search that kept each observation's one particle would know the sign, and give 1 - price. One that ignored the
    # observation would give 0.5 - price. Over about 130 observations the standard error is 0.013, and exploring costs.
    assert decisions[1].values[0] == pytest.approx(stats.norm.cdf(1) - price, abs=0.06)
    planner.update(0, 1.5)
    with pytest.raises(cp.InputError, match="not legal"):
        planner.update(0, 1.5)
    assert planner.plan().action == 2
    assert planner.belief.state_probabilities()[0][0] == pytest.approx(1 / (1 + math.exp(-3)), abs=0.02)


class Unweighed(Doors):
    observation_log_likelihood = cp.Game.observation_log_likelihood


class Rounded(Unweighed):
    def step(self, state, actions, rng):
        state, (heard,), *rest = super().step(state, actions, rng)
        return state, [round(heard, 2)], *rest

    def legal_actions(self, state, agent):
        return [0]


def test_continuous_observations_without_a_likelihood_are_refused_with_what_to_add():
    class Blind(Cart):
        observation_log_likelihood = cp.Game.observation_log_likelihood

    for attempt in (
        lambda: cp.check_game(Blind()),
        lambda: cp.evaluate(Blind(), episodes=1, simulations=5),
        lambda: cp.check_game(Unweighed(0.1)),
        lambda: cp.evaluate(Unweighed(0.1), episodes=5, simulations=50),
    ):
        with pytest.raises(cp.InputError, match=r"Add the method observation_log_likelihood\(self, state"):
            attempt()
    planner = cp.Planner(Unweighed(0.1), simulations=5)
    planner.reset(0.0)
    with pytest.raises(cp.InputError, match="continuous observations"):
        planner.update(0, 0.123)
    assert cp.evaluate(Rounded(0.1), episodes=2, simulations=5).surprises_per_step == 0


def test_an_observation_that_nothing_explains_is_a_surprise_and_a_robust_belief_blames_a_stranger():
    game = Cart()
    beliefs = {}
    for robust in (False, True):
        planner = cp.Planner(game, cp.Population(game, PUSHERS), simulations=5, particles=500, robust=robust, **QUICK)
        planner.reset(0.0)
        planner.update([0], 0.0)
        assert planner.belief.unknown_probability < 0.075 and planner.belief.surprises == 0
        with warnings.catch_warnings(record=True, action="always") as caught:
            planner.update([0], 12.0)
        beliefs[robust] = planner.belief, len(caught)
        assert len(planner.plan().action) == 1
    assert (beliefs[False][0].surprises, beliefs[False][1]) == (1, 1)
    assert beliefs[True][0].unknown_probability > 0.99 and moments(beliefs[True][0])[0][0] == pytest.approx(12, abs=1)


class Cliff(Dart):
    """The episode ends when the target has drifted past 0, which is then seen sharply."""

    max_steps = 5

    def step(self, state, actions, rng):
        moved = state + rng.normal()
        return moved, [moved + self.blur * rng.normal()], [0.0], [moved > 0]


def test_an_end_that_was_only_presumed_is_taken_back_when_the_episode_goes_on():
    planner = cp.Planner(Cliff(blur=0.1), simulations=5, particles=300, seed=0)
    planner.reset(-0.5)
    planner.update([0], 1.0)
    assert moments(planner.belief)[0] == pytest.approx(1, abs=0.1) and planner.belief.surprises == 0
    with pytest.warns(cp.SurpriseWarning):
        planner.plan()
    assert max(state for _, state in planner.belief.state_probabilities()) <= 0


def test_with_no_time_at_all_every_type_keeps_a_particle():
    game, clock = Cart(), itertools.count().__next__
    types = cp.Population(game, {f"type-{n}": Pusher(0, n / 100) for n in range(7)})
    planner = cp.Planner(game, types, seconds=0.1, clock=clock, **QUICK)
    planner.reset(0.0)
    planner.update(planner.plan().action, 0.0)
    assert min(planner.belief.type_probabilities().values()) > 0


def test_the_belief_can_be_set():
    game = Cart()
    planner = cp.Planner(game, cp.Population(game, PUSHERS), simulations=5, particles=400, **QUICK)
    planner.reset(0.0)
    planner.set_belief(types={"left": 1, "steadying": 3}, states=[(1, (5.0, 0.0)), (3, (-5.0, 0.0))])
    assert planner.belief.type_probabilities() == pytest.approx({"left": 0.25, "steadying": 0.75}, abs=0.01)
    assert planner.belief.state_probabilities()[0] == (pytest.approx(0.75, abs=0.04), (-5.0, 0.0))
    planner.update([0], 5.0)
    assert moments(planner.belief)[0][0] == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda p: p.update([3, 0], (0.5,) * 4), "lies outside"),
        (lambda p: p.update(1, (0.5,) * 4), "action must be 2 finite numbers"),
        (lambda p: p.update([0, 0], (0.5, 0.5, math.nan, 0)), "observation must be 4 finite"),
        (lambda p: p.plan(legal=[0]), "legal is for discrete"),
        (lambda p: p.set_belief(states=[(1, (0.5,))]), "state of intercept must be 4"),
        (lambda p: cp.Population(Cart(), {"a": Fixed(1.0)}), "Use a ContinuousPolicy"),
        (lambda p: cp.Population(Doors(0), {"a": Pusher(0, 0)}), "its actions are continuous"),
        (lambda p: cp.Population(Cart(), {"a": lambda seen: (0, 0)}), "2 numbers for an action of 1"),
        (lambda p: cp.Planner(type("Flat", (Cart,), {"action_bounds": [(-1, 1)]})()), "action_bounds must have"),
        (lambda p: cp.Planner(cp.make("driving"), grid=3), "baseline for continuous"),
        (lambda p: cp.solve(Cart(), horizon=1), "are continuous"),
        (lambda p: cp.train(Cart(), "unused"), "are continuous"),
        (lambda p: cp.to_pettingzoo(Cart()), "are continuous"),
        (lambda p: cp.check_game(Dart(blur=math.inf)), "NaN|must return one number"),
    ],
)
def test_bad_input_is_explained_and_the_episode_goes_on(attempt, words):
    planner = cp.Planner(cp.make("intercept"), simulations=10, **QUICK)
    planner.reset((0.5, 0.5, 0.9, 0.9))
    with pytest.raises(cp.InputError, match=words):
        attempt(planner)
    planner.update(np.float32([1, 0]), np.array([0.75, 0.5, 0.85, 0.85]))
    assert planner.plan().simulations == 10


def test_intercept_keeps_the_contracts_and_its_likelihood_is_the_density_of_its_observations(tmp_path):
    game, rng = cp.make("intercept"), np.random.default_rng(0)
    cp.check_game(game, episodes=3)
    cp.load_population("intercept").save(tmp_path)
    for policy in cp.load_population(tmp_path).policies.values():
        cp.check_policy(game, policy, episodes=2)
    scores = []
    for _ in range(500):
        state, observations = game.initial(rng)
        for agent, centre in enumerate((state, state[2:] + state[:2])):
            far = 0.01 + 0.1 * math.dist(state[:2], state[2:])
            density = stats.norm(centre, [0.01, 0.01, far, far])
            scores += density.cdf(observations[agent]).tolist()
            if len(scores) < 50:
                given = game.observation_log_likelihood(state, None, agent, observations[agent])
                assert given == pytest.approx(density.logpdf(observations[agent]).sum())
    assert stats.kstest(scores, "uniform").pvalue > 0.001
    assert game.draw((0.0, 1.0, 0.99, 0.0)).replace(" ", "")[:: 16 * 17 - 2] == "CR"


class Slow(Interceptor):
    def act(self, memory, rng):
        return super().act(memory, rng)


def test_compiled_play_python_play_and_real_episodes_give_the_same_payoffs():
    game, names = cp.make("intercept"), ("leading", "billiard")
    compiled, python = (cp.Population(game, {n: kind(game, n) for n in names}) for kind in (Interceptor, Slow))
    tables = compiled.payoffs(episodes=5000), python.payoffs(episodes=300)
    real = cp.evaluate(game, compiled, method="meta-policy", episodes=300)
    expected = tables[0].mean_returns[0, 0]
    assert abs(tables[1].mean_returns[0, 0] - expected) < 1.7 * tables[1].ci95[0, 0]  # 3.3 standard errors.
    assert abs(real.mean_return - expected) < 1.7 * real.ci95


@pytest.mark.parametrize("settings", [{}, {"grid": 3}, {"memory_mb": 0.001}, {"method": "ipomcp-random", "agent": 1}])
def test_a_seed_and_a_budget_of_simulations_fix_the_episodes(settings):
    first, again = (cp.evaluate(cp.make("intercept"), episodes=2, simulations=200, **settings) for _ in range(2))
    assert first.returns == again.returns and first.search_depth == again.search_depth >= 1


def test_the_grid_baseline_tries_every_point_of_its_grid():
    planner = cp.Planner(cp.make("intercept"), simulations=50, grid=3, **QUICK)
    planner.reset((0.5, 0.5, 0.9, 0.9))
    assert sorted(planner.plan().candidates) == list(itertools.product((-1, 0, 1), repeat=2))


@pytest.mark.slow
def test_in_intercept_the_planner_beats_its_meta_policy():
    game = cp.make("intercept")
    planned = cp.evaluate(game, episodes=100, simulations=500, particles=300)
    fixed = cp.evaluate(game, episodes=1000, method="meta-policy")  # Their true gap is twice the two intervals.
    assert planned.mean_return - planned.ci95 > fixed.mean_return + fixed.ci95 and planned.surprises_per_step < 0.01
