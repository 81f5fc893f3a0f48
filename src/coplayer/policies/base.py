"""The contract between a behaviour and the planner."""

import copy
import math
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

from coplayer.errors import InputError
from coplayer.games.base import Game, overrides
from coplayer.support.values import frozen


class Policy(ABC):
    """A way to act, given one agent's actions and observations so far.

    The memory sums up that history and can be any object. The planner follows many histories at once, so `advance`
    must return a new memory and leave the old one as it is.
    """

    greedy: bool = False
    """Whether the policy takes its most probable action. If not, it samples."""

    agents: Collection[int] | None = None
    """The agents that may use this policy. By default, all whose number of actions it fits."""

    @abstractmethod
    def start(self, observation: Any) -> Any:
        """The memory after the first observation."""

    @abstractmethod
    def advance(self, memory: Any, action: Any, observation: Any) -> Any:
        """The memory after taking `action` and seeing `observation`."""

    @abstractmethod
    def probabilities(self, memory: Any) -> Sequence[float]:
        """One probability for each action."""

    def value(self, memory: Any) -> float:
        """Optional: the expected discounted return from here. Without it, leaves are evaluated by rollouts."""
        raise NotImplementedError(f"{type(self).__name__} has no value function.")

    def _probabilities_for(self, memory: Any, action_count: int) -> Sequence[float]:
        """For a policy that does not know by itself how many actions there are."""
        return self.probabilities(memory)

    def _memory_key(self, memory: Any) -> Hashable:
        """Equal for memories that lead to the same behaviour."""
        return frozen(memory)

    def _has_value(self) -> bool:
        return overrides(self, Policy, "value")

    def _for_game(self, game: Game) -> "Policy":
        """This policy, made ready for `game`. Raises InputError if it cannot play there."""
        return self

    def _fingerprint(self) -> str | None:
        """Text that changes whenever the probabilities do, so that saved payoffs can be trusted. None if unknown."""
        return None


def with_attribute(policy: Policy, name: str, value: Any) -> Policy:
    changed = copy.copy(policy)
    object.__setattr__(changed, name, value)  # It may be a frozen dataclass.
    return changed


def checked_probabilities(policy: Policy, memory: Any, action_count: int, fewer: Collection[int] = ()) -> list[float]:
    """A policy that also plays agents with `fewer` actions may give that many. The rest are 0."""
    given = policy._probabilities_for(memory, action_count)
    try:
        probabilities = [float(probability) for probability in given]
    except (TypeError, ValueError):
        probabilities = []
    if len(probabilities) in fewer:
        probabilities += [0.0] * (action_count - len(probabilities))
    if len(probabilities) != action_count or not (min(probabilities) >= 0 and abs(sum(probabilities) - 1) < 1e-3):
        raise InputError(
            f"{type(policy).__name__}.probabilities must return {action_count} numbers that are not negative and "
            f"sum to 1, not {reprlib.repr(given)}."
        )
    return probabilities


def action_probabilities(
    policy: Policy | None, memory: Any, action_count: int, legal: Iterable[int]
) -> dict[int, float]:
    """How the policy really acts. Without one, or if it likes no legal action, all of those are equally likely."""
    given = [0.0] * action_count if policy is None else checked_probabilities(policy, memory, action_count)
    weights = {action: given[action] for action in sorted(legal)}
    total = sum(weights.values())
    if policy is None or total == 0:
        return dict.fromkeys(weights, 1 / len(weights))
    if policy.greedy:
        return {max(weights, key=weights.__getitem__): 1.0}
    return {action: weight / total for action, weight in weights.items()}


def checked_value(policy: Policy, memory: Any) -> float:
    value = policy.value(memory)
    try:
        if math.isfinite(value):
            return float(value)
    except TypeError:
        pass
    raise InputError(f"{type(policy).__name__}.value must return a finite number, not {reprlib.repr(value)}.")
