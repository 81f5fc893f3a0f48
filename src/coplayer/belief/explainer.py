"""From the filter's step to the next belief: rejuvenation, and what is tried when nothing fits."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.effort import Window
from coplayer.belief.equivalents import EquivalentHistories
from coplayer.belief.evidence import Evidence
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.outcome import Outcome
from coplayer.belief.particles import SMALLEST_WEIGHT, normalised, rows_of, thinning
from coplayer.belief.rejuvenation.rejuvenator import Rejuvenator, Renewed, Search
from coplayer.belief.schedule import Schedule
from coplayer.belief.start import for_every_type
from coplayer.belief.traces import Ancestry, Stage
from coplayer.belief.type_forms import SummedTypes
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.model.world import PACKED
from coplayer.native.step_traces import OPEN

_LONGEST_BACKLOG = 30  # Steps, after which the search for a fit is given up.
_FLOOR = 0.05  # The action noise by which a sample of the hidden state does not rule out the true type.
# The action noise of a step that no type explains, and of one that nothing does.
_SURPRISE_NOISE, _GUESS_NOISE = 0.3, 0.1
_LOOSE = math.log(0.05)  # What a best guess allows for each field that contradicts the evidence.
_NO_ACCIDENT = 10  # So many draws do not reach a given state by chance.
_MANY_DRAWS = 500  # With time for fewer, further draws are unlikely to meet an observation that the first have missed.
# Shares of the time that is left. Each attempt leaves some for those that follow it.
_SEARCH_SHARE = 0.85
_DRAWS_BEFORE_SEARCH, _DRAWS_AFTER_SEARCH, _DRAWS_FOR_START = 0.4, 0.5, 0.05
_SCRIPT_SHARE, _LAST_RESORT_SHARE, _STATE_SHARE = 0.2, 0.3, 0.5
_SPARE_STEPS = 3  # Steps that are caught up with share the time as if there were so many more, for another search.


class Result(NamedTuple):
    """The belief after a step, and how well it explains the observation."""

    stage: Stage
    is_surprise: bool = False
    is_lost: bool = False


class _Backlog(NamedTuple):
    """A search that ran out of time, and the evidence that has come since."""

    search: Search
    evidence: list[Evidence]  # Beginning with the step that it is for.


class Explainer:
    """Makes a track's steps, and finds hypotheses where they leave too few. The options are those of a `Track`."""

    def __init__(
        self,
        particle_filter: ParticleFilter,
        schedule: Schedule,
        moves: Sequence[str],
        *,
        is_traced: bool,
        may_give_up: bool,
    ) -> None:
        self._filter = particle_filter
        self._schedule = schedule
        self._world = particle_filter.simulator.world
        self._rejuvenator = Rejuvenator(particle_filter, moves)
        self._equivalents = EquivalentHistories(particle_filter.simulator)
        self._is_traced = is_traced
        self._may_give_up = may_give_up
        self.prior = np.zeros((0, 0))
        """The episode's prior [group, type]."""
        self.restart()

    def restart(self) -> None:
        self.outcome: Outcome | None = None
        """The outcome of the latest step, before thinning. None if the filter has not made it."""
        self.has_been_surprised = False
        self._backlog: _Backlog | None = None
        self._has_missed = False  # Whether the filter's draws alone were not enough in the latest step.
        self._has_search_paid = False  # Whether a search has found a later step's fit, where further draws did not.
        self._equivalents.restart()
        self._rejuvenator.restart()

    @property
    def unexplained(self) -> tuple[Stage, list[Evidence]] | None:
        """The stage that an unfinished search began from, and the evidence since. None if there is no such search."""
        return self._backlog and (self._backlog.search.before, self._backlog.evidence)

    def is_irreplaceable(self, stage: Stage) -> bool:
        """Whether it is a sample of hidden facts that only moves can keep up, and noise can explain any action.

        A track without traces would soon be lost there, so this one must not give up.
        """
        is_summed = isinstance(self._filter.types, SummedTypes)
        is_jitted = self._rejuvenator.is_compiled and self._world.kind == PACKED
        return stage.is_sample and self._is_traced and is_jitted and is_summed

    def is_guess(self, stage: Stage) -> bool:
        """Whether it has one or a few of the hidden states that fit, since moves have had no time to find others."""
        return self.is_irreplaceable(stage) and self._rejuvenator.is_unexplored(stage)

    def _gives_up(self, before: Stage, evidence: Evidence) -> bool:
        return self._may_give_up and evidence.action != NO_ACTION and not self.is_irreplaceable(before)

    def _has_time_for_moves(self, stage: Stage) -> bool:
        return self._schedule.has_time_for_moves(len(stage.ancestry.evidence))

    def end_search(self) -> None:
        self._backlog = None

    def begin(self, before: Stage, evidence: Evidence, started: float) -> Window:
        """Start the clock. The window of the filter's step leaves time for what is likely to follow it."""
        if not self._has_time_for_moves(before):
            return self._schedule.begin(started)
        may_move = self._is_traced and self._rejuvenator.may_be_due(before, self._schedule.count)
        leaves_time = may_move or bool(before.is_sample and evidence.sampler and self._rejuvenator.can_propose)
        is_brief = self._rejuvenator.searches_compiled(before, evidence) and not self._rejuvenator.is_resting
        return self._schedule.begin(started, leaves_time=leaves_time, has_missed=self._has_missed, is_brief=is_brief)

    def step(self, before: Stage, evidence: Evidence, window: Window, **options: Any) -> Outcome:
        """Make the filter's step, and keep its outcome."""
        self.outcome = self._filter.step(before, evidence, self._schedule.count, window, **options)
        return self.outcome

    def advanced(self, before: Stage, evidence: Evidence, outcome: Outcome) -> Stage:
        """The stage that the filter's step has led to."""
        outcome = self._equivalents.merged(outcome, self._filter.rng)
        assert outcome.held is not None
        most = self._schedule.kept if self._schedule.is_thinned else len(outcome.held.weights)
        rows, weights = thinning(outcome.held, most, self._filter.rng)
        is_thinned = len(rows) < len(outcome.held.weights)
        held = normalised(rows_of(outcome.held, rows)._replace(weights=weights)) if is_thinned else outcome.held
        generation = outcome.generation.at(rows) if is_thinned else outcome.generation
        return Stage(
            held=held,
            ancestry=before.ancestry.extended(evidence._replace(sampler=None), generation),
            log_likelihood=before.log_likelihood + outcome.log_likelihood,
            variance=min(1.0, before.variance * outcome.concentration + outcome.variance + is_thinned / len(rows)),
            is_sample=before.is_sample or outcome.is_sample,
            noise=before.noise,
            blocks=outcome.blocks,
        )

    def _renewed(self, stage: Stage, *, is_urgent: bool, least_fit: float = -math.inf) -> Renewed:
        count = self._schedule.kept
        is_start = stage.ancestry.evidence[-1].action == NO_ACTION
        is_due = self._rejuvenator.is_due(stage, count) and (self._is_traced or is_start)
        has_given_state = len(stage.ancestry.evidence[-1].state) > 0
        is_wanted = is_due or (is_urgent and stage.is_sample)
        can_move = self._rejuvenator.can_move and self._has_time_for_moves(stage)
        if stage.blocks or has_given_state or not (is_wanted and can_move):
            return Renewed(stage)
        is_proposed = stage.ancestry.evidence[-1].sampler is not None  # Those are many already.
        limit = self._schedule.for_moves(is_urgent=is_urgent and not is_proposed, is_start=is_start)
        return self._rejuvenator.renewed(stage, count, limit, least_fit)

    def explained(self, before: Stage, evidence: Evidence, outcome: Outcome) -> Result:
        """The belief after a step: by the types if it can be, or else by action noise, or else a best guess."""
        self._has_missed = evidence.action != NO_ACTION and (outcome.held is None or self._backlog is not None)
        if self._backlog and (stage := self._caught_up(self._backlog, evidence, outcome)):
            return self._settled(stage)
        guess = None
        if outcome.held is not None:
            is_doubtful = not outcome.explains or outcome.needs_noise
            stage = self.advanced(before, evidence, outcome)
            renewed = self._renewed(stage, is_urgent=is_doubtful, least_fit=outcome.least_fit)
            if outcome.explains or renewed.best_fit >= outcome.least_fit:
                is_unexplained = outcome.needs_noise and (renewed.needs_noise or not renewed.stage.is_sample)
                return Result(renewed.stage, is_surprise=is_unexplained)
            guess = renewed.stage
        if len(evidence.state):
            return self._towards_state(before, evidence)
        result = None if guess or self._backlog else self._recovered(before, evidence, outcome)
        return result or self._guessed(before, evidence, guess)

    def _recovered(self, before: Stage, evidence: Evidence, failed: Outcome) -> Result | None:
        """Find hypotheses when no draw fits: from the game's sampler, by a search, or with action noise."""
        if self._gives_up(before, evidence):
            self._schedule.hurry()  # An unforeseen move is when the search needs its time the most.
        is_exact = before.variance == 0 and failed.is_listed
        if not is_exact and (stage := self._proposed(before, [evidence])):
            return self._settled(stage)
        has_floor = before.is_sample and isinstance(self._filter.types, SummedTypes)
        # Once the types have failed, one more failure is no rare event.
        if not is_exact and (has_floor or not self.has_been_surprised):
            is_first = evidence.action == NO_ACTION
            can_draw = self._schedule.for_search(_DRAWS_BEFORE_SEARCH).affordable >= _MANY_DRAWS
            prefers_search = is_first or self._has_search_paid or self._rejuvenator.searches_compiled(before, evidence)
            can_draw |= self._world.is_batched  # Draws come in batches, and the steps of a search do not.
            draws_first = self._schedule.is_timed and can_draw and not prefers_search
            stage = self._drawn_longer(before, evidence, failed, _DRAWS_BEFORE_SEARCH) if draws_first else None
            if stage is None and (stage := self._searched(before, evidence, failed, _FLOOR * has_floor, _SEARCH_SHARE)):
                self._has_search_paid |= not is_first
                return self._settled(stage)
            if stage is None and not self._backlog:
                stage = self._drawn_longer(
                    before, evidence, failed, _DRAWS_FOR_START if is_first else _DRAWS_AFTER_SEARCH
                )
            if stage:
                return Result(stage)
        if self._gives_up(before, evidence):
            return None
        if result := self._with_action_noise(before, evidence):
            return result
        if not (has_floor or self._backlog) and (
            stage := self._searched(before, evidence, failed, _FLOOR, _SEARCH_SHARE)
        ):
            return self._settled(stage._replace(noise=before.noise))._replace(is_surprise=stage.noise > before.noise)
        return None

    def _drawn_longer(self, before: Stage, evidence: Evidence, failed: Outcome, share: float) -> Stage | None:
        """Draw for longer, in case the observation is only rare."""
        if failed.is_listed:
            return None
        outcome = self.step(before, evidence, self._schedule.window(share, is_last_resort=False), persists=True)
        return self.advanced(before, evidence, outcome) if outcome.explains else None

    def _settled(self, stage: Stage) -> Result:
        """Spread what a search or a sampler has found."""
        renewed = self._renewed(stage, is_urgent=True)
        return Result(renewed.stage, is_surprise=renewed.needs_noise)

    def _with_action_noise(self, before: Stage, evidence: Evidence, least_fits: int = 1) -> Result | None:
        """Allow that the others have just acted off their policies."""
        if self._world.seats.shape[1] == 1 or (evidence.action == NO_ACTION and not self._world.has_turns):
            return None
        evidence = evidence._replace(noise=max(evidence.noise, _SURPRISE_NOISE))
        outcome = self.step(before, evidence, self._schedule.window(_LAST_RESORT_SHARE))
        if not outcome.explains or outcome.fits < least_fits:
            return None
        self._backlog = None
        return Result(self.advanced(before, evidence, outcome), is_surprise=True)

    def _proposed(self, before: Stage, evidence: list[Evidence]) -> Stage | None:
        is_from_start = [*before.ancestry.evidence, *evidence][0].action == NO_ACTION
        if not (evidence[-1].sampler and self._rejuvenator.can_propose and is_from_start):
            return None
        histories, searching = evidence[-1].sampler(self._filter.rng), self._schedule.for_search(_SEARCH_SHARE)
        first = next((each for each in histories if each or not searching.affordable), None)
        if not first:
            return None
        count, limit = self._schedule.kept, self._schedule.for_moves(is_urgent=False)
        limit = limit if limit.affordable else self._schedule.for_moves(is_urgent=True)
        stage = self._rejuvenator.proposed(before, evidence, itertools.chain([first], histories), _FLOOR, count, limit)
        return stage and stage._replace(log_likelihood=before.log_likelihood - len(evidence) * math.log(count))

    def _searched(self, before: Stage, evidence: Evidence, failed: Outcome, noise: float, share: float) -> Stage | None:
        if before.variance == 0 and noise == 0 and before.ancestry.evidence:  # No earlier step can hide a fit.
            before = before.anchored(before.held)
        if not (self._rejuvenator.can_search and self._has_time_for_moves(before)):
            return None
        limit = self._schedule.for_search(share)
        search = self._rejuvenator.search(before, evidence._replace(sampler=None), failed, noise, limit)
        return self._found(_Backlog(search, [evidence]), share)

    def _found(self, backlog: _Backlog, share: float) -> Stage | None:
        """Go on with a search. If time ends it, it stays as the backlog."""
        search, self._backlog, self.outcome = backlog.search, None, None
        stage = self._rejuvenator.found(search, self._schedule.for_search(share))
        if stage is None:
            goes_on = self._schedule.is_timed and not search.descent.has_stalled
            self._backlog = backlog if goes_on and len(backlog.evidence) < _LONGEST_BACKLOG else None
            return None
        return self._with_same_choices(search, stage)

    def _with_same_choices(self, search: Search, found: Stage) -> Stage:
        """Make the last step's choices from every hypothesis, if that fits as well. They were likely all seen."""
        before, traces, evidence = search.before, found.ancestry.written, found.ancestry.evidence[-1]
        assert traces is not None
        script = traces.choices["value"][0, traces.choice_starts[-2] :]
        if evidence.action != NO_ACTION and search.step_count == 1 and (script != OPEN).any():
            outcome = self.step(before, evidence, self._schedule.window(_SCRIPT_SHARE), script=script[script != OPEN])
            if outcome.explains and (traces.noisy_actions.any() or not outcome.needs_noise):
                stage = self.advanced(before, evidence, outcome)
                stage = stage._replace(ancestry=stage.ancestry.with_noise(found.noise), noise=found.noise)
                return stage if search.shows_choices else stage._replace(is_sample=True, variance=1.0)
        self.outcome = None
        return found._replace(log_likelihood=before.log_likelihood - search.step_count * math.log(self._schedule.count))

    def _caught_up(self, backlog: _Backlog, evidence: Evidence, outcome: Outcome) -> Stage | None:
        """Go on with the search for an earlier step's fit, and filter the steps since."""
        backlog.evidence.append(evidence)
        if len(evidence.state):
            self._backlog = None
            return None
        if stage := self._proposed(backlog.search.before, backlog.evidence):
            self._backlog = None
            return stage
        backlog = backlog._replace(search=self._rejuvenator.extended(backlog.search, evidence, outcome))
        while stage := self._found(backlog, _SEARCH_SHARE):
            later, self._has_search_paid = backlog.evidence[backlog.search.step_count :], True
            if backlog.evidence[0].action == NO_ACTION:
                stage = for_every_type(self._filter, stage, self.prior, self._schedule.count)
            is_rough = evidence.is_rough or stage.ancestry.evidence[-1].is_rough
            while later:
                step = later[0]._replace(is_rough=is_rough, noise=stage.noise)
                if not (
                    outcome := self.step(stage, step, self._schedule.window(1 / (_SPARE_STEPS + len(later))))
                ).explains:
                    break
                stage, later = self.advanced(stage, step, outcome), later[1:]
            if not later:
                return stage
            noise = _FLOOR * isinstance(self._filter.types, SummedTypes)
            backlog = _Backlog(
                self._rejuvenator.search(stage, step, outcome, noise, self._schedule.for_search(1)), later
            )
        return None

    def _towards_state(self, before: Stage, evidence: Evidence) -> Result:
        """Find the others' histories when no draw has reached a given state, which will take the states' place."""
        if evidence.action != NO_ACTION and (result := self._with_action_noise(before, evidence, _NO_ACCIDENT)):
            return result
        closest = evidence._replace(state_mismatch=_LOOSE)
        outcome = self.step(before, closest, self._schedule.window(_STATE_SHARE))
        if outcome.explains:
            return Result(self.advanced(before, closest, outcome))
        seen_only = evidence._replace(state=evidence.state[:0])
        stage = self._proposed(before, [seen_only]) or self._searched(before, seen_only, outcome, 0.0, _STATE_SHARE)
        self._backlog = None
        return Result(stage._replace(ancestry=Ancestry(stage.held)) if stage else self._guessed(before, evidence).stage)

    def _guessed(self, before: Stage, evidence: Evidence, guess: Stage | None = None) -> Result:
        """The hypotheses that come closest. A weighed observation may already have given a `guess`."""
        if guess and (result := self._with_action_noise(before, evidence)):
            return result
        if guess is None and not self._gives_up(before, evidence):
            loose = evidence._replace(noise=max(evidence.noise, _GUESS_NOISE), mismatch=_LOOSE, state_mismatch=_LOOSE)
            # Without moves, only the closest of many draws can find the way back.
            share = _LAST_RESORT_SHARE if self._has_time_for_moves(before) else _SEARCH_SHARE
            for each in (loose, loose._replace(given=evidence.given[:0, :0]))[: 1 + bool(evidence.given.size)]:
                if (outcome := self.step(before, each, self._schedule.window(share))).held is not None:
                    guess = self.advanced(before, each, outcome)
                    break
        if guess is None:  # The action is legal for none of them.
            self.outcome = None
            guess = before.anchored(before.held)._replace(
                log_likelihood=before.log_likelihood + math.log(SMALLEST_WEIGHT)
            )
        return Result(guess, is_surprise=True, is_lost=True)
