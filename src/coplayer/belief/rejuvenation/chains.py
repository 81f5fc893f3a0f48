"""Resample-move (Gilks and Berzuini 2001): Markov chains on the traces of some of the hypotheses.

Every state that a chain passes through joins the belief, as in waste-free sequential Monte Carlo (Dau and Chopin 2022).
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from coplayer.belief.particles import Hypotheses, joined, rows_of, spread
from coplayer.belief.rejuvenation.moves import FLIP, MOST_SITES, MOVE, REDRAW, SWAP, Changed, Sites
from coplayer.belief.rejuvenation.replay import Played
from coplayer.belief.rejuvenation.replayer import Replayer
from coplayer.belief.traces import Stage, Traces, joined_traces
from coplayer.model.world import OBJECT
from coplayer.native.compiler import Array

# Sizes grow geometrically, since nothing tells beforehand how many sites are free to change together.
_SIZES = {REDRAW: (1, 2, 4, 16, MOST_SITES), SWAP: (2, 4, 16, MOST_SITES), FLIP: (1,)}
_SHAPES = [*((kind, size, False) for kind in _SIZES for size in _SIZES[kind]), (REDRAW, 2, True), (REDRAW, 16, True)]
_MOVES = np.array([(*shape, releases) for shape in _SHAPES for releases in (False, True)], MOVE)
_BLIND_SHARE = 0.15  # Of the moves, and of their sites: those that are picked regardless of how others have fared.
_SINGLE_REDRAW = _MOVES.tolist().index((REDRAW, 1, False, False))
_START_SHARE = 0.75  # Of the sweeps, while most chains do not explain the observation.
_SWEEPS = 40  # That a chain should get. Few long chains part from their starts, and many short ones do not.
_LEAST_CHAINS, _LEAST_SWEEPS = 6, 6  # Under a short limit, so that not all rests on one start.
# Learning from a round costs Python about as much as 300 compiled moves, so each is as long as all those before it.
_FIRST_ROUND_MOVES, _MOST_ROUND_MOVES = 500, 2000
_AMPLE_SUCCESS = 0.1  # Outcomes of chance whose moves succeed more often than this are all tried equally often.
_JOINT_EFFECT = 0.3  # Of a site that can change only together with another, like one of two dice whose sum is seen.
_BURN_IN = 0.25  # Of the sweeps. A start that a search has found is no draw from the posterior.
_LEAST_REPLAYABLE = 0.75  # If fewer traces fit again, something is random that is in no trace.
_STALL, _STALL_PER_SITE = 2000, 20  # Moves without a new hypothesis, after which the chains stop.
_STALL_AT_START = 8000  # Its moves are the cheapest, and a value that it misses is seldom found later.
_LEAST_CHANGES = 1  # A chain is worth another independent draw once as many sites have changed as are free.


class Visited(NamedTuple):
    """What the chains have passed through, weighted by how long they stayed."""

    held: Hypotheses
    traces: Traces
    draws: float  # About how many independent draws they are worth, beyond the chains' starts.
    tries: float  # Infinite if there is nothing to change.


class Moved(NamedTuple):
    """The moves of some sweeps that have led to another hypothesis."""

    held: Hypotheses
    traces: Traces
    places: Array  # Among all the moves of those sweeps.
    sweeps: int
    change: float  # The sum of their sizes.


class Merits:
    """Picks kinds of move by the ratio of what each has yielded to what it has cost."""

    def __init__(self) -> None:
        self._yields = np.zeros(len(_MOVES))
        self._costs = np.zeros(len(_MOVES))

    def fade(self) -> None:
        """Halve the weight of what earlier steps have shown."""
        self._yields /= 2
        self._costs /= 2

    def pick(self, is_allowed: Array, count: int, rng: np.random.Generator) -> Array:
        """Each kind is shrunk towards the mean of all, as if it had had one success at the mean cost."""
        mean_cost = (self._costs.sum() + 1) / (self._yields.sum() + 1)
        merits = is_allowed * (self._yields + 1) / (self._costs + mean_cost)
        return spread(
            (1 - _BLIND_SHARE) * merits / merits.sum() + _BLIND_SHARE * is_allowed / is_allowed.sum(), count, rng
        )

    def learn(self, picks: Array, yields: Array, costs: Array) -> None:
        self._yields += np.bincount(picks, yields, len(_MOVES))
        self._costs += np.bincount(picks, costs, len(_MOVES))


class Chains:
    """Markov chains that move side by side, one from each of the `played` traces."""

    def __init__(self, replayer: Replayer, played: Played, sites: Sites, merits: Merits, least_fit: float) -> None:
        """A chain explains the latest observation if its log-likelihood is at least `least_fit`."""
        self._least_fit = least_fit
        self._replayer = replayer
        self._played = played
        self._sites = sites
        self._merits = merits
        self._rows = np.arange(len(played.firsts))
        self._simulator = replayer.filter.simulator
        self._sweeps = self._steps = 0  # That have been made and played.
        self._visit_counts: Counter[int] = Counter()
        self._is_allowed = sites.allows(_MOVES)
        self._at_start = 1.0 * (sites.can_change & (sites.steps == 0))

    @property
    def _can_move(self) -> bool:
        return bool(self._is_allowed.any())

    def visited(self, wanted: float, most: int) -> Visited:
        """Move on until the limit, or until they are worth the `wanted` draws, or have found `most` hypotheses."""
        played, rows, limit = self._played, self._rows, self._replayer.limit
        ends, traces, owners, births = [played.ends(rows)], [played.traces.at(rows)], [rows], [0 * rows]
        stall = _STALL_AT_START if self._replayer.step_count == 1 else _STALL
        stall += _STALL_PER_SITE * self._sites.can_change[REDRAW].sum()
        sweeps = quiet_moves = found = 0
        changes = draws = 0.0
        while self._can_move and limit.affordable >= len(rows) and found < most and quiet_moves < stall:
            if (draws >= wanted and sweeps * len(rows) >= 2 * stall) or self._simulator.cache.is_crowded:
                break
            moved = self._moved()
            ends.append(moved.held)
            traces.append(moved.traces)
            owners.append(moved.places % len(rows))
            births.append(sweeps + 1 + moved.places // len(rows))
            sweeps += moved.sweeps
            found += len(moved.places)
            changes += moved.change
            free_sites = (self._sites.can_change * self._sites.freedom * self._sites.effect).sum(axis=1).max()
            draws = min(found, changes / max(_LEAST_CHANGES, free_sites))
            quiet_moves = (
                0 if len(moved.places) else quiet_moves + moved.sweeps * min(len(rows), stall // _LEAST_SWEEPS)
            )
        weights = _stays(np.concatenate(owners), np.concatenate(births), sweeps + 1)
        kept = np.flatnonzero(weights)
        held = rows_of(joined(ends), kept)._replace(weights=weights[kept] / weights.sum())
        tries = sweeps * len(rows) if self._can_move else math.inf
        return Visited(held, joined_traces(traces).at(kept), draws, tries)

    def _round_size(self) -> int:
        """How many sweeps to make before learning from them."""
        if self._simulator.calls_python:
            return 1
        count = len(self._rows)
        steps_each = self._steps / self._sweeps if self._sweeps else count * self._replayer.step_count / 2
        most = min(max(_FIRST_ROUND_MOVES / count, self._sweeps), _MOST_ROUND_MOVES / count)
        return int(max(1, min(most, self._replayer.limit.affordable / steps_each / 2)))

    def _moved(self) -> Moved:
        """Make a round of sweeps, and learn from them."""
        sites, step_count = self._sites, self._replayer.step_count
        picks = self._merits.pick(self._is_allowed, self._round_size() * len(self._rows), self._replayer.filter.rng)
        firsts = self._by_merit()
        if self._turns_to_start():
            picks[:], firsts = _SINGLE_REDRAW, self._at_start
        others = np.square(sites.freedom) * (sites.effect + _JOINT_EFFECT)
        sweeps, made = self._replayer.swept(self._played, sites.odds(firsts, others), _MOVES[picks])
        changed = Changed(sweeps.traces, sweeps.moves[:made], sweeps.sites[:made], sweeps.firsts[:made])
        is_accepted, is_new, reached = sweeps.is_accepted[:made], np.zeros(made, bool), sweeps.reached[:made]
        accepted = np.arange(is_accepted.sum())
        is_new[is_accepted] = differ = self._differ(rows_of(sweeps.before, accepted), rows_of(sweeps.after, accepted))
        is_picked = changed.sites[is_new] >= 0
        effects = is_picked * sites.effect[changed.moves["kind"][is_new, None], changed.sites[is_new]]
        yields, steps = np.zeros(made), reached - changed.firsts + 1
        yields[is_new] = np.sqrt(is_picked.sum(axis=1))
        sites.learn(changed, is_accepted, is_new)
        sites.note_failures(changed, reached, step_count)
        held, traces = rows_of(sweeps.after, accepted[differ]), sweeps.traces.at(accepted[differ])
        if self._simulator.calls_python:  # Beside compiled moves, counting would take longer than they do.
            yields[is_new] /= self._visits(held)
        self._merits.learn(picks[:made], yields, steps / step_count)
        self._sweeps += made // len(self._rows)
        self._steps += int(steps.sum())
        return Moved(held, traces, np.flatnonzero(is_new), made // len(self._rows), float(effects.sum()))

    def _visits(self, held: Hypotheses) -> Array:
        """Count how often the chains have now come to each of these states. Going to and fro explores nothing."""
        counts = []
        for key in self._simulator.keys_of(held.states).tolist():
            self._visit_counts[key] += 1
            counts.append(self._visit_counts[key])
        return np.array(counts)

    def _turns_to_start(self) -> bool:
        """Whether this round redraws one of the start's sites in each chain.

        While the chains fit badly, a lasting fact is probably wrong. Moves by merit would seldom try it, since they
        favour the sites that are accepted most, which are those of the noise.
        """
        fits_badly = 2 * np.count_nonzero(self._played.traces.fits[:, -1] < self._least_fit) > len(self._rows)
        return bool(fits_badly and self._at_start[REDRAW].any() and self._replayer.filter.rng.random() < _START_SHARE)

    def _by_merit(self) -> Array:
        """The weights [kind, site] of a move's first site."""
        sites = self._sites
        merits = np.square(sites.freedom) * sites.effect
        # A card that the evidence narrows down is seldom free to change, and is the one that matters.
        evened = np.minimum(sites.freedom * sites.effect, _AMPLE_SUCCESS) / _AMPLE_SUCCESS
        merits = sites.can_change * np.where(sites.outcome_counts > 0, evened, merits)
        groups = sites.can_change, self._at_start  # The start has what lasts, and so what is depleted.
        blind = sum(each / np.maximum(each.sum(axis=1, keepdims=True), 1) for each in groups)
        return np.asarray(merits + _BLIND_SHARE * merits.sum(axis=1, keepdims=True) * blind)

    def _differ(self, before: Hypotheses, after: Hypotheses) -> Array:
        world = self._simulator.world
        differ = (before.states != after.states).any(axis=1)
        if world.kind == OBJECT and differ.any():  # Equal states that cannot be hashed have different words.
            keys_of = self._simulator.keys_of
            differ[differ] = keys_of(before.states[differ]) != keys_of(after.states[differ])
        if not world.is_weighed:  # Otherwise the others' noisy readings would count.
            differ |= (before.seats != after.seats).any(axis=1)
        return np.asarray(differ | (before.types != after.types))


def started(replayer: Replayer, stage: Stage, most: float) -> Played | None:
    """Start chains at hypotheses drawn by weight: as many as the limit has moves for. None if there can be none."""
    replays = replayer.limit.affordable / replayer.step_count
    count = int(min(max(2 * replays / _SWEEPS, min(_LEAST_CHAINS, replays / _LEAST_SWEEPS)), max(most, 1)))
    if count == 0:
        return None
    rows = spread(stage.held.weights, count, replayer.filter.rng)
    rows = rows[: replayer.most_traces(stage.ancestry.traces(rows[:1]))]
    distinct, places = np.unique(rows, return_inverse=True)
    played = replayer.whole(stage.ancestry.traces(distinct))
    fits = played.fits[places]
    return played.at(places[fits]) if fits.mean() >= _LEAST_REPLAYABLE else None


def _stays(owners: Array, births: Array, end: int) -> Array:
    """Count the sweeps after the burn-in for which each hypothesis was its chain's. They come in order of birth."""
    order = np.argsort(owners, kind="stable")
    deaths = np.full(len(order), end)
    has_next = owners[order[1:]] == owners[order[:-1]]
    deaths[order[:-1][has_next]] = births[order[1:][has_next]]
    return np.asarray(np.maximum(0.0, deaths - np.maximum(births, _BURN_IN * end)))
