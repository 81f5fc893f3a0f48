"""Checking what a game declares about itself."""

import sys
from typing import Any

from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.actions import action_bounds
from coplayer.contracts.inspection.factors import check_declared_factors
from coplayer.contracts.inspection.game_traits import has_continuous_actions, has_turns
from coplayer.errors import InputError
from coplayer.objects.overriding import overrides
from coplayer.support.checks import real_number, sizes_of, whole_number

MOST_ACTIONS = 100_000  # Each node of the search has a row of this length.
LIKELIHOOD_REMEDY = (
    "Add the method observation_log_likelihood(self, state, actions, agent, observation), which returns the log of "
    "the observation's density in that state. from_gymnasium and from_pettingzoo take a function of that name."
)


def check_attributes(game: Any) -> None:
    if not isinstance(game, Game):
        raise InputError(f"Expected a game, not {game!r}. Call coplayer.make, or instantiate a coplayer.Game subclass.")
    if has_continuous_actions(game):
        _check_continuous(game)
    sizes_of(f"{identity(game)}.action_counts", getattr(game, "action_counts", None), MOST_ACTIONS)
    real_number("discount", game.discount, 0, 1)
    if game.max_steps is not None:
        whole_number("max_steps", game.max_steps, 1, sys.maxsize)
    if game.observation_sizes is not None:
        sizes_of("observation_sizes", game.observation_sizes)
    check_declared_factors(game)


def _check_continuous(game: ContinuousGame) -> None:
    if tuple(map(len, action_bounds(game))) != tuple(game.action_counts):
        raise InputError("A continuous game has action_bounds in place of action_counts. Remove action_counts.")
    if overrides(game, Game, "legal_actions"):
        raise InputError("A continuous game has no legal_actions. Remove it, and limit the action inside step.")
    if has_turns(game):
        raise InputError(
            "A game with continuous actions cannot have turns. Remove agents_to_act, and let step ignore the action "
            "of an agent that waits."
        )
