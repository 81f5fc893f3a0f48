"""Every environment of the survey, and the libraries' standard wrappers, beside the libraries' own loops."""

import os

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers as gym_wrappers
from mpe2 import simple_spread_v4
from pettingzoo.classic import connect_four_v3, leduc_holdem_v4, rps_v2, tictactoe_v3
from pettingzoo.utils import conversions, wrappers

import coplayer as cp
from benchmarks.problems import library_loops
from coplayer.adapters.comparison import check_beside_library


def check(game):
    assert not hasattr(game, "_situations") or game._situations.findings.is_repeatable  # Or nothing is compared.
    check_beside_library(game, 3, np.random.default_rng(0))


@pytest.mark.parametrize("name", library_loops.names())
def test_an_environment_of_the_survey_plays_as_in_its_own_loop_unless_it_is_refused(name):
    try:
        game = library_loops.made(name)[0]
    except cp.InputError as error:
        assert any(cause in str(error) for cause in ("cannot be copied", "generator of its own")), error
    else:
        check(game)


GYMNASIUM = {
    "Autoreset": gym_wrappers.Autoreset,
    "ClipReward": lambda env: gym_wrappers.ClipReward(env, 0, 0.5),
    "DelayObservation": lambda env: gym_wrappers.DelayObservation(env, 2),
    "DtypeObservation": lambda env: gym_wrappers.DtypeObservation(env, np.float64),
    "FlattenObservation": gym_wrappers.FlattenObservation,
    "FrameStackObservation": lambda env: gym_wrappers.FrameStackObservation(env, 3),
    "MaxAndSkipObservation": lambda env: gym_wrappers.MaxAndSkipObservation(env, 2),
    "NormalizeObservation": gym_wrappers.NormalizeObservation,
    "NormalizeReward": gym_wrappers.NormalizeReward,
    "RecordEpisodeStatistics": gym_wrappers.RecordEpisodeStatistics,
    "ReshapeObservation": lambda env: gym_wrappers.ReshapeObservation(env, (2, 2)),
    "StickyAction": lambda env: gym_wrappers.StickyAction(env, 0.3),
    "TimeAwareObservation": gym_wrappers.TimeAwareObservation,
    "TimeLimit": lambda env: gym_wrappers.TimeLimit(env, 7),
    "TransformAction": lambda env: gym_wrappers.TransformAction(env, lambda action: 1 - action, env.action_space),
    "TransformReward": lambda env: gym_wrappers.TransformReward(env, lambda reward: -reward),
}


@pytest.mark.parametrize("wrap", GYMNASIUM.values(), ids=GYMNASIUM)
def test_gymnasiums_wrappers(wrap):
    game = cp.from_gymnasium(wrap(gymnasium.make("CartPole-v1", max_episode_steps=12)))
    check(game)


def spread(is_parallel):
    return (simple_spread_v4.parallel_env if is_parallel else simple_spread_v4.env)(N=2, max_cycles=6)


# By the start of its name: what each of PettingZoo's wrappers takes besides the environment.
ARGUMENTS = {
    "AgentIndicator": (),
    "BlackDeath": (),
    "ClipReward": (-0.5, 0.5),
    "DelayObservation": (2,),
    "DtypeObservation": (np.float64,),
    "FlattenObservation": (),
    "FrameSkip": (2,),
    "FrameStack": (2,),
    "MaxObservation": (2,),
    "MultiEpisode": (3,),
    "OrderEnforcing": (),
    "PadActionSpace": (),
    "PadObservations": (),
    "StickyAction": (0.3,),
}


@pytest.mark.parametrize("name", [name for name in wrappers.__all__ if name.startswith(tuple(ARGUMENTS))])
def test_pettingzoos_wrappers(name):
    kind = getattr(wrappers, name)
    arguments = next(each for start, each in ARGUMENTS.items() if name.startswith(start))
    game = cp.from_pettingzoo(kind(spread(issubclass(kind, wrappers.BaseParallelWrapper)), *arguments))
    check(game)


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: wrappers.MultiEpisodeParallelEnv(rps_v2.parallel_env(max_cycles=3), 2), 6),
        (lambda: wrappers.MultiEpisodeEnv(rps_v2.env(max_cycles=3), 2), 12),
        (lambda: wrappers.MultiEpisodeEnv(tictactoe_v3.env(), 3), None),
        (lambda: wrappers.MultiEpisodeEnv(leduc_holdem_v4.env(), 3), None),
        (lambda: conversions.turn_based_aec_to_parallel(rps_v2.env(max_cycles=3)), 6),
        (lambda: conversions.turn_based_aec_to_parallel(connect_four_v3.env()), None),
        (lambda: conversions.parallel_to_aec(rps_v2.parallel_env(max_cycles=3)), 6),
    ],
)
def test_matches_and_conversions_keep_their_whole_length(make, limit):
    game = cp.from_pettingzoo(make())
    assert game.max_steps == limit
    check(game)


def test_no_copy_records_a_video_also_under_a_subclass(tmp_path):
    class Recorder(wrappers.RecordVideoParallel):
        pass

    pytest.importorskip("moviepy")
    env = simple_spread_v4.parallel_env(N=2, max_cycles=2, render_mode="rgb_array")
    check(cp.from_pettingzoo(Recorder(env, str(tmp_path), episode_trigger=lambda episode: True)))
    assert not os.listdir(tmp_path)
