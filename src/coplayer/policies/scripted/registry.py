"""The scripted policies by game."""

from coplayer.errors import InputError
from coplayer.games.base import Game
from coplayer.policies.scripted.base import ScriptedPolicy
from coplayer.policies.scripted.drivers import Driver
from coplayer.policies.scripted.hunters import Hunter
from coplayer.policies.scripted.runners import Runner


def scripted_class(game: Game) -> type[ScriptedPolicy]:
    for policy_class in (Driver, Runner, Hunter):
        if isinstance(game, policy_class.game_class):
            return policy_class
    raise InputError(f"There are no scripted policies for {game._game_identity()}. Build a Population for it.")
