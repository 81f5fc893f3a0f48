"""The table as text."""

from coplayer.worlds.hanabi.cards import COLOUR_NAMES, COLOURS, RANK_COUNT
from coplayer.worlds.hanabi.view import Move, Slot, View, slots_of

_COLUMN = 6  # Characters: the five colours or ranks that a card may have, and a space.
_MARGIN = 10


def table_text(view: View, own_hand: int | None = None) -> str:
    """What a player sees, or with its `own_hand` the whole table.

    Below each card are the colours and the ranks that the hints leave open. Brackets mark what has been told.
    """
    lines = [
        f"Score {view.score}, lives {view.lives}, tokens {view.tokens}, deck {view.deck_size}",
        _row("Stacks", [f"{colour}{height}" for colour, height in view.stacks.items()]),
        _row("Discards", [_discarded(view, colour) for colour in COLOURS]),
    ]
    hands = view.others | {view.seat: slots_of(own_hand, view.packed_clues[view.seat])}
    for seat in hands if own_hand is None else sorted(hands):
        slots = hands[seat]
        is_hidden = slots[0].card is None
        lines += [
            "",
            _row(
                "You" if is_hidden else f"Player {seat}",
                [f"#{n}" if is_hidden else str(slot.card) for n, slot in enumerate(slots)],
            ),
            _row("  colour", [_open_colours(slot) for slot in slots]),
            _row("  rank", [_open_ranks(slot) for slot in slots]),
        ]
    return "\n".join(lines)


def moves_text(view: View, reader: int | None = None) -> str:
    """The latest round of moves, a line each. The `reader`'s seat is called "you"."""
    return "\n".join(_move_text(move, reader) for move in view.moves)


def _move_text(move: Move, reader: int | None) -> str:
    mover, hinted = ("you" if seat == reader else f"player {seat}" for seat in (move.seat, move.to))
    if move.kind != "hint":
        return f"{mover.capitalize()} {move.kind}ed {move.card} from slot {move.slot}."
    told = COLOUR_NAMES[COLOURS.index(move.told)] if isinstance(move.told, str) else move.told
    return f"{mover.capitalize()} hinted {told} to {hinted}."


def _row(title: str, cells: list[str]) -> str:
    return (title.ljust(_MARGIN) + "".join(f"{cell} ".ljust(_COLUMN) for cell in cells)).rstrip()


def _discarded(view: View, colour: str) -> str:
    ranks = "".join(str(card.rank) for card in view.discards if card.colour == colour)
    return colour + ranks if ranks else "-"


def _open_colours(slot: Slot) -> str:
    return f"[{slot.colours}]" if slot.colour_told else slot.colours if len(slot.colours) < len(COLOURS) else "?"


def _open_ranks(slot: Slot) -> str:
    ranks = "".join(map(str, slot.ranks))
    return f"[{ranks}]" if slot.rank_told else ranks if len(ranks) < RANK_COUNT else "?"
