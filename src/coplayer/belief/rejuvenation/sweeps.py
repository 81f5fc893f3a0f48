"""The kernel of the Markov chains. In a sweep, each chain is offered one move, and accepts or refuses it."""

from math import log
from typing import NamedTuple

import numpy as np

from coplayer.belief.evidence import Steps
from coplayer.belief.particles import Hypotheses, empty_like
from coplayer.belief.rejuvenation.moves import UNPICKED, SiteOdds, change
from coplayer.belief.rejuvenation.replay import Played, Sources, play_again
from coplayer.belief.stepping import Lanes
from coplayer.belief.traces import Traces
from coplayer.model.interface import Model
from coplayer.native.compiler import Array, helper, kernel, shared_helper
from coplayer.native.random import uniform
from coplayer.native.references import by_reference
from coplayer.native.table import copy


@by_reference
class Sweeps(NamedTuple):
    """Some sweeps, and how they have gone. Move i is that of chain i modulo their count."""

    moves: Array  # [move] of MOVE
    sites: Array  # [move, site], padded with UNPICKED.
    firsts: Array  # [move]: the first step that it has changed.
    reached: Array  # [move]: how many steps fit after it.
    is_accepted: Array  # [move]
    before: Hypotheses  # [accepted move]: the chain's, before it.
    after: Hypotheses  # [accepted move]
    traces: Traces  # [accepted move]: the chain's, after it.


def new_sweeps(played: Played, moves: Array) -> Sweeps:
    count = len(moves)
    return Sweeps(
        moves=moves,
        sites=np.full((count, moves["size"].max(initial=0)), UNPICKED, np.intp),
        firsts=np.zeros(count, np.intp),
        reached=np.zeros(count, np.intp),
        is_accepted=np.zeros(count, bool),
        before=empty_like(played.path, count),
        after=empty_like(played.path, count),
        traces=played.traces.empty(count),
    )


@shared_helper
def copy_trace(source: Traces, row: int, target: Traces, place: int) -> None:
    target.origins[place] = source.origins[row]
    copy(source.seeds[row], target.seeds[place])
    copy(source.words[row], target.words[place])
    copy(source.choices[row], target.choices[place])
    copy(source.fits[row], target.fits[place])
    copy(source.noisy_actions[row], target.noisy_actions[place])


@shared_helper
def copy_hypothesis(source: Hypotheses, row: int, target: Hypotheses, place: int) -> None:
    target.types[place] = source.types[row]
    target.weights[place] = 1.0
    copy(source.states[row], target.states[place])
    copy(source.seats[row], target.seats[place])
    for group in range(source.odds.shape[1]):
        copy(source.odds[row, group], target.odds[place, group])


@helper
def _accept(offered: Played, chain: int, played: Played, sweeps: Sweeps, place: int) -> None:
    step_count = played.traces.seeds.shape[1]
    first, last = chain * step_count, (chain + 1) * step_count - 1
    copy_hypothesis(played.path, last, sweeps.before, place)
    copy_hypothesis(offered.path, last, sweeps.after, place)
    copy_trace(offered.traces, chain, sweeps.traces, place)
    copy_trace(offered.traces, chain, played.traces, chain)
    for row in range(first + offered.firsts[chain], last + 1):
        copy_hypothesis(offered.path, row, played.path, row)


@kernel
def sweep(
    model: Model,
    lanes: Lanes,
    steps: Steps,
    sources: Sources,
    played: Played,
    offered: Played,
    odds: SiteOdds,
    sweeps: Sweeps,
    reserve: int,
) -> int:
    """Move the `played` chains on, while the cache has room for a `reserve` of nodes. Returns the moves made.

    `offered` is working space for one sweep. `sources` must go on from the paths of the chains.
    """
    count, stream, usage = len(played.firsts), lanes.step_traces.stream, model.histories.usage[0]
    made = accepted = 0
    while made < len(sweeps.moves) and (made == 0 or usage.nodes + reserve <= usage.room):
        for chain in range(count):
            copy_trace(played.traces, chain, offered.traces, chain)
        change(offered.traces, odds, sweeps.moves[made : made + count], stream, sweeps.sites[made:], offered.firsts)
        copy(offered.firsts, offered.reached)
        offered.gains[:] = 0.0
        play_again(model, lanes, steps, sources, offered)
        for chain in range(count):
            sweeps.firsts[made] = offered.firsts[chain]
            sweeps.reached[made] = offered.reached[chain]
            if offered.reached[chain] == len(steps.facts) and log(1 - uniform(stream)) <= offered.gains[chain]:
                _accept(offered, chain, played, sweeps, accepted)
                sweeps.is_accepted[made] = True
                accepted += 1
            made += 1
    return made
