"""Cards, piles, hands and clues as bitboards, so that a step of the game allocates nothing.

    card    5 * colour + rank, both from 0.
    pile    Two bits for each card: how many copies it has. So piles are added and subtracted as ints.
    set     A pile with at most one copy of each card.
    hand    Five bits for each slot: its card.
    hint    0 to 4 for a colour, and 5 to 9 for a rank.
    clue    What the hints say of one card. Bit h is set if hint h may touch it. Two more say what has been told.
    clues   Twelve bits for each slot: its clue, or 0 if it is empty.

Slot 0 is in the lowest bits.
"""

import numpy as np

from coplayer.errors import InputError

COLOURS = "RYGWB"
COLOUR_NAMES = "red", "yellow", "green", "white", "blue"
COLOUR_COUNT = RANK_COUNT = 5
CARD_COUNT = COLOUR_COUNT * RANK_COUNT
HINT_COUNT = COLOUR_COUNT + RANK_COUNT
COPIES = 3, 2, 2, 2, 1  # Of each rank, in each colour.
MOST_COPIES = 3

CARD_BITS, CLUE_BITS = 5, 12
ANY_COLOUR = 0b11111
ANY_RANK = ANY_COLOUR << COLOUR_COUNT
NO_CLUE = ANY_COLOUR | ANY_RANK
COLOUR_TOLD, RANK_TOLD = 1 << HINT_COUNT, 2 << HINT_COUNT
BOTH_TOLD = COLOUR_TOLD | RANK_TOLD

FULL_DECK = sum(COPIES[card % RANK_COUNT] << 2 * card for card in range(CARD_COUNT))
EVERY_CARD = sum(1 << 2 * card for card in range(CARD_COUNT))
_ONES = sum(1 << 2 * card for card in range(0, CARD_COUNT, RANK_COUNT))
_REDS = sum(1 << 2 * card for card in range(RANK_COUNT))
# The set of the cards that have one of some colours, or ranks, by the five bits of those.
_OF_COLOURS = np.array([sum(_REDS << 2 * RANK_COUNT * n for n in range(5) if bits >> n & 1) for bits in range(32)])
_OF_RANKS = np.array([sum(_ONES << 2 * n for n in range(5) if bits >> n & 1) for bits in range(32)])


def one(card: int) -> int:
    """The pile of one card."""
    return 1 << 2 * card


def copies(pile: int, card: int) -> int:
    return pile >> 2 * card & MOST_COPIES


def among(pile: int, cards: int) -> int:
    """The part of a pile that is in a set."""
    return pile & cards * MOST_COPIES


def size(pile: int) -> int:
    """The number of cards in a pile. Neighbouring counts are added into bytes, and 256 is 1 modulo 255."""
    sums = (pile & 0x33333333333333) + (pile >> 2 & 0x33333333333333)
    return (sums + (sums >> 4) & 0x0F0F0F0F0F0F0F) % 255


def playable_cards(played: int) -> int:
    """The set of the next card of each stack, given the set of those on the stacks."""
    return (played << 2 | _ONES) & ~played & EVERY_CARD


def lost_cards(discarded: int) -> int:
    """The set of the cards above their colour's ceiling: all copies of them, or of a lower rank, are discarded."""
    left = FULL_DECK - discarded
    lost = ~(left | left >> 1) & EVERY_CARD
    for _ in range(RANK_COUNT - 1):
        lost |= lost << 2 & ~_ONES & EVERY_CARD
    return lost


def card_at(hand: int, slot: int) -> int:
    return hand >> CARD_BITS * slot & (1 << CARD_BITS) - 1


def clue_at(clues: int, slot: int) -> int:
    return clues >> CLUE_BITS * slot & (1 << CLUE_BITS) - 1


def slot_count(clues: int) -> int:
    """The number of cards in a hand. It has at least three, since a player draws until its last turn."""
    return 3 + (clues >> 3 * CLUE_BITS > 0) + (clues >> 4 * CLUE_BITS > 0)


def without(slots: int, slot: int, bits: int) -> int:
    """A hand or its clues without one slot of so many bits. The later ones move down."""
    return slots & (1 << bits * slot) - 1 | slots >> bits * (slot + 1) << bits * slot


def pile_of(hand: int, count: int) -> int:
    """The pile of a hand's first `count` cards."""
    pile = 0
    for slot in range(count):
        pile += one(card_at(hand, slot))
    return pile


def colour_hint(card: int) -> int:
    return card // RANK_COUNT


def rank_hint(card: int) -> int:
    return COLOUR_COUNT + card % RANK_COUNT


def touching_hints(card: int) -> int:
    """The bits of the two hints that touch a card."""
    return 1 << colour_hint(card) | 1 << rank_hint(card)


def possible_hints(hand: int, clues: int) -> int:
    """The bits of the hints that touch any card of a hand."""
    hints = 0
    for slot in range(slot_count(clues)):
        hints |= touching_hints(card_at(hand, slot))
    return hints


def after_hint(clues: int, hand: int, hint: int) -> int:
    """The clues of a hand once it has been given a hint."""
    kind, told = (ANY_COLOUR, COLOUR_TOLD) if hint < COLOUR_COUNT else (ANY_RANK, RANK_TOLD)
    for slot in range(slot_count(clues)):
        is_touched = touching_hints(card_at(hand, slot)) >> hint & 1
        ruled_out = kind - (1 << hint) if is_touched else 1 << hint
        clues = clues & ~(ruled_out << CLUE_BITS * slot) | told * is_touched << CLUE_BITS * slot
    return clues


def candidates(clue: int) -> int:
    """The set of the cards that a clue leaves open."""
    return int(_OF_COLOURS[clue & ANY_COLOUR] & _OF_RANKS[(clue & ANY_RANK) >> COLOUR_COUNT])


def drawn(pile: int, rng: np.random.Generator) -> int:
    """One of a pile's cards, each copy as likely as any other.

    The draw states its probabilities, so the belief keeps which card it gave. It can then change one hidden card, and
    hold those that were drawn after it.
    """
    if pile == 0:
        raise InputError("No card is left to draw. The state or the observation is not one of Hanabi.")
    share = 1 / size(pile)
    return int(rng.choice(CARD_COUNT, p=[copies(pile, card) * share for card in range(CARD_COUNT)]))


def card_name(card: int) -> str:
    return f"{COLOURS[card // RANK_COUNT]}{card % RANK_COUNT + 1}"


def cards_in(pile: int) -> list[int]:
    return [card for card in range(CARD_COUNT) for _ in range(copies(pile, card))]
