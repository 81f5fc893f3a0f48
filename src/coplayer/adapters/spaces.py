"""The planner's form of the actions in Gymnasium's spaces, which POSGGym and PettingZoo share."""

import functools
import math
import types
from collections.abc import Sequence
from typing import Any

import numpy as np

from coplayer.contracts.continuous_game import Bounds, Numbers, checked_bounds
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import checked_action
from coplayer.contracts.inspection.attributes import MOST_ACTIONS
from coplayer.contracts.inspection.policy_traits import library_policy
from coplayer.errors import InputError
from coplayer.support.checks import real_numbers, whole_number

_REMEDY = "Wrap the environment so that it offers a few, for example in gymnasium.wrappers.DiscretizeAction."


class Numbering:
    """The actions of a space as 0..count-1. Those with several parts are in row-major order."""

    _is_binary = False  # One that an earlier release has pickled lacks it.

    def __init__(self, space: Any) -> None:
        from gymnasium import spaces

        self._is_tuple = isinstance(space, spaces.Tuple)
        self._is_binary = isinstance(space, spaces.MultiBinary)
        if isinstance(space, spaces.Discrete):
            sizes, firsts = np.array(space.n), np.array(space.start)
        elif isinstance(space, spaces.MultiDiscrete):
            sizes, firsts = space.nvec, space.start
        elif isinstance(space, spaces.MultiBinary):
            sizes, firsts = np.full(space.shape, 2), np.zeros(space.shape, np.int8)
        elif isinstance(space, spaces.Box) and space.dtype.kind in "iu":
            sizes, firsts = space.high.astype(object) - space.low.astype(object) + 1, space.low
        elif self._is_tuple and all(isinstance(part, spaces.Discrete) for part in space):
            sizes, firsts = np.array([(part.n, part.start) for part in space]).T
        else:
            kinds = "Discrete, MultiDiscrete, MultiBinary or Box actions"
            raise InputError(
                f"The planner needs {kinds}, not {space!s:.100}. Wrap the environment so that it has those."
            )
        self._sizes: list[int] = np.ravel(sizes).tolist()
        self._firsts = np.array(firsts)
        self._first = None if self._firsts.ndim else int(firsts)
        self.count = math.prod(self._sizes)
        if self.count > MOST_ACTIONS and self._first is None:
            raise InputError(f"{space!s:.100} has {self.count:,} actions, which are too many to search. {_REMEDY}")

    def action(self, number: int) -> Any:
        if self._first is not None:
            return self._first + number
        digits = np.array(np.unravel_index(number, self._sizes), self._firsts.dtype)
        action = self._firsts + digits.reshape(self._firsts.shape)
        return tuple(action.tolist()) if self._is_tuple else action

    def number(self, action: Any) -> int:
        try:
            if np.shape(action) != self._firsts.shape:
                raise ValueError
            return int(np.ravel_multi_index(tuple(np.ravel(action - self._firsts)), self._sizes))
        except (TypeError, ValueError):
            first, last = self.action(0), self.action(self.count - 1)
            raise InputError(f"{action!r:.60} is not one of the actions from {first} to {last}.") from None

    def drawn(self, legal: Sequence[int], rng: np.random.Generator) -> int:
        return legal[int(rng.random() * len(legal))]

    def has_parts_like(self, answer: Any) -> bool:
        """Whether it looks like an action with several parts, and so neither like a number nor like probabilities."""
        return self._first is None and np.shape(answer) == self._firsts.shape != (self.count,)

    def legal(self, mask: Any, *, is_by_parts: bool = False) -> tuple[int, ...]:
        """The actions that a mask allows. One that allows nothing is ignored.

        It has a flag for each action, or for each value of each part. Where both have one length, it is by parts if it
        is a tuple or `is_by_parts`. Gymnasium's mask for MultiBinary has 0, 1 or 2 (either) for each bit.
        """
        if mask is None:
            return _everything(self.count)
        flags = _flat(mask)
        is_by_parts = is_by_parts or isinstance(mask, tuple)
        if self._is_binary and len(flags) == len(self._sizes):
            flags = np.column_stack([flags != 1, flags != 0]).ravel()
            is_by_parts = True
        if len(flags) == sum(self._sizes) and (is_by_parts or len(flags) != self.count):
            flags = functools.reduce(np.multiply.outer, np.split(flags, np.cumsum(self._sizes)[:-1])).ravel()
        if len(flags) > self.count or (len(flags) < self.count and len(self._sizes) > 1):
            raise InputError(f"An action mask has {len(flags)} flags for {self.count} actions. Give it one for each.")
        return tuple(flags.nonzero()[0].tolist()) or _everything(self.count)


class Ranges:
    """The actions of a Box of floats as tuples of numbers, in row-major order."""

    def __init__(self, space: Any) -> None:
        if not space.is_bounded():
            remedy = "Set the environment's action_space to a Box with the range that is of use."
            raise InputError(f"The planner needs finite bounds on the actions, not {space!s:.100}. {remedy}")
        self._shape = space.shape
        self._dtype = space.dtype
        self.bounds = tuple(zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True))
        self.count = len(checked_bounds([self.bounds])[0])

    def action(self, numbers: Sequence[float]) -> Any:
        return np.array(numbers[: self.count], self._dtype).reshape(self._shape)

    def number(self, action: Any) -> Numbers:
        return tuple(real_numbers("The action", np.ravel(action), self.count))

    def drawn(self, legal: Sequence[int], rng: np.random.Generator) -> Numbers:
        return tuple(rng.uniform(low, high) for low, high in self.bounds)

    def legal(self, mask: Any, *, is_by_parts: bool = False) -> tuple[int, ...]:
        """No mask applies."""
        return ()


Coding = Numbering | Ranges


def codings_of(spaces: Sequence[Any]) -> list[Coding]:
    """The planner's form of each agent's actions. They are continuous for all agents, or for none."""
    from gymnasium.spaces import Box

    are_real = [isinstance(space, Box) and space.dtype.kind == "f" for space in spaces]
    if any(are_real) and not all(are_real):
        raise InputError(f"Some agents' actions are continuous, and others are not: {spaces!s:.100}. {_REMEDY}")
    return [Ranges(space) if all(are_real) else Numbering(space) for space in spaces]


def are_continuous(codings: Sequence[Coding]) -> bool:
    return any(isinstance(coding, Ranges) for coding in codings)


def _flat(mask: Any) -> Any:
    return np.concatenate(list(map(_flat, mask))) if isinstance(mask, tuple) else np.ravel(mask)


@functools.cache
def _everything(count: int) -> tuple[int, ...]:
    return tuple(range(count))


class GameWithSpaces(Game):
    """A game from a library whose actions lie in Gymnasium's spaces."""

    numberings: Sequence[Coding]

    def _take_codings(self, codings: Sequence[Coding]) -> None:
        """If they are continuous, the game must be a `ContinuousGame`."""
        self.numberings = codings
        if are_continuous(codings):
            self.action_bounds: Bounds = tuple(each.bounds for each in codings if isinstance(each, Ranges))
        else:
            self.action_counts = tuple(coding.count for coding in codings)

    def _take_released_actions(self) -> None:
        """Number the actions of a game that an earlier release has pickled, which has only each agent's first."""
        from gymnasium.spaces import Discrete

        if firsts := vars(self).pop("_first_actions", None):
            pairs = zip(self.action_counts, firsts, strict=True)
            self._take_codings([Numbering(Discrete(count, start=first)) for count, first in pairs])

    def env_action(self, action: Any, agent: int = 0) -> Any:
        """What the environment's `step` takes for one of the planner's actions."""
        numbering = self._numbering(agent)
        if isinstance(numbering, Ranges):
            return numbering.action(checked_action(self, agent, action))
        return numbering.action(whole_number("action", action, 0, numbering.count - 1))

    def action_number(self, env_action: Any, agent: int = 0) -> Any:
        """The planner's number for one of the environment's actions, or its numbers if that is continuous."""
        return self._numbering(agent).number(env_action)

    def _numbering(self, agent: int) -> Coding:
        return self.numberings[whole_number("agent", agent, 0, len(self.numberings) - 1)]


@library_policy.register
def _library_policy(game: GameWithSpaces, given: Any) -> Any:
    """Let a plain function answer with an action of several parts."""
    numberings = [each for each in game.numberings if isinstance(each, Numbering)]
    composite = [numbering for numbering in numberings if numbering.has_parts_like(numbering.action(0))]
    if not (composite and isinstance(given, types.FunctionType | functools.partial)):
        return given

    @functools.wraps(given)
    def numbered(observation: Any) -> Any:
        answer = given(observation)
        return next((each.number(answer) for each in composite if each.has_parts_like(answer)), answer)

    return numbered
