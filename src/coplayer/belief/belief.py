"""The belief through one episode, and what it does when no particle fits an observation."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.editing import with_states, with_type_weights
from coplayer.belief.effort import Window
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.kernels import ENDED, GOES_ON, Evidence, predict_actions
from coplayer.belief.particles import Particles
from coplayer.errors import EpisodeError
from coplayer.games.observations import merged_states
from coplayer.native.compiler import Array
from coplayer.population.types import JointType, TypeKey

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


class Belief:
    """What the planner believes about the state, the type and the others' histories."""

    surprises: int
    """How many observations of this episode no known type could explain."""

    def __init__(
        self,
        particle_filter: ParticleFilter,
        types: Sequence[JointType],
        count: int,
        seconds: float,
        patience: float | None,
    ) -> None:
        """`seconds` is a step's budget, or infinite. With `patience`, explaining an observation may overrun it."""
        self._filter, self._types, self._count, self._clock = particle_filter, types, count, particle_filter.clock
        self._seconds, self._patience = seconds, _MOST_SHARE * seconds if patience is None else patience
        self._deadline = math.inf
        self._evidence: list[Evidence] = []  # One for each observation of the episode.
        self._recent: list[Particles] = []  # The beliefs after the last few of them.
        self._has_presumed_end = self._was_set = False
        self.surprises = 0

    def type_probabilities(self) -> dict[TypeKey, float]:
        """The probability of each type. Before the first episode, the prior."""
        if not self._recent:
            return {joint.key: joint.probability for joint in self._types}
        totals = np.bincount(self._particles.types, self._particles.weights, len(self._types))
        return {joint.key: total for joint, total in zip(self._types, (totals / totals.sum()).tolist(), strict=True)}

    def state_probabilities(self) -> list[tuple[float, Any]]:
        """(probability, state), the most likely first."""
        if not self._recent:
            raise EpisodeError("The episode has not begun. Call reset(observation) first.")
        states = map(self._filter.simulator.decode_state, self._particles.states.tolist())
        return merged_states(zip(self._particles.weights.tolist(), states, strict=True))

    def _predicted_actions(self) -> Array:
        """[agent, action]. A row is all 0 for an agent that is believed to be done."""
        totals = np.zeros(self._filter.simulator.world.legal.shape)
        predict_actions(self._filter.cache.histories, self._particles, totals)
        return np.asarray(totals / np.maximum(totals.sum(1, keepdims=True), np.finfo(float).tiny))

    def _set(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        particles = self._particles
        if types is not None:
            particles = with_type_weights(particles, types, [joint.key for joint in self._types])
        if states is not None:
            particles = with_states(particles, states, self._filter.simulator, self._count, self._filter.rng)
        self._recent, self._was_set = [particles], True  # Earlier beliefs would undo it if they were replayed.

    @property
    def _particles(self) -> Particles:
        return self._recent[-1]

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

    def _start(self, evidence: Evidence, rng: np.random.Generator, started: float) -> None:
        self._filter.rng, self._evidence, self._recent = rng, [], []
        self._has_presumed_end, self._was_set, self.surprises = False, False, 0
        particles = self._filter.start(evidence, self._count, self._start_clock(started))
        if particles is None:
            evidence = evidence._replace(tolerance=_BEST_GUESS_TOLERANCE)
            particles = self._filter.start(evidence, self._count, self._window(self._until(0.5)))
            self.surprises += 1
        assert particles is not None
        self._commit(evidence, particles)

    def _update(self, evidence: Evidence, may_have_ended: bool, started: float) -> bool:
        """Take in one step. Returns False, with nothing changed, if the action was not legal."""
        window = self._start_clock(started)
        particles, is_legal, fits_other_ending = self._filter.step(self._particles, evidence, self._count, window)
        if not is_legal and not self.surprises:  # After a surprise, it may be the belief that is wrong.
            return False
        if particles is None and fits_other_ending and may_have_ended:
            ended, window = evidence._replace(ending=ENDED), self._window(self._until(0.5))
            if (particles := self._filter.step(self._particles, ended, self._count, window).particles) is not None:
                evidence, self._has_presumed_end = ended, True
        if particles is not None:
            self._commit(evidence, particles)
        elif not self._recover(evidence):
            self._guess(evidence)
        return True

    def _resume(self) -> bool:
        """The caller goes on after what looked like the end. Returns whether the episode can have gone on."""
        self._has_presumed_end = False
        self._start_clock(self._clock())
        evidence, particles = self._evidence.pop(), self._recent.pop()
        if self._recover(evidence._replace(ending=GOES_ON)):
            return True
        self._commit(evidence, particles)
        return False

    def _recover(self, evidence: Evidence) -> bool:
        """Try harder, and then allow that the others have acted off their policies."""
        for attempt in _ATTEMPTS:
            if self.surprises and not attempt.noise:
                continue  # The types have failed before, so one more failure is no rare event.
            if self._replay([*self._evidence, evidence], attempt):
                self.surprises += attempt.noise > 0
                return True
        return False

    def _replay(self, episode: list[Evidence], attempt: _Attempt) -> bool:
        count, cache = attempt.effort * self._count, self._filter.cache
        if attempt.steps != _FROM_START:
            steps = min(attempt.steps, len(self._recent))
            beliefs, first = [self._recent[-steps]], len(episode) - steps
        elif len(episode) <= _LONGEST_REPLAY and not self._was_set:
            beliefs, first = [], 0
        else:
            return False

        replayed = [evidence._replace(noise=max(evidence.noise, attempt.noise)) for evidence in episode[first:]]
        most_nodes, end = cache.node_count + _NEW_HISTORIES_PER_PARTICLE * count, self._until(attempt.share)
        for done, evidence in enumerate(replayed):
            now = self._clock()
            if cache.node_count > most_nodes or (attempt.steps != 1 and now >= end):
                return False
            until = now + (end - now) / min(len(replayed) - done, _REPLAY_DIVISOR)
            window = self._window(until, is_last_resort=attempt.steps == 1 and attempt.noise > 0)
            if beliefs:
                particles = self._filter.step(beliefs[-1], evidence, count, window, persists=attempt.persists).particles
            else:
                particles = self._filter.start(evidence, count, window)
            if particles is None:
                return False
            beliefs = [*beliefs, particles][-_KEPT_STEPS:]
        self._evidence, self._recent = episode[:first] + replayed, beliefs
        return True

    def _guess(self, evidence: Evidence) -> None:
        """Nothing explains the observation, so carry on with the particles that come closest to it."""
        evidence = evidence._replace(noise=0.1, tolerance=_BEST_GUESS_TOLERANCE)
        window = self._window(self._until(0.3))
        particles = self._filter.step(self._particles, evidence, self._count, window).particles
        self._commit(evidence, particles or Particles(*(array.copy() for array in self._particles)))
        self.surprises += 1

    def _commit(self, evidence: Evidence, particles: Particles) -> None:
        self._evidence.append(evidence)
        self._recent = [*self._recent, particles][-_KEPT_STEPS:]

    def _free_unreachable(self, own_nodes: Array, *, keep_futures: bool = True) -> None:
        """Free the states and histories that neither the recent beliefs nor `own_nodes` can reach."""
        self._filter.simulator.keep_only([particles.states for particles in self._recent])
        past = [particles.seats for particles in self._recent[:-1]]
        present = [self._particles.seats, own_nodes]
        step = len(self._evidence) - 1
        self._filter.cache.keep_only(*((present, past) if keep_futures else ([], past + present)), step)
