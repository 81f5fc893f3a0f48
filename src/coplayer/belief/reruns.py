"""Bringing back what resampling has lost, by filtering the episode again in spare time and pooling the results.

A sharp observation can leave a handful of particles of a belief that had room for only a sample. Their steps cost next
to nothing, so there is then time for other samples. These also know by now which types are worth drawing.
"""

import math

import numpy as np

from coplayer.belief.draws import Evidence
from coplayer.belief.effort import Window
from coplayer.belief.filter import Outcome, ParticleFilter
from coplayer.belief.particles import merged
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array

DEPLETED = 0.15  # Of the particles.
_LEAST_TYPE_SHARE = 0.02
_STEP_SHARE = 0.25  # Of a real step's seconds, for one of a rerun.
_LATE_SHARE = 0.1  # By which the last one may pass its deadline.
_STEPS_PER_UPDATE = 8  # If there is no deadline.
_SETTLED = 0.1  # A rerun that adds less than this share of its weight in new states has found the belief whole.
_SETTLED_RERUNS = 2


class Reruns:
    """For one episode."""

    def __init__(self, particle_filter: ParticleFilter, prior: Array, count: int, seconds: float) -> None:
        self._filter, self._prior, self._count, self._seconds = particle_filter, prior / prior.sum(), count, seconds
        self.particles: Particles | None = None
        """Where the present rerun has got to."""
        self._steps = 0
        self._log_likelihood = 0.0
        self._shares = self._prior  # [type]: of the present rerun.
        self._efforts = self._prior.copy()  # [type]: the shares of all that the belief is pooled from.
        self._wanted = 0  # How many more must find nothing new.

    def note(self, outcome: Outcome) -> None:
        """Of a real step."""
        if outcome.is_sample:
            self._wanted = _SETTLED_RERUNS

    def take_back(self, length: int) -> None:
        """Only this many steps of the evidence stand as they were."""
        if self._steps > length:
            self.particles = None

    def renewed(self, held: Particles, log_likelihood: float, episode: list[Evidence], deadline: float) -> Particles:
        """`held` is the belief after this episode, by which its evidence has this likelihood."""
        while self._wanted and len(held.weights) < DEPLETED * self._count:
            found = self.caught_up(held, episode, deadline)
            if found is None:
                break
            held = self._pooled(held, found, self._log_likelihood - log_likelihood)
            if self._seconds == math.inf:
                break
        return held

    def caught_up(self, held: Particles, episode: list[Evidence], deadline: float) -> Particles | None:
        """The end of a rerun, if one gets there in time. `held` tells which types are likely."""
        clock, is_timed, made = self._filter.clock, self._seconds < math.inf, 0
        while self._wanted and clock() < deadline and (is_timed or made < _STEPS_PER_UPDATE):
            firm = min(clock() + _STEP_SHARE * self._seconds, deadline + _LATE_SHARE * self._seconds)
            window = Window(clock(), firm, firm) if is_timed else Window(math.inf, math.inf, deadline)
            if self.particles is None:
                self._begin(held)
                outcome = self._filter.start(episode[0], self._shares, self._count, window)
            else:
                outcome = self._filter.step(self.particles, episode[self._steps], self._count, window, False)
            self.particles = outcome.particles
            self._steps += 1
            self._log_likelihood += outcome.log_likelihood
            made += 1
            if self.particles is not None and self._steps == len(episode):
                self.particles = None
                return outcome.particles
        return None

    def _begin(self, held: Particles) -> None:
        shares = np.bincount(held.types, held.weights, len(self._prior))
        shares[shares < _LEAST_TYPE_SHARE * shares.max()] = 0
        self._shares = shares / shares.sum()
        self._steps, self._log_likelihood = 0, 0.0

    def _pooled(self, held: Particles, found: Particles, log_ratio: float) -> Particles:
        """Each counts for a type as much as it has drawn that type (Veach and Guibas's balance heuristic, 1995)."""
        earlier, self._efforts = self._efforts, self._efforts + self._shares
        gain = math.exp(min(log_ratio, 100.0))
        held_weights = held.weights * earlier[held.types] / self._efforts[held.types]
        found_weights = found.weights * gain * self._prior[found.types] / self._efforts[found.types]
        keys_of = self._filter.simulator.keys_of
        is_new = ~np.isin(keys_of(found.states), keys_of(held.states))
        self._wanted -= bool(found.weights[is_new].sum() < _SETTLED)
        return merged([held._replace(weights=held_weights), found._replace(weights=found_weights)])
