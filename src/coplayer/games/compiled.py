"""Games whose rules are compiled."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from coplayer.checks import fields_in_range
from coplayer.errors import InputError
from coplayer.games.base import Game
from coplayer.native.compiler import Array
from coplayer.native.random import new_stream

State = tuple[int, ...]
Observations = tuple[tuple[int, ...], ...]


class CompiledGame(Game):
    """A game given as two kernels over flat arrays, which write their results in place:

        initial(constants, state, stream, observations)
        step(constants, state, actions, stream, observations, rewards, done)

    `state` is int32[field] and `observations` int32[agent, field]. `rewards` and `done` arrive zeroed. The kernels
    must stay inside their arrays for every state within `_state_sizes`: the methods here check no more than that.
    """

    _initial_kernel: ClassVar[Callable[..., None]]
    _step_kernel: ClassVar[Callable[..., None]]
    _constants: Array
    _state_sizes: tuple[int, ...]
    _observation_sizes: tuple[int, ...]
    _action_counts: tuple[int, ...]

    # Read-only, because the kernels' arrays are sized by them.
    @property
    def action_counts(self) -> tuple[int, ...]:  # type: ignore[override]
        return self._action_counts

    @property
    def observation_sizes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self._observation_sizes

    def initial(self, rng: np.random.Generator) -> tuple[State, Observations]:
        state, observations = np.zeros(len(self._state_sizes), np.int32), self._blank_observations()
        type(self)._initial_kernel(self._constants, state, new_stream(rng), observations)
        return tuple(state.tolist()), tuple(map(tuple, observations.tolist()))

    def step(
        self, state: State, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[State, Observations, tuple[float, ...], tuple[bool, ...]]:
        fields = np.array(self._checked(state), np.int32)
        joint = np.array(fields_in_range("The joint action", actions, self.action_counts), np.int32)
        observations, rewards, done = self._blank_observations(), np.zeros(len(joint)), np.zeros(len(joint), bool)
        type(self)._step_kernel(self._constants, fields, joint, new_stream(rng), observations, rewards, done)
        seen = tuple(map(tuple, observations.tolist()))
        return tuple(fields.tolist()), seen, tuple(rewards.tolist()), tuple(done.tolist())

    def state_to_dict(self, state: State) -> dict[str, Any]:
        """The state with named parts, ready for JSON."""
        return self._name_fields(list(self._checked(state)))

    def state_from_dict(self, named: Mapping[str, Any]) -> State:
        """The inverse of `state_to_dict`."""
        try:
            fields = self._list_fields(named)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"This is not a state of {self._identity()} ({type(error).__name__}: {error}). "
                "Give it in the form that state_to_dict returns."
            ) from error
        return self._checked(fields)

    @abstractmethod
    def _name_fields(self, fields: list[int]) -> dict[str, Any]: ...

    @abstractmethod
    def _list_fields(self, named: Mapping[str, Any]) -> list[int]: ...

    def _checked(self, state: Any) -> State:
        return fields_in_range(f"A state of {self._identity()}", state, self._state_sizes)

    def _blank_observations(self) -> Array:
        return np.zeros((len(self.action_counts), len(self.observation_sizes)), np.int32)
