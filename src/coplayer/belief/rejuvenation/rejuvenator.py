"""What a track asks of rejuvenation: more hypotheses when it has few, and one when it has none."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coplayer.belief.backoff import Backoff
from coplayer.belief.evidence import Evidence
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.outcome import Outcome
from coplayer.belief.particles import effective_size, joined, merged, normalised, rows_of, spread, thinning
from coplayer.belief.rejuvenation.chains import Chains, Merits, started
from coplayer.belief.rejuvenation.descent import Descent
from coplayer.belief.rejuvenation.distance import distances_to
from coplayer.belief.rejuvenation.limit import Limit
from coplayer.belief.rejuvenation.local_search import LocalSearch, prepare_local_search
from coplayer.belief.rejuvenation.moves import Sites, prepare_moves
from coplayer.belief.rejuvenation.names import GAME_SAMPLER, GAUSS_NEWTON, kinds_among
from coplayer.belief.rejuvenation.near_misses import near_misses
from coplayer.belief.rejuvenation.promise import Lags
from coplayer.belief.rejuvenation.replay import Played
from coplayer.belief.rejuvenation.replayer import Replayer, prepare_replay
from coplayer.belief.traces import Ancestry, Generation, Stage, joined_traces, new_generation, traces_of
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.inspection.evidence import SampledHistories
from coplayer.model.world import PACKED
from coplayer.native.compiler import Array
from coplayer.native.step_traces import OPEN

_DEPLETED = 0.25  # Of the particles: a belief that rests on fewer independent draws is rejuvenated.
_MOST_CELLS = 1_000_000  # Of the traces that are written out, in 8 bytes.
_FEW_DRAWS = 4  # A belief that rests on fewer is little more than a guess, unless moves find no others.
_TAKEN_PER_DRAW = 3  # The most draws that the chains take over for each that they add.
_LEAST_GAIN = 0.1  # Moves that add less than this share to the independent draws have not paid.
_NARROW = 100  # Draws. A belief that rests on fewer gains from any new hypothesis.
_LEAST_KEPT = 0.05  # Of the worth of the earlier hypotheses. They hold the unlikely types.
_MOST_VISITED = 8  # Times the particles. More would only be thinned away.
_PARTICLES_PER_CHAIN = 8  # At least, so that each chain adds several.
_PYTHON_BATCH, _COMPILED_BATCH = 24, 128  # So many steps cost about as much as setting up their batch.
_THOROUGH, _THOROUGH_MOVES = 100, 500  # So many hypotheses, or moves, may rule something out.
_FIRST_TRIES = 200  # Last steps, from the closest of which a local search begins.
_FIRST_TRIES_SHARE = 0.1  # Of a short limit.
_ENOUGH_HISTORIES, _TEMPERING = 30, 0.8  # An effective size, and the power that is taken until it is reached.
_SPARE_CHOICES = 2  # For each agent, since a trace that fits may have more turns than those that were tried.


class Renewed(NamedTuple):
    """A stage after resample-move, and what the chains have shown."""

    stage: Stage
    best_fit: float = -math.inf  # Of the last step, among the new hypotheses.
    needs_noise: bool = False  # Whether many were tried, and in each only noise explains the last step.


class Search(NamedTuple):
    """A search for a trace that fits one more step, or several."""

    before: Stage
    ancestry: Ancestry  # With the evidence of those steps.
    descent: Descent | LocalSearch
    shows_choices: bool  # Whether the observation shows every choice of the first.

    @property
    def step_count(self) -> int:
        return len(self.ancestry.evidence) - len(self.before.ancestry.evidence)


class Rejuvenator:
    """Makes the `moves` on the traces of one filter's hypotheses."""

    def __init__(self, particle_filter: ParticleFilter, moves: Sequence[str]) -> None:
        self._filter = particle_filter
        moves = () if particle_filter.is_untraced else moves
        self._kinds = kinds_among(moves)
        self._solves = GAUSS_NEWTON in moves and not particle_filter.simulator.world.is_weighed
        self.can_move = len(self._kinds) > 0
        self.can_search = self.can_move or self._solves
        simulator, world = particle_filter.simulator, particle_filter.simulator.world
        is_matched = not (world.is_weighed or world.is_rounded or world.is_continuous)
        self.is_compiled = is_matched and (world.kind == PACKED or not simulator.calls_python)
        """Whether a kernel searches for a fit. In a jitted game it needs fewer steps, even where types are Python."""
        self.can_propose = GAME_SAMPLER in moves
        prepare_replay(particle_filter)
        prepare_moves()
        if self.is_compiled:
            prepare_local_search(particle_filter)
        self.restart()

    def restart(self) -> None:
        self._merits = Merits()
        self._lags = Lags()
        self._sites: Sites | None = None
        self._origin: object = None  # Of those sites.
        self._backoff = Backoff()
        self._moves_owed = 0.0  # Until a belief that has shrunk to a few draws counts as explored.
        self._was_narrow = False

    def searches_compiled(self, before: Stage, evidence: Evidence) -> bool:
        """Whether a search for this step's fit would run in compiled code. It is then cheaper than many more draws."""
        is_plain = evidence.action != NO_ACTION and not len(evidence.state)
        return self.is_compiled and self.can_move and is_plain and before.is_sample and bool(before.ancestry.evidence)

    @property
    def is_resting(self) -> bool:
        """Whether moves have lately not been worth their time."""
        return self._backoff.is_resting

    def is_unexplored(self, stage: Stage) -> bool:
        """Whether it has lately shrunk to very few draws, and too few moves have been tried since to find others."""
        return self.can_move and self._moves_owed > 0 and _FEW_DRAWS * stage.variance > 1

    def may_be_due(self, before: Stage, count: int) -> bool:
        """Whether the next step is likely to leave too few hypotheses, so that it should also leave time."""
        return self.can_move and before.is_sample and not self.is_resting and before.support < count

    def is_due(self, stage: Stage, count: int) -> bool:
        """Whether this step's belief is depleted, and moves have lately been worth their time."""
        support = stage.support
        if support < _FEW_DRAWS and not self._was_narrow:
            self._moves_owed = _THOROUGH_MOVES
        self._was_narrow = support < _FEW_DRAWS
        is_depleted = support < _DEPLETED * count or self.is_unexplored(stage)
        return not self._backoff.skips_step() and stage.is_sample and is_depleted

    def renewed(self, stage: Stage, count: int, limit: Limit, least_fit: float) -> Renewed:
        """Pool the hypotheses with those that chains pass through, each by the independent draws that it is worth.

        `least_fit` is the log-likelihood that would explain the latest observation.
        """
        replayer, rng, support = Replayer(self._filter, stage.ancestry, limit), self._filter.rng, stage.support
        # Chains that share a start need long to part, so they are only as many as make a batch worth while.
        batch = _PYTHON_BATCH if self._filter.simulator.calls_python else _COMPILED_BATCH
        has_time = limit.affordable > 0
        played = started(replayer, stage, min(count / _PARTICLES_PER_CHAIN, max(batch, support)))
        if played is None:
            if has_time:  # Moves that had no turn must get one in the next step.
                self._backoff.note(has_paid=False)
            return Renewed(stage)
        self._sites = Sites(played.traces, stage.ancestry.origin.weights, self._earlier_sites(stage), self._kinds)
        self._origin = stage.ancestry.origin
        self._merits.fade()
        room = max(1, _MOST_CELLS // played.traces.cells)
        most = min(count, room)
        chains = Chains(replayer, played, self._sites, self._merits, least_fit)
        visited = chains.visited(count, min(_MOST_VISITED * count, 2 * room))
        has_widened = support < _NARROW and len(visited.held.weights) > len(played.firsts)
        self._backoff.note(has_paid=has_widened or visited.draws >= _LEAST_GAIN * support)
        self._moves_owed = self._moves_owed - visited.tries if visited.draws < _FEW_DRAWS else 0.0
        is_thorough = visited.tries >= _THOROUGH_MOVES or len(visited.held.weights) >= _THOROUGH
        findings = (
            float(visited.traces.fits[:, -1].max()),
            is_thorough and bool(visited.traces.noisy_actions[:, -1].all()),
        )
        if visited.draws == 0:
            return Renewed(stage, *findings)
        rows, weights = thinning(stage.held, most, rng)
        # The chains take over so many of the draws. If they have hardly moved, that would only add resampling noise.
        starts = min(support, len(played.firsts), _TAKEN_PER_DRAW * visited.draws)
        earlier = rows_of(stage.held, rows)._replace(weights=weights / weights.sum())
        parts = (earlier, max(support - starts, _LEAST_KEPT * support)), (visited.held, starts + visited.draws)
        held, kept = merged(joined([part._replace(weights=worth * part.weights) for part, worth in parts]), rng)
        traces = joined_traces([stage.ancestry.traces(rows), visited.traces]).at(kept)
        rows, weights = thinning(held, count, rng)
        stage = stage._replace(
            held=normalised(rows_of(held, rows)._replace(weights=weights)),
            ancestry=stage.ancestry._replace(written=traces.at(rows), generations=()),
            variance=1 / (support + visited.draws),
        )
        return Renewed(stage, *findings)

    def search(self, before: Stage, evidence: Evidence, failed: Outcome, noise: float, limit: Limit) -> Search:
        """Set up a search from the hypotheses whose next step comes closest. Every step is read with this `noise`."""
        particle_filter, world = self._filter, self._filter.simulator.world
        noises = [each.noise for each in (*before.ancestry.evidence, evidence)]
        evidence = evidence._replace(noise=max(noise, evidence.noise))
        last_step = Ancestry(before.held, (evidence,))
        choice_count = self._choice_count(failed)
        if self.searches_compiled(before, evidence):
            loose = Ancestry(before.held, (evidence._replace(mismatch=-1.0),))
            replayer = Replayer(particle_filter, loose, limit, is_searching=True)
            closest = _closest_step(replayer, failed.generation.word_count, choice_count)
            ancestry = before.ancestry.extended(evidence, closest).with_noise(noise)
            return Search(before, ancestry, LocalSearch(ancestry.traces(np.zeros(1, np.intp)), noises), False)
        distances = distances_to(particle_filter.simulator.codes.decode, evidence.observation)
        replayer = Replayer(particle_filter, last_step, limit, is_searching=True)
        promise = self._lags.last_step_rate
        misses = near_misses(replayer, distances, failed.generation.word_count, choice_count, promise)
        is_real_start = evidence.action == NO_ACTION and misses.are_varied and distances.is_fraction.any()
        if is_real_start and (world.spare_codes > 0 or world.is_rounded) and not world.is_weighed:  # Rounding remains.
            evidence = evidence._replace(is_rough=True)
        ancestry = before.ancestry.extended(evidence, misses.generation).with_noise(noise)
        candidates = ancestry.traces(np.arange(len(misses.numbers)))
        descent = Descent(candidates, misses.numbers, distances, is_likely=before.is_sample, solves=self._solves)
        return Search(before, ancestry, descent, misses.shows_choices)

    def extended(self, search: Search, evidence: Evidence, outcome: Outcome) -> Search:
        """The search with one more step, of which the filter has had this `outcome`, if it can take that in itself."""
        if not isinstance(search.descent, LocalSearch):
            return search
        trace, last = search.descent.trace, search.ancestry.evidence[-1]
        word_count = max(outcome.generation.word_count, trace.word_starts[-1] - trace.word_starts[-2])
        choice_count = max(self._choice_count(outcome), trace.choice_starts[-1] - trace.choice_starts[-2])
        generation = new_generation(np.zeros(1, np.intp), word_count, choice_count, self._filter.rng)
        search.descent.extend(generation, search.before.noise)
        return search._replace(ancestry=search.ancestry.extended(evidence._replace(noise=last.noise), generation))

    def found(self, search: Search, limit: Limit) -> Stage | None:
        """Go on with the search. The result reads its steps with noise only if it must."""
        replayer = Replayer(self._filter, search.ancestry, limit, is_searching=True)
        if isinstance(search.descent, LocalSearch):
            played = search.descent.run(replayer, self._kinds)
        else:
            played = search.descent.run(replayer, self._earlier_sites(search.before), self._lags, self._kinds)
        if played is None:
            return None
        self._moves_owed = _THOROUGH_MOVES
        *earlier, last = search.ancestry.evidence
        last = last._replace(is_rough=last.is_rough and (search.descent.is_rounded or bool(earlier)))
        ancestry = search.ancestry._replace(evidence=(*earlier, last))
        if last.noise > search.before.noise:
            added = (each._replace(noise=search.before.noise) for each in ancestry.evidence[-search.step_count :])
            strict = ancestry._replace(evidence=(*search.before.ancestry.evidence, *added))
            again = Replayer(self._filter, strict, limit).whole(played.traces.at(np.zeros(1, np.intp)))
            if again.fits[0]:
                ancestry, played = strict, again
        return _stage_of(search.before, ancestry, played, np.ones(1))

    def proposed(
        self,
        before: Stage,
        evidence: list[Evidence],
        histories: SampledHistories,
        noise: float,
        count: int,
        limit: Limit,
    ) -> Stage | None:
        """Weigh histories from the game's sampler, which fit the observations but ignore the types."""
        strict = Ancestry(before.ancestry.origin, (*before.ancestry.evidence, *evidence))
        # A few histories must not rule out a type that others would allow.
        is_thorough = before.noise == 0 and limit.affordable >= _THOROUGH * len(strict.evidence)
        for ancestry in [strict, strict.with_noise(noise)] if is_thorough else [strict.with_noise(noise)]:
            replayer = Replayer(self._filter, ancestry, limit)
            if (played := self._fitting(replayer, histories, count, is_last_resort=ancestry is not strict)) is not None:
                log_weights = (played.traces.choices["log_chance"] * (played.traces.choices["owner"] >= 0)).sum(axis=1)
                log_weights += played.traces.fits.sum(axis=1)
                return _stage_of(before, ancestry, played, _evened(log_weights))
        return None

    def _fitting(
        self, replayer: Replayer, histories: SampledHistories, count: int, *, is_last_resort: bool
    ) -> Played | None:
        """Play histories until the limit. It gives up if none of the first few fits."""
        rng, size, found = self._filter.rng, 1 + is_last_resort, 0
        parts: list[Played] = []
        widths: Array = np.zeros(replayer.step_count, int)
        while drawn := [each for each in itertools.islice(histories, size) if len(each) == replayer.step_count]:
            if not parts:
                widths = np.array(list(map(len, drawn[0]))) + _SPARE_CHOICES
            origins = spread(replayer.origin.weights, len(drawn), rng)
            generations = [
                new_generation(origins, 0, width, rng)._replace(choices=_padded(steps, width))
                for steps, width in zip(zip(*drawn, strict=True), widths.tolist(), strict=True)
            ]
            played = replayer.whole(traces_of(origins, generations))
            parts.append(played.at(np.flatnonzero(played.fits)))
            found += len(parts[-1].firsts)
            size = int(min(2 * size, count - found, replayer.limit.affordable / replayer.step_count / 2))
            if size < 1 or (found == 0 and len(parts) > 1):
                break
        return Played.joined(parts) if found else None

    def _choice_count(self, outcome: Outcome) -> int:
        """The room that a trace needs for the choices of this step."""
        world = self._filter.simulator.world
        return int(outcome.generation.choice_count + _SPARE_CHOICES * world.seats.shape[1] * world.has_turns)

    def _earlier_sites(self, stage: Stage) -> Sites | None:
        return self._sites if self._origin is stage.ancestry.origin else None


def _closest_step(replayer: Replayer, word_count: int, choice_count: int) -> Generation:
    """Make many last steps against loose evidence, and keep the one that fits best."""
    count = int(max(1, min(_FIRST_TRIES, _FIRST_TRIES_SHARE * replayer.limit.affordable)))
    rows = spread(replayer.origin.weights, count, replayer.filter.rng)
    played = replayer.whole(traces_of(rows, [new_generation(rows, word_count, choice_count, replayer.filter.rng)]))
    best = played.traces.at(np.lexsort([-played.traces.fits[:, 0], ~played.fits])[:1])
    return Generation(best.origins, best.seeds[:, 0], best.choices["value"], word_count, choice_count)


def _evened(log_weights: Array) -> Array:
    """Tempered weights (Koblents and Míguez 2015), so that one of a few histories is not taken for certain."""
    weights: Array = np.exp(log_weights - log_weights.max())
    while effective_size(weights) < min(_ENOUGH_HISTORIES, np.count_nonzero(weights) / 2):
        weights **= _TEMPERING
    return weights


def _stage_of(before: Stage, ancestry: Ancestry, played: Played, weights: Array) -> Stage:
    ends = played.ends(np.arange(len(weights)))._replace(weights=weights)
    order = np.argsort(ends.types, kind="stable")
    return before._replace(
        held=normalised(rows_of(ends, order)),
        ancestry=ancestry._replace(written=played.traces.at(order), generations=()),
        variance=1 / effective_size(weights),
        is_sample=True,
        noise=ancestry.evidence[-1].noise,
        blocks=None,
    )


def _padded(rows: tuple[list[int], ...], width: int) -> Array:
    return np.array([(row + [OPEN] * width)[:width] for row in rows], np.int32)
