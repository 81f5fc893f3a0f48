"""Playing batches of traces again, and counting their steps against a limit."""

from contextlib import AbstractContextManager

import numpy as np

from coplayer.belief.evidence import packed
from coplayer.belief.filter import MOST_NEW_NODES, ParticleFilter
from coplayer.belief.particles import contiguous, empty_like
from coplayer.belief.rejuvenation.limit import Limit
from coplayer.belief.rejuvenation.moves import MOVE, SiteOdds, no_odds
from coplayer.belief.rejuvenation.replay import Played, Sources, replay
from coplayer.belief.rejuvenation.sweeps import Sweeps, new_sweeps, sweep
from coplayer.belief.traces import Ancestry, Traces, traces_of
from coplayer.native.compiler import Array, prepare

_MOST_CELLS = 2_000_000  # Of the traces and paths of one batch, in 8 bytes.
_PACE_INERTIA = 4  # The pace so far counts as so many whole replays, since a small batch is timed badly.


class Replayer:
    """Plays traces against the evidence of one ancestry. `Sources` describes the two options."""

    def __init__(
        self,
        particle_filter: ParticleFilter,
        ancestry: Ancestry,
        limit: Limit,
        *,
        is_searching: bool = False,
        is_predicting: bool = False,
    ) -> None:
        self.filter = particle_filter
        self.origin = contiguous(ancestry.origin)
        self.limit = limit
        self.step_count = len(ancestry.evidence)
        self._first = ancestry.evidence[0]
        self.steps = packed(ancestry.evidence)
        self._sources = Sources(self.origin, self.origin, np.zeros(0, np.intp), is_searching, is_predicting)

    def tracing(self) -> AbstractContextManager[None]:
        """The block within which traces can be played."""
        return self.filter.tracing(self._first)

    def most_traces(self, traces: Traces) -> int:
        """How many traces like these one batch may have."""
        cells = traces.cells + self.step_count * sum(array[0].size for array in self.origin)
        return max(1, min(_MOST_CELLS // cells, MOST_NEW_NODES // (self.step_count * self.filter.nodes_per_step)))

    def whole(self, traces: Traces) -> Played:
        """Play these from their origins. They are changed in place."""
        return self._played(traces, np.zeros(len(traces.origins), np.intp), self._sources)

    def changed(self, traces: Traces, firsts: Array, earlier: Played, bases: Array) -> Played:
        """Play these from the steps `firsts` on. Until then, they are as the rows `bases` of the `earlier` ones."""
        return self._played(traces, firsts, self._sources._replace(path=earlier.path, bases=bases))

    def swept(self, played: Played, odds: SiteOdds, moves: Array) -> tuple[Sweeps, int]:
        """Offer the `played` chains these moves, a sweep at a time. Also returns for how many there was room."""
        particle_filter, simulator, count = self.filter, self.filter.simulator, len(played.firsts)
        offered = unplayed(particle_filter, played.traces.empty(count), np.zeros(count, np.intp), sees=False)
        sources = self._sources._replace(path=played.path, bases=np.arange(count))
        sweeps, reserve = new_sweeps(played, moves), count * self.step_count * particle_filter.nodes_per_step
        simulator.cache.make_room(reserve * (1 + (len(moves) > count)))
        started = particle_filter.clock()
        with self.tracing():
            made = sweep(
                simulator.model, particle_filter.lanes, self.steps, sources, played, offered, odds, sweeps, reserve
            )
        self._spend(sweeps.firsts[:made], sweeps.reached[:made], started)
        return sweeps, made

    def _played(self, traces: Traces, firsts: Array, sources: Sources) -> Played:
        particle_filter, simulator = self.filter, self.filter.simulator
        played = unplayed(particle_filter, traces, firsts, sees=sources.is_searching)
        simulator.cache.make_room(int((self.step_count - firsts).sum()) * particle_filter.nodes_per_step)
        started = particle_filter.clock()
        with self.tracing():
            replay(simulator.model, particle_filter.lanes, self.steps, sources, played)
        self._spend(firsts, played.reached, started)
        return played

    def _spend(self, firsts: Array, reached: Array, started: float) -> None:
        """Count the steps of some replays, and learn the pace from them."""
        particle_filter = self.filter
        steps = int(np.minimum(reached + 1, self.step_count).sum() - firsts.sum())
        self.limit.spend(max(1, steps))
        share = steps / (steps + _PACE_INERTIA * self.step_count)
        particle_filter.pace += share * ((particle_filter.clock() - started) / max(1, steps) - particle_filter.pace)


def unplayed(particle_filter: ParticleFilter, traces: Traces, firsts: Array, *, sees: bool) -> Played:
    """Room for playing these traces from the steps `firsts` on. If it `sees`, also for their last observations."""
    count, (_, agent_count, words) = len(firsts), particle_filter.simulator.world.observations.shape
    return Played(
        traces=traces,
        path=empty_like(particle_filter.blank, count * traces.seeds.shape[1]),
        firsts=firsts,
        reached=firsts.copy(),
        gains=np.zeros(count),
        seen=np.zeros((count, words * sees), np.int32),
        has_seen=np.zeros(count, bool),
        given_fits=np.zeros((count, agent_count)),
    )


def prepare_replay(particle_filter: ParticleFilter) -> None:
    """Compile the kernels, so that no step has to."""
    nothing, blank = np.zeros(0, np.intp), particle_filter.blank
    played = unplayed(particle_filter, traces_of(nothing, []), nothing, sees=False)
    sources, steps = Sources(blank, blank, nothing, False, False), packed([particle_filter.no_evidence])
    shared = particle_filter.simulator.model, particle_filter.lanes, steps, sources, played
    prepare(replay, *shared)
    prepare(sweep, *shared, played, no_odds(), new_sweeps(played, np.zeros(0, MOVE)), 0)
