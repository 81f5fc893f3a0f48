"""The kernel of the local search: it changes one trace until its last step gives the real observation."""

from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

from coplayer.belief.evidence import Steps
from coplayer.belief.rejuvenation.moves import (
    FIRST_WORD_SITE,
    FLIP,
    KINDS,
    MOST_SITES,
    MOVE,
    REDRAW,
    SWAP,
    SiteOdds,
    change,
)
from coplayer.belief.rejuvenation.replay import Played, Sources, play_again
from coplayer.belief.rejuvenation.sweeps import copy_hypothesis, copy_trace
from coplayer.belief.stepping import Lanes
from coplayer.belief.traces import Traces
from coplayer.model.interface import Model
from coplayer.native.compiler import Array, as_int, helper, kernel, shared_helper
from coplayer.native.random import index_at, uniform
from coplayer.native.references import by_reference
from coplayer.native.step_traces import CHANCE, OPEN
from coplayer.native.table import copy

_SHARES = {  # How often each move is made, beside the others.
    (REDRAW, 1, False, False): 12.0,
    (REDRAW, 1, False, True): 0.5,
    (REDRAW, 2, False, False): 1.0,
    (SWAP, 2, False, False): 12.0,  # Near the end of a deck, no card can change alone.
    (FLIP, 1, False, False): 1.0,
}
_KIND_COUNT = len(KINDS)
_DIGITS, _DIGIT_BITS = 8, 4  # Of a word of the observation, which may hold many facts.
# Energies, in wrong digits.
_IMPOSSIBLE = 1000.0  # Of a last step that cannot be played to its end.
_NOISY_ACTION = 1.5
_LOOSE_FIT = 0.3  # For each unit of log-likelihood in the earlier steps.
_TEMPERATURE = 0.5
_STALL = 30  # Tries without a gain, after which the weights rise.
# A site's promise is the moving mean of how often a change there has lowered the energy.
_FADING = 0.25
_LEAST_FIRST_PROMISE, _LEAST_OTHER_PROMISE = 0.02, 0.2  # For a move's first site, and for its others.
_FIRST_FREEDOM, _LEAST_FREEDOM = 0.75, 0.02  # The chance that a change leaves the earlier steps fitting.
_TRIES_PER_WEIGHING = 16
_WORK_PER_NETWORK_STEP = 12  # In steps of the game.

PROGRESS = np.dtype(
    [
        ("tries", np.intp),
        ("gained_at", np.intp),  # The try that last lowered the energy below `least`.
        ("least", np.float64),
        ("noisy_actions", np.intp),  # It ends at a fit with no more than these.
        ("is_played", np.bool_),  # Whether the walk's path is that of its trace.
    ],
    align=True,
)
# An arrival is a try that has got to the last step.
SITE = np.dtype([(name, np.float64) for name in ("tries", "arrivals", "work", "promise")])


@by_reference
class Walk(NamedTuple):
    """Where a search has got to, and what it has learnt."""

    played: Played  # One trace.
    offered: Played  # Working space, like `running_shares` and `picked`.
    progress: Array  # One PROGRESS.
    sites: Array  # [kind, site] of SITE
    weights: Array  # [word, digit]: what it costs if that part of the observation is wrong.
    odds: SiteOdds
    moves: Array  # [move] of MOVE
    shares: Array  # [move]
    running_shares: Array
    picked: Array
    work_per_node: int


def new_walk(played: Played, offered: Played, odds: SiteOdds, *, has_networks: bool) -> Walk:
    return Walk(
        played=played,
        offered=offered,
        progress=np.zeros(1, PROGRESS),
        sites=np.zeros(odds.firsts.shape, SITE),
        weights=np.ones((played.seen.shape[1], _DIGITS)),
        odds=odds,
        moves=np.array(list(_SHARES), MOVE),
        shares=np.array(list(_SHARES.values())),
        running_shares=np.zeros(len(_SHARES)),
        picked=np.zeros((1, MOST_SITES), np.intp),
        work_per_node=_WORK_PER_NETWORK_STEP * has_networks,
    )


@helper
def _can_change(traces: Traces, odds: SiteOdds, kind: int, site: int) -> bool:
    if site < FIRST_WORD_SITE:
        return kind == REDRAW and len(odds.origins) > 1
    place, step = site - FIRST_WORD_SITE - traces.words.shape[1], odds.steps[site]
    if place < 0:
        return bool(kind != SWAP or traces.word_starts[step + 1] - traces.word_starts[step] > 1)
    choice = traces.choices[0, place]
    is_open = choice.value != OPEN and choice.log_chance < 0
    return bool(is_open and (kind == REDRAW or (kind == SWAP and choice.owner == CHANCE)))


@shared_helper
def _weigh_sites(walk: Walk, step_count: int) -> None:
    """Make each site as likely as it is to mend the observation, for the work that a move there takes."""
    odds = walk.odds
    for kind in range(_KIND_COUNT):
        firsts = others = 0.0
        for site in range(len(odds.steps)):
            if odds.steps[site] < step_count and _can_change(walk.played.traces, odds, kind, site):
                record, later_steps = walk.sites[kind, site], step_count - odds.steps[site]
                freedom = (record.arrivals + _FIRST_FREEDOM) / (record.tries + 1)
                mean_work = (record.work + sqrt(later_steps)) / (record.tries + 1)
                worth = (freedom + _LEAST_FREEDOM) / sqrt(mean_work)
                promise = record.promise + (1 - _FADING) ** record.arrivals / later_steps
                firsts += worth * (promise + _LEAST_FIRST_PROMISE)
                others += worth * (promise + _LEAST_OTHER_PROMISE)
            odds.firsts[kind, site], odds.others[kind, site] = firsts, others
    total = 0.0
    for index in range(len(walk.moves)):
        total += walk.shares[index] * odds.firsts[walk.moves[index].kind, -1]
        walk.running_shares[index] = total


@helper
def _noisy_actions(played: Played, step_count: int) -> int:
    count = 0
    for step in range(step_count):
        count += played.traces.noisy_actions[0, step]
    return as_int(count)


@helper
def _has_digit(bits: int, digit: int) -> bool:
    return bits >> _DIGIT_BITS * digit & (1 << _DIGIT_BITS) - 1 != 0


@shared_helper
def _energy(played: Played, steps: Steps, weights: Array) -> float:
    """What the search lowers: the wrong digits of the last observation, and a little for each noisy action."""
    last = len(steps.facts) - 1
    if played.reached[0] < last:
        return inf
    energy = _NOISY_ACTION * _noisy_actions(played, last + 1)
    for step in range(last):
        energy -= _LOOSE_FIT * played.traces.fits[0, step]
    if played.reached[0] > last:
        return float(energy)
    if not played.has_seen[0]:
        return float(energy + _IMPOSSIBLE)
    for word in range(len(weights)):
        wrong = as_int(played.seen[0, word] ^ steps.observations[last, word])
        energy += wrong != 0
        for digit in range(_DIGITS if wrong else 0):
            energy += weights[word, digit] * _has_digit(wrong, digit)
    return float(energy + 1)


@helper
def _break_out(weights: Array, seen: Array, real: Array) -> None:
    """Raise the weights of what is wrong, until mending that is worth some harm elsewhere (Morris 1993)."""
    for word in range(len(weights)):
        for digit in range(_DIGITS):
            weights[word, digit] += _has_digit(as_int(seen[word] ^ real[word]), digit)


@shared_helper
def _take_offer(walk: Walk) -> None:
    played, offered = walk.played, walk.offered
    copy_trace(offered.traces, as_int(0), played.traces, as_int(0))
    for step in range(offered.firsts[0], offered.reached[0]):
        copy_hypothesis(offered.path, step, played.path, step)
    copy(offered.seen[0], played.seen[0])
    played.reached[0] = offered.reached[0]
    played.has_seen[0] = offered.has_seen[0]


@helper
def _play_offer(model: Model, lanes: Lanes, steps: Steps, sources: Sources, walk: Walk) -> int:
    """Returns the work that it has taken."""
    offered, usage = walk.offered, model.histories.usage[0]
    nodes = usage.nodes
    offered.reached[0] = offered.firsts[0]
    offered.has_seen[0] = False
    play_again(model, lanes, steps, sources, offered)
    return as_int(offered.reached[0] - offered.firsts[0] + 1 + walk.work_per_node * (usage.nodes - nodes))


@helper
def _try_move(model: Model, lanes: Lanes, steps: Steps, sources: Sources, walk: Walk) -> int:
    """Make one move, and take it by Metropolis's rule. Returns the work."""
    played, offered, progress, stream = walk.played, walk.offered, walk.progress[0], lanes.step_traces.stream
    last, index = len(steps.facts) - 1, index_at(walk.running_shares, uniform(stream))
    copy_trace(played.traces, as_int(0), offered.traces, as_int(0))
    change(offered.traces, walk.odds, walk.moves[index : index + 1], stream, walk.picked, offered.firsts)
    fits = played.reached[0] > last
    work = _play_offer(model, lanes, steps, sources, walk)
    before, after = _energy(played, steps, walk.weights), _energy(offered, steps, walk.weights)
    progress.tries += 1

    record = walk.sites[walk.moves[index].kind, walk.picked[0, 0]]
    record.tries += 1
    record.work += work
    if after < inf:
        record.arrivals += 1
        record.promise += _FADING * ((after < before) - record.promise)

    has_found = offered.reached[0] > last
    if has_found > fits or (has_found == fits and after <= before - _TEMPERATURE * log(1 - uniform(stream))):
        _take_offer(walk)
        if after < progress.least or has_found > fits:
            progress.least, progress.gained_at = after, progress.tries
    if not (fits or has_found) and played.has_seen[0] and progress.tries - progress.gained_at > _STALL:
        _break_out(walk.weights, played.seen[0], steps.observations[last])
        progress.least, progress.gained_at = _energy(played, steps, walk.weights), progress.tries
    return work


@kernel
def walk_on(model: Model, lanes: Lanes, steps: Steps, sources: Sources, walk: Walk, most_work: int) -> int:
    """Search for about so much work, and return how much it was. It does less if it is done, or nothing can change.

    `sources` must go on from the walk's own path.
    """
    progress, step_count, work = walk.progress[0], len(steps.facts), 0
    if not progress.is_played:
        copy_trace(walk.played.traces, as_int(0), walk.offered.traces, as_int(0))
        walk.offered.firsts[0] = 0
        work += _play_offer(model, lanes, steps, sources, walk)
        _take_offer(walk)
        walk.weights[:] = 1.0
        progress.is_played = True
        progress.least = inf
        progress.gained_at = progress.tries
        progress.noisy_actions = _noisy_actions(walk.played, step_count - 1)
    is_weighed = False
    while work < most_work and walk.played.reached[0] >= step_count - 1:
        if walk.played.reached[0] == step_count and _noisy_actions(walk.played, step_count) <= progress.noisy_actions:
            break
        if not is_weighed or progress.tries % _TRIES_PER_WEIGHING == 0 or progress.gained_at == progress.tries:
            _weigh_sites(walk, step_count)
            is_weighed = True
        if walk.running_shares[-1] == 0:
            break
        work += _try_move(model, lanes, steps, sources, walk)
    return work
