"""OpenSpiel's action numbers, and the record of the latest moves.

The discards come first and then the plays, one for each slot. Then come the hints of a colour, five for each other
player in the order of play, and last the hints of a rank. An `offset` counts seats from the mover, in that order.
"""

from coplayer.worlds.hanabi.cards import CARD_BITS, COLOUR_COUNT, COLOUR_NAMES, HINT_COUNT, possible_hints, slot_count

MOST_TOKENS = 8
ACTION_BITS = 6
MOVE_BITS = ACTION_BITS + CARD_BITS  # The action plus 1, and the card that it has shown.

Seats = tuple[int, ...]
"""A number for each seat."""


def hand_size(players: int) -> int:
    return 5 if players <= 3 else 4


def action_count(players: int) -> int:
    return 2 * hand_size(players) + HINT_COUNT * (players - 1)


def seat_after(players: int, seat: int, offset: int) -> int:
    return seat + offset - players * (seat + offset >= players)


def play_action(players: int, slot: int) -> int:
    return hand_size(players) + slot


def hint_action(players: int, offset: int, hint: int) -> int:
    skipped = offset - 1 + (players - 2) * (hint >= COLOUR_COUNT)
    return 2 * hand_size(players) + COLOUR_COUNT * skipped + hint


def is_hint(players: int, action: int) -> bool:
    return action >= 2 * hand_size(players)


def is_play(players: int, action: int) -> bool:
    return hand_size(players) <= action < 2 * hand_size(players)


def slot_of(players: int, action: int) -> int:
    """The slot of a play or a discard."""
    return action - hand_size(players) * is_play(players, action)


def offset_and_hint(players: int, action: int) -> tuple[int, int]:
    """The inverse of `hint_action`."""
    group, value = divmod(action - 2 * hand_size(players), COLOUR_COUNT)
    return (group + 1, value) if group < players - 1 else (group + 2 - players, COLOUR_COUNT + value)


def legal_bits(seat: int, tokens: int, hands: Seats, clues: Seats) -> int:
    """A bit for each action that is legal for the player in `seat`. Its own hand is not read."""
    players = len(hands)
    slots = (1 << slot_count(clues[seat])) - 1
    legal = slots << hand_size(players) | slots * (tokens < MOST_TOKENS)
    for offset in range(1, players if tokens else 1):
        other = seat_after(players, seat, offset)
        hints = possible_hints(hands[other], clues[other])
        legal |= (hints & (1 << COLOUR_COUNT) - 1) << hint_action(players, offset, 0)
        legal |= hints >> COLOUR_COUNT << hint_action(players, offset, COLOUR_COUNT)
    return legal


def with_move(players: int, moves: int, action: int, card: int) -> int:
    """The record of each player's latest move, with one more. `card` is 0 for a hint."""
    return (moves & (1 << MOVE_BITS * (players - 1)) - 1) << MOVE_BITS | card << ACTION_BITS | action + 1


def move_at(moves: int, age: int) -> tuple[int, int]:
    """The action and the card of a move. The latest has the age 0. The action is -1 if there was no such move."""
    move = moves >> MOVE_BITS * age & (1 << MOVE_BITS) - 1
    return (move & (1 << ACTION_BITS) - 1) - 1, move >> ACTION_BITS


def hint_name(hint: int) -> str:
    return COLOUR_NAMES[hint] if hint < COLOUR_COUNT else str(hint - COLOUR_COUNT + 1)


def action_name(players: int, seat: int, action: int) -> str:
    if not is_hint(players, action):
        return f"{'play' if is_play(players, action) else 'discard'} {slot_of(players, action)}"
    offset, hint = offset_and_hint(players, action)
    return f"hint {hint_name(hint)}" + (f" to {seat_after(players, seat, offset)}" if players > 2 else "")
