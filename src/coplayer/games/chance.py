"""How much of a game is left to chance."""

import numpy as np

from coplayer.games.base import Game, episode_length
from coplayer.games.simulator import is_compiled

_STEPS, _NEGLIGIBLE_SHARE = 300, 0.05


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
