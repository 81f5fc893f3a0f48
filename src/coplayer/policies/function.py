"""A bare function of the observation, as a policy."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from coplayer.games.base import Game
from coplayer.games.continuous import ContinuousGame
from coplayer.policies.base import Policy
from coplayer.policies.continuous import ContinuousFunction
from coplayer.support.checks import whole_number


class FunctionPolicy(Policy):
    """The function returns an action, or one probability an action. Its latest answer is the whole memory."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def _for_game(self, game: Game) -> Policy:
        return ContinuousFunction(self._function) if isinstance(game, ContinuousGame) else self

    def start(self, observation: Any) -> Any:
        answer = self._function(observation)
        try:
            return int(answer) if isinstance(answer, np.bool_) else operator.index(answer)
        except TypeError:
            return answer

    def advance(self, memory: Any, action: int, observation: Any) -> Any:
        return self.start(observation)

    def probabilities(self, memory: Any) -> Sequence[float]:
        return self._probabilities_for(memory, memory + 1 if isinstance(memory, int) else 0)

    def _probabilities_for(self, memory: Any, action_count: int) -> Sequence[float]:
        if not isinstance(memory, int):
            return memory  # type: ignore[no-any-return]
        name = getattr(self._function, "__name__", "the function")
        action = whole_number(f"The action that {name} returns", memory, 0, action_count - 1)
        return [float(other == action) for other in range(action_count)]
