"""Games from every source, and games for other libraries."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from coplayer.adapters import gymnasium, posggym
from coplayer.adapters.jax import game as jax
from coplayer.adapters.model_files.reader import MODEL_FILE, read_model
from coplayer.adapters.openspiel import game as openspiel
from coplayer.contracts.game import Game
from coplayer.errors import InputError
from coplayer.support.checks import import_extra, one_of
from coplayer.worlds.registry import GAMES, built_in_game

LIBRARIES: dict[str, Any] = {
    gymnasium.PREFIX: gymnasium.make_gymnasium,
    openspiel.PREFIX: openspiel.from_openspiel,
    posggym.PREFIX: posggym.PosggymGame,
    **{f"{library}:": functools.partial(jax.make_jax, library) for library in jax.LIBRARIES},
}
"""What makes a library's games, by the prefix of their names."""


def make(name: str | os.PathLike[str], /, **settings: Any) -> Any:
    """Make a built-in game, or one from a model file or from another library.

    A library's is gymnasium:ID, openspiel:NAME(PARAMETERS), posggym:ID, jaxmarl:ID, jumanji:ID, pgx:ID or gymnax:ID.
    Built in are driving, pursuit-evasion, predator-prey-2, predator-prey-4, intercept, rock-paper-scissors, foraging,
    hanabi, crowd and overcooked-KITCHEN. docs/games.md leads to their settings, such as `map` and `agent_count`. All
    games take `max_steps`. Files and libraries' games take `discount`, and a library's own settings.

    Args:
        name: The game's name, or a model file's path.
        settings: The game's settings.
    """
    source = os.fspath(name) if isinstance(name, os.PathLike) else str(name)
    for prefix, make_game in LIBRARIES.items():
        if source.startswith(prefix):
            return make_game(source.removeprefix(prefix), **settings)
    if MODEL_FILE.fullmatch(Path(source).name):
        for setting in settings:
            one_of("model file setting", setting, ("max_steps", "discount"))
        return read_model(Path(source).expanduser(), **settings)
    try:
        one_of("game", source, GAMES)
    except InputError as error:
        libraries = ", ".join(f"{prefix}{'NAME' if prefix == openspiel.PREFIX else 'ID'}" for prefix in LIBRARIES)
        others = f"a .pomdp or .dpomdp file, {libraries} or file.py:name"
        raise InputError(f"{error} Or give {others}.") from None
    return built_in_game(source, **settings)


def to_pettingzoo(game: Game, *, observation_spaces: Sequence[Any] | None = None) -> Any:
    """`game` as a PettingZoo parallel environment, with agents agent_0, agent_1 and so on.

    The observation spaces follow from `observation_sizes` if the game has them. Legal actions are each info's
    `action_mask`.

    Args:
        game: A game with discrete actions and no turns.
        observation_spaces: A Gymnasium space for each agent.
    """
    import_extra("pettingzoo", "pettingzoo")
    from coplayer.adapters.pettingzoo_export import GameEnv

    return GameEnv(game, observation_spaces)
