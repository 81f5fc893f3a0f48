"""Playing fixed policies against each other, to fill one cell of the empirical game."""

import hashlib
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from coplayer.games.game import Game
from coplayer.games.simulator import Simulator, World, draw_initial
from coplayer.inspection.game_traits import is_continuous
from coplayer.inspection.horizon import episode_length
from coplayer.native.compiler import Array, as_int, kernel
from coplayer.policies import slots
from coplayer.policies.acting import FAITHFUL, follow_step, play_step
from coplayer.policies.cache import HistoryCache, Model
from coplayer.policies.compiled import NO_ACTION
from coplayer.policies.histories import NONE, Histories, follow
from coplayer.policies.pool import Pool
from coplayer.support.intervals import half_width

_CACHE_BYTES, _MOST_CODES = 160 << 20, 200_000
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


@kernel
def play_episodes(world: World, histories: Histories, lineups: Array, steps: int, seats: Array, returns: Array) -> None:
    """`lineups` and `returns` are [episode, agent]."""
    for episode in range(len(lineups)):
        draw_initial(world)
        for agent in range(len(seats)):
            policy, observation = as_int(lineups[episode, agent]), world.observations[agent]
            seats[agent] = follow(histories, agent, policy, NONE, NO_ACTION, observation)
        for _ in range(steps):
            play_step(world, histories, seats, NONE, FAITHFUL)
            playing = False
            for agent in range(len(seats)):
                if seats[agent] != NONE:
                    returns[episode, agent] += world.rewards[agent]
                    playing |= not world.done[agent]
            if not playing:
                break
            follow_step(world, histories, seats, 0)


@kernel
def play_continuous_episodes(pool: slots.Slots, lineups: Array, steps: int, returns: Array) -> None:
    for episode in range(len(lineups)):
        slots.draw_start(pool, lineups[episode])
        slots.follow(pool)
        for _ in range(steps):
            slots.play(pool, as_int(NONE))
            playing = False
            for agent in range(len(pool.done)):
                if pool.seats[slots.CURSOR, agent] != NONE:
                    returns[episode, agent] += pool.rewards[agent]
                    playing |= not pool.done[agent]
            if not playing:
                break
            slots.follow(pool)


class _Court:
    """Its cache lasts between matches, because a policy meets the same histories again and again."""

    def __init__(self, game: Game, models: list[Model]) -> None:
        self._simulator, self._seats = Simulator(game), np.zeros(len(game.action_counts), np.int32)
        self._cache = HistoryCache(models, self._simulator.codes, len(self._seats), _CACHE_BYTES)

    def restart(self, rng: np.random.Generator) -> None:
        self._simulator.restart(rng)
        if self._simulator.world.is_python:
            self._cache.clear()  # Its observation codes have just been forgotten.

    def play(self, lineups: Array, steps: int, returns: Array) -> None:
        if sum(map(len, self._simulator.codes.known)) > _MOST_CODES:
            self._simulator.codes.clear()
            self._cache.clear()
        elif self._cache.is_crowded:
            self._cache.clear()
        self._cache.make_room()
        play_episodes(self._simulator.world, self._cache.histories, lineups, steps, self._seats, returns)


class _ContinuousCourt(Pool):
    def __init__(self, game: Game, models: list[Model]) -> None:
        super().__init__(game, [model.policy for model in models], np.zeros(1), 1, 1)

    def play(self, lineups: Array, steps: int, returns: Array) -> None:
        play_continuous_episodes(self.slots, lineups, steps, returns)


class Arena:
    """Plays matches."""

    def __init__(self, game: Game, models: Mapping[str, Model]) -> None:
        self._game, self._models = game, models
        self._court: _Court | _ContinuousCourt | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Arena, (self._game, self._models)  # The court holds addresses, so each process builds its own.

    def __call__(self, match: Match) -> Score:
        if self._court is None:
            kind = _ContinuousCourt if is_continuous(self._game) else _Court
            self._court = kind(self._game, [*self._models.values()])
        # Seeded by the lineup alone, so a score does not depend on what else is played, or where.
        rng = np.random.default_rng([match.seed, *hashlib.sha256(ascii(match.lineup).encode()).digest()])
        self._court.restart(rng)

        policies = np.array([list(self._models).index(name) for name in match.lineup], np.int32)
        lineups = _seatings(policies, match.episodes, rng) if match.rotates else np.tile(policies, (match.episodes, 1))
        returns, steps = np.zeros(lineups.shape), episode_length(self._game)
        for first in range(0, match.episodes, _EPISODES_PER_CALL):
            batch = slice(first, first + _EPISODES_PER_CALL)
            self._court.play(lineups[batch], steps, returns[batch])

        samples = [returns.mean(1, where=lineups == policy) for policy in policies] if match.rotates else returns.T
        return Score([float(sample.mean()) for sample in samples], [half_width(sample) for sample in samples])


def _seatings(policies: Array, episodes: int, rng: np.random.Generator) -> Array:
    """[episode, agent]: every distinct seating in turn, or random ones if there are too many."""
    if math.factorial(len(policies)) > episodes:
        return rng.permuted(np.tile(policies, (episodes, 1)), axis=1)
    distinct = list(dict.fromkeys(itertools.permutations(policies.tolist())))
    return np.array(distinct, np.int32)[np.arange(episodes) % len(distinct)]
