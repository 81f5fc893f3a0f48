"""Playing fixed policies against each other, to fill one cell of the empirical game."""

import hashlib
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from coplayer.games.base import Game, episode_length
from coplayer.games.simulator import Simulator, World, draw_initial
from coplayer.native.compiler import Array, as_int, kernel
from coplayer.policies.acting import follow_step, play_step
from coplayer.policies.cache import HistoryCache, Model
from coplayer.policies.compiled import NO_ACTION
from coplayer.policies.histories import NONE, Histories, follow

_CACHE_BYTES = 160 << 20
_EPISODES_PER_CALL = 20  # Between calls, Python can grow the cache and answer Ctrl-C.


class Match(NamedTuple):
    lineup: tuple[str, ...]
    rotates: bool  # Whether to average over seatings.
    episodes: int
    seed: int


class Score(NamedTuple):
    """The undiscounted return of each place in a lineup."""

    mean_returns: list[float]
    ci95: list[float]


def half_width(samples: Array) -> float:
    """Half of the normal 95% interval of the mean. One sample gives 0."""
    return float(1.96 * np.std(samples, ddof=1) / math.sqrt(len(samples))) if len(samples) > 1 else 0.0


@kernel
def play_episodes(world: World, histories: Histories, lineups: Array, steps: int, seats: Array, returns: Array) -> None:
    """`lineups` and `returns` are [episode, agent]."""
    for episode in range(len(lineups)):
        draw_initial(world)
        for agent in range(len(seats)):
            policy, observation = as_int(lineups[episode, agent]), world.observations[agent]
            seats[agent] = follow(histories, agent, policy, NONE, NO_ACTION, observation)
        for _ in range(steps):
            play_step(world, histories, seats, NONE, 0.0)
            playing = False
            for agent in range(len(seats)):
                if seats[agent] != NONE:
                    returns[episode, agent] += world.rewards[agent]
                    playing |= not world.done[agent]
            if not playing:
                break
            follow_step(world, histories, seats, 0)


class Arena:
    """Plays matches. Its cache lasts between them, because a policy meets the same histories again and again."""

    def __init__(self, game: Game, models: Mapping[str, Model]) -> None:
        self._game, self._models = game, models
        self._engine: tuple[Simulator, HistoryCache] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Arena, (self._game, self._models)  # The engine holds addresses, so each process builds its own.

    def __call__(self, match: Match) -> Score:
        if self._engine is None:
            simulator = Simulator(self._game)
            cache = HistoryCache(list(self._models.values()), simulator.codes, len(match.lineup), _CACHE_BYTES)
            self._engine = simulator, cache
        simulator, cache = self._engine
        # Seeded by the lineup alone, so a score does not depend on what else is played, or where.
        rng = np.random.default_rng([match.seed, *hashlib.sha256(ascii(match.lineup).encode()).digest()])
        simulator.restart(rng)
        if simulator.world.is_python:
            cache.clear()  # Its observation codes have just been forgotten.

        policies = np.array([list(self._models).index(name) for name in match.lineup], np.int32)
        lineups = _seatings(policies, match.episodes, rng) if match.rotates else np.tile(policies, (match.episodes, 1))
        returns, seats = np.zeros(lineups.shape), np.zeros(len(policies), np.int32)
        steps = episode_length(self._game)
        for first in range(0, match.episodes, _EPISODES_PER_CALL):
            if cache.is_crowded:
                cache.clear()
            cache.make_room()
            batch = slice(first, first + _EPISODES_PER_CALL)
            play_episodes(simulator.world, cache.histories, lineups[batch], steps, seats, returns[batch])

        samples = [returns.mean(1, where=lineups == policy) for policy in policies] if match.rotates else returns.T
        return Score([float(sample.mean()) for sample in samples], [half_width(sample) for sample in samples])


def _seatings(policies: Array, episodes: int, rng: np.random.Generator) -> Array:
    """[episode, agent]: every distinct seating in turn, or random ones if there are too many."""
    if math.factorial(len(policies)) > episodes:
        return rng.permuted(np.tile(policies, (episodes, 1)), axis=1)
    distinct = list(dict.fromkeys(itertools.permutations(policies.tolist())))
    return np.array(distinct, np.int32)[np.arange(episodes) % len(distinct)]
