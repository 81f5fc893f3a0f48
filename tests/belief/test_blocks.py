"""A factored belief, when readings drop out or are outliers, and when people enter and leave."""

import math
from typing import NamedTuple

import numpy as np
import pytest

import coplayer as cp
from benchmarks.beliefs import crowd_goals as crowd
from coplayer.planner.saving import file

pytestmark = pytest.mark.filterwarnings("error::coplayer.SurpriseWarning")
NOISE, NOBODY = 0.1, math.nan


class Hall(NamedTuple):
    places: np.ndarray  # NOBODY in a row that is free.
    strides: np.ndarray


class Passers(cp.Game):
    """Up to three people walk along a line. The model allows for lost readings, but nobody comes or goes in it."""

    action_counts, max_steps = (1,), 30
    factored_fields = ("places", "strides")

    def initial(self, rng):
        hall = Hall(rng.normal(0, 3, 3), rng.normal(0, 0.5, 3))
        return hall, [hall.places + rng.normal(0, NOISE, 3)]

    def initial_given(self, agent, observation, rng):
        return Hall(observation + rng.normal(0, NOISE, 3), rng.normal(0, 0.5, 3)), [observation]

    def step(self, hall, actions, rng):
        strides = hall.strides + rng.normal(0, 0.03, 3)
        hall = Hall(hall.places + strides, strides)
        return hall, [hall.places + rng.normal(0, NOISE, 3)], [0.0], [False]

    def observation_log_likelihood(self, hall, actions, agent, observation):
        terms = -(((observation - hall.places) / NOISE) ** 2) / 2
        is_missing = np.isnan(observation)
        return np.where(np.isnan(hall.places), np.where(is_missing, 0.0, -np.inf), np.where(is_missing, -2.0, terms))


class AlwaysSeen(Passers):
    def observation_log_likelihood(self, hall, actions, agent, observation):
        terms = super().observation_log_likelihood(hall, actions, agent, observation)
        return np.where(np.isnan(observation) & ~np.isnan(hall.places), -np.inf, terms)


class Unguided(Passers):
    initial_given = cp.Game.initial_given


class Rejecting(Passers):
    def initial_given(self, agent, observation, rng):
        while True:
            hall, observations = super().initial_given(agent, observation, rng)
            if np.abs(hall.places).max() < 6:
                return hall, observations


both_forms = pytest.mark.parametrize("form", [lambda game: game, cp.jit], ids=["plain", "jitted"])


def walking(steps=12):
    """Readings [step, row] without noise, so that the posterior mean is the truth."""
    return np.array([-2.0, 0.0, 2.0]) + np.arange(steps)[:, None] * [0.4, -0.3, 0.2]


def followed(game, readings):
    """Yield the particles' places [particle, row] after each reading."""
    tracker = cp.Tracker(game, particles=400, simulations=1, seed=0)
    for step, reading in enumerate(readings):
        tracker.update(0, reading) if step else tracker.reset(reading)
        weights, halls = zip(*tracker.belief.state_probabilities(), strict=True)
        yield np.array([hall.places for hall in halls])[np.random.default_rng(0).choice(len(halls), 400, p=weights)]


def errors(places, truth):
    """Of the median. The posterior's own deviation is about 0.07, so a track that is kept is within NOISE."""
    return np.abs(np.nanmedian(places, axis=0) - truth)


@pytest.mark.parametrize("game", [Passers(), cp.jit(Passers()), Unguided()])
@pytest.mark.parametrize("error", [0.9, 50.0])
def test_an_outlier_is_set_aside_and_the_others_readings_still_count(game, error):
    truth = walking()
    readings = truth.copy()
    readings[[6, 9], 1] += error
    places = list(followed(game, readings))
    assert all(errors(places[step], truth[step]).max() < NOISE for step in range(6, 12))
    assert places[6][:, 0].std() < 0.8 * places[6][:, 1].std()


@both_forms
def test_a_track_coasts_while_its_readings_drop_out(form):
    truth = walking()
    readings = truth.copy()
    readings[6:9, 0] = NOBODY
    places = list(followed(form(Passers()), readings))
    assert all(errors(places[step], truth[step]).max() < NOISE for step in range(6, 12))
    assert places[8][:, 0].std() > 2 * max(places[5][:, 0].std(), places[8][:, 1].std())


@both_forms
def test_people_enter_and_leave_and_a_row_is_used_again(form):
    readings = walking(16)
    readings[:4, 0] = readings[6:9, 2] = NOBODY
    readings[9:, 2] -= 7
    places = list(followed(form(AlwaysSeen()), readings))
    is_there = np.array([1 - np.isnan(each).mean(axis=0) for each in places])
    assert np.abs(is_there - ~np.isnan(readings)).max() < 0.2
    assert all(errors(places[step], readings[step]).max() < NOISE for step in (4, 5, 9, 15))


@both_forms
def test_a_track_that_has_jumped_is_found_at_the_second_reading(form):
    readings = walking()
    readings[6:, 1] += 20
    places = list(followed(form(Passers()), readings))
    assert all(errors(places[step], readings[step]).max() < NOISE for step in range(7, 12))


@pytest.mark.parametrize("game", [Unguided(), Rejecting(), cp.jit(Rejecting())])
def test_a_second_outlier_is_a_surprise_if_the_game_cannot_start_from_it(game):
    readings = walking(8)
    readings[6:, 1] += 20
    with pytest.warns(cp.SurpriseWarning, match="step 7"):
        list(followed(game, readings))


def test_readings_that_no_new_start_explains_are_a_surprise():
    with pytest.warns(cp.SurpriseWarning, match="step 3"):
        list(followed(Passers(), 100 * walking(4)))


@pytest.mark.parametrize("shift", [(3.0, 0.0), (NOBODY, NOBODY)])
def test_a_pedestrians_goal_outlasts_a_bad_reading(shift):
    goals, sights = crowd.recorded(8, 8, seed=3)
    sights[-1].readings[2] += shift
    tracker = cp.Tracker(cp.make("crowd"), simulations=1, seed=0)
    tracker.reset(sights[0])
    for sight in sights[1:]:
        tracker.update(crowd.BRAKE, sight)
    assert crowd.goal_probabilities(tracker.belief, 8)[np.arange(8), goals].min() > 0.95


def test_a_restored_belief_learns_the_goal_of_a_new_pedestrian_in_an_old_row(tmp_path):
    goals, sights = crowd.recorded(8, 12, seed=3)
    for step, sight in enumerate(sights[4:]):
        sight.readings[2] = (-0.4 * step, -0.2 * step) if goals[2] else (0.4 * step, 0.2 * step)
    first, second = (cp.Planner(cp.make("crowd"), simulations=1, preparation=0, seed=0) for _ in range(2))
    first.reset(sights[0])
    for sight in sights[1:4]:
        first.update(crowd.BRAKE, sight)
    first.save(tmp_path / "episode")
    second.restore(tmp_path / "episode")
    for sight in sights[4:]:
        second.update(crowd.BRAKE, sight)
    assert second.belief.type_probabilities(agent=3)["south-west" if goals[2] else "north-east"] > 0.95


def test_a_restored_belief_keeps_each_pedestrians_posterior_and_refuses_other_weights(tmp_path):
    _, sights = crowd.recorded(8, 6, seed=3)
    first, second = (cp.Planner(cp.make("crowd"), simulations=1, preparation=0, seed=0) for _ in range(2))
    first.reset(sights[0])
    for sight in sights[1:]:
        first.update(crowd.BRAKE, sight)
    first.save(path := tmp_path / "episode")
    second.restore(path)
    assert crowd.goal_probabilities(second.belief, 8) == pytest.approx(crowd.goal_probabilities(first.belief, 8))

    header, arrays = file.read(path)
    del arrays["header"]
    for weights in (arrays["factor_weights"][1:], -arrays["factor_weights"]):
        file.write(path, header, arrays | {"factor_weights": weights})
        with pytest.raises(cp.FileError, match="damaged"):
            second.restore(path)
