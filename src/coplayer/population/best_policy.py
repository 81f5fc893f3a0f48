"""The own policy that best suits a belief, by payoffs that go on being played while the planner acts."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from coplayer.contracts.inspection.horizon import episode_length
from coplayer.native.compiler import Array
from coplayer.population.cells import Cells
from coplayer.population.rounds import Rounds
from coplayer.support.pacing import Budget, slices

_TIME_SHARE = 0.25  # Of a decision.
_MOST_COUNTED_STEPS = 2000  # In a decision.
_LIKELY = 0.1  # A type's probability, as a share of the highest.
_ENOUGH_ROUNDS = 8  # Against all the likely types together.
_SWITCHING_COST = 0.1  # Of the gap between the best policy and the worst.
_TIE_WEIGHT = 1e-3  # Of the first gaps, once whole episodes have replaced them.


class BestPolicy:
    """Ranks the own policies. Where there was no time for whole episodes, it plays them against the likely types.

    A round is one episode of every own policy against one type, on common random numbers.
    """

    def __init__(self, gaps: Array, unfinished: Cells | None) -> None:
        """`gaps` is [own policy, type]: how far each is behind the best. `unfinished` is the table to play on."""
        self._first_gaps = gaps
        self._rounds = None if unfinished is None else Rounds(unfinished)
        self._length = 0 if unfinished is None else episode_length(unfinished.game)
        if self._rounds:
            self._rounds.warm_up(np.zeros(1, int))
        self.forget()

    @property
    def learns(self) -> bool:
        return self._rounds is not None

    def forget(self) -> None:
        """Go back to what was known before any decision."""
        self.gaps = self._first_gaps.copy() if self._rounds else self._first_gaps
        self._returns: dict[int, list[Array]] = {}  # By type, [own policy] of each round. NaN until it is played.
        self._finished = np.zeros(self.gaps.shape[1], int)  # [type]: its rounds.
        self._column = 0  # The type of the episode that is under way.
        self._row: int | None = None  # Its own policy.
        self._seconds_saved = 0.0  # Below 0 after a slow step, which later decisions make up for.

    def against(self, belief: Array, first_belief: Array | None = None) -> int:
        """The own policy that is least behind on average. The beliefs are [type].

        Payoffs are of whole episodes, and a policy may do far worse after moves that it would not have made. So the
        best one against the episode's `first_belief`, if that is given, stays unless another is clearly ahead.
        """
        behind = self.gaps @ belief
        if first_belief is not None:
            behind[(self.gaps @ first_belief).argmin()] -= _SWITCHING_COST * self.gaps.max(axis=0) @ belief
        return int(behind.argmin())

    def learn(self, belief: Array, budget: Budget) -> None:
        """Play on for a share of a decision's time, or for as many steps as its simulations could make."""
        if self._rounds is None:
            return
        steps_left = math.inf if budget.is_timed else min(budget.simulations * self._length, _MOST_COUNTED_STEPS)
        if not self._has_episode(self._rounds, belief):
            return
        with self._rounds.running():
            for size in self._slices(budget) if budget.is_timed else itertools.repeat(_MOST_COUNTED_STEPS):
                made, total = self._rounds.go_on(self._length, int(min(size, steps_left)))
                steps_left -= made
                if total is not None:
                    self._note(total)
                if steps_left <= 0 or budget.stop.is_set() or not self._has_episode(self._rounds, belief):
                    return

    def _slices(self, budget: Budget) -> Iterator[int]:
        started = budget.clock()
        self._seconds_saved = min(0.0, self._seconds_saved) + _TIME_SHARE * max(0.0, budget.deadline - started)
        if self._seconds_saved > 0:
            yield from slices(budget.clock, started + self._seconds_saved)
            self._seconds_saved -= budget.clock() - started

    def _has_episode(self, rounds: Rounds, belief: Array) -> bool:
        """Whether one is under way. If not, it begins the next, unless enough is known of the likely types."""
        if self._row is not None:
            return True
        is_likely = belief >= _LIKELY * belief.max()
        if self._finished[is_likely].sum() >= _ENOUGH_ROUNDS:
            return False
        if not (is_likely[self._column] and len(self._returns.get(self._column, ())) > self._finished[self._column]):
            self._column = int((is_likely * belief / (1 + self._finished)).argmax())
        column, number = self._column, int(self._finished[self._column])
        played = self._returns.setdefault(column, [])
        if len(played) == number:
            played.append(np.full(len(self.gaps), np.nan))
        order = np.random.default_rng(column).permutation(len(self.gaps))  # So that a part is a fair sample.
        self._row = int(order[np.isnan(played[number][order]).argmax()])
        rounds.begin(self._row * len(belief) + column, number)
        return True

    def _note(self, total: float) -> None:
        """Take in the return of the episode. In a type's first round, those yet to play keep their first gaps."""
        column, played = self._column, self._returns[self._column]
        played[-1][self._row] = total
        self._row = None
        self._finished[column] += not np.isnan(played[-1]).any()
        means, first_gaps = np.mean(played[: max(1, self._finished[column])], axis=0), self._first_gaps[:, column]
        means = np.where(np.isnan(means), np.nanmean(means + first_gaps) - first_gaps, means)
        self.gaps[:, column] = means.max() - means + _TIE_WEIGHT * first_gaps
