"""Hanabi in the terminal: a person's moves, in words."""

import re

from coplayer.errors import InputError
from coplayer.worlds.hanabi.actions import MOST_TOKENS, is_hint
from coplayer.worlds.hanabi.cards import COLOUR_NAMES, COLOURS
from coplayer.worlds.hanabi.view import View

_COLOUR_OF = {word: colour for colour, name in zip(COLOURS, COLOUR_NAMES, strict=True) for word in (name, name[0])}
_CARD_MOVE = re.compile(r"(p|play|d|discard) *#?(\d)")
_HINT = re.compile(rf"(?:h|hint) *({'|'.join(_COLOUR_OF)}|\d)(?: +(?:to +)?(\d))?")
_NUMBER = re.compile(r"\d{1,2}")
_FORMS = "Type p or d and a slot, like p 0, or h and a colour or a rank, like h red or h 3."


def menu(view: View) -> str:
    """The kinds of move that are open."""
    kinds = ["p SLOT plays"]
    if view.tokens < MOST_TOKENS:
        kinds.append("d SLOT discards")
    if view.tokens:
        kinds.append(f"h COLOUR|RANK{' PLAYER' * (view.players > 2)} hints")
    return ", ".join(kinds)


def read_move(view: View, answer: str) -> int:
    """The action that a person has typed, in words or as its number. If there is none, the error says why."""
    if move := _CARD_MOVE.fullmatch(answer):
        action = (view.play if move[1].startswith("p") else view.discard)(int(move[2]))
    elif hint := _HINT.fullmatch(answer):
        action = view.hint(_COLOUR_OF.get(hint[1]) or int(hint[1]), int(hint[2]) if hint[2] else None)
    elif _NUMBER.fullmatch(answer) and int(answer) in view.legal_actions:
        action = int(answer)
    else:
        raise InputError(f"{answer!r} is no move here. {_FORMS}")
    if action in view.legal_actions:
        return action
    if not is_hint(view.players, action):
        raise InputError(f"You cannot discard while there are {MOST_TOKENS} tokens. Play a card, or give a hint.")
    if view.tokens == 0:
        raise InputError("A hint needs a token, and there is none. Discard a card to get one back.")
    raise InputError("A hint must touch at least one card. Name a colour or a rank that the player holds.")
