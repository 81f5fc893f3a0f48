"""Types with real-valued parameters, against posteriors in closed form."""

import numpy as np
import pytest
from scipy import stats
from toys import Fixed, Guessing

import coplayer as cp


class Seen(Guessing):
    """The other sees the agent's last action."""

    def step(self, state, actions, rng):
        return 0, *super().step(state, actions, rng)[1:]


def coin(seen, heads):
    return [1 - heads, heads]


def two_coins(seen, after_zero, after_one):
    return coin(seen, after_one if seen == 1 else after_zero)


def planner_beside(policies, game=None, **settings):
    game = game or Seen(max_steps=2000)
    settings = {"simulations": 50, "particles": 300, "seed": 0, "search_policy": "random"} | settings
    planner = cp.Planner(game, cp.Population(game, policies), **settings)
    planner.reset("start")
    return planner


def moments(planner, parameter, name="family"):
    shares, values = np.array([(p, each[parameter]) for p, each in planner.belief.parameter_probabilities(name)]).T
    return shares @ values, np.sqrt(shares @ (values - shares @ values) ** 2)


def assert_like(planner, parameter, exact):
    """A hundred effective particles leave a tenth of a standard deviation in the mean, and renewals add to that."""
    mean, deviation = moments(planner, parameter)
    assert abs(mean - exact.mean()) < 0.4 * exact.std() and deviation == pytest.approx(exact.std(), rel=0.25)


def test_the_posterior_is_the_beta_distribution_all_through_a_long_episode():
    planner, rng = planner_beside({"family": cp.Family(coin, {"heads": stats.beta(2, 5)})}), np.random.default_rng(0)
    assert_like(planner, "heads", stats.beta(2, 5))
    tosses = (rng.random(1000) < 0.6).astype(int)
    for step, toss in enumerate(tosses.tolist(), 1):
        planner.update(0, (toss,))
        if step in (10, 100, 1000):
            assert_like(planner, "heads", stats.beta(2 + tosses[:step].sum(), 5 + step - tosses[:step].sum()))
    assert len(planner.belief.parameter_probabilities("family")) > 50


def test_two_parameters_and_the_odds_against_a_plain_type_follow_bayes_rule():
    family = cp.Family(two_coins, {"after_zero": (0, 1), "after_one": (0, 1)})
    planner = planner_beside({"family": family, "fair": Fixed(0.5, 0.5)}, particles=1000)
    counts, rng = np.ones((2, 2)), np.random.default_rng(1)
    log_odds = 0.0
    for step in range(120):
        side = (step - 1) % 2 if step else 0
        toss = int(rng.random() < (0.35, 0.65)[side])
        log_odds += np.log(counts[side, toss] / counts[side].sum() / 0.5)
        counts[side, toss] += 1
        planner.update(step % 2, (toss,))
    for side, parameter in enumerate(("after_zero", "after_one")):
        assert_like(planner, parameter, stats.beta(counts[side, 1], counts[side, 0]))
    belief = planner.belief.type_probabilities()
    assert np.log(belief["family"] / belief["fair"]) == pytest.approx(log_odds, abs=0.6)


@pytest.mark.parametrize("robust", [False, True])
def test_real_episodes_draw_a_member_and_the_planner_finds_its_side(robust):
    game = Guessing(max_steps=20)
    population = cp.Population(game, {"family": cp.Family(lambda seen, lean: int(lean > 0), {"lean": (-1, 1)})})
    cp.check_policy(game, population.policies["family"], episodes=1)
    result = cp.evaluate(game, population, episodes=6, simulations=30, particles=100, robust=robust, preparation=0)
    assert min(result.returns) >= 17  # Only the first guess is blind.


@pytest.mark.parametrize(
    "prior", [{}, [(0, 1)], {"heads": (1, 0)}, {"heads": 3}, {"heads": (0, np.inf)}, {"heads": "ab"}]
)
def test_a_bad_prior_is_refused(prior):
    with pytest.raises(cp.InputError, match="prior"):
        cp.Family(coin, prior)


def test_only_a_family_has_parameters():
    planner = planner_beside({"family": cp.Family(coin, {"heads": (0, 1)}), "fair": Fixed(0.5, 0.5)})
    with pytest.raises(cp.InputError, match="family"):
        planner.belief.parameter_probabilities("fair")
