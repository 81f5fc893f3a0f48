"""The contract between a simulator and the planner."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.errors import InputError
from coplayer.support.checks import real_number, sizes_of, whole_number

MAX_HORIZON = 100_000
DEFAULT_STEPS = 20
"""The step limit of an imported game that would otherwise have no end."""


class Game(ABC):
    """A partially observable game in which all agents act at once.

    Actions are 0..n-1. `observations`, `rewards` and `done` have one entry an agent. All randomness must come from
    `rng`, and `step` must not change the state that it is given.
    """

    action_counts: Sequence[int]
    """How many actions each agent has."""

    max_steps: int | None = None
    """The step limit. `step` need not report it in `done`."""

    discount: float = 0.99

    symmetric: bool = False
    """Whether the agents are interchangeable, so that payoffs can be averaged over seatings."""

    observation_sizes: Sequence[int] | None = None
    """Optional: every observation is a tuple with field i in 0..sizes[i]-1, or a bare int if there is one field."""

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> tuple[Any, Sequence[Any]]:
        """A first state, and each agent's observation of it."""

    @abstractmethod
    def step(
        self, state: Any, actions: Sequence[Any], rng: np.random.Generator
    ) -> tuple[Any, Sequence[Any], Sequence[float], Sequence[bool]]:
        """The next state, observations, rewards and done flags. An agent that is done is given action 0."""

    def initial_outcomes(self) -> Iterable[tuple[float, Any]]:
        """Optional, for exact answers: every (probability, what `initial` would return)."""
        raise NotImplementedError

    def outcomes(self, state: Any, actions: Sequence[int]) -> Iterable[tuple[float, Any]]:
        """Optional, for exact answers: every (probability, what `step` would return)."""
        raise NotImplementedError

    def legal_actions(self, state: Any, agent: int) -> Sequence[int]:
        """Optional: the actions that `agent` may take. It should be able to tell them from what it has seen."""
        return range(self.action_counts[agent])

    def observation_log_likelihood(self, state: Any, actions: Any, agent: int, observation: Any) -> float:
        """For continuous observations: the log of the density of `agent` seeing this, once `actions` led to `state`.

        At the first observation `actions` is None. Defining it selects the continuous planner.
        """
        raise NotImplementedError

    def draw(self, state: Any) -> str:
        """Optional: the state as text, for `coplayer play`."""
        return str(state)

    def shaping_potentials(self, state: Any) -> Sequence[float]:
        """Optional, for `train`: how promising the state is for each agent. Early on, a rise counts as a reward."""
        raise NotImplementedError

    # The rest have long private names, so that a user's own attributes do not clash with them.
    _is_slow = False
    """Whether a step takes so long that the belief should have fewer particles."""

    def _names_of_actions(self, agent: int) -> Sequence[str]:
        return [str(action) for action in range(self.action_counts[agent])]

    def _action_name(self, agent: int, action: Any) -> str:
        return self._names_of_actions(agent)[int(action)]

    def _checked_action(self, agent: int, action: Any) -> Any:
        return whole_number("The action", action, 0, self.action_counts[agent] - 1)

    def _idle_action(self, agent: int) -> Any:
        """For an agent that is done."""
        return 0

    def _random_action(self, state: Any, agent: int, rng: np.random.Generator) -> Any:
        legal = checked_legal(self, state, agent)
        return legal[rng.integers(len(legal))]

    def _check_own_attributes(self) -> None:  # noqa: B027
        """Whatever `check_attributes` must check for one kind of game."""

    def _game_identity(self) -> str:
        """The name by which a population knows its game."""
        return type(self).__name__

    def _rule_settings(self) -> Mapping[str, Any] | None:
        """With the identity, all that fixes the rules, as JSON. None if that is unknown."""
        return None


def check_attributes(game: Any) -> None:
    if not isinstance(game, Game):
        raise InputError(f"Expected a game, not {game!r}. Call coplayer.make, or instantiate a coplayer.Game subclass.")
    game._check_own_attributes()
    sizes_of(f"{game._game_identity()}.action_counts", getattr(game, "action_counts", None), 100_000)
    real_number("discount", game.discount, 0, 1)
    if game.max_steps is not None:
        whole_number("max_steps", game.max_steps, 1, sys.maxsize)
    if game.observation_sizes is not None:
        sizes_of("observation_sizes", game.observation_sizes)


def horizon(game: Game, precision: float) -> int:
    """The first depth at which discount**depth < precision, or the step limit if that comes sooner."""
    depth: float = math.inf if game.max_steps is None else game.max_steps
    if game.discount == 0:
        return 1
    if game.discount < 1 and precision > 0:
        cut = max(0, int(math.log(precision) / math.log(game.discount)) - 1)
        while cut <= MAX_HORIZON and game.discount**cut >= precision:
            cut += 1
        depth = min(depth, cut)
    if depth > MAX_HORIZON:
        remedy = "Set max_steps to at most that, or lower the discount and keep precision above 0."
        raise InputError(f"The game looks over {MAX_HORIZON:,} steps ahead. {remedy}")
    return int(depth)


def episode_length(game: Game) -> int:
    """The most steps of a real episode. Without a step limit it ends when the discount has fallen below 0.01."""
    return horizon(game, 0.01) if game.max_steps is None else int(game.max_steps)


def overrides(instance: object, base: type, *methods: str) -> bool:
    """Whether any of these methods has been replaced, in a subclass or on the instance."""
    return any(getattr(getattr(instance, name), "__func__", None) is not getattr(base, name) for name in methods)


def checked_initial(game: Game, rng: np.random.Generator) -> tuple[Any, Sequence[Any]]:
    result = game.initial(rng)
    try:
        state, observations = result
        if len(observations) == len(game.action_counts):
            return state, observations
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{game._game_identity()}.initial must return (state, observations), with one observation an agent. "
        f"It returned {result!r:.300}."
    )


def checked_step(
    game: Game, state: Any, actions: Sequence[int], rng: np.random.Generator
) -> tuple[Any, Sequence[Any], Sequence[float], Sequence[bool]]:
    return checked_step_result(game, game.step(state, actions, rng))


def checked_step_result(game: Game, result: Any) -> tuple[Any, Sequence[Any], Sequence[float], Sequence[bool]]:
    try:
        _, observations, rewards, done = result
        if len(observations) == len(rewards) == len(done) == len(game.action_counts) and math.isfinite(sum(rewards)):
            return result  # type: ignore[no-any-return]
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{game._game_identity()}.step must return (state, observations, rewards, done), the last three with one entry "
        f"an agent and the rewards finite. It returned {result!r:.300}."
    )


def checked_legal(game: Game, state: Any, agent: int) -> list[int]:
    legal = listed_actions("legal_actions returned", game.legal_actions(state, agent), game.action_counts[agent])
    if not legal:
        raise InputError(f"legal_actions gave agent {agent} no action. Give it one, or mark the agent done.")
    return legal


def listed_actions(source: str, given: Iterable[Any], count: int) -> list[int]:
    listed = list(given)
    if listed and isinstance(listed[0], bool | np.bool_):
        raise InputError(f"{source} a mask. Give the actions themselves, like numpy.flatnonzero(mask).")
    return [whole_number("Each legal action", action, 0, count - 1) for action in listed]
