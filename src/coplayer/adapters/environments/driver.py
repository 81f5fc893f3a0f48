"""What differs between libraries: how an environment is reset and stepped, and what it then shows."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.adapters.spaces import Coding


class View(NamedTuple):
    """What an environment shows.

    All but `acting` have one entry an agent, and nothing is shared with the environment.
    """

    observations: list[Any]
    rewards: list[float]
    done: list[bool]
    acting: Sequence[int]
    legal: Sequence[Sequence[int]]


class Driver(ABC):
    options: Mapping[str, Any] | None = None  # For `reset`.

    def __init__(self, numberings: Sequence[Coding]) -> None:
        self.numberings = numberings

    @abstractmethod
    def drives(self, env: Any) -> bool:
        """Whether it is an environment of this kind."""

    @abstractmethod
    def reset(self, env: Any, seed: Any) -> View: ...

    @abstractmethod
    def step(self, env: Any, before: View, actions: Sequence[Any], is_last: bool) -> View:
        """Step the environment in place. At the `is_last` step of an episode, agents that wait see something too."""

    @abstractmethod
    def look(self, env: Any) -> View | None:
        """What an environment shows without a step. None if it cannot be asked."""

    def view_for(self, env: Any, observation: Any) -> View | None:
        """What an environment shows, if this observation of it holds all the masks. Otherwise None."""
        return None

    @abstractmethod
    def own_loop(self) -> "Driver":
        """A driver that plays as the library's manual does, for comparing."""

    def call_reset(self, env: Any, seed: Any) -> Any:
        """Not every environment takes options, and one may change those that it is given."""
        return (
            env.reset(seed=seed) if self.options is None else env.reset(seed=seed, options=copy.deepcopy(self.options))
        )

    def env_actions(self, actions: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(coding.action(action) for coding, action in zip(self.numberings, actions, strict=True))

    def random_actions(self, view: View, rng: np.random.Generator) -> list[Any]:
        return [coding.drawn(legal, rng) for coding, legal in zip(self.numberings, view.legal, strict=True)]

    def legal_in(self, masks: Sequence[Any]) -> list[Sequence[int]]:
        return [coding.legal(mask) for coding, mask in zip(self.numberings, masks, strict=True)]

    def blank_view(self) -> View:
        count = len(self.numberings)
        return View([None] * count, [0.0] * count, [False] * count, range(count), self.legal_in([None] * count))


def mask_in(observation: Any, info: Any) -> Any:
    for holder in observation, info:
        if (type(holder) is dict or isinstance(holder, Mapping)) and "action_mask" in holder:
            return holder["action_mask"]
    return None
