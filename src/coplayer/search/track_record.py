"""Whether leads that are within the race's margin have held up, over the planner's decisions so far.

The margin suits a good search policy, which a few lucky rounds should not overrule. Beside a poor one it forgoes most
of what a few simulations can gain. So before each of a race's first rounds, an action that leads by too little is put
on trial. What it gains in that round has had no part in choosing it: the test is prequential (Dawid 1984).
"""

import math

# Standard errors of the sum of those gains. A wrong verdict costs little, since the trials go on.
_GOOD_ERRORS, _BAD_ERRORS = 1.0, 3.0
_LEAST_DECISIONS = 8  # In which a trial has gained or lost.


class TrackRecord:
    """Adds up the gains of the trials."""

    def __init__(self, reward_span: float) -> None:
        """A rare loss may be yet to come, so the noise begins with one of this size."""
        self._reward_span = reward_span
        self.forget()

    def forget(self) -> None:
        self._gains = 0.0
        self._squares = self._reward_span**2
        self._decisions = 0

    def note(self, gains: float, squares: float) -> None:
        """Take in the sum of one decision's gains, and that of their squares."""
        self._gains += gains
        self._squares += squares
        self._decisions += squares > 0

    @property
    def is_good(self) -> bool:
        return self._decisions >= _LEAST_DECISIONS and self._gains > _GOOD_ERRORS * math.sqrt(self._squares)

    @property
    def is_bad(self) -> bool:
        return self._gains < -_BAD_ERRORS * math.sqrt(self._squares)
