"""Random play, and how much of a game is left to chance."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coplayer.errors import InputError
from coplayer.games.base import Game, checked_initial, checked_step, episode_length
from coplayer.games.continuous import LIKELIHOOD_REMEDY
from coplayer.games.observations import parts
from coplayer.games.simulator import is_compiled

_STEPS, _NEGLIGIBLE_SHARE = 300, 0.05
_REDRAWS, _REDRAWN_STEPS, _MOST_PARTS = 1000, 30, 200


class Seen(NamedTuple):
    observations: Sequence[Any]
    rewards: Sequence[float]  # Of the agents that were playing, so none at the start of an episode.


def random_play(game: Game, steps: int) -> Iterator[Seen]:
    """The same for every call."""
    rng, playing, steps_left = np.random.default_rng(0), list[int](), 0
    for _ in range(steps):
        if steps_left == 0 or not playing:
            state, observations = checked_initial(game, rng)
            playing, steps_left = list(range(len(observations))), episode_length(game)
            yield Seen(observations, ())
        agents = range(len(observations))
        actions = [game._random_action(state, a, rng) if a in playing else game._idle_action(a) for a in agents]
        state, observations, rewards, done = checked_step(game, state, tuple(actions), rng)
        yield Seen(observations, [rewards[agent] for agent in playing])
        playing, steps_left = [agent for agent in playing if not done[agent]], steps_left - 1


def is_nearly_deterministic(game: Game) -> bool:
    """Whether a step of random play, made twice, nearly always has the same result.

    A plain Python game is not tried, because its steps may be slow. It counts as random.
    """
    if not is_compiled(game):
        return False
    rng, differing, steps_left = np.random.default_rng(0), 0, 0
    for _ in range(_STEPS):
        if steps_left == 0:
            state, steps_left = game.initial(rng)[0], episode_length(game)
        actions = rng.integers(game.action_counts).tolist()
        result = game.step(state, actions, rng)
        differing += result != game.step(state, actions, rng)
        state, steps_left = result[0], 0 if any(result[3]) else steps_left - 1
    return differing <= _NEGLIGIBLE_SHARE * _STEPS


def fractions(observation: Any) -> dict[str, float]:
    """The numbers among its first parts that are not whole, by their place."""
    try:
        first = list(itertools.islice(parts(observation), _MOST_PARTS))
    except RecursionError:  # An object that refers to itself.
        return {}
    return {place: part for place, part in first if isinstance(part, float) and part % 1}


def refuse_continuous_observations(game: Game, agent: int) -> None:
    """They are continuous if a start or a step, made again and again, keeps giving new values of some number."""
    rng, agents = np.random.default_rng(0), range(len(game.action_counts))

    def refuse_if_new(observe: Callable[[], Any]) -> None:
        seen: dict[str, set[float]] = defaultdict(set)
        repeated: dict[str, set[float]] = defaultdict(set)
        for draw in range(_REDRAWS):
            for place, part in fractions(observe()[1][agent]).items():
                (repeated if part in seen[place] else seen)[place].add(part)
            # A number may be clipped at two ends, or be there only at times.
            if draw > 8 and not any(len(seen[place]) > draw / 3 and len(repeated[place]) <= 2 for place in seen):
                return
        raise InputError(
            f"{game._game_identity()} gives agent {agent} continuous observations, which no particle would ever "
            f"match. {LIKELIHOOD_REMEDY} Or round the observations."
        )

    refuse_if_new(partial(checked_initial, game, rng))
    steps_left = 0
    for _ in range(_REDRAWN_STEPS):
        if steps_left == 0:
            state, steps_left = checked_initial(game, rng)[0], episode_length(game)
        step = partial(checked_step, game, state, tuple(game._random_action(state, a, rng) for a in agents), rng)
        refuse_if_new(step)
        state, _, _, done = step()
        steps_left = 0 if any(done) else steps_left - 1
