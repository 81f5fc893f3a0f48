"""Meeting a deadline with work that reads no clock."""

import itertools
import math
import sys
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

Clock = Callable[[], float]

_LONGEST_SLICE = 0.01  # Between slices, Python also grows the arrays and answers Ctrl-C.
_FIXED_SLICE = 512
_LARGEST_SLICE = 8192  # For a clock that does not follow the work.


def slices(clock: Clock, deadline: float, first: int = 1) -> Iterator[int]:
    """Sizes for slices of work, until the deadline. There is always a first one.

    Each aims at a third of the time that is left, at the pace of the slice before, so the last ones are short.
    """
    size, before = first, clock()
    while True:
        yield size
        now = clock()
        if now >= deadline:
            return
        affordable = min((deadline - now) / 3, _LONGEST_SLICE) * size / (now - before) if now > before else 2 * size
        size, before = max(1, int(min(affordable, 4 * size, _LARGEST_SLICE))), now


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

    @property
    def is_timed(self) -> bool:
        return self.deadline < math.inf

    def slices(self, stop: threading.Event) -> Iterator[int]:
        # Without a deadline the clock is never read, so it cannot change a result.
        sizes = slices(self.clock, self.deadline) if self.is_timed else itertools.repeat(_FIXED_SLICE)
        return itertools.takewhile(lambda _: not stop.is_set(), sizes)
