"""Gymnasium's spaces, which POSGGym and PettingZoo share."""

from collections.abc import Sequence
from typing import Any

from coplayer.errors import InputError


def discrete_actions(spaces: Sequence[Any]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Each agent's number of actions, and the space's own number for the first."""
    from gymnasium.spaces import Discrete

    for space in spaces:
        if not isinstance(space, Discrete):
            raise InputError(f"The planner needs Discrete actions, not {space}. Wrap the environment to offer a few.")
    return tuple(int(space.n) for space in spaces), tuple(int(space.start) for space in spaces)
