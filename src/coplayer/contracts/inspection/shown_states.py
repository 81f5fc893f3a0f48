"""Games in which some type reads the state."""

from functools import singledispatch
from typing import Any, NamedTuple

from coplayer.contracts.game import Game


@singledispatch
def shows_states(game: Game) -> bool:
    """Whether a type may act on more of the state than it observes. The state is then a part of its history."""
    return False


class InState(NamedTuple):
    """What the model keeps as another agent's observation, in such a game. `observation_in` joins the parts."""

    observation: Any
    state: Any
    agent: int
