"""The particles through one episode, and what is tried when none fits an observation."""

import math
from typing import NamedTuple

import numpy as np

from coplayer.belief.draws import ENDED, GOES_ON, Evidence
from coplayer.belief.effort import Window
from coplayer.belief.filter import Outcome, ParticleFilter
from coplayer.belief.particles import SMALLEST_WEIGHT, joined, thinned
from coplayer.errors import InputError
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array

_KEPT_STEPS = 4
_FROM_START = -1
_LONGEST_REPLAY = 200
_REPLAY_DIVISOR = 6  # A step may take a sixth of its replay's time that is left: early ones have the most particles.
_NEW_HISTORIES_PER_PARTICLE = 4  # A replay that has made more than this is given up: each costs a policy step.
_LOOSE = math.log(0.05)  # What a best guess allows for each field that contradicts the evidence.
_GUESS_NOISE, _STRAY_NOISE = 0.1, 0.3
_TELLING_FITS = 10  # If so many draws reach a given state by straying, and none without, that is no accident.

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
    _Attempt(1, effort=1, share=0.3, noise=_STRAY_NOISE),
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
    """The belief given that the others are among the types that its prior allows."""

    def __init__(self, particle_filter: ParticleFilter, allowance: Allowance, *, may_give_up: bool = False) -> None:
        """If it `may_give_up`, a surprise ends it. Otherwise it goes on from its best guess."""
        self.filter, self._clock, self._may_give_up = particle_filter, particle_filter.clock, may_give_up
        self.count, self._seconds, patience, self._kept = allowance
        self._patience = _MOST_SHARE * self._seconds if patience is None else patience
        self._is_hurried = patience is None
        self._is_weighed = particle_filter.simulator.world.is_weighed
        self._deadline, self._prior = math.inf, np.ones(1)
        self.evidence: list[Evidence] = []  # One for each observation of the episode.
        self.log_likelihoods: list[float] = []  # Of each, given those before it.
        self.recent: list[Particles] = []  # The beliefs after the last few of them. Empty once it has given up.
        self.has_presumed_end = self._was_set = False
        self.surprises = 0

    @property
    def particles(self) -> Particles:
        return self.recent[-1]

    @property
    def log_likelihood(self) -> float:
        """Of the observations, leaving out a first one that does not depend on the type."""
        return sum(self.log_likelihoods) if self.recent else -math.inf

    @property
    def step(self) -> int:
        return len(self.evidence) - 1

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

    def start(self, evidence: Evidence, prior: Array, started: float) -> None:
        self._prior = prior
        self.evidence, self.log_likelihoods, self.recent = [], [], []
        self.has_presumed_end = self._was_set = False
        self.surprises = 0
        outcome = self.filter.start(evidence, prior, self.count, self._start_clock(started))
        is_surprise = outcome.particles is None and len(evidence.state) == 0
        if is_surprise and self._may_give_up and self.filter.simulator.world.has_turns:
            return self.give_up()
        for looser in _readings_of_state(evidence) if len(evidence.state) else [_loosened(evidence)]:
            if outcome.particles is None:
                evidence, outcome = looser, self.filter.start(looser, prior, self.count, self._window(self._until(0.5)))
        if outcome.particles is None:
            raise InputError("No simulated episode reached the agent's first turn. Check the game's agents_to_act.")
        self.surprises += is_surprise
        return self._commit(evidence, outcome.particles, outcome.log_likelihood)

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
        elif len(evidence.state):
            self._approach(evidence)
        elif not self._recover(evidence):
            self._guess(evidence)
        return True

    def resume(self) -> bool:
        """The caller goes on after what looked like the end. Returns whether the episode can have gone on."""
        self.has_presumed_end = False
        if len(self.recent) == 1:  # The state was given.
            return False
        self._start_clock(self._clock())
        last = self.evidence.pop(), self.recent.pop(), self.log_likelihoods.pop()
        evidence = last[0]._replace(ending=GOES_ON)
        if self._recover(evidence):
            return True
        # A weighed observation makes the end likely, but never certain.
        if self._is_weighed and not self._may_give_up and self._try(_loosened(evidence), 0.5):
            self.surprises += 1
            return True
        self._commit(*last)
        return False

    def follow(self, leader: "Track", habit_count: int, *, again: bool = False) -> None:
        """Take in the step that `leader` has just explained. This track has its types, once for each habit.

        If these fewer particles miss it, they start anew from the leader's, and the odds between the two stay.
        """
        if again:
            del self.evidence[-1], self.recent[-1], self.log_likelihoods[-1]
        evidence, self.has_presumed_end = leader.evidence[-1], leader.has_presumed_end
        found, log_likelihood, *_ = self._step(self.particles, evidence, self.count, self._start_clock(self._clock()))
        if found is None:
            held, type_count = leader.particles, len(self._prior) // (1 + habit_count)
            copies = [held._replace(types=held.types + (1 + habit) * type_count) for habit in range(habit_count)]
            found = thinned(joined(copies), self._kept or self.count, self.filter.rng)
            log_likelihood = leader.log_likelihoods[-1]
        self._commit(evidence, found, log_likelihood)

    def give_up(self) -> None:
        self.recent, self.has_presumed_end = [], False
        self.surprises += 1

    def _step(
        self, particles: Particles, evidence: Evidence, count: int, window: Window, persists: bool = False
    ) -> Outcome:
        outcome = self.filter.step(particles, evidence, count, window, persists=persists)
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
            if self._replay([*self.evidence, evidence], attempt):
                self.surprises += attempt.noise > 0
                return True
        return False

    def _replay(self, episode: list[Evidence], attempt: _Attempt) -> bool:
        count, cache = attempt.effort * self.count, self.filter.simulator.cache
        if attempt.steps != _FROM_START:
            steps = min(attempt.steps, len(self.recent))
            beliefs, first = [self.recent[-steps]], len(episode) - steps
        elif len(episode) <= _LONGEST_REPLAY and not self._was_set:
            beliefs, first = [], 0
        else:
            return False

        replayed = [evidence._replace(noise=max(evidence.noise, attempt.noise)) for evidence in episode[first:]]
        most_nodes, end = cache.node_count + _NEW_HISTORIES_PER_PARTICLE * count, self._until(attempt.share)
        log_likelihoods = self.log_likelihoods[:first]
        for done, evidence in enumerate(replayed):
            now = self._clock()
            if cache.node_count > most_nodes or (attempt.steps != 1 and now >= end):
                return False
            until = now + (end - now) / min(len(replayed) - done, _REPLAY_DIVISOR)
            window = self._window(until, is_last_resort=attempt.steps == 1 and attempt.noise > 0)
            if beliefs:
                particles, log_likelihood, *_ = self._step(beliefs[-1], evidence, count, window, attempt.persists)
            else:
                particles, log_likelihood, *_ = self.filter.start(evidence, self._prior, count, window)
            if particles is None:
                return False
            beliefs = [*beliefs, particles][-_KEPT_STEPS:]
            log_likelihoods.append(log_likelihood)
        self.evidence, self.log_likelihoods, self.recent = episode[:first] + replayed, log_likelihoods, beliefs
        return True

    def _guess(self, evidence: Evidence) -> None:
        """Nothing explains the observation, so carry on with the particles that come closest to it."""
        if self._may_give_up:
            return self.give_up()
        if not self._try(_loosened(evidence), 0.3):
            self._stand_still(evidence)
        self.surprises += 1

    def _approach(self, evidence: Evidence) -> None:
        """No draw reached the given state. Either the others have strayed, or there are too many states to hit one."""
        strayed = evidence._replace(noise=_STRAY_NOISE)
        found, log_likelihood, fits, *_ = self._step(
            self.particles, strayed, self.count, self._window(self._until(0.3))
        )
        if found is None or fits < _TELLING_FITS:
            if not any(self._try(looser, 0.5) for looser in _readings_of_state(evidence)):
                self._stand_still(evidence)
        elif self._may_give_up:
            self.give_up()
        else:
            self._commit(strayed, found, log_likelihood)
            self.surprises += 1

    def _try(self, evidence: Evidence, share: float) -> bool:
        found, log_likelihood, *_ = self._step(self.particles, evidence, self.count, self._window(self._until(share)))
        if found is not None:
            self._commit(evidence, found, log_likelihood)
        return found is not None

    def _stand_still(self, evidence: Evidence) -> None:
        self._commit(
            _loosened(evidence), Particles(*(array.copy() for array in self.particles)), math.log(SMALLEST_WEIGHT)
        )

    def _commit(self, evidence: Evidence, particles: Particles, log_likelihood: float) -> None:
        self.evidence.append(evidence)
        self.log_likelihoods.append(log_likelihood)
        self.recent = [*self.recent, particles][-_KEPT_STEPS:]


def _loosened(evidence: Evidence) -> Evidence:
    return evidence._replace(noise=_GUESS_NOISE, mismatch=_LOOSE, state_mismatch=_LOOSE)


def _readings_of_state(evidence: Evidence) -> list[Evidence]:
    """Ever looser ones, which favour the draws that come closest to it."""
    return [evidence._replace(state_mismatch=_LOOSE), _loosened(evidence)]
