"""The contract between a simulator and the planner."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Game(ABC):
    """A partially observable game. All agents act at once, unless it defines `agents_to_act`.

    Actions are 0..n-1. `observations`, `rewards` and `done` have one entry an agent. All randomness must come from
    `rng`, and `step` must not change the state that it is given, unless the game `steps_in_place`.

    Equal states merge into one particle. One that cannot be hashed does so only if it is small, and its parts compare
    by value. In observations, NaN equals NaN. An array of 512 or more numbers equals a list of them, but not a tuple.
    """

    action_counts: Sequence[int]
    """How many actions each agent has."""

    max_steps: int | None = None
    """The step limit. `step` need not report it in `done`."""

    discount: float = 0.99

    symmetric: bool = False
    """Whether the agents are interchangeable, so that payoffs can be averaged over seatings."""

    observation_sizes: Sequence[int] | None = None
    """Optional: every observation is a tuple with field i in 0..sizes[i]-1, or a bare int if there is one field."""

    steps_in_place: bool = False
    """Whether `step` may change the state that it is given. Each simulation then starts from a `copy_of_state`."""

    factored_fields: Sequence[str] = ()
    """Optional: fields of a NamedTuple or dataclass state that have one row for each factor, such as each pedestrian.

    Row i of every such field is factor i, and every state has as many. The belief resamples each factor by itself, so
    the factors should start and move independently, given the other fields and the planning agent's actions.
    """

    factor_agents: Sequence[int] = ()
    """Optional, with `factored_fields`: for each factor, the agent whose type and history go with it."""

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> tuple[Any, Sequence[Any]]:
        """A first state, and each agent's observation of it."""

    @abstractmethod
    def step(
        self, state: Any, actions: Sequence[Any], rng: np.random.Generator
    ) -> tuple[Any, Sequence[Any], Sequence[float], Sequence[bool]]:
        """The next state, observations, rewards and done flags. An agent that is done or waits is given action 0."""

    def agents_to_act(self, state: Any) -> Sequence[int]:
        """Optional, for turns: the agents that act in this state. The rest wait.

        An agent sees its observation only when it is about to act, or is done, and gets the sum of its rewards since
        its last turn. `max_steps` counts every step, and `discount` applies from one own turn to the next.
        """
        return range(len(self.action_counts))

    def batched_step(
        self, states: Sequence[Any], actions: NDArray[np.int64], rng: np.random.Generator
    ) -> tuple[Sequence[Any], Sequence[Sequence[Any]], ArrayLike, ArrayLike]:
        """Optional, for speed: `step` for many states in one call. `actions` is [row, agent].

        Continuous actions are [row, agent, number], and shorter ones are padded with 0.

        It returns the next states [row], and the observations, rewards and done flags [row, agent], as lists or arrays.
        """
        raise NotImplementedError

    def copy_of_state(self, state: Any) -> Any:
        """A state that shares nothing that a step changes, for a game that `steps_in_place`. By default a deep copy."""
        return copy.deepcopy(state, {id(self): self})

    def first_observations(self, state: Any, rng: np.random.Generator) -> Sequence[Any]:
        """Optional, for `reset(state=...)`: each agent's observation of this first state.

        Without it, they come from the draws of `initial` that are most like the given state.
        """
        raise NotImplementedError

    def initial_given(self, agent: int, observation: Any, rng: np.random.Generator) -> tuple[Any, Sequence[Any]]:
        """Optional: what `initial` returns, drawn given that this is `agent`'s first observation.

        It spares the belief a search, where few draws of `initial` would fit that observation. With turns, the planner
        tests it on random play, and uses `initial` if that test fails.
        """
        raise NotImplementedError

    def initial_outcomes(self) -> Iterable[tuple[float, Any]]:
        """Optional, for exact answers: every (probability, what `initial` would return)."""
        raise NotImplementedError

    def outcomes(self, state: Any, actions: Sequence[int]) -> Iterable[tuple[float, Any]]:
        """Optional, for exact answers: every (probability, what `step` would return)."""
        raise NotImplementedError

    def legal_actions(self, state: Any, agent: int) -> Sequence[int]:
        """Optional: the actions that `agent` may take. It should be able to tell them from what it has seen."""
        return range(self.action_counts[agent])

    def observation_log_likelihood(
        self, state: Any, actions: Any, agent: int, observation: Any
    ) -> float | NDArray[np.floating[Any]]:
        """Optional, for continuous observations: the log density of `agent` seeing this, once `actions` led to `state`.

        At the first observation `actions` is None. With it, observations are weighed in place of being matched.

        A game with `factored_fields` may return an array with one term for each factor, whose sum is that log. Term i
        must depend on no factor but i.
        """
        raise NotImplementedError

    def has_failed(self, state: Any, agent: int) -> bool:
        """Optional, for the setting `risk`: whether `agent` has failed in this state, as by a collision."""
        raise NotImplementedError

    def draw(self, state: Any) -> str:
        """Optional: the state as text, for `coplayer play`."""
        return str(state)

    def shaping_potentials(self, state: Any) -> Sequence[float]:
        """Optional, for `train`: how promising the state is for each agent. Early on, a rise counts as a reward."""
        raise NotImplementedError


@singledispatch
def identity(game: Game) -> str:
    """The name by which a population knows its game. It is here because the contracts' own errors give it."""
    return type(game).__name__
