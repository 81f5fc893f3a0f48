"""Bringing back what resampling has lost of the first state, by resample-move (Gilks and Berzuini 2001).

A hidden fact that never changes is drawn only once, so a filter that has dropped the true value never finds it again.
A lineage is all the random numbers of one simulated episode. Changing a few of those behind its first state gives a
similar episode, which Metropolis's rule takes if it fits the evidence too. That needs no knowledge of the state.
"""

import math
from typing import NamedTuple

import numpy as np

from coplayer.belief.draws import Evidence
from coplayer.belief.filter import ParticleFilter, Retraced
from coplayer.belief.particles import evenly_picked, joined, rows_of, spread
from coplayer.belief.starts import Starts
from coplayer.model.interface import Particles
from coplayer.model.world import OBJECT
from coplayer.native.compiler import Array
from coplayer.native.random import TAPE
from coplayer.native.tapes import LONGEST_TAPE, change_tapes, new_tapes, tapes_of

_MOST, _MOST_IF_HURRIED, _FEWEST = 1024, 128, 32  # Lineages.
_TRIAL_TAPES = 16
_COMPILED_EFFORT = 4  # Times the sweeps and the steps.
_SWEEPS, _MOST_TRIES = 10, 24  # After a step that only one lineage fits; and of a step that few do.
_DEPLETED = 0.25  # Of the particles, as an effective sample size.
_LARGEST_SAMPLE = 2048  # From which that is judged.
_CLEAR_GAIN, _BACKING_OFF = 1.3, 0.3
_NEW_SEED_CHANCE, _NEW_TYPE_CHANCE = 0.1, 0.05
_STEPS_PER_PARTICLE, _STEPS_PER_PARTICLE_IF_LOST = 100, 500  # In one update that has no deadline.


class _Chains(NamedTuple):
    types: Array  # [lineage]
    tapes: Array  # [lineage, word]
    seeds: Array  # [lineage, step]
    fits: Array  # [lineage]: its log-likelihood.

    def at(self, rows: Array) -> "_Chains":
        return _Chains(*(array[rows] for array in self))


class _OutOfTimeError(Exception):
    pass


class Lineages:
    """For one episode. They do nothing until the belief is depleted, and then catch up as time allows."""

    def __init__(self, particle_filter: ParticleFilter, prior: Array, particle_count: int, *, is_timed: bool) -> None:
        self._filter, self._rng, self._prior = particle_filter, particle_filter.rng, prior
        is_hurried = is_timed and particle_filter.simulator.calls_python
        self._count = max(_FEWEST, min(particle_count // 2, _MOST_IF_HURRIED if is_hurried else _MOST))
        self._particle_count, self._is_timed = particle_count, is_timed
        self._sample_size = max(_FEWEST, min(particle_count, _LARGEST_SAMPLE))
        self._threshold = _DEPLETED * self._sample_size
        self._chains: _Chains | None = None
        self._is_compiled = particle_filter.simulator.world.kind != OBJECT
        self._effort = 1 if particle_filter.simulator.calls_python else _COMPILED_EFFORT
        self._halves = 1  # Of a tape's words, that a first state reads.
        self._sweeps_owed = self._steps_left = 0
        self._deadline = math.inf

    def are_needed(self, first: Particles) -> bool:
        """Not if the first states are few. Those that cannot be hashed look many to the filter."""
        return self._variety(first) >= self._threshold

    def begin_with(self, starts: Starts, halves: int) -> None:
        """For a first observation that lineages drawn at random would never fit. They read this many `halves`."""
        picked = starts.at(np.arange(self._count) % len(starts.types))
        has_turns = self._filter.simulator.world.has_turns
        types = picked.types if has_turns else spread(self._prior, self._count, self._rng).astype(np.int32)
        self._chains = _Chains(types, tapes_of(picked.halves), picked.seeds[:, None], np.zeros(self._count))
        self._halves = halves

    def renewed(self, held: Particles, episode: list[Evidence], deadline: float) -> Particles:
        """The belief after this episode, with more variety if it has too little and more can be found in time."""
        if self._filter.simulator.world.is_weighed and len(held.weights) > self._threshold:  # Its steps make new ones.
            return held
        if (variety := self._variety(held)) >= self._threshold:
            return held
        if (found := self._caught_up(episode, deadline, _STEPS_PER_PARTICLE)) is None:
            return held
        gain = self._variety(found) / variety
        if gain >= _CLEAR_GAIN:
            self._threshold = max(self._threshold, gain * variety / _CLEAR_GAIN)
            return joined([found, held._replace(weights=held.weights / gain**2)])
        if 8 * variety < self._count:  # So the evidence itself leaves no more.
            self._threshold = max(_BACKING_OFF * variety, min(variety, 1.5) - 0.01)
        return held

    def found_again(self, episode: list[Evidence], deadline: float) -> Particles | None:
        """For when no particle fits the episode's last step."""
        return self._caught_up(episode, deadline, _STEPS_PER_PARTICLE_IF_LOST)

    def take_back(self, length: int) -> None:
        """Only this many steps of the evidence stand as they were."""
        if self._chains and self._chains.seeds.shape[1] > length:
            self._chains = None

    def _variety(self, particles: Particles) -> float:
        """The effective number of different states, as far as a sample shows."""
        rows, weights = evenly_picked(particles.weights, self._sample_size)
        keys = self._filter.simulator.keys_of(particles.states[rows])
        shares = np.bincount(np.unique(keys ^ particles.types[rows], return_inverse=True)[1], weights)
        return float(1 / np.square(np.sort(shares)).sum())

    def _caught_up(self, episode: list[Evidence], deadline: float, steps_per_particle: int) -> Particles | None:
        self._deadline, self._steps_left = deadline, self._effort * steps_per_particle * self._particle_count
        reached, ends = self._chains.seeds.shape[1] if self._chains else 0, None
        self._sweeps_owed = min(self._sweeps_owed, 1)
        try:
            self._chains = self._chains or self._first_chains(episode)
            while self._sweeps_owed or self._chains.seeds.shape[1] < len(episode):
                if self._sweeps_owed:
                    self._sweep(episode, ends)
                    self._sweeps_owed -= 1
                else:
                    ends = self._extend(episode)
                    if self._is_timed and self._chains.seeds.shape[1] < len(episode):
                        self._sweeps_owed = min(self._sweeps_owed, 1)
        except _OutOfTimeError:
            if self._chains is None:
                return None
            if self._chains.seeds.shape[1] < len(episode):
                if self._chains.seeds.shape[1] == reached and self._count >= 2 * _FEWEST:  # It would never catch up.
                    self._count //= 2
                    self._chains = self._chains.at(np.arange(self._count))
                return None
        return ends and ends._replace(weights=np.full(self._count, 1 / self._count))

    def _first_chains(self, episode: list[Evidence]) -> _Chains:
        """Their tapes are as long as a first state needs."""
        rng, types = self._rng, spread(self._prior, self._count, self._rng).astype(np.int32)
        blank = _Chains(
            types, new_tapes(rng, self._count, 0), np.zeros((self._count, 0), np.uint64), np.zeros(self._count)
        )
        trial = self._with_seed(
            blank.at(np.arange(_TRIAL_TAPES))._replace(tapes=new_tapes(rng, _TRIAL_TAPES, LONGEST_TAPE))
        )
        self._halves = int(np.clip(self._retrace(trial, episode).drawn, 1, 2 * LONGEST_TAPE))
        return blank._replace(tapes=new_tapes(rng, self._count, (self._halves + 1) // 2))

    def _with_seed(self, chains: _Chains) -> _Chains:
        return chains._replace(seeds=np.column_stack([chains.seeds, self._new_seeds(len(chains.types))]))

    def _new_seeds(self, count: int) -> Array:
        return self._rng.integers(1, 2**63, count, np.uint64)

    def _retrace(self, chains: _Chains, episode: list[Evidence]) -> Retraced:
        steps = chains.seeds.shape[1]
        self._steps_left -= chains.seeds.size
        if self._filter.clock() > self._deadline or (self._steps_left < 0 and not self._is_timed):
            raise _OutOfTimeError
        retraced = self._filter.retrace(chains.types, chains.tapes, chains.seeds, episode[:steps], self._deadline)
        if retraced is None:
            raise _OutOfTimeError
        return retraced

    def _extend(self, episode: list[Evidence]) -> Particles:
        """By one step, and returns where they end. Each further try is of changed lineages, in case none could fit."""
        assert self._chains is not None
        survivors, gains, ends = [], [], []
        while True:
            tried, is_first = self._with_seed(self._chains), self._chains.seeds.shape[1] == 0
            if is_first:
                tried = tried._replace(tapes=new_tapes(self._rng, self._count, tried.tapes.shape[1] - TAPE))
            retraced = self._retrace(tried, episode)
            survivors.append(tried.at(retraced.rows)._replace(fits=retraced.fits))
            gains += (retraced.fits - tried.fits[retraced.rows]).tolist()
            ends.append(retraced.particles)
            if 4 * len(gains) >= self._count or (gains and len(ends) >= _MOST_TRIES):
                break
            if not is_first:
                self._sweep(episode, None)
        picks = spread(np.exp(np.array(gains) - max(gains)), self._count, self._rng)
        self._chains = _Chains(*map(np.concatenate, zip(*survivors, strict=True))).at(picks)
        self._sweeps_owed = round(self._effort * _SWEEPS * (1 - len(np.unique(picks)) / self._count))
        return rows_of(Particles(*map(np.concatenate, zip(*ends, strict=True))), picks)

    def _sweep(self, episode: list[Evidence], ends: Particles | None) -> None:
        """Offer each lineage one change, and keep their `ends` up to date."""
        chains, rng = self._chains, self._rng
        assert chains is not None
        offered, kinds = chains.at(np.arange(self._count)), rng.random(self._count)
        reseeded, retyped = np.flatnonzero(kinds < _NEW_SEED_CHANCE), np.flatnonzero(kinds > 1 - _NEW_TYPE_CHANCE)
        offered.seeds[reseeded, rng.integers(offered.seeds.shape[1], size=len(reseeded))] = self._new_seeds(
            len(reseeded)
        )
        offered.types[retyped] = rng.choice(len(self._prior), len(retyped), p=self._prior / self._prior.sum())
        change_tapes(
            offered.tapes,
            np.flatnonzero((kinds >= _NEW_SEED_CHANCE) & (kinds <= 1 - _NEW_TYPE_CHANCE)),
            self._halves,
            rng,
            is_compiled=self._is_compiled,
        )
        rows, fits, moved, _ = self._retrace(offered, episode)
        taken = np.flatnonzero(np.log1p(-rng.random(len(rows))) <= fits - chains.fits[rows])
        offered.fits[rows] = fits
        for held, new in zip(chains, offered, strict=True):
            held[rows[taken]] = new[rows[taken]]
        for held, new in zip(ends or (), moved, strict=False):
            held[rows[taken]] = new[taken]
