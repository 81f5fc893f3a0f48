"""The belief when observations can be matched: a track for the known types, and perhaps one for strangers."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.belief.belief import Belief, Prior
from coplayer.belief.editing import checked_types, with_states
from coplayer.belief.kernels import Evidence, predict_actions
from coplayer.belief.particles import Particles, joined, normalised, rows_of
from coplayer.belief.track import Track
from coplayer.native.compiler import Array
from coplayer.population.types import JointType, TypeKey


class TrackedBelief(Belief):
    """The two tracks share a simulator and a cache. Their odds follow from how well each foretold the observations."""

    def __init__(self, types: Sequence[JointType], unknown_prior: float, known: Track, strangers: Track | None) -> None:
        """The strangers' types are the known ones, once for each habit."""
        super().__init__(types, unknown_prior)
        self._known, self._strangers = known, strangers
        self._all = [known, strangers] if strangers else [known]
        self._filter = known.filter

    @property
    def surprises(self) -> int:
        return sum(track.surprises for track in self._all)

    @property
    def _tracks(self) -> list[Track]:
        return [track for track in self._all if track.recent]

    @property
    def _has_presumed_end(self) -> bool:
        return self._tracks[0].has_presumed_end

    @property
    def _particles(self) -> Particles:
        """Of both tracks. The strangers' types come after the known ones."""
        if not self._strangers:
            return self._known.particles
        unknown, strangers = self._unknown_weight(), self._strangers.particles
        parts = [strangers._replace(types=strangers.types + len(self._keys), weights=unknown * strangers.weights)]
        if self._known.recent:
            parts.insert(0, self._known.particles._replace(weights=(1 - unknown) * self._known.particles.weights))
        return joined(parts)

    def _type_weights(self) -> Array:
        return self._by_type(self._tracks[0].particles)

    def _by_type(self, particles: Particles) -> Array:
        return np.bincount(particles.types % len(self._keys), particles.weights, len(self._keys))

    def _unknown_weight(self) -> float:
        assert self._strangers
        known = math.log1p(-min(self._prior.unknown, 1 - 1e-12)) + self._known.log_likelihood
        unknown = math.log(self._prior.unknown) + self._strangers.log_likelihood
        return math.exp(unknown - np.logaddexp(known, unknown))

    def _weighted_states(self) -> Iterable[tuple[float, Any]]:
        particles = self._particles
        states = map(self._filter.simulator.decode_state, particles.states.tolist())
        return zip(particles.weights.tolist(), states, strict=True)

    def _predicted_actions(self) -> Array:
        """[agent, action]. A row is all 0 for an agent that is believed to be done."""
        totals = np.zeros(self._filter.simulator.world.legal.shape)
        predict_actions(self._filter.cache.histories, self._particles, totals)
        return np.asarray(totals / np.maximum(totals.sum(1, keepdims=True), np.finfo(float).tiny))

    def _set(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        """Nothing changes unless all of it is valid."""
        tracks = {track: track.particles for track in self._tracks}
        if types is not None:
            wanted = checked_types(types, self._keys, self._type_weights())
            for track, particles in tracks.items():
                held, kinds = self._by_type(particles), particles.types % len(self._keys)
                if (is_kept := wanted[kinds] > 0).any():
                    particles = particles._replace(weights=particles.weights / held[kinds] * wanted[kinds])
                    tracks[track] = normalised(rows_of(particles, np.flatnonzero(is_kept)))
        if states is not None:
            given, simulator = list(states) if isinstance(states, Iterable) else states, self._filter.simulator
            tracks = {t: with_states(held, given, simulator, t.count, self._filter.rng) for t, held in tracks.items()}
        for track, particles in tracks.items():
            track.replace(particles)

    def _start(self, evidence: Evidence, prior: Prior, rng: np.random.Generator, started: float) -> None:
        self._prior, self._has_begun = prior, False
        self._known.start(evidence, prior.types, rng, started)
        if self._strangers:
            habits = len(self._strangers.filter.habits) // len(self._keys)
            self._strangers.start(evidence, np.tile(prior.types / habits, habits), rng, self._filter.clock())
            self._strangers.surprises = 0  # The first observation does not depend on the type.
        self._has_begun = True

    def _update(self, evidence: Evidence, may_have_ended: bool, started: float) -> bool:
        """Take in one step. Returns False, with nothing changed, if the action was not legal."""
        leader, *followers = self._tracks
        if not leader.update(evidence, may_have_ended, started):
            return False
        for track in followers:
            if leader.recent:
                track.follow(leader)
            else:
                track.update(evidence, may_have_ended, self._filter.clock(), is_legal=True)
        return True

    def _resume(self) -> bool:
        """The caller goes on after what looked like the end. Returns whether the episode can have gone on."""
        leader, *followers = self._tracks
        if leader.resume():
            for track in followers:
                track.follow(leader, again=True)
            return True
        if followers and followers[0].resume():
            leader.give_up()
            return True
        return False

    def _free_unreachable(self, own_nodes: Array, *, keep_futures: bool = True) -> None:
        """Free the states and histories that neither the recent beliefs nor `own_nodes` can reach."""
        tracks = self._tracks
        self._filter.simulator.keep_only([particles.states for track in tracks for particles in track.recent])
        past = [particles.seats for track in tracks for particles in track.recent[:-1]]
        present = [*(track.particles.seats for track in tracks), own_nodes]
        self._filter.cache.keep_only(*((present, past) if keep_futures else ([], past + present)), tracks[0].step)
