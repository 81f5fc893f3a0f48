"""Policies whose actions are real numbers."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from coplayer.errors import InputError
from coplayer.games.base import Game
from coplayer.games.continuous import CompiledContinuousGame, ContinuousGame
from coplayer.native.calls import checked_constants, checked_kernel
from coplayer.native.compiler import Array, kernel
from coplayer.native.random import new_stream, uniform
from coplayer.policies.base import Policy
from coplayer.support.checks import real_numbers, whole_number


class ContinuousPolicy(Policy):
    """A `Policy` for a `ContinuousGame`. It has `act` in place of `probabilities`."""

    @abstractmethod
    def act(self, memory: Any, rng: np.random.Generator) -> Sequence[float]:
        """An action, with any randomness drawn from `rng`. It is clipped to the game's bounds."""

    def probabilities(self, memory: Any) -> Sequence[float]:
        raise InputError(f"{type(self).__name__} has continuous actions, and so no probabilities. Call act.")

    def _for_game(self, game: Game) -> Policy:
        if not isinstance(game, ContinuousGame):
            raise InputError("its actions are continuous, and the game's are 0..n-1")
        return self


class CompiledContinuousPolicy(ContinuousPolicy):
    """A continuous policy given as two Numba functions over float64 arrays, which write their results in place:

        advance_kernel(constants, memory, action, observation)
        act_kernel(constants, memory, stream, action)

    At the first observation `memory` is all 0 and `action` all NaN. `act_kernel` must leave `memory` as it is.
    """

    advance_kernel: ClassVar[Callable[..., None]]
    act_kernel: ClassVar[Callable[..., None]]

    def __init__(self, *, action_size: int, observation_size: int, memory_size: int, constants: ArrayLike = ()) -> None:
        checked_kernel(self, "advance_kernel")
        checked_kernel(self, "act_kernel")
        self._action_size = whole_number("action_size", action_size, 1)
        self._observation_size = whole_number("observation_size", observation_size, 1)
        self._memory_size = whole_number("memory_size", memory_size, 0)
        self._constants = checked_constants(constants)

    def start(self, observation: Any) -> Any:
        return self._advanced(np.zeros(self._memory_size), np.full(self._action_size, math.nan), observation)

    def advance(self, memory: Any, action: Any, observation: Any) -> Any:
        numbers = np.array(real_numbers("The action", action, self._action_size))
        return self._advanced(self._cells(memory), numbers, observation)

    def act(self, memory: Any, rng: np.random.Generator) -> tuple[float, ...]:
        action = np.zeros(self._action_size)
        type(self).act_kernel(self._constants, self._cells(memory), new_stream(rng), action)
        return tuple(action.tolist())

    def _for_game(self, game: Game) -> Policy:
        if isinstance(game, CompiledContinuousGame) and game._observation_size != self._observation_size:
            raise InputError(f"it reads {self._observation_size} numbers, and the game gives {game._observation_size}")
        return super()._for_game(game)

    def _cells(self, memory: Any) -> Array:
        if not isinstance(memory, np.ndarray) or memory.shape != (self._memory_size,):
            raise InputError("This memory is not this policy's. Pass what its own start or advance returned.")
        return memory.astype(float)

    def _advanced(self, memory: Array, action: Array, observation: Any) -> Array:
        fields = np.array(real_numbers("The observation", observation, self._observation_size))
        type(self).advance_kernel(self._constants, memory, action, fields)
        return memory


@kernel
def ignore(constants: Array, memory: Array, action: Array, observation: Array) -> None:
    pass


@kernel
def act_uniformly(bounds: Array, memory: Array, stream: Array, action: Array) -> None:
    for part in range(len(action)):
        action[part] = bounds[2 * part] + (bounds[2 * part + 1] - bounds[2 * part]) * uniform(stream)


class Uniform(CompiledContinuousPolicy):
    """Any action within the bounds, whatever it sees."""

    advance_kernel, act_kernel = ignore, act_uniformly

    def __init__(self, bounds: Array) -> None:
        super().__init__(action_size=len(bounds), observation_size=1, memory_size=0, constants=bounds.ravel())

    def _for_game(self, game: Game) -> Policy:
        return ContinuousPolicy._for_game(self, game)

    def _advanced(self, memory: Array, action: Array, observation: Any) -> Array:
        return memory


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


def checked_act(policy: ContinuousPolicy, memory: Any, bounds: Array, rng: np.random.Generator) -> tuple[float, ...]:
    action = real_numbers(f"The action of {type(policy).__name__}", policy.act(memory, rng), len(bounds))
    return tuple(min(high, max(low, part)) for part, (low, high) in zip(action, bounds.tolist(), strict=True))
