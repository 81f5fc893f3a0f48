"""The filter's draws from one hypothesis cover the outcomes evenly, and a trace can make each again."""

import numpy as np
from scipy.stats import qmc

import coplayer as cp
from coplayer.belief import seeds
from coplayer.native.random import FIRST_WORD, WRITTEN


def test_the_points_are_scipys():
    theirs = qmc.Sobol(6, scramble=False).random(1024)
    assert set(map(tuple, seeds._POINTS / 2.0**64)) == set(map(tuple, theirs))


def test_a_trace_is_written_out_with_the_words_that_its_step_drew():
    stream = np.zeros(20, np.uint64)
    for seed in np.random.default_rng(0).integers(2**64, size=20, dtype=np.uint64):
        with np.errstate(over="ignore"):
            seeds.write_first_words(seed, stream)
        drawn = stream[FIRST_WORD:][: stream[WRITTEN]]
        for count in (0, 2, 9):
            assert seeds.words_of_steps(np.array([seed]), count)[0, : len(drawn)].tolist() == drawn[:count].tolist()


class Coins(cp.Game):
    """Each step tosses two bent coins, and shows neither."""

    action_counts, max_steps = (1,), 3

    def initial(self, rng):
        return (0, 0), [0]

    def step(self, state, actions, rng):
        return (int(rng.random() < 0.3), int(rng.random() < 0.6)), [0], [0.0], [False]


def test_few_draws_weigh_the_outcomes_far_better_than_independent_ones_could():
    """It makes under 1,000 draws, so independent ones would leave a deviation of over 0.012."""
    tracker, errors = cp.Tracker(Coins(), particles=100, simulations=1), []
    for seed in range(20):
        tracker.reset(0, seed=seed)
        tracker.update(0, 0)
        errors.append(sum(share for share, state in tracker.belief.state_probabilities() if state == (1, 1)) - 0.18)
    assert np.sqrt(np.mean(np.square(errors))) < 0.007
