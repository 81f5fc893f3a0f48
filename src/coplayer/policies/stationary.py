"""Policies that ignore what they see."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coplayer.games.base import Game
from coplayer.native.compiler import Array, kernel
from coplayer.native.table import copy
from coplayer.policies.base import Policy
from coplayer.policies.compiled import CompiledPolicy


@kernel
def advance(constants: Array, previous: Array, action: int, observation: Array, memory: Array, outputs: Array) -> None:
    copy(constants, outputs)


class Stationary(CompiledPolicy):
    """Always the same probabilities, in any game."""

    advance_kernel = advance

    def __init__(self, probabilities: Sequence[float]) -> None:
        constants = np.array(probabilities, np.float32)
        super().__init__(action_count=len(constants), observation_sizes=[1], memory_size=0, constants=constants)

    @classmethod
    def uniform(cls, action_count: int) -> "Stationary":
        return cls([1 / action_count] * action_count)

    @classmethod
    def constant(cls, action_count: int, action: int) -> "Stationary":
        return cls([float(other == action) for other in range(action_count)])

    def _for_game(self, game: Game) -> Policy:
        return self

    def _fields(self, observation: Any) -> tuple[int, ...]:
        return (0,)
