"""The game's side of the model: the arrays of each lane, and calls into a compiled game or a plain Python one."""

from math import nan
from typing import NamedTuple

import numpy as np

from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.model.memo import Memo, add_entry, find_entry
from coplayer.native.calls import call_kernel, call_python
from coplayer.native.compiler import Array, as_int, helper, rarely, shared_helper
from coplayer.native.fast_generator import is_unused, reseed
from coplayer.native.python_step import step_python
from coplayer.native.random import DRAWN, uniform
from coplayer.native.references import by_reference
from coplayer.native.table import EMPTY, FIRST_KEY, copy, with_values

# What a game's state is: int32 fields, float64 numbers, an object in an intern table, or a jitted game's bytes.
FIELDS, FLOATS, OBJECT, PACKED = range(4)
# The game's routines. A game of hand-written kernels has at most the first three.
INITIAL, STEP, WEIGH, READ_RESULT, STEP_QUEUE, KEEP_STATE, KEEP_OBSERVATION, COMPARE, LIST_LEGAL = range(9)
TELL_FAILURE = LIST_LEGAL + 1  # Only a jitted game has it.
# With turns, a state is followed by the steps made, then whether each agent acts, then its latest action.
# These are the places after a state of one word.
CLOCK, FIRST_TURN_WORD = 1, 2
ACTING, QUEUED, STEPPED = range(3)
# What a lane shares with every other that takes its own actions: nothing, the state, or the others' histories too.
UNSURE, SURE_OF_STATE, SURE_OF_ALL = range(3)
LANE = np.dtype(
    [
        ("type", np.intp),
        ("noise", np.float64),  # The chance that another agent acts at random. At 0 they keep to their policies.
        ("softness", np.float64),  # Otherwise, if above 0, they draw by their probabilities to the power 1 / softness.
        ("seed", np.uint64),  # Unless it is 0, it fixes the random numbers of the next game step.
        ("draws", np.uint64),  # Unless it is 0, it fixes the game's own numbers, and moves on only if they are used.
        ("quantile", np.float64),  # Unless it is 0, it fixes the first action of another agent.
        ("rolls_out", np.bool_),  # Whether only its seats' policies read its observations, and no step will come again.
        ("lasts", np.bool_),  # Whether its histories must outlive the simulation.
        ("certainty", np.int8),  # It becomes UNSURE when something may have been drawn.
        ("stage", np.intp),  # Of the game step.
        ("steps", np.intp),  # Game steps since the planning agent's turn.
        ("reward", np.float64),  # The planning agent's, over those steps.
    ],
    align=True,
)


@by_reference
class World(NamedTuple):
    """Each lane holds one particle, and the inputs and results of its latest game step.

    States and observations are rows of int32 words, whatever they stand for.
    """

    lanes: Array  # [lane] of LANE
    lane_numbers: Array  # [lane]: its own index.
    states: Array  # [lane, word]
    seats: Array  # [lane, agent]: see `histories`.
    actions: Array  # [lane, agent]
    numbers: Array  # [lane, agent, number]: the actions, if they are continuous.
    observations: Array  # [lane, agent, word]
    rewards: Array  # [lane, agent]
    done: Array  # [lane, agent]
    legal: Array  # [lane, agent, action]
    chances: Array  # [action]: working space.
    is_unread: Array  # [lane, agent]: whether the observation of its next step may be left out.
    bounds: Array  # [agent, number, low or high]
    action_sizes: Array  # [agent]: how many numbers it has.
    noise_models: Array  # [type, noise or softness]
    stream: Array  # The random stream of everything that is simulated.
    generator: Array  # The state of the generator that Python code is given.
    routines: Array
    objects: Array  # For `step_python`.
    result: Array  # One float.
    memo: Memo
    agent: int  # The planning one, or NONE.
    kind: int
    state_words: int  # Without those of the turns.
    spare_codes: int  # Observations whose code is lower last only until the lane's next step.
    is_continuous: bool  # Whether actions are.
    is_weighed: bool  # Whether observations have a likelihood, and are not expected to repeat.
    is_restricted: bool  # Whether `legal` depends on the state.
    is_plain: bool  # Whether `step_python` can make a step.
    is_batched: bool  # Whether lanes queue for a step.
    has_turns: bool
    is_rounded: bool  # Whether observations that must match have floats, which compiled code may round otherwise.
    may_wait: bool  # Whether lanes wait for any policy's batch.
    samples: bool  # Whether any policy can only be sampled.


@helper
def has_turn(world: World, lane: int, agent: int) -> bool:
    return not rarely(world.has_turns) or world.states[lane, world.state_words + 1 + agent] != 0


@helper
def latest_action(world: World, lane: int, agent: int) -> int:
    """The action that the agent took at its own latest turn."""
    if rarely(world.has_turns):
        return as_int(world.states[lane, world.state_words + 1 + world.actions.shape[1] + agent])
    return as_int(world.actions[lane, agent])


@helper
def pretend_turn(world: World, lane: int, agent: int, action: int) -> None:
    """Set the lane as if the agent had taken this action, and had its next turn now."""
    world.actions[lane, agent] = action
    if world.has_turns:
        world.states[lane, world.state_words + 1 + agent] = True
        world.states[lane, world.state_words + 1 + world.actions.shape[1] + agent] = action


@helper
def _blank_results(world: World, lane: int) -> None:
    for agent in range(world.done.shape[1]):
        world.rewards[lane, agent] = 0.0
        world.done[lane, agent] = False


@helper
def draw_initial(world: World, lane: int, stream: Array) -> None:
    """Draw a first state and its observations into the lane. `stream` is as for `step_game`."""
    _blank_results(world, lane)
    state, observations = world.states[lane], world.observations[lane]
    state[:] = 0
    world.actions[lane][:] = NO_ACTION
    world.numbers[lane][:] = nan
    if world.kind == FIELDS or world.kind == PACKED:
        call_kernel(world.routines[INITIAL], (state, stream, observations))
    elif world.kind == FLOATS:
        call_kernel(world.routines[INITIAL], (state.view(np.float64), stream, observations.view(np.float64)))
    elif len(world.memo.keys):
        _recall(world, lane, as_int(INITIAL), stream)
    else:
        reseed(world.generator, world.stream)
        call_python(world.routines[INITIAL].code, (lane,))


@helper
def _is_sure(memo: Memo, entry: int) -> bool:
    return bool(memo.entries[entry].high - memo.entries[entry].low == 1)


@shared_helper
def _recall(world: World, lane: int, routine: int, stream: Array) -> None:
    """Begin, or step a kept state. A step that is sure leaves the stream untouched, remembered or not.

    With a trace, only sure steps are recalled: the trace must decide the others.
    """
    memo = world.memo
    untouched = world.stream[0]
    is_trace = len(stream) > 1
    trace_state = stream[0]
    drawn = stream[DRAWN * is_trace]
    key = with_values(with_values(FIRST_KEY, world.states[lane]), world.actions[lane])
    reseed(world.generator, world.stream)
    seeded = world.stream[0]
    entry = find_entry(memo, key, uniform(world.stream))
    if entry == EMPTY or (is_trace and not _is_sure(memo, entry)):
        world.stream[0] = seeded
        has_room = memo.size[0] < len(memo.keys)
        memo.interval[1] = is_trace or (has_room and not world.lanes[lane].rolls_out)
        call_python(world.routines[routine].code, (lane,))
        is_sure = memo.interval[1] - memo.interval[0] == 1
        if has_room and memo.interval[0] != memo.interval[1] and (is_sure or not is_trace):
            _remember(world, lane, add_entry(memo, key))
        memo.interval[:] = 0.0
    else:
        is_sure = _is_sure(memo, entry)
        copy(memo.states[entry], world.states[lane])
        copy(memo.rewards[entry], world.rewards[lane])
        copy(memo.done[entry], world.done[lane])
        for agent in range(world.done.shape[1]):
            copy(memo.observations[entry, agent], world.observations[lane, agent])
    if is_sure:
        world.stream[0] = untouched
        if is_trace:
            stream[0] = trace_state
            stream[DRAWN] = drawn


@helper
def _remember(world: World, lane: int, entry: int) -> None:
    memo = world.memo
    copy(world.states[lane], memo.states[entry])
    copy(world.rewards[lane], memo.rewards[entry])
    copy(world.done[lane], memo.done[entry])
    for agent in range(world.done.shape[1]):
        copy(world.observations[lane, agent], memo.observations[entry, agent])


@helper
def step_game(world: World, lane: int, stream: Array) -> None:
    """Step the lane's game.

    A compiled one draws from `stream`. If that is a trace, a Python game must have been set to read it.
    """
    state = world.states[lane]
    actions = world.actions[lane]
    observations = world.observations[lane]
    rewards, done = world.rewards[lane], world.done[lane]
    if not rarely(world.kind != FIELDS):
        _blank_results(world, lane)
        call_kernel(world.routines[STEP], (state, actions, stream, observations, rewards, done))
    elif world.kind == PACKED:
        call_kernel(world.routines[STEP], (state, actions, world.numbers[lane], stream, observations, rewards, done))
    elif world.kind == FLOATS:
        _blank_results(world, lane)
        floats = state.view(np.float64)
        seen = observations.view(np.float64)
        call_kernel(world.routines[STEP], (floats, world.numbers[lane], stream, seen, rewards, done))
    elif len(world.memo.keys) and state[0] >= len(world.lanes):
        _recall(world, lane, as_int(STEP), stream)
    else:
        reseed(world.generator, world.stream)
        if not world.is_plain:
            call_python(world.routines[STEP].code, (lane,))
        elif step_python(world.objects, as_int(state[0]), lane, actions, observations, rewards, done):
            state[0] = lane
        else:
            call_python(world.routines[READ_RESULT].code, (lane,))


@helper
def has_drawn(world: World, before: np.uint64) -> bool:
    """Whether the latest `step_game` drew a number, given the stream before it."""
    return not (
        world.stream[0] == before or (world.kind == OBJECT and is_unused(world.generator, world.stream, before))
    )


@helper
def weigh(world: World, lane: int) -> float:
    """The log-likelihood of what the lane holds as the planning agent's observation."""
    world.result[0] = 0.0
    if world.kind == FLOATS:
        state = world.states[lane].view(np.float64)
        seen = world.observations[lane, world.agent].view(np.float64)
        call_kernel(world.routines[WEIGH], (state, world.numbers[lane], world.agent, seen, world.result))
    elif world.kind == PACKED:
        inputs = world.states[lane], world.actions[lane], world.numbers[lane], world.observations[lane, world.agent]
        call_kernel(world.routines[WEIGH], (*inputs, world.result))
    else:
        call_python(world.routines[WEIGH].code, (lane,))
    return float(world.result[0])


@helper
def is_near(world: World, lane: int, real: Array, is_rough: bool) -> bool:
    """Whether the planning agent's observation differs from this one by rounding at most.

    If it `is_rough`, steps may have made much of that.
    """
    if world.kind == PACKED:
        seen = world.observations[lane, world.agent]
        call_kernel(world.routines[COMPARE], (seen, real, as_int(is_rough), world.result))
    else:
        call_python(world.routines[COMPARE].code, (lane, as_int(real[0])))
    return bool(world.result[0])


@helper
def has_failed(world: World, lane: int, python_code: int) -> bool:
    """Whether the planning agent has failed in the lane's state. Unless the game is jitted, that callback tells."""
    if world.kind == PACKED:
        call_kernel(world.routines[TELL_FAILURE], (world.states[lane], world.result))
    else:
        call_python(python_code, (lane,))
    return bool(world.result[0])


@helper
def keep_state(world: World, lane: int) -> None:
    """Make the lane's row of `states` stay valid after later steps."""
    if world.kind == OBJECT:
        call_python(world.routines[KEEP_STATE].code, (lane,))


@helper
def is_fleeting(world: World, lane: int, agent: int) -> bool:
    """Whether the code of the agent's observation will soon stand for another."""
    return bool(0 <= world.observations[lane, agent, 0] < world.spare_codes)


@helper
def keep_observation(world: World, lane: int, agent: int) -> None:
    if rarely(is_fleeting(world, lane, agent)):
        call_python(world.routines[KEEP_OBSERVATION].code, (lane, agent))


@shared_helper
def _list_legal(world: World, lane: int, agent: int) -> None:
    place = world.states[lane, 0]
    known = world.memo.legal
    has_place = len(world.lanes) <= place < len(known)
    for action in range(known.shape[2] * has_place):
        if known[place, agent, action]:
            copy(known[place, agent], world.legal[lane, agent])
            return
    call_python(world.routines[LIST_LEGAL].code, (lane, agent))
    if has_place:
        copy(world.legal[lane, agent], known[place, agent])


@helper
def refresh_legal(world: World, lane: int, agent: int) -> None:
    if not rarely(world.is_restricted):
        return
    if world.kind == PACKED:
        call_kernel(world.routines[LIST_LEGAL], (world.states[lane], as_int(agent), world.legal[lane, agent]))
    else:
        _list_legal(world, lane, agent)
