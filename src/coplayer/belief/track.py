"""The particles through one episode, and what is tried when none fits an observation."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coplayer.belief.attempts import (
    BEST_GUESS,
    FROM_START,
    HARDER,
    KEPT_STEPS,
    MENDING,
    STRAYING,
    TOWARDS_STATE,
    Attempt,
    loosened,
)
from coplayer.belief.draws import ENDED, GOES_ON, Evidence
from coplayer.belief.effort import Window
from coplayer.belief.families import Families
from coplayer.belief.filter import Outcome, ParticleFilter
from coplayer.belief.lineages import Lineages
from coplayer.belief.mending import mended, widened
from coplayer.belief.particles import SMALLEST_WEIGHT, thinned
from coplayer.belief.reruns import DEPLETED, Reruns
from coplayer.belief.starts.search import StartSearch
from coplayer.belief.starts.trier import Starts
from coplayer.errors import InputError
from coplayer.model.histories import NONE
from coplayer.model.interface import Particles, new_particles
from coplayer.native.compiler import Array

_LONGEST_REPLAY = 200
_REPLAY_DIVISOR = 6  # A step may take a sixth of its replay's time that is left: early ones have the most particles.
_NEW_HISTORIES_PER_PARTICLE = 4  # A replay that has made more than this is given up: each costs a policy step.

# Shares of a step's seconds: for a `Window`, for a last resort, and for all of an update that may not overrun.
_SOFT_SHARE, _FIRM_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.08, 0.6, 0.03, 0.8
_RENEWAL_SHARE = 0.4
_FEW_FITS, _RARITY = 30, 30  # A first observation is hard if fewer draws fit it, and under one in so many.
_START_PATIENCE = 5.0  # Seconds for finding one start that fits.
_START_STEPS, _START_TRIES_PER_PARTICLE = 4, 20  # For spreading it: so many steps' seconds, and at most so many tries.


class Allowance(NamedTuple):
    """What a track may spend on one step."""

    particles: int
    seconds: float  # Infinite under a budget of simulations.
    patience: float | None  # With it, explaining an observation may overrun the seconds.
    kept: int | None = None  # How many particles stay after a step, if not all.


class Record(NamedTuple):
    """All that a track needs to go on, though not to filter earlier steps again."""

    particles: Particles  # None are left once it has given up.
    log_likelihood: float
    surprises: int
    is_rough: bool


class Track:
    """The belief given that the others are among the types that its prior allows."""

    def __init__(self, particle_filter: ParticleFilter, allowance: Allowance, *, may_give_up: bool = False) -> None:
        """If it `may_give_up`, a surprise ends it. Otherwise it goes on from its best guess."""
        self.filter, self._clock, self._may_give_up = particle_filter, particle_filter.clock, may_give_up
        self.allow(allowance)
        self._world = particle_filter.simulator.world
        self._deadline, self._prior = math.inf, np.ones(1)
        self.evidence: list[Evidence] = []  # One for each observation of the episode.
        self.log_likelihoods: list[float] = []  # Of each, given those before it.
        self.recent: list[Particles] = []  # The beliefs after the last few of them. Empty once it has given up.
        self.has_presumed_end = self._was_set = False
        self.surprises = 0
        self._lineages: Lineages | None = None  # Only if first states are too many for the particles.
        self._reruns: Reruns | None = None  # In their place, if nothing of the first state lasts.
        self._has_sampled = False  # Whether some belief of the episode has had room for only a sample.
        self.start_search: StartSearch | None = None  # Only if hardly any draw has matched the first observation.
        self._is_rough = False
        self._dropped = 0  # How many of the episode's first steps are no longer in `evidence`.
        self.outcome: Outcome | None = None
        """Of the latest step, before thinning. None if the filter has not made it."""

    def allow(self, allowance: Allowance) -> None:
        self.count, self._seconds, patience, self._kept = allowance
        self._patience = _MOST_SHARE * self._seconds if patience is None else patience
        self._start_patience = _START_PATIENCE if patience is None else patience
        self._is_hurried = patience is None

    @property
    def step_count(self) -> int:
        return self._dropped + len(self.evidence) - 1

    @property
    def particles(self) -> Particles:
        return self.recent[-1]

    @property
    def set_aside(self) -> list[Particles]:
        """Other particles whose states and histories must be kept."""
        return [self._reruns.particles] if self._reruns and self._reruns.particles else []

    @property
    def log_likelihood(self) -> float:
        """Of the observations, leaving out a first one that does not depend on the type."""
        return sum(self.log_likelihoods) if self.recent else -math.inf

    def renew(self, families: Families) -> None:
        count = self._kept or self.count
        listed = min(count, self.filter.listed_count(self.count))
        self.recent[-1] = families.renewed(self.particles, count, listed, self.filter.rng)

    def replace(self, particles: Particles) -> None:
        self.recent, self._was_set = [particles], True  # Earlier beliefs would undo it if they were replayed.

    def record(self) -> Record:
        held = self.particles if self.recent else new_particles(self.filter.simulator.model, 0)
        return Record(held, self.log_likelihood if self.recent else 0.0, int(self.surprises), self._is_rough)

    def go_on_from(self, record: Record, prior: Array, steps: int) -> None:
        self._prior = prior
        self.evidence = [Evidence(0, np.zeros(0), np.full(self._world.observations.shape[2], NONE, np.int32), GOES_ON)]
        self.log_likelihoods = [record.log_likelihood]
        self.recent = [record.particles] if len(record.particles.weights) else []
        self.surprises, self._is_rough = record.surprises, record.is_rough
        self._dropped = steps
        self._was_set, self.has_presumed_end = True, False
        self._lineages = self._reruns = self.start_search = self.outcome = None
        self._has_sampled = False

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

    def start(self, evidence: Evidence, prior: Array, started: float, hint: Starts | None = None) -> None:
        """`hint` has the starts that another track has searched for."""
        self._prior = prior
        self.evidence, self.log_likelihoods, self.recent = [], [], []
        self.has_presumed_end = self._was_set = False
        self.surprises = self._dropped = 0
        outcome = self.outcome = self.filter.start(evidence, prior, self.count, self._start_clock(started))
        self._lineages = self._reruns = self.start_search = None
        self._has_sampled = outcome.is_sample
        self._is_rough = False
        if self._is_hard_start(outcome, evidence):
            outcome = self._searched(outcome, evidence, hint)
        evidence = evidence._replace(is_rough=self._is_rough)
        may_renew = outcome.particles and not (self._kept or len(evidence.state) or self.filter.is_slow)
        if may_renew and self.filter.forgets_start and not self.start_search:
            self._reruns = Reruns(self.filter, prior, self.count, self._seconds)
            self._reruns.note(outcome)
        elif may_renew and outcome.particles and outcome.is_sample:
            lineages = Lineages(self.filter, prior, self.count, is_timed=self._seconds < math.inf)
            if self.start_search and self.start_search.found:
                lineages.begin_with(self.start_search.found, self.start_search.drawn)
                self._lineages = lineages
            elif lineages.are_needed(outcome.particles):
                self._lineages = lineages
        straying = STRAYING[:1] if self._world.has_turns else ()
        if outcome.particles is not None:
            self._commit(evidence, outcome.particles, outcome.log_likelihood)
        elif self._may_give_up and self._world.has_turns and not len(evidence.state):
            self.give_up()
        elif not self._recover(evidence, TOWARDS_STATE[1:] if len(evidence.state) else [*straying, BEST_GUESS]):
            raise InputError("No simulated episode reached the agent's first turn. Check the game's agents_to_act.")

    def _is_hard_start(self, outcome: Outcome, evidence: Evidence) -> bool:
        """Whether the first observation is too rare for the draws that fit it to stand for all that might."""
        if self._world.is_weighed:
            return False
        is_hurried = self._seconds < math.inf and self.filter.simulator.calls_python
        few = max(_FEW_FITS, self.count / 4 * is_hurried)
        is_rare = outcome.fits < few and outcome.draws > _RARITY * outcome.fits and not len(evidence.state)
        return outcome.particles is None or is_rare

    def _searched(self, drawn: Outcome, evidence: Evidence, hint: Starts | None) -> Outcome:
        """A given state takes the place of those that are found, but they tell what the others have seen."""
        started, is_given = self._clock(), len(evidence.state) > 0
        may_stray = self._world.has_turns and drawn.particles is None and not self._may_give_up
        for noise, share in ((0.0, 0.6), (STRAYING[0].noise, 1.0)) if may_stray else ((0.0, 1.0),):
            seen_only = evidence._replace(state=evidence.state[:0], noise=noise)
            deadline = started + share * self._start_patience
            search = StartSearch(self.filter, seen_only, self._prior, deadline)
            is_found = search.find(hint)
            self.start_search = search if search.is_varied else None
            if is_found:
                break
        else:
            return drawn
        tries = _START_TRIES_PER_PARTICLE * self.count
        if self._seconds < math.inf:
            tries = min(tries, int(search.pace * min(_START_STEPS * self._seconds, self._start_patience)))
        particles = search.spread(1 if is_given else self._kept or self.count, tries)
        self.surprises += noise > 0 and not is_given
        self._is_rough = search.is_rough and not is_given
        outcome = drawn._replace(particles=particles, log_likelihood=0.0, is_sample=len(particles.weights) > _FEW_FITS)
        return self.filter.with_types(outcome, self._prior, self.count)

    def update(self, evidence: Evidence, may_have_ended: bool, started: float, *, is_legal: bool = False) -> bool:
        """Take in one step. Returns False, with nothing changed, if the action was not legal."""
        evidence = evidence._replace(is_rough=self._is_rough)
        outcome = self._step(self.particles, evidence, self.count, self._start_clock(started))
        if not (is_legal or outcome.action_may_be_legal or self.surprises):  # After a surprise, it may be wrong itself.
            return False
        if outcome.particles is None and outcome.fits_other_ending and may_have_ended:
            ended = evidence._replace(ending=ENDED)
            outcome = self._step(self.particles, ended, self.count, self._window(self._until(0.5)))
            if outcome.particles is not None:
                evidence, self.has_presumed_end = ended, True
        self._has_sampled |= outcome.is_sample
        if (particles := self._renewed(outcome, evidence, started)) is not None:
            rare = math.log(1 / self.count)  # If no particle has fitted.
            self._commit(evidence, particles, rare if outcome.particles is None else outcome.log_likelihood)
            return True
        earlier = self.surprises
        if not self._recover(evidence, TOWARDS_STATE if len(evidence.state) else self._attempts(may_guess=True)):
            self.outcome = None  # It may be that of a replay which was given up.
            unmoved = Particles(*(array.copy() for array in self.particles))
            self._commit(loosened(evidence, BEST_GUESS), unmoved, math.log(SMALLEST_WEIGHT))
            self.surprises += not len(evidence.state)
        if self._may_give_up and self.surprises > earlier:
            self.recent = []
        return True

    def resume(self) -> bool:
        """The caller goes on after what looked like the end. Returns whether the episode can have gone on."""
        self.has_presumed_end = False
        if len(self.recent) == 1:  # The state was given.
            return False
        self._start_clock(self._clock())
        if renewal := self._lineages or self._reruns:
            renewal.take_back(len(self.evidence) - 1)
        last = self.evidence.pop(), self.recent.pop(), self.log_likelihoods.pop()
        # A weighed observation makes the end likely, but never certain.
        if self._recover(last[0]._replace(ending=GOES_ON), self._attempts(may_guess=self._world.is_weighed)):
            return True
        self._commit(*last)
        return False

    def follow(
        self, leader: "Track", as_strangers: Callable[[Particles, int], Particles], *, again: bool = False
    ) -> None:
        """Take in the step that `leader` has just explained. This track has the strangers.

        If these fewer particles miss it, they start anew from the leader's, and the odds between the two stay.
        """
        if again:
            del self.evidence[-1], self.recent[-1], self.log_likelihoods[-1]
        evidence, self.has_presumed_end = leader.evidence[-1], leader.has_presumed_end
        found, log_likelihood, *_ = self._step(self.particles, evidence, self.count, self._start_clock(self._clock()))
        if found is None:
            found = as_strangers(leader.particles, self._kept or self.count)
            log_likelihood = leader.log_likelihoods[-1]
        self._commit(evidence, found, log_likelihood)

    def give_up(self) -> None:
        self.recent, self.has_presumed_end = [], False
        self.surprises += 1

    def _step(self, held: Particles, evidence: Evidence, count: int, window: Window, persists: bool = False) -> Outcome:
        outcome = self.outcome = self.filter.step(held, evidence, count, window, persists)
        if outcome.particles is None or self._kept is None:
            return outcome
        return outcome._replace(particles=thinned(outcome.particles, self._kept * count // self.count, self.filter.rng))

    def _renewed(self, outcome: Outcome, evidence: Evidence, started: float) -> Particles | None:
        episode, found = [*self.evidence, evidence], outcome.particles
        is_retraceable = (
            not (self.surprises or self._was_set or len(evidence.state)) and len(episode) <= _LONGEST_REPLAY
        )
        deadline = min(self._deadline, started + _RENEWAL_SHARE * self._seconds)
        if not is_retraceable:
            self._reruns = None
        if found and self.surprises and self._may_mend and len(found.weights) < DEPLETED * self.count:
            return widened(self.filter, self.particles, outcome, evidence, self.count // 2 + 1, self._window(deadline))
        if self._reruns:
            self._reruns.note(outcome)
            if found is None:
                return self._reruns.caught_up(self.particles, episode, self._until(0.2))
            return self._reruns.renewed(found, self.log_likelihood + outcome.log_likelihood, episode, deadline)
        if not (self._lineages and is_retraceable):
            return found
        if found is None:
            return None if self._world.is_weighed else self._lineages.found_again(episode, self._until(0.5))
        return self._lineages.renewed(found, episode, deadline)

    @property
    def _may_mend(self) -> bool:
        return self._has_sampled and len(self.filter.donors) > 0 and not self._kept

    def _attempts(self, *, may_guess: bool) -> Sequence[Attempt]:
        """Try harder, and then allow that the others have acted off their policies."""
        harder = [attempt for attempt in HARDER if not (self._reruns and attempt.steps == FROM_START)]
        if self.surprises:  # Once the types have failed, one more failure is no rare event.
            harder = []
        if self._may_give_up:
            return harder
        return [*harder, *[MENDING] * (may_guess and self._may_mend), *STRAYING, *[BEST_GUESS] * may_guess]

    def _recover(self, evidence: Evidence, attempts: Sequence[Attempt]) -> bool:
        if self._may_give_up and self._is_hurried:  # An unforeseen move is when the search needs its time the most.
            self._deadline = min(self._deadline, self._clock() + _SOFT_SHARE * self._seconds)
        for attempt in attempts:
            if self._mend(evidence, attempt) if attempt.mends else self._replay([*self.evidence, evidence], attempt):
                self.surprises += attempt.is_surprise
                return True
        return False

    def _mend(self, evidence: Evidence, attempt: Attempt) -> bool:
        self.outcome = mended(
            self.filter, self.particles, evidence, self.count, self._window(self._until(attempt.share))
        )
        if not (self.outcome and self.outcome.particles):
            return False
        self._commit(loosened(evidence, attempt), self.outcome.particles, math.log(1 / self.count))
        return True

    def _replay(self, episode: list[Evidence], attempt: Attempt) -> bool:
        count, cache = attempt.effort * self.count, self.filter.simulator.cache
        if attempt.steps != FROM_START and self.recent:
            steps = min(attempt.steps, len(self.recent))
            beliefs, first = [self.recent[-steps]], len(episode) - steps
        elif len(episode) <= _LONGEST_REPLAY and not self._was_set:
            beliefs, first = [], 0
        else:
            return False

        replayed = [loosened(evidence, attempt) for evidence in episode[first:]]
        most_nodes, end = cache.node_count + _NEW_HISTORIES_PER_PARTICLE * count, self._until(attempt.share)
        log_likelihoods = self.log_likelihoods[:first]
        for done, evidence in enumerate(replayed):
            now = self._clock()
            if cache.node_count > most_nodes or (attempt.steps != 1 and now >= end):
                return False
            until = now + (end - now) / min(len(replayed) - done, _REPLAY_DIVISOR)
            window = self._window(until, is_last_resort=attempt.steps == 1 and not attempt.persists)
            if beliefs:
                outcome = self._step(beliefs[-1], evidence, count, window, attempt.persists)
            elif self.start_search and self.start_search.found:
                sample = self.start_search.sample(count, _START_TRIES_PER_PARTICLE * count, window.firm)
                outcome = self.filter.with_types(Outcome(sample, 0.0, count, True, False), self._prior, count)
            else:
                outcome = self.filter.start(evidence, self._prior, count, window)
            if outcome.particles is None or outcome.fits < attempt.least_fits:
                return False
            beliefs = [*beliefs, outcome.particles][-KEPT_STEPS:]
            log_likelihoods.append(outcome.log_likelihood)
        self.evidence, self.log_likelihoods, self.recent = episode[:first] + replayed, log_likelihoods, beliefs
        return True

    def _commit(self, evidence: Evidence, particles: Particles, log_likelihood: float) -> None:
        self.evidence.append(evidence)
        self.log_likelihoods.append(log_likelihood)
        self.recent = [*self.recent, particles][-KEPT_STEPS:]
        if len(self.evidence) > _LONGEST_REPLAY + KEPT_STEPS:  # It will never be filtered from its start again.
            del self.evidence[0]
            self.log_likelihoods[:2] = [sum(self.log_likelihoods[:2])]
            self._dropped += 1
