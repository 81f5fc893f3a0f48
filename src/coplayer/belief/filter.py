"""The particle filter: the paper's initial belief and belief update, by sampling."""

from typing import NamedTuple

import numpy as np

from coplayer.belief.kernels import GOES_ON, Evidence, open_histories, propagate, sample_starts
from coplayer.belief.particles import Particles, collected, new_collector, normalised, share_draws
from coplayer.games.simulator import Simulator
from coplayer.native.compiler import Array, prepare
from coplayer.policies.cache import HistoryCache

# A round is as many draws as there are particles. Rounds go on until half that many draws fit, or for longer if
# hardly any do.
_ROUNDS, _ROUNDS_IF_SCARCE, _SCARCE = 3, 16, 30
_FIRST_ROUNDS, _FIRST_ROUNDS_IF_SCARCE = 8, 128


class Outcome(NamedTuple):
    particles: Particles | None  # None if no draw fitted.
    action_is_legal: bool
    fits_other_ending: bool


class ParticleFilter:
    rng: np.random.Generator

    def __init__(self, simulator: Simulator, cache: HistoryCache, type_policies: Array, prior: Array) -> None:
        """`type_policies` is [type, agent]: each agent's policy in the cache, or NONE for the planning agent."""
        self.simulator, self.cache = simulator, cache
        self._type_policies, self._prior = type_policies, prior
        self._state_size, self._agent_count = len(simulator.world.state), type_policies.shape[1]
        self._seats = np.zeros(self._agent_count, np.int32)

    def prepare(self) -> None:
        world, histories, collector = self.simulator.world, self.cache.histories, new_collector(1, 1, 1)
        evidence, grid = Evidence(0, 0, self._seats, GOES_ON), collector.particles.seats
        prepare(sample_starts, world, evidence, 0, 0, collector)
        prepare(open_histories, histories, grid, grid[None], grid)
        prepare(propagate, world, histories, collector.particles, collector.size, evidence, self._seats, collector)

    def start(self, evidence: Evidence, count: int) -> Particles | None:
        """About `count` particles given the first observation, or None if no first state fits it."""
        world = self.simulator.world
        collector = new_collector(count + _SCARCE, self._state_size, world.observations.size)
        sample_starts(world, evidence, _FIRST_ROUNDS * count, count, collector)
        if collector.particles.weights[: collector.size[0]].sum() < min(_SCARCE, count) and not evidence.tolerance:
            sample_starts(world, evidence, _FIRST_ROUNDS_IF_SCARCE * count, _SCARCE, collector)
        starts = collected(collector)
        if starts is None:
            return None

        types, rows, weights = self._pair_with_types(starts.weights, count)
        seats = np.empty((len(rows), self._agent_count), np.int32)
        observations = starts.seats[rows].reshape(len(rows), *world.observations.shape)
        self.cache.make_room(seats.size)
        open_histories(self.cache.histories, self._type_policies[types], observations, seats)
        return normalised(Particles(starts.states[rows], types.astype(np.int32), seats, weights))

    def step(self, particles: Particles, evidence: Evidence, count: int) -> Outcome:
        collector = new_collector(2 * count, self._state_size, self._agent_count)
        legal = fitting = wrong_ending = 0
        for finished_rounds in range(_ROUNDS_IF_SCARCE):
            if 2 * fitting >= count or (finished_rounds >= _ROUNDS and fitting >= _SCARCE):
                break
            draws, weights = share_draws(particles.types, particles.weights, count, self.rng)
            self.cache.make_room(count * self._agent_count)
            world, histories, weighted = self.simulator.world, self.cache.histories, particles._replace(weights=weights)
            *counts, any_random = propagate(world, histories, weighted, draws, evidence, self._seats, collector)
            legal, fitting, wrong_ending = legal + counts[0], fitting + counts[1], wrong_ending + counts[2]
            if not any_random and draws.all():
                break  # This round was exact.
        return Outcome(collected(collector), legal > 0, wrong_ending > 0)

    def _pair_with_types(self, start_weights: Array, count: int) -> tuple[Array, Array, Array]:
        """The type, first state and weight of each pair. Every pair is made if there is room."""
        possible = np.flatnonzero(self._prior)
        share = max(1, count // len(possible))
        if len(start_weights) <= share:
            rows = np.tile(np.arange(len(start_weights)), (len(possible), 1))
            within_type = start_weights[rows]
        else:
            positions = (np.arange(share) + self.rng.random((len(possible), 1))) / share
            rows = np.searchsorted(np.cumsum(start_weights)[:-1], positions, side="right")
            within_type = np.full(rows.shape, 1 / share)
        return np.repeat(possible, rows.shape[1]), rows.ravel(), (self._prior[possible, None] * within_type).ravel()
