"""The compiled part of the continuous filter: drawing particles, and weighing them by the real observation."""

import numpy as np

from coplayer.belief.kernels import ENDED, GOES_ON
from coplayer.native.compiler import Array, as_int, helper, kernel
from coplayer.native.table import copy
from coplayer.policies.slots import (
    CURSOR,
    REAL_ROW,
    Slots,
    copy_slot,
    draw_start,
    follow,
    is_legal,
    log_likelihood,
    play,
    recall_observation,
)

DRAW = np.dtype(
    [
        ("slot", np.intp),
        ("log_prior", np.float64),  # Its weight before the observation.
        ("fit", np.float64),  # The observation's log-likelihood.
        ("ending", np.intp),  # GOES_ON, ENDED or ILLEGAL.
    ]
)
ILLEGAL = -1


@helper
def _weigh(slots: Slots, agent: int, draws: Array, own_fits: Array, index: int) -> None:
    if index < len(own_fits):
        own_fits[index] = log_likelihood(slots, agent)
    recall_observation(slots, agent, REAL_ROW)
    draws[index].fit, draws[index].ending = log_likelihood(slots, agent), ENDED if slots.done[agent] else GOES_ON
    follow(slots)
    copy_slot(slots, CURSOR, draws[index].slot)


@kernel
def sample_starts(slots: Slots, agent: int, type_policies: Array, types: Array, draws: Array, own_fits: Array) -> None:
    """`own_fits` takes the log-likelihoods of the first draws' own observations."""
    for index in range(len(types)):
        slots.types[CURSOR] = types[index]
        draw_start(slots, type_policies[types[index]])
        _weigh(slots, agent, draws, own_fits, index)


@kernel
def propagate(slots: Slots, agent: int, action: Array, sources: Array, draws: Array, own_fits: Array) -> None:
    for index in range(len(sources)):
        copy_slot(slots, sources[index], CURSOR)
        copy(action, slots.actions[agent])
        if is_legal(slots, agent):
            play(slots, as_int(agent))
            _weigh(slots, agent, draws, own_fits, index)


@kernel
def copy_slots(slots: Slots, sources: Array, targets: Array) -> None:
    for index in range(len(sources)):
        copy_slot(slots, sources[index], targets[index])
