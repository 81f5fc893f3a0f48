"""After a surprise: changing a few fields of the believed states until they explain the observation.

Resampling can lose where some unseen thing is, and no straying of the other agents brings that back. Without this,
each further sight of it would be another surprise. It is Gordon, Salmond and Smith's roughening (1993), for fields.
"""

import math

import numpy as np

from coplayer.belief.attempts import LOOSE
from coplayer.belief.draws import Evidence
from coplayer.belief.effort import Window
from coplayer.belief.filter import Outcome, ParticleFilter
from coplayer.belief.particles import joined, merged, normalised, rows_of, spread
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array

_ROUNDS, _FEWEST_ROUNDS = 8, 4
_LONGEST_RUN = 3  # Of fields that change together. Those of one thing tend to be neighbours.
_FITTING_ROUNDS = 3  # Those after the first spread the guess over what the observation leaves open.
_SEARCH_SHARE = 0.7
_WRONG_CHANCE, _MOST_LOG_GAIN = 0.02, 100.0
_NOISE = 0.2


def mended(
    particle_filter: ParticleFilter, held: Particles, evidence: Evidence, count: int, window: Window
) -> Outcome | None:
    """The step from states that fit, if any are found. Each round changes those that came closest in the one before."""
    exact, clock = evidence._replace(noise=max(evidence.noise, _NOISE)), particle_filter.clock
    started, fitting = clock(), []
    for done in range(_ROUNDS):
        changed = _changed(held, particle_filter.donors, count, particle_filter.rng)
        now = clock()
        end = now + (window.firm - now) / max(2, _FEWEST_ROUNDS - done) if window.firm < math.inf else window.last
        closeness = particle_filter.closeness(changed, exact._replace(mismatch=LOOSE), end)
        held = rows_of(changed._replace(weights=closeness), np.flatnonzero(closeness))
        if (fits := np.flatnonzero(closeness > 0.5)).size:
            fitting.append(rows_of(changed, fits))
        is_late = clock() > min(window.last, started + _SEARCH_SHARE * (window.firm - started))
        if not len(held.weights) or len(fitting) == _FITTING_ROUNDS or is_late:
            break
    if not fitting:
        return None
    outcome = particle_filter.step(joined(list(map(normalised, fitting))), exact, count, window, False)
    return outcome if outcome.particles else None


def widened(
    particle_filter: ParticleFilter, held: Particles, found: Outcome, evidence: Evidence, count: int, window: Window
) -> Particles:
    """`found` is the step from `held`, which was a guess. A small share goes to what else may have been wrong in it."""
    assert found.particles is not None
    changed = normalised(_changed(held, particle_filter.donors, count, particle_filter.rng))
    other = particle_filter.step(changed, evidence._replace(noise=max(evidence.noise, _NOISE)), count, window, False)
    if other.particles is None:
        return found.particles
    share = _WRONG_CHANCE * math.exp(min(other.log_likelihood - found.log_likelihood, _MOST_LOG_GAIN))
    return merged([found.particles, other.particles._replace(weights=share * other.particles.weights)])


def _changed(held: Particles, donors: Array, count: int, rng: np.random.Generator) -> Particles:
    """A field only ever gets a value that it has in one of the `donors` [state, field]."""
    changed, width = rows_of(held, spread(held.weights, count, rng))._replace(weights=np.ones(count)), donors.shape[1]
    givers = rng.integers(len(donors), size=count)
    firsts, lengths = rng.integers(width, size=count), rng.integers(_LONGEST_RUN + 1, size=count)
    for offset in range(_LONGEST_RUN):
        rows = np.flatnonzero((offset < lengths) & (firsts + offset < width))
        changed.states[rows, firsts[rows] + offset] = donors[givers[rows], firsts[rows] + offset]
    return changed
