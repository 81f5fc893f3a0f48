"""The scripted policies by game."""

from typing import Any

from coplayer.errors import InputError
from coplayer.games.base import Game
from coplayer.policies.scripted.drivers import Driver
from coplayer.policies.scripted.hunters import Hunter
from coplayer.policies.scripted.interceptors import Interceptor
from coplayer.policies.scripted.runners import Runner


def scripted_class(game: Game) -> Any:
    for policy_class in (Driver, Runner, Hunter, Interceptor):
        if isinstance(game, policy_class.game_class):
            return policy_class
    raise InputError(f"There are no scripted policies for {game._game_identity()}. Build a Population for it.")
