"""The result of a search, and the rule by which its action is chosen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Decision:
    action: Any
    """An int, or in a game with continuous actions a tuple of floats."""
    values: tuple[float, ...]
    """Each action's estimated discounted return. 0 for one that was never tried."""
    visits: tuple[int, ...]
    """How often each action was tried, counting the visits that were kept from earlier steps."""
    simulations: int
    """How many simulations this call made."""
    depth: int
    """How deep in the tree the deepest of them went."""
    candidates: tuple[tuple[float, ...], ...] = ()
    """If actions are continuous, those that were tried. `values` and `visits` are in their order."""


def best_of(
    allowed: Sequence[int], visits: Sequence[int], values: Sequence[float], caution: float | None, span: float
) -> int:
    """The best value less `caution` spans over √visits. Without `caution`, the most visited."""

    def merit(action: int) -> tuple[float, float]:
        if caution is None:
            return visits[action], values[action]
        return values[action] - caution * span / math.sqrt(max(1, visits[action])), 0

    return max([action for action in allowed if visits[action]] or allowed, key=merit)
