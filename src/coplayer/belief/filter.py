"""The particle filter: the paper's initial belief and belief update, by sampling. Either can stop at any time."""

import math
from typing import NamedTuple

import numpy as np

from coplayer.belief import particles as sampling
from coplayer.belief.draws import Draws, Evidence, merge_links, new_draws, propagate
from coplayer.belief.effort import RARE_FITS, Effort, Window, is_thin
from coplayer.inspection.fields import Fields
from coplayer.model.histories import NONE, unborn
from coplayer.model.interface import Particles, reseat
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array, prepare
from coplayer.native.random import DRAWN
from coplayer.policies.compiled import NO_ACTION
from coplayer.support.pacing import Clock, even_slices, slices

_FIRST_SLICE = 128  # Of a compiled game's draws.
_STEPS_BETWEEN_TURNS = 8  # That the cache has room for, in the mean.
# A weighed observation is unexplained if it fits every draw this much worse than any draw's own observation does.
_SURPRISE_MARGIN = 10.0
_MOST_LISTED = 1024
_NOTHING_SEEN = np.zeros((0, 0), np.int32)


class Outcome(NamedTuple):
    particles: Particles | None  # None if no draw fitted.
    log_likelihood: float  # Of the evidence, given the earlier particles.
    fits: int
    action_may_be_legal: bool
    fits_other_ending: bool
    is_sample: bool = False  # Whether draws were still finding many new particles.
    draws: int = 0
    deeds: Array = np.zeros((0, 0, 2), np.int32)  # [particle, agent, node or action]: the others' latest choices.


class Retraced(NamedTuple):
    rows: Array  # Those that fit all the evidence.
    fits: Array  # Their log-likelihoods.
    particles: Particles  # Where they end.
    drawn: int  # The most halves of words that a first state took from its tape.


class _Job(NamedTuple):
    particles: Particles
    evidence: Evidence
    draws: Draws
    is_timed: bool


class ParticleFilter:
    rng: np.random.Generator

    def __init__(
        self,
        simulator: Simulator,
        type_policies: Array,
        is_slow: bool,
        clock: Clock,
        *,
        lists_actions: bool,
        fields: Fields | None = None,
    ) -> None:
        """`type_policies` is [type, agent]: each agent's policy in the model, or NONE for the planning agent."""
        self.simulator, self.clock = simulator, clock
        self.donors, self.forgets_start = fields or Fields(np.zeros((0, 0), np.int32), False)
        self.type_policies, self.is_slow = type_policies, is_slow
        self._world = world = simulator.world
        can_list = len(world.action_sizes) == 2 and not (world.is_continuous or world.is_weighed)
        self._listed_actions = int(world.action_sizes[1 - world.agent]) if lists_actions and can_list else 0
        model, draws = simulator.model, new_draws(simulator.model, 1, 1)
        evidence = Evidence(0, world.numbers[0, 0], world.observations[0, 0], 0)
        prepare(propagate, model, draws.found, draws.tries, evidence, draws)
        prepare(reseat, model.histories, type_policies, type_policies)

    def start(self, evidence: Evidence, prior: Array, count: int, window: Window) -> Outcome:
        """About `count` particles given the first observation."""
        types = np.flatnonzero(prior).astype(np.int32)
        blank, room = self._unborn(types, is_witnessed=True)._replace(weights=prior[types]), 0
        if not self._world.has_turns:  # One particle can then draw for every type.
            blank = sampling.rows_of(blank, np.arange(1))._replace(weights=np.ones(1))
            room = max(RARE_FITS, count // len(types))
        return self.with_types(self.step(blank, evidence, count, window, len(evidence.state) == 0, room), prior, count)

    def with_types(self, outcome: Outcome, prior: Array, count: int) -> Outcome:
        """If nobody has acted before the first observation, the prior stands, and all types share the first states."""
        has_turns = self._world.has_turns
        if (starts := outcome.particles) is None or (has_turns and (starts.seats >= 0).any()):
            return outcome
        if has_turns:  # Equal states have been kept apart by their types.
            starts = sampling.merged([starts._replace(types=0 * starts.types, seats=0 * starts.seats)])
        types, rows, weights = sampling.cross(prior, starts.weights, count, self.rng)
        seats = unborn(self.type_policies[types]) if has_turns else starts.seats[rows]
        particles = Particles(starts.states[rows], types.astype(np.int32), seats, weights)
        if not has_turns:
            self.simulator.cache.make_room(seats.size)
            reseat(self.simulator.cache.histories, seats, self.type_policies[types])
        return outcome._replace(particles=sampling.normalised(particles), log_likelihood=0.0, deeds=outcome.deeds[:0])

    def _unborn(self, types: Array, *, is_witnessed: bool) -> Particles:
        """Without turns, the seats can be given to the witness, which `PolicyTable` describes."""
        seats = unborn(self.type_policies[types])
        if is_witnessed and not self._world.has_turns:
            witness = unborn(len(self.simulator.cache.histories.policies) - 1)
            types, seats = np.zeros_like(types), np.where(seats == NONE, seats, witness)
        return Particles(
            np.zeros((len(types), self._world.states.shape[1]), np.int32), types, seats, np.ones(len(types))
        )

    def step(
        self, particles: Particles, evidence: Evidence, count: int, window: Window, persists: bool, room: int = 0
    ) -> Outcome:
        """Step each particle once, the most important first. Those whose step is random then share further draws."""
        model, capacity = self.simulator.model, room or count + len(self.type_policies) + RARE_FITS
        particles, forced = self._with_each_action(particles, evidence, count)
        draws = new_draws(model, len(particles.weights), capacity)._replace(forced=forced)
        tally, job = draws.tally[0], _Job(particles, evidence, draws, window.soft < math.inf)
        shares, weights, window, is_whole = self._first_pass(job, count, window)

        random, is_first = np.flatnonzero(draws.is_random), evidence.action == NO_ACTION
        effort = Effort(count, window, self.clock, self._world.is_weighed, is_first, self.is_slow)
        while True:
            if tally["links"] > 2 * capacity:
                merge_links(draws)
            links, draw_weights = tally["links"], weights / np.maximum(draws.tries, 1)
            link_weights = draw_weights[draws.parents[:links]] * draws.likelihoods[:links]
            best_fit, least_fit = draws.best_fits.max(), self._least_fit(job)
            fits = int(tally["fits"]) if best_fit >= least_fit else 0
            is_exact = len(forced) and fits and self.clock() > window.soft and not self.simulator.world.samples
            if len(random) == 0 or is_exact or tally["successors"] == capacity or links > 2 * capacity:
                break
            support: float = fits
            if fits and not (evidence.noise or evidence.mismatch > -math.inf or len(forced)):
                # Many fits can weigh less than one draw of a likelier particle, and then that one may yet fit.
                support = link_weights.sum() / draw_weights[random].max() / math.exp(best_fit - tally["scale"])
            if fits and self._world.is_weighed:  # The effective sample size, which merged links can only understate.
                support = max(support, 1 / np.square(link_weights / link_weights.sum()).sum())
            has_begun = tally["draws"] > len(weights) or not is_first  # One draw cannot stand for a random start.
            if has_begun and effort.is_enough(int(tally["draws"]), fits, support, int(tally["successors"]), persists):
                break
            picks = sampling.spread(shares[random], effort.next_round(len(random)), self.rng)
            self._draw(job, random[picks], effort.deadline)
        found = draws.found._replace(weights=np.bincount(draws.successors[:links], link_weights))
        by_type = np.argsort(found.types[: tally["successors"]], kind="stable")
        return Outcome(
            particles=sampling.normalised(sampling.rows_of(found, by_type)) if fits else None,
            log_likelihood=math.log(max(link_weights.sum(), sampling.SMALLEST_WEIGHT)) + tally["scale"],
            fits=fits,
            action_may_be_legal=tally["legal"] > 0 or not is_whole,
            fits_other_ending=tally["best_with_other_ending"] > least_fit,
            is_sample=bool(4 * tally["successors"] > tally["fits"] > RARE_FITS / 4),
            draws=int(tally["draws"]),
            deeds=draws.deeds[by_type],
        )

    def closeness(self, particles: Particles, evidence: Evidence, deadline: float) -> Array:
        """[particle]: the likelihood of the evidence in one step from it, or 0 if there was no time for it."""
        count = len(particles.weights)
        draws = new_draws(self.simulator.model, count, count + 1)
        self._draw(_Job(particles, evidence, draws, deadline < math.inf), np.arange(count), deadline)
        links = slice(draws.tally[0]["links"])
        return np.bincount(draws.parents[links], draws.likelihoods[links] * math.exp(draws.tally[0]["scale"]), count)

    def listed_count(self, count: int) -> int:
        """The most particles that a step with room for `count` takes through each action. 0 if it never does."""
        return min(count, _MOST_LISTED) // self._listed_actions if self._listed_actions else 0

    def _with_each_action(self, particles: Particles, evidence: Evidence, count: int) -> tuple[Particles, Array]:
        """If they are few, each comes once for each action of the other agent, which then needs no sampling."""
        size = len(particles.weights)
        if size > self.listed_count(count) or evidence.action == NO_ACTION:
            return particles, np.zeros(0, np.intp)
        rows, actions = np.divmod(np.arange(size * self._listed_actions), self._listed_actions)
        return sampling.rows_of(particles, rows), actions

    def retrace(
        self, types: Array, tapes: Array, seeds: Array, episode: list[Evidence], deadline: float
    ) -> Retraced | None:
        """Play one episode from each tape, with `seeds` [particle, step]. None if there is no time."""
        return self._retrace(self._unborn(types, is_witnessed=False), tapes, seeds, episode, deadline, _NOTHING_SEEN)

    def begin(self, types: Array, tapes: Array, seeds: Array, evidence: Evidence) -> tuple[Retraced, Array]:
        """`retrace` until the first turn, for `with_types`. Also gives the observation [particle, word] of each."""
        seen = np.zeros((len(types), len(evidence.observation)), np.int32)
        retraced = self._retrace(
            self._unborn(types, is_witnessed=True), tapes, seeds[:, None], [evidence], math.inf, seen
        )
        assert retraced is not None
        return retraced, seen

    def _retrace(
        self, particles: Particles, tapes: Array, seeds: Array, episode: list[Evidence], deadline: float, seen: Array
    ) -> Retraced | None:
        rows, fits = np.arange(len(tapes)), np.zeros(len(tapes))
        tapes[:, DRAWN] = 0
        streams = tapes.copy()  # Drawing moves a stream on.
        with self.simulator.reading(streams):
            for step, evidence in enumerate(episode):
                draws = new_draws(self.simulator.model, len(rows), len(rows) + 1)
                draws = draws._replace(seeds=seeds[rows, step], tapes=streams, seen=seen)
                job = _Job(particles, evidence, draws, deadline < math.inf)
                if self._draw(job, np.arange(len(rows)), deadline, len(rows) * (step > 0)) < len(rows):
                    return None
                links = np.flatnonzero(draws.likelihoods[: draws.tally[0]["links"]])
                particles, rows = sampling.rows_of(draws.found, draws.successors[links]), rows[draws.parents[links]]
                fits[rows] += np.log(draws.likelihoods[links]) + draws.tally[0]["scale"]
                if self.clock() > deadline:
                    return None
                if len(rows) == 0:
                    break
        return Retraced(rows, fits[rows], particles, int(streams[:, DRAWN].max()))

    def _least_fit(self, job: _Job) -> float:
        """That explains the observation."""
        least_own = float(job.draws.tally[0]["least_own"])
        return -math.inf if least_own == math.inf or job.evidence.mismatch > -math.inf else least_own - _SURPRISE_MARGIN

    def _first_pass(self, job: _Job, count: int, window: Window) -> tuple[Array, Array, Window, bool]:
        """Returns each particle's share of further draws, its weight, their window, and whether all had their turn."""
        types, weights, is_weighed = job.particles.types, job.particles.weights, self._world.is_weighed
        shares = sampling.even_shares(types, weights) if is_weighed else sampling.importance(types, weights)
        order, priorities = sampling.priority_order(shares, self.rng)
        wanted, least = order, 1
        if is_weighed:
            # Any particle may fit, so the lightest are left out. However short the time, each type is drawn.
            firsts = np.unique(types[order], return_index=True)[1]
            places = np.append(firsts, np.delete(np.arange(len(order)), firsts))
            order, priorities, least = order[places], priorities[places], len(firsts)
            wanted = order[: max(least, count // 2)]
        if self.simulator.has_followers and len(wanted) <= _MOST_LISTED:  # One that misses a step can never catch up.
            least = len(wanted)
        taken = self._draw(job, wanted, window.last if len(job.draws.forced) else window.firm, least)
        window = window._replace(last=max(window.last, self.clock() + window.grace))
        while taken < len(wanted) and is_thin(taken, job.draws.tally[0]["fits"]) and self.clock() <= window.last:
            taken += self._draw(job, wanted[taken : 2 * taken], window.last)
        # A particle stands in for those like it that there was no time or room for.
        gains = np.maximum(1, priorities[taken] / shares) if taken < len(order) else 1
        return shares * gains, weights * gains, window, taken == len(wanted)

    def _draw(self, job: _Job, picks: Array, deadline: float, least: int = 1) -> int:
        """Returns for how many of `picks` there was time and room."""
        simulator, world, done = self.simulator, self._world, 0
        first = max(least, 1 if simulator.calls_python else _FIRST_SLICE)
        nodes_each = world.seats.shape[1] * (_STEPS_BETWEEN_TURNS if world.has_turns else 1)
        for size in slices(self.clock, deadline, first) if job.is_timed else even_slices(self.clock, deadline):
            part = picks[done : done + size]
            simulator.cache.make_room(len(part) * nodes_each)
            made = propagate(simulator.model, job.particles, part, job.evidence, job.draws)
            done += made
            if done == len(picks) or made < len(part):
                break
        return done
