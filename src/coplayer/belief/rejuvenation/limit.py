"""How long some of the belief's work may go on."""

import math
from collections.abc import Iterator

from coplayer.belief.filter import ParticleFilter

_LEAST_PACE = 1e-9  # Seconds a step, before any has been timed.
_FIRST_SLICE, _FIRST_PYTHON_SLICE = 128, 16  # Steps: enough to time.


class Limit:
    """A deadline and a number of steps.

    Unless it `is_timed`, the clock only ends the work, so until then it cannot change a result.
    """

    def __init__(self, particle_filter: ParticleFilter, deadline: float, steps: float, *, is_timed: bool) -> None:
        self._filter = particle_filter
        self._deadline = deadline
        self._steps = steps
        self._is_timed = is_timed

    def spend(self, steps: int) -> None:
        self._steps -= steps

    @property
    def affordable(self) -> float:
        """About how many steps are left."""
        seconds = self._deadline - self._filter.clock()
        if seconds <= 0:
            return 0
        return min(self._steps, seconds / max(self._filter.pace, _LEAST_PACE)) if self._is_timed else self._steps

    def slices(self, most: int) -> Iterator[int]:
        """Numbers of steps for compiled code to make, until the limit. The caller must `spend` them."""
        clock = self._filter.clock
        size = _FIRST_PYTHON_SLICE if self._filter.simulator.calls_python else _FIRST_SLICE
        while self._steps > 0:
            started = clock()
            yield size
            if (now := clock()) >= self._deadline:
                return
            affordable = size * (self._deadline - now) / max(now - started, _LEAST_PACE) / 2
            size = int(min(most, 4 * size, max(1, affordable))) if self._is_timed else most

    def part(self, share: float) -> "Limit":
        """A limit of its own, with this share of what is left."""
        now = self._filter.clock()
        deadline = now + share * (self._deadline - now) if self._is_timed else self._deadline
        return Limit(self._filter, deadline, share * self._steps, is_timed=self._is_timed)


def no_limit(particle_filter: ParticleFilter) -> Limit:
    return Limit(particle_filter, math.inf, math.inf, is_timed=False)
