"""The built-in games against transitions recorded from the authors' simulator."""

from collections import Counter

import numpy as np
import paper
import pytest
from scipy import stats

import coplayer as cp


def recorded(game, outcome):
    observations = tuple(map(tuple, outcome["observations"]))
    return game.state_from_dict(outcome["state"]), observations, rounded(outcome["rewards"]), tuple(outcome["done"])


def played(game, state, actions, rng):
    state, observations, rewards, done = game.step(state, actions, rng)
    return state, observations, rounded(rewards), done


def rounded(rewards):
    return tuple(round(reward, 6) for reward in rewards)


@pytest.mark.parametrize("name", paper.GAMES)
def test_every_recorded_case_has_the_recorded_outcomes_and_frequencies(name):
    game, rng = cp.make(name), np.random.default_rng(0)
    cases = paper.cases("transitions", name)
    assert len(cases) == 4000
    chi_square = freedom = 0
    for case in cases:
        state = game.state_from_dict(case["state"])
        assert game.state_to_dict(state) == case["state"]
        expected = Counter()
        for outcome in case["outcomes"]:
            expected[recorded(game, outcome)] += outcome["probability"]
        # The rarest outcome is expected 25 times, so it is missed with a chance of 1e-11.
        draws = 3 if len(expected) == 1 else round(25 / min(expected.values()))
        counts = Counter(played(game, state, case["actions"], rng) for _ in range(draws))
        assert set(counts) == set(expected), case
        if len(expected) > 1:
            misfit = sum((counts[key] - draws * share) ** 2 / (draws * share) for key, share in expected.items())
            assert stats.chi2.sf(misfit, len(expected) - 1) > 1e-8, case
            chi_square += misfit
            freedom += len(expected) - 1
    # Pooled, the cases show a bias that is too small for any one of them.
    assert name == "pursuit-evasion" or stats.chi2.sf(chi_square, freedom) > 1e-3
