"""The built-in games by name, with their scripted types and their trained populations."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.game_traits import rule_settings
from coplayer.errors import InputError
from coplayer.support.checks import one_of
from coplayer.worlds.crowd.built_in import make_crowd
from coplayer.worlds.crowd.policies import CrowdPolicies
from coplayer.worlds.driving.drivers import Driver
from coplayer.worlds.driving.rules import Driving
from coplayer.worlds.foraging.foragers import Forager
from coplayer.worlds.foraging.rules import Foraging
from coplayer.worlds.hanabi.built_in import make_hanabi
from coplayer.worlds.hanabi.partners import Partner
from coplayer.worlds.intercept.interceptors import Interceptor
from coplayer.worlds.intercept.rules import Intercept
from coplayer.worlds.overcooked.cooks import Cook
from coplayer.worlds.overcooked.layout import KITCHENS
from coplayer.worlds.overcooked.rules import PREFIX, Kitchen
from coplayer.worlds.predator_prey.hunters import Hunter
from coplayer.worlds.predator_prey.rules import PredatorPrey
from coplayer.worlds.pursuit_evasion.rules import PursuitEvasion
from coplayer.worlds.pursuit_evasion.runners import Runner
from coplayer.worlds.rock_paper_scissors.rules import RockPaperScissors
from coplayer.worlds.rock_paper_scissors.throwers import Thrower

GAMES: dict[str, Callable[..., Game]] = {
    "driving": Driving,
    "pursuit-evasion": PursuitEvasion,
    "predator-prey-2": PredatorPrey,
    "predator-prey-4": functools.partial(PredatorPrey, agent_count=4),
    "intercept": Intercept,
    "rock-paper-scissors": RockPaperScissors,
    "foraging": Foraging,
    "hanabi": make_hanabi,
    "crowd": make_crowd,
    **{PREFIX + kitchen: Kitchen for kitchen in KITCHENS},
}
SHIPPED = {folder.name: folder for folder in sorted(Path(__file__).parent.glob("*/shipped/*/"))}
"""The folder of each trained population, by its name."""


def built_in_game(name: str, /, **settings: Any) -> Any:
    build = GAMES[one_of("game", name, GAMES)]
    for setting in settings:
        one_of(f"{name} setting", setting, list(inspect.signature(build).parameters)[1:])
    return build(name, **settings)


def has_usual_rules(game: Game) -> bool:
    """Whether it is a built-in game with its default rules, but for the step limit."""
    usual = built_in_game(identity(game), **({"max_steps": game.max_steps} if game.max_steps else {}))
    return bool(rule_settings(game) == rule_settings(usual))


def scripted_class(game: Game) -> Any:
    for policy_class in (Driver, Runner, Hunter, Interceptor, Thrower, Forager, Cook, Partner, CrowdPolicies()):
        if isinstance(game, policy_class.game_class):
            return policy_class
    raise InputError(f"There are no scripted policies for {identity(game)}. Build a Population for it.")
