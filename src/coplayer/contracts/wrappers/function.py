"""A bare function of the observation, as a policy."""

import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from coplayer.contracts.continuous_policy import ContinuousPolicy
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_traits import has_continuous_actions
from coplayer.contracts.inspection.policy_calls import probabilities_for
from coplayer.contracts.inspection.policy_traits import for_game, is_jitted_policy, is_sampled
from coplayer.contracts.jit.mark import is_jitted
from coplayer.contracts.policy import Policy
from coplayer.objects.randomness import DrawWatch
from coplayer.support.checks import whole_number


class FunctionPolicy(Policy):
    """A policy whose function returns an action, or one probability an action. It may draw them at random.

    Its latest answer is the whole memory.
    """

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def start(self, observation: Any) -> Any:
        return plain_answer(self._function(observation))

    def advance(self, memory: Any, action: int, observation: Any) -> Any:
        return self.start(observation)

    def probabilities(self, memory: Any) -> Sequence[float]:
        return probabilities_for(self, memory, memory + 1 if isinstance(memory, int) else 0)


class ContinuousFunction(ContinuousPolicy):
    """A bare function from the observation to an action."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def start(self, observation: Any) -> Any:
        return self._function(observation)

    def advance(self, memory: Any, action: Any, observation: Any) -> Any:
        return self._function(observation)

    def act(self, memory: Any, rng: np.random.Generator) -> Any:
        return memory


def function_of(policy: FunctionPolicy | ContinuousFunction) -> Callable[[Any], Any]:
    return policy._function  # noqa: SLF001


_WATCHES: weakref.WeakKeyDictionary[Policy, DrawWatch] = weakref.WeakKeyDictionary()


def draw_watch_of(policy: Policy) -> DrawWatch:
    """The watch over a policy's generators. It is made once, because that reads all that the policy can read."""
    if policy not in _WATCHES:
        _WATCHES[policy] = DrawWatch(policy)
    return _WATCHES[policy]


def plain_answer(answer: Any) -> Any:
    """An action as an int, however it is held. Anything else as it is."""
    try:
        return int(answer) if isinstance(answer, np.bool_) else operator.index(answer)
    except TypeError:
        return answer


def probabilities_of(answer: Any, source: str, action_count: int) -> Sequence[float]:
    if not isinstance(answer, int):
        return answer  # type: ignore[no-any-return]
    action = whole_number(f"The action that {source} returns", answer, 0, action_count - 1)
    return [float(other == action) for other in range(action_count)]


is_sampled.register(FunctionPolicy | ContinuousFunction, lambda _: True)
is_jitted_policy.register(FunctionPolicy | ContinuousFunction, lambda policy: is_jitted(function_of(policy)))


@for_game.register
def _for_game(policy: FunctionPolicy, game: Game) -> Policy:
    return ContinuousFunction(policy._function) if has_continuous_actions(game) else policy  # noqa: SLF001


@probabilities_for.register
def _probabilities_for(policy: FunctionPolicy, memory: Any, action_count: int) -> Sequence[float]:
    return probabilities_of(memory, getattr(policy._function, "__name__", "the function"), action_count)  # noqa: SLF001
