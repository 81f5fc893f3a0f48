"""One step of one hypothesis, as its trace says, and how well the result fits the evidence.

The others' actions are choices in the trace. Where types are summed, each action is scored under every type, and the
hypothesis's odds follow Bayes' rule.
"""

from math import inf, isnan, log
from typing import NamedTuple

import numpy as np

from coplayer.belief.evidence import EITHER, ENDED, NOT_GIVEN, Steps
from coplayer.belief.particles import SMALLEST_WEIGHT, Hypotheses
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.inspection.game_calls import NOT_A_LIKELIHOOD
from coplayer.errors import InputError
from coplayer.model import acting, interface
from coplayer.model.histories import BOT, FUNCTION, NONE, find_or_add
from coplayer.model.interface import Model
from coplayer.model.simulator import Simulator
from coplayer.model.world import ACTING, PACKED, QUEUED, has_turn, refresh_legal, step_game
from coplayer.native.compiler import Array, as_int, helper, shared_helper
from coplayer.native.random import DRAWN, next_word
from coplayer.native.references import by_reference
from coplayer.native.step_traces import StepTraces, choose, hand_to_python, offer_outcomes, take_outcomes
from coplayer.native.table import copy, differences

# When a function that has always given one answer to an observation is asked again.
NEVER, NOW_AND_THEN, ALWAYS = range(3)
_LEAST_LOOSE_FIT = -1e9  # A best guess gives even an impossible reading this log-likelihood, so that some survive.
_REWARD_ROUNDING = 1e-6  # A reward may have been through float32.
_ZERO_ROUNDING = 1e-12  # Rewards that should add up to 0 may miss it by this much.
_NOISE_MARGIN = 1.5  # An action counts as noise if its probability is below this many times what noise alone gives it.
_BAD_KERNEL = f"{NOT_A_LIKELIHOOD} The likelihood kernel gave NaN or inf. Mend it."

RUN = np.dtype(
    [
        ("row", np.intp),  # Of the caller's work.
        ("step", np.intp),  # Of the evidence.
        ("seed", np.uint64),
        ("asks", np.intp),
        ("noisy_actions", np.intp),  # How many actions only noise explains.
        ("may_queue", np.bool_),  # Whether the game may step in batches, whose random numbers are in no trace.
        ("is_running", np.bool_),
        ("has_asked", np.bool_),  # A policy that may answer otherwise the next time.
        ("has_varied", np.bool_),  # One that is known to, or a bot.
        ("has_room", np.bool_),  # In the cache.
    ],
    align=True,
)


@by_reference
class Lanes(NamedTuple):
    """What the belief keeps for each of the model's lanes."""

    step_traces: StepTraces
    runs: Array  # [lane] of RUN
    candidates: Array  # [lane, agent, candidate]: seats.
    odds: Array  # [lane, group, type]
    last_actions: Array  # [lane, agent, node or action]: its latest choice.
    turns: Array  # [lane, agent]: how often it has acted in this step.
    given_fits: Array  # [lane, agent]: the log-likelihood of its given actions.
    lineups: Array  # [type, agent]: the candidate. There are no types unless they are summed.
    groups: Array  # [agent]
    shares: Array  # [candidate]: working space, like the next two.
    chances: Array  # [candidate, action]
    options: Array  # [action, value or probability]
    unseen: Array  # The observation of an agent that waits.


def new_lanes(simulator: Simulator, lineups: Array, groups: Array) -> Lanes:
    world = simulator.world
    lane_count, agent_count, action_count = world.legal.shape
    candidate_count = lineups.max(initial=0) + 1
    return Lanes(
        step_traces=simulator.step_traces,
        runs=np.zeros(lane_count, RUN),
        candidates=np.zeros((lane_count, agent_count, candidate_count), np.int32),
        odds=np.zeros((lane_count, groups.max() + 1 if len(lineups) else 0, len(lineups))),
        last_actions=np.zeros((lane_count, agent_count, 2), np.int32),
        turns=np.zeros((lane_count, agent_count), np.intp),
        given_fits=np.zeros((lane_count, agent_count)),
        lineups=np.ascontiguousarray(lineups, np.intp),
        groups=groups.astype(np.intp),
        shares=np.zeros(candidate_count),
        chances=np.zeros((candidate_count, action_count)),
        options=np.column_stack([np.arange(action_count), np.zeros(action_count)]),
        unseen=np.full(world.observations.shape[2], NONE, np.int32),
    )


@helper
def _sums_types(lanes: Lanes) -> bool:
    return len(lanes.lineups) > 0


@helper
def _flatten(array: Array, lane: int, target: Array) -> None:
    """Copy a lane's part of a three-dimensional array into a row."""
    for outer in range(array.shape[1]):
        for inner in range(array.shape[2]):
            target[outer * array.shape[2] + inner] = array[lane, outer, inner]


@helper
def _before_draws(model: Model, lanes: Lanes, lane: int) -> None:
    """Let the game's next draws come from the lane's trace."""
    if model.world.kind == PACKED:
        offer_outcomes(lanes.step_traces, lane)
    else:
        hand_to_python(lanes.step_traces, lane)


@shared_helper
def begin(model: Model, lanes: Lanes, lane: int, held: Hypotheses, row: int, steps: Steps) -> bool:
    """Load a hypothesis, and rewind the lane's trace. Returns whether the evidence's action is legal for it."""
    world, run, head = model.world, lanes.runs[lane], lanes.step_traces.heads[lane]
    facts, record, candidate_count = steps.facts[run.step], world.lanes[lane], lanes.candidates.shape[2]
    interface.load_state(model, lane, held.states[row], as_int(held.types[row]))
    record.noise = max(record.noise, facts.noise)
    record.lasts = True
    for agent in range(world.seats.shape[1]):
        world.seats[lane, agent] = lanes.last_actions[lane, agent, 0] = NONE
        world.is_unread[lane, agent] = False
        lanes.turns[lane, agent] = 0
        lanes.given_fits[lane, agent] = 0.0
        for candidate in range(candidate_count):
            seat = lanes.candidates[lane, agent, candidate] = held.seats[row, agent * candidate_count + candidate]
            if seat != NONE:
                world.seats[lane, agent] = seat
    for group in range(lanes.odds.shape[1]):
        copy(held.odds[row, group], lanes.odds[lane, group])
    words = lanes.step_traces.words[lane]
    words[0], words[DRAWN] = run.seed, 0
    head.made, head.log_weight, head.has_sampled = 0, 0.0, False
    run.noisy_actions, run.has_room = 0, True
    run.has_asked = run.has_varied = False
    if facts.action == NO_ACTION:
        _before_draws(model, lanes, lane)
        interface.restart(model, lane, words)
        take_outcomes(lanes.step_traces, lane)
        return True
    world.actions[lane, world.agent] = facts.action
    copy(steps.numbers[run.step], world.numbers[lane, world.agent])
    return bool(interface.legal_actions(model, lane)[facts.action])


@helper
def _answer(model: Model, lanes: Lanes, lane: int, agent: int) -> int:
    """The node whose outputs are the probabilities of the policy in the agent's seat."""
    world, histories, run = model.world, model.histories, lanes.runs[lane]
    index = as_int(world.seats[lane, agent])
    node = histories.nodes[index]
    policy = histories.policies[node.policy]
    if policy.kind != FUNCTION or policy.is_greedy or index < histories.usage[0].scratch:
        run.has_varied |= policy.kind == BOT or policy.kind == FUNCTION
        return acting.consult(world, histories, lane, agent)
    is_due = run.asks == NOW_AND_THEN and acting.is_due(node)
    if node.best_action == NONE or policy.varies or run.asks == ALWAYS or is_due:
        acting.ask_again(histories, lane * world.seats.shape[1] + agent, index)
    run.has_varied |= policy.varies or run.asks == ALWAYS
    run.has_asked |= histories.outputs[index, node.best_action] >= 1
    return index


@helper
def _fill_shares(lanes: Lanes, lane: int, agent: int) -> None:
    """Fill `shares` with the probability of each of the agent's candidates."""
    odds = lanes.odds[lane, lanes.groups[agent]]
    lanes.shares[:] = 0.0
    for kind in range(len(odds)):
        lanes.shares[lanes.lineups[kind, agent]] += odds[kind]


@helper
def _fill_options(model: Model, lanes: Lanes, lane: int, agent: int) -> None:
    """Fill `options` with the probability of each action, and `chances` with that under each candidate."""
    world, histories, record = model.world, model.histories, model.world.lanes[lane]
    lanes.shares[0] = 1.0
    if _sums_types(lanes):
        _fill_shares(lanes, lane, agent)
    lanes.options[:, 1] = 0.0
    for candidate in range(len(lanes.shares)):
        if lanes.shares[candidate] == 0:
            continue
        if _sums_types(lanes):
            world.seats[lane, agent] = lanes.candidates[lane, agent, candidate]
        node, chances = _answer(model, lanes, lane, agent), lanes.chances[candidate]
        acting.fill_chances(histories, node, world.legal[lane, agent], record.noise, record.softness, chances)
        for action in range(len(chances)):
            lanes.options[action, 1] += lanes.shares[candidate] * chances[action]
        lanes.last_actions[lane, agent, 0] = node
        policy = as_int(histories.nodes[node].policy)
        if histories.policies[policy].kind == BOT:
            if histories.outputs[node, histories.nodes[node].best_action] >= 1:
                lanes.step_traces.heads[lane].breadth = 1  # It may answer otherwise if the step is run again.
            if _sums_types(lanes):  # The next candidate needs the seat, so this one waits as a snapshot.
                snapshot = acting.bot_code(world, histories, lane, agent)
                waiting = find_or_add(histories, policy, as_int(NONE), snapshot, lanes.unseen)
                lanes.candidates[lane, agent, candidate] = waiting
                lanes.runs[lane].has_room &= waiting != NONE


@helper
def _weigh_types(lanes: Lanes, lane: int, agent: int, action: int, chance: float) -> None:
    """Update the odds by Bayes' rule, for an action that had this `chance` over all types."""
    odds = lanes.odds[lane, lanes.groups[agent]]
    for kind in range(len(odds)):
        if odds[kind]:
            likelihood = lanes.chances[lanes.lineups[kind, agent], action]
            odds[kind] = max(odds[kind] * likelihood / chance, SMALLEST_WEIGHT) if likelihood else 0.0


@helper
def _decide(model: Model, lanes: Lanes, lane: int, agent: int, steps: Steps) -> int:
    """Choose another agent's action, or take the one that is given."""
    world, run, head = model.world, lanes.runs[lane], lanes.step_traces.heads[lane]
    refresh_legal(world, lane, agent)
    _fill_options(model, lanes, lane, agent)
    turn = lanes.turns[lane, agent]
    lanes.turns[lane, agent] += 1
    given = steps.given[run.step, agent, turn] if turn < steps.given.shape[2] else NOT_GIVEN
    chance = 0.0
    if given != NOT_GIVEN:
        chance = lanes.options[given, 1]
        if chance == 0:
            head.log_weight = -inf
            return as_int(0)
        lanes.given_fits[lane, agent] += log(chance)
        lanes.options[:, 1] = 0.0
        lanes.options[given, 1] = 1.0
    action = choose(head, lanes.step_traces.choices[lane], lanes.step_traces.stream, agent, lanes.options)
    chance = chance or lanes.options[action, 1]
    if _sums_types(lanes):
        _weigh_types(lanes, lane, agent, action, chance)
    if chance * acting.legal_count(world.legal[lane, agent]) < _NOISE_MARGIN * steps.facts[run.step].noise:
        run.noisy_actions += 1
    lanes.last_actions[lane, agent, 1] = action
    return action


@helper
def _choose_actions(model: Model, lanes: Lanes, lane: int, steps: Steps) -> None:
    world = model.world
    for agent in range(world.seats.shape[1]):
        is_acting = world.seats[lane, agent] != NONE and has_turn(world, lane, agent)
        if agent == world.agent and has_turn(world, lane, agent):
            continue
        if world.is_continuous:
            if is_acting:
                world.stream[0] = next_word(lanes.step_traces.words[lane])
            acting.act_continuously(world, model.histories, lane, agent, world.lanes[lane].noise)
        else:
            world.actions[lane, agent] = _decide(model, lanes, lane, agent, steps) if is_acting else 0


@shared_helper
def _follow(model: Model, lanes: Lanes, lane: int) -> None:
    """Move every history on by the lane's latest game step. Candidates that are ruled out are dropped."""
    world, histories = model.world, model.histories
    if not _sums_types(lanes):
        interface.follow(model, lane)
        return
    for agent in range(world.seats.shape[1]):
        if world.seats[lane, agent] == NONE:
            continue
        _fill_shares(lanes, lane, agent)
        seats, last = lanes.candidates[lane, agent], NONE
        for candidate in range(len(seats)):
            if world.done[lane, agent] or lanes.shares[candidate] == 0:
                seats[candidate] = NONE
                continue
            world.seats[lane, agent] = seats[candidate]
            if acting.must_follow(world, histories, lane, agent):
                acting.follow_seat(world, histories, lane, agent)
            seats[candidate] = last = world.seats[lane, agent]
            lanes.runs[lane].has_room &= not 0 <= last < histories.usage[0].scratch
        world.seats[lane, agent] = last


@shared_helper
def play(model: Model, lanes: Lanes, lane: int, steps: Steps) -> bool:
    """Play on to the agent's next turn, or until the trace turns out impossible. Returns False if it must wait."""
    world, run, head = model.world, lanes.runs[lane], lanes.step_traces.heads[lane]
    while head.log_weight > -inf and run.has_room:
        if interface.must_wait(model, lane):
            return False
        if world.lanes[lane].stage == ACTING:
            _choose_actions(model, lanes, lane, steps)
            if head.log_weight == -inf or not run.has_room:
                break
            _before_draws(model, lanes, lane)
            if world.is_batched and run.may_queue:
                head.has_sampled = True
                world.lanes[lane].stage = QUEUED
                return False
            step_game(world, lane, lanes.step_traces.words[lane])
            take_outcomes(lanes.step_traces, lane)
        if interface.has_arrived(model, lane):
            break
        _follow(model, lanes, lane)
    return True


@helper
def is_possible(lanes: Lanes, lane: int, steps: Steps) -> bool:
    """Whether the step was played to its end, with every given action."""
    run = lanes.runs[lane]
    for agent in range(steps.given.shape[1]):
        turn = lanes.turns[lane, agent]
        if turn < steps.given.shape[2] and steps.given[run.step, agent, turn] != NOT_GIVEN:
            return False
    return bool(run.has_room and lanes.step_traces.heads[lane].log_weight > -inf)


@helper
def _wrong_digits(seen: Array, real: Array) -> int:
    """Count the hexadecimal digits that differ. A word of a jitted game may hold many facts."""
    count = 0
    for index in range(len(seen)):
        bits = as_int(seen[index] ^ real[index])
        count += ((bits | bits >> 1 | bits >> 2 | bits >> 3) & 0x11111111) % 15  # 16 is 1 modulo 15.
    return count


@helper
def _observation_fit(model: Model, lane: int, steps: Steps, step: int) -> float:
    facts, observation = steps.facts[step], steps.observations[step]
    if facts.is_missing:
        return 0.0
    if not model.world.is_weighed:
        mismatches = differences(model.world.observations[lane, model.world.agent], observation)
        if mismatches and interface.sees_nearly(model, lane, observation, facts.is_rough):
            return 0.0
        if mismatches and facts.mismatch > -inf and model.world.kind == PACKED and not model.world.is_rounded:
            mismatches = _wrong_digits(model.world.observations[lane, model.world.agent], observation)
        return float(mismatches * facts.mismatch) if mismatches else 0.0
    fit = interface.log_likelihood(model, lane, observation)
    if not fit < inf:
        raise InputError(_BAD_KERNEL)
    return max(fit, _LEAST_LOOSE_FIT) if facts.mismatch > -inf else fit


@shared_helper
def fit_of(model: Model, lanes: Lanes, lane: int, steps: Steps) -> float:
    """The log-likelihood of all the evidence but the ending, given a step that `is_possible`."""
    step, reward = lanes.runs[lane].step, model.world.lanes[lane].reward
    facts, fit = steps.facts[step], _observation_fit(model, lane, steps, step)
    for agent in range(steps.given.shape[1]):
        fit += lanes.given_fits[lane, agent]
    if not isnan(facts.reward) and abs(reward - facts.reward) > _REWARD_ROUNDING * abs(reward) + _ZERO_ROUNDING:
        fit += facts.mismatch
    if fit > -inf and len(steps.state) and step == len(steps.facts) - 1:
        mismatches = interface.state_mismatches(model, lane, steps.state)
        fit += mismatches * facts.state_mismatch if mismatches else 0.0
    return fit


@helper
def has_right_ending(model: Model, lanes: Lanes, lane: int, steps: Steps) -> bool:
    ending = steps.facts[lanes.runs[lane].step].ending
    return bool(ending == EITHER or model.world.done[lane, model.world.agent] == (ending == ENDED))


@shared_helper
def keep(model: Model, lanes: Lanes, lane: int) -> bool:
    """Make the lane's state and candidates outlast it. Returns False if the cache is full."""
    world = model.world
    _follow(model, lanes, lane)
    interface.keep_state(model, lane)
    for agent in range(0 if _sums_types(lanes) else world.seats.shape[1]):
        seat = lanes.candidates[lane, agent, 0] = world.seats[lane, agent]
        lanes.runs[lane].has_room &= not 0 <= seat < model.histories.usage[0].scratch
    return bool(lanes.runs[lane].has_room)


@helper
def store(model: Model, lanes: Lanes, lane: int, held: Hypotheses, row: int) -> None:
    """Write the lane's hypothesis into a row. The lane must have been kept."""
    copy(model.world.states[lane], held.states[row])
    held.types[row] = model.world.lanes[lane].type
    _flatten(lanes.candidates, lane, held.seats[row])
    for group in range(lanes.odds.shape[1]):
        copy(lanes.odds[lane, group], held.odds[row, group])


@helper
def lanes_in_use(model: Model, may_queue: bool) -> int:
    """How many lanes to step. More than one pays only if they wait for batches."""
    world = model.world
    waits = (world.is_batched and may_queue) or world.may_wait
    return len(world.lanes) if waits else 1
