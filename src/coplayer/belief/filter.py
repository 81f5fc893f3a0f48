"""The particle filter: the initial belief and the belief update, by listing and sampling. It can stop at any time."""

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coplayer.belief import particles as sampling
from coplayer.belief import stepping
from coplayer.belief.draws import Draws, add_up, choices_of, has_room, new_draws, propagate
from coplayer.belief.effort import RARE_FITS, Effort, Progress, Window, is_thin
from coplayer.belief.evidence import Evidence, Steps, packed
from coplayer.belief.first_states import FirstStates
from coplayer.belief.outcome import Outcome
from coplayer.belief.particles import TINY, Hypotheses
from coplayer.belief.traces import Generation, Stage
from coplayer.belief.type_forms import SummedTypes, Types
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.inspection.chance import is_seen_to_draw_elsewhere
from coplayer.model.histories import NONE
from coplayer.model.simulator import Simulator
from coplayer.model.world import ACTING, FIELDS, PACKED
from coplayer.native.compiler import Array, prepare
from coplayer.native.random import new_stream
from coplayer.objects.randomness import global_marks
from coplayer.support.pacing import Clock, even_slices, slices

_FIRST_SLICE = 128  # Of a compiled game's steps: enough to time.
_FIRST_BATCH = 16
_STEPS_BETWEEN_TURNS = 8  # That the cache has room for, in the mean.
# A weighed observation is unexplained if it fits every draw this much worse than any draw's own observation does.
SURPRISE_MARGIN = 10.0
_MOST_LISTED = 1024  # Steps in a first pass. With more, sampling is as good.
_LEAST_BREADTH = 8  # Steps that one draw may list however short the time: the actions of one agent.
_LISTED_PER_DEAR_TYPE = 8  # Likewise for each type whose every new history is dear.
MOST_NEW_NODES = 50_000  # That one call of compiled code may add to the cache.
_COMMON = 4  # An observation is not rare if one draw in so many fits it.
_CHECKS = 32  # Further steps, to see whether one that seemed sure is.
_EVENNESS = 0.2  # The chance that a step has a sampled action that ignores its probabilities.


class _Job(NamedTuple):
    held: Hypotheses
    steps: Steps
    draws: Draws
    is_timed: bool
    futile: float  # As in a `Window`.


class ParticleFilter:
    """Takes hypotheses through one step of evidence.

    Unless it `lists_much`, it lists the others' actions only while there are few hypotheses of each type.
    """

    rng: np.random.Generator

    def __init__(self, simulator: Simulator, types: Types, clock: Clock, *, is_slow: bool, lists_much: bool) -> None:
        self.simulator = simulator
        self.types = types
        self.first_states = FirstStates(simulator)
        self.clock = clock
        self.is_slow = is_slow
        self.is_untraced = is_seen_to_draw_elsewhere(simulator.game)
        """Whether the game draws numbers that are in no trace. Its steps then cannot be played again."""
        self.lanes = stepping.new_lanes(simulator, types.lineups, types.groups)
        self.pace = 0.0
        """The seconds that a step has lately taken."""
        self.least_pace = 0.0
        """The fewest that it has taken in this episode. A small batch says more of Python than of the game."""
        self._world = world = simulator.world
        self._most_listed = _MOST_LISTED if lists_much else _LISTED_PER_DEAR_TYPE * len(world.noise_models)
        has_only_actions = world.kind == FIELDS and not world.has_turns  # Such a game makes no choice of its own.
        other_sizes = np.delete(world.action_sizes, world.agent).tolist()
        self._most_combinations = math.prod(other_sizes) if has_only_actions else sys.maxsize
        self._evenness = _EVENNESS / len(world.action_sizes) if isinstance(types, SummedTypes) else 0.0
        self.nodes_per_step = self.lanes.candidates[0].size * (_STEPS_BETWEEN_TURNS if world.has_turns else 1)
        prior = np.ones((types.groups.max() + 1, len(world.noise_models)))
        self.blank = sampling.contiguous(types.unborn(prior, world.states.shape[1]))
        self.no_evidence = Evidence(0, world.numbers[0, 0].copy(), world.observations[0, 0].copy(), 0)
        draws = new_draws(simulator.model, self.lanes, self.blank, 1, 1)
        prepare(propagate, simulator.model, self.lanes, self.blank, draws.tries, packed([self.no_evidence]), draws)
        prepare(add_up, draws, self.blank.weights, world.stream, draws.tries)

    def restart(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.least_pace = 0.0
        self.lanes.step_traces.stream[:] = new_stream(rng)

    @contextlib.contextmanager
    def tracing(self, first: Evidence) -> Iterator[None]:
        """Let the game draw from the lanes' traces meanwhile. `first` is the evidence of the earliest step made."""
        try:
            with self.simulator.tracing(self.first_states.sampler(first)):
                yield
        except BaseException:  # The episode may go on, if it was a reading that the game refused.
            self.lanes.runs["is_running"] = False
            self._world.lanes["stage"] = ACTING
            self._world.seats[:] = NONE
            raise

    def masses(self, stage: Stage) -> Array:
        """The posterior [group, type]."""
        return self.types.masses(stage.held)

    def listed_count(self, count: int) -> int:
        """The most hypotheses that a step with room for `count` takes through each action. 0 if it never does."""
        others = np.delete(self._world.action_sizes, self._world.agent)
        can_list = len(others) == 1 and not (self._world.is_continuous or self._world.is_weighed)
        return min(count, self._most_listed) // int(others[0]) if can_list else 0

    def step(
        self,
        before: Stage,
        evidence: Evidence,
        count: int,
        window: Window,
        *,
        persists: bool = False,
        room: int = 0,
        script: Array | None = None,
    ) -> Outcome:
        """Draw from each hypothesis once, the most important first. Those whose step is random share further draws.

        Args:
            before: The belief before the step.
            evidence: What the step has shown.
            count: How many successors it aims at.
            window: When it must stop.
            persists: Whether it draws for long even if nothing fits.
            room: For successors, if not for `count`.
            script: The values of every step's first choices.
        """
        held = sampling.contiguous(before.held)
        capacity = room or count + len(self._world.noise_models) + RARE_FITS
        breadth = self._breadth(len(held.weights), evidence, count, window) if script is None else 1
        is_guided = evidence.action == NO_ACTION and self.first_states.is_guided
        if self._world.kind == PACKED and (before.is_sample or is_guided):
            breadth = min(breadth, _LEAST_BREADTH)  # The room that more would need leaves a call only a few draws.
        draws = new_draws(self.simulator.model, self.lanes, held, capacity, breadth)
        draws = draws._replace(evenness=self._evenness, is_untraced=self.is_untraced)
        draws.seed[0] = self.rng.bit_generator.random_raw()
        draws = draws if script is None else draws._replace(script=script)
        futile = window.futile if before.is_sample else math.inf
        job, started = _Job(held, packed([evidence]), draws, window.soft < math.inf, futile), self.clock()
        with self.tracing(evidence):
            unmoved = global_marks() if self._world.samples else None
            shares, weights, window, taken, is_whole = self._first_pass(job, count, window)
            if unmoved is not None and unmoved != global_marks():  # Some function is random, however seldom.
                job = job._replace(draws=draws._replace(asks=stepping.ALWAYS))
            effort = Effort(
                count,
                window,
                self.clock,
                is_weighed=self._world.is_weighed,
                is_first=evidence.action == NO_ACTION,
                is_slow=self.is_slow,
                persists=persists,
            )
            self._further_draws(job, shares, weights, effort)
        self.pace = (self.clock() - started) / max(1, draws.tally[0]["steps"])
        if evidence.action != NO_ACTION:  # A start may cost far more or less than a step.
            self.least_pace = min(self.least_pace or math.inf, self.pace)
        return self._outcome(job, weights, taken, is_whole)

    def _breadth(self, size: int, evidence: Evidence, count: int, window: Window) -> int:
        """How many steps one draw may list."""
        breadth = max(1, min(min(count, self._most_listed) // size, MOST_NEW_NODES // self.nodes_per_step))
        breadth = min(breadth, self._most_combinations)  # Room is kept for each, which would make the calls tiny.
        if self.simulator.calls_python and window.soft < math.inf:
            now = self.clock()
            seconds = max(window.soft - now, (window.firm - now) / size)  # A few hypotheses may share all of the time.
            affordable = seconds / self.pace if self.pace else _LEAST_BREADTH
            breadth = min(breadth, max(_LEAST_BREADTH, int(affordable)))  # No clock can stop one draw.
        if evidence.action == NO_ACTION and self.first_states.listed_count:
            return self.first_states.listed_count * max(1, breadth // self.first_states.listed_count)
        return breadth

    def _first_pass(self, job: _Job, count: int, window: Window) -> tuple[Array, Array, Window, int, bool]:
        """Draw from each hypothesis once.

        Returns each one's share of further draws, its weight, their window, how many were drawn, and whether all.
        """
        held, is_weighed, tally = job.held, self._world.is_weighed, job.draws.tally[0]
        shares = sampling.even_shares(held) if is_weighed else sampling.importance(held)
        order, priorities = sampling.priority_order(shares, self.rng)
        wanted, least = order, 1
        if is_weighed or (job.is_timed and self.simulator.calls_python):
            # However short the time, each type is drawn. One that is left out would be lost for good.
            firsts = np.unique(held.types[order], return_index=True)[1]
            places = np.append(firsts, np.delete(np.arange(len(order)), firsts))
            order, priorities, least = order[places], priorities[places], len(firsts)
            # With a likelihood any hypothesis may fit, so the lightest are left out.
            wanted = order[: max(least, count // 2)] if is_weighed else order
        if self.simulator.has_followers and len(wanted) <= _MOST_LISTED:  # One that misses a step can never catch up.
            least = len(wanted)
        taken = self._draw(job, wanted, window.last if job.draws.breadth > 1 else window.firm, least)
        window = window._replace(last=max(window.last, self.clock() + window.grace))
        while taken < len(wanted) and is_thin(taken, tally["fits"]) and self.clock() <= window.last:
            if self._is_futile(job) or not (more := self._draw(job, wanted[taken : 2 * taken], window.last)):
                break
            taken += more
        # A hypothesis stands in for those like it that there was no time or room for.
        gains = np.maximum(1, priorities[taken] / shares) if taken < len(order) else 1
        return shares * gains, held.weights * gains, window, taken, taken == len(wanted)

    def _further_draws(self, job: _Job, shares: Array, weights: Array, effort: Effort) -> None:
        """Draw in rounds from the hypotheses whose step is random, until the effort is enough."""
        draws, is_first = job.draws, job.steps.facts[0]["action"] == NO_ACTION
        random_ones = np.flatnonzero(draws.is_random)
        while len(random_ones) and has_room(draws, 0):
            progress, draw_count = self._progress(job, weights, random_ones), int(draws.tries.sum())
            has_begun = draw_count > len(weights) or not is_first  # One draw cannot stand for a start.
            if effort.is_enough(progress) and has_begun:
                break
            wanted = effort.next_round(len(random_ones))
            steps = min(wanted, _CHECKS) if progress.is_listed else wanted
            size = math.ceil(steps * draw_count / max(1, progress.draws))
            self._draw(job, random_ones[sampling.spread(shares[random_ones], size, self.rng)], effort.deadline)

    def _progress(self, job: _Job, weights: Array, random_ones: Array) -> Progress:
        draws, tally, facts = job.draws, job.draws.tally[0], job.steps.facts[0]
        fits = int(tally["fits"]) if tally["best"] >= self._least_fit(job) else 0
        can_settle = draws.asks != stepping.ALWAYS
        is_listed = tally["random"] == 0 and can_settle
        support: float = fits
        link_weights = _link_weights(draws, weights)
        if fits and not (facts["noise"] or facts["mismatch"] > -math.inf or is_listed):
            # Many fits can weigh less than one draw of a likelier hypothesis, and then that one may yet fit.
            heaviest = (weights / np.maximum(draws.tries, 1))[random_ones].max()
            support = link_weights.sum() / heaviest / math.exp(tally["best"] - tally["scale"])
        if fits and self._world.is_weighed:  # Merged links can only understate this.
            support = max(support, sampling.effective_size(link_weights + TINY))
        if draws.breadth > 1 and _COMMON * fits >= draws.tries.sum():  # Listing made the fits few, and not chance.
            support = math.inf
        return Progress(int(tally["steps"]), fits, support, int(tally["successors"]), is_listed, can_settle)

    def _is_futile(self, job: _Job) -> bool:
        return job.futile < math.inf and job.draws.tally[0]["fits"] == 0 and self.clock() > job.futile

    def _outcome(self, job: _Job, weights: Array, taken: int, is_whole: bool) -> Outcome:
        draws, tally, least_fit = job.draws, job.draws.tally[0], self._least_fit(job)
        links, link_weights = draws.links[: tally["links"]], _link_weights(draws, weights)
        chosen = np.zeros(tally["successors"], np.intp)
        add_up(draws, link_weights, self.lanes.step_traces.stream, chosen)
        by_type = np.argsort(draws.found.types[: len(chosen)], kind="stable")
        chosen = chosen[by_type]
        total = max(link_weights.sum(), TINY)
        shares, samples = link_weights / total, links["samples"]
        is_thinned = taken < len(weights)
        by_parent = np.bincount(links["parent"], shares, len(weights))
        return Outcome(
            held=sampling.normalised(sampling.rows_of(draws.found, by_type)) if len(chosen) else None,
            generation=Generation(
                parents=links["parent"][chosen],
                seeds=links["seed"][chosen],
                choices=choices_of(draws, chosen),
                word_count=int(tally["most_words"]),
                choice_count=int(tally["most_choices"]),
            ),
            log_likelihood=math.log(total) + tally["scale"],
            fits=int(tally["fits"]),
            best_fit=float(tally["best"]),
            least_fit=least_fit,
            action_may_be_legal=tally["legal"] > 0 or not is_whole,
            fits_other_ending=tally["best_with_other_ending"] > least_fit,
            needs_noise=tally["fits_on_policy"] == 0,
            is_listed=not (is_thinned or tally["random"]),
            is_single=np.bincount(links["successor"], samples)[by_type] == 1,
            variance=float(np.square(shares) @ ((samples > 0) / np.maximum(samples, 1))) + is_thinned / taken,
            concentration=float(np.square(by_parent) @ (1 / weights)),
            steps=int(tally["steps"]),
            last_actions=draws.last_actions[by_type],
        )

    def _least_fit(self, job: _Job) -> float:
        """The least log-likelihood that explains the observation."""
        least_own = float(job.draws.tally[0]["least_own"])
        is_loose = job.steps.facts[0]["mismatch"] > -math.inf
        return -math.inf if least_own == math.inf or is_loose else least_own - SURPRISE_MARGIN

    def _draw(self, job: _Job, picks: Array, deadline: float, least: int = 1) -> int:
        """Draw from the picked hypotheses. Returns for how many there was time and room."""
        simulator, done = self.simulator, 0
        nodes_each = job.draws.breadth * self.nodes_per_step
        first = max(least, 1 if simulator.calls_python else _FIRST_SLICE // job.draws.breadth)
        if self._world.is_batched and job.is_timed:  # A call costs as much as many rows.
            first = max(first, _FIRST_BATCH // job.draws.breadth)
        for size in slices(self.clock, deadline, first) if job.is_timed else even_slices(self.clock, deadline):
            part = picks[done : done + min(size, max(least, MOST_NEW_NODES // nodes_each))]
            simulator.cache.make_room(len(part) * nodes_each)
            made = propagate(simulator.model, self.lanes, job.held, part, job.steps, job.draws)
            done += made
            if made < len(part) or done == len(picks) or self._is_futile(job):
                break
        return done


def _link_weights(draws: Draws, weights: Array) -> Array:
    links = draws.links[: draws.tally[0]["links"]]
    return np.asarray((weights / np.maximum(draws.tries, 1))[links["parent"]] * links["likelihood"])
