"""Whole rollouts that a game can make by itself, many in one call: with its policies, or at random."""

from collections.abc import Callable, Iterator, Sequence
from functools import singledispatch
from typing import Any, NamedTuple, Protocol

import numpy as np

from coplayer.contracts.game import Game
from coplayer.contracts.policy import Policy
from coplayer.native.compiler import Array


class Seating(NamedTuple):
    """Who may play in the rollouts, and how large a call should be."""

    policies: Sequence[Policy]
    are_greedy: Sequence[bool]
    by_agent: Sequence[Sequence[int]]  # The policies that may play each agent.
    agent: int  # The planning one.
    most_leaves: int  # That the search can have ready at once.
    step_seconds: float  # The time of a decision. Infinite under a budget of simulations.


class Leaves(NamedTuple):
    """Where the rollouts begin. At each leaf it is the planning agent's turn."""

    states: Sequence[Any]
    policies: Array  # [leaf, agent]
    memory_of: Callable[[int, int], Any]  # Of a leaf's agent, before it observes the leaf. None if it has had no turn.
    turns: Array  # [leaf]: the most that the planning agent makes.
    steps: Array  # [leaf]: the game steps that the step limit leaves.
    takes_value: Array  # [leaf]: whether the value of its policy stands for what follows its last turn.
    seeds: Array  # [leaf]: leaves with one seed share their luck.
    spare_steps: int = 0  # The rows may make so many in any case, for further rollouts from the same leaves.


class Rollouts(Protocol):
    width: int
    """The most leaves of a call."""

    rows: int
    """How many rollouts a call makes side by side. It takes as long for one leaf as for `width`."""

    step_seconds: float
    """About how long one step of all rows takes."""

    def __call__(self, leaves: Leaves) -> tuple[Array, int, int]:
        """Each leaf's mean discounted return, the planning agent's turns in all, and the steps that the rows made."""


@singledispatch
def batched_rollouts(game: Game, seating: Seating) -> Rollouts | None:
    """The game's own rollouts with these policies, compiled and ready. None if it has none for them."""
    return None


@singledispatch
def random_returns(
    game: Game, states: Iterator[Any], agent: int, rng: np.random.Generator
) -> Iterator[dict[int, float]]:
    """The agent's return by each of its legal actions, if all then act at random, for as long as there are `states`.

    Those are drawn from its belief. It yields nothing unless the game makes such rollouts by itself.
    """
    return iter(())
