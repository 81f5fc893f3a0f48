"""The particle filter: the paper's initial belief and belief update, by sampling."""

import itertools
import time
from typing import NamedTuple

import numpy as np

from coplayer.belief.kernels import GOES_ON, Evidence, open_histories, propagate, sample_starts
from coplayer.belief.particles import Particles, collected, cross, new_collector, normalised, share_draws
from coplayer.games.simulator import Simulator
from coplayer.native.compiler import Array, prepare
from coplayer.policies.cache import HistoryCache

# A round is as many draws as there are particles. Rounds go on until half that many draws fit, or up to these limits.
_ROUNDS, _ROUNDS_IF_SCARCE, _SCARCE = 3, 16, 30
_FIRST_ROUNDS = 8
# If fits are still scarce then, the observation is a rare one, and it takes far more draws to weigh its explanations.
_RARE_FITS, _RARE_DRAWS, _DRAWS_IF_NONE_FIT = 400, 8_000_000, 300_000
_SLOW_GAME_SHARE = 0.01


class Outcome(NamedTuple):
    particles: Particles | None  # None if no draw fitted.
    action_is_legal: bool
    fits_other_ending: bool


class ParticleFilter:
    rng: np.random.Generator
    deadline: float
    """After this reading of `time.monotonic`, the filter makes do with the fits that it has."""

    def __init__(
        self,
        simulator: Simulator,
        cache: HistoryCache,
        type_policies: Array,
        prior: Array,
        is_slow: bool,
        draw_seconds: float,
    ) -> None:
        """`type_policies` is [type, agent]: each agent's policy in the cache, or NONE for the planning agent."""
        self.simulator, self.cache = simulator, cache
        self._type_policies, self._prior = type_policies, prior
        self._state_size, self._agent_count = len(simulator.world.state), type_policies.shape[1]
        self._draw_share = _SLOW_GAME_SHARE if is_slow else 1.0
        self.draw_seconds = draw_seconds
        self._seats = np.zeros(self._agent_count, np.int32)

    def prepare(self) -> None:
        world, histories, collector = self.simulator.world, self.cache.histories, new_collector(1, 1, 1)
        evidence, grid = Evidence(0, 0, self._seats, GOES_ON), collector.particles.seats
        prepare(sample_starts, world, evidence, 0, collector)
        prepare(open_histories, histories, grid, grid[None], grid)
        prepare(propagate, world, histories, collector.particles, collector.size, evidence, self._seats, collector)

    def start(self, evidence: Evidence, count: int) -> Particles | None:
        """About `count` particles given the first observation, or None if no first state fits it."""
        world = self.simulator.world
        collector = new_collector(2 * count + _RARE_FITS, self._state_size, world.observations.size)
        fitting, started = 0, time.monotonic()
        for rounds in itertools.count(1):
            fitting += sample_starts(world, evidence, count, collector)
            if rounds <= _FIRST_ROUNDS:
                is_enough = fitting >= count or (rounds == _FIRST_ROUNDS and fitting >= _SCARCE)
            else:
                is_enough = self._has_tried_enough(fitting, rounds * count, started, persists=True)
            if is_enough:
                break
        starts = collected(collector)
        if starts is None:
            return None

        types, rows, weights = cross(self._prior, starts.weights, count, self.rng)
        seats = np.empty((len(rows), self._agent_count), np.int32)
        observations = starts.seats[rows].reshape(len(rows), *world.observations.shape)
        self.cache.make_room(seats.size)
        open_histories(self.cache.histories, self._type_policies[types], observations, seats)
        return normalised(Particles(starts.states[rows], types.astype(np.int32), seats, weights))

    def step(self, particles: Particles, evidence: Evidence, count: int, *, persists: bool = False) -> Outcome:
        """With `persists`, it goes on drawing for long even if nothing has fitted."""
        collector = new_collector(2 * count + _RARE_FITS, self._state_size, self._agent_count)
        legal = fitting = wrong_ending = 0
        started = time.monotonic()
        for rounds in itertools.count(1):
            draws, weights = share_draws(particles.types, particles.weights, count, self.rng)
            self.cache.make_room(count * self._agent_count)
            world, histories, weighted = self.simulator.world, self.cache.histories, particles._replace(weights=weights)
            *counts, any_random = propagate(world, histories, weighted, draws, evidence, self._seats, collector)
            legal, fitting, wrong_ending = legal + counts[0], fitting + counts[1], wrong_ending + counts[2]
            # Many fits can weigh less than one draw of a likelier particle, and then that one may yet fit.
            heaviest_draw = (weights / np.maximum(draws, 1)).max()
            support = min(fitting, collector.particles.weights[: collector.size[0]].sum() / heaviest_draw)
            support = fitting if evidence.noise or evidence.tolerance else support
            if rounds <= _ROUNDS_IF_SCARCE:
                is_enough = support >= min(_SCARCE, count / 8) and (2 * fitting >= count or rounds >= _ROUNDS)
            else:
                is_enough = self._has_tried_enough(int(support), rounds * count, started, persists or fitting > 0)
            was_exact = not any_random and draws.all()
            if is_enough or was_exact or collector.size[0] + count > len(collector.keys):
                break
        return Outcome(collected(collector), legal > 0, wrong_ending > 0)

    def _has_tried_enough(self, fitting: int, draws: int, started: float, persists: bool) -> bool:
        limit = _RARE_DRAWS if fitting else _DRAWS_IF_NONE_FIT if persists else 0
        is_late = time.monotonic() > min(self.deadline, started + self.draw_seconds)
        return fitting >= _RARE_FITS or draws >= limit * self._draw_share or is_late
