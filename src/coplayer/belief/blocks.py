"""The block particle filter (Rebeschini and van Handel 2015), for a game that declares factors.

Each factor has its own weights and is resampled by itself, so the particles that it needs do not multiply. A factor
whose readings no particle explains starts anew from the game's `initial_given`, as in sensor resetting (Lenser and
Veloso 2000).
"""

import functools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from coplayer.belief.boxes import Box, narrowed
from coplayer.belief.effort import Window
from coplayer.belief.evidence import EITHER, Evidence
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.outcome import Outcome
from coplayer.belief.outliers import allowing_for_clutter, can_start_from, fit_of_readings, with_starts
from coplayer.belief.particles import SMALLEST_WEIGHT, TINY, Hypotheses, joined, normalised, rows_of, spread
from coplayer.belief.rejuvenation.limit import no_limit
from coplayer.belief.rejuvenation.replay import Played
from coplayer.belief.rejuvenation.replayer import Replayer
from coplayer.belief.traces import Ancestry, Blocks, Stage, new_generation, traces_of
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.factors import checked_factor_count
from coplayer.contracts.inspection.game_calls import checked_initial, checked_log_likelihood_terms
from coplayer.contracts.inspection.game_traits import has_likelihood
from coplayer.model.packed_game import Noted
from coplayer.native.compiler import Array
from coplayer.native.outcomes import MOST_WORDS
from coplayer.native.random import DRAWN
from coplayer.support.pacing import even_slices, slices

_BLIND_DRAWS, _BLIND_SECONDS = 1500, 3.0  # Without `initial_given`, only a few of the starts fit each factor.
_BLIND_GAIN = 4  # Without a deadline, it draws so many times the particles.
_DRAWING_SHARE = 0.7  # Of the time. The rest is for putting the states together.
_STARTS_SHARE = 0.5  # New starts for each prediction, when a factor needs them.
_SHARE_BESIDE_SEARCH = 0.4  # Of the window's firm time. Further hypotheses would gain less than simulations do.
_LEAST_ROWS = 300  # Enough for a factor of a few numbers.
_PACE_RATE = 0.5  # The weight of the latest step.
_FIRST_SLICE = 16  # Steps: enough to time.


def has_factored_likelihood(game: Game, agent: int) -> bool:
    """Whether the game declares factors, and gives a term of the log-likelihood for each."""
    if not (game.factored_fields and has_likelihood(game)):
        return False
    state, observations = checked_initial(game, np.random.default_rng(0))
    terms = checked_log_likelihood_terms(game, state, None, agent, observations[agent])
    return np.size(terms) == checked_factor_count(game, state) or (np.ndim(terms) == 0 and terms == 0)


class _Followed(Blocks):
    misses: Array  # [factor]: how many of its latest readings in a row were outliers.


def _is_blind_start(evidence: Evidence) -> bool:
    return evidence.action == NO_ACTION and not evidence.is_missing


def _spread_columns(shares: Array, count: int, rng: np.random.Generator) -> Array:
    """`spread` for every column of `shares` at once."""
    row_count, column_count = shares.shape
    running = np.cumsum(shares.T, axis=1)
    edges = np.minimum(running * (count / running[:, -1:]) + rng.random((column_count, 1)), count).astype(np.intp)
    edges[:, -1] = count
    rows = np.repeat(np.tile(np.arange(row_count), column_count), np.diff(edges, prepend=0).ravel())
    return rng.permuted(rows.reshape(column_count, count), axis=1).T


def _take_columns(target: Array, source: Array, rows: Array, columns: Array) -> None:
    """Fill these columns of `target` [row, column, item], each from its own `rows` [row, column] of `source`."""
    if len(columns):
        target[:, columns] = source.reshape(-1, source.shape[2]).take(rows * source.shape[1] + columns, axis=0)


def _own_terms(noted: Noted) -> Array:
    """The terms [row, factor] of the readings that some predictions have made of themselves."""
    _, firsts, counts = np.unique(noted.keys, return_index=True, return_counts=True)
    return np.asarray(noted.terms[firsts[counts > 1]])


class BlockFilter(ParticleFilter):
    """Weighs and resamples each factor by itself. What is in no factor is only predicted: no reading weighs it."""

    _origin: Hypotheses | None = None  # Of the latest episode that began here, with its prior over the types.
    _row_seconds = 1e-9  # That a step has lately taken for each hypothesis. With many factors, most is for joining.

    def masses(self, stage: Stage) -> Array:
        if not stage.blocks:
            return super().masses(stage)
        held, weights = stage.blocks
        masses = self.types.masses(held)
        for factor, agent in enumerate(self.simulator.game.factor_agents if len(masses) > 1 else ()):
            group = self.types.groups[agent]
            masses[group] = weights[:, factor] @ held.odds[:, group]
        return masses

    def sample_of(self, blocks: Blocks) -> Hypotheses:
        """As many hypotheses, whose factors need no weights of their own."""
        held, weights = blocks
        return self._resampled(held, held.weights, weights, weights, len(weights)).held

    def step(self, before: Stage, evidence: Evidence, count: int, window: Window, **options: Any) -> Outcome:
        """Step as many hypotheses as the time allows for. A given state has no factors."""
        if evidence.action == NO_ACTION:
            self._origin = before.held
        if len(evidence.state):
            outcome = None
        elif window.soft == math.inf or _is_blind_start(evidence):
            outcome = self._step_by_factors(before, evidence, count, window)
        else:
            started = self.clock()
            seconds = (window.firm - started) * (_SHARE_BESIDE_SEARCH if window.gain == 1 else 1)
            rows = int(min(count, max(_LEAST_ROWS, seconds / self._row_seconds)))
            if outcome := self._step_by_factors(before, evidence, rows, window):
                pace = (self.clock() - started) / outcome.steps
                self._row_seconds += _PACE_RATE * (pace - self._row_seconds)
        return outcome or super().step(before, evidence, count, window, **options)

    def _step_by_factors(self, before: Stage, evidence: Evidence, count: int, window: Window) -> Outcome | None:
        """Put new hypotheses together from the factors that fit. None if the step cannot be weighed by factors."""
        game = self.simulator.game
        is_blind_start = _is_blind_start(evidence)
        if before.blocks:
            source, weights = before.blocks
        else:
            source, weights = rows_of(before.held, spread(before.held.weights, count, self.rng)), None
        box, draws = Box(np.zeros(0), np.zeros(0)), count
        if is_blind_start:  # Like any hard start, it may overrun the step.
            box, draws = self._box(source, evidence), _BLIND_DRAWS if window.soft < math.inf else _BLIND_GAIN * count
            window = Window(math.inf, math.inf, max(window.last, self.clock() + _BLIND_SECONDS))
        with self._noting_terms(draws) as read:
            played, rows = self._predicted(source, evidence, draws, window, box)
        noted = read()
        kept = np.flatnonzero(played.fits)
        held = played.ends(kept)
        if not (len(kept) and noted.is_factored):
            return None
        terms = self._terms_of(played, noted)[kept]
        prior = np.ones(terms.shape) if weights is None else weights[rows[kept]]
        misses = before.blocks.misses if isinstance(before.blocks, _Followed) else np.zeros(terms.shape[1], np.intp)
        fit = fit_of_readings(terms, prior, _own_terms(noted), misses)
        starts = None
        if not is_blind_start:  # A first reading is all that is known, so it cannot be set aside.
            starts = self._new_starts(evidence, len(kept)) if fit.needs_start.any() else None
            terms, fit = allowing_for_clutter(terms, fit, misses, can_start=starts is not None)
        agents = list(game.factor_agents)
        given_fits = played.given_fits[kept]
        terms[:, : len(agents)] += given_fits[:, agents]
        highest = terms.max(axis=0)
        best = np.where(highest > -np.inf, highest, 0.0)
        posterior = np.maximum(prior * np.exp(terms - best), SMALLEST_WEIGHT)
        shared = np.exp(np.delete(given_fits, agents, axis=1).sum(axis=1))
        log_likelihood = (np.log(posterior.sum(axis=0) / prior.sum(axis=0)) + best).sum()
        log_likelihood += math.log(shared.sum() / len(rows)) + np.log(box.widths).sum()
        posterior /= posterior.sum(axis=0)
        if starts is not None:
            held, shared = joined([held, starts]), np.pad(shared, (0, len(starts.weights)))
            posterior = with_starts(posterior, fit, len(starts.weights))
        size = min(count, len(kept))
        blocks = _Followed(*self._resampled(held, shared, posterior, self._shares(held, posterior), size))
        blocks.misses = misses if evidence.is_missing else (misses + 1) * fit.is_outlier
        return Outcome(
            held=self._resampled(held, shared, posterior, posterior, size).held,
            generation=new_generation(np.zeros(size, np.intp), 0, 0, self.rng),
            log_likelihood=float(log_likelihood),
            fits=len(kept),
            best_fit=float(np.nan_to_num(fit.margins, nan=-np.inf).min()),
            least_fit=0.0,
            action_may_be_legal=True,
            fits_other_ending=evidence.ending != EITHER and bool((played.has_seen & ~played.fits).any()),
            needs_noise=False,
            is_listed=False,
            is_single=np.ones(size, bool),
            variance=1 / size,
            concentration=1.0,
            steps=len(rows),
            last_actions=np.zeros((0, 0, 2), np.int32),
            blocks=blocks,
        )

    def _predicted(
        self, source: Hypotheses, evidence: Evidence, count: int, window: Window, box: Box
    ) -> tuple[Played, Array]:
        """Step rows of the source until there are `count` or the time is up. Also returns those rows."""
        replayer = Replayer(self, Ancestry(source, (evidence,)), no_limit(self), is_predicting=True)
        rows, parts, done = self.rng.permutation(count) % len(source.weights), [], 0
        now = self.clock()
        deadline = now + _DRAWING_SHARE * (window.last - now) if window.soft < math.inf else window.last
        for size in (
            slices(self.clock, deadline, _FIRST_SLICE) if window.soft < math.inf else even_slices(self.clock, deadline)
        ):
            part = rows[done : done + size]
            parts.append(self._played(replayer, part, box.words(len(part), self.rng)))
            done += len(part)
            if done == count:
                break
        return Played.joined(parts), rows[:done]

    def _played(self, replayer: Replayer, rows: Array, words: Array) -> Played:
        """Make one step from each of these rows, whose trace begins with its `words`."""
        traces = traces_of(rows, [new_generation(rows, words.shape[1], 0, self.rng)])
        return replayer.whole(traces._replace(words=words))

    def _new_starts(self, evidence: Evidence, count: int) -> Hypotheses | None:
        """Hypotheses that begin with this step's observation. None if the game cannot draw them."""
        simulator = self.simulator
        observation = simulator.codes.decode(evidence.observation.tolist())
        if not (self.first_states.is_guided and can_start_from(simulator.game, simulator.world.agent, observation)):
            return None
        origin = self._origin
        if origin is None:  # The episode was restored.
            even = np.ones((self.types.groups.max() + 1, self.types.bases.max() + 1))
            origin = self.types.unborn(even, simulator.world.states.shape[1])
        first = Evidence(NO_ACTION, evidence.numbers, evidence.observation, EITHER, is_missing=True)
        replayer = Replayer(self, Ancestry(origin, (first,)), no_limit(self), is_predicting=True)
        rows = spread(origin.weights, math.ceil(_STARTS_SHARE * count), self.rng)
        played = self._played(replayer, rows, np.zeros((len(rows), 0), np.uint64))
        return played.ends(np.flatnonzero(played.fits)) if played.fits.any() else None

    def _box(self, source: Hypotheses, evidence: Evidence) -> Box:
        """The random numbers of the starts that come near the first reading."""
        replayer = Replayer(self, Ancestry(source, (evidence,)), no_limit(self), is_predicting=True)
        with self._noting_terms(1):
            first = self._played(replayer, np.zeros(1, np.intp), np.zeros((1, 0), np.uint64))
        if not first.fits[0]:
            return Box(np.zeros(0), np.zeros(0))

        def terms_of(words: Array) -> Array:
            with self._noting_terms(len(words)) as read:
                played = self._played(replayer, np.zeros(len(words), np.intp), words)
            return self._terms_of(played, read())

        return narrowed(terms_of, min(int(self.lanes.step_traces.words[0, DRAWN]), MOST_WORDS), self.rng)

    def _shares(self, held: Hypotheses, weights: Array) -> Array:
        """The shares [row, factor] for resampling. They favour unlikely rows, or an agent's unlikely types."""
        flatter = np.sqrt(weights)
        for factor, agent in enumerate(self.simulator.game.factor_agents if held.odds.size else ()):
            odds = held.odds[:, self.types.groups[agent]]
            flatter[:, factor] = weights[:, factor] * (odds @ np.maximum(weights[:, factor] @ odds, TINY) ** -0.5)
        return np.asarray((weights + flatter / flatter.sum(axis=0)) / 2)

    def _resampled(self, held: Hypotheses, shared: Array, weights: Array, shares: Array, count: int) -> Blocks:
        """Put `count` hypotheses together, of factors drawn by their `shares` [row, factor]."""
        simulator = self.simulator
        picks = _spread_columns(shares, count, self.rng)
        rows = spread(shared, count, self.rng)
        new = rows_of(held, rows)
        new.states[:] = simulator.recombined(held.states, rows, picks)
        agents = np.array(simulator.game.factor_agents if held.odds.shape[1] > 1 else (), np.intp)
        factors = np.flatnonzero(agents != simulator.world.agent)
        by_agent = (-1, len(self.types.groups), self.types.candidate_count)
        _take_columns(new.seats.reshape(by_agent), held.seats.reshape(by_agent), picks[:, factors], agents[factors])
        _take_columns(new.odds, held.odds, picks[:, factors], self.types.groups[agents[factors]])
        gains = np.take_along_axis(weights / np.maximum(shares, TINY), picks, axis=0)
        return Blocks(normalised(new), gains / gains.sum(axis=0))

    @functools.cached_property
    def factor_count(self) -> int:
        game = self.simulator.game
        return checked_factor_count(game, checked_initial(game, np.random.default_rng(0))[0])

    def _noting_terms(self, steps: int) -> AbstractContextManager[Callable[[], Noted]]:
        """A step may weigh its own reading, and then the real one."""
        return self.simulator.noting_terms(2 * steps, self.factor_count)

    def _terms_of(self, played: Played, noted: Noted) -> Array:
        """The log-likelihood [row, factor] of one-step traces. It is 0 if the reading is missing."""
        terms = np.full((len(played.firsts), self.factor_count), -np.inf)
        rows = np.flatnonzero(played.fits)
        order = np.argsort(noted.keys, kind="stable")
        latest = np.searchsorted(noted.keys[order], self.simulator.noted_keys(played.path.states[rows]), "right") - 1
        terms[rows] = noted.terms[order[latest]] if len(order) else 0.0
        return terms
