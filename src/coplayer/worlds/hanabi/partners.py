"""The six partners. Each takes the first of its rules that applies, and if none does, any legal action."""

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from coplayer.native.compiler import Array
from coplayer.worlds.hanabi.actions import ACTION_BITS, legal_bits
from coplayer.worlds.hanabi.conventions import (
    discard_known,
    discard_likely,
    discard_oldest,
    discard_random,
    last_of,
    play_certain,
    play_last_try,
    play_likely,
    play_likely_if_lives,
    play_safe,
    tell_dispensable,
    tell_playable,
    tell_playable_blindly,
    tell_random,
    tell_unknown,
    tell_useless,
)
from coplayer.worlds.hanabi.rules import Hanabi
from coplayer.worlds.hanabi.view import View
from coplayer.worlds.scripted import Scripted


def iggi(view: View) -> int:
    return play_certain(view) or play_safe(view) or tell_playable(view) or discard_known(view) or discard_oldest(view)


def internal(view: View) -> int:
    return (
        play_safe(view)
        or discard_known(view)
        or tell_playable_blindly(view)
        or tell_random(view)
        or discard_random(view)
    )


def outer(view: View) -> int:
    return play_safe(view) or discard_known(view) or tell_playable(view) or tell_unknown(view) or discard_random(view)


def van_den_bergh(view: View) -> int:
    return (
        play_likely_if_lives(view, 0.6)
        or play_safe(view)
        or discard_likely(view, 0.99)
        or tell_playable(view)
        or tell_useless(view)
        or discard_likely(view, 0.0)
    )


def piers(view: View) -> int:
    return (
        play_last_try(view)
        or play_safe(view)
        or play_likely_if_lives(view, 0.6)
        or tell_playable(view)
        or tell_dispensable(view)
        or discard_known(view)
        or discard_oldest(view)
        or tell_random(view)
    )


def flawed(view: View) -> int:
    return (
        play_safe(view) or play_likely(view, 0.25) or tell_random(view) or discard_known(view) or discard_oldest(view)
    )


class Choice(NamedTuple):
    """The actions among which a partner chooses evenly. Its latest view decides them, so they are its whole memory."""

    options: int  # Of the first rule that applies.
    legal: int  # If none does, a bit for each legal action. Otherwise 0.


class Partner(Scripted):
    """One of the partners, by its name."""

    game_class = Hanabi
    styles: ClassVar[Mapping[str, Callable[[View], int]]] = {
        "iggi": iggi,
        "internal": internal,
        "outer": outer,
        "van-den-bergh": van_den_bergh,
        "piers": piers,
        "flawed": flawed,
    }

    def __init__(self, game: Hanabi, style: str) -> None:
        self._take_style(style)
        self.action_count = game.action_counts[0]

    def start(self, observation: View) -> Choice:
        view = observation
        options = self.styles[self.style](view)
        if options:
            return Choice(options, 0)
        return Choice(0, legal_bits(view.seat, view.tokens, view.packed_hands, view.packed_clues))

    def advance(self, memory: Choice, action: int, observation: View) -> Choice:
        return self.start(observation)

    def probabilities(self, memory: Choice) -> Array:
        options, legal = memory
        weights = np.zeros(self.action_count)
        total = 0
        while options:
            weights[last_of(options)] += 1
            total += 1
            options >>= ACTION_BITS
        for action in range(self.action_count if legal else 0):
            weights[action] = legal >> action & 1
            total += legal >> action & 1
        if total > 1:
            weights /= total
        return weights
