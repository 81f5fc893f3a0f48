"""The start of a compiled game whose first state is given."""

from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np

from coplayer.model.observations import ObservationCodes
from coplayer.native.compiler import Array, kernel
from coplayer.native.random import below
from coplayer.native.table import copy

_PROBES = 8  # Draws of the first observations, to see whether they are random.
_DRAWS = 256  # The sample that stands for them if they are.


@kernel
def start_as_given(starts: Array, state: Array, stream: Array, observations: Array) -> None:
    """Draw one of the given starts, in place of an `initial_kernel`."""
    size = len(state) + observations.size
    start = starts[size * below(stream, len(starts) // size) :]
    copy(start[: len(state)], state)
    for agent in range(len(observations)):
        copy(start[len(state) + agent * observations.shape[1] :][: observations.shape[1]], observations[agent])


def given_starts(
    state: Sequence[int], observe: Callable[[], Sequence[Any]], codes: ObservationCodes, seeing: Container[int]
) -> Array:
    """Rows of the state and each agent's observation, end to end. Only those of the `seeing` agents are read."""

    def code(agent: int, seen: Any) -> Sequence[int]:
        return codes.encode(agent, seen) if agent in seeing else [0] * codes.width

    def draw() -> tuple[int, ...]:
        return *state, *(word for agent, seen in enumerate(observe()) for word in code(agent, seen))

    rows = [draw() for _ in range(_PROBES)]
    return np.array(rows[:1] if len(set(rows)) == 1 else [draw() for _ in range(_DRAWS)], np.int32).ravel()
