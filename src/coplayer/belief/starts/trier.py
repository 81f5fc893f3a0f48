"""Trying starts, and noting which of their random numbers the observation depends on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coplayer.belief.draws import Evidence
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.starts.likeness import Likeness
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array
from coplayer.native.tapes import LONGEST_TAPE, tapes_of

BATCH = 24
NUDGE, _LEAST_SLOPE = 2**18, 1e-9


class Starts(NamedTuple):
    """Each is all that is random in an episode until the planning agent's first turn."""

    types: Array  # [start]
    halves: Array  # [start, half]: the tape of its first state, in 32 bits each.
    seeds: Array  # [start]: for the others' moves.

    def at(self, rows: Array | Sequence[int]) -> "Starts":
        return Starts(*(array[rows] for array in self))


class Tried(NamedTuple):
    starts: Starts
    numbers: Array  # [start, place]: of the observation.
    fits: Array  # [start]

    def at(self, row: int) -> "Tried":
        return Tried(self.starts.at([row]), self.numbers[[row]], self.fits[[row]])


class OutOfTimeError(Exception):
    pass


class Trier:
    def __init__(self, particle_filter: ParticleFilter, evidence: Evidence, prior: Array, deadline: float) -> None:
        self._filter = particle_filter
        self._prior = prior / prior.sum()
        self.rng = particle_filter.rng
        self.clock = particle_filter.clock
        self.keys = particle_filter.simulator.keys_of
        self.has_turns = particle_filter.simulator.world.has_turns
        self.deadline = deadline
        self.likeness = Likeness(particle_filter.simulator.codes.decode(evidence.observation.tolist()))
        self._evidence = evidence._replace(is_rough=bool(self.likeness.is_fraction.any()))
        self.length = 2 * LONGEST_TAPE
        self.tries = 0
        self.drawn = 0
        """The most halves that a start has read."""
        self.matters = np.zeros(self.length, bool)
        """[half]: whether it has ever changed the observation."""
        self.moved: dict[int, Array] = {}
        """By such a half, the places that it changed the last time."""
        self.is_smooth = np.zeros(self.length, bool)

    def new(self, count: int) -> Starts:
        types = self.rng.choice(len(self._prior), count, p=self._prior).astype(np.int32)
        return Starts(types, self.words(count, self.length), self.rng.integers(1, 2**63, count, np.uint64))

    def words(self, *shape: int) -> Array:
        return self.rng.integers(2**32, size=shape, dtype=np.uint32)

    def reach(self, starts: Starts) -> tuple[Array, Particles]:
        retraced, _ = self._filter.begin(starts.types, tapes_of(starts.halves), starts.seeds, self._evidence)
        self.tries += len(starts.types)
        return retraced.rows, retraced.particles._replace(weights=np.ones(len(retraced.rows)))

    def attempt(self, starts: Starts) -> Tried:
        if self.clock() > self.deadline:
            raise OutOfTimeError
        retraced, codes = self._filter.begin(starts.types, tapes_of(starts.halves), starts.seeds, self._evidence)
        self.drawn = min(max(self.drawn, retraced.drawn), self.length)
        self.tries += len(codes)
        numbers = self.likeness.rows(list(map(self._filter.simulator.codes.decode, codes.tolist())))
        return Tried(starts, numbers, np.isin(np.arange(len(codes)), retraced.rows))

    def changed(self, base: Tried, halves: Array) -> Tried:
        """One start for each of these halves, in which that is drawn anew."""
        starts = base.starts.at(np.zeros(len(halves), int))
        starts.halves[np.arange(len(halves)), halves] = self.words(len(halves))
        alone = len(halves)
        if self.has_turns and not base.fits[0]:  # The others' first moves may be what is wrong.
            alone -= len(halves) // 4
            others = self.new(len(halves) - alone)
            starts.types[alone:], starts.seeds[alone:] = others.types, others.seeds
            starts.halves[alone::2] = base.starts.halves
        tried = self.attempt(starts)
        for half, places in zip(halves[:alone].tolist(), changes(tried.numbers, base.numbers), strict=False):
            if places.any():
                self.matters[half], self.moved[half] = True, places
        return tried

    def slopes(self, base: Tried) -> tuple[Array, Array]:
        """The halves on which the observation depends smoothly, and by how much [half, place]."""
        halves = np.arange(self.drawn)
        starts = base.starts.at(np.zeros(self.drawn, int))
        nudges = np.where(base.starts.halves[0, halves] < 2**31, NUDGE, -NUDGE)
        starts.halves[halves, halves] = starts.halves[halves, halves] + nudges
        changes = np.nan_to_num(self.attempt(starts).numbers - base.numbers)
        is_smooth = (abs(changes) > _LEAST_SLOPE * (1 + abs(self.likeness.target))).any(axis=1)
        is_smooth &= ~changes[:, ~self.likeness.is_fraction].any(axis=1) | (abs(changes).max(axis=1) < 0.5)
        self.is_smooth[halves] |= is_smooth
        return halves[is_smooth], (changes / nudges[:, None])[is_smooth]


def changes(numbers: Array, earlier: Array) -> Array:
    return np.asarray(abs(numbers - earlier) > 1e-6 * (1 + abs(earlier)))
