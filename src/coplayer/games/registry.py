"""The built-in games by name."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from coplayer.games.base import Game
from coplayer.games.driving import Driving
from coplayer.games.intercept import Intercept
from coplayer.games.predator_prey import PredatorPrey
from coplayer.games.pursuit_evasion import PursuitEvasion
from coplayer.support.checks import one_of

GAMES: dict[str, Callable[..., Game]] = {
    "driving": Driving,
    "pursuit-evasion": PursuitEvasion,
    "predator-prey-2": PredatorPrey,
    "predator-prey-4": functools.partial(PredatorPrey, agent_count=4),
    "intercept": Intercept,
}


def built_in_game(name: str, /, **settings: Any) -> Any:
    build = GAMES[one_of("game", name, GAMES)]
    for setting in settings:
        one_of(f"{name} setting", setting, list(inspect.signature(build).parameters)[1:])
    return build(name, **settings)


def has_usual_rules(game: Game) -> bool:
    """Whether it is a built-in game as the paper has it, but for the step limit."""
    usual = built_in_game(game._game_identity(), **({"max_steps": game.max_steps} if game.max_steps else {}))
    return bool(game._rule_settings() == usual._rule_settings())
