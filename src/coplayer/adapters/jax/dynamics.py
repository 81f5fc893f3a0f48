"""An environment's reset and step in one fixed form, and their compiled programs over rows of bytes."""

import contextlib
import functools
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coplayer.adapters.jax.compiling import Job, batch_jobs, compile_all, run_batches
from coplayer.adapters.jax.draws import draws_anything
from coplayer.adapters.jax.layouts import Layout, block_of, rows_in
from coplayer.adapters.jax.libraries import Driver, Step
from coplayer.adapters.jax.values import JaxState
from coplayer.adapters.spaces import are_continuous, codings_of
from coplayer.errors import InputError
from coplayer.native.compiler import Array

KEY = np.zeros(2, np.uint32)
BATCH_SIZES = (
    4,
    64,
)  # A call of a few rows costs as much as one of one, and each size takes seconds to compile.
_KEY_NAME = re.compile(r"(key|rng)s?\W*$", re.IGNORECASE)


class Position(NamedTuple):
    """A state, and all that it shows."""

    state: Any
    acting: Any  # [agent]
    masks: list[Any]  # [agent][action]. Empty if the environment has none.
    observations: list[Any]


class Dynamics:
    """The functions of one environment. Those that take and give a `Position` are for tracing."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        codings = codings_of(driver.action_spaces)
        self.action_counts = [coding.count for coding in codings]
        self.agent_count = len(self.action_counts)
        self.is_continuous = are_continuous(codings)
        shape = (self.agent_count, max(self.action_counts)) if self.is_continuous else (self.agent_count,)
        self.no_actions = np.zeros(shape, np.float32 if self.is_continuous else np.int32)
        self._reset = jax.jit(driver.reset)  # So that each is traced once.
        self._step = jax.jit(self._library_step)
        first = jax.eval_shape(self._reset, KEY)
        traced = self._step.trace(KEY, first.state, self.no_actions)
        later = traced.out_info
        self.is_random = draws_anything(traced.jaxpr.jaxpr)
        try:
            self.state = Layout.of(first.state, later.state, keys=self._key_leaves(first.state))
            self.observations = list(map(Layout.of, first.observations, later.observations))
        except ValueError:
            cause = f"The reset and the step of {driver.name} give states or observations of different forms."
            raise InputError(f"{cause} Make them alike, as jax.lax.scan needs too.") from None
        masks = None if self.is_continuous else jax.eval_shape(driver.masks, first.state, first.observations)
        self.has_masks = masks is not None
        self.flag_count = self.agent_count + self.has_masks * sum(self.action_counts)
        self.position = Layout.of(jax.eval_shape(self.reset, KEY))
        """A packed position is the state's row, the flags, and the rows of the observations."""
        self._ends = np.cumsum([self.state.size, self.flag_count, *(each.size for each in self.observations)]).tolist()

    def action_block(self, actions: Sequence[Any]) -> Array:
        """One action for each agent, as [agent] or [agent, number]. Shorter actions are padded."""
        if not self.is_continuous:
            return np.array(actions)
        return np.array([np.pad(action, (0, self.no_actions.shape[1] - len(action))) for action in actions])

    def reset(self, key: Any) -> Position:
        return self._position(self._reset(key))

    def step(self, key: Any, state: Any, actions: Any) -> tuple[Position, Any, Any]:
        """The next position, the rewards [agent], and whether the episode is over."""
        step = self._step(key, self.state.with_keys(state, key), actions)
        rewards = jnp.broadcast_to(jnp.ravel(step.rewards), (self.agent_count,)).astype(jnp.float32)
        return self._position(step), rewards, jnp.all(step.done)

    def packed(self, position: Position) -> Any:
        flags = jnp.concatenate([position.acting, *position.masks]).astype(jnp.uint8)
        seen = map(Layout.packed, self.observations, position.observations)
        return jnp.concatenate([self.state.packed(position.state), flags, *seen])

    def unpacked(self, row: Any) -> Position:
        state, flags, *seen = jnp.split(row, self._ends[:-1])
        acting, *masks = jnp.split(flags != 0, np.cumsum([self.agent_count, *self.action_counts * self.has_masks])[:-1])
        return Position(self.state.unpacked(state), acting, masks, list(map(Layout.unpacked, self.observations, seen)))

    def states_in(self, block: Array) -> list[JaxState]:
        """The states of packed positions [row, byte]."""
        parts = (block[:, start:end] for start, end in zip([0, *self._ends], self._ends, strict=False))
        rows, flags, *seen = map(rows_in, parts)
        return list(map(functools.partial(JaxState, self.state), rows, flags, zip(*seen, strict=True)))

    def seen_in(self, block: Array, agent: int) -> Array:
        """The agent's observations [row, byte] in packed positions."""
        return block[:, self._ends[agent + 1] : self._ends[agent + 2]]

    def looked_at(self, state: Any, *, observes: bool) -> Any:
        """The packed position of a state that no step has given. Unless it `observes`, the observations are zeros."""
        if observes:
            return self.packed(self._position(Step(state, self.driver.observe(state))))
        blank = [layout.unpacked(jnp.zeros(layout.size, jnp.uint8)) for layout in self.observations]
        return self.packed(Position(state, self.driver.acting(state), self._masks(state, None), blank))

    def _library_step(self, key: Any, state: Any, numbers: Any) -> Step:
        actions = [_action(space, numbers[agent]) for agent, space in enumerate(self.driver.action_spaces)]
        return self.driver.step(key, state, actions)

    def _position(self, step: Step) -> Position:
        observations = [
            layout.conformed(seen) for layout, seen in zip(self.observations, step.observations, strict=True)
        ]
        masks = self._masks(step.state, step.observations)
        return Position(self.state.conformed(step.state), self.driver.acting(step.state), masks, observations)

    def _masks(self, state: Any, observations: Sequence[Any] | None) -> list[Any]:
        """A mask that allows nothing is ignored."""
        masks = [jnp.ravel(mask) != 0 for mask in (self.has_masks and self.driver.masks(state, observations)) or ()]
        for mask, count in zip(masks, self.action_counts, strict=False):
            if len(mask) != count:
                raise InputError(f"An action mask has {len(mask)} flags for {count} actions. Give it one for each.")
        return [mask | ~mask.any() for mask in masks]

    def _key_leaves(self, state: Any) -> list[bool]:
        """Whether each leaf of the state is a random key: by its name, or because a typed key ends up there."""
        paths = jax.tree_util.tree_leaves_with_path(state)
        if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for _, leaf in paths):
            cause = f"{self.driver.name} keeps a random key in its state that does not come from the key of its reset."
            raise InputError(f"{cause} Split that key, and keep a part.")
        may_be = [leaf.dtype == np.uint32 and leaf.shape[-1:] == KEY.shape for _, leaf in paths]
        named = [
            bool(may and _KEY_NAME.search(jax.tree_util.keystr(path)))
            for may, (path, _) in zip(may_be, paths, strict=True)
        ]
        if named != may_be:
            with contextlib.suppress(Exception):  # Not every environment takes typed keys.
                typed = jax.eval_shape(lambda: self.driver.reset(jax.random.key(0)).state)
                are_typed = [jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(typed)]
                return [bool(first or second) for first, second in zip(named, are_typed, strict=True)]
        return named


class Programs:
    """The compiled reset and step of an environment, and the look at a given state if it can have one."""

    def __init__(self, dynamics: Dynamics, more: Sequence[Job]) -> None:
        """The results of `more` jobs, which share the progress bar, go in `extra`."""
        self._dynamics = dynamics
        self._inputs = Layout.of((KEY, dynamics.no_actions))
        self.observes = self._can_look(observes=True)
        blank = np.zeros(dynamics.state.size, np.uint8)
        jobs = [Job(lambda key: dynamics.packed(dynamics.reset(key)), [KEY]), *more]
        if self.observes or self._can_look(observes=False):
            jobs.append(Job(functools.partial(self._look_at, observes=self.observes), [blank]))
        steps = batch_jobs(self._step_row, BATCH_SIZES, bytes(dynamics.state.size + self._inputs.size))
        programs = compile_all(dynamics.driver.name, [*steps, *jobs])
        self._steps, (self._reset, *rest) = programs[: len(BATCH_SIZES)], programs[len(BATCH_SIZES) :]
        self.extra, self._look = rest[: len(more)], rest[len(more) :]
        for size in BATCH_SIZES:  # A first call is slow.
            self.step([self.reset(KEY)] * size, [dynamics.no_actions] * size, None)

    def reset(self, key: Array) -> JaxState:
        return self._dynamics.states_in(np.asarray(self._reset(key))[None])[0]

    def step(self, states: Sequence[JaxState], actions: Any, keys: Array | None) -> tuple[list[JaxState], Array, Array]:
        """The next states, the rewards [row, agent] and the endings [row]. A step without chance needs no keys."""
        blank = self._dynamics.no_actions
        inputs = np.zeros((len(states), len(KEY) + blank.size), np.uint32)
        inputs[:, : len(KEY)] = 0 if keys is None else keys
        inputs[:, len(KEY) :] = np.asarray(actions, blank.dtype).reshape(len(states), -1).view(np.uint32)
        rows = np.concatenate([block_of([state.row for state in states]), inputs.view(np.uint8)], axis=1)
        results = run_batches(self._steps, BATCH_SIZES, rows)
        rewards = results[:, -1 - 4 * self._dynamics.agent_count : -1].copy().view(np.float32)
        return self._dynamics.states_in(results), rewards, results[:, -1] != 0

    def looked_at(self, row: bytes) -> JaxState | None:
        """The state of this row. None if its masks cannot be told from it."""
        if not self._look:
            return None
        (state,) = self._dynamics.states_in(np.asarray(self._look[0](np.frombuffer(row, np.uint8)))[None])
        return JaxState(state.layout, row, state.flags, state.seen if self.observes else None)

    def _step_row(self, row: Any) -> Any:
        dynamics = self._dynamics
        key, actions = self._inputs.unpacked(row[dynamics.state.size :])
        position, rewards, done = dynamics.step(key, dynamics.state.unpacked(row), actions)
        return jnp.concatenate([dynamics.packed(position), rewards.view(jnp.uint8), done.astype(jnp.uint8)[None]])

    def _look_at(self, row: Any, *, observes: bool) -> Any:
        return self._dynamics.looked_at(self._dynamics.state.unpacked(row), observes=observes)

    def _can_look(self, *, observes: bool) -> bool:
        try:
            jax.eval_shape(
                functools.partial(self._look_at, observes=observes), np.zeros(self._dynamics.state.size, np.uint8)
            )
        except Exception:  # Each library fails in its own way.
            return False
        return True


def _sizes(space: Any) -> list[int]:
    return [int(space.n)] if hasattr(space, "n") else space.nvec.ravel().tolist()


def _action(space: Any, number: Any) -> Any:
    """While tracing: the library's action with this number. Joint values are in row-major order."""
    if number.ndim:  # The numbers of a continuous action.
        return number[: math.prod(space.shape)].reshape(space.shape)
    digits = number if hasattr(space, "n") else jnp.stack(jnp.unravel_index(number, _sizes(space))).reshape(space.shape)
    return digits + np.asarray(space.start, np.int32)
