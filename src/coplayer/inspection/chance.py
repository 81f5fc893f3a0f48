"""Random play, and how much of a game is left to chance."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.games.game import Game
from coplayer.inspection.actions import idle_action, random_action
from coplayer.inspection.game_calls import checked_initial, checked_step
from coplayer.inspection.game_traits import is_compiled_game
from coplayer.inspection.horizon import episode_length

_STEPS, _NEGLIGIBLE_SHARE = 300, 0.05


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
        actions = [random_action(game, state, a, rng) if a in playing else idle_action(game, a) for a in agents]
        state, observations, rewards, done = checked_step(game, state, tuple(actions), rng)
        yield Seen(observations, [rewards[agent] for agent in playing])
        playing, steps_left = [agent for agent in playing if not done[agent]], steps_left - 1


def is_nearly_deterministic(game: Game) -> bool:
    """Whether a step of random play, made twice, nearly always has the same result.

    A plain Python game is not tried, because its steps may be slow. It counts as random.
    """
    if not is_compiled_game(game):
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
