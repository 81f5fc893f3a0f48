"""Policies whose steps are compiled."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from coplayer.checks import fields_in_range, whole_number
from coplayer.errors import InputError
from coplayer.games.base import Game, overrides
from coplayer.native.compiler import Array, helper, kernel
from coplayer.policies.base import Policy

NO_ACTION = -1


@dataclass(frozen=True, eq=False)
class _Memory:
    constants: Array  # Shows which policy made it.
    cells: Array
    outputs: Array


class CompiledPolicy(Policy):
    """A policy given as one kernel over flat arrays, which writes its results in place:

        advance(constants, previous, action, observation, memory, outputs)

    `previous` and `memory` are float32, at least `_memory_size` long. On the first step `action` is NO_ACTION and
    `previous` must not be read. `outputs` takes one probability an action, then the value if there is one.
    """

    _advance_kernel: ClassVar[Callable[..., None]]
    _constants: Array
    _memory_size: int
    _action_count: int
    _observation_sizes: tuple[int, ...]

    _uses_actions: ClassVar[bool] = True
    """If not, histories that differ only in their actions share one memory."""

    _is_costly: ClassVar[bool] = False
    """Whether a step takes longer than looking it up in the history cache."""

    def start(self, observation: Sequence[int]) -> Any:
        return self._run(np.zeros(self._memory_size, np.float32), NO_ACTION, observation)

    def advance(self, memory: Any, action: int, observation: Sequence[int]) -> Any:
        action = whole_number("The action", action, 0, self._action_count - 1)
        return self._run(self._own(memory).cells, action, observation)

    def probabilities(self, memory: Any) -> list[float]:
        return self._own(memory).outputs[:-1].tolist()  # type: ignore[no-any-return]

    def _for_game(self, game: Game) -> Policy:
        if game.observation_sizes is None or tuple(game.observation_sizes) != self._observation_sizes:
            raise InputError(
                f"it reads observations of sizes {self._observation_sizes}, and the game has "
                f"observation_sizes {game.observation_sizes}"
            )
        return self

    def _fingerprint(self) -> str | None:
        return hashlib.sha256(self._constants.data).hexdigest()[:16] if is_compiled(self) else None

    def _run(self, previous: Array, action: int, observation: Sequence[int]) -> _Memory:
        fields = np.array(fields_in_range("The observation", observation, self._observation_sizes), np.int32)
        cells, outputs = np.zeros(self._memory_size, np.float32), np.zeros(self._action_count + 1, np.float32)
        type(self)._advance_kernel(self._constants, previous, action, fields, cells, outputs)
        return _Memory(self._constants, cells, outputs)

    def _own(self, memory: Any) -> _Memory:
        if isinstance(memory, _Memory) and (
            memory.constants is self._constants or np.array_equal(memory.constants, self._constants)
        ):
            return memory
        raise InputError("This memory is not this policy's. Pass what its own start or advance returned.")


def is_compiled(policy: Policy) -> bool:
    methods = ("start", "advance", "probabilities")
    if not isinstance(policy, CompiledPolicy) or overrides(policy, CompiledPolicy, *methods):
        return False
    return getattr(policy.value, "__module__", "").startswith("coplayer.")


@helper
def softmax(scores: Array, count: int) -> None:
    """Turn the first `count` scores into probabilities, in place."""
    highest = scores[0]
    for index in range(count):
        highest = max(highest, scores[index])
    total = np.float32(0)
    for index in range(count):
        scores[index] = np.exp(scores[index] - highest)
        total += scores[index]
    for index in range(count):
        scores[index] /= total


@kernel
def _advance_uniform(
    constants: Array, previous: Array, action: int, observation: Array, memory: Array, outputs: Array
) -> None:
    for index in range(constants[0]):
        outputs[index] = 1 / constants[0]


class Uniform(CompiledPolicy):
    """The search policy that knows nothing. It is used only from compiled code, and ignores its observations."""

    _advance_kernel = _advance_uniform

    def __init__(self, action_count: int) -> None:
        self._constants = np.array([action_count], np.int32)
        self._memory_size, self._action_count = 0, action_count
