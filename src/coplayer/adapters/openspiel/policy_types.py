"""An OpenSpiel policy as a type."""

import sys
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

from coplayer.adapters.openspiel.loading import import_pyspiel
from coplayer.adapters.openspiel.states import View
from coplayer.errors import InputError
from coplayer.policies.policy import Policy


class SpielPolicy(Policy):
    """Its latest observation is the whole memory."""

    def __init__(self, spiel: Any, policy: Any) -> None:
        _require_same_game(spiel, getattr(policy, "game", None))
        self.agents = getattr(policy, "player_ids", None)
        self._action_count = spiel.num_distinct_actions()
        self._policy = _readable(policy)

    def start(self, observation: str) -> str:
        return observation

    def advance(self, memory: str, action: int, observation: str) -> str:
        return observation

    def probabilities(self, memory: str) -> Sequence[float]:
        if not isinstance(memory, View):
            return uninformed(self._action_count)
        chances = self._policy.action_probabilities(memory.spiel_state.clone(), memory.player)
        if not chances:
            raise InputError(f"An OpenSpiel policy has no action for {str(memory)!r:.200}. Give it every such state.")
        return dense(chances.items(), self._action_count)


def is_policy(thing: Any) -> bool:
    module = sys.modules.get("open_spiel.python.policy")  # Whoever has such a policy has imported it.
    return isinstance(thing, import_pyspiel().Policy) or (module is not None and isinstance(thing, module.Policy))


def is_python(method: Any) -> bool:
    """Whether a Python class defines it, in place of the C++ base class."""
    return hasattr(method, "__code__")


def dense(chances: Iterable[tuple[int, float]], action_count: int) -> list[float]:
    probabilities = [0.0] * action_count
    for action, chance in chances:
        if not 0 <= action < action_count:
            raise InputError(f"An OpenSpiel agent chose action {action}, of {action_count}. Use one made for this game.")
        probabilities[action] = chance
    return probabilities


def uninformed(action_count: int) -> list[float]:
    """For a guide after a surprise, when no simulated state shows the real observation."""
    return [1 / action_count] * action_count


def _require_same_game(spiel: Any, own: Any) -> None:
    if isinstance(own, import_pyspiel().Game) and own.num_distinct_actions() != spiel.num_distinct_actions():
        raise InputError(f"An OpenSpiel policy for {own} cannot play {spiel}. Use one made for it.")


def _readable(policy: Any) -> Any:
    """Something with `action_probabilities(state, player)`. C++ policies take no player there."""
    if type(policy) is import_pyspiel().TabularPolicy:
        return _Table(policy.policy_table())
    return policy if is_python(policy.action_probabilities) else _Compiled(policy)


class _Table:
    """Unlike the C++ table, it can be pickled for workers, and read for the key of the disk cache."""

    def __init__(self, table: dict[str, list[tuple[int, float]]]) -> None:
        self._table = table

    def action_probabilities(self, state: Any, player: int) -> dict[int, float]:
        return dict(self._table.get(state.information_state_string(player), ()))


class _Compiled:
    def __init__(self, policy: Any) -> None:
        self._policy = policy
        self._ask = import_pyspiel().Policy.get_state_policy  # Subclasses hide the form that takes a player.
        self._token = uuid.uuid4().hex  # Its contents cannot be read, so nothing in the disk cache may seem to fit it.

    def action_probabilities(self, state: Any, player: int) -> dict[int, float]:
        return dict(self._ask(self._policy, state, player))
