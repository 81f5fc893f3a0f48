"""First states for an observation that hardly any draw matches, such as a hand of cards or a scattered map.

A start is known by the random numbers that make it. Those of a near miss are changed, one at a time, until it fits, and
real-valued parts are solved for by Gauss-Newton steps. Metropolis's rule then spreads copies of it over all that the
observation leaves open. None of this needs any knowledge of the state.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coplayer.belief.draws import Evidence
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.likeness import Likeness, Measure
from coplayer.belief.particles import merged, rows_of, thinned
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array
from coplayer.native.tapes import LONGEST_TAPE, tapes_of

_BATCH = 24
_STALL, _STALL_PER_HALF = 200, 4  # Tries without a gain, after which a climb ends.
_CLIMBS, _RESTARTS = 12, 10
_FADING, _LEAST_PROMISE, _HARM = 0.5, 0.03, 0.6
_NUDGE, _LEAST_SLOPE = 2**18, 1e-9
_NEWTON_STEPS, _DAMPINGS = 12, np.array([1, 0.5, 0.2, 0.05])
_CHAINS, _MOST_CHAINS, _LEAST_SWEEPS, _TYPE_SWEEPS = 24, 256, 3, 4
_PROBES, _CHANGES_EACH, _QUIET_PER_HALF = 2, 3, 3
# The kinds of proposal: a share of the halves that seem not to matter, or a few of any. And what a success is worth.
_FREE_RATES, _OTHER_COUNTS, _WORTH = (1, 1 / 4, 1 / 16), (1, 2.5), np.array([3, 2, 1, 1, 1])


class Starts(NamedTuple):
    """Each is all that is random in an episode until the planning agent's first turn."""

    types: Array  # [start]
    halves: Array  # [start, half]: the tape of its first state, in 32 bits each.
    seeds: Array  # [start]: for the others' moves.

    def at(self, rows: Array | Sequence[int]) -> "Starts":
        return Starts(*(array[rows] for array in self))


class _Tried(NamedTuple):
    starts: Starts
    numbers: Array  # [start, place]: of the observation.
    fits: Array  # [start]

    def at(self, row: int) -> "_Tried":
        return _Tried(self.starts.at([row]), self.numbers[[row]], self.fits[[row]])


class _OutOfTimeError(Exception):
    pass


class StartSearch:
    def __init__(self, particle_filter: ParticleFilter, evidence: Evidence, prior: Array, deadline: float) -> None:
        self._filter, self._rng, self._clock = particle_filter, particle_filter.rng, particle_filter.clock
        self._keys = particle_filter.simulator.keys_of
        self._prior = prior / prior.sum()
        self._started = self._clock()
        self._deadline = deadline
        self._has_turns = particle_filter.simulator.world.has_turns
        self._likeness = Likeness(particle_filter.simulator.codes.decode(evidence.observation.tolist()))
        self._evidence = evidence._replace(is_rough=bool(self._likeness.is_fraction.any()))
        self._length = 2 * LONGEST_TAPE
        self._promise = np.ones(self._length)  # How often a half has lately changed the observation without harm.
        self._matters = np.zeros(self._length, bool)  # Whether it has ever changed it.
        self._is_smooth = np.zeros(self._length, bool)
        self._moves = np.ones((len(_WORTH), 2))  # By kind of proposal: those that changed a state, and all.
        self.drawn = 0
        """The most halves that a start has read."""
        self.tries = 0
        self.is_varied = False
        """Whether first observations are so many that they hardly ever repeat."""
        self.is_rough = False
        """Whether its starts give the observation only to within rounding."""
        self.found: Starts | None = None

    @property
    def pace(self) -> float:
        """Tries a second, so far."""
        return self.tries / max(self._clock() - self._started, 1e-6)

    def find(self, hint: Starts | None) -> bool:
        """Whether there is a start that fits. Those of a `hint` are tried first."""
        try:
            first = self._try(self._new(_BATCH))
            self.is_varied = len(np.unique(np.nan_to_num(first.numbers), axis=0)) > _BATCH / 2
            self._length = min(self._length, 2 * self.drawn + 16) if hint is None else hint.halves.shape[1]
            for _ in range(_RESTARTS if self.is_varied and self.drawn > 2 else self.drawn > 0):
                candidates = self._new(_BATCH)
                if hint is not None:
                    candidates = candidates._replace(
                        halves=hint.halves[self._rng.integers(len(hint.types), size=_BATCH)]
                    )
                if (found := self._descend(self._try(candidates))) is not None:
                    self.found = found.starts
                    # An observation that has been rounded may be met exactly by a start that is not the real one.
                    self.is_rough = bool(self._is_smooth.any() or (found.numbers[0] != self._likeness.target).any())
                    break
        except _OutOfTimeError:
            pass
        return self.found is not None

    def spread(self, count: int, tries: float) -> Particles:
        """About `count` particles given the observation, in about this many more tries."""
        assert self.found is not None
        self._deadline, most_tries = math.inf, self.tries + tries
        if count == 1:
            return self._reach(self.found)[1]
        found = self._more_starts(self.found, self.tries + tries / 3)
        self._probe(self.found)
        self.found = found.at(np.arange(max(_CHAINS, len(found.types))) % len(found.types))
        return self.sample(count, most_tries - self.tries)

    def sample(self, count: int, tries: float, deadline: float = math.inf) -> Particles:
        """Move the starts that were found on, and pool the states that they pass through."""
        assert self.found is not None
        begun_at, (rows, ends) = self.tries, self._reach(self.found)
        chains = self.found.at(rows)
        pooled: list[Particles] = []
        changes = 0
        while len(pooled) < _LEAST_SWEEPS or (self.tries - begun_at < tries and changes < _CHANGES_EACH * count):
            changes += self._offer(chains, ends, *self._with_new_halves(chains))
            for _ in range(self._has_turns * (1 if pooled else _TYPE_SWEEPS)):
                self._offer(chains, ends, self._new(len(rows))._replace(halves=chains.halves), None)
            pooled.append(rows_of(ends, np.arange(len(rows))))
            leaves_nothing_open = not changes and len(pooled) * len(rows) > 2 * _CHAINS + _QUIET_PER_HALF * self.drawn
            if leaves_nothing_open or self._clock() > deadline:
                break
        self.found = chains
        return thinned(merged(pooled[len(pooled) // 4 :]), count, self._rng)

    def _new(self, count: int) -> Starts:
        types = self._rng.choice(len(self._prior), count, p=self._prior).astype(np.int32)
        return Starts(types, self._words(count, self._length), self._rng.integers(1, 2**63, count, np.uint64))

    def _words(self, *shape: int) -> Array:
        return self._rng.integers(2**32, size=shape, dtype=np.uint32)

    def _reach(self, starts: Starts) -> tuple[Array, Particles]:
        retraced, _ = self._filter.begin(starts.types, tapes_of(starts.halves), starts.seeds, self._evidence)
        self.tries += len(starts.types)
        return retraced.rows, retraced.particles._replace(weights=np.ones(len(retraced.rows)))

    def _try(self, starts: Starts) -> _Tried:
        if self._clock() > self._deadline:
            raise _OutOfTimeError
        retraced, codes = self._filter.begin(starts.types, tapes_of(starts.halves), starts.seeds, self._evidence)
        self.drawn = min(max(self.drawn, retraced.drawn), self._length)
        self.tries += len(codes)
        numbers = self._likeness.rows(list(map(self._filter.simulator.codes.decode, codes.tolist())))
        return _Tried(starts, numbers, np.isin(np.arange(len(codes)), retraced.rows))

    def _descend(self, tried: _Tried) -> _Tried | None:
        best = tried.at(int(np.argmin(self._likeness.measures[0](tried.numbers) - tried.fits)))
        measures = self._likeness.measures
        for climb, measure in zip(range(_CLIMBS), itertools.cycle(measures), strict=False):
            if climb >= len(measures) and not best.fits[0]:  # No single change leads on, so one must do harm.
                best = self._changed(best, self._promising_halves()[:1])
            self._promise[:] = np.maximum(self._promise, 0.5 * self._matters)
            best = self._solved(best)
            if best.fits[0]:
                return best
            best = self._climbed(best, measure)
        return self._solved(best) if best.fits[0] else None

    def _climbed(self, best: _Tried, measure: Measure) -> _Tried:
        """Changes that do no harm are taken too: they may open the way for one that helps."""
        distance, gained_at = measure(best.numbers)[0], self.tries
        stall = _STALL_PER_HALF * self.drawn + (_BATCH if self._is_smooth.any() or not self.is_varied else _STALL)
        while not best.fits[0] and self.tries - gained_at < stall:
            tried = self._changed(best, halves := self._promising_halves())
            distances = measure(tried.numbers) - tried.fits
            were_useful = _have_changed(tried.numbers, best.numbers) & (distances < distance + _HARM)
            for half, was_useful in zip(halves.tolist(), were_useful.tolist(), strict=True):
                self._promise[half] += _FADING * (was_useful - self._promise[half])
            order = np.argsort(distances, kind="stable")
            earlier, least, harmless = best, distances[order[0]], order[distances[order] <= distance]
            best = tried.at(order[0]) if least <= distance else best
            if len(harmless) > 1 and not best.fits[0]:
                unions = self._try(_unions(earlier.starts, tried.starts, harmless, distances[harmless] < distance))
                together = measure(unions.numbers) - unions.fits
                if together.min() <= least:
                    best, least = unions.at(int(together.argmin())), together.min()
            if least < distance - 1e-9:
                # Guessing could improve a real number for ever, and solving is quicker.
                is_clear = least < distance - 0.05 or not self._is_smooth.any()
                distance, gained_at = least, self.tries if is_clear else gained_at
        return best

    def _promising_halves(self) -> Array:
        weights = self._promise[: self.drawn] + _LEAST_PROMISE
        return np.asarray(self._rng.choice(self.drawn, _BATCH, p=weights / weights.sum()))

    def _changed(self, base: _Tried, halves: Array) -> _Tried:
        """One start for each of these halves, in which that is drawn anew."""
        starts = base.starts.at(np.zeros(len(halves), int))
        starts.halves[np.arange(len(halves)), halves] = self._words(len(halves))
        alone = len(halves)
        if self._has_turns and not base.fits[0]:  # The others' first moves may be what is wrong.
            alone -= len(halves) // 4
            others = self._new(len(halves) - alone)
            starts.types[alone:], starts.seeds[alone:] = others.types, others.seeds
            starts.halves[alone::2] = base.starts.halves
        tried = self._try(starts)
        self._matters[halves[:alone][_have_changed(tried.numbers[:alone], base.numbers)]] = True
        return tried

    def _solved(self, best: _Tried) -> _Tried:
        """With the real-valued parts of its observation as close to the target's as they can be brought."""
        is_fraction, target = self._likeness.is_fraction, self._likeness.target
        if not is_fraction.any() or np.array_equal(best.numbers[0], target):
            return best

        def errors(tried: _Tried) -> Array:
            return np.nan_to_num(tried.numbers - target, nan=1e6)[:, is_fraction]

        is_fresh, error = True, np.linalg.norm(errors(best))
        for _ in range(_NEWTON_STEPS):
            if is_fresh:
                halves, slopes = self._slopes(best)
            change = np.linalg.lstsq(slopes[:, is_fraction].T, -errors(best)[0], rcond=1e-3)[0]
            starts = best.starts.at(np.zeros(len(_DAMPINGS), int))
            starts.halves[:, halves] = (
                (starts.halves[:, halves] + np.outer(_DAMPINGS, change)).round().clip(0, 2**32 - 1)
            )
            tried = self._try(starts)
            sizes = np.linalg.norm(errors(tried), axis=1)
            is_slow = not sizes.min() < error / 10
            if sizes.min() < error:
                best = tried.at(int(sizes.argmin()))
            if is_slow and (best.fits[0] or (is_fresh and not sizes.min() < 0.9 * error)):
                break
            is_fresh, error = is_slow, min(error, sizes.min())
        return best

    def _slopes(self, base: _Tried) -> tuple[Array, Array]:
        """The halves on which the observation depends smoothly, and by how much [half, place]."""
        halves = np.arange(self.drawn)
        starts = base.starts.at(np.zeros(self.drawn, int))
        nudges = np.where(base.starts.halves[0, halves] < 2**31, _NUDGE, -_NUDGE)
        starts.halves[halves, halves] = starts.halves[halves, halves] + nudges
        changes = np.nan_to_num(self._try(starts).numbers - base.numbers)
        is_smooth = (abs(changes) > _LEAST_SLOPE * (1 + abs(self._likeness.target))).any(axis=1)
        is_smooth &= ~changes[:, ~self._likeness.is_fraction].any(axis=1) | (abs(changes).max(axis=1) < 0.5)
        self._is_smooth[halves] |= is_smooth
        return halves[is_smooth], (changes / nudges[:, None])[is_smooth]

    def _probe(self, start: Starts) -> None:
        """Find out which halves matter to this start. On the way to it, they may have had other jobs."""
        base = self._try(start)
        self._matters[:] = self._is_smooth[:] = False
        if self._likeness.is_fraction.any():
            self._slopes(base)
        for _ in range(_PROBES):
            if len(unsure := np.flatnonzero(~self._matters[: self.drawn])):
                self._changed(base, unsure)

    def _more_starts(self, found: Starts, most_tries: float) -> Starts:
        """Single changes cannot lead from every start that fits to every other."""
        each, starts, state = self.tries, [found], self._keys(self._reach(found)[1].states)
        while len(starts) < _MOST_CHAINS and self.tries + each < most_tries:
            before = self.tries
            another = self._descend(self._try(self._new(_BATCH)))
            each = self.tries - before
            if another is not None:
                gaps = abs(another.starts.halves[0].astype(float) - found.halves[0])[self._is_smooth[: self._length]]
                if (len(gaps) and gaps.max() < _NUDGE) or self._keys(self._reach(another.starts)[1].states) == state:
                    break  # It is the same again, so there are few.
                starts.append(another.starts)
        return Starts(*map(np.concatenate, zip(*starts, strict=True)))

    def _with_new_halves(self, chains: Starts) -> tuple[Starts, Array]:
        """A proposal for each, as likely as its reverse, and its kind. Kinds that changed states come more often."""
        count, drawn = len(chains.types), self.drawn
        is_open = ~(self._is_smooth | np.roll(self._is_smooth, 1))[:drawn]  # Each has a low half too.
        is_free = is_open & ~self._matters[:drawn]
        # What is hidden may be tied to what is seen, so the last kinds change one or two of any.
        rates = np.vstack([np.outer(_FREE_RATES, is_free), np.outer(_OTHER_COUNTS, is_open) / max(2, is_open.sum())])
        merits = np.square(self._moves[:, 0] / self._moves[:, 1] * _WORTH)
        kinds = self._rng.choice(len(rates), count, p=0.8 * merits / merits.sum() + 0.2 / len(rates))
        offered = chains.at(np.arange(count))
        is_redrawn = self._rng.random((count, drawn)) < rates[kinds]
        np.copyto(offered.halves[:, :drawn], self._words(count, drawn), where=is_redrawn)
        return offered, kinds

    def _offer(self, chains: Starts, ends: Particles, offered: Starts, kinds: Array | None) -> int:
        """Take those that fit. Returns how many of them have another state."""
        rows, moved = self._reach(offered)
        changed = rows[self._keys(ends.states[rows]) != self._keys(moved.states)]
        for held, new in zip(chains, offered, strict=True):
            held[rows] = new[rows]
        for held, new in zip(ends, moved, strict=True):
            held[rows] = new
        for column, counted in enumerate(() if kinds is None else (kinds[changed], kinds)):
            self._moves[:, column] += np.bincount(counted, minlength=len(self._moves))
        return len(changed)


def _have_changed(numbers: Array, earlier: Array) -> Array:
    return np.asarray((abs(numbers - earlier) > 1e-6 * (1 + abs(earlier))).any(axis=1))


def _unions(base: Starts, changed: Starts, rows: Array, have_gained: Array) -> Starts:
    """With the changes of all these rows, and with those that have gained. The first rows have the last word."""
    unions = changed.at(rows[[0, 0]])
    for row, has_gained in list(zip(rows, have_gained, strict=True))[::-1]:
        is_changed = changed.halves[row] != base.halves[0]
        unions.halves[: 1 + int(has_gained), is_changed] = changed.halves[row, is_changed]
    return unions
