"""Recognising a user's own game in a later process."""

import hashlib
import inspect
from pathlib import Path

from coplayer.games.base import Game
from coplayer.games.chance import random_play
from coplayer.games.observations import parts

_STEPS = 500


def fingerprint(game: Game) -> str:
    """A hash of the files that define the game's classes, of its plain attributes, and of some random play."""
    before = _plain_attributes(game)
    played = [list(parts(step)) for step in random_play(game, _STEPS)]
    settled = sorted(before & _plain_attributes(game))  # Not a counter, say.
    rules = list(parts([game.action_counts, game.max_steps, game.discount]))
    digest = hashlib.sha256(ascii([rules, settled, played]).encode())
    for kind in type(game).__mro__:
        if not kind.__module__.startswith("coplayer."):
            try:
                digest.update(Path(inspect.getfile(kind)).read_bytes())
            except (OSError, TypeError):
                continue  # It is built in, or was typed at a prompt.
    return digest.hexdigest()[:16]


def _plain_attributes(game: Game) -> set[tuple[str, str]]:
    return {(name, ascii(value)) for name, value in vars(game).items() if _is_plain(value)}


def _is_plain(value: object) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, int | float | str)
