"""A planner as an agent in `lbforaging`, while it plans in the compiled game."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from coplayer.adapters.environments.freezing import is_idle
from coplayer.adapters.environments.wrappers import layers_of, time_limit
from coplayer.errors import InputError
from coplayer.planner.planner import Planner
from coplayer.population.population import Population
from coplayer.support.warning import warn_caller
from coplayer.worlds.foraging.rules import LEVEL, PIECE, Foraging
from coplayer.worlds.grid import board_of

_SHIFT = np.array([1, 1, 0])  # The package writes -1 for the place of what is out of sight.


class ForagingAgent:
    """Plays one agent of an `lbforaging` environment, of which it reads only the settings.

    `population` is one for the game `foraging`, or functions of the package's own observation by name. By default it
    has the scripted foragers. The settings are those of `Planner`, with `robust` on unless you turn it off.

    It warns of wrappers around the environment, and plans without them. If they change a rule, use `from_gymnasium`.

    Args:
        env: The environment.
        population: The types that the others may be of.
        agent: Which agent it plays.
        settings: Those of `Planner`.
    """

    def __init__(
        self,
        env: Any,
        population: Population | Mapping[str, Callable[[Any], Any]] | None = None,
        agent: int = 0,
        **settings: Any,
    ) -> None:
        self.game = game = compiled_twin(env)
        if isinstance(population, Mapping):
            if not all(map(callable, population.values())):
                raise InputError("Each type must be a function of an observation. Or give a Population for the game.")
            population = Population(game, {name: functools.partial(_ask, each) for name, each in population.items()})
        self.planner = Planner(game, population, agent, **{"robust": True, **settings})
        self._agent = agent
        self._action: int | None = None

    def reset(self) -> None:
        """Make the next observation begin an episode."""
        self._action = None

    def act(self, observation: Any) -> int:
        """The action, given this agent's own observation from the environment."""
        fields = self._fields(observation)
        if self._action is None:
            self.planner.reset(fields, state=self._state_seen(fields))
        else:
            self.planner.update(self._action, fields, done=False)
        self._action = action = int(self.planner.plan().action)
        return action

    def _fields(self, observation: Any) -> tuple[int, ...]:
        size = len(self.game.observation_sizes)
        try:
            return tuple((np.reshape(observation, (size // PIECE, PIECE)).astype(int) + _SHIFT).ravel().tolist())
        except (TypeError, ValueError):
            cause = f"The observation must be {size} numbers, not {observation!r:.60}."
            raise InputError(f"{cause} Pass the agent's own: observations[{self._agent}].") from None

    def _state_seen(self, fields: tuple[int, ...]) -> Any:
        """The state that an observation shows, or None unless the agent sees the whole field."""
        board = board_of(self.game)
        if board.settings["sight"] < max(board.map.width, board.map.height) - 1:
            return None
        pieces = [[column - 1, row - 1, level] for row, column, level in np.reshape(fields, (-1, PIECE)).tolist()]
        foods = [food for food in pieces[: board.settings["food_count"]] if food[LEVEL]]
        own, *agents = pieces[board.settings["food_count"] :]
        agents.insert(self._agent, own)
        return self.game.state_from_dict(
            {"agents": agents, "foods": foods, "total": sum(food[LEVEL] for food in foods)}
        )


def _ask(function: Callable[[Any], Any], fields: tuple[int, ...]) -> Any:
    return function((np.reshape(fields, (-1, PIECE)) - _SHIFT).ravel().astype(np.float32))


def compiled_twin(env: Any) -> Foraging:
    rules = vars(getattr(env, "unwrapped", env)) if hasattr(env, "step") else {}
    if "max_num_food" not in rules or "max_player_level" not in rules:
        raise InputError(f"Expected an environment of lbforaging 2, not {env!r:.60}. Make one with gymnasium.make.")
    heaviest = [None] if rules["max_food_level"] is None else rules["max_food_level"].tolist()
    levels = rules["max_player_level"].tolist()
    unknown = {
        "grid observations": rules["_grid_observation"],
        "hidden levels": not rules["_observe_agent_levels"],
        "rewards that are not normalised": not rules["_normalize_reward"],
        "least levels above 1": max(*rules["min_player_level"], *rules["min_food_level"]) > 1,
        "highest levels that differ": len(set(levels)) > 1 or len(set(heaviest)) > 1,
    }
    for feature in filter(unknown.get, unknown):
        raise InputError(f"The compiled game has no {feature}. Use coplayer.from_gymnasium(env), which is slower.")
    *wrappers, _ = map(type, layers_of(env))
    if unread := [kind.__name__ for kind in wrappers if not is_idle(kind) and kind.__name__ != "TimeLimit"]:
        cause = f"The compiled game leaves out the wrapper {unread[0]}."
        warn_caller(f"{cause} If that changes the play, use coplayer.from_gymnasium(env), which is slower.")
    rows, columns = rules["field"].shape
    return Foraging(
        map=("." * columns + "\n") * rows,
        agent_count=len(rules["players"]),
        max_steps=time_limit(env) or rules["_max_episode_steps"],
        food_count=rules["max_num_food"],
        sight=rules["sight"],
        max_level=levels[0],
        max_food_level=heaviest[0],
        cooperative=rules["force_coop"],
        penalty=rules["penalty"],
    )
