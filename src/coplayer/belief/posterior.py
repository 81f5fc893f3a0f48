"""The belief as the planner holds it: a track for the known types, and perhaps one for out-of-model agents."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.belief.evidence import Evidence
from coplayer.belief.opponents.families import Families
from coplayer.belief.opponents.learning import Learning
from coplayer.belief.opponents.noise_models import Kinds
from coplayer.belief.opponents.out_of_model import ModelMismatch, OutOfModel
from coplayer.belief.overrides import checked_types, checked_weights, with_states, with_types
from coplayer.belief.particles import effective_size, joined
from coplayer.belief.prior import Prior
from coplayer.belief.records import Record, Standing, can_take_record, record_of, take_record
from coplayer.belief.track import Track
from coplayer.belief.type_forms import SummedTypes
from coplayer.contracts.wrappers.family import Member
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array
from coplayer.population.types import JointType, TypeKey
from coplayer.support.checks import one_of
from coplayer.support.forking import new_lock

_PARTICLES_PER_HYPOTHESIS = 4  # For the search, at most. Each has one of the types that its hypothesis sums over.


class Posterior:
    """Takes its tracks through an episode, and answers questions about them all."""

    def __init__(
        self,
        types: Sequence[JointType],
        prior: Prior,
        kinds: Kinds,
        known: Track,
        families: Families,
        out_of_model: OutOfModel | None,
    ) -> None:
        self.keys = [joint.key for joint in types]
        self.usual_prior = self.prior = prior
        self.has_begun = False
        self.lock = new_lock()  # Whoever changes or reads it holds this. A search does not need to.
        self._kinds = kinds
        self._known = known
        self._families = families
        self._out_of_model = out_of_model
        self._all = [known, out_of_model.track] if out_of_model else [known]
        self._simulator = known.filter.simulator
        self._rng = np.random.default_rng(0)
        self._particles: Particles | None = None
        self._particle_seed = 0
        self.learning = Learning(self._simulator)

    @property
    def leader(self) -> Track:
        """The known types' track, or the other once that has given up."""
        return self._tracks[0]

    @property
    def surprises(self) -> int:
        return sum(track.surprises for track in self._all)

    @property
    def particles(self) -> Particles:
        """The particles that a search draws from. They are made when first needed, and alike whenever that is."""
        if self._particles is None:
            rng, unknown = np.random.default_rng(self._particle_seed), self.search_doubt
            tracks = [self._known] if self._known.is_irreplaceable else self._tracks
            parts = [self._particles_of(track, rng) for track in tracks]
            shares = [1 - unknown if track is self._known else unknown for track in tracks]
            weighted = [part._replace(weights=share * part.weights) for part, share in zip(parts, shares, strict=True)]
            self._particles = joined(weighted) if self._out_of_model else parts[0]
        return self._particles

    @property
    def unknown_probability(self) -> float:
        if self._out_of_model and self.has_begun:
            return self._out_of_model.probability
        return 1.0 if self.surprises else self.prior.unknown

    @property
    def search_doubt(self) -> float:
        """The `unknown_probability`, as far as the search should act on it.

        Where only the known types' track can follow the state, the search takes the others for the nearest of those.
        """
        return 0.0 if self._known.is_irreplaceable else self.unknown_probability

    @property
    def model_mismatch(self) -> ModelMismatch:
        if not self._out_of_model:
            return ModelMismatch()
        return self._out_of_model.model_mismatch(self.unknown_probability, self._kind_shares())

    def noise_shares(self) -> Array:
        """The posterior of the noise models, in the form of `Prior.noise_shares`."""
        return np.bincount(self._kinds.models + 1, self._kind_shares())[1:]

    @property
    def effective_size(self) -> float:
        if blocks := self.leader.stage and self.leader.stage.blocks:
            return min(map(effective_size, blocks.weights.T))
        return effective_size(self.particles.weights if self._out_of_model else self.leader.held.weights)

    def type_probabilities(self, agent: int | None = None) -> dict[TypeKey, float]:
        if agent is not None and self.prior.agents is None:
            marginal: dict[TypeKey, float] = {}
            for key, share in self.type_probabilities().items():
                name = key if isinstance(key, str) else key[agent - (agent > self._simulator.world.agent)]
                marginal[name] = marginal.get(name, 0.0) + share
            return marginal
        prior = self.prior.types if agent is None or self.prior.agents is None else self.prior.agents[agent]
        weights = self._by_type(self.leader.masses, agent) if self.has_begun else prior
        if self._out_of_model and self.has_begun and self._known.stage:
            weights = self._out_of_model.with_changes(weights)
        weights = weights if weights.any() else prior
        return dict(zip(self.keys, (weights / weights.sum()).tolist(), strict=True))

    def weighted_members(self, name: str, agent: int | None = None) -> list[tuple[float, Member]]:
        """The (probability, member) of a family, given that an agent is of it."""
        types, families = self._known.filter.types, self._families
        one_of("family", name, families.policies)
        if isinstance(types, SummedTypes):
            return families.summed_members(types, self._known.masses if self._known.stage else None, name, agent)
        return families.weighted_members(self.particles, families.policies[name], agent)

    def weighted_states(self) -> Iterable[tuple[float, Any]]:
        held = self.particles if self._out_of_model else self._known.held
        return zip(held.weights.tolist(), map(self._simulator.decode_state, held.states.tolist()), strict=True)

    def set(self, types: Mapping[TypeKey, float] | None, states: Sequence[tuple[float, Any]] | None) -> None:
        """Replace the belief over types, states or both. Nothing changes unless all of it is valid."""
        tracks = {track: track.held for track in self._tracks}
        if types is not None:
            wanted = checked_types(types, self.keys, self._by_type(self.leader.filter.types.masses(self.leader.held)))
            for track in tracks:
                form = track.filter.types
                tracks[track] = with_types(track.held, form, self._kinds.bases[form.bases], wanted)
        if states is not None:
            weights = checked_weights("state", [weight for weight, _ in states])
            words = np.array([self._simulator.encode_state(state) for _, state in states], np.int32)
            for track, held in tracks.items():
                tracks[track] = with_states(held, weights, words, track.schedule.count, self._rng)
        for track, held in tracks.items():
            track.set(held)
        self._note_change()

    def start(self, evidence: Evidence, prior: Prior, rng: np.random.Generator, started: float) -> None:
        """Begin an episode. `started` is a reading of the clock."""
        self._begin(prior, rng)
        agent, known = self._simulator.world.agent, np.zeros(len(self._kinds.bases))
        known[: len(prior.types)] = prior.types
        self._known.start(evidence, known[None] if prior.agents is None else np.delete(prior.agents, agent, 0), started)
        if self._out_of_model:
            self._out_of_model.start(evidence, prior)
        self.learning.take(self._all[-1].outcome)
        self.has_begun = True
        self._take_state(evidence)
        self._note_change()

    def update(self, evidence: Evidence, may_have_ended: bool, started: float) -> bool:
        """Take in one step. Returns False, with nothing changed, if the action was not legal."""
        leader, out_of_model = self.leader, self._out_of_model
        unknown, earlier, surprises = self.search_doubt, leader.held, leader.surprises
        if out_of_model:
            out_of_model.share_time(is_likelier=unknown > 1 / 2)
        if not leader.update(evidence, may_have_ended, started):
            return False
        if out_of_model and self._known.is_irreplaceable:
            out_of_model.mirror(is_surprise=leader.surprises > surprises)
        elif out_of_model and leader is self._known:
            if leader.stage:
                out_of_model.follow()
            else:
                out_of_model.take_over(earlier, unknown)
                out_of_model.track.update(evidence, may_have_ended, leader.filter.clock(), is_legal=True)
        self.learning.take(self._all[-1].outcome)
        if out_of_model and not self._known.is_irreplaceable:
            known = self._by_type(self.leader.masses)
            out_of_model.allow_for_a_change(self._particles_of(out_of_model.track, self._rng), known)
        for track in self._tracks if self._families.need_renewal else ():
            self._renew_families(track)
        self._take_state(evidence)
        self._note_change()
        return True

    def resume(self) -> bool:
        """Take back a presumed end, since the caller goes on. Returns whether the episode can have gone on."""
        leader = self.leader
        follower = self._out_of_model if leader is self._known else None
        self._note_change()
        if leader.resume():
            if follower:
                follower.follow(again=True)
            return True
        if follower and follower.track.resume():
            leader.give_up()
            return True
        return False

    def standing(self) -> Standing:
        """All that `go_on_from` needs."""
        prior = self.prior._replace(lessons=self.learning.lessons(), kept_share=1.0)
        records = [record_of(track, self._rng) for track in self._all]
        if not self._out_of_model:
            return Standing(prior, 0.0, np.zeros(len(self._kinds.bases)), records)
        return Standing(prior, float(self._out_of_model.gained_odds), self._out_of_model.changes.changed, records)

    def can_go_on_from(self, records: Sequence[Record]) -> bool:
        """Whether their arrays are such as these tracks hold."""
        return all(can_take_record(track, record) for track, record in zip(self._all, records, strict=True))

    def go_on_from(self, standing: Standing, steps: int, rng: np.random.Generator) -> None:
        """Take over a saved episode of so many steps."""
        self._begin(standing.prior._replace(agents=self.usual_prior.agents), rng)
        if self._out_of_model:
            self._out_of_model.gained_odds = standing.gained_odds
            self._out_of_model.changes.changed[:] = standing.changed
        for track, record in zip(self._all, standing.tracks, strict=True):
            take_record(track, record, steps)
        self.has_begun = True
        self._note_change()

    def free_unreachable(self, own_seats: Array, observations: Array, *, keep_futures: bool) -> None:
        """Free what neither the tracks nor `own_seats` can reach. These `observations` keep their codes."""
        simulator, tracks = self._simulator, self._tracks
        pasts = [track.past() for track in tracks]
        held = [each for hypotheses, _ in pasts for each in hypotheses]
        # Seats are renumbered in place, so each array must come once.
        present = {id(seats): seats for seats in (own_seats, *(track.held.seats for track in tracks))}
        past = {id(each.seats): each.seats for each in held if id(each.seats) not in present}
        if not keep_futures:
            present, past = {}, present | past
        simulator.keep_only([each.states for each in held], [*present.values()], [*past.values()], tracks[0].step_count)
        self._particles = None
        if simulator.codes.is_crowded:
            real = [each.observation for _, evidence in pasts for each in evidence]
            simulator.codes.keep_only(simulator.cache.observations(), observations, np.array(real))

    @property
    def _tracks(self) -> list[Track]:
        return [track for track in self._all if track.stage]

    def _begin(self, prior: Prior, rng: np.random.Generator) -> None:
        self.prior, self.has_begun = prior, False
        self._rng = rng
        for track in self._all:
            track.filter.restart(rng)
        self._families.begin()
        self.learning.begin(prior.lessons, prior.kept_share)
        if self._out_of_model:
            self._out_of_model.begin(prior, self.usual_prior)

    def _note_change(self) -> None:
        self._particles, self._particle_seed = None, int(self._rng.integers(2**63))

    def _particles_of(self, track: Track, rng: np.random.Generator) -> Particles:
        gain = 1 if self.prior.agents is not None else _PARTICLES_PER_HYPOTHESIS
        return track.filter.types.particles(track.held, gain * track.schedule.count, rng)

    def _kind_shares(self) -> Array:
        """The probability of each kind, given that the others are out of the model."""
        if self._out_of_model and self.has_begun:
            return np.asarray(self._out_of_model.track.masses[0])
        return self._kinds.prior(self.prior.types, self.prior.noise_shares)

    def _by_type(self, masses: Array, agent: int | None = None) -> Array:
        """Sum the leader's `masses` by known type: those of one independent agent, or their mean."""
        types = self.leader.filter.types
        own = masses.mean(axis=0) if agent is None else masses[types.groups[agent]]
        return np.bincount(self._kinds.bases[types.bases] + 1, own, 1 + len(self.keys))[1:]

    def _renew_families(self, track: Track) -> None:
        """Draw depleted parameters anew. No more are made than the latest step had time for."""
        count = track.schedule.kept
        listed = min(count, track.filter.listed_count(track.schedule.count))
        if track.schedule.is_timed and track.outcome and track.outcome.is_sample:
            count = min(count, track.outcome.steps)
        renewed = self._families.renewed(self._particles_of(track, self._rng), count, listed, self._rng)
        track.replace(track.filter.types.hypotheses(renewed))

    def _take_state(self, evidence: Evidence) -> None:
        """Put a given state in every hypothesis, even if no draw has led to it."""
        for track in self._tracks if len(evidence.state) else ():
            track.set(with_states(track.held, np.ones(1), evidence.state[None], track.schedule.count, self._rng))
