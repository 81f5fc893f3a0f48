"""The observation: packed fields for compiled code, and readable properties for Python."""

import functools
from typing import NamedTuple

from coplayer.errors import InputError
from coplayer.support.checks import one_of, whole_number
from coplayer.worlds.hanabi import actions, cards
from coplayer.worlds.hanabi.actions import Seats
from coplayer.worlds.hanabi.cards import COLOUR_COUNT, COLOUR_TOLD, COLOURS, RANK_COUNT, RANK_TOLD


class Card(NamedTuple):
    """A colour, which is one of the letters RYGWB, and a rank from 1 to 5."""

    colour: str
    rank: int

    def __repr__(self) -> str:
        return f"{self.colour}{self.rank}"


class Slot(NamedTuple):
    """A card in a hand, and what the hints have told its holder."""

    card: Card | None  # None in the player's own hand.
    colours: str  # Those that the hints leave open.
    ranks: tuple[int, ...]  # Likewise.
    colour_told: bool  # Whether a hint of its colour has touched it.
    rank_told: bool

    @property
    def candidates(self) -> list[Card]:
        """The cards that the hints leave open."""
        return [Card(colour, rank) for colour in self.colours for rank in self.ranks]


class Move(NamedTuple):
    """What a player has done."""

    seat: int
    action: int
    kind: str  # "play", "discard" or "hint".
    slot: int | None = None  # Of a play or a discard, like the next.
    card: Card | None = None
    to: int | None = None  # The seat that got a hint.
    told: str | int | None = None  # Its colour or rank.


class View(NamedTuple):
    """What one player sees. `cards` and `actions` describe the packed fields."""

    seat: int
    turn: int  # The seat that moves next.
    tokens: int
    lives: int
    deck_size: int
    packed_stacks: int
    packed_discards: int
    packed_hands: Seats  # The player's own is 0.
    packed_clues: Seats
    packed_moves: int

    @property
    def players(self) -> int:
        return len(self.packed_hands)

    @property
    def hand(self) -> list[Slot]:
        """The player's own slots, from the oldest card."""
        return self._slots(self.seat)

    @property
    def others(self) -> dict[int, list[Slot]]:
        """The slots of each other seat, in the order of play."""
        seats = (actions.seat_after(self.players, self.seat, offset) for offset in range(1, self.players))
        return {seat: self._slots(seat) for seat in seats}

    @property
    def stacks(self) -> dict[str, int]:
        """The height of each colour's stack."""
        return dict.fromkeys(COLOURS, 0) | dict(map(_CARDS.__getitem__, cards.cards_in(self.packed_stacks)))

    @property
    def discards(self) -> list[Card]:
        """The cards that were discarded or misplayed, by colour and rank."""
        return [_CARDS[card] for card in cards.cards_in(self.packed_discards)]

    @property
    def score(self) -> int:
        return cards.size(self.packed_stacks) if self.lives else 0

    @property
    def legal_actions(self) -> list[int]:
        legal = actions.legal_bits(self.seat, self.tokens, self.packed_hands, self.packed_clues)
        return [action for action in range(legal.bit_length()) if legal >> action & 1]

    @property
    def moves(self) -> list[Move]:
        """Each player's latest move, in the order in which they were made."""
        recorded = {age: actions.move_at(self.packed_moves, age) for age in reversed(range(self.players))}
        return [
            self._move((self.turn - 1 - age) % self.players, action, card)
            for age, (action, card) in recorded.items()
            if action >= 0
        ]

    def is_playable(self, card: Card) -> bool:
        """Whether the card is the next of its stack."""
        return bool(cards.copies(cards.playable_cards(self.packed_stacks), _CARDS.index(card)))

    def play(self, slot: int) -> int:
        """The action that plays the card in this slot."""
        return actions.play_action(self.players, self.discard(slot))

    def discard(self, slot: int) -> int:
        """The action that discards the card in this slot."""
        return whole_number("The slot", slot, 0, actions.hand_size(self.players) - 1)

    def hint(self, told: str | int, to: int | None = None) -> int:
        """The action that tells a colour's letter or a rank to the player in a seat, by default the next."""
        if isinstance(told, str):
            hint = COLOURS.index(one_of("colour", told, list(COLOURS)))
        else:
            hint = COLOUR_COUNT + whole_number("The rank", told, 1, RANK_COUNT) - 1
        seat = self.seat + 1 if to is None else whole_number("The seat", to, 0, self.players - 1)
        if seat == self.seat:
            raise InputError(f"Player {seat} cannot hint to itself. Give another seat.")
        return actions.hint_action(self.players, (seat - self.seat) % self.players, hint)

    def _slots(self, seat: int) -> list[Slot]:
        return slots_of(None if seat == self.seat else self.packed_hands[seat], self.packed_clues[seat])

    def _move(self, seat: int, action: int, card: int) -> Move:
        if not actions.is_hint(self.players, action):
            kind = "play" if actions.is_play(self.players, action) else "discard"
            return Move(seat, action, kind, actions.slot_of(self.players, action), _CARDS[card])
        offset, hint = actions.offset_and_hint(self.players, action)
        told = COLOURS[hint] if hint < COLOUR_COUNT else hint - COLOUR_COUNT + 1
        return Move(seat, action, "hint", to=actions.seat_after(self.players, seat, offset), told=told)


_CARDS = [Card(colour, rank) for colour in COLOURS for rank in range(1, RANK_COUNT + 1)]


def slots_of(hand: int | None, clues: int) -> list[Slot]:
    """Unpack a hand, or only its clues."""
    return [
        Slot(None if hand is None else _CARDS[cards.card_at(hand, slot)], *_told(cards.clue_at(clues, slot)))
        for slot in range(cards.slot_count(clues))
    ]


@functools.cache
def _told(clue: int) -> tuple[str, tuple[int, ...], bool, bool]:
    colours = "".join(colour for hint, colour in enumerate(COLOURS) if clue >> hint & 1)
    ranks = tuple(rank + 1 for rank in range(RANK_COUNT) if clue >> COLOUR_COUNT + rank & 1)
    return colours, ranks, bool(clue & COLOUR_TOLD), bool(clue & RANK_TOLD)
