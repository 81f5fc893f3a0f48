"""Games whose actions are real numbers."""

import contextlib
import math
import reprlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coplayer.contracts.game import Game, identity
from coplayer.errors import InputError
from coplayer.native.calls import checked_constants, checked_kernel
from coplayer.native.compiler import Array
from coplayer.native.random import new_stream
from coplayer.support.checks import real_numbers, whole_number

Numbers = tuple[float, ...]
Bounds = Sequence[Sequence[tuple[float, float]]]


class ContinuousGame(Game):
    """A game in which an action is a tuple of real numbers. Noisy observations need `observation_log_likelihood`.

    An agent that is done is given the action nearest to zero.
    """

    action_bounds: Bounds
    """For each agent, the (low, high) of each number in its action."""

    @property
    def action_counts(self) -> tuple[int, ...]:  # type: ignore[override]
        """How many numbers each agent's action has."""
        return tuple(map(len, self.action_bounds))


class CompiledContinuousGame(ContinuousGame):
    """A continuous game given as three Numba functions over float64 arrays, which write their results in place:

        initial_kernel(constants, state, stream, observations)
        step_kernel(constants, state, actions, stream, observations, rewards, done)
        likelihood_kernel(constants, state, actions, agent, observation, result)

    `actions` is [agent, number], and `observations` [agent, field], of which all must be written. The first `state`,
    `rewards`, `done` and `result` arrive zeroed. `result[0]` takes the log-likelihood, and at the first observation
    `actions` is all NaN.

    Args:
        action_bounds: For each agent, the (low, high) of each number in its action.
        state_size: How many numbers a state has.
        observation_size: How many numbers an observation has.
        constants: The numbers that the kernels read.
    """

    initial_kernel: ClassVar[Callable[..., None]]
    step_kernel: ClassVar[Callable[..., None]]
    likelihood_kernel: ClassVar[Callable[..., None]]

    def __init__(
        self, *, action_bounds: Bounds, state_size: int, observation_size: int, constants: ArrayLike = ()
    ) -> None:
        for name in ("initial_kernel", "step_kernel", "likelihood_kernel"):
            checked_kernel(self, name)
        self._bounds = tuple(tuple(map(tuple, each.tolist())) for each in checked_bounds(action_bounds))
        self._state_size = whole_number("state_size", state_size, 1)
        self._observation_size = whole_number("observation_size", observation_size, 1)
        self._constants = checked_constants(constants)

    @property
    def action_bounds(self) -> Bounds:  # type: ignore[override]
        """The bounds. They are read-only, because the kernels' arrays are sized by them."""
        return self._bounds

    def initial(self, rng: np.random.Generator) -> tuple[Numbers, tuple[Numbers, ...]]:
        state, observations = np.zeros(self._state_size), np.zeros((len(self._bounds), self._observation_size))
        type(self).initial_kernel(self._constants, state, new_stream(rng), observations)
        return tuple(state.tolist()), tuple(map(tuple, observations.tolist()))

    def step(
        self, state: Numbers, actions: Sequence[Any], rng: np.random.Generator
    ) -> tuple[Numbers, tuple[Numbers, ...], Numbers, tuple[bool, ...]]:
        fields = checked_state(self, state)
        joint = self._action_array(actions)
        count = len(self._bounds)
        observations = np.zeros((count, self._observation_size))
        rewards = np.zeros(count)
        done = np.zeros(count, bool)
        type(self).step_kernel(self._constants, fields, joint, new_stream(rng), observations, rewards, done)
        seen = tuple(map(tuple, observations.tolist()))
        return tuple(fields.tolist()), seen, tuple(rewards.tolist()), tuple(done.tolist())

    def observation_log_likelihood(self, state: Any, actions: Any, agent: int, observation: Any) -> float:
        arrays = (checked_state(self, state), self._action_array(actions))
        result = np.zeros(1)
        agent = whole_number("agent", agent, 0, len(self._bounds) - 1)
        type(self).likelihood_kernel(self._constants, *arrays, agent, checked_observation(self, observation), result)
        return float(result[0])

    def _action_array(self, actions: Any) -> Array:
        joint = np.full((len(self._bounds), max(map(len, self._bounds))), math.nan if actions is None else 0.0)
        if actions is not None and (not hasattr(actions, "__len__") or len(actions) != len(joint)):
            raise InputError(f"Give one action for each of {len(joint)} agents, not {reprlib.repr(actions)}.")
        for agent, bounds in enumerate(() if actions is None else self._bounds):
            joint[agent, : len(bounds)] = real_numbers("The action", actions[agent], len(bounds))
        return joint


def checked_bounds(given: Any) -> list[Array]:
    with contextlib.suppress(TypeError, ValueError):
        bounds = [np.array(each, float) for each in given]
        if bounds and all(
            each.shape[1:] == (2,) and np.isfinite(each).all() and (each[:, 0] <= each[:, 1]).all() for each in bounds
        ):
            return bounds
    raise InputError(
        "action_bounds must have, for each agent, a finite (low, high) for each number of its action, like "
        f"[[(-1, 1)], [(-1, 1), (0, 2)]], not {reprlib.repr(given)}."
    )


class ContinuousGameLayout(NamedTuple):
    """What a caller of the kernels must know."""

    constants: Array
    state_size: int
    observation_size: int


def game_layout(game: CompiledContinuousGame) -> ContinuousGameLayout:
    return ContinuousGameLayout(game._constants, game._state_size, game._observation_size)  # noqa: SLF001


def checked_state(game: CompiledContinuousGame, state: Any) -> Array:
    return np.array(real_numbers(f"A state of {identity(game)}", state, game_layout(game).state_size))


def checked_observation(game: CompiledContinuousGame, observation: Any) -> Array:
    return np.array(real_numbers("The observation", observation, game_layout(game).observation_size))
