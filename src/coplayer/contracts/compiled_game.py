"""Games whose rules are compiled."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coplayer.contracts.game import Game, identity
from coplayer.native.calls import checked_constants, checked_kernel
from coplayer.native.compiler import Array
from coplayer.native.random import new_stream
from coplayer.objects.values import from_fields
from coplayer.support.checks import fields_in_range, sizes_of

State = tuple[int, ...]


class CompiledGame(Game):
    """A game given as two Numba functions over flat arrays, which write their results in place:

        initial_kernel(constants, state, stream, observations)
        step_kernel(constants, state, actions, stream, observations, rewards, done)

    `state` is int32[field] and `observations` int32[agent, field]; field i of each lies in 0..sizes[i]-1, and all
    must be written. `rewards` and `done` arrive zeroed. `constants` is any one-dimensional array of numbers, for
    reading only. The kernels must stay inside their arrays for every state within `state_sizes`.

    Numba does not check indices, so run `NUMBA_BOUNDSCHECK=1 coplayer check` once. Draw only by `uniform(stream)`,
    `below(stream, n)` or `normal(stream)`, and only when it matters: deterministic steps are cheaper to filter. With
    `threads`, kernels run concurrently, so they must write only to their arguments.

    From Python it has the usual methods, and a state is a tuple of ints. A subclass that defines `legal_actions`,
    `agents_to_act`, `initial` or `step` runs at Python's speed.

    Args:
        action_counts: How many actions each agent has.
        state_sizes: How many values each field of a state has.
        observation_sizes: How many values each field of an observation has.
        constants: The numbers that the kernels read.
    """

    initial_kernel: ClassVar[Callable[..., None]]
    step_kernel: ClassVar[Callable[..., None]]

    def __init__(
        self,
        *,
        action_counts: Sequence[int],
        state_sizes: Sequence[int],
        observation_sizes: Sequence[int],
        constants: ArrayLike = (),
    ) -> None:
        checked_kernel(self, "initial_kernel")
        checked_kernel(self, "step_kernel")
        self._action_counts = sizes_of("action_counts", action_counts)
        self._state_sizes = sizes_of("state_sizes", state_sizes)
        self._observation_sizes = sizes_of("observation_sizes", observation_sizes)
        self._constants = checked_constants(constants)

    # Read-only, because the kernels' arrays are sized by them.
    @property
    def action_counts(self) -> tuple[int, ...]:  # type: ignore[override]
        return self._action_counts

    @property
    def observation_sizes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self._observation_sizes

    def initial(self, rng: np.random.Generator) -> tuple[State, tuple[Any, ...]]:
        state = np.zeros(len(self._state_sizes), np.int32)
        observations = self._blank_observations()
        type(self).initial_kernel(self._constants, state, new_stream(rng), observations)
        return tuple(state.tolist()), tuple(map(from_fields, observations.tolist()))

    def step(
        self, state: State, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[State, tuple[Any, ...], tuple[float, ...], tuple[bool, ...]]:
        fields = np.array(checked_state(self, state), np.int32)
        joint = np.array(checked_joint_action(self, actions), np.int32)
        observations = self._blank_observations()
        rewards = np.zeros(len(joint))
        done = np.zeros(len(joint), bool)
        type(self).step_kernel(self._constants, fields, joint, new_stream(rng), observations, rewards, done)
        seen = tuple(map(from_fields, observations.tolist()))
        return tuple(fields.tolist()), seen, tuple(rewards.tolist()), tuple(done.tolist())

    def _blank_observations(self) -> Array:
        return np.zeros((len(self.action_counts), len(self.observation_sizes)), np.int32)


class GameLayout(NamedTuple):
    """What a caller of the kernels must know, besides the game's public attributes."""

    constants: Array
    state_sizes: tuple[int, ...]


def game_layout(game: CompiledGame) -> GameLayout:
    return GameLayout(game._constants, game._state_sizes)  # noqa: SLF001


def checked_state(game: CompiledGame, state: Any) -> State:
    return fields_in_range(f"A state of {identity(game)}", state, game_layout(game).state_sizes)


def checked_joint_action(game: CompiledGame, actions: Any) -> tuple[int, ...]:
    return fields_in_range("The joint action", actions, game.action_counts)
