"""A continuous game and its policies, as compiled code steps them. A slot holds one state and every agent's memory.

Continuous histories never repeat, so nothing is cached. If the game or any policy is plain Python, its objects wait
in `PythonSlots`, and each of these helpers calls that.
"""

from math import nan
from typing import NamedTuple

from coplayer.native.calls import call_kernel, call_other_kernel, call_python
from coplayer.native.compiler import Array, as_int, helper, shared_helper
from coplayer.native.random import uniform
from coplayer.native.table import copy
from coplayer.policies.histories import NONE

INITIAL, STEP, LIKELIHOOD, ADVANCE, ACT, AT_RANDOM, IS_LEGAL, VALUE, COPY, COPY_MEMORY, KEEP, RECALL = range(12)
REAL_ROW = 0
"""Where the real observation is kept."""
CURSOR = 0
"""The slot that is stepped. Whatever must last is copied from it."""


class Slots(NamedTuple):
    states: Array  # [slot, field]
    memories: Array  # [slot, agent, cell]
    seats: Array  # [slot, agent]: its policy, or NONE if it is done or not simulated.
    types: Array  # [slot]
    kept: Array  # [row, field]: observations.
    actions: Array  # [agent, number]. This and the next three are of the latest step. A discrete action is one number.
    observations: Array  # [agent, field]
    rewards: Array  # [agent]
    done: Array  # [agent]
    bounds: Array  # [agent, number, low or high]
    action_sizes: Array  # [agent]
    noises: Array  # [type]: the chance that another agent acts at random.
    policies: Array  # [policy]: its advance kernel as a routine, `act_code` and `has_value`.
    routines: Array
    result: Array  # One float.
    stream: Array
    is_python: bool
    is_restricted: bool  # Whether some actions are not always legal.


@helper
def copy_memory(slots: Slots, source: int, target: int, agent: int) -> None:
    slots.seats[target, agent] = slots.seats[source, agent]
    copy(slots.memories[source, agent], slots.memories[target, agent])
    if slots.is_python:
        call_python(slots.routines[COPY_MEMORY], (source, target, agent))


@helper
def copy_slot(slots: Slots, source: int, target: int) -> None:
    slots.types[target] = slots.types[source]
    copy(slots.states[source], slots.states[target])
    for agent in range(len(slots.done)):
        slots.seats[target, agent] = slots.seats[source, agent]
        copy(slots.memories[source, agent], slots.memories[target, agent])
    if slots.is_python:
        call_python(slots.routines[COPY], (source, target))


@helper
def keep_observation(slots: Slots, agent: int, row: int) -> None:
    copy(slots.observations[agent], slots.kept[row])
    if slots.is_python:
        call_python(slots.routines[KEEP], (agent, row))


@helper
def recall_observation(slots: Slots, agent: int, row: int) -> None:
    """Put a kept observation in place of the agent's latest."""
    copy(slots.kept[row], slots.observations[agent])
    if slots.is_python:
        call_python(slots.routines[RECALL], (agent, row))


@helper
def log_likelihood(slots: Slots, agent: int) -> float:
    """Of the agent's latest observation."""
    slots.result[0] = 0.0
    if slots.is_python:
        call_python(slots.routines[LIKELIHOOD], (agent,))
    else:
        arguments = slots.states[CURSOR], slots.actions, as_int(agent), slots.observations[agent], slots.result
        call_kernel(slots.routines[LIKELIHOOD], arguments)
    return float(slots.result[0])


@helper
def is_legal(slots: Slots, agent: int) -> bool:
    if not slots.is_restricted:
        return True
    call_python(slots.routines[IS_LEGAL], (agent,))
    return bool(slots.result[0])


@helper
def value(slots: Slots, agent: int) -> float:
    """NaN if the agent's policy has none."""
    if not slots.policies[slots.seats[CURSOR, agent]].has_value:
        return nan
    call_python(slots.routines[VALUE], (agent,))
    return float(slots.result[0])


@shared_helper
def act(slots: Slots, agent: int, noise: float) -> None:
    """Set the agent's action by its policy, or with probability `noise` at random."""
    action, bounds, policy = slots.actions[agent], slots.bounds[agent], slots.seats[CURSOR, agent]
    is_random = noise > 0 and uniform(slots.stream) < noise
    action[:] = 0.0
    if policy == NONE:
        pass
    elif slots.is_python:
        call_python(slots.routines[AT_RANDOM if is_random else ACT], (agent,))
    elif is_random:
        for part in range(len(action)):
            action[part] = bounds[part, 0] + (bounds[part, 1] - bounds[part, 0]) * uniform(slots.stream)
    else:
        arguments = slots.memories[CURSOR, agent], slots.stream, action[: slots.action_sizes[agent]]
        call_other_kernel(slots.policies[policy].act_code, slots.policies[policy], arguments)
    for part in range(len(action)):
        action[part] = min(bounds[part, 1], max(bounds[part, 0], action[part]))


@shared_helper
def draw_start(slots: Slots, seats: Array) -> None:
    """A first state and its observations, which the memories have yet to `follow`."""
    copy(seats, slots.seats[CURSOR])
    slots.actions[:], slots.done[:] = nan, False
    slots.states[CURSOR][:], slots.memories[CURSOR][:] = 0.0, 0.0
    if slots.is_python:
        call_python(slots.routines[INITIAL], ())
    else:
        call_kernel(slots.routines[INITIAL], (slots.states[CURSOR], slots.stream, slots.observations))


@shared_helper
def play(slots: Slots, decided: int) -> None:
    """Step the game. Agent `decided` has its action set, and the rest act on their policies."""
    for agent in range(len(slots.done)):
        slots.rewards[agent], slots.done[agent] = 0.0, False
        if agent != decided:
            act(slots, as_int(agent), slots.noises[slots.types[CURSOR]])
    if slots.is_python:
        call_python(slots.routines[STEP], ())
    else:
        arguments = slots.states[CURSOR], slots.actions, slots.stream, slots.observations, slots.rewards, slots.done
        call_kernel(slots.routines[STEP], arguments)


@shared_helper
def follow(slots: Slots) -> None:
    """Move every memory on by the latest actions and observations."""
    for agent in range(len(slots.done)):
        policy = slots.seats[CURSOR, agent]
        if policy == NONE or slots.done[agent]:
            slots.seats[CURSOR, agent] = NONE
        elif slots.is_python:
            call_python(slots.routines[ADVANCE], (agent,))
        else:
            action = slots.actions[agent][: slots.action_sizes[agent]]
            call_kernel(slots.policies[policy], (slots.memories[CURSOR, agent], action, slots.observations[agent]))
