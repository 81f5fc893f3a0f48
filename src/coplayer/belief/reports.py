"""What the caller tells of one step, and the checks that it must pass."""

import enum
import functools
import math
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.evidence import EITHER, ENDED, GOES_ON
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.continuous_game import CompiledContinuousGame, checked_observation
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import checked_action
from coplayer.contracts.inspection.evidence import ContinuityWatch, as_observed_state, as_state, rewards_repeat
from coplayer.contracts.inspection.game_traits import has_turns, require_discrete_actions
from coplayer.contracts.inspection.observations import as_observation
from coplayer.errors import InputError
from coplayer.model.simulator import Simulator
from coplayer.objects.values import frozen
from coplayer.support.checks import real_number, whole_number
from coplayer.support.warning import warn_caller

OtherActions = Iterable[tuple[int, int]]
"""The (agent, action) of some moves, in the order in which they were made."""


class _Missing(enum.Enum):
    """The type of `MISSING`. An enum's member stays the same object when it is pickled or copied."""

    MISSING = enum.auto()

    def __repr__(self) -> str:
        return "coplayer.MISSING"

    __str__ = __repr__


MISSING = _Missing.MISSING
"""Stands for an observation that did not come, in `update`. The belief then makes a prediction step."""


class Report(NamedTuple):
    """What the caller tells of one step, once it has been checked."""

    observation: Any  # Or MISSING.
    action: Any = NO_ACTION
    ending: int = GOES_ON
    reward: float = math.nan
    states: tuple[Any, ...] = ()  # The state, if it is known.
    other_actions: tuple[tuple[int, int], ...] = ()
    may_have_ended: bool = False  # Whether the episode may be over, though the caller has not said so.
    is_last: bool = False  # Whether it is surely over.

    @property
    def state(self) -> Any:
        return self.states[0] if self.states else None


class ReportChecker:
    """Turns the arguments of `reset` and `update` into a `Report`, or raises InputError. It changes no belief."""

    def __init__(self, game: Game, agent: int, simulator: Simulator) -> None:
        self._game = game
        self._agent = agent
        self._simulator = simulator
        self.continuity = ContinuityWatch(game, agent)

    def first(self, observation: Any, state: Any, other_actions: OtherActions | None) -> Report:
        """The report of the agent's first turn."""
        if observation is MISSING:
            raise InputError("The first observation cannot be MISSING. Call reset once the agent has seen something.")
        given = self._other_actions(other_actions)
        if given and not has_turns(self._game):
            raise InputError("In a game without turns, nobody acts before reset. Pass other_actions to update.")
        return self._seen(observation, state)._replace(other_actions=given)

    def later(
        self,
        action: Any,
        observation: Any,
        *,
        step: int,
        done: bool | None,
        reward: float | None,
        state: Any,
        other_actions: OtherActions | None,
    ) -> Report:
        """The report of the agent's action number `step`, counted from 1, and of what followed."""
        game = self._game
        action = checked_action(game, self._agent, action)
        if done is not None and np.ndim(done) != 0:
            raise InputError(f"done is this agent's own flag, not {done!r}. Pass done[{self._agent}].")
        is_at_limit = step == game.max_steps
        return self._seen(observation, state)._replace(
            action=action,
            ending=EITHER if is_at_limit else ENDED if done else GOES_ON,
            reward=math.nan if reward is None else self._reward(reward),
            other_actions=self._other_actions(other_actions),
            # With turns, the agent cannot count the steps, and `step` need not report their limit.
            may_have_ended=done is None or (has_turns(game) and game.max_steps is not None),
            is_last=bool(is_at_limit or done),
        )

    def weighted_states(self, states: Iterable[tuple[float, Any]]) -> list[tuple[float, Any]]:
        """List the (weight, state), with each state in the game's own form. The posterior checks the weights."""
        try:
            pairs = [(weight, state) for weight, state in states]
        except (TypeError, ValueError):
            raise InputError(f"states must be a list of (weight, state), not {states!r:.60}.") from None
        return [(weight, as_state(self._game, state)) for weight, state in pairs]

    def _seen(self, observation: Any, state: Any) -> Report:
        if observation is not MISSING:
            observation = as_observation(self._game, observation, self._agent)
            if isinstance(self._game, CompiledContinuousGame):
                observation = tuple(checked_observation(self._game, observation).tolist())
            self._simulator.codes.encode(self._agent, observation)
            self.continuity.inspect([observation])
        if state is None:
            return Report(observation)
        state = as_observed_state(self._game, state, observation)
        self._simulator.encode_state(state)
        frozen(state)
        return Report(observation, states=(state,))

    def _other_actions(self, given: OtherActions | None) -> tuple[tuple[int, int], ...]:
        try:
            pairs = [] if given is None else [(agent, action) for agent, action in given]
        except (TypeError, ValueError):
            form = "a list of (agent, action), like [(1, 0)]"
            raise InputError(f"other_actions must be {form}, not {given!r:.60}.") from None
        checked = tuple(self._other_action(agent, action) for agent, action in pairs)
        agents = [agent for agent, _ in checked]
        if len(set(agents)) < len(agents) and not has_turns(self._game):
            cause = f"other_actions has several actions of agent {max(agents, key=agents.count)}"
            raise InputError(f"{cause}, who acts once a step in a game without turns. Call update for each step.")
        return checked

    def _other_action(self, agent: Any, action: Any) -> tuple[int, int]:
        require_discrete_actions(self._game, "other_actions")
        counts = self._game.action_counts
        other = whole_number("Each agent in other_actions", agent, 0, len(counts) - 1)
        if other == self._agent:
            raise InputError(f"other_actions names agent {other}, which is this agent itself. Leave its actions out.")
        return other, whole_number(f"The action of agent {other} in other_actions", action, 0, counts[other] - 1)

    def _reward(self, reward: Any) -> float:
        if np.ndim(reward) != 0:
            raise InputError(f"reward is this agent's own, not {reward!r:.60}. Pass rewards[{self._agent}].")
        number = real_number("reward", reward, -sys.float_info.max)
        return number if self._rewards_repeat else math.nan

    @functools.cached_property
    def _rewards_repeat(self) -> bool:
        if not (repeat := rewards_repeat(self._game)):
            cause = "the game's rewards are continuous, so no simulated one would match"
            warn_caller(f"reward= is left unused: {cause}. Leave it out.")
        return repeat
