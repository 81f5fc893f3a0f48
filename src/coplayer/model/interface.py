"""All that the belief and the search can do with a model.

A simulation runs in a lane. It is `load`ed with a particle, and then `play` and `follow` take it from one turn of the
planning agent to the next. Where a batch pays, `play` pauses. Once every lane has, `serve` makes one batch.
"""

from typing import NamedTuple

import numpy as np

from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.errors import InputError
from coplayer.model import acting
from coplayer.model import world as game
from coplayer.model.batches import batch_policy, evaluate_seats
from coplayer.model.histories import EXACT, NONE, Histories, find_or_add, policy_of
from coplayer.model.upkeep import LONG_EPISODE
from coplayer.model.world import ACTING, QUEUED, STEPPED, SURE_OF_ALL, UNSURE, World, has_turn
from coplayer.native.calls import call_python
from coplayer.native.compiler import Array, as_int, helper, kernel, rarely, shared_helper, view_helper
from coplayer.native.random import scramble, uniform
from coplayer.native.references import by_reference
from coplayer.native.table import copy, differences

_MOST_STEPS_BETWEEN_TURNS = 10_000  # More means that the agent will never get a turn.
_NO_TURN = "The agent got no turn in 10,000 steps. Give it one in agents_to_act, mark it done, or set max_steps."
_BATCH_WORK = 16  # A call, or loading a network's weights, takes about as long as this many rows.


@by_reference
class Model(NamedTuple):
    world: World
    histories: Histories


@by_reference
class Particles(NamedTuple):
    states: Array  # [particle, word]
    types: Array  # [particle]
    seats: Array  # [particle, agent]: see `histories`. In a belief, the planning agent's is NONE.
    weights: Array  # [particle]


def new_particles(model: Model, count: int) -> Particles:
    states, seats = (np.empty((count, array.shape[1]), np.int32) for array in (model.world.states, model.world.seats))
    return Particles(states, np.empty(count, np.int32), seats, np.empty(count))


@helper
def store(model: Model, lane: int, particles: Particles, row: int) -> None:
    """Write the lane into a row of the particles. It must have been kept."""
    copy(model.world.states[lane], particles.states[row])
    copy(model.world.seats[lane], particles.seats[row])
    particles.types[row] = model.world.lanes[lane].type


@helper
def load(model: Model, lane: int, particles: Particles, row: int) -> None:
    copy(particles.seats[row], model.world.seats[lane])
    load_state(model, lane, particles.states[row], as_int(particles.types[row]))


@helper
def load_state(model: Model, lane: int, state: Array, kind: int) -> None:
    """All of `load` but the seats."""
    world = model.world
    record = world.lanes[lane]
    copy(state, world.states[lane])
    record.type = kind
    record.noise = world.noise_models[record.type, 0]
    record.softness = world.noise_models[record.type, 1]
    record.stage = ACTING
    record.steps = 0
    record.rolls_out = False
    record.quantile = 0.0
    record.draws = 0
    record.certainty = UNSURE


@shared_helper
def restart(model: Model, lane: int, stream: Array) -> None:
    """Draw a first state for a lane whose seats have not begun. `play` then goes to the first turn."""
    model.world.is_unread[lane][:] = False
    game.draw_initial(model.world, lane, stream)
    model.world.lanes[lane].stage = STEPPED
    model.world.lanes[lane].steps = 0


@helper
def vacate(model: Model, lane: int, spared: int = NONE) -> None:
    """Empty the lane's seats, but for that of the `spared` agent. Its game is stepped no further."""
    model.world.lanes[lane].stage = ACTING
    for agent in range(model.world.seats.shape[1]):
        if agent != spared:
            model.world.seats[lane, agent] = NONE


@helper
def has_lasting_observation(model: Model, lane: int) -> bool:
    """Whether the code of the planning agent's observation will go on standing for it."""
    return not game.is_fleeting(model.world, lane, model.world.agent)


@helper
def must_wait(model: Model, lane: int) -> bool:
    world, histories = model.world, model.histories
    waits = world.lanes[lane].stage == QUEUED
    if rarely(world.may_wait):
        for node in world.seats[lane]:
            if node >= 0 and histories.nodes[node].best_action == NONE:
                waits |= histories.policies[histories.nodes[node].policy].is_batch_only
    return bool(waits)


@view_helper
def legal_actions(model: Model, lane: int) -> Array:
    """[action]: whether the planning agent may take it."""
    game.refresh_legal(model.world, lane, model.world.agent)
    return model.world.legal[lane, model.world.agent]  # type: ignore[no-any-return]


@view_helper
def own_outputs(model: Model, lane: int) -> Array:
    """The probabilities of the policy in the planning agent's seat, and then its value."""
    return model.histories.outputs[acting.consult(model.world, model.histories, lane, model.world.agent)]  # type: ignore[no-any-return]


@helper
def own_value_place(model: Model, lane: int) -> int:
    """The index of the value in `own_outputs`, or NONE."""
    policy = model.histories.policies[policy_of(model.histories, as_int(model.world.seats[lane, model.world.agent]))]
    return as_int(policy.action_count if policy.has_value else NONE)


@helper
def draw_own_numbers(model: Model, lane: int, noise: float) -> None:
    acting.act_continuously(model.world, model.histories, lane, model.world.agent, noise)


@helper
def _choose_actions(model: Model, lane: int, is_decided: bool) -> None:
    world, histories = model.world, model.histories
    for agent in range(world.seats.shape[1]):
        noise = 0.0 if agent == world.agent else world.lanes[lane].noise
        if agent == world.agent and is_decided and has_turn(world, lane, agent):
            continue
        if rarely(world.is_continuous):
            acting.act_continuously(world, histories, lane, agent, noise)
        elif world.seats[lane, agent] == NONE or not has_turn(world, lane, agent):
            world.actions[lane, agent] = 0
        else:
            world.actions[lane, agent] = acting.act(world, histories, lane, agent, noise)
            if rarely(world.lanes[lane].certainty != UNSURE):
                is_known = world.lanes[lane].certainty == SURE_OF_ALL
                if not (is_known and acting.has_acted_surely(world, histories, lane, agent)):
                    world.lanes[lane].certainty = UNSURE


@helper
def _note_unread(model: Model, lane: int) -> None:
    """Mark the observations that no policy will read. Not in a plain step, which is quick only if all have a code."""
    world, histories = model.world, model.histories
    for agent in range(world.seats.shape[1]):
        node = world.seats[lane, agent]
        is_blind = node >= 0 and histories.nodes[node].is_stationary
        world.is_unread[lane, agent] = is_blind and world.lanes[lane].rolls_out and not world.is_plain


@shared_helper
def follow(model: Model, lane: int) -> None:
    """Move every history on by the lane's latest game step."""
    world, histories = model.world, model.histories
    for agent in range(world.seats.shape[1]):
        if world.seats[lane, agent] == NONE or world.done[lane, agent]:
            world.seats[lane, agent] = NONE
        elif acting.must_follow(world, histories, lane, agent):
            acting.follow_seat(world, histories, lane, agent)


@shared_helper
def play(model: Model, lane: int, is_decided: bool) -> bool:
    """Step the game until the planning agent's next turn or its end. Without such an agent, step it once.

    If it `is_decided`, the lane holds that agent's action. Returns False if the lane pauses, to be called again later.
    The last game step is left for the caller to `follow`, since a leaf or a rejected particle needs no histories.
    """
    world = model.world
    record = world.lanes[lane]
    while not must_wait(model, lane):
        if record.stage == ACTING:
            if record.seed:
                world.stream[0] = scramble(record.seed)
                record.seed += np.uint64(1)
            _choose_actions(model, lane, is_decided)
            if rarely(world.is_batched):
                uniform(world.stream)  # A used stream says that the step may be random.
                record.stage = QUEUED
                record.certainty = UNSURE
                return False
            if rarely(world.kind == game.OBJECT):
                _note_unread(model, lane)
            is_paired = rarely(record.draws != 0)
            for_policies = world.stream[0]
            if is_paired:  # A move that draws nothing then leaves the same cards to come.
                world.stream[0] = scramble(record.draws)
            for_game = world.stream[0]
            game.step_game(world, lane, world.stream)
            if rarely(record.certainty != UNSURE) and game.has_drawn(world, for_game):
                record.certainty = UNSURE
            if is_paired:
                record.draws += np.uint64(world.stream[0] != scramble(record.draws))
                world.stream[0] = for_policies
        if has_arrived(model, lane):
            return True
        follow(model, lane)
    return False


@helper
def has_arrived(model: Model, lane: int) -> bool:
    """Count the game step that the lane has made. Returns whether `play` ends with it."""
    world = model.world
    record = world.lanes[lane]
    record.stage = ACTING
    if rarely(world.agent == NONE):
        return True
    if not rarely(world.has_turns):
        record.reward = world.rewards[lane, world.agent]
        return True
    record.reward = world.rewards[lane, world.agent] + (record.reward if record.steps else 0.0)
    if has_turn(world, lane, world.agent) or world.done[lane, world.agent]:
        record.steps = 0
        return True
    record.steps += 1
    if record.steps > _MOST_STEPS_BETWEEN_TURNS:
        raise InputError(_NO_TURN)
    return False


@shared_helper
def serve(model: Model) -> int:
    """Make a batch: of the policy that most lanes wait for, or else of the game. Returns the work done, in rows."""
    world, histories = model.world, model.histories
    policies = histories.policies
    chosen = as_int(0)
    queued = 0
    for node in world.seats.reshape(world.seats.size):
        policy = batch_policy(histories, node)
        if policy != NONE:
            policies[policy].demand += 1
            chosen = policy if policies[policy].demand > policies[chosen].demand else chosen
    if policies[chosen].demand:
        for policy in range(len(policies)):
            policies[policy].demand = 0
        return _BATCH_WORK + evaluate_seats(histories, world.seats, world.lane_numbers, chosen)
    for lane in world.lane_numbers:
        queued += world.lanes[lane].stage == QUEUED
    if queued:
        call_python(world.routines[game.STEP_QUEUE].code, ())
    return _BATCH_WORK + queued if queued else 0


@helper
def prefetch(model: Model, seats: Array, rows: Array) -> None:
    """If the first of these rows of seats needs a policy step that can be batched, make it for all of them."""
    for node in seats[rows[0]]:
        if batch_policy(model.histories, node) != NONE:
            evaluate_seats(model.histories, seats, rows, batch_policy(model.histories, node))


@helper
def log_likelihood(model: Model, lane: int, observation: Array) -> float:
    """The log-likelihood of the planning agent seeing this. The lane takes the observation in place of its own."""
    copy(observation, model.world.observations[lane, model.world.agent])
    return game.weigh(model.world, lane)


@helper
def sees_nearly(model: Model, lane: int, observation: Array, is_rough: bool) -> bool:
    return (is_rough or model.world.is_rounded) and game.is_near(model.world, lane, observation, is_rough)


@helper
def state_mismatches(model: Model, lane: int, words: Array) -> int:
    """How many words of the lane's state differ from those of `Simulator.know_state`."""
    game.keep_state(model.world, lane)
    return differences(words, model.world.states[lane])


@helper
def keep_state(model: Model, lane: int) -> None:
    game.keep_state(model.world, lane)


@helper
def keep_own_observation(model: Model, lane: int, target: Array) -> None:
    game.keep_observation(model.world, lane, model.world.agent)
    copy(model.world.observations[lane, model.world.agent], target)


@shared_helper
def keep(model: Model, lane: int) -> bool:
    """`follow`, and if the lane `lasts`, make its state and seats a particle. False if not, or the cache is full."""
    world, histories = model.world, model.histories
    follow(model, lane)
    has_room = bool(world.lanes[lane].lasts)
    if has_room:
        game.keep_state(world, lane)
    for node in world.seats[lane]:
        has_room &= not 0 <= node < histories.usage[0].scratch
    return has_room


@kernel
def extend_own_histories(model: Model, nodes: Array, action: int, numbers: Array, observation: Array) -> None:
    """Move each of the planning agent's own policies on by a real step. The cache must have room."""
    world, histories = model.world, model.histories
    lane = as_int(0)
    agent = world.agent
    world.lanes[lane].lasts = True
    world.done[lane, agent] = False
    game.pretend_turn(world, lane, agent, action)
    copy(numbers, world.numbers[lane, agent])
    copy(observation, world.observations[lane, agent])
    for index in range(len(nodes)):
        world.seats[lane, agent] = nodes[index]
        if nodes[index] >= 0:
            # A bot must have answered before it is shown more. A long history needs a memory to be cut at.
            is_long = histories.nodes[nodes[index]].step > LONG_EPISODE
            if is_long or histories.policies[policy_of(histories, nodes[index])].kind != EXACT:
                own_outputs(model, lane)
        follow(model, lane)
        nodes[index] = world.seats[lane, agent]
    vacate(model, lane)


@kernel
def reseat(histories: Histories, seats: Array, policies: Array) -> None:
    """Give each seat's first observation to this policy instead. Both arrays are [particle, agent]."""
    for particle in range(len(seats)):
        for agent in range(seats.shape[1]):
            node = seats[particle, agent]
            policy = as_int(policies[particle, agent])
            if node != NONE:
                observation = histories.observations[node]
                seats[particle, agent] = find_or_add(histories, policy, as_int(NONE), as_int(NO_ACTION), observation)
