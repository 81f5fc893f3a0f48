"""Meeting a deadline with work that reads no clock."""

import itertools
import math
import sys
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

Clock = Callable[[], float]

_LONGEST_SLICE = 0.01  # Between slices, Python also grows the arrays and answers Ctrl-C.
_FIXED_SLICE = 512  # Long enough that the call into compiled code costs nothing beside it.
_SLOW_FIXED_SLICE = 128  # Where Python is called, so that a stop still comes soon.
_SLICES_LEFT = 3  # A slice may then take three times as long as expected, and still end in time.
_SHORTEST_SLICE = 2e-4  # Seconds. Python would take a large share of a shorter one.
_MOST_GROWTH = 4  # From one slice to the next, since a short one tells the pace only roughly.
_LARGEST_SLICE = 8192  # For a clock that does not follow the work.


def slices(clock: Clock, deadline: float, first: int = 1, longest: float = _LONGEST_SLICE) -> Iterator[int]:
    """Sizes for slices of work, until the deadline. There is always a first one.

    Each aims at a third of the time that is left, at the pace of the slice before, so the last ones are short.
    """
    size = first
    before = clock()
    while True:
        yield size
        now = clock()
        if now >= deadline:
            return
        left = deadline - now
        seconds = min(max(left / _SLICES_LEFT, _SHORTEST_SLICE), left, longest)
        affordable = seconds * size / (now - before) if now > before else 2 * size
        size = max(1, int(min(affordable, _MOST_GROWTH * size, _LARGEST_SLICE)))
        before = now


def even_slices(clock: Clock, deadline: float) -> Iterator[int]:
    """Like `slices`, but the clock only ends them, so until then it cannot change a result."""
    yield _FIXED_SLICE
    while clock() < deadline:
        yield _FIXED_SLICE


class Budget(NamedTuple):
    """A deadline or a number of simulations. At least one is made."""

    clock: Clock
    deadline: float = math.inf
    simulations: int = sys.maxsize
    stop: threading.Event = threading.Event()  # Ends it early. The default one is never set.
    longest_slice: float = _LONGEST_SLICE  # Seconds, and so about how long a stop takes.

    @property
    def is_timed(self) -> bool:
        return self.deadline < math.inf

    def slices(self, *, are_slow: bool) -> Iterator[int]:
        # Without a deadline the clock is never read, so it cannot change a result.
        sizes: Iterator[int] = itertools.repeat(_SLOW_FIXED_SLICE if are_slow else _FIXED_SLICE)
        if self.is_timed:
            sizes = slices(self.clock, self.deadline, longest=self.longest_slice)
        return itertools.takewhile(lambda _: not self.stop.is_set(), sizes)
