"""What makes the crowd a built-in game: its settings by name, its actions' names, and payoffs that can be kept."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.actions import action_names
from coplayer.contracts.inspection.game_traits import rule_settings
from coplayer.contracts.inspection.policy_traits import for_game, policy_fingerprint
from coplayer.contracts.jit.mark import marked
from coplayer.contracts.policy import Policy
from coplayer.errors import InputError
from coplayer.support.checks import whole_number
from coplayer.worlds.crowd.policies import Careful, Walker
from coplayer.worlds.crowd.rules import GOALS, ROBOT, SENSOR_NOISE, Crowd
from coplayer.worlds.scripted import has_usual_agents

NAME = "crowd"


def make_crowd(
    name: str = NAME,
    *,
    pedestrians: int | None = None,
    agent_count: int | None = None,
    pace: float = 1.0,
    sensor_noise: float = SENSOR_NOISE,
    collision_reward: float = -200.0,
    max_steps: int = 50,
) -> Crowd:
    """Make the compiled game. `agent_count`, the other games' and the command's setting, counts the robot too."""
    if agent_count is not None:
        if pedestrians is not None:
            raise InputError("pedestrians and agent_count both set the size of the crowd. Give one of them.")
        pedestrians = whole_number("agent_count", agent_count, 2) - 1
    game = Crowd(
        pedestrians=8 if pedestrians is None else pedestrians,
        pace=pace,
        sensor_noise=sensor_noise,
        collision_reward=collision_reward,
        max_steps=max_steps,
    )
    return marked(game)  # As `jit` does, but compiled only once it is needed.


@identity.register
def _identity(game: Crowd) -> str:
    return NAME


@rule_settings.register
def _rule_settings(game: Crowd) -> Mapping[str, Any] | None:
    return {name: getattr(game, name) for name in inspect.signature(Crowd).parameters} if type(game) is Crowd else None


@action_names.register
def _action_names(game: Crowd, agent: int) -> Sequence[str]:
    return ("brake", "hold", "accelerate") if agent == ROBOT else tuple(GOALS)


@policy_fingerprint.register
def _fingerprint(policy: Walker | Careful) -> str | None:
    return policy.style if type(policy) in (Walker, Careful) else None


@for_game.register
def _for_these_pedestrians(policy: Walker, game: Game) -> Policy:
    if not isinstance(game, Crowd):
        raise InputError("it is scripted for Crowd")
    if policy.agents == game.factor_agents or not has_usual_agents(policy):
        return policy
    return Walker(game, policy.style)
