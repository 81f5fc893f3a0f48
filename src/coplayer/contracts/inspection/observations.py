"""Taking in the observations that a user passes."""

from functools import singledispatch
from typing import Any

from coplayer.contracts.game import Game


@singledispatch
def as_observation(game: Game, given: Any, agent: int) -> Any:
    """The game's own form of a real observation. It may raise InputError for what cannot be one."""
    return given
