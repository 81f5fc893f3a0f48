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
    plain = {name: value for name, value in vars(game).items() if isinstance(value, bool | int | float | str | tuple)}
    behaviour = [game.action_counts, game.max_steps, game.discount, plain, list(random_play(game, _STEPS))]
    digest = hashlib.sha256(ascii(list(parts(behaviour))).encode())
    for kind in type(game).__mro__:
        if not kind.__module__.startswith("coplayer."):
            try:
                digest.update(Path(inspect.getfile(kind)).read_bytes())
            except (OSError, TypeError):
                continue  # It is built in, or was typed at a prompt.
    return digest.hexdigest()[:16]
