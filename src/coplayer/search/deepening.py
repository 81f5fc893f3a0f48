"""Short horizons, for a game that pays at most steps and a partner whose far future the belief cannot foretell.

Each further step of a rollout then adds more noise than news. So the horizon is one at which the budget affords enough
simulations for the noise to stay small, and it grows without bound with the budget.
"""

import math
from collections.abc import Callable

from coplayer.search.decision import Trial
from coplayer.support.pacing import Budget

_VISITS_AT_DEPTH_ONE = 40  # For each action. A horizon needs this times its square.
_FIRST_SHARE = 0.2  # Of the time, for a horizon of one step, once that has the visits that it needs.
_MARGIN, _LONGEST_REST = 0.7, 32
_MEMORY, _NOISE_MARGIN = 0.05, 2.0

Look = Callable[[int, Budget, bool], tuple[list[Trial], int, float]]
"""Searches to this horizon, in a new tree or the old one. Gives the trials, the simulations, and a step's noise."""


class Deepening:
    """The first step's rewards count in full, and later ones as far as they have lately told the actions apart."""

    def __init__(self, action_count: int) -> None:
        self._least = _VISITS_AT_DEPTH_ONE * action_count
        self.begin()

    def begin(self) -> None:
        self._rest = self._next_rest = 0  # Decisions without a longer horizon, after one that was not finished.
        self._spread = self._noise = 0.0

    def trials(self, look: Look, budget: Budget, limit: int) -> list[Trial]:
        if not budget.is_timed:
            depth = max(2, math.isqrt(budget.simulations // self._least))
            return look(min(limit, depth), budget, False)[0]
        started = budget.clock()
        look(1, budget._replace(simulations=self._least), True)
        self._rest -= 1
        is_all = limit == 1 or self._rest > 0
        now = budget.clock()
        until = budget.deadline if is_all else now + _FIRST_SHARE * (budget.deadline - started)
        first, made, _ = look(1, budget._replace(deadline=min(until, budget.deadline)), False)
        pace, left = made / max(budget.clock() - now, 1e-9), budget.deadline - budget.clock()
        if is_all or left <= 0 or budget.stop.is_set():
            return first
        depth = min(limit, max(2, int((_MARGIN * pace * left / self._least) ** (1 / 3))))
        deeper, made, noise = look(depth, budget, True)
        if 2 * made < self._least * depth**2:
            self._rest = self._next_rest = min(_LONGEST_REST, 2 * self._next_rest + 1)
            return first
        self._next_rest = 0
        return self._blended(first, deeper, noise**2 * (depth - 1))

    def _blended(self, first: list[Trial], deeper: list[Trial], variance: float) -> list[Trial]:
        """James and Stein's shrinkage, with the spread and the noise averaged over recent decisions."""
        tried = [(near, far) for near, far in zip(first, deeper, strict=True) if near.visits and far.visits]
        futures = [far.value - near.value for near, far in tried]
        mean = sum(futures) / len(futures)
        spread = sum((each - mean) ** 2 for each in futures) / max(1, len(futures) - 1)
        self._spread += _MEMORY * (spread - self._spread)
        self._noise += _MEMORY * (variance * sum(1 / far.visits for _, far in tried) / len(tried) - self._noise)
        trust = max(0.0, 1 - _NOISE_MARGIN * self._noise / self._spread) if self._spread else 1.0
        return [
            far._replace(value=near.value + mean + trust * (far.value - near.value - mean))
            if near.visits and far.visits
            else far
            for near, far in zip(first, deeper, strict=True)
        ]
