"""A card game with turns, written as ordinary classes. `cp.jit` compiles them as they are.

Two players get seven of 24 cards each, and play tricks. One must follow suit, and the higher card of that suit wins.
"""

from typing import NamedTuple

import numpy as np

import coplayer as cp

SUITS, RANKS, HAND = 4, 6, 7
CARDS = SUITS * RANKS
SUIT, RANK = np.divmod(np.arange(CARDS), RANKS)
NO_CARD = -1


class Table(NamedTuple):
    hands: np.ndarray  # [player, card]: whether it is held.
    mover: int
    led: int  # The card on the table.
    latest: tuple[int, int]  # The last card of each player.


class View(NamedTuple):
    hand: np.ndarray
    led: int
    other_card: int


def playable(hand, led):
    """[card]: whether it may be played."""
    following = hand & (SUIT == led // RANKS)
    return following if following.any() else hand


class Tricks(cp.Game):
    action_counts = (CARDS, CARDS)
    max_steps = 2 * HAND
    discount = 1.0

    def initial(self, rng):
        deck = rng.permutation(CARDS)
        return self._dealt(deck[:HAND], deck[HAND : 2 * HAND])

    def initial_given(self, agent, observation, rng):
        others = rng.permutation(np.flatnonzero(~observation.hand))[:HAND]
        return self._dealt(np.flatnonzero(observation.hand), others)  # Only the first player sees the start.

    def agents_to_act(self, table):
        return [table.mover]

    def legal_actions(self, table, agent):
        return np.flatnonzero(playable(table.hands[agent], table.led))

    def step(self, table, actions, rng):
        mover, other = table.mover, 1 - table.mover
        card = actions[mover]
        hands = table.hands.copy()
        hands[mover, card] = False
        latest = (card, table.latest[1]) if mover == 0 else (table.latest[0], card)
        rewards = [0.0, 0.0]
        if table.led == NO_CARD:
            table = Table(hands, other, card, latest)
        else:
            winner = mover if SUIT[card] == SUIT[table.led] and card > table.led else other
            rewards[winner] = 1.0
            table = Table(hands, winner, NO_CARD, latest)
        return table, self._views(table), rewards, [not hands.any()] * 2

    def _dealt(self, first, second):
        hands = np.zeros((2, CARDS), bool)
        hands[0, first] = True
        hands[1, second] = True
        table = Table(hands, 0, NO_CARD, (NO_CARD, NO_CARD))
        return table, self._views(table)

    def _views(self, table):
        return [View(table.hands[player], table.led, table.latest[1 - player]) for player in range(2)]


class Memory(NamedTuple):
    view: View
    seen: np.ndarray  # [card]: whether the other has played it.


class Player(cp.Policy):
    """Likes high cards if `boldness` is positive and low ones if not, and suits that the other has played."""

    def __init__(self, boldness):
        self.boldness = boldness

    def start(self, view):
        return self.advance(Memory(view, np.zeros(CARDS, bool)), None, view)

    def advance(self, memory, action, view):
        seen = memory.seen.copy()
        if view.other_card != NO_CARD:
            seen[view.other_card] = True
        return Memory(view, seen)

    def probabilities(self, memory):
        played = memory.seen.reshape(SUITS, RANKS).sum(axis=1)
        weights = np.exp(self.boldness * RANK) * (1 + played[SUIT]) * playable(memory.view.hand, memory.view.led)
        return weights / weights.sum() if weights.any() else np.full(CARDS, 1 / CARDS)


def population(game, wrap=lambda policy: policy):
    return cp.Population(game, {"bold": wrap(Player(1.0)), "shy": wrap(Player(-1.0))})


if __name__ == "__main__":
    game = cp.jit(Tricks())
    result = cp.evaluate(game, population(game, cp.jit), episodes=5, seconds=0.05)
    print(f"{result.mean_return:.1f} tricks of {HAND}, at {result.simulations_per_second:,.0f} simulations a second")
