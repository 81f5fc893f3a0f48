"""The second track of a robust belief, for out-of-model agents: those of no known type."""

import math
from typing import NamedTuple

import numpy as np

from coplayer.belief.allowances import Allowances
from coplayer.belief.evidence import Evidence
from coplayer.belief.opponents.noise_models import Changes, Kinds
from coplayer.belief.particles import Hypotheses, joined
from coplayer.belief.prior import Prior
from coplayer.belief.traces import Ancestry, Stage
from coplayer.belief.track import Track
from coplayer.model.histories import NONE
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array

_LEAST_SHARE = 1e-12  # Of either track, so that their odds are finite.


class ModelMismatch(NamedTuple):
    """How the others depart from the known types, over the whole belief."""

    noise: float = 0.0  # The chance that one who is like a known type acts at random.
    changed: float = 0.0
    learned: float = 0.0


class OutOfModel:
    """Keeps that track beside the `known` types'. Their odds follow from how well each foretold the observations."""

    def __init__(self, track: Track, known: Track, kinds: Kinds, changes: Changes, allowances: Allowances) -> None:
        self.track = track
        self.changes = changes
        self.gained_odds = 0.0
        """What changes of type have added to its log odds."""
        self._known = known
        self._kinds = kinds
        self._allowances = allowances
        self._prior_odds = 0.0

    @property
    def probability(self) -> float:
        """The probability that the others are out of the model, once an episode has begun."""
        return math.exp(-np.logaddexp(0, -self._log_odds()))

    def model_mismatch(self, unknown: float, shares: Array) -> ModelMismatch:
        """Sum up the `shares` of the kinds, given the probability `unknown` of them all."""
        shares, is_learned = unknown * shares, self._kinds.bases == NONE
        noise = shares[~is_learned] @ self._kinds.noises[~is_learned, 0]
        typed = 1 - unknown + shares[~is_learned].sum()
        changed, learned = shares @ self.changes.changed, shares[is_learned].sum()
        return ModelMismatch(float(noise / typed) if typed else 0.0, float(changed), float(learned))

    def with_changes(self, known: Array) -> Array:
        """Add to the `known` types' probabilities those that the others may have changed to, once that is likely."""
        unknown, changed = self.probability, self.track.masses[0] * self.changes.changed
        if unknown * changed.sum() <= 1 / 2:
            return known
        return np.asarray((1 - unknown) * known + unknown * np.bincount(self._kinds.bases + 1, changed)[1:])

    def begin(self, prior: Prior, usual: Prior) -> None:
        """Forget the last episode. A partner that changes is drawn from the `usual` prior."""
        self._prior_odds = math.log(prior.unknown) - math.log1p(-min(prior.unknown, 1 - _LEAST_SHARE))
        self.gained_odds = 0.0
        self.share_time(is_likelier=False)
        self.changes.begin(self._kinds.prior(usual.types, usual.noise_shares))

    def start(self, evidence: Evidence, prior: Prior) -> None:
        """Take in the first observation, after the known types have."""
        track, known, leader = self.track, self._known.stage, None
        if known and known.is_sample:
            held = self._with_noise(known.held, track.schedule.kept)
            leader = Stage(held, Ancestry(held), known.log_likelihood, 1.0, is_sample=True)
        if leader and self._known.is_irreplaceable:
            track.begin(leader, 0)
            self.gained_odds = -math.log(_LEAST_SHARE) * self._known.surprises
            return
        track.start(evidence, self._kinds.prior(prior.types, prior.noise_shares)[None], track.filter.clock(), leader)
        track.surprises = 0  # The known types have had the same one.
        track.is_rough |= self._known.is_rough
        assert track.stage is not None
        has_turns = track.filter.simulator.world.has_turns
        if known and not (has_turns and (known.held.seats >= 0).any()):  # Nobody has acted.
            track.stage = track.stage._replace(log_likelihood=known.log_likelihood)

    def share_time(self, *, is_likelier: bool) -> None:
        """Give most of the time to the likelier track."""
        allowances = self._allowances
        self._known.schedule.allow(allowances.doubted if is_likelier else allowances.known)
        self.track.schedule.allow(allowances.leading if is_likelier else allowances.following)

    def follow(self, *, again: bool = False) -> None:
        """Take in the step that the known types have explained. If that fails, go on from their hypotheses."""
        if not self.track.follow(self._known, again=again):
            self.track.replace(self._with_noise(self._known.held, self.track.schedule.kept))

    def mirror(self, *, is_surprise: bool) -> None:
        """Take the known types' hypotheses in place of a step, where these few could not follow the state.

        The odds then rest only on whether the known types have explained the step without noise.
        """
        known, track = self._known.stage, self.track
        assert known is not None
        odds = self._log_odds() + self._known.latest_log_likelihood  # As before the step.
        held = self._with_noise(known.held, track.schedule.kept)
        track.begin(Stage(held, Ancestry(held), known.log_likelihood, 1.0, is_sample=True), self._known.step_count)
        noise = float(track.masses[0] @ self._kinds.noises[:, 0])
        self.gained_odds = odds - self._prior_odds + (-math.log(_LEAST_SHARE) if is_surprise else math.log1p(-noise))

    def take_over(self, known: Hypotheses, unknown: float) -> None:
        """Take the time and the hypotheses of known types that have just failed. The partner may have been one."""
        allowances, track = self._allowances, self.track
        seconds = allowances.doubted.seconds + allowances.following.seconds
        track.schedule.allow(allowances.leading._replace(seconds=seconds))
        added = self._with_noise(known, track.schedule.kept)
        share = self.changes.chance * (1 - unknown) / max(unknown, _LEAST_SHARE)
        track.replace(joined([track.held, added._replace(weights=share * added.weights)]))

    def allow_for_a_change(self, particles: Particles, known: Array) -> None:
        """Let the partner be drawn anew. These are the track's `particles`, and the `known` types' probabilities."""
        track, chance = self.track, self.changes.chance
        mixed = self.changes.mixed(particles, self.probability, known, track.filter.rng)
        track.replace(track.filter.types.hypotheses(mixed))
        if self._known.stage:
            odds = self._log_odds()
            self.gained_odds += np.logaddexp(odds, math.log(chance)) - math.log1p(-chance) - odds

    def _log_odds(self) -> float:
        return self._prior_odds + self.gained_odds + self.track.log_likelihood - self._known.log_likelihood

    def _with_noise(self, known: Hypotheses, count: int) -> Hypotheses:
        """The known types' hypotheses, with each noise model."""
        rng = self.track.filter.rng
        particles = self._known.filter.types.particles(known, count, rng)
        return self.track.filter.types.hypotheses(self.changes.with_noise(particles, count, rng))
