"""An episode's bound on the chance of failing: which actions of the root keep it, and what is left of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from coplayer.search.failures import bound_after, exceeds
from coplayer.search.final_choice import ActionStatistics
from coplayer.support.warning import warn_caller


class RiskBound:
    """Follows what is left of the setting `risk` through an episode."""

    def __init__(self, risk: float) -> None:
        self._risk = risk
        self.restart()

    def restart(self, survival: float = 1.0) -> None:
        """Begin an episode, or go on with one whose steps so far were survived with this probability."""
        self.survival = survival
        self._risked: Mapping[Any, float] = {}  # In its own step, by each action of the latest decision.
        self._has_warned = False

    @property
    def left(self) -> float:
        """The highest chance of failing from now on that keeps the bound."""
        return bound_after(self._risk, 1 - self.survival)

    def within(self, allowed: Sequence[int], statistics: Sequence[ActionStatistics]) -> Sequence[int]:
        """Those of the allowed actions that are known to keep the bound. If none does, the safest, with a warning."""
        tried = [place for place in allowed if statistics[place].visits]
        if self._risk == 1 or not tried:
            return allowed

        def keeping(bound: float) -> list[int]:
            return [place for place in tried if not exceeds(statistics[place].failure, statistics[place].visits, bound)]

        if within := keeping(self.left):
            return within
        least = min(statistics[place].failure for place in tried)
        if not self._has_warned:
            self._has_warned = True
            warn_caller(
                f"No action keeps within risk={self._risk:g}, of which {self.left:.3g} is left. The safest is taken, "
                f"which fails with a probability of about {least:.3g}. If a safer plan exists, give the planner a "
                "larger budget or a careful search_policy."
            )
        return keeping(least)

    def note_decision(self, statistics: Mapping[Any, ActionStatistics]) -> None:
        """Keep what each action would risk in its own step."""
        self._risked = {action: each.failure_at_once for action, each in statistics.items() if each.visits}

    def advance(self, action: Any, chosen: Any) -> None:
        """Take off what a real step has risked. An action that was not searched counts as the chosen one."""
        self.survival *= 1 - self._risked.get(action, self._risked.get(chosen, 0.0))
        self._risked = {}
