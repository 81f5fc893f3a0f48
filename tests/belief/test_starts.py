"""First observations that hardly any draw matches."""

import collections
import itertools
import random

import numpy as np
import pytest
from scipy import stats

import coplayer as cp
from coplayer.objects.dealing import Dealer
from coplayer.objects.generators import marker


class Deal(cp.Game):
    """Each gets five of 40 cards, and sees its own. There are 79 million ordered hands."""

    action_counts, max_steps = (2, 2), 2

    def initial(self, rng):
        deck = rng.permutation(40).tolist()
        hands = tuple(deck[:5]), tuple(deck[5:10])
        return hands, hands

    def step(self, state, actions, rng):
        return state, [state[1][0] % 2, 0], [0.0, 0.0], [False, False]


def test_the_hidden_hand_is_uniform_over_the_cards_that_are_left():
    planner, hand = cp.Planner(Deal(), simulations=1, particles=500, seed=0), (3, 17, 38, 0, 22)
    planner.reset(hand)
    shares = np.zeros(40)
    for weight, (own, other) in planner.belief.state_probabilities():
        assert own == hand
        shares[list(other)] += weight
    # A card is among five of 35. Two hundred independent hands would give a standard error of 0.025.
    assert np.delete(shares, hand) == pytest.approx(1 / 7, abs=0.08) and not shares[list(hand)].any()
    planner.update(0, 1)
    assert planner.belief.surprises == 0


class Tied(cp.Game):
    """It shows six numbers below 50, and the sum of two hidden dice."""

    action_counts, max_steps = (2,), 1

    def initial(self, rng):
        shown, dice = rng.integers(50, size=6).tolist(), rng.integers(1, 7, 2).tolist()
        return (*shown, *dice), [(*shown, sum(dice))]

    def step(self, state, actions, rng):
        return state, [0], [0.0], [True]


def test_what_is_tied_to_the_observation_takes_every_value_that_it_can():
    planner = cp.Planner(Tied(), simulations=1, particles=500, seed=0)
    planner.reset((1, 49, 7, 7, 30, 12, 4))
    dice = {state[6:]: weight for weight, state in planner.belief.state_probabilities()}
    assert dice == pytest.approx({(1, 3): 1 / 3, (2, 2): 1 / 3, (3, 1): 1 / 3}, abs=0.15)


class Drift(cp.Game):
    """It shows the way to a mark, in single precision. Each step the mark comes closer, faster if a flag is hidden."""

    action_counts, max_steps = (2,), 9

    def initial(self, rng):
        state = *(rng.uniform(-1, 1, 2) - rng.uniform(-1, 1, 2)).tolist(), bool(rng.random() < 0.5)
        return state, [np.float32(state[:2])]

    def step(self, state, actions, rng):
        state = *(part * (0.7 if state[2] else 0.9) + 0.01 for part in state[:2]), state[2]
        return state, [np.float32(state[:2])], [0.0], [False]


@pytest.mark.parametrize("seed", range(3))
def test_real_valued_positions_are_solved_for_and_followed_without_a_surprise(seed):
    game, rng = Drift(), np.random.default_rng(seed)
    state, (seen,) = game.initial(rng)
    planner = cp.Planner(game, simulations=1, particles=100, seed=seed)
    planner.reset(seen)
    assert sum(weight * each[2] for weight, each in planner.belief.state_probabilities()) == pytest.approx(0.5, abs=0.3)
    for _ in range(8):
        state, (seen,), _, _ = game.step(state, [0], rng)
        planner.update(0, seen)
    # Observations are matched to a thousandth of 1 + their size.
    assert all(each == pytest.approx(state, abs=2e-3) for _, each in planner.belief.state_probabilities())


class Hashed(Tied):
    """One number seeds all of the start, so no part of it can be changed alone."""

    def initial(self, rng):
        return super().initial(np.random.default_rng(rng.integers(2**60)))


def test_a_start_that_cannot_be_searched_asks_for_the_state_and_that_works():
    game = Hashed()
    state, (seen,) = game.initial(np.random.default_rng(5))
    planner = cp.Planner(game, simulations=1, particles=20, seed=0, strict=True, patience=1)
    with pytest.raises(cp.SurpriseError, match="too many starts.*pass state= to reset"):
        planner.reset(seen)
    planner.reset(seen, state=state)
    assert planner.belief.state_probabilities() == [(1.0, state)]


@pytest.mark.parametrize(
    "deal", [lambda rng: rng.permutation(4), lambda rng: rng.choice(list("abcd"), 3, replace=False)]
)
def test_an_orderly_dealer_makes_every_order_equally_likely(deal):
    dealer = Dealer(np.random.PCG64(0))
    dealer.is_orderly = True
    counts = collections.Counter(tuple(deal(dealer)) for _ in range(4800))
    assert len(counts) == len(list(itertools.permutations(range(4))))
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize("generator", [random.Random(0), np.random.RandomState(0), np.random.default_rng(0)])
def test_a_marker_changes_with_every_draw_and_only_then(generator):
    mark = marker(generator)
    for _ in range(700):  # A Mersenne Twister starts its 624 words again.
        before = mark()
        assert mark() == before
        generator.random()
        assert mark() != before
