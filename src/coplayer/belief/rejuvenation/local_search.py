"""The search for a fit in a compiled game: local search by the breakout method (Morris 1993).

It makes the moves of a descent, but in compiled code, where it tries some twenty times as many. One trace is taken
through all the steps that are not yet explained, each in turn.
"""

import numpy as np

from coplayer.belief.evidence import Steps, packed
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.rejuvenation.moves import KINDS, SiteOdds, steps_of_sites
from coplayer.belief.rejuvenation.replay import Played, Sources
from coplayer.belief.rejuvenation.replayer import Replayer, unplayed
from coplayer.belief.rejuvenation.walk import Walk, new_walk, walk_on
from coplayer.belief.traces import Generation, Traces, traces_of
from coplayer.native.compiler import Array, prepare

_STRICT_TRIES = 3000  # Until then only the last step may have noise, so that most moves fail at once, and cheaply.
_POLISH_TRIES = 10_000  # For ridding a fit of noisy actions, which would count as a surprise.
_MOST_TRIES = 100_000  # For one step.
_LONGEST_SLICE = 1000  # Steps, so that the counts of tries are looked at in time.


class LocalSearch:
    """One search for a fit, from a trace whose steps all fit but the last.

    `run` goes on from where the last limit stopped it. The earlier steps get their own `noises` for as long as it can.
    """

    is_rounded = False

    def __init__(self, trace: Traces, noises: list[float]) -> None:
        self.trace = trace
        self.has_stalled = False
        self._noises = noises
        self._step_count = len(noises)  # Up to the one that it is explaining.
        self._tries = 0  # For that step.
        self._is_strict = True

    def extend(self, generation: Generation, noise: float) -> None:
        """Take in one more step."""
        self.trace = traces_of(self.trace.origins, [generation], self.trace)
        self._noises.append(noise)

    def run(self, replayer: Replayer, kinds: Array) -> Played | None:
        """Return a trace that fits, with as few noisy actions as it can reach, or None if it finds none."""
        walk = _walk(replayer.filter, self.trace, replayer.origin.weights, kinds)
        while self._explains(replayer, walk):
            if self._step_count == replayer.step_count:
                return walk.played
            self._step_count += 1
            self._tries = 0
        return None

    def _explains(self, replayer: Replayer, walk: Walk) -> bool:
        """Search until the present step fits. Returns whether it does."""
        simulator, progress = replayer.filter.simulator, walk.progress[0]
        sources = Sources(replayer.origin, walk.played.path, np.zeros(1, np.intp), True, False)
        walk.progress[0] = self._tries, 0, 0.0, 0, False
        walk.sites["promise"] = 0.0
        steps, fits = self._steps(replayer.steps), False
        for most_work in replayer.limit.slices(_LONGEST_SLICE):
            simulator.cache.make_room((most_work + 2 * self._step_count) * replayer.filter.nodes_per_step)
            with replayer.tracing():
                work = walk_on(simulator.model, replayer.filter.lanes, steps, sources, walk, most_work)
            replayer.limit.spend(work)
            self._tries = int(progress["tries"])
            fits = walk.played.reached[0] == self._step_count
            if fits and (work < most_work or self._tries > progress["gained_at"] + _POLISH_TRIES):
                break
            is_stuck = not fits and work < most_work  # An earlier step fails, or there is nothing to change.
            if self._is_strict and not fits and (is_stuck or self._tries > _STRICT_TRIES):
                self._is_strict = progress["is_played"] = False
                steps = self._steps(replayer.steps)
            elif is_stuck or self._tries > _MOST_TRIES or simulator.cache.is_crowded:
                self.has_stalled = True
                break
        return bool(fits)

    def _steps(self, noisy: Steps) -> Steps:
        """The evidence up to the present step."""
        count = self._step_count
        facts = noisy.facts[:count].copy()
        if self._is_strict:
            facts["noise"][:-1] = self._noises[: count - 1]
        return Steps(facts, noisy.numbers[:count], noisy.observations[:count], noisy.given[:count], noisy.state)


def _walk(particle_filter: ParticleFilter, trace: Traces, origin_weights: Array, kinds: Array) -> Walk:
    """A walk that changes this trace in place."""
    steps, firsts = steps_of_sites(trace), np.zeros(1, np.intp)
    cursors = particle_filter.lanes.step_traces.stream[0] * np.arange(1, len(steps) + 1, dtype=np.uint64)
    first_sites, other_sites = np.zeros((2, len(KINDS), len(steps)))
    odds = SiteOdds(first_sites, other_sites, np.cumsum(origin_weights), steps, steps, cursors)
    played = unplayed(particle_filter, trace, firsts, sees=True)
    offered = unplayed(particle_filter, trace.empty(1), firsts.copy(), sees=True)
    has_networks = bool(particle_filter.simulator.cache.histories.policies["is_costly"].any())
    walk = new_walk(played, offered, odds, has_networks=has_networks)
    walk.shares[:] *= [kind in kinds for kind in walk.moves["kind"].tolist()]
    return walk


def prepare_local_search(particle_filter: ParticleFilter) -> None:
    """Compile the kernel, so that no step has to."""
    rows, blank = np.zeros(1, np.intp), particle_filter.blank
    walk = _walk(particle_filter, traces_of(rows, []), blank.weights, rows)
    sources, steps = Sources(blank, blank, rows, True, False), packed([particle_filter.no_evidence])
    prepare(walk_on, particle_filter.simulator.model, particle_filter.lanes, steps, sources, walk, 0)
