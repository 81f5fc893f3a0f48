"""What random play shows about the fields of a compiled game's states."""

from typing import NamedTuple

import numpy as np

from coplayer.games.compiled import CompiledGame
from coplayer.inspection.chance import is_nearly_deterministic
from coplayer.inspection.moments import random_episode
from coplayer.native.compiler import Array

_EPISODES, _STEPS = 32, 48


class Fields(NamedTuple):
    states: Array  # [state, field]
    forgets_start: bool  # Whether steps are random, and seldom leave a field with the value that was drawn for it.


def fields_in_play(game: CompiledGame) -> Fields:
    rng = np.random.default_rng(0)
    episodes = [
        np.array([moment.state for moment in random_episode(game, rng, _STEPS)], np.int32) for _ in range(_EPISODES)
    ]
    is_drawn = np.ptp([states[0] for states in episodes], axis=0) > 0
    lasts = np.mean([np.ptp(states, axis=0) == 0 for states in episodes], axis=0) >= 0.5
    return Fields(np.concatenate(episodes), not ((is_drawn & lasts).any() or is_nearly_deterministic(game)))
