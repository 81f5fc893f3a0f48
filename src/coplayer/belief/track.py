"""The particles through one episode, and what is tried when none fits an observation."""

import math
from typing import NamedTuple

import numpy as np

from coplayer.belief.effort import Window
from coplayer.belief.filter import Outcome, ParticleFilter
from coplayer.belief.kernels import ENDED, GOES_ON, Evidence
from coplayer.belief.particles import Particles, joined, thinned
from coplayer.native.compiler import Array

_KEPT_STEPS = 4
_FROM_START = -1
_LONGEST_REPLAY = 200
_REPLAY_DIVISOR = 6  # A step may take a sixth of its replay's time that is left: early ones have the most particles.
_NEW_HISTORIES_PER_PARTICLE = 4  # A replay that has made more than this is given up: each costs a policy step.
_BEST_GUESS_TOLERANCE = 0.05

# Shares of a step's seconds: for a `Window`, for a last resort, and for all of an update that may not overrun.
_SOFT_SHARE, _FIRM_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.08, 0.6, 0.03, 0.8


class _Attempt(NamedTuple):
    """Filter the last `steps` steps again, with this many times the particles, in this share of the time left."""

    steps: int
    effort: int
    share: float
    noise: float = 0.0
    persists: bool = False


_ATTEMPTS = (
    _Attempt(_KEPT_STEPS, effort=2, share=0.25),
    _Attempt(_FROM_START, effort=2, share=0.7),
    _Attempt(1, effort=1, share=0.7, persists=True),
    _Attempt(1, effort=1, share=0.3, noise=0.3),
    _Attempt(_KEPT_STEPS, effort=1, share=0.5, noise=0.2),
    _Attempt(_FROM_START, effort=1, share=1, noise=0.05),
)


class Allowance(NamedTuple):
    """What a track may spend on one step."""

    particles: int
    seconds: float  # Infinite under a budget of simulations.
    patience: float | None  # With it, explaining an observation may overrun the seconds.
    kept: int | None = None  # How many particles stay after a step, if not all.


class Track:
    """The belief given that the others are among one filter's types."""

    def __init__(self, particle_filter: ParticleFilter, allowance: Allowance, *, may_give_up: bool = False) -> None:
        """If it `may_give_up`, a surprise ends it. Otherwise it goes on from its best guess."""
        self.filter, self._clock, self._may_give_up = particle_filter, particle_filter.clock, may_give_up
        self.count, self._seconds, patience, self._kept = allowance
        self._patience = _MOST_SHARE * self._seconds if patience is None else patience
        self._is_hurried = patience is None
        self._deadline, self._prior = math.inf, np.ones(1)
        self._evidence: list[Evidence] = []  # One for each observation of the episode.
        self._log_likelihoods: list[float] = []  # Of each, given those before it.
        self.recent: list[Particles] = []  # The beliefs after the last few of them. Empty once it has given up.
        self.has_presumed_end = self._was_set = False
        self.surprises = 0

    @property
    def particles(self) -> Particles:
        return self.recent[-1]

    @property
    def log_likelihood(self) -> float:
        """Of the observations after the first."""
        return sum(self._log_likelihoods) if self.recent else -math.inf

    @property
    def step(self) -> int:
        return len(self._evidence) - 1

    def replace(self, particles: Particles) -> None:
        self.recent, self._was_set = [particles], True  # Earlier beliefs would undo it if they were replayed.

    def _start_clock(self, started: float) -> Window:
        """The window for an ordinary update."""
        self._deadline = started + self._patience
        if math.isinf(self._seconds):
            return self._window(self._deadline)
        soft, firm, grace = (share * self._seconds for share in (_SOFT_SHARE, _FIRM_SHARE, _LEAST_SHARE))
        return Window(started + soft, started + firm, self._deadline, grace)

    def _until(self, share: float) -> float:
        """When this share of the time that is left will have passed. A budget of simulations has one deadline."""
        now = self._clock()
        return self._deadline if math.isinf(self._seconds) else now + share * (self._deadline - now)

    def _window(self, until: float, *, is_last_resort: bool = True) -> Window:
        """A last resort gets a little time even when none is left, so that more than one particle survives."""
        if math.isinf(self._seconds):
            return Window(math.inf, math.inf, self._deadline)
        now = self._clock()
        return Window(now, max(until, now + is_last_resort * _LEAST_SHARE * self._seconds), until)

    def start(self, evidence: Evidence, prior: Array, rng: np.random.Generator, started: float) -> None:
        self.filter.rng, self._prior, self._evidence, self._log_likelihoods, self.recent = rng, prior, [], [], []
        self.has_presumed_end, self._was_set, self.surprises = False, False, 0
        particles = self.filter.start(evidence, prior, self.count, self._start_clock(started))
        if particles is None:
            evidence = evidence._replace(tolerance=_BEST_GUESS_TOLERANCE)
            particles = self.filter.start(evidence, prior, self.count, self._window(self._until(0.5)))
            self.surprises += 1
        assert particles is not None
        self._commit(evidence, particles, 0.0)

    def update(self, evidence: Evidence, may_have_ended: bool, started: float, *, is_legal: bool = False) -> bool:
        """Take in one step. Returns False, with nothing changed, if the action was not legal."""
        outcome = self._step(self.particles, evidence, self.count, self._start_clock(started))
        if not (is_legal or outcome.action_may_be_legal or self.surprises):  # After a surprise, it may be wrong itself.
            return False
        if outcome.particles is None and outcome.fits_other_ending and may_have_ended:
            ended = evidence._replace(ending=ENDED)
            outcome = self._step(self.particles, ended, self.count, self._window(self._until(0.5)))
            if outcome.particles is not None:
                evidence, self.has_presumed_end = ended, True
        if outcome.particles is not None:
            self._commit(evidence, outcome.particles, outcome.log_likelihood)
        elif not self._recover(evidence):
            self._guess(evidence)
        return True

    def resume(self) -> bool:
        """The caller goes on after what looked like the end. Returns whether the episode can have gone on."""
        self.has_presumed_end = False
        self._start_clock(self._clock())
        last = self._evidence.pop(), self.recent.pop(), self._log_likelihoods.pop()
        if self._recover(last[0]._replace(ending=GOES_ON)):
            return True
        self._commit(*last)
        return False

    def follow(self, leader: "Track", *, again: bool = False) -> None:
        """Take in the step that `leader` has just explained. Its types must be the first of this track's.

        If these fewer particles miss it, they start anew from the leader's, and the odds between the two stay.
        """
        if again:
            del self._evidence[-1], self.recent[-1], self._log_likelihoods[-1]
        evidence, self.has_presumed_end = leader._evidence[-1], leader.has_presumed_end
        found, *_, log_likelihood = self._step(self.particles, evidence, self.count, self._start_clock(self._clock()))
        if found is None:
            type_count, rng = len(leader.filter.habits), self.filter.rng
            held = leader.particles
            copies = [
                held._replace(types=held.types + first) for first in range(0, len(self.filter.habits), type_count)
            ]
            found = thinned(joined(copies), self._kept or self.count, rng)
            log_likelihood = leader._log_likelihoods[-1]
        self._commit(evidence, found, log_likelihood)

    def give_up(self) -> None:
        self.recent, self.has_presumed_end = [], False
        self.surprises += 1

    def _step(self, particles: Particles, evidence: Evidence, count: int, window: Window, **options: bool) -> Outcome:
        outcome = self.filter.step(particles, evidence, count, window, **options)
        if outcome.particles is None or self._kept is None:
            return outcome
        return outcome._replace(particles=thinned(outcome.particles, self._kept * count // self.count, self.filter.rng))

    def _recover(self, evidence: Evidence) -> bool:
        """Try harder, and then allow that the others have acted off their policies."""
        if self._may_give_up and self._is_hurried:  # An unforeseen move is when the search needs its time the most.
            self._deadline = min(self._deadline, self._clock() + _SOFT_SHARE * self._seconds)
        for attempt in _ATTEMPTS:
            if self._may_give_up and attempt.noise:
                break
            if self.surprises and not attempt.noise:
                continue  # The types have failed before, so one more failure is no rare event.
            if self._replay([*self._evidence, evidence], attempt):
                self.surprises += attempt.noise > 0
                return True
        return False

    def _replay(self, episode: list[Evidence], attempt: _Attempt) -> bool:
        count, cache = attempt.effort * self.count, self.filter.cache
        if attempt.steps != _FROM_START:
            steps = min(attempt.steps, len(self.recent))
            beliefs, first = [self.recent[-steps]], len(episode) - steps
        elif len(episode) <= _LONGEST_REPLAY and not self._was_set:
            beliefs, first = [], 0
        else:
            return False

        replayed = [evidence._replace(noise=max(evidence.noise, attempt.noise)) for evidence in episode[first:]]
        most_nodes, end = cache.node_count + _NEW_HISTORIES_PER_PARTICLE * count, self._until(attempt.share)
        log_likelihoods = self._log_likelihoods[:first]
        for done, evidence in enumerate(replayed):
            now = self._clock()
            if cache.node_count > most_nodes or (attempt.steps != 1 and now >= end):
                return False
            until = now + (end - now) / min(len(replayed) - done, _REPLAY_DIVISOR)
            window = self._window(until, is_last_resort=attempt.steps == 1 and attempt.noise > 0)
            if beliefs:
                particles, *_, log_likelihood = self._step(
                    beliefs[-1], evidence, count, window, persists=attempt.persists
                )
            else:
                particles, log_likelihood = self.filter.start(evidence, self._prior, count, window), 0.0
            if particles is None:
                return False
            beliefs = [*beliefs, particles][-_KEPT_STEPS:]
            log_likelihoods.append(log_likelihood)
        self._evidence, self._log_likelihoods, self.recent = episode[:first] + replayed, log_likelihoods, beliefs
        return True

    def _guess(self, evidence: Evidence) -> None:
        """Nothing explains the observation, so carry on with the particles that come closest to it."""
        if self._may_give_up:
            return self.give_up()
        evidence = evidence._replace(noise=0.1, tolerance=_BEST_GUESS_TOLERANCE)
        outcome = self._step(self.particles, evidence, self.count, self._window(self._until(0.3)))
        particles = outcome.particles or Particles(*(array.copy() for array in self.particles))
        self._commit(evidence, particles, outcome.log_likelihood)
        self.surprises += 1

    def _commit(self, evidence: Evidence, particles: Particles, log_likelihood: float) -> None:
        self._evidence.append(evidence)
        self._log_likelihoods.append(log_likelihood)
        self.recent = [*self.recent, particles][-_KEPT_STEPS:]
