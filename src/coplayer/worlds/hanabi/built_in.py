"""What makes Hanabi a built-in game: its settings by name, its actions' names, and payoffs that can be kept."""

from collections.abc import Mapping, Sequence
from typing import Any

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.actions import action_names
from coplayer.contracts.inspection.game_traits import rule_settings
from coplayer.contracts.inspection.policy_traits import for_game, policy_fingerprint
from coplayer.contracts.jit.mark import is_jitted, marked
from coplayer.contracts.policy import Policy
from coplayer.errors import InputError
from coplayer.worlds.hanabi.actions import action_name
from coplayer.worlds.hanabi.partners import Partner
from coplayer.worlds.hanabi.rules import Hanabi

NAME = "hanabi"


def make_hanabi(
    name: str = NAME, *, players: int | None = None, agent_count: int | None = None, max_steps: int | None = None
) -> Hanabi:
    """Make the compiled game. `agent_count` is the other games' and the command's name for `players`."""
    if players is not None and agent_count is not None:
        raise InputError("players and agent_count are the same setting. Give one of them.")
    count = next(each for each in (players, agent_count, 2) if each is not None)
    return marked(Hanabi(players=count, max_steps=max_steps))  # As `jit` does, but compiled only once it is needed.


@identity.register
def _identity(game: Hanabi) -> str:
    return NAME


@rule_settings.register
def _rule_settings(game: Hanabi) -> Mapping[str, Any] | None:
    return {"players": game.players, "max_steps": game.max_steps} if type(game) is Hanabi else None


@action_names.register
def _action_names(game: Hanabi, agent: int) -> Sequence[str]:
    return [action_name(game.players, agent, action) for action in range(game.action_counts[agent])]


@policy_fingerprint.register
def _fingerprint(policy: Partner) -> str | None:
    return policy.style if type(policy) is Partner else None


@for_game.register
def _for_these_players(policy: Partner, game: Game) -> Policy:
    if not isinstance(game, Hanabi):
        raise InputError("it is scripted for Hanabi")
    if is_jitted(policy) and policy.action_count == game.action_counts[0]:
        return policy
    fitted = marked(policy)
    fitted.action_count = game.action_counts[0]
    return fitted
