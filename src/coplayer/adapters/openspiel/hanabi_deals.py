"""Histories of OpenSpiel's Hanabi with the player's own hand drawn anew. The game cannot resample by itself."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from coplayer.adapters.openspiel.states import CHANCE
from coplayer.worlds.hanabi.cards import COLOURS

_OWN_CARD = re.compile(r"XX \|\| \w\w\|([A-Z]+)(\d+)")  # The colours and the ranks that the hints have left.
_MOST_FAILURES = 10_000  # In a row. Drawing a hand costs a few microseconds.


def shows_hints(spiel: Any) -> bool:
    """Whether it is Hanabi, with the observations that list what each hidden card can be."""
    observation_type = spiel.get_parameters().get("observation_type", "card_knowledge")
    return bool(spiel.get_type().short_name == "hanabi" and observation_type == "card_knowledge")


def with_new_hands(spiel_state: Any, player: int, rng: np.random.Generator) -> Iterator[list[int]]:
    """The state's history, with hands that are drawn from the unseen cards and fit the hints.

    Each card is drawn by itself, and a hand that has one copy twice is rejected. So the hands are exact draws.
    """
    history, places = spiel_state.history(), _places_of_hand(spiel_state, player)
    unseen = _whole_deck(spiel_state.get_game())
    for place, move in enumerate(spiel_state.full_history()):
        if move.player == CHANCE and place not in places:
            unseen[move.action] -= 1
    rank_count = spiel_state.get_game().get_parameters().get("ranks", 5)
    copies = []  # For each card of the hand, every unseen card that it can be.
    for colours, ranks in _OWN_CARD.findall(spiel_state.observation_string(player)):
        cards = [rank_count * COLOURS.index(colour) + int(rank) - 1 for colour in colours for rank in ranks]
        copies.append([(card, copy) for card in cards for copy in range(unseen[card])])
    failures = 0
    while failures < _MOST_FAILURES:
        hand = [each[rng.integers(len(each))] for each in copies]
        failures = failures + 1 if len(set(hand)) < len(hand) else 0
        if not failures:
            drawn = {place: card for place, (card, _) in zip(places, hand, strict=True)}
            yield [drawn.get(place, action) for place, action in enumerate(history)]


def _whole_deck(spiel: Any) -> dict[int, int]:
    """The copies of each card. There are three of the commonest."""
    chances = dict(spiel.new_initial_state().chance_outcomes())
    return {card: round(3 * chance / max(chances.values())) for card, chance in chances.items()}


def _places_of_hand(spiel_state: Any, player: int) -> list[int]:
    """Where in the history each card that the player now holds was dealt, from the oldest on."""
    players, moves = spiel_state.num_players(), spiel_state.full_history()
    dealt = next((place for place, move in enumerate(moves) if move.player != CHANCE), len(moves))
    size = dealt // players
    places = list(range(player * size, (player + 1) * size))
    for place, move in enumerate(moves):
        if move.player == player and move.action < 2 * size:  # A discard or a play.
            del places[move.action % size]
            if place + 1 < len(moves) and moves[place + 1].player == CHANCE:
                places.append(place + 1)
    return places
