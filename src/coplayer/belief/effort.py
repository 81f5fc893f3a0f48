"""When the filter has drawn enough.

There is one rule. What the draws have found so far earns the step a quota of draws and of time, and they go on until
either is spent.
"""

import math
from typing import NamedTuple

from coplayer.support.pacing import Clock

# Quotas of draws, as multiples of the particle count. A start's draws must also stand for all later hidden facts.
_USUAL_DRAWS, _FIRST_DRAWS, _AMPLE_DRAWS = 3, 8, 16
_SCARCE = 30  # Fewer fits are too few to weigh the explanations of an observation.
_SCARCE_SHARE = 1 / 8  # Of the particles, if that is less.
_SETTLED_NOVELTY = 0.01  # The draws have settled once a round's fits find no more than this share of new successors.
_LEAST_ROUND = 128  # Draws. Judging a round costs about as much as so many compiled ones.
# If fits are scarce after ample draws, the observation is a rare one. It takes far more to weigh its explanations.
RARE_FITS, _RARE_DRAWS, _DRAWS_IF_NONE_FIT = 400, 8_000_000, 300_000
_SLOW_GAME_SHARE = 0.01  # Of those draws: a slow game's step takes a hundred times as long.
_LEAST_SUPPORT = 0.5  # Below half a draw, the fits are all of unlikely particles, and the likely ones may never fit.
# Weighed particles seldom settle, and a few of them say less than a few that match.
_SCARCE_IF_WEIGHED, _SCARCE_SHARE_IF_WEIGHED, _MOST_DRAWS_IF_WEIGHED = 300, 1 / 10, 40


class Window(NamedTuple):
    """The readings of the clock after which the filter makes do with what it has."""

    soft: float  # If draws find little that is new.
    firm: float  # Unless fits are scarce.
    last: float
    grace: float = 0.0  # Seconds that the filter gets after a stall, even past `last`.
    gain: int = 1  # Times the usual draws.
    futile: float = math.inf  # If next to nothing fits, and moves may follow.


class Progress(NamedTuple):
    """What the draws of one step have found so far."""

    draws: int
    fits: int
    support: float  # The weight of the fits, in draws.
    distinct: int  # Successors.
    is_listed: bool  # Whether no step has been random, so that further draws only check that.
    can_settle: bool  # Whether finding nothing new counts. A rare answer of a function may yet come.


class Quota(NamedTuple):
    draws: float
    deadline: float


_SPENT = Quota(0, -math.inf)


def is_thin(draws: int, fits: int) -> bool:
    """Whether a first pass that has run out of time holds too little to stand for the belief."""
    return fits < _SCARCE or draws < RARE_FITS


class Effort:
    """Follows one belief update through its rounds of draws. If it `persists`, it draws for long without a fit."""

    def __init__(
        self,
        count: int,
        window: Window,
        clock: Clock,
        *,
        is_weighed: bool,
        is_first: bool,
        is_slow: bool,
        persists: bool,
    ) -> None:
        self._count = count
        self._window = window
        self._clock = clock
        self._is_first = is_first
        self._is_weighed = is_weighed
        self._persists = persists
        if is_weighed:
            self._usual_draws = count
            self._least_support = self._rare_support = min(_SCARCE_IF_WEIGHED, _SCARCE_SHARE_IF_WEIGHED * count)
            self._most_draws: float = _MOST_DRAWS_IF_WEIGHED * count
        else:
            self._usual_draws = count * (_FIRST_DRAWS if is_first else _USUAL_DRAWS * window.gain)
            self._least_support, self._rare_support = min(_SCARCE, _SCARCE_SHARE * count), RARE_FITS
            self._most_draws = math.inf
        self._rare_share = _SLOW_GAME_SHARE if is_slow else 1
        self._earlier: Progress | None = None  # Before the latest round.
        self._round = 0
        self.deadline = window.firm
        """When the next round must end."""

    def next_round(self, least: int) -> int:
        """The size of the next round. Rounds double, so that judging them costs little."""
        self._round = min(max(self._count, _LEAST_ROUND), max(least, _LEAST_ROUND, 2 * self._round))
        return self._round

    def is_enough(self, progress: Progress) -> bool:
        """Whether the quota is spent."""
        quota = self._quota(progress)
        self._earlier, self.deadline = progress, quota.deadline
        return progress.draws >= quota.draws or self._clock() > quota.deadline

    def _quota(self, progress: Progress) -> Quota:
        (draws, fits, support, distinct, is_listed, can_settle), window = progress, self._window
        novelty = 0 if is_listed else _SETTLED_NOVELTY
        earlier = self._earlier
        has_settled = earlier is not None and distinct - earlier.distinct <= novelty * (fits - earlier.fits)
        is_varied_start = self._is_first and fits < _SCARCE and 2 * distinct >= fits
        if (is_listed and has_settled) or (is_varied_start and draws >= self._count and not self._persists):
            return _SPENT  # There is no more to find, or there is so much that moves find it far sooner.
        if not (fits or self._persists):  # Moves are likelier to find a fit than more of the same draws.
            return Quota(_USUAL_DRAWS * self._count, window.soft)
        if is_varied_start and fits and window.futile < math.inf:  # Moves will need the rest of the time.
            return Quota(math.inf, window.futile)
        is_rare = draws > (_AMPLE_DRAWS + 1) * self._count
        if support < (self._rare_support if is_rare else self._least_support):
            if self._is_weighed and has_settled and can_settle and fits:  # Only moves can add to the support.
                return Quota(self._usual_draws, window.soft)
            if not is_rare:
                return Quota(math.inf, max(window.firm, window.last))
            most = self._rare_share * (_RARE_DRAWS if support >= _LEAST_SUPPORT else _DRAWS_IF_NONE_FIT)
            return Quota(min(most, self._most_draws), window.last)
        if window.gain > 1 and window.soft < math.inf:  # With time to spare, further draws sharpen the weights.
            return Quota(_AMPLE_DRAWS * self._count, window.firm)
        if is_rare or (has_settled and can_settle and 2 * fits >= self._count):
            return _SPENT
        return Quota(self._usual_draws, min(window.soft, window.firm) if has_settled else window.firm)
