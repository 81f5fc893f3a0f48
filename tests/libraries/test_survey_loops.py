"""The survey plans in each library's own loop, and counts returns as the library does."""

import pytest

from benchmarks.problems.library_loops import made, names
from benchmarks.returns import survey


@pytest.mark.parametrize("name", ["pettingzoo:pettingzoo.classic.chess_v6", "gymnasium:Taxi-v4", "openspiel:go"])
@pytest.mark.filterwarnings("ignore::coplayer.SurpriseWarning")
def test_the_surveys_loops_plan_and_a_long_episode_is_cut(name, monkeypatch):
    monkeypatch.setattr(survey, "MOST_STEPS", 5)
    result = survey.measure(name, seed=0, seconds=0)
    assert name in names() and result.is_cut and len(result.surprises) == 5
    assert result.outcome[1] == "too few episodes"


def moves(*actions):
    return lambda step, *_: actions[min(step, len(actions) - 1)]


def test_a_return_is_the_sum_of_the_rewards_up_to_the_end_or_the_cut():
    _, loop = made("gymnasium:CliffWalking-v1")
    assert survey.played(loop, moves(0, *[1] * 11, 2), 0) == (-13, None)  # The shortest way round the cliff.
    assert survey.played(loop, moves(0), 0) == (-survey.MOST_STEPS, survey.MOST_STEPS)
    assert survey.played(loop, moves(0), 0, cut_at=7) == (-7, 7)


@pytest.mark.parametrize("name", ["pettingzoo:pettingzoo.classic.tictactoe_v3", "openspiel:tic_tac_toe"])
def test_random_play_of_tic_tac_toe_earns_its_known_mean(name):
    game, loop = made(name)
    returns = [survey.played(loop, survey.fixed_policies(game)["random"], seed)[0] for seed in range(400)]
    # The first player wins 58.5% and loses 28.8%. The standard error is 0.045.
    assert sum(returns) / 400 == pytest.approx(0.297, abs=0.15)


def test_the_best_fixed_policy_in_blackjack_sticks():
    game, loop = made("gymnasium:Blackjack-v1")
    assert survey.best_fixed(loop, survey.fixed_policies(game), seed=0, seconds=1e9) == "first legal"
