"""Noticing continuous observations in a game that gives no likelihood for them."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from coplayer.errors import InputError
from coplayer.games.game import Game, identity
from coplayer.inspection.actions import random_action
from coplayer.inspection.attributes import LIKELIHOOD_REMEDY
from coplayer.inspection.game_calls import checked_initial, checked_step
from coplayer.inspection.horizon import episode_length
from coplayer.support.values import parts

_REDRAWS, _REDRAWN_STEPS, _MOST_PARTS = 1000, 30, 200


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
            f"{identity(game)} gives agent {agent} continuous observations, which no particle would ever "
            f"match. {LIKELIHOOD_REMEDY} Or round the observations."
        )

    refuse_if_new(partial(checked_initial, game, rng))
    steps_left = 0
    for _ in range(_REDRAWN_STEPS):
        if steps_left == 0:
            state, steps_left = checked_initial(game, rng)[0], episode_length(game)
        step = partial(checked_step, game, state, tuple(random_action(game, state, a, rng) for a in agents), rng)
        refuse_if_new(step)
        state, _, _, done = step()
        steps_left = 0 if any(done) else steps_left - 1
