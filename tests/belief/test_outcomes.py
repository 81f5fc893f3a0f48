"""A jitted game whose draws are kept as outcomes, against the exact posterior of a hidden hand."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest

import coplayer as cp
from coplayer.belief.rejuvenation.limit import Limit

COPIES = (3, 3, 2, 2, 2, 2, 1, 1)
HAND = 3


class Table(NamedTuple):
    deck: np.ndarray
    hand: np.ndarray
    turn: int


def drawn(deck, rng):
    card = rng.choice(len(COPIES), p=deck / deck.sum())
    deck[card] -= 1
    return card


class Blind(cp.Game):
    """Each step shows a card from the deck. Step 5 also shows the lowest card of the hidden hand."""

    action_counts, max_steps = (1,), 8

    def initial(self, rng):
        deck, hand = np.array(COPIES), np.zeros(HAND, np.int64)
        for slot in range(HAND):
            hand[slot] = drawn(deck, rng)
        return Table(deck, hand, 0), [(-1, -1)]

    def step(self, table, actions, rng):
        deck = table.deck.copy()
        seen = int(drawn(deck, rng)), int(table.hand.min()) if table.turn == 4 else -1
        return Table(deck, table.hand, table.turn + 1), [seen], [0.0], [False]


def exact(shown, lowest):
    """The probability of each card in the hand, in the mean over its slots."""
    left = [card for card, count in enumerate(COPIES) for _ in range(count - shown.count(card))]
    hands = [hand for hand in itertools.combinations(left, HAND) if min(hand) == lowest]
    return np.bincount(np.ravel(hands), minlength=len(COPIES)) / np.size(hands)


def test_few_particles_find_a_rare_hand_and_weigh_it_by_the_cards_that_were_drawn_after_it():
    game, shown, answers = cp.jit(Blind()), [0, 2, 4, 1, 4, 5], []
    tracker = cp.Tracker(game, particles=60, strict=True)
    for seed in range(12):
        tracker.reset((-1, -1), seed=seed)
        for turn, card in enumerate(shown):
            tracker.update(0, (card, 3 if turn == 4 else -1))
        states = tracker.belief.state_probabilities()
        answers.append(sum(share * np.bincount(table.hand, minlength=len(COPIES)) / HAND for share, table in states))
    errors = np.std(answers, axis=0, ddof=1) / 12**0.5
    assert (abs(np.mean(answers, axis=0) - exact(shown, 3)) <= 4 * errors + 0.005).all()
    assert errors.max() < 0.03  # Or that would tell little.


def test_a_search_that_runs_out_of_time_catches_up_with_the_later_steps(monkeypatch):
    """Only the hand 5, 6, 7 explains the fifth step, once the sixth has shown the other 5."""
    ticks = itertools.count()
    tracker = cp.Tracker(cp.jit(Blind()), particles=4, seconds=0.1, clock=lambda: 1e-4 * next(ticks), seed=0)
    tracker.reset((-1, -1))
    for card in (0, 2, 4, 1):
        tracker.update(0, (card, -1))
    with monkeypatch.context() as patch, pytest.warns(cp.SurpriseWarning):
        patch.setattr(Limit, "slices", lambda *_: iter(()))
        tracker.update(0, (4, 5))
        tracker.update(0, (5, -1))
    assert any(table.hand.min() < 5 for _, table in tracker.belief.state_probabilities())
    tracker.update(0, (3, -1))
    assert not tracker.belief.is_lost
    assert {tuple(sorted(table.hand)) for _, table in tracker.belief.state_probabilities()} == {(5, 6, 7)}
