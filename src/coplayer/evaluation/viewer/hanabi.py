"""Hanabi's part of a frame: the table, and the belief about the agent's own hand."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from coplayer.worlds.hanabi.cards import CARD_COUNT, card_at
from coplayer.worlds.hanabi.rules import State, view_of
from coplayer.worlds.hanabi.view import slots_of


def table_of(state: State) -> dict[str, Any]:
    view = view_of(state, state.turn)
    return {
        "score": view.score,
        "lives": view.lives,
        "tokens": view.tokens,
        "deck": view.deck_size,
        "stacks": view.stacks,
        "discards": view.discards,
        "hands": [slots_of(hand, clues) for hand, clues in zip(state.hands, state.clues, strict=True)],
    }


def card_probabilities(states: Iterable[tuple[float, State]], agent: int, count: int) -> list[list[float]]:
    """The probability [slot, card] of each card in the first `count` slots of the agent's hand."""
    shares, hands = zip(*((share, state.hands[agent]) for share, state in states), strict=True)
    held = ([card_at(hand, slot) for hand in hands] for slot in range(count))
    return [np.bincount(cards, shares, CARD_COUNT).round(3).tolist() for cards in held]
