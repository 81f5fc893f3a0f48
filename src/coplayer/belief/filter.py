"""The particle filter: the paper's initial belief and belief update, by sampling. Either can stop at any time."""

import math
from typing import NamedTuple

import numpy as np

from coplayer.belief.effort import FIRST_DRAWS, RARE_FITS, USUAL_DRAWS, Effort, Window, is_thin
from coplayer.belief.kernels import (
    GOES_ON,
    Draws,
    Evidence,
    merge_links,
    new_draws,
    open_histories,
    propagate,
    sample_starts,
)
from coplayer.belief.particles import (
    SMALLEST_WEIGHT,
    Collector,
    Particles,
    collected,
    cross,
    importance,
    new_collector,
    normalised,
    priority_order,
    spread,
)
from coplayer.games.simulator import Simulator
from coplayer.native.compiler import Array, prepare
from coplayer.policies.cache import HistoryCache
from coplayer.support.pacing import Clock, slices

_SLOW_GAME_SHARE = 0.01
_FIRST_SLICE = 32  # Of a compiled game's draws.


class Outcome(NamedTuple):
    particles: Particles | None  # None if no draw fitted.
    action_may_be_legal: bool
    fits_other_ending: bool
    log_likelihood: float  # Of the evidence, given the earlier particles.


class ParticleFilter:
    rng: np.random.Generator

    def __init__(
        self,
        simulator: Simulator,
        cache: HistoryCache,
        type_policies: Array,
        habits: Array,
        is_slow: bool,
        clock: Clock,
    ) -> None:
        """`type_policies` is [type, agent]: each agent's policy in the cache, or NONE for the planning agent.

        `habits` is [type, noise or softness].
        """
        self.simulator, self.cache, self.clock = simulator, cache, clock
        self._type_policies, self.habits = type_policies, habits
        self._state_size, self._agent_count = len(simulator.world.state), type_policies.shape[1]
        self._rare_share = _SLOW_GAME_SHARE if is_slow else 1.0
        self._first_slice = 1 if simulator.world.is_python or cache.calls_python else _FIRST_SLICE
        self._seats = np.zeros(self._agent_count, np.int32)

    def prepare(self) -> None:
        world, histories, collector = self.simulator.world, self.cache.histories, new_collector(1, 1, 1)
        evidence, grid = Evidence(0, 0, self._seats, GOES_ON), collector.particles.seats
        prepare(sample_starts, world, evidence, 0, collector)
        prepare(open_histories, histories, grid, grid[None], grid)
        picks, draws = collector.size, new_draws(1, 1)
        prepare(
            propagate,
            world,
            histories,
            collector.particles,
            picks,
            evidence,
            self.habits,
            self._seats,
            collector,
            draws,
        )

    def start(self, evidence: Evidence, prior: Array, count: int, window: Window) -> Particles | None:
        """About `count` particles given the first observation, or None if no first state fits it."""
        world = self.simulator.world
        wanted = max(RARE_FITS, count // int(np.count_nonzero(prior)))
        collector = new_collector(wanted, self._state_size, world.observations.size)
        effort = Effort(count, FIRST_DRAWS, window, self.clock, self._rare_share)
        draws = fits = 0
        while True:
            end = draws + effort.next_round(0)
            for size in slices(self.clock, effort.deadline, self._first_slice):
                size = min(size, end - draws)
                fits, draws = fits + sample_starts(world, evidence, size, collector), draws + size
                if draws == end or collector.size[0] == wanted:
                    break
            distinct = int(collector.size[0])
            if distinct == wanted or effort.is_enough(draws, fits, fits, distinct, persists=True):
                break
        starts = collected(collector)
        if starts is None:
            return None

        types, rows, weights = cross(prior, starts.weights, count, self.rng)
        seats = np.empty((len(rows), self._agent_count), np.int32)
        observations = starts.seats.reshape(-1, *world.observations.shape)
        self.cache.make_room(seats.size)
        open_histories(self.cache.histories, self._type_policies[types], observations[rows], seats)
        return normalised(Particles(starts.states[rows], types.astype(np.int32), seats, weights))

    def step(
        self, particles: Particles, evidence: Evidence, count: int, window: Window, *, persists: bool = False
    ) -> Outcome:
        """Step each particle once, the most important first. Those whose step is random then share further draws."""
        capacity = count + len(self._type_policies) + RARE_FITS
        collector = new_collector(capacity, self._state_size, self._agent_count)
        draws = new_draws(len(particles.weights), 3 * capacity)
        tally, job = draws.tally[0], (particles, evidence, collector, draws)
        shares = importance(particles.types, particles.weights)
        order, priorities = priority_order(shares, self.rng)
        taken = self._draw(order, window.firm, *job)
        window = window._replace(last=max(window.last, self.clock() + window.grace))
        while taken < len(order) and is_thin(taken, tally["fits"]) and self.clock() <= window.last:
            taken += self._draw(order[taken : 2 * taken], window.last, *job)
        # A particle stands in for those like it that there was no time or room for.
        weights = particles.weights * (np.maximum(1, priorities[taken] / shares) if taken < len(order) else 1)

        random = np.flatnonzero(draws.is_random)
        effort = Effort(count, USUAL_DRAWS, window, self.clock, self._rare_share)
        while True:
            if tally["links"] > 2 * capacity:
                merge_links(draws)
            fits, links, draw_weights = int(tally["fits"]), tally["links"], weights / np.maximum(draws.tries, 1)
            link_weights = draw_weights[draws.parents[:links]] * draws.likelihoods[:links]
            if len(random) == 0 or collector.size[0] == capacity or links > 2 * capacity:
                break
            # Many fits can weigh less than one draw of a likelier particle, and then that one may yet fit.
            support = fits if evidence.noise or evidence.tolerance else link_weights.sum() / draw_weights[random].max()
            if effort.is_enough(int(tally["draws"]), fits, support, int(collector.size[0]), persists=persists):
                break
            picks = spread(shares[random], effort.next_round(len(random)), self.rng)
            self._draw(random[picks], effort.deadline, *job)
        collector.particles.weights[: collector.size[0]] = np.bincount(draws.successors[:links], link_weights)
        may_be_legal = tally["legal"] > 0 or taken < len(order)
        return Outcome(
            collected(collector),
            may_be_legal,
            tally["wrong_endings"] > 0,
            math.log(max(link_weights.sum(), SMALLEST_WEIGHT)),
        )

    def _draw(
        self, picks: Array, deadline: float, particles: Particles, evidence: Evidence, into: Collector, draws: Draws
    ) -> int:
        """Returns for how many of `picks` there was time and room."""
        done = 0
        for size in slices(self.clock, deadline, self._first_slice):
            part = picks[done : done + size]
            self.cache.make_room(len(part) * self._agent_count)
            world, histories = self.simulator.world, self.cache.histories
            made = propagate(world, histories, particles, part, evidence, self.habits, self._seats, into, draws)
            done += made
            if done == len(picks) or made < len(part):
                break
        return done
