"""Spreading starts that fit over all that the observation leaves open, by Metropolis's rule."""

import numpy as np

from coplayer.belief.particles import merged, rows_of, thinned
from coplayer.belief.starts.trier import Starts, Trier
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array

_CHAINS, _LEAST_SWEEPS, _TYPE_SWEEPS = 24, 3, 4
_PROBES, _CHANGES_EACH, _QUIET_PER_HALF = 2, 3, 3
# The kinds of proposal: a share of the halves that seem not to matter, a few of any, or two that move the same number
# of the observation. And what a success is worth.
_FREE_RATES, _OTHER_COUNTS, _WORTH = (1, 1 / 4, 1 / 16), (1, 2.5), np.array([3, 2, 1, 1, 1, 3])


class Chains:
    def __init__(self, trier: Trier, found: Starts) -> None:
        self._trier = trier
        self._pairs = np.zeros((0, 2), int)
        self._moves = np.ones((len(_WORTH), 2))  # By kind of proposal: those that changed a state, and all.
        self._probe(found.at([0]))
        self.starts = found.at(np.arange(max(_CHAINS, len(found.types))) % len(found.types))

    def sample(self, count: int, tries: float, deadline: float) -> Particles:
        """Move the starts on, and pool the states that they pass through."""
        begun_at, (rows, ends) = self._trier.tries, self._trier.reach(self.starts)
        chains = self.starts.at(rows)
        pooled: list[Particles] = []
        changes = 0
        while len(pooled) < _LEAST_SWEEPS or (self._trier.tries - begun_at < tries and changes < _CHANGES_EACH * count):
            changes += self._offer(chains, ends, *self._with_new_halves(chains))
            for _ in range(self._trier.has_turns * (1 if pooled else _TYPE_SWEEPS)):
                self._offer(chains, ends, self._trier.new(len(rows))._replace(halves=chains.halves), None)
            pooled.append(rows_of(ends, np.arange(len(rows))))
            quiet_tries = 2 * _CHAINS + _QUIET_PER_HALF * self._trier.drawn
            leaves_nothing_open = not changes and len(pooled) * len(rows) > quiet_tries
            if leaves_nothing_open or self._trier.clock() > deadline:
                break
        self.starts = chains
        return thinned(merged(pooled[len(pooled) // 4 :]), count, self._trier.rng)

    def _probe(self, start: Starts) -> None:
        """Find out which halves matter to this start. On the way to it, they may have had other jobs."""
        base = self._trier.attempt(start)
        self._trier.matters[:] = self._trier.is_smooth[:] = False
        if self._trier.likeness.is_fraction.any():
            self._trier.slopes(base)
        for _ in range(_PROBES):
            if len(unsure := np.flatnonzero(~self._trier.matters[: self._trier.drawn])):
                self._trier.changed(base, unsure)
        if len(halves := np.flatnonzero(self._trier.matters & ~self._trier.is_smooth)):
            moved = np.array([self._trier.moved[half] for half in halves.tolist()], np.float32)
            self._pairs = halves[np.argwhere(np.triu(moved @ moved.T, 1))]

    def _with_new_halves(self, chains: Starts) -> tuple[Starts, Array]:
        """A proposal for each, as likely as its reverse, and its kind. Kinds that changed states come more often."""
        count, drawn = len(chains.types), self._trier.drawn
        is_open = ~(self._trier.is_smooth | np.roll(self._trier.is_smooth, 1))[:drawn]  # Each has a low half too.
        is_free = is_open & ~self._trier.matters[:drawn]
        # What is hidden may be tied to what is seen, so the last kinds change one or two of any.
        rates = np.vstack([np.outer(_FREE_RATES, is_free), np.outer(_OTHER_COUNTS, is_open) / max(2, is_open.sum())])
        rates = np.vstack([rates, rates[0] * (len(self._pairs) == 0)])
        merits = np.square(self._moves[:, 0] / self._moves[:, 1] * _WORTH)
        kinds = self._trier.rng.choice(len(rates), count, p=0.8 * merits / merits.sum() + 0.2 / len(rates))
        offered = chains.at(np.arange(count))
        is_redrawn = self._trier.rng.random((count, drawn)) < rates[kinds]
        if len(self._pairs):
            rows = np.flatnonzero(kinds == len(rates) - 1)
            is_redrawn[rows[:, None], self._trier.rng.choice(self._pairs, len(rows))] = True
        np.copyto(offered.halves[:, :drawn], self._trier.words(count, drawn), where=is_redrawn)
        return offered, kinds

    def _offer(self, chains: Starts, ends: Particles, offered: Starts, kinds: Array | None) -> int:
        """Take those that fit. Returns how many of them have another state."""
        rows, moved = self._trier.reach(offered)
        changed = rows[self._trier.keys(ends.states[rows]) != self._trier.keys(moved.states)]
        for held, new in zip(chains, offered, strict=True):
            held[rows] = new[rows]
        for held, new in zip(ends, moved, strict=True):
            held[rows] = new
        for column, counted in enumerate(() if kinds is None else (kinds[changed], kinds)):
            self._moves[:, column] += np.bincount(counted, minlength=len(self._moves))
        return len(changed)
