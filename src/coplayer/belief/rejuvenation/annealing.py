"""The search for a fit in a jitted game: Markov chains to which each wrong digit of the observation is only a cost.

It makes the moves of a descent, but in compiled code, where it tries some twenty times as many.
"""

import numpy as np

from coplayer.belief.particles import spread
from coplayer.belief.rejuvenation.chains import Chains, Merits
from coplayer.belief.rejuvenation.moves import Sites
from coplayer.belief.rejuvenation.promise import Lags
from coplayer.belief.rejuvenation.replay import Played
from coplayer.belief.rejuvenation.replayer import Replayer
from coplayer.belief.traces import Ancestry, Traces
from coplayer.native.compiler import Array

WRONG_DIGIT = -4.0  # Its log-likelihood. A right fact must outweigh a rare draw, and two an action that is noise.
CHAINS = 4  # They go on from the best of them after each round, so more would only repeat each other's tries.
_STRICT_TRIES = 2000  # Until then only the last step may have noise, so that most moves fail at once, and cheaply.
_POLISH_TRIES, _POLISH_SHARE = 3000, 0.5  # For ridding a fit of noisy actions: of the rest of the limit, at most.
_MOST_TRIES = 100_000


class Annealing:
    """One search for a fit, from these traces. `run` goes on from where the last limit stopped it.

    The `strict` ancestry has noise only in its last step, and the `noisy` one in all.
    """

    is_rounded = False

    def __init__(self, traces: Traces, strict: Ancestry, noisy: Ancestry) -> None:
        self._traces = traces
        self._ancestries = tempered(strict), tempered(noisy)
        self._merits = Merits()
        self._sites: Sites | None = None
        self._tries = 0
        self._best: Traces | None = None  # The fit with the fewest noisy actions.
        self.has_stalled = False

    def run(self, replayer: Replayer, earlier: Sites | None, lags: Lags, kinds: Array) -> Played | None:
        """Return a trace that fits, with as few noisy actions as it can reach, or None if it finds none."""
        limit, most_tries = replayer.limit, _MOST_TRIES
        while not self.has_stalled and limit.affordable >= 1:
            is_strict = self._tries < _STRICT_TRIES
            loose = Replayer(replayer.filter, self._ancestries[not is_strict], limit, is_searching=True)
            played = loose.whole(self._traces)
            if not played.fits.any():  # Something is random that is in no trace, or the action is illegal.
                self.has_stalled = True
                break
            played = played.at(np.flatnonzero(played.fits))
            self._sites = self._sites or Sites(played.traces, loose.origin.weights, earlier, kinds)
            had_fit = self._best is not None
            self._note_fits(played.traces)
            if not self._is_done:
                chains = Chains(loose, played.at(_fittest(played.traces, replayer)), self._sites, self._merits, -np.inf)
                self._advance(chains)
            if self._is_done:
                break
            if self._best is not None and not had_fit:
                limit, most_tries = limit.part(_POLISH_SHARE), self._tries + _POLISH_TRIES
            self.has_stalled |= self._tries > most_tries
        return None if self._best is None else replayer.whole(self._best)

    @property
    def _is_done(self) -> bool:
        return self._best is not None and not self._best.noisy_actions.any()

    def _advance(self, chains: Chains) -> None:
        if not chains.can_move:
            self.has_stalled = True
            return
        moved = chains.moved()
        self._traces = chains.traces
        self._tries += moved.sweeps * len(self._traces.origins)
        self._note_fits(moved.traces)

    def _note_fits(self, traces: Traces) -> None:
        rows = np.flatnonzero(traces.fits[:, -1] > WRONG_DIGIT / 2)
        if len(rows):
            noisy = traces.noisy_actions[rows].sum(axis=1)
            if self._best is None or noisy.min() < self._best.noisy_actions.sum():
                self._best = traces.at(rows[[noisy.argmin()]])


def tempered(ancestry: Ancestry) -> Ancestry:
    """The ancestry in whose last step any observation fits, more or less."""
    *earlier, last = ancestry.evidence
    return ancestry._replace(evidence=(*earlier, last._replace(mismatch=WRONG_DIGIT)))


def _fittest(traces: Traces, replayer: Replayer) -> Array:
    """Draw the rows that the chains go on from."""
    logs = traces.fits[:, -1] + WRONG_DIGIT * traces.noisy_actions.sum(axis=1)
    return spread(np.exp((logs - logs.max()) / -WRONG_DIGIT), CHAINS, replayer.filter.rng)
