"""How one belief update shares out its time."""

import math
from typing import NamedTuple

from coplayer.belief.effort import Window
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.rejuvenation.limit import Limit


class _Shares(NamedTuple):
    """The shares of a step's seconds after which each part of an update ends."""

    soft: float  # This and the next are for a `Window`.
    firm: float
    before_moves: float  # For all of the filter's draws, if rejuvenation may follow.
    with_moves: float
    gain: int  # No share, but for a `Window`.


_BESIDE_SEARCH = _Shares(0.08, 0.6, 0.3, 0.5, 1)  # The search needs most of a usual step.
_ALONE = _Shares(0.15, 0.7, 0.3, 0.8, 4)
_LEAST_SHARE = 0.03  # For a last resort, so that more than one particle survives.
_MOST_SHARE = 0.8  # For all of an update that may not overrun. A decision needs the rest.
# For finding one start that fits, unless the game can draw one. Without it, the whole episode would be lost.
_START_PATIENCE = 5.0
# Of the budget, for each step that a move plays again through compiled networks: time for some hundreds of moves.
_LEAST_SECONDS_PER_STEP = 0.003
_LEAST_REPLAYS = 3  # Of a whole trace. No clock can stop one, so with time for fewer they would overrun the step.
# Without a deadline, work is counted in steps for each particle.
_MOVE_STEPS, _AMPLE_MOVE_STEPS, _SEARCH_STEPS = 4, 40, 50
_LEAST_SEARCH_PARTICLES = 2000  # Finding one fit is no easier with fewer.


class Allowance(NamedTuple):
    """What a track may spend on one step."""

    particles: int
    seconds: float  # Infinite under a budget of simulations.
    patience: float | None  # With it, explaining an observation may overrun the seconds.
    kept: int | None = None  # How many particles stay after a step, if not all.
    is_alone: bool = False  # Whether no search needs any of the seconds.


class Schedule:
    """Gives each part of a track's update its window or its limit."""

    def __init__(self, particle_filter: ParticleFilter, allowance: Allowance) -> None:
        self._filter = particle_filter
        self._clock = particle_filter.clock
        self._started = self._deadline = math.inf
        self._has_networks = bool(particle_filter.simulator.cache.histories.policies["batch_code"].any())
        self.allow(allowance)

    def allow(self, allowance: Allowance) -> None:
        self.count, self._seconds, self._patience, kept, is_alone = allowance
        self.kept = kept or self.count
        self.is_thinned = kept is not None
        """Whether no more than `kept` hypotheses may stay after the filter's step."""
        self._shares = _ALONE if is_alone else _BESIDE_SEARCH
        self.is_timed = self._seconds < math.inf

    def begin(
        self, started: float, *, leaves_time: bool = False, has_missed: bool = False, is_brief: bool = False
    ) -> Window:
        """Start the clock, and return the window for the filter's step. It may leave time for rejuvenation.

        If the last step's draws have all missed, this one's give way to a search the sooner. It `is_brief` where
        moves and searches are compiled. They then gain more in the same time than draws do, unless steps are dear.
        Moves through networks get only the time that the draws do not need: a draw's steps come in batches.
        """
        self._started = started
        self._deadline = started + (_MOST_SHARE * self._seconds if self._patience is None else self._patience)
        if not self.is_timed:
            return self.window(1)._replace(gain=self._shares.gain)
        soft, firm, before_moves = (started + share * self._seconds for share in self._shares[:3])
        grace = _LEAST_SHARE * self._seconds
        futile = soft if has_missed else before_moves
        if is_brief and not (self._has_dear_steps or self._filter.simulator.calls_python):
            return Window(soft, soft, soft, 0.0, self._shares.gain, soft)
        if (leaves_time and not self._replays_networks) or has_missed:
            return Window(soft, before_moves, before_moves, grace, self._shares.gain, futile)
        return Window(soft, firm, self._deadline, grace, self._shares.gain, futile)

    def extend_for_start(self) -> None:
        """Let the search for a start overrun the step, unless the user has set a `patience`."""
        if self._patience is None:
            self._deadline = self._started + max(_START_PATIENCE, _MOST_SHARE * self._seconds)

    def hurry(self) -> None:
        """Leave only a little more time, unless the user has set a `patience`."""
        if self._patience is None:
            self._deadline = min(self._deadline, self._clock() + self._shares.soft * self._seconds)

    def window(self, share: float, *, is_last_resort: bool = True) -> Window:
        """A window with this share of the time that is left.

        A last resort gets a little time even when none is left, so that more than one particle survives.
        """
        if not self.is_timed:
            return Window(math.inf, math.inf, self._deadline)
        now, until = self._clock(), self._until(share)
        firm = min(until, now + self._seconds)
        return Window(now, max(firm, now + is_last_resort * _LEAST_SHARE * self._seconds), until)

    def has_time_for_moves(self, step_count: int) -> bool:
        """Whether moves on traces of so many steps are worth their time. If only a few fit, more draws gain more."""
        if self._replays_networks:
            return self._seconds >= _LEAST_SECONDS_PER_STEP * step_count
        return max(self._seconds, self._patience or 0) >= _LEAST_REPLAYS * step_count * self._filter.least_pace

    def for_moves(self, *, is_urgent: bool, is_start: bool = False) -> Limit:
        """The limit of resample-move. It never uses `patience`, since it improves a belief that already fits."""
        if not self.is_timed:
            steps = _AMPLE_MOVE_STEPS if is_start or self._has_cheap_moves else _MOVE_STEPS  # The start comes once.
            steps = max(steps, _MOVE_STEPS * self._shares.gain)
            return Limit(self._filter, self._deadline, steps * self.count, is_timed=False)
        deadline = self._started + (_MOST_SHARE if is_urgent else self._shares.with_moves) * self._seconds
        if is_urgent and self._deadline > deadline:
            deadline = max(deadline, min(self._deadline, self._clock() + self._shares.with_moves * self._seconds))
        return Limit(self._filter, min(deadline, self._deadline), math.inf, is_timed=True)

    @property
    def _replays_networks(self) -> bool:
        """Whether compiled networks make most of a move's cost."""
        return self._has_networks and not self._filter.simulator.calls_python

    @property
    def _has_dear_steps(self) -> bool:
        """Whether they go through networks or a likelihood."""
        return self._filter.simulator.world.is_weighed or self._has_networks

    @property
    def _has_cheap_moves(self) -> bool:
        """Whether they are compiled. Beside a search, those with dear steps would dwarf its budget."""
        return not (self._filter.simulator.calls_python or (self._has_dear_steps and self._shares is _BESIDE_SEARCH))

    def for_search(self, share: float) -> Limit:
        """The limit of a search for a fit, with this share of the time that is left."""
        steps = math.inf if self.is_timed else _SEARCH_STEPS * max(self.count, _LEAST_SEARCH_PARTICLES)
        return Limit(self._filter, self._until(share), steps, is_timed=self.is_timed)

    def _until(self, share: float) -> float:
        """The reading of the clock after this share of the time left. A budget of simulations has one deadline."""
        now = self._clock()
        return now + share * (self._deadline - now) if self.is_timed else self._deadline
