"""No type is lost by bad luck, however many there are and however the agents draw them."""

import itertools
import random

import numpy as np
import pytest
from toys import Fixed, Guessing

import coplayer as cp
from benchmarks.beliefs import crowd_goals as crowd

COUNTED = {"simulations": 1, "seed": 0}


class TurnedCard(cp.Game):
    """One hidden card of 52 is turned over. The partner's action is not seen."""

    action_counts, max_steps = (2, 2), 3

    def initial(self, rng):
        return int(rng.integers(52)), [52, 0]

    def step(self, card, actions, rng):
        return card, [card, 0], [0.0, 0.0], [False, False]


def test_evidence_that_says_nothing_of_the_partner_leaves_a_hundred_types_as_they_were():
    game = TurnedCard()
    population = cp.Population(game, {f"t{index}": Fixed(index / 100, 1 - index / 100) for index in range(100)})
    tracker = cp.Tracker(game, population, **COUNTED)
    tracker.reset(52)
    tracker.update(0, 7)
    assert list(tracker.belief.type_probabilities().values()) == pytest.approx([0.01] * 100, abs=1e-7)


def test_every_one_of_256_teams_has_its_exact_posterior():
    game, heads = Guessing(others=8), {"low": 0.1, "high": 0.9}
    teams = list(itertools.product(heads, repeat=8))
    policies = {name: Fixed(1 - chance, chance) for name, chance in heads.items()}
    tracker = cp.Tracker(game, cp.Population(game, policies, dict.fromkeys(teams, 1)), particles=256, **COUNTED)
    table, exact = np.array([[heads[name] for name in team] for team in teams]), np.ones(256) / 256
    tracker.reset("start")
    for flips in np.random.default_rng(0).random((4, 8)) < table[77]:
        tracker.update(0, tuple(flips.astype(int).tolist()))
        exact *= np.where(flips, table, 1 - table).prod(axis=1)
    assert list(tracker.belief.type_probabilities().values()) == pytest.approx(exact / exact.sum(), abs=1e-6)
    assert tracker.belief.log_likelihood == pytest.approx(np.log(exact.sum()), abs=1e-5)


def test_a_function_that_seldom_draws_another_answer_is_not_ruled_out_by_it():
    game = Guessing(max_steps=30)
    types = {"careful": lambda seen: int(random.random() < 0.005), "sloppy": Fixed(0.5, 0.5)}
    tracker = cp.Tracker(game, cp.Population(game, types), particles=500, **COUNTED)
    tracker.reset("start")
    for action in [1] + [0] * 15:
        tracker.update(0, (action,))
    assert tracker.belief.type_probabilities()["careful"] > 0.95  # Exactly, it is 0.997.


def test_each_independent_agent_has_its_own_parameters_of_a_family():
    game = Guessing(others=3, max_steps=12)
    types = {"biased": cp.Family(lambda seen, bias: [1 - bias, bias], {"bias": (0, 1)})}
    tracker = cp.Tracker(game, cp.Population(game, types, independent=True), **COUNTED)
    tracker.reset("start")
    for step in range(8):
        tracker.update(0, (0, 1, step % 2))
    for agent, heads in enumerate((0, 8, 4), 1):
        members = tracker.belief.parameter_probabilities("biased", agent=agent)
        mean = sum(share * parameters["bias"] for share, parameters in members)
        assert mean == pytest.approx((heads + 1) / 10, abs=0.002)  # Laplace's rule, but for the grid of 48.


def test_independent_agents_keep_their_posteriors_through_a_saved_episode(tmp_path):
    game, types = Guessing(others=3), {"low": Fixed(0.8, 0.2), "high": Fixed(0.3, 0.7)}
    settings = COUNTED | {"meta_policy": "uniform"}
    first, second = (cp.Planner(game, cp.Population(game, types, independent=True), **settings) for _ in "12")
    first.reset("start")
    first.update(0, (0, 1, 1))
    first.save(tmp_path / "episode")
    second.restore(tmp_path / "episode")
    second.update(0, (0, 0, 1))
    lows = [second.belief.type_probabilities(agent=agent)["low"] for agent in (1, 2, 3)]
    assert lows == pytest.approx([0.64 / 0.73, 0.16 / 0.37, 0.04 / 0.53]) and second.plan().simulations == 1
    with pytest.raises(cp.FileError, match="independent"):
        cp.Planner(game, cp.Population(game, types), **settings).restore(tmp_path / "episode")


@pytest.mark.parametrize("form", ["compiled", "guided", "factored"])
def test_a_crowd_is_filtered_person_by_person(form):
    game, (goals, observations) = crowd.FORMS[form](pedestrians=12), crowd.recorded(12, 8, seed=3)
    tracker = cp.Tracker(game, particles=300, **COUNTED)
    tracker.reset(observations[0])
    weights, scenes = zip(*tracker.belief.state_probabilities(), strict=True)
    offsets = np.array([scene.positions for scene in scenes]) - observations[0][2]
    # Weighing the first reading again would narrow this to 0.106.
    assert np.sqrt(np.average(np.square(offsets).mean(axis=(1, 2)), weights=weights)) == pytest.approx(0.15, abs=0.015)
    for observation in observations[1:]:
        tracker.update(crowd.BRAKE, observation)
    assert crowd.goal_probabilities(tracker.belief, 12)[np.arange(12), goals].mean() > 0.95
    assert tracker.belief.surprises == 0


def test_while_it_is_lost_the_types_stay_as_they_were():
    game = Guessing()
    tracker = cp.Tracker(game, cp.Population(game, {"low": Fixed(0.8, 0.2), "high": Fixed(0.3, 0.7)}), **COUNTED)
    tracker.reset("start")
    tracker.update(0, (1,))
    with pytest.warns(cp.SurpriseWarning):
        tracker.update(0, "impossible", other_actions=[(1, 0)])
    assert tracker.belief.is_lost and tracker.belief.type_probabilities()["low"] == pytest.approx(2 / 9)
    tracker.update(0, (1,))
    assert not tracker.belief.is_lost and tracker.belief.type_probabilities()["low"] == pytest.approx(4 / 53)
