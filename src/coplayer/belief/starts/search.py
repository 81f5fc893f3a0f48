"""The search for an episode's first particles."""

import contextlib
import math

import numpy as np

from coplayer.belief.draws import Evidence
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.starts.chains import Chains
from coplayer.belief.starts.descent import Descent
from coplayer.belief.starts.trier import BATCH, NUDGE, OutOfTimeError, Starts, Trier
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array

_RESTARTS, _MOST_STARTS = 10, 256
_REPEATS = 5  # If this many further searches all end in the first state, there is hardly any other.


class StartSearch:
    def __init__(self, particle_filter: ParticleFilter, evidence: Evidence, prior: Array, deadline: float) -> None:
        self._trier = Trier(particle_filter, evidence, prior, deadline)
        self._descend = Descent(self._trier).descend
        self._chains: Chains | None = None
        self._started = particle_filter.clock()
        self.is_varied = False
        """Whether first observations are so many that they hardly ever repeat."""
        self.is_rough = False
        """Whether its starts give the observation only to within rounding."""
        self.found: Starts | None = None

    @property
    def drawn(self) -> int:
        return self._trier.drawn

    @property
    def pace(self) -> float:
        """Tries a second, so far."""
        return self._trier.tries / max(self._trier.clock() - self._started, 1e-6)

    def find(self, hint: Starts | None) -> bool:
        """Whether there is a start that fits. Those of a `hint` are tried first."""
        with contextlib.suppress(OutOfTimeError):
            first = self._trier.attempt(self._trier.new(BATCH))
            self.is_varied = len(np.unique(np.nan_to_num(first.numbers), axis=0)) > BATCH / 2
            if self.is_varied:  # Otherwise plain draws would have found it.
                self._restart_until_found(hint)
        return self.found is not None

    def _restart_until_found(self, hint: Starts | None) -> None:
        trier = self._trier
        trier.length = min(trier.length, 2 * trier.drawn + 16) if hint is None else hint.halves.shape[1]
        for _ in range(_RESTARTS if trier.drawn > 2 else trier.drawn > 0):
            candidates = trier.new(BATCH)
            if hint is not None:
                candidates = candidates._replace(halves=hint.halves[trier.rng.integers(len(hint.types), size=BATCH)])
            if (found := self._descend(trier.attempt(candidates))) is not None:
                self.found = found.starts
                # An observation that has been rounded may be met exactly by a start that is not the real one.
                self.is_rough = bool(trier.is_smooth.any() or (found.numbers[0] != trier.likeness.target).any())
                return

    def spread(self, count: int, tries: float) -> Particles:
        """About `count` particles given the observation, in about this many more tries."""
        assert self.found is not None
        self._trier.deadline, most_tries = math.inf, self._trier.tries + tries
        if count == 1:
            return self._trier.reach(self.found)[1]
        self.found = self._more_starts(self.found, self._trier.tries + tries / 3)
        return self.sample(count, most_tries - self._trier.tries)

    def sample(self, count: int, tries: float, deadline: float = math.inf) -> Particles:
        """Further particles from the starts that were found."""
        assert self.found is not None
        self._chains = self._chains or Chains(self._trier, self.found)
        particles = self._chains.sample(count, tries, deadline)
        self.found = self._chains.starts
        return particles

    def _more_starts(self, found: Starts, most_tries: float) -> Starts:
        """Single changes cannot lead from every start that fits to every other."""
        trier, starts, repeats = self._trier, [found], 0
        each = trier.tries
        state = trier.keys(trier.reach(found)[1].states)
        while len(starts) < _MOST_STARTS and trier.tries + each < most_tries:
            before = trier.tries
            another = self._descend(trier.attempt(trier.new(BATCH)))
            each = trier.tries - before
            if another is None:
                continue
            gaps = abs(another.starts.halves[0].astype(float) - found.halves[0])[trier.is_smooth[: trier.length]]
            repeats += bool(trier.keys(trier.reach(another.starts)[1].states) == state)
            if (len(gaps) and gaps.max() < NUDGE) or repeats == len(starts) == _REPEATS:
                break
            starts.append(another.starts)
        return Starts(*map(np.concatenate, zip(*starts, strict=True)))
