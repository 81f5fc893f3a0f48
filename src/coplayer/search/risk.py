"""An episode's bound on the chance of failing: which actions of the root keep it, and what is left of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.search.failures import bound_after, exceeds
from coplayer.search.final_choice import ActionStatistics
from coplayer.support.warning import warn_caller

Choice = Callable[[Sequence[int]], int]  # From the places of some actions to that of the best.


class RiskBound:
    """Follows what is left of the setting `risk` through an episode.

    Args:
        risk: The bound for a whole episode.
        draws_lots: Whether a better action that exceeds the bound is taken as often as the bound allows.
    """

    def __init__(self, risk: float, *, draws_lots: bool = False) -> None:
        self.whole = risk
        self._draws_lots = draws_lots and risk < 1
        self.restart(np.random.default_rng(0))

    def restart(self, rng: np.random.Generator) -> None:
        """Begin an episode."""
        self.left = self.whole  # The highest chance of failing from now on that keeps the bound.
        self._lots = np.random.default_rng(rng.integers(2**63)) if self._draws_lots else None
        self._has_warned = False
        self._begin_step()

    def go_on_from(self, whole: float, left: float) -> None:
        """Take over a saved episode. If it had another bound, what it has risked comes off this one."""
        risked = (whole - left) / (1 - left) if left < whole else 0.0
        self.left = left if whole == self.whole else bound_after(self.whole, risked)

    def _begin_step(self) -> None:
        self._risked: Mapping[Any, float] = {}  # In its own step, by each action of the latest decision.
        self._allotted: float | None = None  # The bound for the chosen action, if a lottery has changed it.
        self._lot = self._lots.random() if self._lots else 1.0  # One a step, or planning again would draw again.

    def choose(self, allowed: Sequence[int], statistics: Sequence[ActionStatistics], best_of: Choice) -> int:
        """The place of the best action within the bound, or of the winner of a lottery between that and the best.

        The lottery is that of CC-POMCP (Lee and others 2018): its mean failure probability is the bound.
        """
        self._allotted = None
        safe = best_of(self._within(allowed, statistics))
        bold = best_of(allowed) if self._draws_lots else safe
        low, high = statistics[safe].failure, statistics[bold].failure
        if not (low < self.left < high and statistics[bold].value > statistics[safe].value):
            return safe
        winner = bold if self._lot < (self.left - low) / (high - low) else safe
        self._allotted = statistics[winner].failure
        return winner

    def _within(self, allowed: Sequence[int], statistics: Sequence[ActionStatistics]) -> Sequence[int]:
        """Those of the allowed actions that are known to keep the bound. If none does, the safest, with a warning."""
        tried = [place for place in allowed if statistics[place].visits]
        if self.whole == 1 or not tried:
            return allowed

        def keeping(bound: float) -> list[int]:
            return [place for place in tried if not exceeds(statistics[place].failure, statistics[place].visits, bound)]

        if within := keeping(self.left):
            return within
        least = min(statistics[place].failure for place in tried)
        if not self._has_warned:
            self._has_warned = True
            warn_caller(
                f"No action keeps within risk={self.whole:g}, of which {self.left:.3g} is left. The safest is taken, "
                f"which fails with a probability of about {least:.3g}. If a safer plan exists, give the planner a "
                "larger budget or a careful search_policy."
            )
        return keeping(least)

    def note_decision(self, statistics: Mapping[Any, ActionStatistics]) -> None:
        """Keep what each action would risk in its own step."""
        self._risked = {action: each.failure_at_once for action, each in statistics.items() if each.visits}

    def advance(self, action: Any, chosen: Any) -> None:
        """Take off what a real step has risked. An action that was not searched counts as the chosen one."""
        bound = self._allotted if self._allotted is not None and action == chosen else self.left
        self.left = bound_after(bound, self._risked.get(action, self._risked.get(chosen, 0.0)))
        self._begin_step()
