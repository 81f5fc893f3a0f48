"""Whether what a planner is told can be compared with what its game simulates."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.game import Game
from coplayer.contracts.inspection.chance import random_play
from coplayer.contracts.inspection.fractions import fractions, refuse_continuous_observations
from coplayer.contracts.inspection.game_traits import has_likelihood, has_turns, is_slow
from coplayer.objects.values import difference_in_form

_INSPECTIONS = 60  # Of a planner's first observations, real and simulated, for signs that they are continuous.
_STEPS_FOR_FORMS = 30  # Of random play. They only add to a message.
_STEPS_FOR_REWARDS = 300  # Of random play, enough for discrete rewards to come again.
_SLOW_STEPS_FOR_REWARDS = 100  # Of a library's environment.
_MOST_DISTINCT_SHARE = 0.8  # If more of the fractional rewards come only once, they are drawn from a density.


@singledispatch
def as_state(game: Game, given: Any) -> Any:
    """The game's state, from what a user passes for one."""
    return given


@singledispatch
def as_observed_state(game: Game, given: Any, observation: Any) -> Any:
    """Like `as_state`, where the planning agent's observation of that state is at hand too."""
    return as_state(game, given)


@singledispatch
def realigned(game: Game, state: Any, agent: int, observation: Any) -> Any:
    """A state that gives this real observation more nearly, if rounding has made this one drift. Otherwise itself."""
    return state


def can_realign(game: Game) -> bool:
    return realigned.dispatch(type(game)) is not realigned.dispatch(object) and not has_likelihood(game)


SampledHistories = Iterator[list[list[int]]]
"""Ways to an observation. Each has, for every step of the agent, the choices of chance and of the others."""
HistorySampler = Callable[[np.random.Generator], SampledHistories]
"""Draws them. While it searches for the first, it gives empty ones, so that its caller can stop it."""


class LastTurn(NamedTuple):
    """What a sampler may go on from."""

    state: Any  # One that fits all that the agent had seen by then. None if the belief was lost.
    sampler: HistorySampler | None  # That turn's.
    action: int


@singledispatch
def history_sampler(game: Game, agent: int, observation: Any, last: LastTurn | None = None) -> HistorySampler | None:
    """The game's own sampler of the histories that give this real observation, if it has one."""
    return None


def may_have_sampler(game: Game) -> bool:
    return history_sampler.dispatch(type(game)) is not history_sampler.dispatch(Game)


class ContinuityWatch:
    """Refuses a game with continuous observations and no likelihood."""

    def __init__(self, game: Game, agent: int) -> None:
        self._game = game
        self._agent = agent
        self._inspections_left = _INSPECTIONS if game.observation_sizes is None and not has_likelihood(game) else 0

    def inspect(self, observations: Iterable[Any]) -> None:
        """Try the game if one of these observations has a fraction. Trying takes steps, so no other game is tried."""
        if self._inspections_left and any(map(fractions, observations)):
            refuse_continuous_observations(self._game, self._agent)
            self._inspections_left = 0
        self._inspections_left = max(0, self._inspections_left - 1)


def difference_from_game(game: Game, agent: int, observation: Any, *, is_first: bool) -> str | None:
    """A sentence on how the observation differs in form from all that a little random play shows at such a step."""
    differences: Counter[str | None] = Counter()
    for seen in random_play(game, _STEPS_FOR_FORMS):
        simulated = seen.observations[agent]
        if simulated is not None if has_turns(game) else is_first == (len(seen.rewards) == 0):
            differences[difference_in_form(observation, simulated)] += 1
    return None if None in differences or not differences else differences.most_common(1)[0][0]


def rewards_repeat(game: Game) -> bool:
    """Whether a simulated reward can be expected to equal a real one, as one that is drawn from a density cannot."""
    rewards: list[float] = []
    with contextlib.suppress(Exception):  # A faulty game fails again when it is used, with a fitting message.
        for seen in random_play(game, _SLOW_STEPS_FOR_REWARDS if is_slow(game) else _STEPS_FOR_REWARDS):
            rewards += {float(reward) for reward in seen.rewards if reward % 1}
    once = sum(count == 1 for count in Counter(rewards).values())
    return once <= max(3, _MOST_DISTINCT_SHARE * len(rewards))
