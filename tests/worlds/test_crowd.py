"""The built-in crowd: its rules, its population, and planning in it."""

import numpy as np
import pytest
from scipy import stats

import coplayer as cp
from benchmarks.returns.crowd import reactive_rule
from coplayer.worlds.crowd.rules import ACCELERATE, BRAKE, HOLD, Crowd, Scene, Sight

NORTH_EAST = 3
QUICK = {"simulations": 600, "particles": 300, "preparation": 0}


def scene_with(place, robot_y=0.0, robot_speed=0.0, speed=0.0):
    return Scene(robot_y, robot_speed, np.array([place], float), np.array([speed]))


def test_the_game_and_its_policies_keep_the_contracts():
    game = cp.make("crowd")
    cp.check_game(game, episodes=2)
    cp.check_policy(game, cp.load_population("crowd").policies["careful"], episodes=2)


def test_a_robot_that_accelerates_through_an_empty_lane_arrives_in_18_steps():
    game, rng = Crowd(pedestrians=1), np.random.default_rng(0)
    scene, rewards, done = scene_with((5, 0), robot_y=-5.0), [], [False]
    while not done[0]:
        scene, _, (reward, _), done = game.step(scene, [ACCELERATE, NORTH_EAST], rng)
        rewards.append(reward)
    assert rewards == [-1] * 17 + [19]


@pytest.mark.parametrize(
    ("x", "action", "collides"), [(0.4, HOLD, True), (0.4, BRAKE, False), (1.0, HOLD, False), (0.0, ACCELERATE, True)]
)
def test_only_a_moving_robot_collides(x, action, collides):
    game = Crowd(pedestrians=1)
    scene, _, rewards, done = game.step(scene_with((x, 0.3), robot_speed=0.75), [action, 0], np.random.default_rng(0))
    assert (rewards[0], done[0], game.has_failed(scene, 0)) == (-201 if collides else -1, collides, collides)


def test_steps_readings_and_the_likelihood_have_the_stated_noise():
    game, rng = Crowd(pedestrians=200), np.random.default_rng(0)
    before = Scene(-5.0, 0.0, np.tile([16.0, 8.0], (200, 1)), np.full(200, 1.25))
    after, (sight, *_), _, _ = game.step(before, [BRAKE] + [NORTH_EAST] * 200, rng)
    assert stats.kstest((after.positions - (16.4, 8.3)).ravel(), stats.norm(0, 0.06).cdf).pvalue > 0.01
    assert stats.kstest((sight.readings - after.positions).ravel(), stats.norm(0, 0.15).cdf).pvalue > 0.01
    expected = stats.norm(after.positions, 0.15).logpdf(sight.readings).sum(axis=1)
    assert game.observation_log_likelihood(after, None, 0, sight) == pytest.approx(expected)


def test_a_start_given_a_reading_at_the_edge_is_a_truncated_gaussian():
    game = Crowd(pedestrians=200)
    scene, _ = game.initial_given(0, Sight(-5.0, 0.0, np.tile([6.0, 0.0], (200, 1))), np.random.default_rng(0))
    assert stats.kstest(6 - scene.positions[:, 0], stats.halfnorm(0, 0.15).cdf).pvalue > 0.01


def test_the_population_is_saved_and_serves_a_crowd_of_another_size(tmp_path):
    cp.load_population("crowd").save(tmp_path / "types")
    population = cp.load_population(tmp_path / "types", cp.make("crowd", agent_count=12))
    assert population.independent and list(population.policies["north-east"].agents) == list(range(1, 12))


@pytest.mark.parametrize("settings", [{"pedestrians": 0}, {"pedestrians": 2, "agent_count": 3}, {"sensor_noise": 0}])
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(cp.InputError, match=next(iter(settings))):
        cp.make("crowd", **settings)


def test_the_planner_crosses_sooner_than_the_reactive_rule_without_a_collision():
    game = cp.make("crowd")
    ours, theirs = cp.evaluate(game, episodes=4, **QUICK), cp.evaluate(game, method=reactive_rule(), episodes=4)
    assert min(ours.returns) > -50 and ours.mean_return > theirs.mean_return


def test_without_a_search_policy_it_searches_sequences_and_its_forecast_follows_them():
    game = cp.make("crowd", pedestrians=2, pace=0)
    scene = Scene(-5.0, 0.0, np.array([(-5.0, 0.0), (5.0, 0.0)]), np.zeros(2))
    planner = cp.Planner(game, search_policy="random", simulations=3000, particles=100, seed=0)
    assert planner.strategy.open_loop and planner.strategy.leaf_value == "rollout"
    planner.reset(Sight(-5.0, 0.0, scene.positions), state=scene)
    assert planner.plan().action == ACCELERATE
    assert {future[-1].robot_speed for future in planner.forecast(steps=2, count=20)} == {1.5}


def test_it_widens_as_usual_where_an_observation_reads_one_factor():
    class Narrow(Crowd):
        def observation_log_likelihood(self, *arguments):
            return super().observation_log_likelihood(*arguments) * [1, 0]

    strategy = cp.Planner(Narrow(pedestrians=2), simulations=1, preparation=0).strategy
    assert not (strategy.open_loop or strategy.races)


def test_the_risk_of_a_step_is_that_of_the_belief_and_the_bound_decides():
    """A pedestrian stands where accelerating would pass it at about the collision distance."""
    game = cp.make("crowd", pedestrians=2, pace=0, collision_reward=20)
    scene = Scene(-5.0, 0.0, np.array([(0.0, -3.925), (5.0, 0.0)]), np.zeros(2))
    chance = stats.ncx2(2, (0.775 / 0.06) ** 2).cdf((0.7 / 0.06) ** 2)
    decisions = []
    for risk in (0.2, 0.02):
        planner = cp.Planner(game, risk=risk, **QUICK | {"simulations": 3000}, seed=0)
        planner.reset(Sight(-5.0, 0.0, scene.positions), state=scene)
        decisions.append(planner.plan())
    bold, timid = decisions
    assert bold.action == ACCELERATE != timid.action
    error = np.sqrt(chance * (1 - chance) / bold.visits[ACCELERATE])
    assert bold.failure_probabilities[ACCELERATE] == pytest.approx(chance, abs=4 * error)
