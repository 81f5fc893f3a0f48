"""The belief as the planner holds it: a track for the known types, and perhaps one for strangers."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.draws import Evidence
from coplayer.belief.particles import cross, joined, normalised, rows_of
from coplayer.belief.starts import StartSearch
from coplayer.belief.track import Track
from coplayer.errors import InputError
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array
from coplayer.population.types import JointType, TypeKey
from coplayer.support.checks import real_number


class Prior(NamedTuple):
    types: Array  # [type], given that the others are of a known one.
    unknown: float


class Posterior:
    """The two tracks share a filter. Their odds follow from how well each foretold the observations.

    After the known types come the strangers', which are the known ones again, once for each habit.
    """

    def __init__(self, types: Sequence[JointType], unknown_prior: float, known: Track, strangers: Track | None) -> None:
        self.keys = [joint.key for joint in types]
        self.usual_prior = self.prior = Prior(np.array([joint.probability for joint in types]), unknown_prior)
        self.has_begun = False
        self._known, self._strangers = known, strangers
        self._all = [known, strangers] if strangers else [known]
        self._filter, self._simulator = known.filter, known.filter.simulator
        self._habit_count = len(self._simulator.world.habits) // len(types) - 1

    @property
    def surprises(self) -> int:
        return sum(track.surprises for track in self._all)

    @property
    def start_search(self) -> StartSearch | None:
        return self._known.start_search

    @property
    def has_presumed_end(self) -> bool:
        """Whether only the end of the episode explained the latest observation."""
        return self._tracks[0].has_presumed_end

    @property
    def particles(self) -> Particles:
        if not self._strangers:
            return self._known.particles
        unknown = self.unknown_probability
        shares = {self._known: 1 - unknown, self._strangers: unknown}
        return joined(
            [track.particles._replace(weights=shares[track] * track.particles.weights) for track in self._tracks]
        )

    @property
    def unknown_probability(self) -> float:
        if not (self._strangers and self.has_begun):
            return 1.0 if self.surprises else self.prior.unknown
        known = math.log1p(-min(self.prior.unknown, 1 - 1e-12)) + self._known.log_likelihood
        unknown = math.log(self.prior.unknown) + self._strangers.log_likelihood
        return math.exp(unknown - np.logaddexp(known, unknown))

    def type_probabilities(self) -> dict[TypeKey, float]:
        weights = self._by_type(self._tracks[0].particles) if self.has_begun else self.prior.types
        return dict(zip(self.keys, (weights / weights.sum()).tolist(), strict=True))

    def weighted_states(self) -> Iterable[tuple[float, Any]]:
        particles = self.particles
        return zip(
            particles.weights.tolist(), map(self._simulator.decode_state, particles.states.tolist()), strict=True
        )

    def set(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        """Nothing changes unless all of it is valid."""
        tracks = {track: track.particles for track in self._tracks}
        if types is not None:
            wanted = _checked_types(types, self.keys, self._by_type(self._tracks[0].particles))
            for track, particles in tracks.items():
                held, kinds = self._by_type(particles), particles.types % len(self.keys)
                if (is_kept := wanted[kinds] > 0).any():
                    particles = particles._replace(weights=particles.weights / held[kinds] * wanted[kinds])
                    tracks[track] = normalised(rows_of(particles, np.flatnonzero(is_kept)))
        if states is not None:
            weights, listed = _checked_states(states)
            words = np.array(list(map(self._simulator.encode_state, listed)), np.int32)
            tracks = {t: _with_states(held, weights, words, t.count, self._filter.rng) for t, held in tracks.items()}
        for track, particles in tracks.items():
            track.replace(particles)

    def start(self, evidence: Evidence, prior: Prior, rng: np.random.Generator, started: float) -> None:
        self.prior, self.has_begun = prior, False
        self._filter.rng = rng
        self._known.start(evidence, prior.types, started)
        if self._strangers:
            strangers = np.tile(prior.types / self._habit_count, self._habit_count)
            hint = self.start_search.found if self.start_search else None
            self._strangers.start(evidence, np.append(np.zeros(len(self.keys)), strangers), self._filter.clock(), hint)
            self._strangers.surprises = 0  # The known types have had the same one.
        self.has_begun = True
        self._take_state(evidence)

    def update(self, evidence: Evidence, may_have_ended: bool, started: float) -> bool:
        """Take in one step. Returns False, with nothing changed, if the action was not legal."""
        leader, *followers = self._tracks
        if not leader.update(evidence, may_have_ended, started):
            return False
        for track in followers:
            if leader.recent:
                track.follow(leader, self._habit_count)
            else:
                track.update(evidence, may_have_ended, self._filter.clock(), is_legal=True)
        self._take_state(evidence)
        return True

    def resume(self) -> bool:
        """The caller goes on after what looked like the end. Returns whether the episode can have gone on."""
        leader, *followers = self._tracks
        if leader.resume():
            for track in followers:
                track.follow(leader, self._habit_count, again=True)
            return True
        if followers and followers[0].resume():
            leader.give_up()
            return True
        return False

    def free_unreachable(self, own_seats: Array, observations: Array, *, keep_futures: bool) -> None:
        """Free what neither the recent beliefs nor `own_seats` can reach. These `observations` keep their codes."""
        simulator, tracks = self._simulator, self._tracks
        present = [track.particles for track in tracks if keep_futures]
        past = [particles for track in tracks for particles in (track.recent[:-1] if keep_futures else track.recent)]
        simulator.keep_only(present, past, own_seats, len(tracks[0].evidence) - 1)
        if simulator.codes.is_crowded:
            real = [evidence.observation for evidence in tracks[0].evidence]
            simulator.codes.keep_only(simulator.cache.observations(), observations, np.array(real))

    @property
    def _tracks(self) -> list[Track]:
        return [track for track in self._all if track.recent]

    def _by_type(self, particles: Particles) -> Array:
        return np.bincount(particles.types % len(self.keys), particles.weights, len(self.keys))

    def _take_state(self, evidence: Evidence) -> None:
        """A state that is given holds, even if no draw has led to it."""
        for track in self._tracks if len(evidence.state) else ():
            track.replace(
                _with_states(track.particles, np.ones(1), evidence.state[None], track.count, self._filter.rng)
            )


def _checked_types(given: Mapping[TypeKey, float], keys: Sequence[TypeKey], held: Array) -> Array:
    """[type]: probabilities. A type that is not `held` cannot get any."""
    if not isinstance(given, Mapping) or not set(given) <= set(keys):
        raise InputError(f"types must map some of {list(keys)} to weights, not {given!r}.")
    wanted = _checked_weights("type", [given.get(key, 0) for key in keys])
    if lost := [key for key, weight, total in zip(keys, wanted, held, strict=True) if weight and not total]:
        raise InputError(f"The prior or this episode rules out the type {lost[0]!r}, so it has no history. Give it 0.")
    return wanted


def _checked_states(given: Iterable[tuple[float, Any]]) -> tuple[Array, list[Any]]:
    try:
        pairs = [(weight, state) for weight, state in given]
    except (TypeError, ValueError):
        raise InputError(f"states must be a list of (weight, state), not {given!r:.60}.") from None
    return _checked_weights("state", [weight for weight, _ in pairs]), [state for _, state in pairs]


def _with_states(particles: Particles, weights: Array, words: Array, count: int, rng: np.random.Generator) -> Particles:
    """Cross the states [state, word] with all else that the particles hold: types, histories and whose turn it is."""
    agent_count, turns = particles.seats.shape[1], particles.states[:, words.shape[1] :]
    minds, positions = np.unique(
        np.column_stack([particles.types, particles.seats, turns]), axis=0, return_inverse=True
    )
    rows, columns, products = cross(np.bincount(positions.ravel(), particles.weights), weights[weights > 0], count, rng)
    types, seats, turns = np.split(minds[rows], [1, 1 + agent_count], axis=1)
    states = np.hstack([words[weights > 0][columns], turns])
    return normalised(Particles(*map(np.ascontiguousarray, (states, types[:, 0], seats, products))))


def _checked_weights(kind: str, given: Sequence[float]) -> Array:
    weights = np.array([real_number(f"The weight of a {kind}", weight, 0) for weight in given])
    if not weights.any():
        raise InputError(f"Give at least one {kind} a weight above 0.")
    weights /= weights.max()
    return np.asarray(weights / weights.sum())
