"""The quota of the filter's draws."""

import math

import numpy as np
import pytest

import coplayer as cp
from benchmarks.beliefs.games import TurnedCards
from coplayer.belief.effort import Effort, Progress, Window


@pytest.mark.parametrize(("now", "is_enough"), [(0.5, False), (1.5, True)])
def test_patience_ends_the_draws_for_a_rare_observation_under_a_counted_budget(now, is_enough):
    window = Window(soft=math.inf, firm=math.inf, last=1.0)
    effort = Effort(100, window, lambda: now, is_weighed=False, is_first=False, is_slow=False, persists=True)
    nothing_fits = Progress(draws=5000, fits=0, support=0, distinct=0, is_listed=False, can_settle=True)
    assert effort.is_enough(nothing_fits) == is_enough


class TimedDeals(TurnedCards):
    """Its clock counts 25 microseconds for each deal."""

    seconds = 0.0

    def initial(self, rng):
        TimedDeals.seconds += 25e-6
        return super().initial(rng)


@pytest.mark.parametrize("seed", range(3))
def test_a_start_that_few_deals_fit_leaves_time_for_moves(seed):
    game = TimedDeals(deck=10, hand=5)  # One deal in 252 fits.
    tracker = cp.Tracker(game, seed=seed, clock=lambda: TimedDeals.seconds)
    tracker.reset((0, 2, 4, 6, 8, 10))
    first_cards = np.zeros(10)
    for chance, (_, hidden) in tracker.belief.state_probabilities():
        first_cards[hidden[0]] += chance
    # The draws alone would find about 12 of the 120 orders. Three standard errors of 100 independent ones.
    assert len(tracker.belief.state_probabilities()) > 60 and first_cards[1::2] == pytest.approx(0.2, abs=0.12)


class SlowCounter(cp.Game):
    """A step takes 0.01 s of its own clock. It never shows anything but 0."""

    action_counts, max_steps = (1,), 100

    def __init__(self):
        self.now = [0.0]

    def initial(self, rng):
        return rng.random(), [0]

    def step(self, state, actions, rng):
        self.now[0] += 0.01
        return rng.random(), [0], [0.0], [False]


def test_a_slow_game_that_is_lost_late_in_an_episode_is_not_replayed_past_the_deadline():
    game = SlowCounter()
    tracker = cp.Tracker(game, seconds=0.1, clock=lambda: game.now[0], seed=0)
    tracker.reset(0)
    for _ in range(40):  # One replay then takes 0.4 s.
        tracker.update(0, 0)
    started = game.now[0]
    with pytest.warns(cp.SurpriseWarning):
        tracker.update(0, 1)
    assert game.now[0] - started < 0.2


class ManyMoves(SlowCounter):
    """The other has 40 moves, and each is shown. Stepping through all of them takes 0.02 s of its own clock."""

    action_counts = (1, 40)

    def initial(self, rng):
        return 0, [0, 0]

    def step(self, state, actions, rng):
        self.now[0] += 0.0005
        return actions[1], [actions[1], 0], [0.0, 0.0], [False, False]


def test_a_slow_games_moves_are_listed_where_the_step_has_time_for_them():
    game = ManyMoves()
    tracker = cp.Tracker(game, seconds=0.1, clock=lambda: game.now[0], seed=0, strict=True, particles=100)
    tracker.reset(0)
    tracker.update(0, 1)
    tracker.update(0, 2)  # Only the random type is left.
    before = tracker.belief.log_likelihood
    for move in range(10):
        tracker.update(0, move)
    assert tracker.belief.log_likelihood - before == pytest.approx(10 * math.log(1 / 40))
